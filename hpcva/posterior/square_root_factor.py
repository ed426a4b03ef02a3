"""The banded Cholesky factor R of JᵀJ, and the variances that follow from it.

At a high R_f the Hessian's eigenvalues span sixteen orders of magnitude, and forming JᵀJ rounds
away the small ones: the very ones that set the uncertainty. So R is found by QR of J itself, one
node after another, and covariances are carried back as square roots. That is the square-root
information smoother of Paige and Saunders (1977), with a border for the static unknowns. Both
sweeps take time linear in the baseline.

A *window* holds the unknowns of `span` consecutive nodes, which are its *band*, and then its
*border*: their group's own static unknowns and the shared ones. Within it, each unknown is measured
in units of its range.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, summed
from hpcva.kernels.householder import lapack, triangular_factor
from hpcva.posterior.term import Rows
from hpcva.simulate.layout import Layout

FAINT = 1e-5  # a prior this weak changes no estimate's SD, and keeps a flat direction finite
_WIDE = 160  # a window from which it pays to update a triangle, not to factorise it afresh
_HEAVY = 1e12  # an entry beside which an update, which cannot pivot, rounds light rows away
_LAPACK_BLOCK = 16  # columns that such an update takes at once
_GROWTH = 1.5  # a covariance root's columns over its rows, from which it is worth compressing


class _SortedRows(NamedTuple):
    """Rows in a window's coordinates, sorted by the first node that each depends on."""

    rows: Floats
    starts: Indices  # where each node's rows begin
    order: Indices  # the place that each row had before

    def of_node(self, node: int) -> slice:
        return slice(self.starts[node], self.starts[node + 1])


