#!/usr/bin/env bash
# Install hpcva as a cluster would have it: on a PETSc that is built on this machine's MPI.
# Everything goes into FOLDER, and the checkout's own .venv is left alone. Safe to repeat.
#
#   tools/site_stack.sh [FOLDER]     (build/site), and then: source FOLDER/venv/bin/activate
set -euo pipefail
tools=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
site=$(realpath -m "${1:-$tools/../build/site}")

if ! command -v mpicc >/dev/null; then
    echo "site_stack: there is no mpicc. Load your MPI module, or install libopenmpi-dev." >&2
    exit 1
fi

if [[ ! -f $site/petsc/lib/libpetsc.so ]]; then
    echo "site_stack: building PETSc with $(command -v mpicc) (about five minutes)" >&2
    source=$(mktemp -d)
    trap 'rm -rf "$source"' EXIT
    "${PYTHON:-python3}" -m venv "$source/pip"
    "$source/pip/bin/pip" download --quiet --disable-pip-version-check --no-cache-dir --no-deps \
        --dest "$source" 'petsc>=3.23.5'
    tar -xf "$source"/petsc-*.tar.gz -C "$source" --strip-components=1
    mkdir -p "$site"
    (
        cd "$source"
        unset PETSC_DIR PETSC_ARCH
        pip/bin/python ./configure --prefix="$site/petsc" --with-cc=mpicc --with-fc=0 --with-cxx=0 \
            --with-debugging=0 --with-x=0 --COPTFLAGS=-O1 && make all && make install
    ) &>"$site/petsc.log" || { echo "site_stack: that failed. See $site/petsc.log." >&2; exit 1; }
fi

PETSC_DIR=$site/petsc VENV=$site/venv "$tools/setup.sh"
