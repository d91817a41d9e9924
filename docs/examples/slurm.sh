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
srun sdf-at train "${start[@]}" --trainer.num_nodes 2 --trainer.devices 4
