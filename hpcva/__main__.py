"""The entry point of `hpcva` and of `python -m hpcva`."""

import gc
import io
import logging
import os
import sys


def main() -> None:
    """Set up the process, carry out its command line, and exit with the command's status."""
    # The ranks are the parallelism. BLAS threads would compete with them, and change the rounding.
    for library in ("OMP", "OPENBLAS", "MKL", "BLIS"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    from hpcva.cli.main import dispatch

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # as standard error does already
    logging.basicConfig(format="%(message)s")
    logging.getLogger("hpcva").setLevel(logging.INFO)
    status = dispatch(sys.argv[1:])
    gc.freeze()  # or Python would search all that is loaded for garbage on its way out
    sys.exit(status)


if __name__ == "__main__":
    main()
