"""The Gaussian likelihood of a random model, from an extended Kalman filter.

Each step and each report is replaced by a Gaussian of the same mean and variance, as in the linear
noise approximation with restarts of Fearnhead, Giagos and Sherlock (2014).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.graph import Node
from hpcva.kernels.kalman import KalmanFilter, KalmanStage
from hpcva.posterior.likelihood import LEAST_SCALE, LEAST_VALUE
from hpcva.simulate.random.series import TracedSeries
from hpcva.simulate.random.state_space import Leg, StateSpace
from hpcva.simulate.random.tracing import Trace

_LEAST_COUNT_VARIANCE = 1 / (2 * math.pi)  # below which a density could pass a chance of 1


class Predictions(NamedTuple):
    """What the earlier reports predict of each one, for m points.

    Attributes:
        errors: The report less its mean (m, n), or for a logarithmic family that of its logarithm.
        variances: The variance (m, n) of that error.
        log_jacobians: What turns the error's log density into the report's (n,).
    """

    errors: Floats
    variances: Floats
    log_jacobians: Floats

    @property
    def conditional(self) -> Floats:
        """The logarithm (m, n) of each report's conditional likelihood, which is never NaN."""
        with np.errstate(all="ignore"):
            squares = self.errors**2 / self.variances
            logs = self.log_jacobians - (squares + np.log(2 * math.pi * self.variances)) / 2
        return np.where(np.isfinite(logs), logs, -np.inf)

    @property
    def log_likelihoods(self) -> Floats:
        """The logarithm (m,) of all the reports' likelihood."""
        return self.conditional.sum(axis=1)

    @property
    def standardised(self) -> Floats:
        """The errors (m, n) in their own SDs."""
        return self.errors / np.sqrt(self.variances)


class GaussianFilter:
    """The filter of all the groups of one problem."""

    def __init__(self, spaces: Sequence[StateSpace]) -> None:
        problem = spaces[0].problem
        rows = problem.observations
        logarithmic = np.array([m.family.logarithmic for m in problem.measurements])[rows.series]
        self._reports = np.log(rows.value, where=logarithmic, out=rows.value.astype(float))
        self._log_jacobians = np.where(logarithmic, -self._reports, 0)
        self._places = [[leg.row for leg in space.legs if leg.series] for space in spaces]
        self._filters = [
            _kalman_filter(space, self._reports[places])
            for space, places in zip(spaces, self._places, strict=True)
        ]

    def __call__(self, points: Floats, slack: float = 0.0) -> Predictions:
        """Filter at some points (m, k), with any further model error: see `LinearisedNoise`."""
        parameters = np.column_stack([points, np.full(len(points), slack)])
        means, variances = np.empty((2, len(points), len(self._reports)))
        for kalman, places in zip(self._filters, self._places, strict=True):
            means[:, places], variances[:, places] = kalman(parameters)
        return Predictions(self._reports - means, variances, self._log_jacobians)


def _kalman_filter(space: StateSpace, reports: Floats) -> KalmanFilter:
    legs = {leg.transition: leg for leg in space.legs}
    numbers = {transition: number for number, transition in enumerate(legs)}
    sequence = [(numbers[leg.transition], use) for leg in space.legs for use in leg.uses]
    stages = [_stage(space, leg) for leg in legs.values()]
    return KalmanFilter(stages, np.array(sequence), reports, space.bounds)


def _stage(space: StateSpace, leg: Leg) -> KalmanStage:
    trace = space.trace(leg.transition, drawn=False)
    outputs = leg.transition.write(trace)
    if leg.series:
        *states, level, scale = outputs
        outputs = [*states, _report(trace, leg.series, level, scale)]
    return KalmanStage(outputs, trace.knowns)


def _report(trace: Trace, series: TracedSeries, level: Node, scale: Node) -> Node:
    """Return a Gaussian report. A limit only says where a value is not, so its noise is wide."""
    family = series.measurement.family
    rows = series.rows
    if family.logarithmic:
        mean = level.larger(trace.known(LEAST_VALUE * rows.value)).apply("log")
        variance = scale * scale + trace.known(np.abs(rows.side))
        least = LEAST_SCALE**2
    else:
        mean = level
        variance = family.with_trials(trace.known(rows.trials)).variance(level, scale)
        variance += trace.known((rows.side * rows.value) ** 2)
        least = (LEAST_SCALE * (np.abs(rows.value).max() or 1)) ** 2
    if family.whole:
        least = _LEAST_COUNT_VARIANCE
    return trace.noise.gamma(mean, trace.graph.as_node(variance).larger(least))
