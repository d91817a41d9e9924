#!/bin/bash
# sbatch slurm.sh --config fast               one run, with any flags of `sdf-at train`
# sbatch --array=1-3 slurm.sh --config fast   one run for each of the seeds 1 to 3
#SBATCH --job-name=sdf-at
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

[ $# -gt 0 ] || set -- --config fast
job=$SLURM_JOB_ID
if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    set -- "$@" --seed "$SLURM_ARRAY_TASK_ID"
fi

# A requeued job keeps its id, so it finds its own folder and resumes.
run=checkpoints/job-$job
if [ -s "$run/config.yaml" ]; then
    set -- --resume "$run"
else
    set -- --output "$run" "$@"
fi

# SLURM sends USR1 two minutes before the time limit. A job that saved nothing would loop for ever.
saved() { find "$run" \( -name '*.ckpt' -o -name '*.pt' \) -printf '%p %T@\n' 2> /dev/null | sort; }
at_start=$(saved)
requeue() {
    if [ "$(saved)" != "$at_start" ]; then
        scontrol requeue "$job"
    else
        echo "Not requeued, as nothing was saved within the time limit." >&2
    fi
}
trap requeue USR1

# One task for each GPU. When one fails, srun leaves the first some time to write the report.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=180 sdf-at train "$@" \
    --trainer.num_nodes "$SLURM_NNODES" --trainer.devices "$SLURM_NTASKS_PER_NODE" &
# A trap runs only while the shell waits like this, and it ends the wait.
while [ -n "$(jobs -pr)" ]; do wait $!; done
wait $!
