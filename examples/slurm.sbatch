#!/bin/bash
# Two nodes with four GPUs each. Submit it again, or let SLURM requeue it, to go on from the checkpoint.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=02:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue

run=runs/source  # on a file system that all nodes share
resume=()
[ -f "$run/last.ckpt" ] && resume=(--ckpt_path "$run/last.ckpt")

srun vsoed fit --config source --config devices/multi-gpu \
    --trainer.num_nodes "$SLURM_NNODES" --trainer.devices "$SLURM_NTASKS_PER_NODE" \
    --trainer.max_time 00:06:00:00 --trainer.default_root_dir "$run" "${resume[@]}"
