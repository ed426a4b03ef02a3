"""The Gaussian approximation of a posterior about a minimum z, at known variances.

Its precision is JᵀWJ, the Gauss-Newton Hessian of the action. Where the data leave an unknown
undetermined, a Gaussian prior stands for its bounds and keeps its variance finite.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Mask, Rows, stacked_rows
from hpcva.inference.correlations import correlation_rows
from hpcva.inference.determined import determined_by_data
from hpcva.inference.extended_vector import ExtendedVector
from hpcva.posterior.bounds import matching_moment
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.square_root_factor import SquareRootFactor
from hpcva.posterior.term import is_evidence


class _Solution(NamedTuple):
    """All that takes a factorisation. The properties of these names say what each is."""

    data_sd: Floats
    determined: Mask
    bounds_prior: Floats
    factor: SquareRootFactor
    conditional_sds: Floats
    leverages: list[Floats]


class ConditionalGaussian:
    """The Gaussian about z, given the posterior's variance parameters.

    Its SDs are on the scale of the search, so that of an unknown on a log scale is a logarithm's.

    Attributes:
        gaussian: The posterior with each likelihood replaced by its Gaussian approximation at z.
        at: The residuals and the Jacobian of that at z.
    """

    def __init__(self, posterior: Posterior, z: Floats) -> None:
        self.posterior = posterior
        self.z = z
        self.problem = posterior.problem
        self.layout = posterior.layout
        self.model_precision = posterior.model_precision
        self.gaussian = posterior.with_gaussian_about(z)
        with np.errstate(all="ignore"):
            self.at = self.gaussian.linearise(z)

    @property
    def data_sd(self) -> Floats:
        """The SDs (n,) that the data, the model and its constraints give, with no other prior."""
        return self._solution.data_sd

    @property
    def determined(self) -> Mask:
        """The free unknowns (n,) that the data alone determine."""
        return self._solution.determined

    @property
    def bounds_prior(self) -> Floats:
        """The Gaussian prior (n,) that stands for the bounds of the undetermined unknowns."""
        return self._solution.bounds_prior

    @property
    def factor(self) -> SquareRootFactor:
        """The square root of the Gaussian's precision. It is the only factor that is kept."""
        return self._solution.factor

    @property
    def static_sd(self) -> Floats:
        """The `conditional_sds` of the reported static unknowns."""
        return self.conditional_sds[self.layout.static]

    def correlations(self) -> Iterator[Floats]:
        """Yield each reported static unknown's correlations with all of them."""
        sds = self.conditional_sds[: self.layout.size]
        return correlation_rows(self.factor, self.layout.static, sds)

    @property
    def is_penalised(self) -> bool:
        """Whether the posterior has any penalty or stated prior."""
        return not all(map(is_evidence, self.at.terms))

    @property
    def distance_to_bounds(self) -> Floats:
        """How far (n,) each unknown lies from the nearer of its bounds."""
        return np.minimum(self.z - self.layout.lower, self.layout.upper - self.z)

    @cached_property
    def extended(self) -> ExtendedVector:
        return ExtendedVector(self.layout)

    def quantities(self, z: Floats) -> dict[str, Floats]:
        """Return every state, time-varying unknown and definition, at all points of any path."""
        return self.extended.quantities(z)

    @cached_property
    def derived_jacobian(self) -> Rows:
        return self.extended.jacobian(self.z)

    def propagate(self, moves: Floats) -> Floats:
        """Return what a move (n,) of z, or k moves (k, n), do to the extended vector."""
        return np.concatenate([moves, (self.derived_jacobian @ moves.T).T], axis=-1)

    @property
    def conditional_sds(self) -> Floats:
        """The SDs of the extended vector."""
        return self._solution.conditional_sds

    def conditional_sds_at(self, posterior: Posterior, z: Floats) -> Floats:
        """Return the SDs of the extended vector under another posterior, or about another point."""
        factor = posterior.linearise(z).factor(self.bounds_prior)
        return np.concatenate(factor.deviations(self.extended.jacobian(z)))

    @property
    def leverages(self) -> list[Floats]:
        """The hat matrix's diagonal for each series: how far the fit follows each of its rows."""
        return self._solution.leverages

    def sds_and_leverages(
        self, at: Linearisation, factor: SquareRootFactor
    ) -> tuple[Floats, list[Floats]]:
        """Return `conditional_sds` and `leverages` from one sweep of any linearisation's factor."""
        series = self.posterior.terms.series
        derived = self.derived_jacobian
        with np.errstate(all="ignore"):
            sds, probed = factor.deviations(stacked_rows([derived, at.rows(series)], len(self.z)))
        derived_sds, row_sds = np.split(probed, [derived.shape[0]])
        leverages = [rows[:, 0] ** 2 for rows in at.by_term(series, row_sds).values()]
        return np.concatenate([sds, derived_sds]), leverages

    @cached_property
    def _solution(self) -> _Solution:
        """If the data determine everything and there is no penalty, one factor serves for all."""
        factor = self.at.factor(scale=is_evidence)
        swept = None if self.is_penalised else self.sds_and_leverages(self.at, factor)
        places = np.arange(self.layout.size)
        data_sd = factor.sds(places) if swept is None else swept[0][places]
        determined = determined_by_data(self.layout, self.at, data_sd)
        prior = matching_moment(self.layout, self.z, ~determined)
        if swept is None or prior.any():
            del factor  # before the next takes as much memory
            factor = self.at.factor(prior)
            swept = self.sds_and_leverages(self.at, factor)
        return _Solution(data_sd, determined, prior, factor, *swept)
