"""The weighted residuals at one point, and their linearisation there."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Indices, Rows, scaled_rows, sparse_rows
from hpcva.kernels.blocks import Outputs
from hpcva.posterior.compiled import CompiledTerms
from hpcva.posterior.density import Expansion
from hpcva.posterior.likelihood import Likelihood, Reading
from hpcva.posterior.square_root_factor import FAINT, SquareRootFactor
from hpcva.posterior.term import Term, TermKind


@dataclass(frozen=True, eq=False)
class Action:
    """The function ½ Σ W (residual − target)² that a solver minimises.

    Attributes:
        compiled: The terms.
        weights: The weight W of each term.
        likelihoods: The density that a term stands for, if it has one.
        expansions: The Gaussian approximation that takes its place, if any.
        targets: The targets of all the residuals in the batch's order, or None for zeros.
    """

    compiled: CompiledTerms
    weights: Floats
    likelihoods: Mapping[Term, Likelihood]
    expansions: Mapping[Term, Sequence[Expansion]]
    targets: Floats | None

    def readings(self, z: Floats) -> dict[Term, Reading]:
        """Return what z gives for the rows of each term that stands for a density."""
        with np.errstate(all="ignore"):
            return {term: term.density.reading(z) for term in self.compiled.terms if term.density}

    def outputs(self, z: Floats, readings: Mapping[Term, Reading], order: int) -> Outputs:
        """Return the residuals at z, less their targets, with derivatives of this order."""
        for term in self.compiled.terms:
            if term.refresh:
                term.refresh(z, order)
            if term.density:
                expansions = self.expansions.get(term, ())
                term.density.load(readings[term], self.likelihoods[term], expansions)
        batch = self.compiled.batch(order)
        if self.targets is None:
            return batch(z)
        return batch.subtract(batch(z), self.targets)


class Evaluation:
    """The residuals at the point z. `value` is the action there."""

    _order = 0

    def __init__(self, action: Action, z: Floats) -> None:
        self.z = z
        self.terms = action.compiled.terms
        self.weights = action.weights
        self._action = action
        self.compiled = action.compiled
        self._readings = action.readings(z)
        self._outputs = action.outputs(z, self._readings, self._order)
        self.parts: list[float] = (self.weights * self._outputs.squares / 2).tolist()
        self.value: float = sum(self.parts)

    @cached_property
    def residuals(self) -> list[Floats]:
        """The residuals (B, r) of each term, without its weight."""
        batch = self.compiled.batch(self._order)
        return [batch.values(index, self._outputs.values) for index in range(len(self.terms))]

    @property
    def flat(self) -> Floats:
        """All the weighted residuals in one list."""
        roots = np.sqrt(self.weights)[self.compiled.term_of_residual]
        return self._outputs.values[self.compiled.places[0]] * roots

    @property
    def cost(self) -> float:
        """Minus the logarithm of the joint density of the data and z, at given variances.

        It is the action, but with each term that is no sum of squares at its true size. So it may
        be negative. It still lacks the normalising constants of the sums of squares.
        """
        total = 0.0
        for term, part in zip(self.terms, self.parts, strict=True):
            if term.density:
                likelihood = self._action.likelihoods[term]
                total += float(likelihood.nll(self._readings[term]).sum())
            else:
                total += part
        return total

    def part(self, kind: TermKind) -> float:
        """Return what the terms of one kind add to the action."""
        parts = zip(self.terms, self.parts, strict=True)
        return float(sum(part for term, part in parts if term.kind is kind))


class Linearisation(Evaluation):
    """The residuals r and their sparse Jacobian J at the point z."""

    _order = 1

    @cached_property
    def entries(self) -> Floats:
        """The derivatives of `flat`, at `CompiledTerms.places`."""
        _, places, rows, _ = self.compiled.places
        roots = np.sqrt(self.weights)[self.compiled.term_of_residual]
        return self._outputs.derivatives[places] * roots[rows]

    @property
    def jacobian(self) -> Rows:
        """√W J, which is the Jacobian of `flat`."""
        return self.rows(self.terms)

    def rows(self, terms: Iterable[Term]) -> Rows:
        """Return the rows of √W J that belong to some terms, in their order."""
        numbers = self._row_numbers(terms)
        compiled = self.compiled
        return self.rows_at(compiled.derivative_places[numbers], compiled.term_of_residual[numbers])

    def rows_at(self, places: Rows, terms: Indices) -> Rows:
        """Return the rows of √W J that have these `derivative_places`, and are of these terms."""
        values = self._outputs.derivatives[places.data]
        rows = sparse_rows(values, places.indices, places.indptr, places.shape[1])
        return scaled_rows(rows, np.sqrt(self.weights[terms]))

    def by_term(self, terms: Sequence[Term], values: Floats) -> dict[Term, Floats]:
        """Return values that belong to the `rows` of some terms as each term's own (B, r)."""
        shapes = [(term.blocks.count, len(term.blocks.outputs)) for term in terms]
        parts = np.split(values, np.cumsum([count * height for count, height in shapes], dtype=int))
        return dict(zip(terms, map(np.reshape, parts, shapes), strict=False))

    def factor(
        self,
        prior: Floats | float = 0.0,
        scale: Callable[[Term], float] = lambda term: 1.0,
        faint: float = FAINT,
    ) -> SquareRootFactor:
        """Return the factor of JᵀWJ and a `prior`, which is each unknown's range over its SD.

        Each term's rows are multiplied by its `scale`, or with 0 left out. Every unknown has a
        `faint` prior besides, but for those states of a local model that its steps decide, where
        it would double the cost. All factors of the same terms share their symbolic step.
        """
        compiled = self.compiled
        counted = [term for term in self.terms if scale(term)]
        scales = np.array([scale(term) for term in self.terms], dtype=float)
        factors = scales[compiled.term_of_residual]
        rows = scaled_rows(self.rows(counted), factors[factors != 0])
        layout = compiled.layout
        has_steps = any(term.kind is TermKind.MODEL for term in counted)
        floor = np.zeros(layout.size)
        floor[layout.deciding if has_steps and layout.problem.is_local else slice(None)] = faint
        return SquareRootFactor(layout, compiled.assembly_tree, rows, np.hypot(prior, floor))

    @cached_property
    def gradient(self) -> Floats:
        """The action's gradient, Jᵀ W r."""
        values, derivatives, _ = self._outputs
        return self.compiled.batch(1).pull_back(derivatives, self.weights, values)

    @cached_property
    def gradient_without_model(self) -> Floats:
        """The gradient without the model's share, which at a high R_f is mostly rounding."""
        terms = zip(self.terms, self.residuals, strict=True)
        return self.pulled_back({term: r for term, r in terms if term.kind is not TermKind.MODEL})

    def pulled_back(self, values: Mapping[Term, Floats]) -> Floats:
        """Return Jᵀ W v, where v holds values (B, r) for some of the terms and zero for others."""
        roots = dict(zip(self.terms, np.sqrt(self.weights), strict=True))
        weighted = [roots[term] * part.ravel() for term, part in values.items()]
        return self.rows(values).T @ np.concatenate([[], *weighted])

    def pushed_forward(self, terms: Sequence[Term], move: Floats) -> dict[Term, Floats]:
        """Return J move for some terms: how their residuals (B, r) change to first order."""
        roots = dict(zip(self.terms, np.sqrt(self.weights), strict=True))
        changes = self.by_term(terms, self.rows(terms) @ move)
        return {term: change / roots[term] for term, change in changes.items()}

    def hessian_product(self, step: Floats, kind: TermKind) -> Floats:
        """Return Jᵀ W J step, for the terms of one kind."""
        batch = self.compiled.batch(1)
        derivatives = self._outputs.derivatives
        weights = self.weights * [term.kind is kind for term in self.terms]
        return batch.pull_back(derivatives, weights, batch.push_forward(derivatives, step))

    def second_order_correction(self, step: Floats, reached: Evaluation) -> Floats:
        """Return Jᵀ W (r(z + step) − r − J step), given the evaluation that the step `reached`.

        Solving the normal equations for it gives the geodesic acceleration (Transtrum and Sethna,
        2012), which bends a step back into a curved valley.
        """
        batch = self.compiled.batch(1)
        values, derivatives, _ = self._outputs
        unpredicted = reached._outputs.values - values - batch.push_forward(derivatives, step)
        return batch.pull_back(derivatives, self.weights, unpredicted)

    def add_hessian(self, exact: bool, matrix: Floats, slots: Indices) -> None:
        """Add Jᵀ W J to a matrix as `Gram` does, and if `exact` the residuals' own curvature."""
        gram = self.compiled.gram
        if exact:
            second = self._action.outputs(self.z, self._readings, 2).derivatives
            gram.add_exact(self.compiled.batch(2), second, self.weights, matrix, slots)
        else:
            gram.add(self._outputs.derivatives, self.weights, matrix, slots)

    def hessian(self, exact: bool) -> Floats:
        """Return the Hessian's entries at `CompiledTerms.sparsity`."""
        slots, diagonal = self.compiled.slots
        entries = np.zeros(len(slots))
        self.add_hessian(exact, entries, slots)
        entries[diagonal] *= 2
        return entries

    def _row_numbers(self, terms: Iterable[Term]) -> Indices:
        spans = [self.compiled.rows_of[term] for term in terms]
        return np.concatenate([np.arange(0), *(np.arange(span.start, span.stop) for span in spans)])
