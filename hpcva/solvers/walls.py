"""Direct fits where the action jumps, because a crossing of the run passes the time of a sample.

Such *walls* cut the unknowns' space into cells, within each of which the action is smooth. The
lowest point of a cell may lie against a wall, and Levenberg-Marquardt stops where it first touches
one. An inverse barrier (Carroll, 1961) lets it slide along: each wall at a distance d adds the
residual m / d, and the margin m is lowered in a few rounds.

No slope shows that another cell is lower. A sample that is an outlier next to a wall is taken to be
on its wrong side, and all such walls are crossed together. Then the nearest are tried one by one.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.shooting import Shooting
from hpcva.solvers.levenberg_marquardt import LowestPoint

# Distances are shares of the time between two nodes, which are mostly two samples.
_TOUCHING = 1e-3  # a fit that a wall has stopped ends far nearer than this
_MARGINS = (1e-3, 3e-5, 1e-6)  # the last leaves about 1e-5, well clear of the integrator's error
_CLEARANCE_COST = 0.05  # in the action, which it is worth to be clear of a wall
_OUTLIER = 5  # sigmas, which noise does not reach
_DEPTH = 3e-3  # to which a wall is drawn onto its right side: narrow cells still have room for it
_BEYOND = (0.01, 0.2)  # how far past a wall its other side is tried: curvature may spoil the first
_TRIED_WALLS = 6  # the cheapest to reach, in each round
_MOST_HOPS = 20  # each of which must lower the action
_LEAST_GAIN = 0.01  # of a hop: less may be the same minimum, solved more closely
_FLAT = 1e-8  # of the largest singular value: a direction that the data leave open


class Run:
    """The residuals of one run, as a `Point`. `scaling` is dz/dx."""

    def __init__(self, posterior: Shooting, at: Linearisation, scaling: Floats) -> None:
        self.at = at
        self.value = at.value
        self.residuals = at.flat
        self._posterior = posterior
        self._scaling = scaling

    def jacobian(self) -> Floats:
        return self._posterior.jacobian(self.at) * self._scaling

    def pulled_back(self, values: Floats) -> Floats:
        return self._posterior.pulled_back(self.at, values) * self._scaling

    def change_to(self, other: Self) -> Floats:
        return other.residuals - self.residuals


class _BarredRun(Run):
    """A run with the residual m / d for each wall. Raises FloatingPointError."""

    def __init__(
        self, posterior: Shooting, at: Linearisation, scaling: Floats, margin: float
    ) -> None:
        super().__init__(posterior, at, scaling)
        self._walls = posterior.runs.walls(at.z)
        self._barriers = margin / np.abs(self._walls.offsets)
        self.value += float(self._barriers @ self._barriers) / 2
        self.residuals = np.r_[self.residuals, self._barriers]

    def jacobian(self) -> Floats:
        posterior = self._posterior
        slopes = -(self._barriers / self._walls.offsets)[:, None] * self._walls.gradients
        return np.vstack([posterior.jacobian(self.at, posterior.runs.fine), slopes]) * self._scaling


class _GuidedRun(Run):
    """A run whose outliers are left out, and whose walls are drawn to given `sides`: 1, −1 or 0."""

    def __init__(
        self, posterior: Shooting, at: Linearisation, scaling: Floats, sides: Floats
    ) -> None:
        super().__init__(posterior, at, scaling)
        self._walls = posterior.runs.walls(at.z)
        self._counted = np.abs(at.flat) < _OUTLIER
        offsets = np.nan_to_num(self._walls.offsets, posinf=0)
        self._pulls = sides * (sides * offsets < _DEPTH) * np.isfinite(self._walls.offsets)
        shortfalls = np.abs(self._pulls) - self._pulls * offsets / _DEPTH
        self.residuals = np.r_[at.flat * self._counted, shortfalls]
        self.value = (self.residuals @ self.residuals + _OUTLIER**2 * (~self._counted).sum()) / 2

    def jacobian(self) -> Floats:
        posterior = self._posterior
        data = posterior.jacobian(self.at, posterior.runs.fine) * self._counted[:, None]
        slopes = -self._pulls[:, None] * self._walls.gradients / _DEPTH
        return np.vstack([data, slopes]) * self._scaling


AsPoint = Callable[[Linearisation, Floats], Run]  # makes a point of a run and its dz/dx
Descent = Callable[[Floats, AsPoint], LowestPoint[Run]]  # minimises over such points from a vector


class WallSearch:
    """Goes on from where a `descend` has ended, for a posterior that has walls."""

    def __init__(self, posterior: Shooting, descend: Descent) -> None:
        self._posterior = posterior
        self._descend = descend

    def improved(self, lowest: LowestPoint[Run]) -> LowestPoint[Run]:
        """Return the lowest point of this cell, or of those that lower neighbours lead to."""
        with suppress(FloatingPointError):
            lowest = self._slid(lowest)
            for _ in range(_MOST_HOPS):
                at = lowest.point.at
                beyond = self._without_outliers(at) or self._lower_neighbour(at)
                if beyond is None:
                    break
                hopped = self._descend(beyond.z, partial(Run, self._posterior))
                lowest = self._slid(_after(lowest, hopped))
        return lowest

    def _slid(self, stopped: LowestPoint[Run]) -> LowestPoint[Run]:
        """Return the lowest point along any walls that a fit touches."""
        if np.abs(self._posterior.runs.walls(stopped.point.at.z).offsets).min() > _TOUCHING:
            return stopped
        slid = stopped
        is_draw = bool(self._posterior.targets)  # which need not come so close to its wall
        for margin in _MARGINS[:1] if is_draw else _MARGINS:
            barred = partial(_BarredRun, self._posterior, margin=margin)
            slid = _after(slid, self._descend(slid.point.at.z, barred))
        if slid.point.at.value > stopped.point.at.value + _CLEARANCE_COST:
            return stopped
        return slid

    def _without_outliers(self, at: Linearisation) -> Linearisation | None:
        """Return the run that has crossed the walls next to the outliers, if that is lower."""
        layout = self._posterior.layout
        walls = self._posterior.runs.walls(at.z)
        pairs = zip(at.terms, at.residuals, strict=True)
        read = [term.columns[(np.abs(rows) > _OUTLIER).any(axis=1)] for term, rows in pairs]
        wrong = np.isin(walls.nodes, np.concatenate(read, axis=None) // layout.width)
        sides = np.sign(walls.offsets) * np.isfinite(walls.offsets)
        if not sides[wrong].any():
            return None
        guided = partial(_GuidedRun, self._posterior, sides=np.where(wrong, -sides, sides))
        crossed = self._descend(at.z, guided).point.at
        return crossed if crossed.value < at.value - _LEAST_GAIN else None

    def _lower_neighbour(self, at: Linearisation) -> Linearisation | None:
        """Return the lowest run just beyond one of the nearest walls, if that is lower than this.

        A wall whose offset d has the gradient a is reached at least cost by the step
        −C a d / (aᵀ C a), where C is the inverse of JᵀJ.
        """
        posterior = self._posterior
        layout = posterior.layout
        ranges = layout.range[layout.deciding]
        walls = posterior.runs.walls(at.z)
        root = np.linalg.pinv(posterior.jacobian(at, posterior.runs.fine) * ranges, _FLAT)
        normals = (walls.gradients * ranges) @ root
        sds = np.linalg.norm(normals, axis=1)
        with np.errstate(divide="ignore"):
            sds_away = np.abs(walls.offsets) / sds
        nearest = np.argsort(sds_away, kind="stable")[:_TRIED_WALLS]
        runs = []
        for wall, beyond in product(nearest[np.isfinite(sds_away[nearest])], _BEYOND):
            change = walls.offsets[wall] + np.copysign(
                beyond * min(sds[wall], 1), walls.offsets[wall]
            )
            z = at.z.copy()
            z[layout.deciding] -= change / sds[wall] ** 2 * ranges * (root @ normals[wall])
            runs.append(posterior.simulate_observed(layout.inside(z, 0), posterior.runs.fine))
        lower = (run for run in runs if run is not None and run.value < at.value - _LEAST_GAIN)
        return min(lower, key=lambda run: run.value, default=None)


def _after(earlier: LowestPoint[Run], later: LowestPoint[Run]) -> LowestPoint[Run]:
    return replace(later, iterations=earlier.iterations + later.iterations)
