"""Runs of the integrator from a vector's unknowns, and how their fit to the data is judged."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpcva.action.action import Action, Evaluation
from hpcva.action.layout import Layout
from hpcva.action.nodes import STAGE
from hpcva.action.simulation import Simulation
from hpcva.action.step_check import peaks
from hpcva.action.term import Kind, Term
from hpcva.arrays import Floats
from hpcva.problem.problem import Problem

_ROUGH, _FINE = 1e-4, 1e-6  # the integrator's tolerances; the second is in sigmas
_ROUGH_STEPS, _FINE_STEPS = 200, 10_000  # the most that it takes within a step of the mesh


def on_nodes_of(layout: Layout, run: Floats) -> Floats:
    """An integrated path as a start for the problem's own scheme, with any stages on lines."""
    z, at = run.copy(), layout.positions(layout.problem.model.states, layout.nodes.stages)
    z[at] = z[at - layout.width] + STAGE * (z[at + layout.width] - z[at - layout.width])
    return layout.inside(z, 1e-12)


class Runs:
    """Nothing is built until it is needed."""

    def __init__(self, problem: Problem, more: Sequence[Term] = ()) -> None:
        self._problem, self._more = problem.integrated(), more

    @cached_property
    def layout(self) -> Layout:
        return self.evidence.layout

    @cached_property
    def evidence(self) -> Action:
        return Action(self._problem, set(Kind) - {Kind.MODEL}, self._more)

    @cached_property
    def _simulations(self) -> list[Simulation]:
        fine = float(np.clip(_FINE * self._problem.precision(), 1e-11, 1e-8))
        return [
            Simulation(self.layout, fine, _FINE_STEPS),
            Simulation(self.layout, _ROUGH, _ROUGH_STEPS),
        ]

    def made(self, z: Floats, rough: bool = False) -> Evaluation | None:
        """The run of z's unknowns and initial values, unless it or its fit is not finite."""
        try:
            run = self._simulations[rough](z)
        except FloatingPointError:
            return None
        # Where a state has all but vanished, the integrator's error may take it below zero.
        slight = (run < 0) & (run > -1e-7 * self.layout.range) & (self.layout.lower >= 0)
        found = self.evidence.evaluate(np.where(slight, -run, run), 1.0)
        return found if np.isfinite(found.value) else None

    def within_bounds(self, z: Floats) -> bool:
        layout, every = self.layout, np.arange(self.layout.nodes.count)
        at = layout.positions(layout.problem.model.states, every)
        beyond = np.maximum(layout.lower[at] - z[at], z[at] - layout.upper[at])
        return bool((beyond <= 1e-8 * peaks(layout, z)[layout.nodes.group]).all())


class View:
    """The data as a rough fit sees them: a `share` of the rows, the earliest.

    If `logarithmic`, a series that cannot be negative is seen on that scale beyond a sigma. A miss
    by orders of magnitude then still has a slope.
    """

    def __init__(self, problem: Problem, share: float = 1.0, logarithmic: bool = False) -> None:
        rows, series = problem.observations, enumerate(problem.measurements)
        sigmas = np.concatenate([measurement.sigmas(rows.of(i)) for i, measurement in series])
        self._data = rows.value / sigmas
        self._logarithmic = logarithmic & ~np.isin(rows.series, rows.series[self._data < -4])
        self._seen = rows.time <= np.quantile(rows.time, share, method="higher")

    @property
    def plain(self) -> bool:
        return bool(self._seen.all() and not self._logarithmic.any())

    def residuals(self, at: Evaluation) -> Floats:
        found = flat(at)
        errors = found[: len(self._data)]
        squeezed = np.arcsinh(errors + self._data) - np.arcsinh(self._data)
        errors[:] = self._seen * np.where(self._logarithmic, squeezed, errors)
        return found

    def slopes(self, at: Evaluation) -> Floats:
        """Of those residuals, by the plain ones."""
        plain = flat(at)
        found, count = np.ones_like(plain), len(self._data)
        found[:count] = self._seen / np.hypot(1, self._logarithmic * (plain[:count] + self._data))
        return found


def flat(at: Evaluation) -> Floats:
    terms = zip(at.weights, at.residuals, strict=True)
    return np.concatenate([np.sqrt(weight) * residuals.ravel() for weight, residuals in terms])
