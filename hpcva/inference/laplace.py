"""Laplace's approximation about one minimum, with the variance parameters integrated out.

The vector is Gaussian given the variance parameters, and their logarithms are Gaussian in turn
(Kass and Steffey, 1989). Together they give Student's intervals.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.gaussian import ConditionalGaussian
from hpcva.inference.hyperparameters import HyperparameterPosterior
from hpcva.inference.intervals import Z95, Band, Intervals, VarianceEffects, student_intervals
from hpcva.inference.noise_coordinates import noise_unknowns
from hpcva.inference.prior_effects import lognormal_shift, prior_intervals, shift_from_bounds
from hpcva.inference.restricted_likelihood import RestrictedNoise
from hpcva.posterior.forms import posterior_in
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung
from hpcva.simulate.layout import Layout


class Laplace(ConditionalGaussian):
    """The intervals and the bands about a posterior's minimum z. Each is found when first used."""

    @classmethod
    def at_rung(cls, problem: Problem, rung: Rung) -> "Laplace":
        """Return the approximation of the posterior that a rung minimises."""
        if rung.refined:
            problem = problem.with_variances(rung.variances)
        else:
            problem = problem.gaussian_surrogate()
        problem = _with_ranges_around(problem, rung.z)
        return cls(posterior_in(rung.form, problem, rung.model_precision), rung.z)

    @cached_property
    def hyperparameters(self) -> HyperparameterPosterior | None:
        """The posterior of the variance parameters, if any is estimated."""
        if not self.posterior.variances:
            return None
        with np.errstate(all="ignore"):
            return HyperparameterPosterior(self)

    @cached_property
    def restricted_noise(self) -> RestrictedNoise | None:
        """The posterior of the unknowns that only set the size of the noise, if there are any."""
        places = noise_unknowns(self.layout)
        if not len(places):
            return None
        with np.errstate(all="ignore"):
            return RestrictedNoise(self, places)

    @cached_property
    def intervals(self) -> Intervals:
        """The intervals of the extended vector, on the scale of the search."""
        noise = self.restricted_noise
        sds = self.conditional_sds
        shift = lognormal_shift(self)
        if noise is not None:
            sds = noise.sds
            shift = shift + noise.shift
        extension = self.propagate(shift_from_bounds(self))
        extension[self.layout.static] = 0
        effects = []
        parts: list[HyperparameterPosterior | RestrictedNoise | None]
        parts = [self.hyperparameters, noise]
        for part in parts:
            if part is not None:
                root = part.root_along_directions.T
                means = self.propagate(root @ part.moves)
                effects.append(VarianceEffects(means, root @ part.growth))
        intervals = student_intervals(sds, effects, self.propagate(shift), extension)
        if noise is not None:
            self._fill_in_noise_unknowns(intervals, noise)
        return intervals

    @property
    def sd(self) -> Floats:
        """The SD (n,) of each unknown, on the scale of the search."""
        return self.intervals.sd[: self.layout.size]

    @cached_property
    def unknowns(self) -> Band:
        """The band of the vector. A logarithm's is carried back to the unknown's own units."""
        layout = self.layout
        intervals = self.intervals.at(np.arange(layout.size))
        band = Band.around(self.z, intervals, layout.lower, layout.upper)
        for values in (band.estimate, band.lower, band.upper):
            np.exp(values, where=layout.logged, out=values)
        band.sd[layout.logged] *= band.estimate[layout.logged]
        for place, (lower, upper) in prior_intervals(self, self.sd):
            band.lower[place] = min(lower, band.estimate[place])
            band.upper[place] = max(upper, band.estimate[place])
        return band

    @cached_property
    def bands(self) -> dict[str, Band]:
        """The band of each quantity by the delta method, on which `SkewedBands` builds."""
        return {name: self._band(name) for name in self.extended.places}

    @cached_property
    def residuals(self) -> list[Floats]:
        """Each series' fit less its data, as deviates that are standard normal if all is well."""
        z = self.z if self.restricted_noise is None else self.restricted_noise.vector_at(0)
        residuals = []
        for series, likelihood in enumerate(self.posterior.likelihoods):
            if likelihood.measurement.is_least_squares:
                residuals.append(self.at.residuals[series][:, 0])
            else:
                with np.errstate(all="ignore"):
                    reading = self.posterior.reading(series, z)
                    residuals.append(-likelihood.residuals(reading, seed=series))
        return residuals

    def _band(self, name: str) -> Band:
        places = self.extended.places[name]
        if name not in self.extended.derived:
            return self.unknowns[places]
        with np.errstate(all="ignore"):
            values = self.extended.derived[name].values(self.z)
            low, high = self.extended.limits(name, self.z)
            return Band.around(values, self.intervals.at(places), low, high)

    def _fill_in_noise_unknowns(self, intervals: Intervals, noise: RestrictedNoise) -> None:
        """Give intervals to the noise's unknowns, which were held still while the rest got theirs.

        One whose restricted estimate lies on a bound gets that of the conditional Gaussian.
        """
        places = noise.places
        intervals.sd[places] = self.conditional_sds[places]
        intervals.freedom[places] = np.inf
        intervals.down[places] = -Z95 * intervals.sd[places]
        intervals.up[places] = Z95 * intervals.sd[places]
        interior = noise.interior
        intervals.sd[interior] = noise.marginal_sd[interior]
        intervals.down[interior] = np.minimum(noise.vector_at(-Z95) - self.z, 0)[interior]
        intervals.up[interior] = np.maximum(noise.vector_at(Z95) - self.z, 0)[interior]


def _with_ranges_around(problem: Problem, z: Floats) -> Problem:
    """Return the problem with its states' typical ranges widened to hold a path, at the same R_f.

    The factor's faint prior is measured in ranges, and must be faint for this path too.
    """
    if not any(state.typical for group in problem.groups for state in group.states):
        return problem
    paths = Layout(problem).values(z).states
    groups = []
    for group, points in zip(problem.groups, problem.points, strict=True):
        states = []
        for state, path in zip(group.states, paths[points].T, strict=True):
            typical = min(state.span[0], path.min()), max(state.span[1], path.max())
            states.append(replace(state, rf0=state.weight, typical=typical))
        groups.append(replace(group, states=tuple(states)))
    return replace(problem, groups=tuple(groups))
