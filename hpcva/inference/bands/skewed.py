"""Bands that keep their signs, their limits and their skew."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.bands.limits import BandLimits
from hpcva.inference.bands.skew import PERTURBATION, Skew
from hpcva.inference.intervals import Z95, Band
from hpcva.inference.laplace import Laplace
from hpcva.inference.noise_coordinates import noise_unknowns

_FEW = 10  # unknowns and initial values, up to which the estimate is perturbed in every direction
_RANDOM_DIRECTIONS = 3  # in which it is perturbed otherwise; each costs a factorisation
_LEAST_VARIANCE = 1e-12  # of the largest direction's, below which another is only rounding
_WIDEST = 1e3  # times a symmetric band's largest half-width, beyond which none is extrapolated
_WIDEST_TRUNCATED = 10  # times its half-width at that time, where a bound may soon end the skew
_BENT = 0.25  # an unexplained slope of an SD that moves a band's end by half of that SD


class SkewedBands:
    """Laplace's bands, each on the scale that suits it, and within the values that it can take."""

    def __init__(self, laplace: Laplace) -> None:
        self._laplace = laplace
        self._few_unknowns = len(laplace.layout.deciding) <= _FEW
        self.limits = BandLimits(laplace)

    @cached_property
    def bands(self) -> dict[str, Band]:
        """The band of every state, time-varying unknown and definition, at all points.

        That of a time-varying unknown stays symmetric on the scale of its search, as the interval
        of a static one does.
        """
        bands = {}
        with np.errstate(all="ignore"):
            for name, band in self._laplace.bands.items():
                if name not in self._laplace.problem.model.varying:
                    band = self._skewed(name, band)
                bands[name] = self.limits.trim(name, band)
        return bands

    @property
    def worth_sampling(self) -> list[str]:
        """The quantities whose bands draws would improve, if few unknowns decide them all.

        They are the nonlinear ones, if any is bent in a way that its scale does not follow, or if
        a bound cuts off the interval of an unknown. A quotient that is infinite there counts too.
        """
        skews = self._laplace.problem.shown(self._skews)
        bent = any(skew.unexplained > _BENT for skew in skews.values())
        if not self._few_unknowns or not (self._truncated or bent):
            return []
        return [
            name
            for name, skew in skews.items()
            if skew.nonlinear or np.isinf(self.bands[name].estimate).any()
        ]

    @cached_property
    def _truncated(self) -> bool:
        """Whether a bound lies within the interval of an unknown or an initial value."""
        laplace = self._laplace
        places = np.setdiff1d(laplace.layout.deciding, noise_unknowns(laplace.layout))
        return bool((laplace.distance_to_bounds < Z95 * laplace.sd)[places].any())

    def _skewed(self, name: str, band: Band) -> Band:
        laplace = self._laplace
        intervals = laplace.intervals.at(laplace.extended.places[name])
        half_widths = np.abs([intervals.down, intervals.up])
        if self._truncated:
            furthest = _WIDEST_TRUNCATED * half_widths.max(axis=0)
        else:
            furthest = _WIDEST * np.nanmax(half_widths, initial=0)
        low, high = laplace.extended.limits(name, laplace.z)
        low = np.fmax(low, band.estimate - furthest)
        high = np.fmin(high, band.estimate + furthest)
        skew = self._skews[name]
        return replace(
            band,
            lower=np.maximum(skew.ends(band.estimate, intervals.down), low),
            upper=np.minimum(skew.ends(band.estimate, intervals.up), high),
        )

    @cached_property
    def _skews(self) -> dict[str, Skew]:
        """The skew of each quantity, from how its SD changes as the estimate is perturbed."""
        laplace = self._laplace
        skews = {}
        with np.errstate(all="ignore"):
            moves = self._perturbations()
            changes = laplace.propagate(moves)
            after = [laplace.conditional_sds_at(laplace.gaussian, z) for z in self._moved(moves)]
            sds = np.array([laplace.conditional_sds, *after])
            for name, values in laplace.quantities(laplace.z).items():
                places = laplace.extended.places[name]
                skews[name] = Skew.measured(
                    values,
                    changes[:, places],
                    sds[:, places],
                    whole=self.limits.whole(name),
                    complete=self._few_unknowns,
                )
        return skews

    def _perturbations(self) -> Floats:
        """Return small, uncorrelated moves (k, n) of the estimate that keep to the model."""
        laplace = self._laplace
        places = laplace.layout.deciding
        count = len(places) if self._few_unknowns else _RANDOM_DIRECTIONS
        deviates = np.random.default_rng(0).standard_normal((count, len(places)))
        forces = np.zeros((count, laplace.layout.size))
        forces[:, places] = deviates / np.maximum(laplace.sd[places], 1e-300)
        moves = laplace.factor.solve(forces.T).T
        variances, axes = np.linalg.eigh(np.nan_to_num(forces @ moves.T))
        kept = variances > _LEAST_VARIANCE * variances.max(initial=0)
        return PERTURBATION * (axes[:, kept] / np.sqrt(variances[kept])).T @ moves

    def _moved(self, moves: Floats) -> Floats:
        """Move the estimate at most half way to a bound, where the equations may not be finite."""
        layout = self._laplace.layout
        z = self._laplace.z
        furthest_down = np.minimum(layout.lower - z, 0) / 2
        furthest_up = np.maximum(layout.upper - z, 0) / 2
        return z + moves.clip(furthest_down, furthest_up)
