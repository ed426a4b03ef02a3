"""The priors of a random model's parameters, for many points at once."""

import math

import numpy as np

from hpcva.arrays import Floats
from hpcva.problem.priors import LEAST_POSITIVE
from hpcva.problem.problem import Problem
from hpcva.problem.variance_parameters import VAGUE
from hpcva.simulate.random.parameters import Parameter, Parameters

LOG_2PI = math.log(2 * math.pi)
UNIFORM_PRECISION = 12.0  # of a uniform distribution of width 1


class ParameterPriors:
    """The priors, scales' priors and pools of one problem. Points have the shape (..., k).

    Without any of those, the prior is uniform between the bounds on the searched scale.

    Attributes:
        pools: The matrix A and the vector b for which the pools' residuals are A point + b.
    """

    def __init__(self, problem: Problem, parameters: Parameters) -> None:
        self._parameters = parameters
        self._stated = [(i, p) for i, p in enumerate(parameters) if p.prior or p.variance]
        self.pools = _pools(problem, parameters)

    def __bool__(self) -> bool:
        return bool(self._stated or len(self.pools[1]))

    def own_costs(self, points: Floats) -> Floats:
        """Return each parameter's part (..., k) of `cost`, without the pools."""
        costs = np.zeros(points.shape)
        for index, parameter in self._stated:
            costs[..., index] = _cost(parameter, points[..., index])
        return costs

    def pool_residuals(self, points: Floats) -> Floats:
        matrix, offsets = self.pools
        return points @ matrix.T + offsets

    def cost(self, points: Floats) -> Floats:
        """Return minus the logarithm of the density that an estimate maximises, less a constant."""
        pooled = np.square(self.pool_residuals(points)).sum(axis=-1) / 2
        return self.own_costs(points).sum(axis=-1) + pooled

    def log_density(self, points: Floats) -> Floats:
        """Return the log density of the points themselves, less a constant.

        A prior's `cost` is for the unknown or for its logarithm, and a point may hold the other.
        """
        total = -self.cost(points)
        for index, parameter in self._stated:
            if parameter.prior is None:
                continue
            if parameter.log and parameter.prior.density_base is None:
                total = total + points[..., index]
            elif not parameter.log and parameter.prior.density_base is not None:
                total = total - np.log(np.maximum(points[..., index], LEAST_POSITIVE))
        return total

    def own_log_densities(self, point: Floats) -> Floats:
        """Return each parameter's own log density (k,) with its constant, to compare models by.

        A scale's is the vague prior alone, without the factor that keeps its estimate off zero.
        """
        return np.array(list(map(_log_density, self._parameters, point, self._parameters.range)))

    def log_density_of_pools(self, point: Floats) -> float:
        """Return that of all the pools. Each row of their matrix holds its spread's reciprocal."""
        weights = np.abs(self.pools[0]).max(axis=1, initial=0)
        log_weights = np.log(weights, where=weights > 0, out=np.zeros_like(weights))
        return float(np.sum(log_weights - (np.square(self.pool_residuals(point)) + LOG_2PI) / 2))


def _cost(parameter: Parameter, held: Floats) -> Floats:
    if parameter.variance:
        return parameter.variance.prior(held)
    assert parameter.prior is not None
    value = np.exp(held) if parameter.log else held
    if parameter.prior.logarithmic:
        value = np.maximum(value, LEAST_POSITIVE)
    return parameter.prior.smooth_cost(parameter.prior.variate(value))


def _log_density(parameter: Parameter, held: float, width: float) -> float:
    """Return the logarithm of a prior's whole density, on the scale of a point."""
    if parameter.variance:
        deviate = (held - math.log(parameter.variance.start)) / VAGUE
        return -(deviate**2 + LOG_2PI) / 2 - math.log(VAGUE)
    prior = parameter.prior
    if prior is None:
        return -math.log(width)
    value = math.exp(held) if parameter.log else held
    log_density = prior.log_density(float(prior.variate(value)), parameter.bounds)
    if parameter.log == prior.logarithmic:
        return log_density
    return log_density + (held if parameter.log else -math.log(value))


def _pools(problem: Problem, parameters: Parameters) -> tuple[Floats, Floats]:
    """Each group's pooled unknown lies about their common mean, with the SD of its spread."""
    rows = []
    for label, (unknown, group) in problem.static_labels.items():
        if not unknown.spread or group is None:
            continue
        row = np.zeros(len(parameters) + 1)
        for name, sign in [(label, 1), (unknown.mean_name, -1)]:
            if name in parameters.fixed:
                fixed = parameters.fixed[name]
                row[-1] += sign * (np.log(fixed) if unknown.log else fixed)
            else:
                row[parameters.labels.index(name)] = sign
        rows.append(row / unknown.spread)
    table = np.reshape(rows, (-1, len(parameters) + 1))
    return table[:, :-1], table[:, -1]
