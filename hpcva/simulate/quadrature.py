"""Reports as weighted sums of values on a mesh."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hpcva.arrays import Floats, Indices, nearest
from hpcva.problem.measurements import Measurement

Stencil = tuple[Indices, Floats]  # rows of the mesh and their weights, each (reports, K)

_ON_ROW = 1e-4  # of a step: a time this close to a row was meant for it
_CROWDED = 0.1  # of the gap beside it: two knots this close would get huge, opposite weights
_KNOT_DIGITS = 12  # so that periods which differ by rounding alone share their weights


def report_stencil(
    measurement: Measurement, mesh: Floats, since: Floats, ends: Indices, discrete: bool
) -> Stencil:
    """Return the stencil of reports that are made at the rows `ends`, of periods `since` times."""
    if measurement.cumulative and not measurement.over:
        rows, weights = _rise(mesh, since, ends)
        weights[rows[:, 0] == ends, :-1] = 0  # A first report is no rise, but a level.
        return rows, weights
    if not measurement.over:
        return ends[:, None], np.ones((len(ends), 1))
    if measurement.total:
        return _rise(mesh, since, ends)
    if discrete:
        return _sum(mesh, since, ends, measurement.flow)
    return _shared_integral(
        mesh.astype(float).tobytes(), since.astype(float).tobytes(), tuple(ends.tolist())
    )


def stacked(stencils: Sequence[Stencil]) -> Stencil:
    """Join several stencils. Shorter rows repeat their last entry, with no weight."""
    width = max(rows.shape[1] for rows, _ in stencils)
    columns = np.arange(width)
    all_rows = []
    all_weights = []
    for rows, weights in stencils:
        entries = np.minimum(columns, rows.shape[1] - 1)
        all_rows.append(rows.take(entries, axis=1))
        all_weights.append(np.where(entries == columns, weights.take(entries, axis=1), 0.0))
    return np.vstack(all_rows), np.vstack(all_weights)


def _row_before(mesh: Floats, times: Floats) -> tuple[Indices, Floats]:
    """Return the row at or before each time, and how far into the next step the time lies."""
    place = np.interp(times, mesh, np.arange(len(mesh)))
    place = np.where(np.abs(place - np.round(place)) < _ON_ROW, np.round(place), place)
    return place.astype(np.intp), place % 1


def _rise(mesh: Floats, since: Floats, ends: Indices) -> Stencil:
    """Return the rise of a running total. Only in a forecast can a period begin between rows."""
    first, beyond = _row_before(mesh, since)
    rows = np.column_stack([first, first + 1, ends])
    weights = np.column_stack([beyond - 1, -beyond, np.ones(len(ends))])
    if beyond.any():
        return rows, weights
    return rows[:, [0, 2]], weights[:, [0, 2]]


def _sum(mesh: Floats, since: Floats, ends: Indices, flow: bool) -> Stencil:
    """Return a sum over a map's steps. A `flow` is read where each begins, all else at its end."""
    first = nearest(mesh, since)[:, None]
    last = ends[:, None]
    rows = first + np.arange((last - first).max(initial=0) + 1)
    counted = rows < last if flow else (first < rows) & (rows <= last)
    return np.minimum(rows, last), np.where(counted, mesh[1] - mesh[0], 0.0)


@lru_cache(maxsize=256)
def _shared_integral(mesh: bytes, since: bytes, ends: tuple[int, ...]) -> Stencil:
    """Return `_integral` of arrays that can be hashed, since many series have the same periods."""
    return _integral(np.frombuffer(mesh), np.frombuffer(since), np.array(ends, dtype=np.intp))


def _integral(mesh: Floats, since: Floats, ends: Indices) -> Stencil:
    """Return the integral of the cubic spline through each period's rows.

    A period of one step borrows a neighbour, since the trapezoid rule would bias the counts of a
    growing epidemic.
    """
    firsts = np.maximum(np.minimum(_row_before(mesh, since)[0], ends - 2), 0)
    counts = np.maximum(ends - firsts, 2) + 1
    offsets = np.minimum(np.arange(counts.max(initial=3)), counts[:, None] - 1)
    weights = np.zeros(offsets.shape)
    for row, (first, count) in enumerate(zip(firsts, counts, strict=True)):
        times = np.r_[mesh[first : first + count], since[row], mesh[ends[row]]] - mesh[first]
        mean_step = times[count - 1] / (count - 1)
        *knots, begin, end = np.round(times / mean_step, _KNOT_DIGITS)
        weights[row, :count] = mean_step * _spline_weights(tuple(knots), begin, end)
    return firsts[:, None] + offsets, weights


@lru_cache(maxsize=64)
def _spline_weights(knots: tuple[float, ...], begin: float, end: float) -> Floats:
    """Return the knots' weights in a spline's integral. Of two that nearly meet, one gets none."""
    from scipy.interpolate import CubicSpline  # slow to import, and few problems need it

    gaps = np.pad(np.diff(knots), 1)
    kept = np.r_[True, gaps[1:-1] > _CROWDED * np.maximum(gaps[:-2], gaps[2:])]
    return CubicSpline(np.array(knots)[kept], np.eye(len(knots))[kept]).integrate(begin, end)
