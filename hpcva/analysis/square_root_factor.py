"""The banded Cholesky factor of JᵀJ, and the variances that follow from it.

At a high R_f the Hessian's eigenvalues span sixteen orders of magnitude, and forming JᵀJ rounds
away the small ones: the very ones that set the uncertainty. So the factor is found by QR of J
itself, one time after another, and covariances are carried as square roots. Both sweeps take time
linear in the baseline.

A window holds the unknowns of `span` consecutive times and then the static ones. Within it, each
unknown is measured in units of its range.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from hpcva.action.layout import Layout
from hpcva.arrays import Floats, Indices

Rows = tuple[Indices, Floats]  # columns (B, c), and the rows (B, r, c) of a Jacobian on them
FAINT = 1e-5  # a prior this weak changes no estimate's SD, and keeps a flat direction finite


class SquareRootFactor:
    """R with RᵀR = JᵀJ + diag(prior / range)², where `prior` has an entry for each unknown."""

    def __init__(
        self, layout: Layout, jacobian: Sequence[Rows], prior: Floats | float = 0.0
    ) -> None:
        self._layout, self._range = layout, layout.upper - layout.lower
        width, static = layout.width, layout.size - layout.path_size
        self._span = max(int(self._nodes(columns)[1].max(initial=0)) + 1 for columns, _ in jacobian)
        self._band = self._span * width
        window = self._band + static
        prior = np.hypot(np.broadcast_to(prior, layout.size), FAINT)

        rows, starts, _ = self._pack(jacobian)
        carried = np.zeros((window - width, window - width))
        self._rows = np.empty((layout.times, width, window))
        own = np.arange(width)
        for node in range(layout.times):
            new = rows[starts[node] : starts[node + 1]]
            stack = np.zeros((len(new) + window, window), order="F")
            stack[: len(new)] = new
            older = stack[len(new) : -width]
            older[:, : self._band - width] = carried[:, : self._band - width]
            older[:, self._band :] = carried[:, self._band - width :]
            stack[own - width, own] = prior[node * width : (node + 1) * width]
            triangle = _triangle(stack)
            self._rows[node], carried = triangle[:width], triangle[width:, width:]
        last = np.vstack([carried[:, self._band - width :], np.diag(prior[layout.path_size :])])
        self._static = _solve(_triangle(last), np.eye(static))

    @property
    def static_root(self) -> Floats:
        """(s, s): times its transpose, the covariance of the static unknowns."""
        return self._range[self._layout.path_size :, None] * self._static

    @property
    def static_sd(self) -> Floats:
        return np.linalg.norm(self.static_root, axis=1)

    def deviations(self, probes: Sequence[Rows] = ()) -> tuple[Floats, list[Floats]]:
        """The SD of every unknown (n,), and of each probe's rows (B r,) as linear functions."""
        layout, width = self._layout, self._layout.width
        rows, starts, order = self._pack(probes)
        of_path, of_rows = np.empty((layout.times, width)), np.empty(len(rows))
        kept = np.r_[: self._band - width, self._band : self._rows.shape[2]]
        later = np.vstack([np.zeros((self._band - width, len(self._static))), self._static])
        for node in reversed(range(layout.times)):
            window = np.zeros((self._rows.shape[2], width + later.shape[1]))
            window[width:, width:] = later
            right = np.hstack([np.eye(width), -self._rows[node, :, width:] @ later])
            window[:width] = _solve(self._rows[node, :, :width], right)
            of_path[node] = np.linalg.norm(window[:width], axis=1)
            here = slice(starts[node], starts[node + 1])
            of_rows[order[here]] = np.linalg.norm(rows[here] @ window, axis=1)
            later = _triangle(window[kept].T).T
        scaled = np.concatenate([of_path.ravel(), np.linalg.norm(self._static, axis=1)])
        ends = np.cumsum([rows.shape[0] * rows.shape[1] for _, rows in probes], dtype=int)
        return scaled * self._range, np.split(of_rows, ends)[:-1]

    def departures(self, static: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """R⁻¹ times k vectors, for the last m times: (m, w, k) for the path and (s, k).

        `static` is (s, k) and `noise` (m, w, k). With standard normal entries, the results are
        draws from the Gaussian that has covariance (RᵀR)⁻¹.
        """
        layout, width, count = self._layout, self._layout.width, static.shape[1]
        static = self._static @ static
        path = np.zeros((len(noise) + self._span - 1, width, count))
        for row in reversed(range(len(noise))):
            factor = self._rows[row - len(noise)]
            later = np.vstack([path[row + 1 : row + self._span].reshape(-1, count), static])
            path[row] = _solve(factor[:, :width], noise[row] - factor[:, width:] @ later)
        scale = self._range[: layout.path_size].reshape(-1, width)[-len(noise) :, :, None]
        return scale * path[: len(noise)], self._range[layout.path_size :, None] * static

    def _nodes(self, columns: Indices) -> tuple[Indices, Indices]:
        """Each block's first time, and each column's time after that (0 for a static unknown)."""
        layout = self._layout
        first = columns.min(axis=1, initial=layout.path_size - 1) // layout.width
        after = columns // layout.width - first[:, None]
        return first, np.where(columns < layout.path_size, after, 0)

    def _pack(self, blocks: Sequence[Rows]) -> tuple[Floats, Indices, Indices]:
        """Rows in window coordinates, sorted by time; where each time starts; their old places."""
        layout = self._layout
        window = self._band + layout.size - layout.path_size
        packed, times = [np.zeros((0, window))], [np.zeros(0, dtype=np.intp)]
        for columns, jacobian in blocks:
            first, after = self._nodes(columns)
            places = np.where(
                columns < layout.path_size,
                after * layout.width + columns % layout.width,
                columns - layout.path_size + self._band,
            )
            dense = np.zeros((*jacobian.shape[:2], window))
            np.put_along_axis(dense, places[:, None], jacobian * self._range[columns][:, None], 2)
            packed.append(dense.reshape(-1, window))
            times.append(np.repeat(first, jacobian.shape[1]))
        order = np.argsort(np.concatenate(times), kind="stable")
        starts = np.searchsorted(np.concatenate(times)[order], np.arange(layout.times + 1))
        return np.concatenate(packed)[order], starts, order


def _triangle(matrix: Floats) -> Floats:
    """The R of a QR factorisation."""
    return np.triu(lapack.dgeqrf(matrix)[0][: matrix.shape[1]]) if matrix.size else matrix[:0]


def _solve(triangle: Floats, right: Floats) -> Floats:
    return lapack.dtrtrs(triangle, right)[0] if right.size else right
