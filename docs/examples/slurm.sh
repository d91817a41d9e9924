#!/bin/bash
#SBATCH --job-name=sdf-at
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --time=24:00:00
#SBATCH --requeue

# A requeued job keeps its id, so it finds its own folder and resumes.
run="checkpoints/job-$SLURM_JOB_ID"
if [ -s "$run/config.yaml" ]; then
    start=(--resume "$run")
else
    start=(--config fast --output "$run")
fi
# One task for each GPU. If a task fails before the ranks have met, only srun can stop the others.
srun --kill-on-bad-exit=1 sdf-at train "${start[@]}" \
    --trainer.num_nodes "$SLURM_NNODES" --trainer.devices "$SLURM_NTASKS_PER_NODE"
