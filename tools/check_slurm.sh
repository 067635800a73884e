#!/usr/bin/env bash
# Starts a one-node Slurm in a network namespace of its own, runs four subjects and the group level
# through Nipype's SLURM plugin and through the job array, and compares both with a local run.
#   tools/check_slurm.sh SCRATCH
# Needs root, Debian's slurm-wlm, munge and iproute2, and bids_hrf on PATH.
set -euo pipefail
mkdir -p "${1:?usage: check_slurm.sh SCRATCH}"
if [ "${2:-}" != inside ]; then exec unshare -n bash "$0" "$1" inside; fi
repo=$(realpath "$(dirname "$0")/..")
scratch=$(mktemp -d "$(realpath "$1")/slurm.XXXX")
cd "$scratch"
ip link set lo up
ip addr add 127.0.0.2/8 dev lo # name look-ups fail while 127.0.0.1 is the only address

host=$(hostname -s)
export SLURM_CONF=$scratch/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=check
SlurmctldHost=$host(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
JobCompType=jobcomp/filetxt
JobCompLoc=$scratch/jobs.txt
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
MpiDefault=none
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SchedulerParameters=batch_sched_delay=0
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
mkdir state spool
(umask 077 && head -c 128 /dev/urandom >munge.key)

daemons=()
trap 'kill "${daemons[@]}"; wait' EXIT
munged -F -f --key-file=munge.key --socket="$scratch/munge.socket" --pid-file=munge.pid \
  --seed-file=munge.seed 2>munge.log &
daemons+=($!)
sleep 1
slurmctld -D 2>slurmctld.log &
daemons+=($!)
slurmd -D 2>slurmd.log &
daemons+=($!)
for _ in $(seq 30); do
  if [ "$(sinfo -h -o %t 2>/dev/null)" = idle ]; then break; fi
  sleep 1
done
sinfo

python -c 'from bids_hrf.simulate import simulate_study; simulate_study("data", 4)'
for level in participant group; do
  bids_hrf data local $level
  bids_hrf data plugin $level --use-plugin "$repo/workflows/slurm.yml"
done
sbatch --wait --array=1-4 "$repo/workflows/job_array.sh" "$scratch/data" "$scratch/array"
bids_hrf data array group

for way in plugin array; do # records and reports hold the command, which differs
  diff -r -x '*_desc-fit_hrf.json' -x '*.html' -x '.*' local $way
  test -s $way/sub-04.html -a -s $way/group.html
done
echo "Slurm ran $(grep -c JobState=COMPLETED jobs.txt) jobs; all $(find local -type f -name '*.gz' | wc -l) images and all tables equal the local run's."
