#!/bin/bash
# One run, with any flags of `sdf-at train`. This one has a clean phase alone:
#   sbatch slurm.sh --config fast --model.adversarial.epochs 0
# A branch of it for each of the seeds 1 to 3:
#   sbatch --array=1-3 slurm.sh --resume checkpoints/job-ID/clean.ckpt --model.adversarial.epochs 60
#SBATCH --job-name=sdf-at
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@15
#SBATCH --requeue
#SBATCH --open-mode=append

if [[ " $*" == *" --output"* ]]; then
    echo "error: the job names its own folder. Change run= in the script, and drop --output." >&2
    exit 2
fi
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

# SLURM sends USR1 shortly before the time limit. A job that saved nothing would loop for ever.
saved() { find "$run" \( -name '*.ckpt' -o -name '*.pt' \) -printf '%p %T@\n' 2> /dev/null | sort; }
at_start=$(saved)
requeue() {
    echo "The time limit is near. The job is requeued if it has saved anything by then." >&2
    while [ -n "$(jobs -pr)" ] && [ "$(saved)" = "$at_start" ]; do sleep 1; done
    [ -z "$(jobs -pr)" ] || scontrol requeue "$job"
}
trap requeue USR1

# One task for each GPU. When one fails, srun leaves the first some time to write the report.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=180 sdf-at train "$@" \
    --trainer.num_nodes "$SLURM_NNODES" --trainer.devices "$SLURM_NTASKS_PER_NODE" &
# A trap runs only while the shell waits like this, and it ends the wait.
while [ -n "$(jobs -pr)" ]; do wait $!; done
wait $!
