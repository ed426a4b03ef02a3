"""The posterior in the limit of an infinite model precision, where the path is a run of the model.

This is single shooting, or strong-constraint 4D-Var. Only the unknowns and the initial values p are
free, and the states x(p) come from the integrator. The residuals' Jacobian by p is

    dr/dp = ∂r/∂p + ∂r/∂x · dx/dp
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.kernels.sweeps import bundles_for
from hpcva.posterior.defects import lobatto_term, model_term
from hpcva.posterior.evaluation import Action, Evaluation, Linearisation
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.term import Term
from hpcva.posterior.terms import SeriesTerms, Terms, likelihood_terms
from hpcva.problem.problem import Problem
from hpcva.simulate.flow import has_sweeps
from hpcva.simulate.layout import Layout
from hpcva.simulate.runs import Runs
from hpcva.simulate.sensitivity import SparsePattern, numbered
from hpcva.simulate.simulator import Accuracy

# Times the natural R_f. Steps that weigh so much leave a path no freedom that a double could show.
_RIGID = 2.0**110
# Beside the hidden states of a threshold or a delay, the rounding errors of steps that weigh so
# much would count as data on a time-varying unknown. This is still far above any ladder's top.
_RIGID_BESIDE_VARYING = 2.0**80
# Rigid steps make the factor delay the values of time-varying unknowns, at a cost that grows as the
# cube of their number. With more than a few such unknowns, only a tiny seed is worth that.
_FEW_VARYING = 4
_RIGID_BESIDE_MANY = 2.0**60
_SEED_MARGIN = 1e5  # the least by which the smallest initial value must exceed a defect's SD
_LARGEST_DERIVATIVE = 1e100  # whose square and sums are still finite

# These choose between the two kinds of direct fit.
_FEW_UNKNOWNS = 600  # up to here a Gauss-Newton step takes under a second, and is always the surer
_MOST_ENTRIES = 50_000_000  # of dr/dp and dx/dp, which take 400 MB and are copied twice
_SVD_OPERATIONS = 25  # times the cube of the unknowns (Golub and Van Loan, 2013, section 8.6)
_RUNS_PER_STEP = 150  # L-BFGS-B takes some sixty gradients for each such step, of 2.5 runs each


def _bounded(slopes: Floats) -> Floats:
    if not np.abs(slopes).max(initial=0) < _LARGEST_DERIVATIVE:
        raise FloatingPointError("the run's slopes are not finite")
    return slopes


def _rigidity(layout: Layout) -> float:
    """Return the model precision of a run's steps, as a multiple of the natural one."""
    problem = layout.problem
    model = problem.model
    delicate = model.varying and (model.is_hybrid or model.memories)
    most = _RIGID_BESIDE_VARYING if delicate else _RIGID
    if len(model.varying) <= _FEW_VARYING:
        return most
    lightest_seed = np.min(layout.floors * layout.weights)
    needed = (_SEED_MARGIN / lightest_seed) ** 2 / problem.natural_precision
    return float(np.clip(needed, _RIGID_BESIDE_MANY, most))


