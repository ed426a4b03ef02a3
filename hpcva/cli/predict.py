"""Say what would happen under some scenarios, and how each outcome would change.

Runs with or without mpirun. Prints a table, and writes it with a figure beside the store.
"""

import argparse

from hpcva.api.questions import Prediction
from hpcva.cli.questions import add_question_arguments, answer
from hpcva.launch.dispatcher import Dispatcher


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_question_arguments(parser, "QUESTIONS.toml")


def main(options: argparse.Namespace, dispatcher: Dispatcher) -> None:
    answer(Prediction, options, dispatcher)
