#!/usr/bin/env bash
# Set up, run experiment i on this machine's cores, and write its report into results/.
# Arguments go to the run, as in --set anneal.paths=4.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
tools/setup.sh
export PATH=$PWD/.venv/bin:$PATH

cores=$(python -c 'import os; print(len(getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count()))(0)))')
paths=20 # more ranks than that would sleep
mpirun -n "$((cores < paths ? cores : paths))" python -m hpcva inputs/exp_i.toml "$@" |
    while IFS= read -r store; do python -m hpcva summarize "$store"; done
