"""Runs of the model from the unknowns in a vector, with their sensitivities."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.simulate.flow import has_sweeps
from hpcva.simulate.layout import Layout
from hpcva.simulate.sensitivity import Derivatives, Sensitivity, Walls
from hpcva.simulate.simulator import Accuracy, Simulator
from hpcva.simulate.sweeps import Sweep, directions, sweep_is_cheaper

ROUGH = Accuracy(1e-4, 1000)  # enough to tell a good start from a bad one
OPERATIONS_PER_SECOND = 5e10  # of dense algebra, by which work is counted in nominal seconds
_MOST_STEPS = 100_000  # from one node to the next, in a run that counts
_TRUSTED_SENSITIVITIES = Accuracy(1e-7, _MOST_STEPS)  # a Newton step needs fewer digits than a fit
_FINE = 1e-6  # of the least sigma: an error of the integrator that no estimate would show
_TIGHTEST = 1e-11  # a tighter tolerance is lost to rounding
_LOOSEST = 1e-8  # a looser one shows in a line search
_VANISHED = 1e-7  # of a state's range: how far the integrator's error may take it below zero
_PAST_BOUND = 1e-8  # of a state's peak: how far a run may pass a bound and still count as within
_OPERATIONS_PER_SLOPE = 15_000  # as measured on age bands, where a span takes 0.3 µs for each

_T = TypeVar("_T")


class Runs:
    """The runs of one layout. `observed` gives the places of the vector that the data bear on.

    A run that fills only those is faster, since it passes over the nodes between them. The last
    such run is remembered: a change in a sigma or in a factor of the data needs no new one.
    """

    def __init__(self, layout: Layout, observed: Callable[[], Indices]) -> None:
        self.layout = layout
        self._observed = observed
        self._latest: dict[str, tuple[tuple[bytes, Accuracy], Any]] = {}

    @cached_property
    def fine(self) -> Accuracy:
        """The accuracy of a run that counts. The more precise the data, the finer it is."""
        tolerance = np.clip(_FINE * self.layout.problem.relative_noise(), _TIGHTEST, _LOOSEST)
        return Accuracy(float(tolerance), _MOST_STEPS)

    @cached_property
    def moving(self) -> Mask:
        """Which of the layout's `deciding` unknowns the states depend on."""
        return np.isin(self.layout.deciding, self._sparse.deciding)

    @property
    def observed_states(self) -> Indices:
        """The places that `observed_run` fills."""
        return self._sparse.following

    @property
    def direction_count(self) -> int:
        """How many directions the `sensitivities` have: the unknowns that one group depends on."""
        return int(directions(self.layout, self.layout.deciding[self.moving]).max(initial=-1)) + 1

    @property
    def operations(self) -> int:
        """About how many operations of dense algebra take as long as a fine run, if not stiff."""
        return _OPERATIONS_PER_SLOPE * self._sparse.slope_count

    @property
    def seconds(self) -> float:
        """The same in nominal seconds, which limit an effort alike on every machine."""
        return self.operations / OPERATIONS_PER_SECOND

    def whole_run(self, z: Floats, accuracy: Accuracy) -> Floats:
        """Return z with the states at every node. Raises FloatingPointError."""
        return self._reflected(self._whole(z, accuracy), self._whole.following)

    def observed_run(self, z: Floats, accuracy: Accuracy) -> Floats:
        """Return z with the states that the data bear on. Raises FloatingPointError."""
        at = self.observed_states
        run = z.copy()
        run[at] = self._remembered("states", z, accuracy, lambda: self._sparse(z, accuracy)[at])
        return self._reflected(run, at)

    def sensitivities(self, run: Floats, accuracy: Accuracy | None) -> Floats:
        """Return the derivatives of the `observed_states` by the `moving` unknowns.

        With no `accuracy` they can be trusted, since their own errors then choose the steps too.
        """
        return self._derivatives(run, accuracy).states

    def pulled_back(self, run: Floats, accuracy: Accuracy, weights: Floats) -> Floats:
        """Return the `sensitivities` summed with some weights, by an adjoint if there is one."""
        if has_sweeps(self.layout.problem.model):
            return self._sweep.pulled_back(run, accuracy, weights)
        return weights @ self.sensitivities(run, accuracy)

    def walls(self, run: Floats) -> Walls:
        """Return the walls of a fine run, with their derivatives by the `deciding` unknowns."""
        walls = self._derivatives(run, self.fine).walls
        gradients = np.zeros((len(walls.nodes), len(self.moving)))
        gradients[:, self.moving] = walls.gradients
        return walls._replace(gradients=gradients)

    def _derivatives(self, run: Floats, accuracy: Accuracy | None) -> Derivatives:
        checked = accuracy is None
        used = accuracy or _TRUSTED_SENSITIVITIES
        return self._remembered(
            "sensitivities", run, used, lambda: self._sensitivity(run, used, checked)
        )

    def within_bounds(self, run: Floats) -> bool:
        """Return whether every state of a whole run keeps within its bounds."""
        layout = self.layout
        at = layout.positions(layout.problem.model.states, np.arange(layout.nodes.count))
        beyond = np.maximum(layout.lower[at] - run[at], run[at] - layout.upper[at])
        return bool((beyond <= _PAST_BOUND * layout.peaks(run)[layout.nodes.group]).all())

    def _remembered(
        self, what: str, z: Floats, accuracy: Accuracy, compute: Callable[[], _T]
    ) -> _T:
        key = z[self._sparse.deciding].tobytes(), accuracy
        if what not in self._latest or self._latest[what][0] != key:
            self._latest[what] = key, compute()
        return self._latest[what][1]

    def _reflected(self, run: Floats, at: Indices) -> Floats:
        """Mirror the positive states that have all but vanished, and have passed below zero."""
        at = at[(run[at] < 0) & (self.layout.lower[at] >= 0)]
        run[at[run[at] > -_VANISHED * self.layout.range[at]]] *= -1
        return run

    @cached_property
    def _whole(self) -> Simulator:
        return Simulator(self.layout)

    @cached_property
    def _sparse(self) -> Simulator:
        return Simulator(self.layout, self._observed())

    @cached_property
    def _sensitivity(self) -> Sensitivity | Sweep:
        by = self.layout.deciding[self.moving]
        if sweep_is_cheaper(self.layout, self._sparse, by):
            return self._sweep
        return Sensitivity(self.layout, self._sparse, by)

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep(self.layout, self._sparse, self.layout.deciding[self.moving])
