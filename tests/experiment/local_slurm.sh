#!/usr/bin/env bash
# Run a command beside a real one-node SLURM, in a network namespace that has only loopback.
#   apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2
#   local_slurm.sh sbatch --wait --ntasks-per-node 2 job.sh
# It exits with 77 where SLURM cannot start. SLURM is told of 8 CPUs, whatever the machine has.
set -euo pipefail
cannot_start() { echo "$1" >&2; exit 77; }
if [ -z "${IN_NAMESPACE:-}" ]; then
    for program in slurmctld slurmd sbatch munged ip unshare; do
        command -v $program > /dev/null || cannot_start "$program is not installed"
    done
    unshare --net true 2> /dev/null || cannot_start "a network namespace needs root"
    IN_NAMESPACE=1 exec unshare --net "$0" "$@"
fi
# SLURM resolves no name while 127.0.0.1 is the only address.
{ ip link set lo up && ip address add 127.0.0.2/8 dev lo; } || cannot_start "loopback stays down"
home=$(mktemp -d) && chmod 755 "$home" && mkdir "$home/state" "$home/spool"
export SLURM_CONF=$home/slurm.conf
cat > "$SLURM_CONF" <<END
ClusterName=local
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$home/munge.socket,cred_expire=20
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SchedulerParameters=batch_sched_delay=0,sched_interval=2
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=8 RealMemory=20000
PartitionName=all Nodes=ALL Default=YES
END
head -c 128 /dev/urandom > "$home/munge.key" && chmod 400 "$home/munge.key"
munged -F -f --key-file "$home/munge.key" --socket "$home/munge.socket" \
    --pid-file "$home/munge.pid" --seed-file "$home/munge.seed" 2> "$home/munged.log" &
daemons=($!)
stop() {
    set +e
    timeout 10 scancel --me
    for _ in $(seq 40); do [ -n "$(timeout 2 squeue -h)" ] && sleep 1 || break; done
    kill "${daemons[@]}"
    wait
    rm -rf "$home"
}
trap 'stop 2> /dev/null' EXIT
sleep 1
slurmctld -D &> "$home/slurmctld.log" &
daemons+=($!)
slurmd -D &> "$home/slurmd.log" &
daemons+=($!)
while ((SECONDS < 40)); do
    [ "$(timeout 5 sinfo -h -o %t 2> /dev/null)" = idle ] && { "$@"; exit; }
    sleep 0.5
done
cannot_start "its daemons did not come up: $(tail -qn 1 "$home"/*.log)"
