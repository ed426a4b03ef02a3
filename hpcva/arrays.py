"""The array types that every package passes around, and some small operations on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]
Rows: TypeAlias = "csr_array"  # of a sparse Jacobian, with a column for each entry of a vector


def sparse_rows(values: Floats | Indices, columns: Indices, starts: Indices, size: int) -> Rows:
    """Return the rows whose entries begin at `starts`. Zeros are kept, and repeats add up."""
    from scipy.sparse import csr_array  # slow to import

    return csr_array((values, columns, starts), shape=(len(starts) - 1, size))


def even_rows(values: Floats, columns: Indices, size: int) -> Rows:
    """Return the rows that have these `values` (rows, c) in these `columns` (rows, c)."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse_rows(values.ravel(), columns.ravel(), starts, size)


def unit_rows(places: Indices, size: int) -> Rows:
    """Return the rows that pick the entries at some places."""
    return even_rows(np.ones((len(places), 1)), places, size)


def stacked_rows(parts: Sequence[Rows], size: int) -> Rows:
    """Return the rows of some parts, one below another."""
    from scipy.sparse import csr_array, vstack  # slow to import

    return vstack([csr_array((0, size)), *parts], format="csr")


def scaled_rows(rows: Rows, factors: Floats) -> Rows:
    """Return each row times its factor, with the same pattern."""
    values = rows.data * factors.repeat(np.diff(rows.indptr))
    return sparse_rows(values, rows.indices, rows.indptr, rows.shape[1])


def summed(places: Indices, values: Floats, size: int) -> Floats:
    """Return a vector of some size, in which each value has been added at its place."""
    return np.bincount(places, values, size).astype(float, copy=False)


def parabola(first: Any, middle: Any, last: Any, share: Any) -> Any:
    """Interpolate quadratically between three values, which lie at the shares 0, ½ and 1.

    The arguments may be arrays, or the nodes of a graph. The form is the chord plus a bulge, so
    that rounding neither tilts a level line nor takes one below a zero at its end.
    """
    chord = first + share * (last - first)
    bulge = 4 * share * (1 - share) * (middle - (first + last) * 0.5)
    return chord + bulge


def with_midpoints(times: Floats) -> Floats:
    """Return the times with the midpoint of each interval inserted."""
    return np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)


def nearest(ascending: Floats, times: Floats) -> Indices:
    """Return the index of the nearest of some ascending times to each time."""
    return np.searchsorted((ascending[:-1] + ascending[1:]) / 2, times)


def means(places: Indices, values: Floats, size: int) -> Floats:
    """Return the mean of the values that are sent to each of so many places, or NaN."""
    counts = np.bincount(places, minlength=size)
    return np.bincount(places, values, size) / np.where(counts, counts, np.nan)


def disjoint_classes(sets: Mask) -> Indices:
    """Number some sets (sets, elements), so that no two of one number have an element in common.

    Each takes the first number that it can (Curtis, Powell and Reid, 1974).
    """
    taken = np.zeros_like(sets)
    classes = np.empty(len(sets), dtype=np.intp)
    for index, elements in enumerate(sets):
        classes[index] = taken[: index + 1, elements].any(axis=1).argmin()
        taken[classes[index]] |= elements
    return classes
