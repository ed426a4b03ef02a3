"""The action of an experiment, with its gradient and the entries of its Hessian."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcva.action.layout import Layout
from hpcva.action.term import Kind, Rows, Term
from hpcva.action.terms import terms_of
from hpcva.arrays import Floats, Indices
from hpcva.kernels.blocks import Batch, Outputs
from hpcva.kernels.gram import Gram
from hpcva.kernels.tiling import Tiling
from hpcva.problem.problem import Problem


class Action:
    """½ Σ residual², in which the model's residuals count `stiffness` times."""

    def __init__(
        self,
        problem: Problem,
        terms: Callable[[Layout], Iterable[Term]] = terms_of,
        more: Iterable[Term] = (),
    ) -> None:
        self.problem, self.layout = problem, Layout(problem)
        self.terms = [*terms(self.layout), *more]
        self.exact = problem.ladder.exact_hessian
        self._stiffened = np.array([term.kind is Kind.MODEL for term in self.terms])
        self._refreshes = [term.refresh for term in self.terms if term.refresh]
        self._batches: dict[int, Batch] = {}
        self._weights = np.ones(len(self.terms))
        self._frozen: Floats | None = None
        self._shifts: Floats | None = None

    def evaluate(self, z: Floats, stiffness: float) -> "Evaluation":
        return Evaluation(self, z, np.where(self._stiffened, stiffness, self._weights))

    def linearise(self, z: Floats, stiffness: float) -> "Linearisation":
        return Linearisation(self, z, np.where(self._stiffened, stiffness, self._weights))

    def rescale(self, values: Sequence[float] | Floats) -> None:
        """Give the estimated scales other values, as `problem` then has them."""
        built = self.layout.problem
        self.problem = built.at_scales(values)
        both = zip(built.scales, built.scale_values, values, strict=True)
        weights = {scale.label: (before / now) ** 2 for scale, before, now in both}
        self._weights = np.array([weights.get(term.scale, 1.0) for term in self.terms])
        for term, measurement in zip(self.terms, self.problem.measurements, strict=False):
            if term.density:
                term.density.noise.measurement = measurement
        self.freeze(self._frozen)

    def with_pinned(self, pinned: Mapping[str, float]) -> "Action":
        """The same terms, as they now are, with other static unknowns held."""
        held = copy(self)
        held.layout = Layout(replace(self.layout.problem, pinned=pinned))
        for cached in ("gram", "listed"):
            vars(held).pop(cached, None)
        return held

    def shift(self, targets: Sequence[Floats] | None) -> None:
        """Hold each term's residuals to these (B, r), and not to zero."""
        self._shifts = None if targets is None else self.batch(0).laid_out(targets)

    def freeze(self, z: Floats | None) -> None:
        """Make each density a parabola about z; with None, itself again."""
        self._frozen = z
        for term in self.terms:
            if term.density:
                term.density.freeze(z)

    @contextmanager
    def frozen(self, z: Floats | None) -> Iterator[None]:
        before = self._frozen
        self.freeze(z)
        try:
            yield
        finally:
            self.freeze(before)

    def batch(self, order: int) -> Batch:
        if order not in self._batches:
            members = [term.blocks for term in self.terms]
            self._batches[order] = Batch(members, self.layout.size, order)
        return self._batches[order]

    def outputs(self, z: Floats, order: int) -> Outputs:
        for refresh in self._refreshes:
            refresh(z, order)
        outputs = self.batch(order)(z)
        return outputs if self._shifts is None else self.batch(order).less(outputs, self._shifts)

    @cached_property
    def places(self) -> tuple[Indices, ...]:
        return self.batch(1).places()

    @cached_property
    def term_of_residual(self) -> Indices:
        sizes = [term.blocks.count * len(term.blocks.outputs) for term in self.terms]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def gram(self) -> Gram:
        return Gram(self.batch(1), self.layout.free)

    def tiling(self) -> Tiling:
        """Of the Hessian's Cholesky factor, in the free unknowns."""
        return Tiling(self.gram.places, self.layout.segments(), self.layout.size)

    @property
    def sparsity(self) -> tuple[Indices, Indices]:
        """The row and column of each entry of the Hessian's lower triangle; repeats add up.

        The entries of a fixed unknown may be missing.
        """
        first, second = map(np.concatenate, zip(*self.gram.places(), strict=True))
        return np.maximum(first, second), np.minimum(first, second, out=second)

    @cached_property
    def listed(self) -> tuple[Indices, Indices]:
        """A slot of its own for each of those entries, and the ones that are on the diagonal."""
        return np.arange(self.gram.count, dtype=np.int32), np.flatnonzero(np.equal(*self.sparsity))


