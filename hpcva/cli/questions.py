"""What `predict` and `plan` share: a fit, a file of questions, and an answer to print and save."""

import argparse
from pathlib import Path

from hpcva.api.asking import answer_on
from hpcva.api.questions import Answer
from hpcva.cli.limits import add_limits
from hpcva.cli.options import add_settings, overrides_of
from hpcva.launch.dispatcher import Dispatcher
from hpcva.report.strict_json import strict_json


def add_question_arguments(parser: argparse.ArgumentParser, file: str) -> None:
    parser.add_argument("fit", type=Path, metavar="STORE", help="or INPUT.toml, to fit it first")
    parser.add_argument("questions", type=Path, metavar=file)
    parser.add_argument("--json", action="store_true", help="print the answer as JSON")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE.csv",
        help="the table, with the figure beside it; by default, <store>_<file>.csv",
    )
    add_settings(parser)
    add_limits(parser)


def answer(kind: type[Answer], options: argparse.Namespace, dispatcher: Dispatcher) -> None:
    """Print the answer before it is saved, so that a file in the way does not lose it."""
    found, default = answer_on(
        dispatcher, kind, options.fit, options.questions, overrides_of(options)
    )
    print(strict_json(found.summary, indent=2) if options.json else found, end="", flush=True)
    found.save(options.out or default)
