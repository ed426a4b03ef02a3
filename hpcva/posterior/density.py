"""Residuals whose half sum of squares is minus the logarithm of any density, less a constant.

Let a row's cost have the gradient g and the curvature c by some quantity. A residual with the value
g / √c and the slope √c then gives a least-squares solver that same gradient and curvature. Each row
has one such residual for the model's value, and one for the scale if that follows the path. A last
residual has no slope, and makes up the rest of the cost. So Gauss-Newton steps become Fisher's
scoring, and end at the exact minimum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.kernels.blocks import BlockBatch
from hpcva.kernels.graph import Node
from hpcva.posterior.likelihood import Likelihood, Parabola, Reading
from hpcva.simulate.builder import GraphBuilder

_TINY = 1e-300  # stands for a curvature of zero, by whose root a gradient is divided


class Expansion(NamedTuple):
    """A cost to second order about an `origin`, on the scale of its link."""

    origin: Floats
    parabola: Parabola


def expanded(likelihood: Likelihood, reading: Reading) -> list[Expansion]:
    """Return the Gaussian approximation of a likelihood, by the value and by any moving scale."""
    scale = likelihood.scale(reading)
    centres = likelihood.centres(reading)
    linked, slope = likelihood.link(centres)
    slope = np.maximum(slope, 1e-100)
    gradient, curvature = likelihood.by_value(centres, scale)
    expansions = [Expansion(linked, Parabola(gradient / slope, curvature / slope**2))]
    if likelihood.scale_follows_path:
        expansions.append(Expansion(np.log(scale), likelihood.by_log_scale(centres, scale)))
    return expansions


class Density:
    """The blocks of such residuals. Their knowns are a workspace, which `load` fills for each z.

    `parts` are the graph's nodes for the fields of a `Reading`, of a vector that has this `size`.
    If errors are correlated, `previous` has those for the row before.
    """

    def __init__(
        self,
        builder: GraphBuilder,
        parts: Sequence[Node],
        previous: Sequence[Node],
        size: int,
        scale_follows_path: bool,
    ) -> None:
        reading, self._refresh_reading = builder.blocks([*parts, *previous])
        self._part_count = len(parts)
        self._size = size
        self._reading = BlockBatch([reading], size, 0)
        self._knowns: list[Node] = []
        centre = [*parts, *previous] if previous else parts[:1]
        dependencies = [centre, parts, []] if scale_follows_path else [centre, []]
        residuals = []
        for arguments in dependencies:
            value = builder.changing()
            derivatives = [builder.changing() for _ in arguments]
            pairs = list(zip(arguments, derivatives, strict=True))
            residuals.append(builder.graph.given(value, pairs))
            self._knowns += [value, *derivatives]
        self.blocks, self.refresh = builder.blocks(residuals)

    def reading(self, z: Floats) -> Reading:
        if self._refresh_reading:
            self._refresh_reading(z, 0)
        parts = self._reading.values(0, self._reading(z).values).T
        return Reading(*parts[: self._part_count])

    def jacobians(self, z: Floats) -> tuple[Indices, Floats]:
        """Return the columns, and the Jacobians (B, k, c) of the parts and then of the previous."""
        if self._refresh_reading:
            self._refresh_reading(z, 1)
        (blocks,) = self._reading.members
        batch = BlockBatch([blocks], self._size, 1)
        return blocks.columns, batch.jacobian(0, batch(z).derivatives)

    def load(
        self, reading: Reading, likelihood: Likelihood, expansions: Sequence[Expansion]
    ) -> None:
        """Make the blocks stand for a likelihood at a reading, or for any `expansions` of it."""
        with np.errstate(all="ignore"):
            scale = likelihood.scale(reading)
            centres = likelihood.centres(reading)
            if expansions:
                parabolas = _approximate(likelihood, expansions, centres, scale)
                rest = np.zeros(len(scale))
            else:
                parabolas, rest = _exact(likelihood, centres, scale)
            roots = [np.sqrt(np.maximum(parabola.curvature, _TINY)) for parabola in parabolas]
            knowns = [parabolas[0].gradient / roots[0]]
            knowns += [roots[0] * slope for slope in likelihood.centre_gradient(reading)]
            if likelihood.scale_follows_path:
                knowns.append(parabolas[1].gradient / roots[1])
                knowns += [roots[1] * slope for slope in likelihood.log_scale_gradient(reading)]
            knowns.append(np.sqrt(2 * np.maximum(rest, 0)))
            self.blocks.set_knowns(self._knowns, np.array(knowns))


def _approximate(
    likelihood: Likelihood, expansions: Sequence[Expansion], values: Floats, scale: Floats
) -> list[Parabola]:
    """Return the derivatives that the expansions have at other values and scales."""
    linked = [likelihood.link(values), (np.log(scale), np.ones(len(scale)))]
    return [
        Parabola(slope * (gradient + curvature * (here - origin)), curvature * slope**2)
        for (here, slope), (origin, (gradient, curvature)) in zip(linked, expansions, strict=False)
    ]


def _exact(likelihood: Likelihood, values: Floats, scale: Floats) -> tuple[list[Parabola], Floats]:
    """Return the derivatives of the cost itself, and the part of it that they leave over.

    By the value, the curvature is that of the parabola whose least value lies at the report, as in
    iteratively reweighted least squares.
    """
    gradient, curvature = likelihood.by_value(values, scale)
    error = values - likelihood.rows.value
    reweighted = (likelihood.rows.side == 0) & (gradient * error > 0) & likelihood.family.centred
    parabolas = [Parabola(gradient, np.where(reweighted, gradient / error, curvature))]
    costs = [likelihood.half_deviance(values, scale)]
    if likelihood.scale_follows_path:
        parabolas.append(likelihood.by_log_scale(values, scale))
        costs.append(likelihood.saturated_nll(scale) - likelihood.least_saturated_nll + 1)
    parabolas = list(map(_above_zero, parabolas, costs))
    squares = sum(gradient**2 / curvature / 2 for gradient, curvature in parabolas)
    return parabolas, np.sum(costs, axis=0) - squares


def _above_zero(parabola: Parabola, cost: Floats) -> Parabola:
    """Return the parabola with enough curvature that it nowhere falls below a cost of zero."""
    least = parabola.gradient**2 / (2 * np.abs(cost) + 1e-12)
    return Parabola(parabola.gradient, np.maximum(parabola.curvature, least).clip(_TINY))