class Evaluation:
    """The residuals at one point. There is a weight for each term."""

    _order = 0

    def __init__(self, action: Action, z: Floats, weights: Floats) -> None:
        self._action, self.z, self.weights = action, z, weights
        self._outputs = action.outputs(z, self._order)
        self._parts = (weights * self._outputs.squares).tolist()
        self.value: float = sum(self._parts) / 2

    @cached_property
    def residuals(self) -> list[Floats]:
        """For each term, (B, r)."""
        batch = self._action.batch(self._order)
        return [batch.values(index, self._outputs.values) for index in range(len(self.weights))]

    @property
    def flat(self) -> Floats:
        """All the weighted residuals in one list."""
        values, terms = self._action.places[0], self._action.term_of_residual
        return self._outputs.values[values] * np.sqrt(self.weights)[terms]

    @property
    def joint(self) -> float:
        """The value, with each density's term at its true size. It may be negative."""
        parts = zip(self._action.terms, self._parts, strict=True)
        return sum(
            float(of.noise.nll(of.reading(self.z)).sum()) if (of := term.density) else part / 2
            for term, part in parts
        )

    def part(self, kind: Kind) -> float:
        """What the terms of one kind add to the action."""
        parts = zip(self._action.terms, self._parts, strict=True)
        return sum(part for term, part in parts if term.kind is kind) / 2


class Linearisation(Evaluation):
    """The residuals and their Jacobian J at one point. W is the weight of each residual's term."""

    _order = 1

    @cached_property
    def jacobians(self) -> list[Floats]:
        """For each term, (B, r, c)."""
        batch = self._action.batch(1)
        return [batch.jacobian(index, self._outputs.slopes) for index in range(len(self.weights))]

    @cached_property
    def entries(self) -> Floats:
        """The slopes of `flat`, at `Action.places`."""
        _, slopes, rows, _ = self._action.places
        roots = np.sqrt(self.weights)[self._action.term_of_residual]
        return self._outputs.slopes[slopes] * roots[rows]

    def rows(self, penalties: float = 1.0) -> list[Rows]:
        """The weighted Jacobian, with the rows of the penalties scaled by `penalties`."""
        terms = zip(self._action.terms, self.weights, self.jacobians, strict=True)
        return [
            (term.columns, rows * np.sqrt(weight) * (penalties if term.kind is Kind.PENALTY else 1))
            for term, weight, rows in terms
            if penalties or term.kind is not Kind.PENALTY
        ]

    @cached_property
    def gradient(self) -> Floats:
        values, slopes, _ = self._outputs
        return self._action.batch(1).pull_back(slopes, self.weights, values)

    def departure(self, step: Floats, reached: Evaluation) -> Floats:
        """(n,): Jᵀ W times the part of the residuals after `step` that J does not predict."""
        batch, (values, slopes, _) = self._action.batch(1), self._outputs
        surprise = reached._outputs.values - values - batch.push_forward(slopes, step)
        return batch.pull_back(slopes, self.weights, surprise)

    def add_hessian(self, exact: bool, matrix: Floats, slots: Indices) -> None:
        """Jᵀ W J, and if `exact` the residuals' own curvature, as `Gram` adds it to a matrix."""
        action = self._action
        if exact:
            second = action.outputs(self.z, 2).slopes
            action.gram.add_exact(action.batch(2), second, self.weights, matrix, slots)
        else:
            action.gram.add(self._outputs.slopes, self.weights, matrix, slots)

    def hessian(self, exact: bool) -> Floats:
        """The entries at `Action.sparsity`."""
        slots, diagonal = self._action.listed
        entries = np.zeros(len(slots))
        self.add_hessian(exact, entries, slots)
        entries[diagonal] *= 2
        return entries
