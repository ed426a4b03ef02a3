#!/usr/bin/env bash
# Set up and run every test: most on up to four cores, and then tests/mpi/ on three ranks.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
tools/setup.sh
export PATH=${VENV:-$PWD/.venv}/bin:$PATH

# A site's Open MPI needs leave to run on more ranks than cores.
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

python -m compileall -q hpcva # many tests start it afresh, perhaps where Python keeps no bytecode
python -m pytest -n auto --maxprocesses 4 --dist worksteal --ignore tests/mpi
# A test that fails on one rank alone can leave the others waiting for it.
# Other plugins would add seconds to each rank's start, since pytest rewrites all of their modules.
PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 timeout --foreground 600 mpirun -n 3 \
    python -m pytest -p pytest_mpi -p no:cacheprovider --with-mpi tests/mpi </dev/null
