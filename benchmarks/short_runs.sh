#!/usr/bin/env bash
# Each case for half a minute on one thread, and CES for two. The closing summaries compare it with random designs.
set -euo pipefail
export OMP_NUM_THREADS=1
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
for case in source source-multi ces sir plume; do
    echo "== $case"
    budget=00:00:00:30
    [ "$case" = ces ] && budget=00:00:02:00
    vsoed fit --config "$case" --trainer.max_time "$budget" --evaluation.contrasts 100000 \
        --data.validation_trajectories 200 --trainer.logger false --trainer.default_root_dir "$folder/$case"
done
