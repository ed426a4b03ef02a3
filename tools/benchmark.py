#!/usr/bin/env python3
"""Measure hpcva's speed and memory, as Markdown tables. Run it on an idle machine.

The comparison needs CasADi: pip install ".[benchmark]".
"""

import argparse
import os
from pathlib import Path

_CHECKOUT_PATHS = 7  # that each of two versions solves, for a steady median


def main() -> None:
    """Print the tables that the command line asks for, with one thread for linear algebra."""
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    from benchmarks import (
        derivatives,
        factorising,
        memory,
        problems,
        running,
        solving,
        teams,
        towns,
    )

    from hpcva.report.table import as_markdown

    parts = {
        "ranks": running.ranks,  # first: a child's peak memory counts this process's too
        "launch": running.launch,
        "crowd": running.crowd,
        "growth": solving.growth,
        "groups": solving.groups,
        "iteration": solving.iteration,
        "factorisation": factorising.against_lapack,
        "derivatives": derivatives.costs,
        "adjoints": derivatives.crossover,
        "uncertainty": solving.uncertainty,
        "memory": memory.against_check,
        "forecast-memory": memory.forecasts,
        "teams": teams.one_and_two,
        "team-scaling": teams.projected,
        "storing": running.storing,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    everything = [*parts, "paths", "towns"]
    parser.add_argument("--only", nargs="+", choices=everything, default=everything)
    names = list(problems.PROBLEMS)
    parser.add_argument(
        "--problems", nargs="+", default=names, help=f"inputs, or any of {', '.join(names)}"
    )
    parser.add_argument(
        "--paths", type=int, default=3, help="starts for a small problem or towns (3)"
    )
    parser.add_argument(
        "--towns", type=int, nargs="+", default=[100, 1000], help="sizes of the ring (100 1000)"
    )
    parser.add_argument("--solvers", nargs="+", choices=solving.SOLVERS, default=solving.SOLVERS)
    parser.add_argument(
        "--against", type=Path, metavar="CHECKOUT", help="also time another version on Italy"
    )
    options = parser.parse_args()
    parts["paths"] = lambda: solving.against_casadi(
        options.problems, options.paths, options.solvers
    )
    parts["towns"] = lambda: towns.growth(options.towns, options.paths)
    if options.against:
        italy = problems.INPUTS / "italy.toml"
        parts["against"] = lambda: solving.against_checkout(options.against, italy, _CHECKOUT_PATHS)
        options.only.append("against")
    for part in options.only:
        table = parts[part]()
        print(f"{table.title}\n\n{as_markdown(table)}", flush=True)


if __name__ == "__main__":
    main()
