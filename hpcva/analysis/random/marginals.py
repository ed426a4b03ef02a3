"""What the draws of a random model show of each parameter: its interval, and what holds it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from hpcva.analysis.checks import BoundContact
from hpcva.analysis.random.estimate import RandomResults
from hpcva.arrays import Floats
from hpcva.inference.determined import largest_sds
from hpcva.inference.identifiability import offsets
from hpcva.inference.intervals import TAILS
from hpcva.inference.random.fit import LikelihoodMethod
from hpcva.posterior.filters.priors import UNIFORM_PRECISION
from hpcva.problem.name_patterns import crowd_sizes
from hpcva.search.random.scoring import ScoredPoint, gaussian_precision
from hpcva.simulate.random import uses
from hpcva.simulate.random.parameters import Parameter, Role

# Draws pile up at a bound if their outer 2.5% lie within half the width of the next 12.5%. A normal
# distribution does that if its centre is within two SDs of the bound.
_PILE_LEVELS = (0.025, 0.15)
_PILE_WIDTH = 0.5
_PULLS = np.linspace(0, 5, 51)  # SDs beyond a bound. Further pulls look alike.
_FAINT = 1e-6  # a precision, over the squared range, that leaves a flat direction finite
_ON_BOUND = 1e-3  # SDs, within which a search has left an estimate on a bound
_FADED = 0.02  # the ratio of the ends of an interval, below which a size may as well be zero
_APART = 3.0  # SDs, by which a rival's value must differ


class ParameterMarginal(NamedTuple):
    """One parameter's posterior, in its own units.

    Attributes:
        interval: The central 95%, which goes on to a bound at which the draws pile up.
        piled: The sides, "lower" or "upper", on which they do.
        contact: The bound on which the mode lies, if it lies on one.
        held_by: What keeps it in place: "data", "penalties", "bounds" or "fixed".
        sd_from_data: Its SD from the data alone, or None if that exceeds its range.
        other_values: Its values at the rival modes, where they are clearly different.
    """

    interval: list[float]
    piled: list[str]
    contact: BoundContact | None
    held_by: str
    sd_from_data: float | None
    other_values: list[float]

    @property
    def identifiable(self) -> bool:
        return self.held_by == "data" and not self.other_values

    @classmethod
    def fixed(cls, value: float) -> "ParameterMarginal":
        return cls(
            interval=[value, value],
            piled=[],
            contact=None,
            held_by="fixed",
            sd_from_data=None,
            other_values=[],
        )


class Marginals:
    """The marginal posteriors of a fit's free parameters."""

    def __init__(self, estimate: RandomResults) -> None:
        self._estimate = estimate
        self._fit = estimate.fit
        self._parameters = estimate.parameters
        self._sds = estimate.fit.draws.std(axis=0)
        parameters = estimate.parameters
        self._largest_sds = largest_sds(estimate.fit.estimate, parameters.range, parameters.logged)

    @cached_property
    def by_label(self) -> dict[str, ParameterMarginal]:
        return {p.label: self._marginal(index, p) for index, p in enumerate(self._parameters)}

    @cached_property
    def initial_only(self) -> set[str]:
        """The free initial values, and the static unknowns that do nothing but set one."""
        return uses.initial_only(self._estimate.problem, self._parameters)

    @cached_property
    def faded(self) -> set[str]:
        """The sizes of noise that may as well be zero."""
        sizes = uses.noise_only(self._estimate.problem, self._parameters)
        return {label for label in sizes if self._has_faded(label)}

    @cached_property
    def nuisances(self) -> set[str]:
        """The parameters that need not be identifiable."""
        problem = self._estimate.problem
        scales = self._parameters.with_role(Role.SCALE)
        return self.initial_only | self.faded | scales | offsets(problem) | problem.weekday_effects

    def _has_faded(self, label: str) -> bool:
        """A size that the data leave open throughout its bounds has not been shown to be small."""
        index = self._parameters.labels.index(label)
        lower, upper = map(_piles_up, self._gaps(index).values())
        draws = self._estimate.draws[label]
        low, high = np.quantile(draws, TAILS)
        lowest = self._parameters.values(self._parameters.lower)[index]
        return not upper and (low < _FADED * high or (lower and lowest < draws.std()))

    def _marginal(self, index: int, parameter: Parameter) -> ParameterMarginal:
        draws = self._estimate.draws[parameter.label]
        value = self._estimate.values[parameter.label]
        bounds = dict(zip(("lower", "upper"), parameter.bounds, strict=True))
        piled = [side for side, gaps in self._gaps(index).items() if _piles_up(gaps)]
        ends = [*np.quantile(draws, TAILS), value, *(bounds[side] for side in piled)]
        data_sd = float(self._data_sds[index])
        unit = value if parameter.log else 1.0
        return ParameterMarginal(
            interval=[float(min(ends)), float(max(ends))],
            piled=piled,
            contact=self._contact(index, parameter),
            held_by=self._holder(index, parameter),
            sd_from_data=data_sd * unit if data_sd <= self._parameters.range[index] else None,
            other_values=self._other_values(index),
        )

    def _contact(self, index: int, parameter: Parameter) -> BoundContact | None:
        """An estimate by particles is a centre, which never lies on a bound, so the draws decide.

        They do so only where they are narrow. A long tail, too, makes them crowd at one end.
        """
        narrow = self._sds[index] <= self._largest_sds[index]
        by_draws = self._fit.method is LikelihoodMethod.PARTICLES and narrow
        limits = (self._parameters.lower[index], self._parameters.upper[index])
        sides = zip(self._gaps(index).items(), limits, parameter.bounds, strict=True)
        for (side, gaps), limit, bound in sides:
            pull = _pull(gaps) if _piles_up(gaps) else 0.0
            touches = abs(self._fit.estimate[index] - limit) <= _ON_BOUND * self._sds[index]
            if touches or (by_draws and pull):
                return BoundContact(
                    on_bound=side,
                    estimate=bound,
                    sd=float(self._estimate.draws[parameter.label].std()),
                    pull=pull if side == "upper" else -pull,
                    among=crowd_sizes(self._estimate.draws).get(parameter.label, 1),
                )
        return None

    def _gaps(self, index: int) -> dict[str, Floats]:
        """Return the draws' distances from each bound, on the searched scale."""
        draws = self._fit.draws[:, index]
        return {
            "lower": draws - self._parameters.lower[index],
            "upper": self._parameters.upper[index] - draws,
        }

    def _holder(self, index: int, parameter: Parameter) -> str:
        """Draws may be narrow through a prior, or through the bounds of another unknown."""
        parameters = self._parameters
        largest = self._largest_sds[index]
        if self._sds[index] > largest:
            return "bounds"
        if parameter.prior:
            return "data" if self._data_sds[index] <= largest else "penalties"
        if self._data_sds[index] <= parameters.range[index]:
            return "data"
        return "penalties" if any(other.prior for other in parameters) else "bounds"

    def _other_values(self, index: int) -> list[float]:
        """The draws may cover all the modes, so one mode's width is taken from its curvature."""
        rivals = self._fit.rivals
        sd = min(self._sds[index], self._data_sds[index])
        apart = np.abs(rivals[:, index] - self._fit.estimate[index]) > _APART * sd
        return self._estimate.by_label(rivals[apart])[self._parameters.labels[index]].tolist()

    @cached_property
    def _data_sds(self) -> Floats:
        """The SDs (k,) that the Gaussian likelihood's information gives, without the priors.

        The nuisances keep their bounds, and pooled unknowns their pools. Where that likelihood is
        not finite, these are the draws' SDs.
        """
        posterior = self._estimate.posterior
        point = self._fit.estimate
        scored = ScoredPoint(posterior, point)
        if not math.isfinite(scored.value):
            return self._sds
        precision = gaussian_precision(posterior, point)
        pools, _ = posterior.priors.pools
        information = precision - scored.prior_information + pools.T @ pools
        ranges = self._parameters.range
        bounded = np.isin(self._parameters.labels, list(self.nuisances))
        scaled = information * np.outer(ranges, ranges) + np.diag(UNIFORM_PRECISION * bounded)
        values, vectors = np.linalg.eigh(scaled)
        return ranges * np.sqrt(vectors**2 @ (1 / np.maximum(values, _FAINT)))


def _piles_up(gaps: Floats) -> bool:
    outer, inner = np.quantile(gaps, _PILE_LEVELS)
    return bool(outer <= _PILE_WIDTH * (inner - outer))


def _pull(gaps: Floats) -> float:
    """Return how many SDs beyond a bound the centre lies of a normal distribution that it cuts.

    With the centre a SDs beyond and the hazard λ = φ(a) / Φ(−a), the distances from the bound have
    the mean λ − a and the variance 1 − λ (λ − a). Their ratio of SD to mean gives a.
    """
    if not gaps.any():
        return float(_PULLS[-1])
    hazards = math.sqrt(2 / math.pi) / erfcx(_PULLS / math.sqrt(2))
    means = hazards - _PULLS
    ratios = np.sqrt(1 - hazards * means) / means
    return float(np.interp(gaps.std() / gaps.mean(), ratios, _PULLS))
