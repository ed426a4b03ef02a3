"""The marginal likelihood about one minimum z, by Laplace's method (Tierney and Kadane, 1986).

    −log p(y, θ) ≈ cost(z) − log p(θ) + ½ log det JᵀWJ − ½ log det P + constant

Here θ is the variance parameters, and P is the precision of the penalties and the pools alone.
Its determinant normalises them. Bounds serve as the prior of whatever starts a path.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Mask, even_rows, stacked_rows
from hpcva.posterior.bounds import ROOT_TAU, matching_peak
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.priors import log_jacobian, with_priors
from hpcva.posterior.square_root_factor import FAINT, SquareRootFactor
from hpcva.posterior.term import Term, TermKind, is_belief

_FAINTER = FAINT / 1e4  # a prior that counts for nothing, even in a determinant
_HELD = 1e20  # a range over the SD of a prior that no data can compete with

_Choice = Callable[[Term], bool]


class Marginal:
    """A posterior's vector integrated out about the point z, at that posterior's variances."""

    def __init__(self, posterior: Posterior, z: Floats) -> None:
        self.posterior = posterior
        self.z = z

    @cached_property
    def at(self) -> Linearisation:
        """The posterior's Gaussian approximation at z."""
        with np.errstate(all="ignore"):
            return self.posterior.with_gaussian_about(self.z).linearise(self.z)

    @cached_property
    def cost(self) -> float:
        """Minus the logarithm of p(y, log θ), less a constant that does not depend on θ."""
        return self._peak_cost + self.half_log_det

    @property
    def half_log_det(self) -> float:
        """The determinants' part of `cost`. That of P is left out if θ does not change it."""
        parameters = self.posterior.layout.problem.variance_parameters
        if all(parameter.of_noise for parameter in parameters):
            return self._whole.log_determinant
        return self._whole.log_determinant - self._beliefs[0]

    @property
    def score(self) -> float:
        """What minima that have variances of their own are compared by. Lower is better.

        It is `cost`, in which the volume counts only as far as the variances have changed it since
        their start. So minima at equal variances compare as their actions do.
        """
        if not self.posterior.variances:
            return self._peak_cost
        return self.cost - self._at_start.half_log_det

    @property
    def log_mass(self) -> float:
        """The logarithm of the posterior's mass about z, less a constant that all minima share."""
        start = self._at_start
        equations = start._factor(lambda term: term.kind in (TermKind.MODEL, TermKind.CONSTRAINT))
        log_volume = equations.log_determinant - start._whole.log_determinant
        return log_jacobian(self.posterior.layout, self.z) - self.score + log_volume

    def log_occam_factor(self, held: Mask) -> float:
        """Return the log of the Occam factor (MacKay, 1992) of all that is not `held` at z.

        That is the volume which is plausible given the data, over that beforehand. A stated prior
        is a normalised density, so its unknown has a volume of 1 beforehand.
        """
        layout = self.posterior.layout
        prior = np.where(held, _HELD, self._bounds)
        after = self.at.factor(prior, faint=_FAINTER).log_determinant
        stated = [place for place, _, _ in with_priors(layout)]
        prior[stated] = _HELD
        before = self.at.factor(prior, is_belief, _FAINTER).log_determinant
        unit_volumes = np.log(_HELD / ROOT_TAU / layout.range[stated]).sum()
        return before - after - float(unit_volumes)

    def response(self, force: Floats) -> Floats:
        """Return how far (n,) the minimum moves if the gradient changes so. No bound holds it."""
        return -self._whole.solve(force)

    @property
    def leverages(self) -> dict[Term, Floats]:
        """The hat matrix's diagonal (B, r), for the series and the terms that have a variance."""
        return self._swept[0]

    def reading_covariances(self, term: Term) -> Floats:
        """Return the covariances (B, k, k) of the k quantities that a correlated series reads.

        They follow from the variances of sums: var(a + b) = var(a) + var(b) + 2 cov(a, b).
        """
        of_sums = self._swept[1][term]
        variances = of_sums.diagonal(axis1=1, axis2=2) / 4
        return (of_sums - variances[:, :, None] - variances[:, None]) / 2

    @property
    def prior_leverages(self) -> dict[Term, Floats]:
        """The same for the terms that have a variance, were there no data and no model."""
        return self._beliefs[1]

    @property
    def _peak_cost(self) -> float:
        return self.posterior.evaluate(self.z).cost + self.posterior.hyperprior_cost

    @cached_property
    def _at_start(self) -> "Marginal":
        """The marginal likelihood about the same point, at the variances' starting values."""
        starts = self.posterior.layout.problem.variance_starts
        return Marginal(self.posterior.with_variances(starts), self.z)

    @cached_property
    def _bounds(self) -> Floats:
        return matching_peak(self.posterior.layout, self.z)

    @cached_property
    def _whole(self) -> SquareRootFactor:
        return self._factor(lambda term: True)

    @cached_property
    def _beliefs(self) -> tuple[float, dict[Term, Floats]]:
        """The log determinant of the factor of P, and `prior_leverages`. The factor is not kept."""
        factor = self._factor(lambda term: term.kind is TermKind.PENALTY or bool(term.variance))
        terms = [term for term in self.at.terms if term.variance]
        sds = factor.deviations(self.at.rows(terms))[1]
        return factor.log_determinant, self.at.by_term(terms, sds**2)

    def _factor(self, counted: _Choice) -> SquareRootFactor:
        return self.at.factor(self._bounds, counted, _FAINTER)

    @cached_property
    def _swept(self) -> tuple[dict[Term, Floats], dict[Term, Floats]]:
        """`leverages`, and the variances (B, k, k) of the sums of readings, from one sweep."""
        terms = [term for term in self.at.terms if not is_belief(term) or term.variance]
        probes = [self.at.rows(terms)]
        shapes = {}
        for term, likelihood in zip(self.at.terms, self.posterior.likelihoods, strict=False):
            if term.density and likelihood.is_correlated:
                columns, jacobians = term.density.jacobians(self.z)
                count, k, width = jacobians.shape
                sums = (jacobians[:, :, None] + jacobians[:, None]).reshape(count * k * k, width)
                probes.append(even_rows(sums, columns.repeat(k * k, axis=0), len(self.z)))
                shapes[term] = count, k, k
        sds = self._whole.deviations(stacked_rows(probes, len(self.z)))[1]
        leverages, *of_sums = np.split(sds**2, np.cumsum([rows.shape[0] for rows in probes])[:-1])
        by_series = dict(zip(shapes, map(np.reshape, of_sums, shapes.values()), strict=True))
        return self.at.by_term(terms, leverages), by_series
