"""The residuals of a sparse least-squares problem whose rows differ hugely in weight.

The residual of a heavy row is tiny, and t − J δ would leave nothing of it but rounding. So it is
an unknown of its own, in the augmented system (Björck, 1967). With S for the diagonal that scales
each row of J to a largest entry of 1, and φ for a faint prior on δ,

    ⎡  S²     S J ⎤ ⎡ μ ⎤   ⎡ S t ⎤
    ⎣ (S J)ᵀ  −φ² ⎦ ⎣ δ ⎦ = ⎣  0  ⎦,    and the residuals are S μ.

In order of time this is a band with a border. It is solved as a boundary-value problem, so the
sensitivities of a chaotic model, which grow without limit, are never formed.
"""

from typing import Any

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.posterior.square_root_factor import FAINT
from hpcva.simulate.layout import Layout

BORDER_PRIOR = 0.01  # an SD of 100 ranges: the border's pivots are squares, and need more room
_NO_PIVOT = 2.0**-300  # scales the border's equations, which as pivots would fill the whole band
_MOST_ENTRIES = 1e7  # of the factor and the solutions, which then take about 100 MB and a second
_FACTOR_WIDTH = 12  # entries of the factor for each unknown, in units of a node's width
_SOLUTIONS = 300  # entries of the right-hand sides and their solutions, for each unknown


class Projection:
    """The map from targets t to the residuals t − J δ at the δ that makes those least.

    The sparse J has a column for each entry of the layout's vector. Of a large problem only the
    first nodes are taken, with the rows that read no others.

    Attributes:
        kept: Which rows are taken. The others have residuals of zero.
    """

    def __init__(self, layout: Layout, jacobian: Any) -> None:
        from scipy import sparse  # slow to import

        self._ranges = layout.range * layout.free
        scaled = sparse.csr_array(jacobian @ sparse.diags_array(self._ranges))
        column_nodes = _column_nodes(layout)
        row_nodes = _row_nodes(layout, scaled, column_nodes)
        end = _affordable_nodes(layout)
        self.kept = (row_nodes < end) | (row_nodes == layout.nodes.count)
        border = _border(layout)
        read = abs(scaled).T @ self.kept > 0
        self._columns = np.flatnonzero(read)
        scaled = scaled[self.kept]
        self._scales = 1 / np.maximum(abs(scaled).max(axis=1).toarray().ravel(), 1)
        scaled = sparse.diags_array(self._scales) @ scaled[:, self._columns]
        priors = np.where(border, BORDER_PRIOR, FAINT)[read]
        diagonal = sparse.diags_array(np.r_[self._scales**2, -(priors**2)])
        system = sparse.block_array([[None, scaled], [scaled.T, None]]) + diagonal
        self._equation_scales = np.where(border, _NO_PIVOT, 1)[read]
        system = (
            sparse.diags_array(np.r_[np.ones_like(self._scales), self._equation_scales]) @ system
        )
        self._order = np.argsort(np.r_[row_nodes[self.kept], column_nodes[read]], kind="stable")
        self._factor = factorised(system.tocsr()[self._order][:, self._order], "NATURAL")

    def residuals(self, targets: Floats) -> Floats:
        """Return the residuals (rows, k) of k sets of targets."""
        gradients = np.zeros((len(self._columns), targets.shape[1]))
        return self._solve(self._scales[:, None] * targets[self.kept], gradients)

    def influences(self, places: Indices) -> Floats:
        """Return the derivatives (rows, places) of some entries of δ by the targets."""
        factors = (self._ranges[self._columns] * self._equation_scales)[:, None]
        gradients = factors * (self._columns[:, None] == places)
        return self._solve(np.zeros((len(self._scales), len(places))), gradients)

    def _solve(self, upper: Floats, lower: Floats) -> Floats:
        """Return S μ, given the two parts of the right-hand sides."""
        solutions = np.vstack([upper, lower])
        solutions[self._order] = self._factor.solve(solutions[self._order])
        residuals = np.zeros((len(self.kept), upper.shape[1]))
        residuals[self.kept] = self._scales[:, None] * solutions[: len(upper)]
        return residuals


def factorised(matrix: Any, order: str) -> Any:
    """Return SuperLU's factors in one of its orders. Raises FloatingPointError."""
    from scipy.sparse.linalg import splu  # slow to import

    try:
        return splu(matrix.tocsc(), order)
    except RuntimeError:
        raise FloatingPointError("the system is singular") from None


def _border(layout: Layout) -> Mask:
    """Return the unknowns (n,) that are off the path, and that no equation decides."""
    border = np.arange(layout.size) >= layout.shared_start
    border[layout.static] = True
    return border


def _column_nodes(layout: Layout) -> Indices:
    """Return the node of each unknown: its group's last if it is static, or if shared one more."""
    nodes = np.append(layout.nodes.last, layout.nodes.count)[layout.owners]
    nodes[: layout.path_size] = np.arange(layout.path_size) // layout.width
    return nodes


def _row_nodes(layout: Layout, jacobian: Any, column_nodes: Indices) -> Indices:
    """Return the last node of the path that each row reads, or else the first of its unknowns'."""
    rows, columns = jacobian.nonzero()
    on_path = columns < layout.path_size
    last = np.full(jacobian.shape[0], -1)
    np.maximum.at(last, rows[on_path], column_nodes[columns[on_path]])
    first = np.full(jacobian.shape[0], layout.nodes.count)
    np.minimum.at(first, rows, column_nodes[columns])
    return np.where(last < 0, first, last)


def _affordable_nodes(layout: Layout) -> int:
    border = layout.own + layout.size - layout.shared_start
    entries = layout.width * (_FACTOR_WIDTH * layout.width + 2 * border + _SOLUTIONS)
    if layout.jumps:  # whose equations must be pivots, and fill the rest of their group
        longest = layout.width * np.bincount(layout.nodes.group).max()
        entries += layout.width * int(min(longest, np.sqrt(_MOST_ENTRIES)))
    return int(_MOST_ENTRIES / entries)