class SquareRootFactor:
    """R with RᵀR = JᵀJ + diag(prior / range)², where `prior` has an entry for each unknown."""

    def __init__(
        self, layout: Layout, jacobian: Sequence[Rows], prior: Floats | float = 0.0
    ) -> None:
        self._layout = layout
        self._span = max(int(self._nodes(columns)[1].max(initial=0)) + 1 for columns, _ in jacobian)
        self._band = self._span * layout.width
        self._border = layout.own + layout.size - layout.shared_start
        self._window = self._band + self._border
        self._node_rows = np.empty((layout.nodes.count, layout.width, self._window))
        self._own_rows = np.empty((len(layout.nodes.first), layout.own, self._border))
        prior = np.hypot(np.broadcast_to(prior, layout.size), FAINT)
        shared = self._factorise(self._sorted(jacobian), prior)
        self._shared_inverse = _solve(shared, np.eye(len(shared)))

    @property
    def log_determinant(self) -> float:
        """The logarithm of R's determinant, which is half that of the Hessian."""
        pivots = [np.diagonal(rows, 0, 1, 2).ravel() for rows in (self._node_rows, self._own_rows)]
        pivots.append(1 / np.diag(self._shared_inverse))
        return float(np.log(np.abs(np.concatenate(pivots))).sum())

    @property
    def static_root(self) -> Floats:
        """A matrix which, times its transpose, is the covariance of the reported static unknowns.

        It has a column for each unknown of the border, in the order of the vector.
        """
        layout = self._layout
        root = np.zeros((len(layout.static), layout.size - layout.path_size))
        for group in range(len(self._own_rows)):
            at = self.border_of(group)
            rows = np.flatnonzero(np.isin(layout.static, at))
            inverse = self._border_inverse(group)[np.searchsorted(at, layout.static[rows])]
            root[np.ix_(rows, at - layout.path_size)] = inverse
        return layout.range[layout.static, None] * root

    @property
    def static_sd(self) -> Floats:
        return _row_norms(self.static_root)

    def deviations(self, probes: Sequence[Rows] = ()) -> tuple[Floats, list[Floats]]:
        """Return the SD of every unknown (n,), and of each probe's rows (B r,) as linear functions.

        This is the backward sweep. It carries a square root of the covariance of each window.
        """
        layout = self._layout
        width = layout.width
        probed = self._sorted(probes)
        unknown_sds = np.empty(layout.size)
        probe_sds = np.empty(len(probed.rows))
        identity = np.eye(width)
        overlap = np.r_[: self._band - width, self._band : self._window]  # with the window before
        for group, nodes in self._groups():
            border = self._border_inverse(group)
            unknown_sds[self.border_of(group)] = _row_norms(border)
            later = np.vstack([np.zeros((self._band - width, self._border)), border])
            for node in reversed(nodes):
                rows = self._node_rows[node]
                root = np.zeros((self._window, width + later.shape[1]))
                root[width:, width:] = later
                root[:width, :width] = identity
                root[:width, width:] = -rows[:, width:] @ later
                root[:width] = _solve(rows[:, :width], root[:width])
                unknown_sds[node * width : (node + 1) * width] = _row_norms(root[:width])
                here = probed.of_node(node)
                if here.stop > here.start:
                    probe_sds[probed.order[here]] = _row_norms(probed.rows[here] @ root)
                later = root[overlap]
                if later.shape[1] > _GROWTH * len(later):
                    later = triangular_factor(later.T).T
        ends = np.cumsum([rows.shape[0] * rows.shape[1] for _, rows in probes], dtype=int)
        return unknown_sds * layout.range, np.split(probe_sds, ends)[:-1]

    def departures(self, group: int, border: Floats, path: Floats) -> tuple[Indices, Floats]:
        """Return the places of a group's last m nodes and border, and R⁻¹ times k vectors there.

        The vectors' parts are `border` (e + s, k) and `path` (m, w, k). With standard normal
        entries, the results are draws from the Gaussian that has the covariance (RᵀR)⁻¹.
        """
        layout = self._layout
        width = layout.width
        count = border.shape[1]
        end = layout.nodes.last[group] + 1
        first = end - len(path)
        static = self._border_inverse(group) @ border
        right = path - self._node_rows[first:end, :, self._band :] @ static
        moves = self._solve_band(first, right.reshape(-1, count))
        places = np.r_[first * width : end * width, self.border_of(group)]
        scaled = np.vstack([moves, static])
        return places, layout.range[places, None] * scaled

    def solve(self, right: Floats) -> Floats:
        """Return (RᵀR)⁻¹ right."""
        layout = self._layout
        halfway = self._solve_transposed(right * layout.range)
        solution = np.zeros(layout.size)
        for group, nodes in self._groups():
            path = halfway[nodes.start * layout.width : nodes.stop * layout.width]
            border = halfway[self.border_of(group), None]
            places, moves = self.departures(group, border, path.reshape(-1, layout.width, 1))
            solution[places] = moves[:, 0]
        return solution

    def border_of(self, group: int) -> Indices:
        """Return where a group's own static unknowns are in z, and then the shared ones."""
        layout = self._layout
        first = layout.path_size + group * layout.own
        return np.r_[first : first + layout.own, layout.shared_start : layout.size]

    def _groups(self) -> Iterator[tuple[int, range]]:
        """Yield each group's index and its nodes."""
        nodes = self._layout.nodes
        return enumerate(map(range, nodes.first, nodes.last + 1))

    def _factorise(self, jacobian: _SortedRows, prior: Floats) -> Floats:
        """Fill in the rows of R by the forward sweep, and return those of the shared unknowns."""
        layout = self._layout
        width = layout.width
        own = layout.own
        later = self._band - width
        identity = np.eye(width, self._window)
        carried = np.zeros((self._window - width, self._window - width))
        for group, nodes in self._groups():
            for node in nodes:
                priors = identity * prior[node * width : (node + 1) * width, None]
                factor = self._absorbed(carried, jacobian.rows[jacobian.of_node(node)], priors)
                self._node_rows[node] = factor[:width]
                carried = factor[width:, width:]
            priors = np.diag(prior[self.border_of(group)])
            if nodes.stop < layout.nodes.count:  # the shared ones count once, at the end
                priors = priors[:own]
            factor = triangular_factor(carried[:, later:], priors)
            self._own_rows[group] = factor[:own]
            carried = np.zeros_like(carried)
            carried[later + own :, later + own :] = factor[own:, own:]
        return factor[own:, own:]

    def _absorbed(self, carried: Floats, new: Floats, priors: Floats) -> Floats:
        """Return the triangle of some new rows and the carried one, which lacks the last node."""
        later = self._band - len(priors)
        older = np.zeros((len(carried), self._window))
        older[:, :later] = carried[:, :later]
        older[:, self._band :] = carried[:, later:]
        if self._window < _WIDE or any(
            np.abs(part).max(initial=0) > _HEAVY for part in (new, older)
        ):
            return triangular_factor(new, older, priors)
        square = np.vstack([older[:later], np.zeros_like(priors), older[later:]])
        return lapack().dtpqrt(0, _LAPACK_BLOCK, square, np.vstack([new, priors]))[0]

    def _solve_transposed(self, right: Floats) -> Floats:
        """Return R⁻ᵀ right."""
        layout = self._layout
        width = layout.width
        own = layout.own
        solution = right.copy()
        for group, nodes in self._groups():
            border = self.border_of(group)
            path = slice(nodes.start * width, nodes.stop * width)
            solution[path] = self._solve_band(nodes.start, right[path], transposed=True)
            coupling = self._node_rows[nodes.start : nodes.stop, :, self._band :]
            solution[border] -= np.einsum("nw,nwb->b", solution[path].reshape(-1, width), coupling)
            rows = self._own_rows[group]
            solution[border[:own]] = _solve(rows[:, :own], solution[border[:own]], transposed=True)
            solution[border[own:]] -= solution[border[:own]] @ rows[:, own:]
        shared = slice(layout.shared_start, layout.size)
        solution[shared] = solution[shared] @ self._shared_inverse
        return solution

    def _solve_band(self, first: int, right: Floats, transposed: bool = False) -> Floats:
        """Solve with the part of R that joins the nodes from `first` on, as far as `right` goes."""
        if not right.size:
            return right
        start = first * self._layout.width
        lower = self._diagonals[start : start + len(right)].T  # which is Rᵀ as LAPACK stores a band
        return lapack().dtbtrs(lower, right, uplo="L", trans="N" if transposed else "T")[0]

    @cached_property
    def _diagonals(self) -> Floats:
        """The band of each of the path's rows of R, from its diagonal entry on."""
        rows = np.zeros_like(self._node_rows[..., : self._band], order="C")
        for index in range(self._layout.width):
            rows[:, index, : self._band - index] = self._node_rows[:, index, index : self._band]
        return rows.reshape(-1, self._band)

    def _border_inverse(self, group: int) -> Floats:
        """Return R⁻¹ on a group's border."""
        own = self._layout.own
        rows = self._own_rows[group]
        inverse = np.eye(self._border)
        inverse[own:, own:] = self._shared_inverse
        inverse[:own, own:] = -rows[:, own:] @ self._shared_inverse
        inverse[:own] = _solve(rows[:, :own], inverse[:own])
        return inverse

    def _nodes(self, columns: Indices) -> tuple[Indices, Indices]:
        """Return each block's first node, and each column's node after that (0 in the border).

        A block that lies in the border alone comes with the last node of its group, or of all.
        """
        layout = self._layout
        last = layout.nodes.last
        on_path = columns < layout.path_size
        groups = np.clip((columns - layout.path_size) // max(layout.own, 1), 0, len(last) - 1)
        border = np.where(columns < layout.shared_start, last[groups], last[-1])
        nodes = np.where(on_path, columns // layout.width, border)
        first = nodes.min(axis=1, initial=last[-1])
        return first, np.where(on_path, nodes - first[:, None], 0)

    def _sorted(self, blocks: Sequence[Rows]) -> _SortedRows:
        layout = self._layout
        packed = [np.zeros((0, self._window))]
        firsts = [np.zeros(0, dtype=np.intp)]
        for columns, jacobian in blocks:
            first, after = self._nodes(columns)
            own = (columns - layout.path_size) % max(layout.own, 1)
            shared = columns - layout.size + self._border
            in_border = self._band + np.where(columns < layout.shared_start, own, shared)
            in_band = after * layout.width + columns % layout.width
            places = np.where(columns < layout.path_size, in_band, in_border)
            count = jacobian.shape[0] * jacobian.shape[1]
            offsets = self._window * np.arange(count).reshape(*jacobian.shape[:2], 1)
            scaled = jacobian * layout.range[columns][:, None]
            entries = summed(
                (places[:, None] + offsets).ravel(), scaled.ravel(), count * self._window
            )
            packed.append(entries.reshape(-1, self._window))
            firsts.append(np.repeat(first, jacobian.shape[1]))
        nodes = np.concatenate(firsts)
        order = np.argsort(nodes, kind="stable")
        starts = np.searchsorted(nodes[order], np.arange(layout.nodes.count + 1))
        return _SortedRows(np.concatenate(packed)[order], starts, order)


def _row_norms(matrix: Floats) -> Floats:
    return np.sqrt(np.vecdot(matrix, matrix))


def _solve(upper: Floats, right: Floats, transposed: bool = False) -> Floats:
    return lapack().dtrtrs(upper, right, trans=transposed)[0] if right.size else right
