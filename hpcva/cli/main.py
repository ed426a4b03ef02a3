"""Choose the command, and turn its errors into one message and an exit status."""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from hpcva import __version__
from hpcva.cli.limits import read_limits
from hpcva.errors import HpcvaError, InputError, explained, suggest
from hpcva.launch.dispatcher import Dispatcher, run_job
from hpcva.libraries.environment import launched_rank, launcher_forgotten
from hpcva.libraries.watchdog import PYTHON_LIBRARIES, job_deadline, starting

COMMANDS = {
    "run": "anneal, study or backtest each input (the word may be left out)",
    "summarize": "verdict, tables, figures and one HTML page",
    "forecast": "run forward from a fit, or make a hub's submission",
    "profile": "profile likelihoods of static unknowns",
    "sample": "draw from the posterior",
    "check": "validate inputs and say what they need",
    "evaluate": "the data's likelihood at the model's own values",
    "doctor": "report the libraries in use and solve on every rank",
    "init": "write a commented starter input",
    "simulate": "write a twin's data as CSV",
    "import-petab": "turn a PEtab problem into an input",
    "import-minaone": "turn a minAone folder into an input",
}
_PARALLEL = ("run", "profile", "sample", "doctor")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}. See {self.prog} --help.")


def dispatch(argv: Sequence[str]) -> int:
    """Rank 0 alone reads arguments and input, so any number of ranks gives one message."""
    command, *rest = argv if argv and argv[0] in COMMANDS else ("run", *argv)
    try:
        fits_first = command == "forecast" and any(word.endswith(".toml") for word in rest)
        if command in _PARALLEL or fits_first:
            _in_parallel(command, rest)
        elif launched_rank() == 0:
            with launcher_forgotten():  # the other ranks have gone
                _perform(command, rest)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if not isinstance(error, HpcvaError) and os.environ.get("HPCVA_DEBUG"):
            raise
        failure = explained(error, 0)
        if launched_rank() == 0:
            print(failure, file=sys.stderr)
        return failure.exit_status
    return 0


def _in_parallel(command: str, argv: Sequence[str]) -> None:
    limits = read_limits(argv)
    job = partial(_perform, command, argv)
    if command == "doctor":
        with job_deadline(time.time() + limits.timeout):
            run_job(job)
    else:
        run_job(job, limits.walltime, limits.status_file)


def _perform(command: str, argv: Sequence[str], *dispatcher: Dispatcher) -> None:
    if command == "run" and argv and argv[0].isalpha() and not Path(argv[0]).exists():
        raise InputError(f"{argv[0]}: this is no command and no file. {suggest(argv[0], COMMANDS)}")
    with starting(PYTHON_LIBRARIES):
        module = import_module(f"hpcva.cli.{command.replace('-', '_')}")
    listing = "\n".join(f"  {name:16}{purpose}" for name, purpose in COMMANDS.items())
    parser = _Parser(
        prog="hpcva" if command == "run" else f"hpcva {command}",
        description=module.__doc__,
        epilog=f"commands (each has its own --help):\n{listing}" if command == "run" else None,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hpcva {__version__}")
    module.arguments(parser)
    try:
        options = parser.parse_intermixed_args(argv)
    except SystemExit:  # after --help or --version
        return
    module.main(options, *dispatcher)
