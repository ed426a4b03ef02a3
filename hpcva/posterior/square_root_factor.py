"""The sparse Cholesky factor R of JᵀJ, and the variances that follow from it.

At a high R_f the Hessian's eigenvalues span sixteen orders of magnitude, and forming JᵀJ rounds
away the small ones: the very ones that set the uncertainty. So R is found by QR of J itself, and
covariances are carried down the tree of its fronts as square roots. If S Sᵀ is the covariance of a
front's boundary, that of its pivots and its boundary together has the root

    ⎡ R₁₁⁻¹   −R₁₁⁻¹ R₁₂ S ⎤
    ⎣   0           S      ⎦

This is selected inversion (Takahashi, Fagan and Chin, 1973) in square-root form. In time order it
is the smoother of Paige and Saunders (1977). Within the factor, each unknown is measured in units
of its range, and those that are fixed are left out.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Indices, Rows, summed, unit_rows
from hpcva.kernels.assembly_tree import ROOT, AssemblyTree, RowsByFront
from hpcva.kernels.householder import triangular_factor
from hpcva.kernels.multifrontal import Front, factorise
from hpcva.libraries.blas import dense_algebra
from hpcva.simulate.layout import Layout

FAINT = 1e-5  # a prior this weak changes no estimate's SD, and keeps a flat direction finite
_GROWTH = 1.5  # a covariance root's columns over its rows, from which it is worth compressing
_MOST_ENTRIES = 10**7  # of the right-hand sides that are solved for at once, which take 80 MB

_Descent = Callable[[int, Floats], Floats]  # from a front's index and its boundary's rows to all


class SquareRootFactor:
    """R with RᵀR = JᵀJ + diag(prior / range)², where J is within the pattern of the `tree`.

    The `prior` may be zero only where J decides an unknown. `Linearisation.factor` sees to that.
    """

    def __init__(self, layout: Layout, tree: AssemblyTree, jacobian: Rows, prior: Floats) -> None:
        self._layout = layout
        self._tree = tree
        self._ranges = layout.range[tree.order]
        with dense_algebra():  # most fronts are too small to gain from threads
            self._fronts = factorise(tree, self._ranked(jacobian), prior[tree.order])

    @property
    def log_determinant(self) -> float:
        """The logarithm of R's determinant, which is half that of the Hessian."""
        return float(sum(np.log(np.abs(front.triangle.diagonal)).sum() for front in self._fronts))

    @cached_property
    def static_sd(self) -> Floats:
        """The SDs of the reported static unknowns."""
        return self.sds(self._layout.static)

    def sds(self, places: Indices) -> Floats:
        """Return the SDs of the unknowns at some places, from just the fronts that bear on them."""
        sds = np.zeros(len(self._ranges))
        for _, front, root in self._descend(self._above(self._ranks(places)), self._root):
            sds[front.pivots] = _row_norms(root[: len(front.pivots)])
        return self._by_place(sds)[places]

    def deviations(self, probes: Rows) -> tuple[Floats, Floats]:
        """Return the SD of every unknown (n,), and of each row of `probes` as a linear function.

        A row that lies within one front costs next to nothing, as do all of J's. Others are solved.
        """
        ranked = self._ranked(probes)
        ranked.eliminate_zeros()  # such as those for another group's unknowns, which span fronts
        rows = RowsByFront(ranked, self._tree.ends)
        sds = np.zeros(len(self._ranges))
        probe_sds = np.zeros(probes.shape[0])
        spanning = np.zeros(probes.shape[0], dtype=bool)
        position = np.zeros(len(sds), dtype=np.intp)
        for index, front, root in self._descend(range(len(self._fronts)), self._root):
            sds[front.pivots] = _row_norms(root[: len(front.pivots)])
            own = rows[index]
            ranks = np.concatenate([front.pivots, front.boundary])
            position[ranks] = np.arange(len(ranks))
            columns = np.minimum(position[own.ranks], len(ranks) - 1)
            spanning[own.origins[own.rows[ranks[columns] != own.ranks]]] = True
            shape = len(own.origins), len(ranks)
            dense = summed(own.rows * len(ranks) + columns, own.values, shape[0] * shape[1])
            probe_sds[own.origins] = _row_norms(dense.reshape(shape) @ root)
        for batch in self._batches(np.flatnonzero(spanning)):
            probe_sds[batch] = _row_norms(self._whitened(ranked[batch]).T)
        return self._by_place(sds), probe_sds

    def solve(self, right: Floats) -> Floats:
        """Return (RᵀR)⁻¹ right, for a vector (n,) or for several (n, k)."""
        scaled = np.ascontiguousarray((right[self._tree.order].T * self._ranges).T)
        fronts = list(range(len(self._fronts)))
        return self._by_place(self._backward(self._forward(scaled, fronts), fronts))

    def covariance_rows(self, first: Rows, second: Rows) -> Iterator[Floats]:
        """Yield the covariances of each `first` row with all the `second`, as linear functions."""
        first = self._ranked(first)
        second = self._ranked(second)
        fronts = self._above(second.indices)
        for batch in self._batches(np.arange(first.shape[0])):
            yield from (second @ self._backward(self._whitened(first[batch]), fronts)).T

    def covariance(self, probes: Rows) -> Floats:
        """Return the covariances (k, k) of some rows."""
        count = probes.shape[0]
        covariance = np.reshape(list(self.covariance_rows(probes, probes)), (count, count))
        return (covariance + covariance.T) / 2

    def covariance_at(self, places: Indices) -> Floats:
        """Return the covariances (k, k) of the unknowns at some places."""
        return self.covariance(unit_rows(places, self._layout.size))

    def departures(self, places: Indices, deviates: Callable[[Indices], Floats], k: int) -> Floats:
        """Return R⁻¹ times k vectors, at some places. `deviates` gives their rows at any others.

        With standard normal deviates, these are draws from the Gaussian of covariance (RᵀR)⁻¹. Only
        the fronts that bear on the places are visited, and each is forgotten after its children.
        """

        def moves(index: int, later: Floats) -> Floats:
            front = self._fronts[index]
            right = deviates(self._tree.order[front.pivots])
            if not len(later):
                return front.triangle.solve(right)
            own = front.triangle.solve(right - front.coupling @ later)
            return np.vstack([own, later])

        free = np.flatnonzero(self._layout.free[places])
        ranks = self._ranks(places)
        owners = self._owners[ranks]
        departures = np.zeros((len(places), k))
        for index, front, values in self._descend(self._above(ranks), moves):
            here = np.flatnonzero(owners == index)
            departures[free[here]] = values[np.nonzero(ranks[here, None] == front.pivots)[1]]
        return self._layout.range[places, None] * departures

    def _root(self, index: int, later: Floats) -> Floats:
        """Return a root of the covariance of a front's unknowns, given that of its boundary."""
        front = self._fronts[index]
        count = len(front.pivots)
        height, width = later.shape
        if width > _GROWTH * height and self._subtree_sizes[index] > height:
            later = triangular_factor(later.T, pivot=False).T
        root = np.zeros((count + height, count + later.shape[1]))
        root[count:, count:] = later
        root[:count, count:] = -front.coupling @ later
        np.fill_diagonal(root[:count, :count], 1)
        root[:count] = front.triangle.solve(root[:count])
        return root

    def _descend(
        self, fronts: Iterable[int], descent: _Descent
    ) -> Iterator[tuple[int, Front, Floats]]:
        """Yield some fronts from the roots down, each with rows for its pivots and its boundary."""
        descending = sorted(fronts, reverse=True)
        children: dict[int, list[int]] = {}
        for index in descending:
            children.setdefault(self._tree.parents[index], []).append(index)
        inherited = dict.fromkeys(children.get(ROOT, ()), np.empty((0, 0)))
        position = np.empty(len(self._ranges), dtype=np.intp)
        with dense_algebra():
            for index in descending:
                front = self._fronts[index]
                rows = descent(index, inherited.pop(index))
                position[np.concatenate([front.pivots, front.boundary])] = np.arange(len(rows))
                for child in children.get(index, ()):
                    inherited[child] = rows[position[self._fronts[child].boundary]]
                yield index, front, rows

    def _whitened(self, ranked: Rows) -> Floats:
        """Return R⁻ᵀ times some sparse rows, as columns. Their norms are the rows' SDs."""
        return self._forward(ranked.T.toarray(order="C"), self._above(ranked.indices))

    def _forward(self, right: Floats, fronts: list[int]) -> Floats:
        """Overwrite some right-hand sides, which are zero outside these fronts, by R⁻ᵀ right."""
        for index in fronts:
            pivots, boundary, triangle, coupling = self._fronts[index]
            solved = triangle.solve(right[pivots], transposed=True)
            right[pivots] = solved
            right[boundary] -= coupling.T @ solved
        return right

    def _backward(self, right: Floats, fronts: list[int]) -> Floats:
        """Overwrite some right-hand sides by R⁻¹ right, in these fronts."""
        for index in reversed(fronts):
            pivots, boundary, triangle, coupling = self._fronts[index]
            right[pivots] = triangle.solve(right[pivots] - coupling @ right[boundary])
        return right

    def _above(self, ranks: Indices) -> list[int]:
        """Return the fronts that eliminate some unknowns, with all their ancestors, ascending."""
        reached = {ROOT}
        for index in np.unique(self._owners[ranks]).tolist():
            while index not in reached:
                reached.add(index)
                index = self._tree.parents[index]
        return sorted(reached - {ROOT})

    @cached_property
    def _owners(self) -> Indices:
        """The front that eliminates the unknown of each rank."""
        owners = np.empty(len(self._ranges), dtype=np.intp)
        for index, front in enumerate(self._fronts):
            owners[front.pivots] = index
        return owners

    @cached_property
    def _subtree_sizes(self) -> list[int]:
        """The pivots of each front and of all below it, which repay the compression of a root."""
        sizes = [len(front.pivots) for front in self._fronts]
        for index, parent in enumerate(self._tree.parents):
            if parent != ROOT:
                sizes[parent] += sizes[index]
        return sizes

    def _ranks(self, places: Indices) -> Indices:
        """Return the ranks of those of some places that are free."""
        return self._tree.ranks[places[self._layout.free[places]]]

    def _ranked(self, rows: Rows) -> Rows:
        """Return some rows in the order of elimination, and in units of the ranges."""
        ranked = rows[:, self._tree.order]
        ranked.data *= self._ranges[ranked.indices]
        return ranked

    def _by_place(self, ranked: Floats) -> Floats:
        """Return values of the ranks in the order and the units of z, with zero where fixed."""
        values = np.zeros((self._layout.size, *ranked.shape[1:]))
        values[self._tree.order] = (ranked.T * self._ranges).T
        return values

    def _batches(self, items: Indices) -> list[Indices]:
        size = max(_MOST_ENTRIES // self._layout.size, 1)
        return [items[first : first + size] for first in range(0, len(items), size)]


def _row_norms(matrix: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))  # which is quick in either order
