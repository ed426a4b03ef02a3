"""`hpcva` and `python -m hpcva`."""

import logging
import os
import sys


def main() -> None:
    # Ranks are the parallelism: BLAS threads would only fight them, and change the rounding.
    for library in ("OMP", "OPENBLAS", "MKL", "BLIS"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    from hpcva.cli.main import dispatch
    from hpcva.cli.streams import spell_what_cannot_be_written

    spell_what_cannot_be_written()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("hpcva").setLevel(logging.INFO)
    sys.exit(dispatch(sys.argv[1:]))


if __name__ == "__main__":
    main()
