"""Options that several commands share."""

import argparse
import re
from pathlib import Path

from hpcva.api.experiment import Experiment, load
from hpcva.reading.document import parse_setting

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}


def add_inputs(parser: argparse.ArgumentParser, count: str | int = "+") -> None:
    parser.add_argument("inputs", nargs=count, type=Path, metavar="INPUT.toml")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override any key of the input, as in --set anneal.paths=4",
    )


def load_inputs(options: argparse.Namespace) -> list[Experiment]:
    overrides = dict(map(parse_setting, options.set))
    return [load(path, overrides) for path in options.inputs]


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace what is there")


def add_walltime(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--walltime",
        type=parse_walltime,
        metavar="TIME",
        help="stop cleanly, with status 75, within so many seconds, or 15m, 2h or HH:MM:SS",
    )


def parse_walltime(text: str) -> float:
    """Seconds from 90, 90s, 15m, 2h, 1d, MM:SS, HH:MM:SS or D-HH:MM:SS."""
    if match := re.fullmatch(r"([0-9]+\.?[0-9]*)([smhd]?)", text):
        return float(match[1]) * _SECONDS[match[2]]
    if match := re.fullmatch(r"(?:(?:([0-9]+)-)?([0-9]+):)?([0-9]+):([0-9]+)", text):
        parts = zip(match.groups("0"), "dhms", strict=True)
        return sum(float(part) * _SECONDS[unit] for part, unit in parts)
    raise argparse.ArgumentTypeError(f"{text!r} is not a time. Give seconds, 15m, 2h or HH:MM:SS")
