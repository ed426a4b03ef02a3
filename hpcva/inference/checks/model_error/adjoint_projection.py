"""The same residuals as `projection` gives, for a local model, whose band would be too wide.

The steps' rows M are so heavy that they hold, and the other rows are A. The posterior's sparse
factor gives the fit δ, and so the residuals r of A. Those of the steps would be lost to rounding,
and come from the adjoint equations of the states x instead:

    M_xᵀ r_M = −A_xᵀ r

These run backward in time, and so magnify rounding as far as the model magnifies a disturbance.
The same equations must hold for the other unknowns too, which shows whether it has been too far.
"""

import numpy as np

from hpcva.arrays import Floats, Indices, Mask, Rows
from hpcva.inference.checks.model_error.projection import BORDER_PRIOR, factorised
from hpcva.posterior.compiled import CompiledTerms
from hpcva.posterior.square_root_factor import SquareRootFactor

_IMBALANCE = 1e-4  # of the forces on the unknowns, beyond which the adjoint has lost its digits
_BATCH = 16  # right-hand sides at once, each of which needs a few vectors of the path's length


class _Recursion:
    """Solves with a square M_x one node after another, given the node of each of its columns.

    Its rows are sorted by their last column, which makes it block lower triangular. The factors of
    the diagonal blocks are all that is kept, where those of the whole would fill in.
    """

    def __init__(self, matrix: Rows, nodes: Indices) -> None:
        last = np.maximum.reduceat(matrix.indices, matrix.indptr[:-1])
        self._order = np.argsort(last, kind="stable")
        rows = matrix[self._order]
        columns = rows.tocsc()
        closed = last[self._order] == np.arange(len(last))
        ends = np.flatnonzero(closed[:-1] & (np.diff(nodes) > 0)) + 1
        self._blocks = [
            (span, rows[span], columns[:, span].T, factorised(rows[span, span], "COLAMD"))
            for span in map(slice, [0, *ends], [*ends, len(last)])
        ]

    def forward(self, right: Floats) -> Floats:
        """Return M_x⁻¹ right."""
        solution = np.zeros(right.shape)
        for span, rows, _, factor in self._blocks:
            solution[span] = factor.solve(right[self._order[span]] - rows @ solution)
        return solution

    def backward(self, right: Floats) -> Floats:
        """Return M_x⁻ᵀ right."""
        solution = np.zeros(right.shape)
        for span, _, columns, factor in reversed(self._blocks):
            solution[span] = factor.solve(right[span] - columns @ solution, trans="T")
        return solution[np.argsort(self._order)]


class AdjointProjection:
    """The map from targets to residuals, for a Jacobian within the pattern of some terms.

    `of_model` says which of its rows are M.

    Attributes:
        kept: Which rows are taken, which is all.
    """

    def __init__(self, terms: CompiledTerms, jacobian: Rows, of_model: Mask) -> None:
        layout = terms.layout
        self.kept = np.ones(len(of_model), dtype=bool)
        self._of_model = of_model
        self._deciding = layout.deciding
        self._states = np.setdiff1d(np.flatnonzero(layout.free), layout.deciding)
        self._ranges = layout.range[:, None]
        steps = jacobian[of_model]
        by_states = steps[:, self._states]
        if len(self._states) != of_model.sum() or not np.diff(by_states.indptr).all():
            raise FloatingPointError("the steps do not decide the states")
        prior = np.zeros(layout.size)
        prior[layout.deciding] = BORDER_PRIOR
        self._factor = SquareRootFactor(layout, terms.assembly_tree, jacobian, prior)
        self._light = jacobian[~of_model]
        self._by_deciding = steps[:, self._deciding]
        self._by_states = _Recursion(by_states, self._states // layout.width)

    def residuals(self, targets: Floats) -> Floats:
        """Return the residuals (rows, k) of k sets of targets."""
        residuals = np.empty_like(targets)
        for first in range(0, targets.shape[1], _BATCH):
            batch = targets[:, first : first + _BATCH]
            light = batch[~self._of_model]
            if batch[self._of_model].any():
                kicked = self._by_states.forward(batch[self._of_model])
                light -= self._light[:, self._states] @ kicked
            forces = np.zeros((self._light.shape[1], light.shape[1]))
            residuals[:, first : first + _BATCH] = self._balanced(light, forces)
        return residuals

    def influences(self, places: Indices) -> Floats:
        """Return the derivatives (rows, places) of some entries of the fit by the targets."""
        influences = np.empty((len(self.kept), len(places)))
        for first in range(0, len(places), _BATCH):
            batch = places[first : first + _BATCH]
            forces = (np.arange(self._light.shape[1])[:, None] == batch).astype(float)
            targets = np.zeros((self._light.shape[0], len(batch)))
            influences[:, first : first + _BATCH] = self._balanced(targets, forces)
        return influences

    def _balanced(self, targets: Floats, forces: Floats) -> Floats:
        """Return the residuals r (rows, k) with Jᵀ r = `forces`, given the targets of A."""
        pulls = self._light.T @ targets - forces
        fit = self._factor.solve(pulls)
        light = targets - self._light @ fit
        unbalanced = self._light.T @ light - forces
        heavy = self._by_states.backward(-unbalanced[self._states])
        deciding = self._deciding
        ranges = self._ranges[deciding]
        total = (unbalanced[deciding] + self._by_deciding.T @ heavy) * ranges
        imbalance = total - BORDER_PRIOR**2 * fit[deciding] / ranges
        if not np.linalg.norm(imbalance) <= _IMBALANCE * np.linalg.norm(pulls * self._ranges):
            raise FloatingPointError("the adjoint has lost its digits")
        residuals = np.empty((len(self.kept), light.shape[1]))
        residuals[~self._of_model] = light
        residuals[self._of_model] = heavy
        return residuals