class _ChainRule:
    """The runs of some terms' layout, and the patterns of ∂r/∂p and ∂r/∂x."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms

    @cached_property
    def runs(self) -> Runs:
        def observed() -> Indices:
            terms = self._terms.without_model.terms
            return np.concatenate([term.columns for term in terms], axis=None)

        return Runs(self._terms.layout, observed)

    @cached_property
    def by_unknowns(self) -> SparsePattern:
        return self._pattern(self._terms.layout.deciding)

    @cached_property
    def by_states(self) -> SparsePattern:
        return self._pattern(self.runs.observed_states)

    def _pattern(self, places: Indices) -> SparsePattern:
        residuals, _, rows, columns = self._terms.without_model.places
        numbers = numbered(places, self._terms.layout.size)
        return SparsePattern(rows, numbers[columns], (len(residuals), len(places)))


@dataclass(frozen=True, eq=False)
class Shooting(Posterior):
    """The shooting form of a posterior.

    `evaluate` takes z to be a run, and so leaves out the model's terms. `linearise` has them, as
    integrated steps of a rigid `model_precision`. So Laplace's method is the same in both forms.

    An integrated step joins every state to every other, which a local model cannot afford. Its
    steps are linearised by Lobatto's formula instead, whose Jacobian is sparse and right to the
    fourth order in the step. Only that Jacobian then has a meaning, and not the defects' values.
    """

    _chain_rule: _ChainRule
    model_holds_exactly = True

    @staticmethod
    def of(
        problem: Problem, extra: Sequence[Term] = (), series: SeriesTerms = likelihood_terms
    ) -> "Shooting":
        """Return a problem's posterior at its own variances. `series` makes the data's terms."""
        steps = lobatto_term if problem.is_local and not problem.model.discrete else model_term
        terms = Terms(problem.integrated(), extra, series, steps)
        rigid = _rigidity(terms.layout) * problem.natural_precision
        return Shooting(terms, rigid, tuple(problem.variance_values), _ChainRule(terms))

    def with_precision(self, model_precision: float) -> Self:
        """Return this posterior, in which the model holds exactly whatever R_f is asked for."""
        return self

    @property
    def runs(self) -> Runs:
        return self._chain_rule.runs

    @cached_property
    def needs_adjoints(self) -> bool:
        """Whether a fit by gradients is cheaper than one by dense Jacobians, or alone has room."""
        count = len(self.layout.deciding)
        if not has_sweeps(self.layout.problem.model):
            return False
        rows = len(self.terms.without_model.term_of_residual)
        if count * (rows + len(self.runs.observed_states)) > _MOST_ENTRIES:
            return True
        directions = self.runs.direction_count
        if directions <= _FEW_UNKNOWNS:
            return False
        dense_algebra = 2 * rows * count**2 + _SVD_OPERATIONS * count**3
        runs = dense_algebra / max(self.runs.operations, 1) + bundles_for(directions) / 2
        return runs > _RUNS_PER_STEP

    def evaluate(self, z: Floats) -> Evaluation:
        return Evaluation(self._without_model, z)

    def at_states(self, z: Floats) -> Linearisation:
        """Return the residuals at the states that z holds, whether or not they are a run."""
        return Linearisation(self._without_model, z)

    def simulate(self, z: Floats, accuracy: Accuracy | None = None) -> Linearisation | None:
        """Return the residuals at the whole run of z's unknowns, or None if any is not finite."""
        try:
            return self._if_finite(self.runs.whole_run(z, accuracy or self.runs.fine))
        except FloatingPointError:
            return None

    def simulate_observed(self, z: Floats, accuracy: Accuracy) -> Linearisation | None:
        """Return the same for a faster run, which has only the states that the residuals read."""
        try:
            return self._if_finite(self.runs.observed_run(z, accuracy))
        except FloatingPointError:
            return None

    def jacobian(self, at: Linearisation, accuracy: Accuracy | None = None) -> Floats:
        """Return dr/dp at a run, where p is the layout's `deciding` unknowns.

        With no `accuracy` it can be trusted. Raises FloatingPointError.
        """
        sensitivities = self.runs.sensitivities(at.z, accuracy)
        jacobian = self._chain_rule.by_unknowns(at.entries).toarray()
        jacobian[:, self.runs.moving] += self._chain_rule.by_states(at.entries) @ sensitivities
        return _bounded(jacobian)

    def gradient(self, at: Linearisation) -> Floats:
        """Return the action's gradient by p at a fine run. Raises FloatingPointError."""
        return self.pulled_back(at, at.flat)

    def pulled_back(
        self, at: Linearisation, values: Floats, accuracy: Accuracy | None = None
    ) -> Floats:
        """Return vᵀ dr/dp for some `values` v, by default at a fine run. Raises FloatingPointError.

        Unless the model is hybrid or a map, that costs about two runs, however long p is.
        """
        weights = values @ self._chain_rule.by_states(at.entries)
        product = values @ self._chain_rule.by_unknowns(at.entries)
        runs = self.runs
        product[runs.moving] += runs.pulled_back(at.z, accuracy or runs.fine, weights)
        return _bounded(product)

    def partial_jacobian(self, at: Linearisation, by: Mask) -> Floats:
        """Return ∂r/∂p for some of those unknowns, with the states held as they are."""
        return self._chain_rule.by_unknowns(at.entries)[:, by].toarray()

    def _if_finite(self, run: Floats) -> Linearisation | None:
        at = self.at_states(run)
        return at if np.isfinite(at.value) else None

    @cached_property
    def _without_model(self) -> Action:
        return self._action(self.terms.without_model)
