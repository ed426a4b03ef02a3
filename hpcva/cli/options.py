"""Options that several commands share."""

import argparse
from pathlib import Path

from hpcva.api.experiment import Experiment, load, load_to_resume
from hpcva.formats.toml.document import parse_setting


def add_inputs(parser: argparse.ArgumentParser, count: str | int = "+") -> None:
    parser.add_argument("inputs", nargs=count, type=Path, metavar="INPUT.toml")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override any key of the input, as in --set anneal.paths=4",
    )


def load_inputs(options: argparse.Namespace, resuming: Path | None = None) -> list[Experiment]:
    """`resuming` is the folder of the stores that they will go on with."""
    overrides = dict(map(parse_setting, options.set))
    if resuming is not None:
        return [load_to_resume(path, overrides, resuming) for path in options.inputs]
    return [load(path, overrides) for path in options.inputs]


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace what is there")
