"""The range in which each state is expected: to start in, and to weigh its defects by.

The data show the size of the states that are measured. The model is run from a few random values
of the unknowns, and the runs that come nearest to those sizes show the size of the others. Bounds
only cut that range short, so loose ones do no harm.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices, Mask
from hpcva.problem.measurements import Measurement, Observations
from hpcva.problem.model import TIME, names_in, substituted
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Interval, Variable
from hpcva.simulate.probe import values_of
from hpcva.simulate.schedule import Members, Perturbation, Schedule
from hpcva.simulate.simulator import Accuracy
from hpcva.simulate.switches import switch_times

_RUNS = 9  # an odd number, so that each median is one run's value
_KEPT = 3  # of those runs: the fewest of which one may explode and one die out
_TIMES = 40  # at which a run is read: enough to see a peak to a factor of two
_ACCURACY = Accuracy(1e-4, 1000)  # only sizes matter, and a run that is slower is given up
_SIZES = 10.0 ** np.arange(-30, 30, 0.25)  # at which a state is tried, in any sensible units
_SIZE_LIMITS = 1e-30, 1e100  # within which a weight, the inverse square, is finite
_WORST_MISS = 99  # in the logarithm of a peak, so that a peak of zero has a finite miss
_IN_STEP = 0.9  # the correlation, over the runs, from which a state grows with the series
_MARGIN = 1.25  # by which a range is wider than the size that was seen
_NEGATIVE_RUN = 0.01  # of a state's size: a run that dips less below zero may do so by error
_NEGATIVE_DATA = 0.2  # of a state's size: data that dip less below zero may do so by noise
_NOTICEABLE = 3  # a state counts once it changes a rate by one part in so many
_CHAIN_LENGTH = 3  # of hidden states that lead to a measured one, which sizes are passed along
_SLACK = 10  # times the data's relative noise: the share of a range that measures its defects
_LEAST_SLACK = 1e-3  # with less, the ladder's first rung would be too stiff to search on


class _Measured(NamedTuple):
    """What the data say of each state.

    Attributes:
        sizes: The size at which it would give a series' values, or 0.
        known: Whether that size can be relied on, as it cannot where an unknown scales the series.
        negative: Whether it goes below zero.
    """

    sizes: Floats
    known: Mask
    negative: Mask


def with_ranges(problem: Problem) -> Problem:
    """Return the problem with a `typical` range for each state that needs one."""
    groups = []
    for index, group in enumerate(problem.groups):
        states = list(group.states)
        wanting = [row for row, state in enumerate(states) if _needs_range(problem, state)]
        if wanting:
            sizes, negative = _TrialRuns(problem, index).sizes()
            tolerance = _tolerance(problem, index)
            for row in wanting:
                typical = _typical(states[row], sizes[row], negative[row])
                states[row] = replace(states[row], typical=typical, tolerance=tolerance)
        groups.append(replace(group, states=tuple(states)))
    return replace(problem, groups=tuple(groups))


def _needs_range(problem: Problem, state: Variable) -> bool:
    """A state needs none if it starts uniformly within its bounds, and its R_f is given."""
    return not (problem.ladder.starts == "uniform" and state.bounded and state.rf0)


def _tolerance(problem: Problem, group: int) -> float:
    """The more precise the data, the firmer the model must be held for its slack not to count."""
    slack = np.clip(_SLACK * problem.relative_noise(group), _LEAST_SLACK, 1)
    return float(np.exp2(np.round(np.log2(slack))))


def _typical(state: Variable, size: float, negative: bool) -> Interval:
    """Return a range of a power of two, so that machines which round differently still agree."""
    low, high = state.bounds
    width = float(np.exp2(np.ceil(np.log2(_MARGIN * size))))
    top = min(high, max(low, 0) + width)
    if negative or high <= 0 or low > -np.inf:
        return max(low, min(high, 0) - width), top
    return 0, top


class _TrialRuns:
    """A few runs of one group, from a Latin hypercube of the unknowns."""

    def __init__(self, problem: Problem, index: int) -> None:
        group = problem.groups[index]
        self._problem = problem
        self._model = problem.model
        self._index = index
        self._group = replace(group, states=tuple(replace(s, typical=None) for s in group.states))
        random = np.random.default_rng(0)
        unknowns = (*problem.varying, *problem.static)
        self._unknowns = np.reshape([_stratified(u, random) for u in unknowns], (-1, _RUNS))
        medians = np.median(self._unknowns, axis=1).tolist()
        self._medians = dict(zip((u.name for u in unknowns), medians, strict=True))
        every = 1 if self._model.discrete else max(len(group.times) // _TIMES, 1)
        self._times = np.union1d(group.times[::every], group.times[-1])

    def sizes(self) -> tuple[Floats, Mask]:
        """Return the size of each state, and whether it goes below zero."""
        measured = self._measured()
        known = measured.known
        initial, paths = self._run(self._initial(self._with_hidden(measured.sizes)))
        peaks = np.abs(paths).max(axis=0)
        with np.errstate(all="ignore"):
            misses = np.abs(np.log(peaks[known] / measured.sizes[known, None]))
        best = np.argsort(misses.clip(max=_WORST_MISS).sum(axis=0), kind="stable")
        if known.any():
            best = best[:_KEPT]
        # The runs that die out must not decide, and nor must one that explodes.
        second_highest = np.sort(peaks[:, best], axis=1)[:, -2]
        sizes = np.where(known, measured.sizes, second_highest)
        if self._model.memories:
            scaled = self._scaled_to_data(paths)
            sizes = self._model.pooled(np.where(known | np.isnan(scaled), sizes, scaled))
        sizes = np.maximum(sizes, np.median(np.abs(initial[:, best]), axis=1))
        for queue in self._model.queues:
            flags = [queue.armed, *(slot.tally for slot in queue.slots)]
            sizes[np.isin(self._model.states, flags)] = 1
        troughs = np.median(paths.min(axis=0)[:, best], axis=1)
        negative = measured.negative | (troughs < -_NEGATIVE_RUN * sizes)
        if process := self._model.process:  # a diffusion that starts near zero may cross it
            near_zero = np.abs(initial).min(axis=1) <= sizes / 2
            negative |= near_zero & ~known & np.isin(self._model.states, list(process.diffusion))
        return np.where(sizes > 0, sizes, sizes.max() or 1).clip(*_SIZE_LIMITS), negative

    def _scaled_to_data(self, paths: Floats) -> Floats:
        """Return the peak of each state that grows with the series, were those at their data.

        No state of a memory is measured alone, and a renewal equation's runs miss the data by many
        decades. So the peaks are interpolated between the runs. Other states get NaN.
        """
        problem = self._problem
        names = (*self._model.varying, *self._model.static)
        unknowns = dict(zip(names, np.tile(self._unknowns, len(paths)), strict=True))
        readings = self._evaluate(
            [m.expression for m in problem.measurements], np.hstack(list(paths)), unknowns
        )
        reached = np.abs(readings).reshape(-1, len(paths), _RUNS).max(axis=1)
        levels = [np.abs(self._levels(series)).max(initial=0) for series in range(len(reached))]
        with np.errstate(all="ignore"):
            misses = np.log(reached / np.c_[levels])[np.flatnonzero(levels)]
            return np.array(
                [_at_no_miss(peaks, misses.sum(axis=0)) for peaks in np.abs(paths).max(axis=0)]
            )

    def _levels(self, series: int) -> Floats:
        """Return the values of a series' expression that the group's data suggest."""
        over = self._problem.measurements[series].over
        rows = self._rows(series)
        return rows.value / (rows.time - rows.since if over else rows.trials)

    def _rows(self, series: int) -> Observations:
        problem = self._problem
        rows = problem.observations if problem.measurements[series].over else problem.reports
        rows = rows.of_series(series)
        return rows[rows.group == self._index]

    def _measured(self) -> _Measured:
        problem = self._problem
        d = len(self._model.states)
        measured = _Measured(np.zeros(d), np.zeros(d, dtype=bool), np.zeros(d, dtype=bool))
        for series, measurement in enumerate(problem.measurements):
            rows = self._rows(series)
            if not len(rows):
                continue
            if measurement.total:  # Its defects must be small beside one period's total.
                total = self._model.states.index(measurement.total)
                noise = measurement.sigma + measurement.formula_guess
                measured.known[total] = True
                measured.sizes[total] = np.abs(rows.value).max() + noise
            self._invert(measurement, self._levels(series), measured)
        return measured._replace(known=measured.known & (measured.sizes > 0))

    def _invert(self, measurement: Measurement, values: Floats, measured: _Measured) -> None:
        """Add to `measured` the sizes at which a series' state gives its least and greatest value.

        A sum or a product of states says little about any one of them, and is passed over.
        """
        counted = (
            self._model.quantity(measurement.counted)
            if measurement.counted
            else measurement.expression
        )
        names = names_in([counted])
        used = np.isin(self._model.states, list(names))
        if used.sum() != 1:
            return
        state = used.argmax()
        tried = np.r_[_SIZES, -_SIZES]
        (reported,) = self._evaluate([counted], used[:, None] * tried)
        for value in (values.min(), values.max()):
            sides = np.sign(reported - value)
            crossings = tried[1:][sides[:-1] * sides[1:] <= 0]
            crossings = crossings[np.abs(crossings) > _SIZES[0]]
            if len(crossings):
                size = crossings[np.abs(crossings).argmin()]
                measured.negative[state] |= size < -_NEGATIVE_DATA * measured.sizes[state]
                measured.sizes[state] = max(measured.sizes[state], abs(size))
                measured.known[state] |= names.isdisjoint(self._medians)

    def _with_hidden(self, measured: Floats) -> Floats:
        """Return the measured sizes, and for a hidden state that at which it moves one of those."""
        sizes = measured.copy()
        states = self._group.states
        hidden = [i for i, state in enumerate(states) if _is_open(state) and state.formula is None]
        for row in hidden * _CHAIN_LENGTH:
            if sizes[row] or not sizes.any():
                continue
            tried = np.tile(sizes[:, None], len(_SIZES) + 1)
            tried[row, 1:] = _SIZES
            rates = self._evaluate(self._model.rates, tried).T
            length = self._problem.timeline.length
            enough = np.maximum(sizes / length, np.abs(rates[0]) / _NOTICEABLE)
            with np.errstate(invalid="ignore"):
                moves = (np.abs(rates[1:] - rates[0]) > enough)[:, sizes > 0].any(axis=1)
            if moves.any() and not moves[0]:
                sizes[row] = _NOTICEABLE * _SIZES[moves.argmax()]
        return sizes

    def _initial(self, sizes: Floats) -> Floats:
        """Return initial states (d, runs): as the input gives them, or else of these sizes."""
        random = np.random.default_rng(1)
        initial = np.empty((len(sizes), _RUNS))
        for row, state in enumerate(self._group.states):
            low, high = state.initial
            if _is_open(state):
                size = sizes[row] or sizes.max() or 1.0
                initial[row] = np.clip(size * random.uniform(0, 1, _RUNS), low, high)
            else:
                initial[row] = random.uniform(low, high, _RUNS)
            if state.guess is not None and low < high:
                initial[row] = state.guess
        return initial

    def _run(self, initial: Floats) -> tuple[Floats, Floats]:
        """Return the initial states with their formulas applied, and the paths (times, d, runs).

        A run that fails stays at its initial states.
        """
        schedule = self._schedule()
        varying, static = np.split(self._unknowns, [len(self._model.varying)])
        members = Members(initial, static, np.tile(varying, (len(self._times), 1, 1)))
        initial = np.nan_to_num(schedule.initial_states(members), posinf=0, neginf=0)
        members = members._replace(initial=initial)
        kicks = self._kicks()
        with suppress(FloatingPointError):
            return initial, schedule.run(members, _ACCURACY, kicks, explain=False).after
        paths = np.tile(initial, (len(self._times), 1, 1))
        for alone in np.arange(_RUNS)[:, None]:
            with suppress(FloatingPointError):
                run = schedule.run(members.select(alone), _ACCURACY, kicks, explain=False)
                paths[..., alone] = run.after
        return initial, paths

    def _kicks(self) -> Perturbation | None:
        """Return what adds the diffusions at each time, apart from those of an estimated size."""
        process = self._model.process
        if process is None:
            return None
        sizes = {x: s for x, s in process.diffusion.items() if str(s) not in process.estimated}
        rows = [self._model.states.index(name) for name in sizes]
        bounds = np.array([state.bounds for state in self._group.states]).T[:, rows, None]
        shape = len(self._times), len(rows), _RUNS
        spreads = np.sqrt(np.diff(self._times, prepend=self._times[0]))[:, None, None]
        increments = spreads * np.random.default_rng(2).standard_normal(shape)

        def kick(time: int, runs: Indices, states: Floats) -> Floats:
            kicks = self._evaluate(list(sizes.values()), states) * increments[time][:, runs]
            kicked = states.copy()
            kicked[rows] = np.clip(states[rows] + np.nan_to_num(kicks), *bounds)
            return kicked

        return kick if sizes else None

    def _schedule(self) -> Schedule:
        """Every run has its events when they would be with the unknowns at their medians."""
        group = self._group
        static = {name: self._medians[name] for name in self._model.static}
        events = tuple(replace(e, time=substituted(e.time, static)) for e in group.events)
        span = self._problem.timeline.start, self._problem.timeline.stop
        return Schedule(
            problem=self._problem,
            model=self._model,
            group=replace(group, events=events),
            times=self._times,
            inputs=self._inputs,
            breaks=switch_times(self._model, {**group.values, **static}, span, self._inputs),
        )

    def _inputs(self, times: Floats) -> Floats:
        return self._group.inputs_at(times, self._model.is_held)

    def _evaluate(
        self,
        expressions: Sequence[sympy.Expr],
        states: Floats,
        unknowns: Mapping[str, Floats] | None = None,
    ) -> Floats:
        """Evaluate expressions at the stop, at states (d, n) and unknowns or their medians."""
        arguments: dict[str, Floats | float] = dict(zip(self._model.states, states, strict=True))
        arguments[TIME] = self._times[-1]
        arguments.update(zip(self._model.inputs, self._inputs(self._times[-1:])[0], strict=True))
        return values_of(
            expressions, {**arguments, **(unknowns or self._medians), **self._group.values}
        )


def _at_no_miss(peaks: Floats, misses: Floats) -> float:
    """Return a state's peak where the runs' logarithmic `misses` are zero, if it follows them."""
    usable = np.flatnonzero(np.isfinite(misses + np.log(peaks)))
    runs = usable[np.argsort(misses[usable])]
    logs = np.log(peaks[runs])
    if len(runs) < _KEPT or not np.corrcoef(misses[runs], logs)[0, 1] > _IN_STEP:
        return math.nan
    return math.exp(np.interp(0, misses[runs], logs))


def _is_open(state: Variable) -> bool:
    """Return whether nothing but its bounds limits a state's initial value."""
    return state.initial == state.bounds or math.isinf(state.initial[1] - state.initial[0])


def _stratified(unknown: Variable, random: np.random.Generator) -> Floats:
    """Return a value for each run, from equal strata of an unknown's range, or else its guess."""
    if unknown.guess is not None:
        return np.full(_RUNS, unknown.guess)
    low, high = unknown.bounds
    shares = (random.permutation(_RUNS) + 0.5) / _RUNS
    if unknown.log:
        return low * (high / low) ** shares
    return low + shares * (high - low)
