#!/bin/bash
# All four experiments on 80 ranks. From the checkout:  sbatch jobs/all.slurm
# The job requeues itself at each time limit until it is done.

#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --cpus-per-task=1

# ======== SITE SETTINGS: edit from here ========
#SBATCH --job-name=hpcva
#SBATCH --ntasks=80
#SBATCH --time=01:00:00
#SBATCH --mem-per-cpu=500M
##SBATCH --account=ACCOUNT
##SBATCH --partition=PARTITION
##SBATCH --ntasks-per-node=20

# module load python openmpi
python=.venv/bin/python
# When a rank dies, --wait ends the rest. --kill-on-bad-exit would do that on status 75 as well,
# and hide it. Add --mpi=pmix or --mpi=pmi2 if need be, or use launcher=(mpirun).
launcher=(srun --wait=10 --kill-on-bad-exit=0)
arguments=(inputs/exp_{i,ii,iii,iv}.toml) # unless sbatch is given others
max_restarts=100
# For a large model, a team of ranks may share each path. `hpcva check` gives a rank's memory.
# Make --ntasks = paths x team, and --ntasks-per-node a multiple of the team.
ranks_per_path= # the team's size, if the input's anneal.ranks_per_path is not to hold
scratch=        # a folder on every node's own disk, if TMPDIR is too small for a team's factor
# ======== END OF SITE SETTINGS ========

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 BLIS_NUM_THREADS=1
restarts=${SLURM_RESTART_COUNT:-0}
export HPCVA_JOB=$SLURM_JOB_ID HPCVA_RESTARTS=$restarts # to get past the lock of a dead node

# Each run of the job has a status file of its own. Status 75 means "stopped early, and resumable".
statuses=.hpcva-status-$HPCVA_JOB
status_file=$(mktemp -u "$statuses-XXXXXXXX")
((restarts)) || rm -f "$statuses"-*
(($#)) || set -- "${arguments[@]}"
command=("$python" -m hpcva --status-file "$status_file")

# --overwrite holds until a run has stored something, as the status file that it leaves will show.
overwrites=
for argument; do
    if [[ $argument == --overwrite ]]; then
        overwrites=yes
        grep -qs 75 "$statuses"-* && continue
    fi
    command+=("$argument")
done

# The team is set for inputs, unless the arguments set it. A store's commands use its fit's team.
words="${command[*]} "
if [[ $ranks_per_path && $words == *".toml "* && $words != *anneal.ranks_per_path=* ]]; then
    command+=(--set "anneal.ranks_per_path=$ranks_per_path")
fi

# The ranks get TMPDIR on their command line, since a launcher may drop it or set its own.
if [[ $scratch ]]; then
    [[ -d $scratch && -w $scratch ]] || { echo "scratch: cannot write in $scratch." >&2; exit 2; }
    command=(env "TMPDIR=$scratch" "${command[@]}")
fi

# A launcher may die of USR1 or drop it. So it goes to this run's ranks on this node, which are
# known by their status file and tell the rest, and to the launcher only if there are none.
tell_ranks() { pkill "-$1" -f "^[^ ]+ -m hpcva --status-file $status_file"; }
cancelled=
trap 'cancelled=yes' TERM
trap 'tell_ranks USR1 || kill -USR1 "$!" 2>/dev/null' USR1
"${launcher[@]}" "${command[@]}" &
while [[ ! $cancelled && $(jobs -r) ]]; do wait "$!"; done # each signal interrupts wait

# Ranks can outlive their launcher, and a launcher can hang after TERM. Give them ten seconds.
tell_ranks USR1
for _ in {1..20}; do
    tell_ranks 0 || [[ $(jobs -r) ]] || break
    sleep 0.5
done
[[ $(jobs -r) ]] && kill -KILL "$!"
wait "$!"
status=$?

# scancel, the time limit and pre-emption all send TERM. Only Slurm knows which it was.
case $(SLURM_TIME_FORMAT=standard scontrol show job "$SLURM_JOB_ID") in
    *Reason=TimeLimit*) cancelled= ;;
    *PreemptTime=[0-9]*)
        cancelled=
        status=75 # even if the run had no time to store anything
        ;;
    *JobState=COMPLETING* | *JobState=CANCELLED*) cancelled=yes ;;
esac

# A launcher may hide the run's own status, which rank 0 keeps once it has stored something.
idle_file=.hpcva-idle-$SLURM_JOB_ID # how many runs in a row have stored nothing
idle=$(($(cat "$idle_file" 2>/dev/null) + 1))
if [[ -s $status_file ]]; then
    status=$(<"$status_file")
    idle=0
fi
rm -f "$idle_file"
[[ $overwrites && ($status == 75 || $cancelled) ]] || rm -f "$statuses"-*

# Come back, unless the job has run too often or makes no progress.
if ((status == 75)) && [[ ! $cancelled ]]; then
    if ((restarts < max_restarts && idle < 3)); then
        ((idle)) && echo "$idle" >"$idle_file"
        scontrol requeue "$SLURM_JOB_ID" || exit 1
    else
        ((idle < 3)) || echo "Three runs in a row stored nothing. Ask for more time." >&2
        echo "Not done after $restarts restarts. Submit the job again to go on." >&2
    fi
fi
exit "$status"
