"""Choose which measurements to take and when, to narrow some targets most for their cost.

Runs with or without mpirun. Prints a table, and writes it with a figure beside the store.
"""

import argparse

from hpcva.api.questions import MeasurementPlan
from hpcva.cli.questions import add_question_arguments, answer
from hpcva.launch.dispatcher import Dispatcher


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_question_arguments(parser, "PLAN.toml")


def main(options: argparse.Namespace, dispatcher: Dispatcher) -> None:
    answer(MeasurementPlan, options, dispatcher)
