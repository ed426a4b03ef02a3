"""A term whose half sum of squares is minus a log-density of any family, less a constant.

Each row has three residuals. The first has the slope of the cost by the model's value, and the
second that by the scale, each with a curvature that suits it. The third has no slope, and makes up
the cost itself. So solvers see least squares, and find the exact minimum.
"""

from collections.abc import Sequence

import numpy as np

from hpcva.action.noise import Noise, Reading, Slopes
from hpcva.action.sampler import Sampler
from hpcva.arrays import Floats
from hpcva.kernels.blocks import Batch
from hpcva.kernels.graph import Node

_TINY = 1e-300


class Density:
    """`parts` are the nodes of a `Reading`, in a vector of this `size`."""

    def __init__(self, noise: Noise, sampler: Sampler, parts: Sequence[Node], size: int) -> None:
        self.noise, self._frozen = noise, list[tuple[Floats, Slopes]]()
        read, self._shift_parts = sampler.blocks(parts)
        self._parts, self._knowns, residuals = Batch([read], size, 0), list[Node](), []
        for by in (parts[:1], parts, []) if noise.moving else (parts[:1], []):
            value, *slopes = knowns = [sampler.changing() for _ in range(len(by) + 1)]
            residuals.append(sampler.graph.given(value, list(zip(by, slopes, strict=True))))
            self._knowns += knowns
        self.blocks, self._shift = sampler.blocks(residuals)

    def reading(self, z: Floats) -> Reading:
        if self._shift_parts:
            self._shift_parts(z, 0)
        return Reading(*self._parts.values(0, self._parts(z).values).T)

    def freeze(self, z: Floats | None) -> None:
        """From now on, be the parabola with the slope and the information at z; with None, not."""
        self._frozen = []
        if z is not None:
            noise, reading = self.noise, self.reading(z)
            values, scale = reading.values, noise.scale(reading)
            (linked, slope), (pull, curvature) = noise.link(values), noise.slopes(values, scale)
            slope = np.maximum(slope, 1e-100)
            self._frozen.append((linked, Slopes(pull / slope, curvature / slope**2)))
            if noise.moving:
                self._frozen.append((np.log(scale), noise.scale_slopes(values, scale)))

    def refresh(self, z: Floats, order: int) -> None:
        if self._shift:
            self._shift(z, order)
        with np.errstate(all="ignore"):
            reading = self.reading(z)
            scale = self.noise.scale(reading)
            each, rest = (self._parabola if self._frozen else self._exact)(reading.values, scale)
            roots = [np.sqrt(np.maximum(slopes.curvature, _TINY)) for slopes in each]
            knowns = [each[0].pull / roots[0], roots[0]]
            if self.noise.moving:
                gradient = self.noise.scale_gradient(reading)
                knowns += [each[1].pull / roots[1], *(roots[1] * slope for slope in gradient)]
            self.blocks.change(self._knowns, np.array([*knowns, np.sqrt(2 * np.maximum(rest, 0))]))

    def _parabola(self, values: Floats, scale: Floats) -> tuple[list[Slopes], Floats]:
        now = [self.noise.link(values), (np.log(scale), np.ones(len(scale)))]
        each = [
            Slopes(slope * (pull + curvature * (here - origin)), curvature * slope**2)
            for (here, slope), (origin, (pull, curvature)) in zip(now, self._frozen, strict=False)
        ]
        return each, np.zeros_like(values)

    def _exact(self, values: Floats, scale: Floats) -> tuple[list[Slopes], Floats]:
        """By the value, the curvature is that of the parabola whose foot is at the report."""
        noise = self.noise
        pull, curvature = noise.slopes(values, scale)
        apart = values - noise.rows.value
        secant = (noise.rows.side == 0) & (pull * apart > 0)
        each = [Slopes(pull, np.where(secant, pull / apart, curvature))]
        costs = [noise.loss(values, scale)]
        if noise.moving:
            each.append(noise.scale_slopes(values, scale))
            costs.append(noise.peak(scale) - noise.lowest_peak + 1)
        # No parabola may reach below zero.
        each = [
            Slopes(pull, np.maximum(curvature, pull**2 / (2 * np.abs(cost) + 1e-12)).clip(_TINY))
            for (pull, curvature), cost in zip(each, costs, strict=True)
        ]
        return each, np.sum(costs, axis=0) - sum(of.pull**2 / of.curvature / 2 for of in each)
