"""The action of an experiment, with its gradient and the entries of its Hessian."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpcva.action.layout import Layout
from hpcva.action.term import Kind, Term
from hpcva.action.terms import terms_of
from hpcva.arrays import Floats, Indices, summed
from hpcva.problem.problem import Problem


class Action:
    """½ Σ residual², in which the model's residuals count `stiffness` times."""

    def __init__(self, problem: Problem) -> None:
        self.layout = Layout(problem)
        self.terms: list[Term] = list(terms_of(self.layout))
        self.exact = problem.ladder.exact_hessian
        self._columns = np.concatenate([term.columns.ravel() for term in self.terms])

    def weights(self, stiffness: float) -> list[float]:
        return [stiffness if term.kind is Kind.MODEL else 1.0 for term in self.terms]

    def evaluate(self, z: Floats, stiffness: float) -> "Evaluation":
        return Evaluation(self, self.weights(stiffness), [term.residuals(z) for term in self.terms])

    def linearise(self, z: Floats, stiffness: float) -> "Linearisation":
        return Linearisation(self, self.weights(stiffness), z)

    def scatter(self, blocks: Sequence[Floats]) -> Floats:
        """(n,): the sum of one (B, c) array for each term, over the term's columns."""
        return summed(self._columns, np.concatenate(blocks, axis=None), self.layout.size)

    @cached_property
    def sparsity(self) -> tuple[Indices, Indices]:
        """The row and column of each entry of the Hessian's lower triangle; repeats add up."""
        rows, columns = [], []
        for term, kept in zip(self.terms, self.kept, strict=True):
            row, column = np.divmod(kept, max(term.columns.shape[1], 1))
            rows.append(term.columns[:, row])
            columns.append(term.columns[:, column])
        first, second = np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)
        return np.maximum(first, second), np.minimum(first, second, out=second)

    @cached_property
    def folded(self) -> Indices:
        """Entries off a block's diagonal whose two columns are one unknown. They count twice."""
        masks = [
            np.tile(
                np.not_equal(*np.divmod(kept, max(term.columns.shape[1], 1))), len(term.columns)
            )
            for term, kept in zip(self.terms, self.kept, strict=True)
        ]
        return np.flatnonzero(np.concatenate(masks) & np.equal(*self.sparsity))

    @cached_property
    def kept(self) -> list[Indices]:
        """For each term, the entries of a flattened (c, c) block that go into the Hessian."""
        patterns = [term.pattern.astype(float) for term in self.terms]
        return [np.flatnonzero(np.tril(pattern.T @ pattern)) for pattern in patterns]


class Evaluation:
    """The residuals at one point."""

    def __init__(self, action: Action, weights: list[float], residuals: list[Floats]) -> None:
        self._action, self.weights, self.residuals = action, weights, residuals
        self._parts = [
            w * float(np.vdot(r, r)) / 2 for w, r in zip(weights, residuals, strict=True)
        ]
        self.value = sum(self._parts)

    def part(self, kind: Kind) -> float:
        """What the terms of one kind add to the action."""
        parts = zip(self._action.terms, self._parts, strict=True)
        return sum(part for term, part in parts if term.kind is kind)


class Linearisation(Evaluation):
    """The residuals and their Jacobian J at one point. W is the weight of each residual's term."""

    def __init__(self, action: Action, weights: list[float], z: Floats) -> None:
        pairs = [term.linearise(z) for term in action.terms]
        super().__init__(action, weights, [residuals for residuals, _ in pairs])
        self.z, self.jacobians = z, [jacobian for _, jacobian in pairs]

    @cached_property
    def gradient(self) -> Floats:
        return self.pull_back(self.residuals)

    def pull_back(self, residuals: Sequence[Floats]) -> Floats:
        """(n,): Jᵀ W residuals."""
        parts = zip(self.weights, residuals, self.jacobians, strict=True)
        return self._action.scatter(
            [(weight * r)[:, None] @ jacobian for weight, r, jacobian in parts]
        )

    def departure(self, step: Floats, reached: Evaluation) -> Floats:
        """(n,): Jᵀ W times the part of the residuals after `step` that J does not predict."""
        parts = zip(
            self._action.terms, self.residuals, self.jacobians, reached.residuals, strict=True
        )
        return self.pull_back(
            [
                after - before - (jacobian @ step[term.columns][:, :, None])[:, :, 0]
                for term, before, jacobian, after in parts
            ]
        )

    def hessian(self, exact: bool) -> Floats:
        """The entries at `Action.sparsity`: Jᵀ W J, and if `exact` the residuals' own curvature."""
        entries = []
        for term, kept, weight, residuals, jacobian in zip(
            self._action.terms, self._action.kept, self.weights, self.residuals, self.jacobians,
            strict=True,
        ):  # fmt: skip
            weighted = weight * jacobian
            single = jacobian.shape[1] == 1  # matmul is slow on many tiny outer products
            blocks = jacobian.mT * weighted if single else jacobian.mT @ weighted
            if exact and not term.linear:
                blocks += term.hessian(self.z, weight * residuals)
            entries.append(blocks.reshape(len(blocks), -1).take(kept, axis=1))
        joined = np.concatenate(entries, axis=None)
        joined[self._action.folded] *= 2
        return joined
