"""What one group's data say of the sizes of its states."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.problem.measurements import Measurement, Observations
from hpcva.problem.model import names_in
from hpcva.problem.problem import Problem
from hpcva.simulate.trial_runs import RUNS, TrialRuns, is_open

_SIZES = 10.0 ** np.arange(-30, 30, 0.25)  # at which a state is tried, in any sensible units
_IN_STEP = 0.9  # the correlation, over the runs, from which a state grows with the series
_NEGATIVE_DATA = 0.2  # of a state's size: data that dip less below zero may do so by noise
_NOTICEABLE = 3  # a state counts once it changes a rate by one part in so many
_CHAIN_LENGTH = 3  # of hidden states that lead to a measured one, which sizes are passed along
_WIDEST_RATE = 100  # states that it reads: with more, it says little about any one of them
_FEWEST_RUNS = 3  # whose correlation says anything


class Measured(NamedTuple):
    """What the data say of each state.

    Attributes:
        sizes: The size at which it would give a series' values, or 0.
        known: Whether that size can be relied on, as it cannot where an unknown scales the series.
        negative: Whether it goes below zero.
    """

    sizes: Floats
    known: Mask
    negative: Mask


class DataSizes:
    """The sizes of states that follow from one group's data, directly or through the equations."""

    def __init__(self, problem: Problem, index: int, runs: TrialRuns) -> None:
        self._problem = problem
        self._model = problem.model
        self._index = index
        self._runs = runs

    def measured(self) -> Measured:
        """Return what the series say of the states that they measure alone."""
        problem = self._problem
        d = len(self._model.states)
        measured = Measured(np.zeros(d), np.zeros(d, dtype=bool), np.zeros(d, dtype=bool))
        for series, measurement in enumerate(problem.measurements):
            rows = self._rows(series)
            if not len(rows):
                continue
            if measurement.total:  # Its defects must be small beside one period's total.
                total = self._model.places[measurement.total]
                noise = measurement.sigma + measurement.formula_guess
                measured.known[total] = True
                measured.sizes[total] = np.abs(rows.value).max() + noise
            self._invert(measurement, self._levels(series), measured)
        return measured._replace(known=measured.known & (measured.sizes > 0))

    def with_hidden(self, measured: Floats) -> Floats:
        """Return the measured sizes, and for a hidden state that at which it moves one of those."""
        sizes = measured.copy()
        states = self._problem.groups[self._index].states
        hidden = [i for i, state in enumerate(states) if is_open(state) and state.formula is None]
        readers = self._readers() if hidden else {}
        by_name = dict(zip(self._model.states, sizes, strict=True))
        for row in hidden * _CHAIN_LENGTH:
            moved = readers.get(row, [])
            if sizes[row] or not sizes[moved].any():
                continue
            name = states[row].name
            expressions = [self._model.rates[reader] for reader in moved]
            rates = self._runs.evaluate(expressions, {name: np.r_[0, _SIZES]}, by_name).T
            length = self._problem.timeline.length
            enough = np.maximum(sizes[moved] / length, np.abs(rates[0]) / _NOTICEABLE)
            with np.errstate(invalid="ignore"):
                moves = (np.abs(rates[1:] - rates[0]) > enough)[:, sizes[moved] > 0].any(axis=1)
            if moves.any() and not moves[0]:
                sizes[row] = by_name[name] = _NOTICEABLE * _SIZES[moves.argmax()]
        return sizes

    def scaled_to_data(self, paths: Floats) -> Floats:
        """Return the peak of each state that grows with the series, were those at their data.

        No state of a memory is measured alone, and a renewal equation's runs miss the data by many
        decades. So the peaks are interpolated between the runs. Other states get NaN.
        """
        problem = self._problem
        names = (*self._model.states, *self._model.varying, *self._model.static)
        values = np.vstack([np.hstack(list(paths)), np.tile(self._runs.unknowns, len(paths))])
        readings = self._runs.evaluate(
            [m.expression for m in problem.measurements], dict(zip(names, values, strict=True))
        )
        reached = np.abs(readings).reshape(-1, len(paths), RUNS).max(axis=1)
        levels = [np.abs(self._levels(series)).max(initial=0) for series in range(len(reached))]
        with np.errstate(all="ignore"):
            misses = np.log(reached / np.c_[levels])[np.flatnonzero(levels)]
            return np.array(
                [_at_no_miss(peaks, misses.sum(axis=0)) for peaks in np.abs(paths).max(axis=0)]
            )

    def _readers(self) -> dict[int, list[int]]:
        """Return, for the row of each state, the rows of the rates that read it."""
        readers = defaultdict(list)
        for reader, read in enumerate(self._model.links.values()):
            if len(read) <= _WIDEST_RATE:
                for name in read:
                    readers[self._model.places[name]].append(reader)
        return readers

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

    def _invert(self, measurement: Measurement, values: Floats, measured: Measured) -> None:
        """Add to `measured` the sizes at which a series' state gives its least and greatest value.

        A sum or a product of states says little about any one of them, and is passed over.
        """
        counted = measurement.undelayed(self._model)
        names = names_in([counted])
        used = [name for name in names if name in self._model.places]
        if len(used) != 1:
            return
        state = self._model.places[used[0]]
        tried = np.r_[_SIZES, -_SIZES]
        (reported,) = self._runs.evaluate([counted], {used[0]: tried})
        for value in (values.min(), values.max()):
            sides = np.sign(reported - value)
            crossings = tried[1:][sides[:-1] * sides[1:] <= 0]
            crossings = crossings[np.abs(crossings) > _SIZES[0]]
            if len(crossings):
                size = crossings[np.abs(crossings).argmin()]
                measured.negative[state] |= size < -_NEGATIVE_DATA * measured.sizes[state]
                measured.sizes[state] = max(measured.sizes[state], abs(size))
                measured.known[state] |= self._runs.medians.keys().isdisjoint(names)


def _at_no_miss(peaks: Floats, misses: Floats) -> float:
    """Return a state's peak where the runs' logarithmic `misses` are zero, if it follows them."""
    usable = np.flatnonzero(np.isfinite(misses + np.log(peaks)))
    runs = usable[np.argsort(misses[usable])]
    logs = np.log(peaks[runs])
    if len(runs) < _FEWEST_RUNS or not np.corrcoef(misses[runs], logs)[0, 1] > _IN_STEP:
        return math.nan
    return math.exp(np.interp(0, misses[runs], logs))
