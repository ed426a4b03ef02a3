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

# module load python openmpi
python=.venv/bin/python
# When a rank dies, --wait ends the rest. --kill-on-bad-exit would do that on status 75 as well,
# and hide it. Add --mpi=pmix or --mpi=pmi2 if need be, or use launcher=(mpirun).
launcher=(srun --wait=10 --kill-on-bad-exit=0)
arguments=(inputs/exp_{i,ii,iii,iv}.toml) # unless sbatch is given others
max_restarts=100
# ======== END OF SITE SETTINGS ========

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 BLIS_NUM_THREADS=1
restarts=${SLURM_RESTART_COUNT:-0}
(($#)) || set -- "${arguments[@]}"
command=("$python" -m hpcva)
for argument; do # a restart must keep what the runs before it saved
    [[ $argument == --overwrite && $restarts != 0 ]] || command+=("$argument")
done

# scancel sends TERM. The ranks then end with status 75 too, but the job must not come back.
cancelled=
trap 'cancelled=yes interrupted=yes' TERM
trap 'interrupted=yes; kill -USR1 "$!"' USR1
"${launcher[@]}" "${command[@]}" &
while interrupted=; wait "$!"; status=$?; [[ $interrupted ]]; do :; done

if ((status == 75)) && [[ ! $cancelled ]]; then
    if ((restarts < max_restarts)); then
        scontrol requeue "$SLURM_JOB_ID" || exit 1
    else
        echo "Not done after $restarts restarts. Submit the job again to go on." >&2
    fi
fi
exit "$status"
