"""Integrate the model at its own values, and give the likelihood of the data. Nothing is fitted."""

import argparse
from collections.abc import Sequence

from hpcva.api.evaluate import Evaluated, evaluate
from hpcva.api.experiment import input_document
from hpcva.cli.options import add_inputs, overrides_of
from hpcva.cli.streams import print_file
from hpcva.report.strict_json import strict_json
from hpcva.report.table import Cell, TextTable, as_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser, 1)
    parser.add_argument("--json", action="store_true", help="print JSON, with all digits")


def main(options: argparse.Namespace) -> None:
    (path,) = options.inputs
    evaluated = evaluate(path.stem, input_document(path, overrides_of(options)))
    if options.json:
        print_file(_as_json(evaluated))
    else:
        print(as_text(_as_table(evaluated)), end="")


def _as_json(evaluated: Evaluated) -> str:
    content = evaluated.overall._asdict()
    if evaluated.priors is not None:
        content["nll_with_priors"] = evaluated.objective
    if evaluated.error is not None:
        content["nll_error"] = evaluated.error
    content["series"] = {name: series._asdict() for name, series in evaluated.series.items()}
    return strict_json(content)


def _as_table(evaluated: Evaluated) -> TextTable:
    rows: list[Sequence[Cell]] = [(name, *series) for name, series in evaluated.series.items()]
    rows.append(("in all", *evaluated.overall))
    if evaluated.priors is not None:
        rows.append(("with the priors", None, None, evaluated.objective))
    if evaluated.error is not None:
        rows.append(("Monte Carlo error", None, None, evaluated.error))
    header = ["series", "values", "chi-square", "negative log-likelihood"]
    return TextTable("At the model's own values", header, rows)
