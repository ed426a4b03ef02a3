"""Integrate the model at its own values, and give the likelihood of the data. Nothing is fitted."""

import argparse
import json
from collections.abc import Sequence

from hpcva.api.evaluate import evaluate
from hpcva.api.experiment import input_document
from hpcva.cli.options import add_inputs, overrides_of
from hpcva.cli.streams import print_file
from hpcva.report.table import Cell, Table, as_text


def arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser, 1)
    parser.add_argument("--json", action="store_true", help="print JSON, with all digits")


def main(options: argparse.Namespace) -> None:
    (path,) = options.inputs
    overall, each, priors = found = evaluate(path.stem, input_document(path, overrides_of(options)))
    if options.json:
        series = {name: likelihood._asdict() for name, likelihood in each.items()}
        more = {} if priors is None else {"nll_with_priors": found.objective}
        print_file(json.dumps(overall._asdict() | more | {"series": series}) + "\n")
    else:
        rows: list[Sequence[Cell]] = [
            (name, *likelihood) for name, likelihood in (*each.items(), ("in all", overall))
        ]
        rows += [("with the priors", None, None, found.objective)] * (priors is not None)
        header = ["series", "values", "chi-square", "negative log-likelihood"]
        print(as_text(Table("At the model's own values", header, rows)), end="")
