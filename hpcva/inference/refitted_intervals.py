"""The intervals of static unknowns, lengthened to what the real action allows.

A threshold bends the action far from the parabola that Laplace's method takes it for, and leaves it
flat where nothing crosses. So each unknown of a hybrid model is held at the ends of its interval,
and the rest are fitted again. If the action rises too little there, the end moves out to where the
`profile` is cut. No interval is shortened, as a refit may miss the lowest point.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.inference.determined import largest_sds
from hpcva.inference.idle_unknowns import idle_unknowns
from hpcva.inference.intervals import Band
from hpcva.inference.laplace import Laplace
from hpcva.inference.noise_coordinates import noise_unknowns
from hpcva.inference.profile import JUMP, critical_values
from hpcva.posterior.shooting import Shooting
from hpcva.problem.model import names_in
from hpcva.search.shooting import ignoring_failed_fits
from hpcva.solvers.shooting import fit_holding

_NEAR_ENOUGH = 0.98  # of the critical value: an end that reaches so much loses 0.5% of coverage
_STRIDES = 1.2, 2.0  # the least and the most by which an end's distance is multiplied at a time
_MOST_STRIDES = 8  # which reach up to 256 times as far; an end beyond that is its bound
_MISLEADING = 1.2  # a growth from which two SDs would miss one time in ten, so the SD grows too
_MOST_UNKNOWNS = 40  # that are checked, at three or four brief fits each


class StaticIntervals(NamedTuple):
    """The band of the static unknowns, and which of them the refits have shown to be `loose`.

    Those that should have been refitted, but were too many, are `unchecked`.
    """

    band: Band
    loose: Mask
    unchecked: Mask

    @classmethod
    def as_given(cls, laplace: Laplace) -> "StaticIntervals":
        """Return Laplace's own intervals."""
        at = laplace.layout.static
        none = np.zeros(len(at), dtype=bool)
        return cls(laplace.unknowns[at], loose=none, unchecked=none)


def static_intervals(laplace: Laplace) -> StaticIntervals:
    """Return the intervals that are reported. Only those of a hybrid model's run are refitted."""
    given = StaticIntervals.as_given(laplace)
    if not (laplace.problem.model.is_hybrid and isinstance(laplace.posterior, Shooting)):
        return given
    with np.errstate(all="ignore"):
        return _Refits(laplace, laplace.posterior, given.band).intervals()


class _Refits:
    """Fits about a minimum, with one static unknown held. Values are on the scale of the search.

    Attributes:
        _ends: The lower and the upper ends (2, k) of Laplace's intervals.
        _allowed: The fits that lie within the cut.
    """

    def __init__(self, laplace: Laplace, posterior: Shooting, band: Band) -> None:
        self._laplace = laplace
        self._posterior = posterior
        self._layout = layout = laplace.layout
        self._band = band
        self._logged = layout.logged[layout.static]
        self._bounds = np.array([layout.lower, layout.upper])[:, layout.static]
        ends = np.array([band.lower, band.upper])
        self._ends = np.where(self._logged, np.log(ends), ends).clip(*self._bounds)
        self._critical = critical_values(laplace)
        self._lowest = posterior.at_states(laplace.z).value
        self._allowed: list[Floats] = []

    def intervals(self) -> StaticIntervals:
        """Return the intervals that hold their own ends, and every fit within the cut.

        An unknown that one of those fits ignores may be anywhere that its threshold is out of
        reach, and so is loose however short its interval.
        """
        layout = self._layout
        at = layout.static
        ends = self._ends.copy()
        ignored = np.zeros(len(at), dtype=bool)
        wanted = self._wanted()
        for index in wanted[:_MOST_UNKNOWNS]:
            for side in (0, 1):
                ends[side, index] = self._end(index, side)
                if self._levels[index] and (beyond := self._at_bound(index, side)) is not None:
                    ignored |= idle_unknowns(self._posterior, beyond)
        reached = np.array([*ends, *(z[at] for z in self._allowed)])
        ends = np.array([reached.min(axis=0), reached.max(axis=0)])
        ends = np.where(ignored & ~self._levels, self._bounds, ends)
        growth = np.nan_to_num(np.ptp(ends, axis=0) / np.ptp(self._ends, axis=0), nan=1, posinf=1)
        largest = largest_sds(self._laplace.z[at], layout.range[at], self._logged)
        too_wide = (growth > 1) & (growth * self._laplace.data_sd[at] > largest)
        band = self._band
        natural = np.where(self._logged, np.exp(ends), ends)
        lower, upper = np.where(ends == self._ends, [band.lower, band.upper], natural)
        sd = band.sd * np.where(growth > _MISLEADING, growth, 1)
        loose = self._laplace.determined[at] & (ignored | too_wide)
        unchecked = np.isin(np.arange(len(at)), wanted[_MOST_UNKNOWNS:])
        return StaticIntervals(Band(band.estimate, sd, lower, upper), loose, unchecked)

    @cached_property
    def _levels(self) -> Mask:
        """The static unknowns that say where a threshold is."""
        problem = self._laplace.problem
        conditions = [trigger.condition for trigger in problem.triggers]
        names = names_in([*problem.model.thresholds, *conditions])
        unknowns = problem.static_labels.values()
        return np.array([unknown.name in names for unknown, _ in unknowns], dtype=bool)

    def _wanted(self) -> list[int]:
        """Return the free unknowns, levels first. The noise's have intervals of their own."""
        layout = self._layout
        wanted = layout.free[layout.static] & ~np.isin(layout.static, noise_unknowns(layout))
        indices = np.flatnonzero(wanted).tolist()
        return sorted(indices, key=lambda index: not self._levels[index])

    def _end(self, index: int, side: int) -> float:
        """Return an end of an interval. The root of the rise is interpolated, as in a profile."""
        place = self._layout.static[index]
        estimate = self._laplace.z[place]
        bound = self._bounds[side, index]
        value = self._ends[side, index]
        if value in (bound, estimate):
            return value
        force = np.arange(self._layout.size) == place
        covariances = self._laplace.factor.solve(force.astype(float))
        z = self._laplace.z
        slopes = covariances / covariances[place]
        share, fit = self._refit(index, z + (value - estimate) * slopes)
        if share >= _NEAR_ENOUGH:
            return value
        for _ in range(_MOST_STRIDES):
            stride = np.clip(1 / np.float64(share), *_STRIDES)
            start = self._layout.inside(z + stride * (fit - z), 0)
            next_share, next_fit = self._refit(index, start)
            if next_share >= 1:
                weight = (1 - share) / (next_share - share) if next_share < JUMP else 1
                return fit[place] + weight * (next_fit[place] - fit[place])
            if next_fit[place] == bound:
                break
            share, fit = next_share, next_fit
        return bound

    def _at_bound(self, index: int, side: int) -> Floats | None:
        """Return the fit with an unknown at its bound, if that is within the cut."""
        start = self._laplace.z.copy()
        start[self._layout.static[index]] = self._bounds[side, index]
        share, fit = self._refit(index, start)
        return fit if share < 1 else None

    def _refit(self, index: int, start: Floats) -> tuple[float, Floats]:
        """Return the root of the rise as a share of its critical value, and where the fit ends."""
        layout = self._layout
        start = layout.inside(start, 0)
        with ignoring_failed_fits():
            run = fit_holding(self._posterior, start, layout.static[index])
            share = np.sqrt(2 * max(run.value - self._lowest, 0)) / self._critical[index]
            if share < 1:
                self._allowed.append(run.z)
            return share, run.z
        return np.inf, start
