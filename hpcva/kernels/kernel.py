"""Expressions differentiated once, at a single time point, and evaluated at all times together.

Shapes: r expressions of c variables and k knowns, at P points. `arguments` is (c + k, P).
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices, Mask
from hpcva.problem.functions import NUMPY_FORMS, Step


class _Vector:
    """Expressions evaluated as a matrix of coefficients times their distinct summands.

    Rates are mostly sums over a few shared terms, so this takes a fraction of the NumPy calls
    that evaluating each expression would.
    """

    def __init__(
        self,
        expressions: Sequence[sympy.Expr],
        symbols: Sequence[sympy.Symbol],
        derivative: bool = False,
    ) -> None:
        self._derivative = derivative
        rows: dict[sympy.Expr, int] = {sympy.S.One: 0}
        entries = []
        for column, expression in enumerate(expressions):
            for summand in sympy.Add.make_args(expression):
                constant = summand.is_number
                coefficient, term = (summand, sympy.S.One) if constant else summand.as_coeff_Mul()
                entries.append((rows.setdefault(term, len(rows)), column, float(coefficient)))
        matrix = np.zeros((len(rows), len(expressions)))
        for row, column, coefficient in entries:
            matrix[row, column] += coefficient
        self._constant, self._matrix = matrix[0], matrix[1:]
        self._terms = sympy.lambdify(
            [symbols], list(rows)[1:], [NUMPY_FORMS, np], cse=True, docstring_limit=0
        )

    def __call__(self, arguments: Floats) -> Floats:
        terms = np.array(self._terms(arguments)).reshape(len(self._matrix), *arguments.shape[1:])
        if self._derivative and not np.isfinite(terms.sum()):
            # Where the value is finite, this is a root or power of a fixed zero, whose slope is
            # never used, or a saturated logistic, whose slope is zero.
            terms[~np.isfinite(terms)] = 0
        values = terms.T @ self._matrix
        values += self._constant
        return values


class Kernel:
    """Values, Jacobian and weighted Hessian of a vector of expressions."""

    def __init__(
        self, expressions: Sequence[sympy.Expr], variables: Sequence[str], knowns: Sequence[str]
    ) -> None:
        # Numbered symbols keep the user's names out of the generated code.
        numbered = {
            sympy.Symbol(name): sympy.Symbol(f"a{index}")
            for index, name in enumerate([*variables, *knowns])
        }
        self._symbols = list(numbered.values())
        self._column = {symbol: i for i, symbol in enumerate(self._symbols[: len(variables)])}
        self._expressions = [expression.xreplace(numbered) for expression in expressions]
        self._values = _Vector(self._expressions, self._symbols)
        self.shape = (len(expressions), len(variables))

    def values(self, arguments: Floats) -> Floats:
        """(P, r), or (r,) for a single point given as (c + k,)."""
        return self._values(arguments)

    def jacobian(self, arguments: Floats) -> Floats:
        """(P, r, c)."""
        positions, evaluate = self._jacobian
        dense = np.zeros((arguments.shape[1], self.shape[0] * self.shape[1]))
        dense[:, positions] = evaluate(arguments)
        return dense.reshape(arguments.shape[1], *self.shape)

    def hessian(self, arguments: Floats, weights: Floats) -> Floats:
        """(P, c, c): the Hessians of the expressions, summed with `weights` (P, r)."""
        (row, first, second), evaluate = self._hessian
        dense = np.zeros((arguments.shape[1], self.shape[1], self.shape[1]))
        points = np.arange(len(dense))[:, None]
        np.add.at(dense, (points, first, second), evaluate(arguments) * weights[:, row])
        return dense

    @cached_property
    def pattern(self) -> Mask:
        """(r, c): where the Jacobian can be nonzero."""
        pattern = np.zeros(self.shape, dtype=bool)
        pattern.flat[self._jacobian[0]] = True
        return pattern

    @cached_property
    def linear(self) -> bool:
        """Whether a constant and a constant Jacobian give the values."""
        steps = (call for expression in self._expressions for call in expression.atoms(Step))
        parts = (*self._slopes.values(), *steps)
        return not any(part.free_symbols & self._column.keys() for part in parts)

    @cached_property
    def _slopes(self) -> dict[tuple[int, int], sympy.Expr]:
        return {
            (row, column): slope
            for row, expression in enumerate(self._expressions)
            for column, slope in self._gradient(expression)
        }

    @cached_property
    def _jacobian(self) -> tuple[Indices, _Vector]:
        positions = np.array([r * self.shape[1] + c for r, c in self._slopes], dtype=np.intp)
        return positions, _Vector(list(self._slopes.values()), self._symbols, derivative=True)

    @cached_property
    def _hessian(self) -> tuple[Indices, _Vector]:
        entries = {
            (row, first, second): curvature
            for (row, first), slope in self._slopes.items()
            for second, curvature in self._gradient(slope)
        }
        positions = np.array(list(entries), dtype=np.intp).reshape(-1, 3).T
        return positions, _Vector(list(entries.values()), self._symbols, derivative=True)

    def _gradient(self, expression: sympy.Expr) -> list[tuple[int, sympy.Expr]]:
        columns = sorted(self._column[s] for s in expression.free_symbols if s in self._column)
        return [(column, expression.diff(self._symbols[column])) for column in columns]


@lru_cache(maxsize=256)
def kernel_for(
    expressions: tuple[sympy.Expr, ...], variables: tuple[str, ...], knowns: tuple[str, ...]
) -> Kernel:
    """A kernel, shared with every other task of this process that has the same equations."""
    return Kernel(expressions, variables, knowns)
