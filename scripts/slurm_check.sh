#!/usr/bin/env bash
# Sends a sweep through a real one-node Slurm on loopback, interrupts two members as a cluster would,
# and checks that they resume and end with the weights of a local sweep.
#
# Run it as root on a Debian machine that you can spare, after `make install`. It installs slurm-wlm and
# munge if they are missing, keeps its state in a temporary folder, and stops its daemons when it ends.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
python="$checkout/.venv/bin/python"
[ "$(id -u)" = 0 ] || { echo "slurmd needs root." >&2; exit 1; }
if ! command -v slurmctld >/dev/null || ! command -v munged >/dev/null; then
  apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq slurm-wlm munge
fi

work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
export SLURM_CONF="$work/slurm.conf"
started=()
stop() {
  status=$?
  scancel --user=root --signal=KILL --full 2>/dev/null || true
  kill "${started[@]}" 2>/dev/null || true
  wait
  if [ "$status" = 0 ]; then rm -rf "$work"; else echo "Failed. The logs are in $work." >&2; fi
}
trap stop EXIT

wait_for() {
  for _ in $(seq 3000); do
    if eval "$1"; then return; fi
    for process in "${started[@]}"; do kill -0 "$process" 2>/dev/null || break 2; done
    sleep 0.2
  done
  echo "Gave up waiting for: $1" >&2
  return 1
}

host=$(hostname -s)
mkdir state spool
cat > "$SLURM_CONF" <<CONF
ClusterName=check
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$work/munge.socket,cred_expire=10
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=5
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=8192
PartitionName=main Nodes=ALL Default=YES State=UP
CONF

(umask 077 && head -c 128 /dev/urandom > munge.key)
munged --foreground --force --key-file="$work/munge.key" --socket="$work/munge.socket" \
  --pid-file="$work/munged.pid" --seed-file="$work/munge.seed" > munged.log 2>&1 &
started+=($!)
wait_for '[ -S munge.socket ]'
slurmctld -D > slurmctld.log 2>&1 &
started+=($!)
slurmd -D -N "$host" > slurmd.log 2>&1 &
started+=($!)
wait_for '[ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ]'

sweep=(-m 'seed=range(2)' data.n_stars=20000 model.steps=1500 trainer.checkpoint_seconds=0)
"$python" "$checkout/train.py" "${sweep[@]}" name=slurm hydra/launcher=slurm &
submitter=$!
started+=("$submitter")

wait_for '[ -e outputs/slurm/resume/seed_0/last.ckpt ]'
array=$(squeue --noheader --format=%F | head -n 1)
echo "Requeueing member 0, as pre-emption does."
scontrol requeue "${array}_0"
wait_for '[ -e outputs/slurm/resume/seed_1/last.ckpt ]'
echo "Sending member 1 the signal that comes before its time limit."
scancel --signal=USR2 "${array}_1"
wait "$submitter"

for task in 0 1; do
  grep "resumes" "outputs/slurm/logs/slurm/${array}_$task/"*_log.out
done
"$python" "$checkout/train.py" "${sweep[@]}" name=local
"$python" - <<'PYTHON'
import torch
from galaccel.storage.checkpoint import load_members

slurm, local = (load_members(f"outputs/{name}").members for name in ("slurm", "local"))
assert len(slurm) == len(local) == 2
for one, other in zip(slurm, local):
    torch.testing.assert_close(one.models[0].state_dict(), other.models[0].state_dict(), rtol=0, atol=0)
print("Both members were requeued, resumed, and ended with the weights of a local sweep.")
PYTHON
