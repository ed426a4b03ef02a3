"""The posterior density of a problem's vector z, given its variance parameters θ.

    −log p(z | y, θ) = −log p(y | z, θ) + ½ R_f Σ defect² − log p(z | θ) + constant

The defects are the departures of the path from the model's equations. With a finite model precision
R_f, this is the action of weak-constraint 4D-Var and of variational annealing (Abarbanel, 2013).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.compiled import CompiledTerms
from hpcva.posterior.density import Expansion, expanded
from hpcva.posterior.evaluation import Action, Evaluation, Linearisation
from hpcva.posterior.likelihood import Likelihood, Reading
from hpcva.posterior.priors import log_jacobian, log_prior
from hpcva.posterior.term import Term, TermKind
from hpcva.posterior.terms import Terms
from hpcva.problem.problem import Problem
from hpcva.simulate.layout import Layout


@dataclass(frozen=True, eq=False)
class Posterior:
    """An immutable posterior. Its `with_` methods return another that shares the compiled code.

    This class is the collocation form, in which every state at every node is free, and the model
    holds as firmly as `model_precision` says. `Shooting` is the form in which it holds exactly.

    Attributes:
        terms: The terms of the action.
        model_precision: R_f, as a multiple of each state's own weight.
        variances: θ, with a value for each of the problem's `variance_parameters`.
        gaussian_about: A point about which each likelihood is replaced by its Gaussian
            approximation, or None for the likelihoods themselves.
        targets: The values (B, r) to which some terms' residuals are held, in place of zero.
    """

    terms: Terms
    model_precision: float
    variances: tuple[float, ...]
    gaussian_about: Floats | None = field(default=None, kw_only=True)
    targets: Mapping[Term, Floats] = field(default_factory=dict, kw_only=True)

    model_holds_exactly: ClassVar[bool] = False

    @staticmethod
    def collocation(
        problem: Problem, model_precision: float = 1.0, extra: Sequence[Term] = ()
    ) -> "Posterior":
        """Return a problem's posterior at its own variances, with any `extra` terms."""
        return Posterior(Terms(problem, extra), model_precision, tuple(problem.variance_values))

    def with_precision(self, model_precision: float) -> Self:
        return replace(self, model_precision=model_precision)

    def with_variances(self, variances: Sequence[float] | Floats) -> Self:
        """Return the posterior at some θ. If that is no change, what it has built is kept."""
        values = tuple(map(float, variances))
        return self if values == self.variances else replace(self, variances=values)

    def with_gaussian_about(self, z: Floats | None) -> Self:
        return replace(self, gaussian_about=z)

    def with_targets(self, targets: Mapping[Term, Floats]) -> Self:
        return replace(self, targets=targets)

    def with_pinned(self, pinned: Mapping[str, float]) -> Self:
        """Return the posterior with some static unknowns held at these values, by label."""
        return replace(self, terms=self.terms.with_pinned(pinned))

    @property
    def layout(self) -> Layout:
        return self.terms.layout

    @cached_property
    def problem(self) -> Problem:
        """The problem at this posterior's variances."""
        built = self.terms.problem
        if self.variances == tuple(built.variance_values):
            return built
        return built.with_variances(self.variances)

    def evaluate(self, z: Floats) -> Evaluation:
        return Evaluation(self._whole, z)

    def linearise(self, z: Floats) -> Linearisation:
        """Return the residuals and the Jacobian of all the terms, the model's among them."""
        return Linearisation(self._whole, z)

    def log_density(self, at: Evaluation) -> float:
        """Return log p(z, log θ | y) at an evaluation of this posterior, less a constant.

        A variance parameter that divides B residuals adds B log θ to the cost. That is the whole
        normaliser of a pool, or of a path with one penalty. Where several penalties act on one
        path it is a determinant, for which `StackedPenalties` has the correction.
        """
        parameters = self.terms.problem.variance_parameters
        counts = {term.variance: term.blocks.count for term in self.terms.assumptions}
        normaliser = sum(
            counts.get(parameter.label, 0) * math.log(value)
            for parameter, value in zip(parameters, self.variances, strict=True)
        )
        return log_jacobian(self.layout, at.z) - (at.cost + self.hyperprior_cost + normaliser)

    @property
    def hyperprior_cost(self) -> float:
        """Minus the logarithm of the prior density of log θ, less a constant."""
        values = zip(self.terms.problem.variance_parameters, self.variances, strict=True)
        return sum(parameter.prior(math.log(value)) for parameter, value in values)

    def nll(self, z: Floats) -> float:
        """Return −log p(y | z, θ), with all its constants."""
        series = enumerate(self.likelihoods)
        return sum(likelihood.total_nll(self.reading(index, z)) for index, likelihood in series)

    def prior_cost(self, z: Floats) -> float:
        """Return the cost of all but the data, with the constants of the static priors.

        Models of the same data can be compared by its sum with `nll`, once a volume is allowed for.
        """
        at = self.evaluate(z)
        others = sum(
            part
            for term, part in zip(at.terms, at.parts, strict=True)
            if term.kind is not TermKind.MEASUREMENT and not self._is_static_prior(term)
        )
        return others - log_prior(self.layout, z)

    @cached_property
    def likelihoods(self) -> list[Likelihood]:
        """The likelihood of each measured series, at this posterior's variances."""
        return [self._likelihoods[term] for term in self.terms.series]

    def reading(self, series: int, z: Floats) -> Reading:
        """Return what the vector z gives for the rows of a series."""
        read = self.terms.series[series].read
        assert read is not None
        with np.errstate(all="ignore"):
            return read(z)

    def _is_static_prior(self, term: Term) -> bool:
        return term.kind is TermKind.PENALTY and bool(
            np.isin(term.columns, self.layout.static).all()
        )

    @cached_property
    def _whole(self) -> Action:
        return self._action(self.terms.whole)

    def _action(self, compiled: CompiledTerms) -> Action:
        """Return the action of some of the terms, with this posterior's weights and targets."""
        built = self.terms.problem
        values = zip(built.variance_parameters, built.variance_values, self.variances, strict=True)
        ratios = {parameter.label: (then / now) ** 2 for parameter, then, now in values}
        weights = [
            self.model_precision if term.kind is TermKind.MODEL else ratios.get(term.variance, 1.0)
            for term in compiled.terms
        ]
        targets = None
        if self.targets:
            by_term = [self.targets.get(term, _zeros(term)) for term in compiled.terms]
            targets = compiled.batch(0).flatten(by_term)
        return Action(compiled, np.array(weights), self._likelihoods, self._expansions, targets)

    @cached_property
    def _likelihoods(self) -> dict[Term, Likelihood]:
        terms = (*self.terms.series, *self.terms.assumptions)
        likelihoods = {term: term.likelihood for term in terms if term.likelihood}
        for term, measurement in zip(self.terms.series, self.problem.measurements, strict=False):
            if term in likelihoods and measurement is not likelihoods[term].measurement:
                likelihoods[term] = Likelihood(measurement, likelihoods[term].rows)
        return likelihoods

    @cached_property
    def _expansions(self) -> dict[Term, list[Expansion]]:
        if self.gaussian_about is None:
            return {}
        with np.errstate(all="ignore"):
            return {
                term: expanded(likelihood, term.density.reading(self.gaussian_about))
                for term, likelihood in self._likelihoods.items()
                if term.density
            }


def _zeros(term: Term) -> Floats:
    return np.zeros((term.blocks.count, len(term.blocks.outputs)))
