"""One round of estimating the variance parameters θ, by raising the marginal likelihood.

With the path and the leverages h held still, each parameter has a cheap cost with the same slope as
−log p(y, θ). Minimising those is the fixed-point update of MacKay (1992) and Schall (1991).
For a parameter of a series' noise, and for one of a penalty or a pool, the costs are

    Σ nll + ½ Σ h log(information) − log p(θ)
    ½ Σ residual² / θ² + Σ (prior h − h) log θ − log p(θ)

Where errors are correlated, θ also changes what a row measures. Its information is then multiplied
by the present variance of that.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.likelihood import Likelihood
from hpcva.posterior.marginal import Marginal

_LONGEST_MOVE = 4.0  # of a logarithm: further out, the leverages that are held still mislead
_SWEEPS = 4  # over parameters that share a series, and so depend on one another
_STEP = 1e-3  # of a logarithm, in a central difference
_LAST_STEP = 3e-3  # of a logarithm: it leaves about its square, far below any SD from data
_MOST_STEPS = 20  # of one parameter, in which bisection alone would get that close

_Cost = Callable[[Floats], float]  # of the logarithms of all the variance parameters


class _Derivatives(NamedTuple):
    """Those of a parameter's cost by its logarithm."""

    slope: float
    curvature: float

    @property
    def step(self) -> float:
        """The way to the minimum of a exp(−2 x) + b x with these derivatives, which may be endless.

        That is the cost of an SD, which so takes one step. Near any minimum it is Newton's step.
        """
        if self.curvature > max(-2 * self.slope, 0):
            return -math.log1p(2 * self.slope / self.curvature) / 2
        return -math.copysign(math.inf, self.slope)


class VarianceUpdate:
    """Those costs about a `Marginal`. `logs` are the logarithms of its variances."""

    def __init__(self, marginal: Marginal) -> None:
        self.logs = np.log(marginal.posterior.variances)
        self._marginal = marginal
        problem = marginal.posterior.layout.problem
        self._parameters = problem.variance_parameters
        self._of_series: dict[str, dict[str, int]] = defaultdict(dict)  # the indices, by key
        for index, parameter in enumerate(self._parameters):
            if parameter.of_noise:
                self._of_series[parameter.owner][parameter.key] = index
        series = {measurement.name: place for place, measurement in enumerate(problem.measurements)}
        terms = {term.variance: place for place, term in enumerate(marginal.at.terms)}
        self._costs = [
            self._noise_cost(index, series[parameter.owner], self._of_series[parameter.owner])
            if parameter.of_noise
            else self._penalty_cost(index, terms[parameter.label])
            for index, parameter in enumerate(self._parameters)
        ]

    def gradient(self) -> Floats:
        """Return the derivative of −log p(y, θ) by each logarithm."""
        return np.array([derivatives.slope for derivatives in self._at_present])

    def data_gradient(self) -> Floats:
        """Return the derivative of −log p(y | θ), which is the `gradient` without the priors."""
        rises = [
            parameter.prior(log + _STEP) - parameter.prior(log - _STEP)
            for parameter, log in zip(self._parameters, self.logs, strict=True)
        ]
        return self.gradient() - np.array(rises) / (2 * _STEP)

    def improved(self) -> Floats:
        """Return the logarithms of better variances, by minimising along each in turn."""
        logs = self.logs.copy()
        coupled = [i for keys in self._of_series.values() if len(keys) > 1 for i in keys.values()]
        for index in sorted(set(range(len(logs))).difference(coupled)):
            self._minimise(logs, index, self._at_present[index])
        for index in _SWEEPS * coupled:
            self._minimise(logs, index, self._derivatives(logs, index))
        return logs

    @cached_property
    def _at_present(self) -> list[_Derivatives]:
        logs = self.logs.copy()
        return [self._derivatives(logs, index) for index in range(len(logs))]

    def _derivatives(self, logs: Floats, index: int) -> _Derivatives:
        log = logs[index]
        costs = []
        for offset in (-_STEP, _STEP, 0):  # which leaves the logarithm as it was
            logs[index] = log + offset
            costs.append(self._costs[index](logs))
        below, above, here = costs
        return _Derivatives((above - below) / (2 * _STEP), (above - 2 * here + below) / _STEP**2)

    def _minimise(self, logs: Floats, index: int, derivatives: _Derivatives) -> None:
        """Move one of some logarithms to its minimum. A step that leaves the bracket bisects it."""
        parameter = self._parameters[index]
        least = max(self.logs[index] - _LONGEST_MOVE, math.log(parameter.low))
        greatest = min(self.logs[index] + _LONGEST_MOVE, math.log(parameter.high))
        below, above = -math.inf, math.inf
        for _ in range(_MOST_STEPS):
            log = logs[index]
            if math.isnan(derivatives.slope):
                return
            below, above = (below, log) if derivatives.slope > 0 else (log, above)
            aim = min(max(log + derivatives.step, least), greatest)
            if abs(aim - log) < _LAST_STEP:
                logs[index] = aim
                return
            logs[index] = aim if below < aim < above else (below + above) / 2
            derivatives = self._derivatives(logs, index)

    def _noise_cost(self, index: int, series: int, siblings: Mapping[str, int]) -> _Cost:
        posterior = self._marginal.posterior
        parameter = self._parameters[index]
        current = posterior.likelihoods[series]
        reading = posterior.reading(series, self._marginal.z)
        term = posterior.terms.series[series]
        leverage = self._marginal.leverages[term][:, 0]
        covariances = self._marginal.reading_covariances(term) if current.is_correlated else None

        def cost(logs: Floats) -> float:
            values = {key: np.exp(logs[place]) for key, place in siblings.items()}
            likelihood = Likelihood(replace(current.measurement, **values), current.rows)
            with np.errstate(all="ignore"):
                information = likelihood.information(reading)
                if covariances is not None:
                    slopes = likelihood.centre_gradient(reading)
                    variances = np.einsum("ib,bij,jb->b", slopes, covariances, slopes)
                    information = information * variances.clip(1e-300)
                log_volume = -leverage @ np.log(information) / 2
                total = likelihood.nll(reading).sum() - log_volume
            return float(total) + parameter.prior(logs[index])

        return cost

    def _penalty_cost(self, index: int, place: int) -> _Cost:
        marginal = self._marginal
        parameter = self._parameters[index]
        term = marginal.at.terms[place]
        half_squares = marginal.at.parts[place]
        freedom = max(marginal.prior_leverages[term].sum() - marginal.leverages[term].sum(), 0)
        current = self.logs[index]

        def cost(logs: Floats) -> float:
            rise = logs[index] - current
            return (
                half_squares * math.exp(-2 * rise) + freedom * rise + parameter.prior(logs[index])
            )

        return cost
