"""Fit the integrated model directly: only the unknowns and the initial values are free.

The path is then one run of the integrator, and obeys the equations however small a state becomes.
Its slopes by those unknowns follow from the integrated steps' own, since every defect stays zero.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcva.action.action import Action, Evaluation, Linearisation
from hpcva.action.layout import Layout
from hpcva.action.term import Kind, Term
from hpcva.arrays import Floats, Indices, Mask
from hpcva.libraries.blas import dense_algebra
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung
from hpcva.search.runs import Runs, View, flat
from hpcva.solvers.protocol import Status, Tick, tolerance

_FEW, _MANY = 60, 600  # unknowns that one group's run depends on
_MOST_SLOPES = 20_000_000
_ROUGH_TRIALS, _FINE_TRIALS = 40, 80
_DEPTH = 1e-9  # of its range: where a logarithmic search gives way to a linear one, toward zero


def free_of(layout: Layout) -> Indices:
    """The places of the unknowns that decide a run."""
    model, nodes = layout.problem.model, layout.nodes
    given = np.array([[s.formula is None for s in g.states] for g in layout.problem.groups])
    initial = layout.positions(model.states, nodes.first)[given]
    places = np.r_[initial, layout.static, layout.positions(model.varying, nodes.shown).ravel()]
    return np.unique(places[layout.free[places]])


def fits_quickly(layout: Layout) -> bool:
    """Whether direct fits are cheap enough to be a matter of course."""
    return not layout.problem.varying and _fits(layout, _FEW)


def _fits(layout: Layout, most: int) -> bool:
    problem, free = layout.problem, free_of(layout)
    shared = (free >= layout.shared_start).sum()
    return (
        all(state.width for group in problem.groups for state in group.states)
        and shared + (len(free) - shared) / len(problem.groups) <= most
        and len(free) * layout.size <= _MOST_SLOPES
    )


class _Search(NamedTuple):
    """The scale on which some of the free unknowns are searched."""

    moving: Mask
    values: Callable[[Floats], tuple[Floats, Floats]]  # those unknowns, and their slopes
    start: Floats
    bounds: Floats


class DirectFit:
    """Nothing is built until it is needed."""

    def __init__(self, problem: Problem, more: Sequence[Term] = ()) -> None:
        self.runs = Runs(problem, more)

    @cached_property
    def quick(self) -> bool:
        return fits_quickly(self.runs.layout)

    @cached_property
    def possible(self) -> bool:
        return _fits(self.runs.layout, _MANY)

    @cached_property
    def _free(self) -> Indices:
        return free_of(self.runs.layout)

    @cached_property
    def _bounds(self) -> Floats:
        return np.array([self.runs.layout.lower, self.runs.layout.upper])[:, self._free]

    @cached_property
    def _model(self) -> Action:
        return Action(self.runs.layout.problem, {Kind.MODEL})

    def approach(
        self, z: Floats, view: View, tick: Tick, held: Indices | None = None
    ) -> Evaluation:
        """From afar: the run that a rough fit ends in, with the unknowns at some places `held`.

        What cannot be negative moves by factors, since its order of magnitude may be wrong.
        """
        moving = np.isin(self._free, [] if held is None else held, invert=True)
        at, bounds = self._free[moving], self._bounds[:, moving]
        start, ranges, logged = z[at], self.runs.layout.range[at], self.runs.layout.logged[at]
        positive, shift = (bounds[0] >= 0) & ~logged, np.where(bounds[0] > 0, 0, _DEPTH * ranges)
        units = np.where(logged, 1, np.abs(start) + ranges / 10)

        def values(moves: Floats) -> tuple[Floats, Floats]:
            grown = (start + shift) * np.exp(np.where(positive, moves, 0))
            found = np.where(positive, grown - shift, start + units * moves)
            return found.clip(*bounds), np.where(positive, grown, units)

        factors = np.log((bounds + shift) / (start + shift))
        search = _Search(
            moving, values, 0 * start, np.where(positive, factors, (bounds - start) / units)
        )
        options = {"ftol": 1e-4, "xtol": 1e-5, "max_nfev": _ROUGH_TRIALS}
        return self._minimum(z, search, view, tick, options)[0]

    def finish(self, z: Floats, tick: Tick) -> Rung:
        """The minimum near z. It has converged only if its states are within their bounds."""
        options = {"ftol": 1e-9, "xtol": 1e-10, "x_scale": "jac", "max_nfev": _FINE_TRIALS}
        start = z[self._free].clip(*self._bounds)
        units = np.abs(start) + 1e-4 * self.runs.layout.range[self._free]

        def values(shares: Floats) -> tuple[Floats, Floats]:
            return (start + units * (shares - 1)).clip(*self._bounds), units

        ones = np.ones(len(start))  # SciPy's first step is no longer than its start
        search = _Search(ones > 0, values, ones, 1 + (self._bounds - start) / units)
        at, settled, iterations = self._minimum(z, search, None, tick, options)
        settled |= at.value < tolerance(0.0)
        status = Status.CONVERGED if settled else Status.ITERATION_LIMIT
        return Rung(
            index=0,
            z=at.z,
            status=status if self.runs.within_bounds(at.z) else Status.STALLED,
            action=at.value,
            measurement_error=at.part(Kind.MEASUREMENT),
            model_error=0.0,
            iterations=iterations,
            stiffness=np.inf,
            integrated=True,
            finished=True,
        )

    def _minimum(
        self, z: Floats, search: _Search, view: View | None, tick: Tick, options: dict[str, Any]
    ) -> tuple[Evaluation, bool, int]:
        """The last run, whether it settled, and the iterations. With a `view` it is rough."""
        moving, values, start, bounds = search
        made: list[Evaluation] = []  # the latest run, and before it the one that was last accepted

        def residuals(searched: Floats) -> Floats:
            tick()
            trial = z.copy()
            trial[self._free[moving]] = values(searched)[0]
            if at := self.runs.made(trial, rough=view is not None):
                made[1:] = [at] if made else [at, at]
                return view.residuals(at) if view else flat(at)
            if not made:
                raise FloatingPointError("the run is not finite")
            return np.full_like(flat(made[0]), np.inf)

        def jacobian(searched: Floats) -> Floats:
            made[0] = made[-1]
            slopes = self.jacobian(made[0].z)[:, moving] * values(searched)[1]
            return view.slopes(made[0])[:, None] * slopes if view else slopes

        if not len(start):
            residuals(start)
            return made[0], True, 0
        with dense_algebra():
            from scipy.optimize import least_squares

            try:
                found = least_squares(residuals, start, jacobian, bounds, gtol=None, **options)
            except ValueError as error:  # as it reports an overflow, or a step that rounds to zero
                raise FloatingPointError(f"the direct fit broke down: {error}") from None
        return made[0], found.status > 0, found.njev

    def jacobian(self, z: Floats) -> Floats:
        """Of the residuals of the evidence, by the free unknowns."""
        from scipy.sparse.linalg import splu

        model, evidence = (_sparse(a.linearise(z, 1.0)) for a in (self._model, self.runs.evidence))
        following = np.setdiff1d(np.flatnonzero(self.runs.layout.free), self._free)
        steps = model[:, following]
        # The node that holds an event at an unknown time is one of many that have a row for it.
        rows, used = (np.flatnonzero(abs(steps).sum(axis=axis)) for axis in (1, 0))
        try:
            moves = splu(steps[rows][:, used]).solve(model[:, self._free].toarray()[rows])
        except (RuntimeError, ValueError):
            raise FloatingPointError("the equations do not fix the run's slopes") from None
        slopes = evidence[:, self._free].toarray() - evidence[:, following[used]] @ moves
        if not np.abs(slopes).max(initial=0) < 1e100:
            raise FloatingPointError("the run's slopes are not finite")
        return slopes


def _sparse(at: Linearisation) -> Any:
    from scipy.sparse import csc_array

    parts, count = [], 0
    for columns, slopes in at.rows():
        block, row, column = np.nonzero(slopes)
        rows = count + block * slopes.shape[1] + row
        parts.append((slopes[block, row, column], rows, columns[block, column]))
        count += slopes.shape[0] * slopes.shape[1]
    entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return csc_array((entries, (rows, columns)), (count, len(at.z)))
