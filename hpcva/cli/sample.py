"""Draw from the posterior about an anneal's minima, or take more draws for a random model.

Runs with or without mpirun, and writes <store>.sample.zarr, which summarize and forecast then use.
"""

import argparse
from pathlib import Path

from hpcva.api.result import DRAWS, sample_on
from hpcva.cli.limits import add_limits
from hpcva.cli.options import add_overwrite
from hpcva.launch.dispatcher import Dispatcher


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", type=Path, metavar="STORE")
    parser.add_argument("--draws", type=int, default=DRAWS, metavar="N", help=f"in all ({DRAWS})")
    add_overwrite(parser)
    add_limits(parser)


def main(options: argparse.Namespace, dispatcher: Dispatcher) -> None:
    from hpcva.report.report import as_abridged_text

    table = sample_on(dispatcher, options.store, options.draws, options.overwrite)
    print(as_abridged_text(table, options.store), end="")
