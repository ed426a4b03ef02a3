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
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.likelihood import Likelihood
from hpcva.posterior.marginal import Marginal

_LONGEST_MOVE = 4.0  # of a logarithm: further out, the leverages that are held still mislead
_SWEEPS = 4  # over parameters that share a series, and so depend on one another
_STEP = 1e-3  # of a logarithm, in a central difference
_PRECISION = 1e-5  # of a logarithm, far below any SD that data could give it

_Cost = Callable[[Floats], float]  # of the logarithms of all the variance parameters


class VarianceUpdate:
    """Those costs about a `Marginal`. `logs` are the logarithms of its variances."""

    def __init__(self, marginal: Marginal) -> None:
        self.logs = np.log(marginal.posterior.variances)
        self._marginal = marginal
        self._parameters = marginal.posterior.layout.problem.variance_parameters
        self._costs = [
            self._noise_cost(index) if parameter.of_noise else self._penalty_cost(index)
            for index, parameter in enumerate(self._parameters)
        ]

    def gradient(self) -> Floats:
        """Return the derivative of −log p(y, θ) by each logarithm."""
        steps = _STEP * np.eye(len(self.logs))
        rises = [
            cost(self.logs + step) - cost(self.logs - step)
            for cost, step in zip(self._costs, steps, strict=True)
        ]
        return np.array(rises) / (2 * _STEP)

    def improved(self) -> Floats:
        """Return the logarithms of better variances, by minimising along each in turn."""
        from scipy.optimize import minimize_scalar  # slow to import

        logs = self.logs.copy()

        def along(index: int, log: float) -> float:
            logs[index] = log
            return self._costs[index](logs)

        coupled = len({parameter.owner for parameter in self._parameters}) < len(logs)
        for _ in range(_SWEEPS if coupled else 1):
            for index, parameter in enumerate(self._parameters):
                near = self.logs[index] + np.array([-_LONGEST_MOVE, _LONGEST_MOVE])
                limits = near.clip(math.log(parameter.low), math.log(parameter.high))
                best = minimize_scalar(
                    partial(along, index), bounds=limits, options={"xatol": _PRECISION}
                )
                logs[index] = best.x
        return logs

    def _noise_cost(self, index: int) -> _Cost:
        posterior = self._marginal.posterior
        parameter = self._parameters[index]
        series = [m.name for m in posterior.problem.measurements].index(parameter.owner)
        current = posterior.likelihoods[series]
        reading = posterior.reading(series, self._marginal.z)
        term = posterior.terms.series[series]
        leverage = self._marginal.leverages[term][:, 0]
        covariances = self._marginal.reading_covariances(term) if current.is_correlated else None
        siblings = {
            other.key: place
            for place, other in enumerate(self._parameters)
            if other.of_noise and other.owner == parameter.owner
        }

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

    def _penalty_cost(self, index: int) -> _Cost:
        marginal = self._marginal
        parameter = self._parameters[index]
        place = [term.variance for term in marginal.at.terms].index(parameter.label)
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
