"""Signs that the set-up, not the data, shaped a path: a step too long, or a bound in the way."""

from functools import partial

import numpy as np

from hpcva.analysis.laplace import Laplace
from hpcva.arrays import Floats
from hpcva.kernels.integrate import integrate

_WORKSPACE = 10_000_000  # numbers that the integrator may hold at once
_TOUCHING = 1e-6  # of a range


def step_errors(laplace: Laplace) -> dict[str, float]:
    """For each state, the most by which a step departs from the true solution, over its peak.

    Departures that the last R_f tolerates anyway do not count. Infinite if the equations cannot
    be integrated from the path.
    """
    setup, grid = laplace.setup, laplace.setup.grid
    states, varying, static = laplace.layout.split(laplace.z)
    fixed = np.tile(static, (grid.count, 1))
    drivers = np.hstack([varying, fixed, grid.times[:, None], laplace.data.inputs[::2]]).T
    worst, batch = np.zeros(states.shape[1]), max(_WORKSPACE // (3 * states.shape[1] ** 2), 1)
    for first in range(0, grid.count - 1, batch):
        rows = np.arange(first, min(first + batch, grid.count - 1))
        between = partial(_between, drivers[:, rows], drivers[:, rows + 1], grid.step)
        try:
            ends = integrate(setup.model, states[rows].T, np.array([0, grid.step]), between, 1e-8)
        except FloatingPointError:
            return dict.fromkeys(setup.model.states, np.inf)
        worst = np.maximum(worst, np.abs(ends[-1].T - states[rows + 1]).max(axis=0))
    tolerated = 3 / np.sqrt(np.array(setup.ladder.rf0) * laplace.stiffness) + 1e-7
    errors = np.maximum(worst - tolerated, 0) / np.maximum(np.abs(states).max(axis=0), 1e-300)
    return dict(zip(setup.model.states, errors.tolist(), strict=True))


def states_on_bounds(laplace: Laplace) -> list[str]:
    """The states that run into a bound after the first time. Zero is a natural place to rest."""
    states = laplace.layout.split(laplace.z)[0][1:]
    return [
        state.name
        for state, path in zip(laplace.setup.states, states.T, strict=True)
        if any(b and np.abs(path - b).min() < _TOUCHING * state.width for b in state.bounds)
    ]


def _between(before: Floats, after: Floats, step: float, t: float) -> Floats:
    return before + t / step * (after - before)
