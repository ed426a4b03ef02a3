"""Coordinates in which a uniform prior between the bounds is a standard normal distribution."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from hpcva.arrays import Floats
from hpcva.simulate.random.parameters import Parameters

_EDGE = 1e-15  # of a range: how near to a bound a point may lie and keep a finite coordinate


class Probit:
    """The bijector x = lower + range Φ(w), from unbounded coordinates w to points (..., k)."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters

    def forward(self, coordinates: Floats) -> Floats:
        parameters = self._parameters
        return parameters.inside(parameters.lower + parameters.range * ndtr(coordinates))

    def inverse(self, points: Floats) -> Floats:
        shares = (points - self._parameters.lower) / self._parameters.range
        return ndtri(shares.clip(_EDGE, 1 - _EDGE))

    def log_det_jacobian(self, points: Floats) -> Floats:
        return np.log(self._slopes(points)).sum(axis=-1)

    def jacobian(self, point: Floats) -> Floats:
        return np.diag(self._slopes(point))

    def _slopes(self, points: Floats) -> Floats:
        densities = np.exp(-(self.inverse(points) ** 2) / 2) / math.sqrt(2 * math.pi)
        return self._parameters.range * densities
