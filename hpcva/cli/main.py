"""Choose the command, and turn its errors into one message and an exit status."""

import argparse
import math
import os
import shlex
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from hpcva.cli.limits import add_limits, read_limits, split_leading_limits
from hpcva.errors import HpcvaError, InputError, explained, suggest
from hpcva.launch.dispatcher import Dispatcher
from hpcva.launch.job import run_job
from hpcva.launch.request import Request
from hpcva.libraries.environment import launched_rank, launcher_forgotten, repeats_rank_0
from hpcva.libraries.watchdog import PYTHON_LIBRARIES, job_deadline, starting
from hpcva.version import __version__

COMMANDS = {
    "run": "anneal, study or backtest each input (the word may be left out)",
    "summarize": "verdict, tables, figures and one HTML page",
    "forecast": "run forward from a fit, or make a hub's submission",
    "predict": "what would happen under some scenarios",
    "plan": "which measurements are worth taking, and when",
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
_PARALLEL_COMMANDS = ("run", "predict", "plan", "profile", "sample", "doctor")
_INTERRUPTED_STATUS = 130  # which shells report for Ctrl-C


class _Parser(argparse.ArgumentParser):
    """A parser that raises InputError where argparse would print and exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}. See {self.prog} --help.")


@dataclass(frozen=True)
class _CommandLine:
    """A command line, split into a job script's limits, the command, and its arguments."""

    limits: Sequence[str]
    command: str
    arguments: Sequence[str]

    @staticmethod
    def split(argv: Sequence[str]) -> "_CommandLine":
        limits, words = split_leading_limits(argv)
        if words and words[0] in COMMANDS:
            return _CommandLine(limits, words[0], words[1:])
        return _CommandLine(limits, "run", words)

    @property
    def is_parallel(self) -> bool:
        """Whether the command shares its work among ranks. A forecast does if it must fit first."""
        if self.command == "forecast":
            return any(word.endswith(".toml") for word in self.arguments)
        return self.command in _PARALLEL_COMMANDS

    @property
    def is_job(self) -> bool:
        """Whether all ranks join in one job, which rank 0 leads."""
        return self.is_parallel or bool(self.limits)


def dispatch(argv: Sequence[str]) -> int:
    """Carry out a command line, and return its exit status.

    In a job, rank 0 alone reads arguments and input, so any number of ranks gives one message. Any
    other command is carried out by each process that is given it.
    """
    line = _CommandLine.split(argv)
    try:
        if line.is_job:
            _run_as_job(argv, line)
        elif not repeats_rank_0():
            with launcher_forgotten():  # No other rank will join it.
                _perform(line)
    except KeyboardInterrupt:
        return _INTERRUPTED_STATUS
    except BrokenPipeError:  # The reader, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if not isinstance(error, HpcvaError) and os.environ.get("HPCVA_DEBUG"):
            raise
        failure = explained(error, launched_rank())
        if launched_rank() == 0 or not line.is_job:
            print(failure.message, file=sys.stderr)
        return failure.exit_status
    return 0


def _run_as_job(argv: Sequence[str], line: _CommandLine) -> None:
    def request() -> Request:
        return Request(shlex.join(["hpcva", *argv]), str(Path.cwd()))

    limits = read_limits(argv)
    deadline = time.time() + limits.timeout if line.command == "doctor" else math.inf
    with job_deadline(deadline):
        run_job(partial(_lead, line), limits.walltime, limits.status_file, request)


def _lead(line: _CommandLine, dispatcher: Dispatcher) -> None:
    """Carry out a job's command on rank 0. The other ranks sleep unless it is parallel."""
    parser = _Parser(prog="hpcva")
    add_limits(parser)
    parser.parse_args(line.limits)  # only to report any mistake in them
    if line.is_parallel:
        _perform(line, dispatcher)
    else:
        with dispatcher.stop_request.interrupting():
            _perform(line)


def _perform(line: _CommandLine, dispatcher: Dispatcher | None = None) -> None:
    """Import the command's module, parse its arguments, and call it."""
    if line.command == "run" and line.arguments:
        _refuse_misspelt_command(line.arguments[0])
    with starting(PYTHON_LIBRARIES):
        module = import_module(f"hpcva.cli.{line.command.replace('-', '_')}")
    parser = _command_parser(line.command, module.__doc__)
    module.add_arguments(parser)
    try:
        options = parser.parse_intermixed_args(line.arguments)
    except SystemExit:  # after --help or --version
        return
    if dispatcher is None:
        module.main(options)
    else:
        module.main(options, dispatcher)


def _refuse_misspelt_command(word: str) -> None:
    if word.isalpha() and not Path(word).exists():
        raise InputError(f"{word}: this is no command and no file. {suggest(word, COMMANDS)}")


def _command_parser(command: str, description: str | None) -> _Parser:
    """Return a command's parser. That of `run` stands for the program, and lists all commands."""
    parser = _Parser(
        prog=f"hpcva {command}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    if command == "run":
        listing = "\n".join(f"  {name:16}{purpose}" for name, purpose in COMMANDS.items())
        parser.prog = "hpcva"
        parser.epilog = f"commands (each has its own --help):\n{listing}"
    parser.add_argument("--version", action="version", version=f"hpcva {__version__}")
    return parser
