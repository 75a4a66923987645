#!/usr/bin/env bash
# Each case for half a minute on one thread. The closing summaries compare it with random designs.
set -euo pipefail
export OMP_NUM_THREADS=1
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
for case in source source-multi ces sir plume; do
    echo "== $case"
    vsoed fit --config "$case" --trainer.max_time 00:00:00:30 --evaluation.contrasts 100000 \
        --data.validation_trajectories 200 --trainer.logger false --trainer.default_root_dir "$folder/$case"
done
