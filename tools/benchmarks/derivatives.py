"""What the derivatives of a run cost, and from how many unknowns on adjoints fit the faster."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.toml.inputs import read_inputs
from hpcva.formats.toml.syntax.document import read_document
from hpcva.posterior.shooting import Shooting
from hpcva.problem.problem import Problem
from hpcva.report.table import Cell, TextTable
from hpcva.simulate.runs import ROUGH
from hpcva.simulate.sensitivity import Sensitivity
from hpcva.simulate.simulator import Simulator
from hpcva.simulate.sweeps import Sweep
from hpcva.solvers.protocol import no_tick
from hpcva.solvers.shooting import ShootingSolver

_MAX_ITERATIONS = 400
_START_ERROR = 0.1  # of each unknown's true value


def _age_bands(count: int, unknown_contacts: bool) -> tuple[Problem, Floats]:
    """Return a twin of age bands that all infect one another, and its truth."""
    labels = [str(age) for age in range(count)]
    contacts = np.random.default_rng(0).uniform(0.5, 1.5, (count, count)).tolist()
    rows = [dict(zip(labels, row, strict=True)) for row in contacts]
    table = {"values": dict(zip(labels, rows, strict=True))}
    infection = f"sus[a] * S[a] * sum(b, C[a, b] * I[b]) / {1e5 * count}"
    keys: dict[str, Any] = {
        "time": {"start": 0, "stop": 84},
        "model": {
            "indices": {"a": {"count": count}, "b": "a"},
            "equations": {"S[a]": "-infection[a]", "I[a]": "infection[a] - I[a] / 4"},
            "definitions": {"infection[a]": infection},
        },
        "states": {"S[a]": {"initial": 5e4}, "I[a]": {"initial": 5}},
        "unknowns": {"sus[a]": {"bounds": [0.2, 3]}},
        "measurements": {"ill[a]": {"of": "I[a]", "sigma": 100}},
        "twin": {"every": 2, "truth": {"sus[a]": 1}, "noise": {"ill[a]": {"sigma": 100}}},
    }
    if unknown_contacts:
        keys["unknowns"]["C[a, b]"] = {"bounds": [0, 3], "prior": {"mean": 1, "sigma": 0.3}}
        keys["twin"]["truth"]["C[a, b]"] = 1
    else:
        keys["parameters"] = {"C[a, b]": table}
    twin = read_inputs("ages", read_document(keys), None)
    assert twin.truth is not None
    return twin.problem, twin.truth


def _milliseconds(work: Callable[[], object]) -> str:
    """Return the processor time of some work, whose first call may compile."""
    work()
    began = time.process_time()
    work()
    return f"{1e3 * (time.process_time() - began):.0f}"


def costs(counts: tuple[int, ...] = (16, 50, 100)) -> TextTable:
    """Time a rough run of age bands, and each way to its derivatives."""
    rows: list[dict[str, Cell]] = []
    for count in counts:
        problem, truth = _age_bands(count, unknown_contacts=False)
        layout = Shooting.of(problem).layout
        simulator = Simulator(layout)
        run = simulator(truth, ROUGH)
        stepwise = Sensitivity(layout, simulator, layout.deciding)
        sweep = Sweep(layout, simulator, layout.deciding)
        weights = np.ones(len(simulator.following))
        rows.append(
            {
                "Bands": str(count),
                "A run": _milliseconds(partial(simulator, run, ROUGH)),
                "Each step's Jacobian": _milliseconds(partial(stepwise, run, ROUGH, False)),
                "Tangents": _milliseconds(partial(sweep, run, ROUGH, False)),
                "The adjoint": _milliseconds(partial(sweep.pulled_back, run, ROUGH, weights)),
            }
        )
    title = "Derivatives of a run, in milliseconds"
    return TextTable(title, list(rows[0]), [list(row.values()) for row in rows])


def crossover(counts: tuple[int, ...] = (10, 25, 50)) -> TextTable:
    """Fit a whole contact matrix from near its truth, with each of the two methods."""
    rows: list[dict[str, Cell]] = []
    for count in counts:
        problem, truth = _age_bands(count, unknown_contacts=True)
        posterior = Shooting.of(problem)
        deciding = posterior.layout.deciding
        start = truth.copy()
        start[deciding] *= np.random.default_rng(0).lognormal(0, _START_ERROR, len(deciding))
        row: dict[str, Cell] = {"Unknowns": str(len(deciding))}
        row["Chosen"] = "L-BFGS-B" if posterior.needs_adjoints else "Levenberg-Marquardt"
        posterior.simulate(start)
        for method, by_adjoints in (("Levenberg-Marquardt", False), ("L-BFGS-B", True)):
            vars(posterior)["needs_adjoints"] = by_adjoints
            began = time.process_time()
            fit = ShootingSolver(_MAX_ITERATIONS).minimise(posterior, start, None, no_tick)
            row[method] = f"{time.process_time() - began:.1f} s, action {fit.run.value:.3f}"
        rows.append(row)
    title = "A direct fit by dense Jacobians, and by adjoints"
    return TextTable(title, list(rows[0]), [list(row.values()) for row in rows])
