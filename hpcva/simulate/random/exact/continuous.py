"""Exact runs of a random model in continuous time.

Gamma noise is drawn for one short stretch after another, and speeds its flow evenly within each.
Where individuals move too often to be followed one by one, the run leaps (after Gillespie, 2001).
It stops at the move or the fine step that changes a trigger's comparison, and never leaps there.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.kernel import kernel_for
from hpcva.problem.functions import Step
from hpcva.simulate.random.exact.agenda import ExactAgenda
from hpcva.simulate.random.exact.fine_steps import SHARE, FineSteps, Span
from hpcva.simulate.random.exact.formulas import Formulas, Snapshot, exposures

# So that rates which change with time are followed, whatever the model's own pace:
_FINE_STEPS = 20_000  # at least, in a whole run
_FINE_CUTS = 16  # at least, between two of its times
_STRETCH = 10  # of the longest fine steps make the longest leap, or stretch of gamma noise

_GAMMA_SHARE = 0.1  # of the shortest time scale: a stretch, whose error is about its square over 12
_CROWD = 5_000  # expected moves in a leap, from which it is faster than following each
_INSIDE = 1e-6  # of the gap between two times: how far the formulas keep from a switch at each end
_DEVIATES = 8_192  # steps' worth are drawn at once
_MOST_ROUNDS = 200_000  # of leaps or of so many steps, between all the times: under a minute's work
_ROUNDS_OF_GAP = 10  # that each gap between two times adds to those
_APPROACH = 0.5  # of a margin, that a leap's moves could use up if all of them went one way


def chatter_time(formulas: Formulas) -> float:
    """Return the time within which fine steps cannot tell two crossings from a chatter.

    Individuals may truly cross back and forth at any pace, and each of their moves is followed.
    """
    if formulas.process.demographic:
        return 0.0
    return _STRETCH * formulas.timeline.length / _FINE_STEPS


class CompiledSteps:
    """The fine steps of one model, which all its runs share. Each is compiled when it is needed."""

    def __init__(self, formulas: Formulas, comparisons: Sequence[Step]) -> None:
        self.formulas = formulas
        self._comparisons = comparisons

    @cached_property
    def jumping(self) -> FineSteps:
        return FineSteps(self.formulas, self._comparisons, jump=True)

    @cached_property
    def mean(self) -> FineSteps:
        return FineSteps(self.formulas, self._comparisons, jump=False)

    def time_scale(self, x: Floats, knowns: Floats) -> float:
        """Return the shortest time in which the mean of the model changes much."""
        kernel = kernel_for((self.mean.pace,), (), (*self.formulas.states, *self.mean.knowns))
        pace = kernel.values(np.concatenate([x, knowns])[:, None]).item()
        return 1 / pace if 0 < pace < np.inf else np.inf


class ContinuousRun:
    """One run, with the random numbers that it has drawn and not yet used.

    Args:
        bounds: The least and the greatest value (2, n) of each state that diffuses.
    """

    def __init__(
        self, steps: CompiledSteps, agenda: ExactAgenda, bounds: Floats, random: np.random.Generator
    ) -> None:
        self._agenda = agenda
        self._steps = steps
        self._formulas = steps.formulas
        self._bounds = bounds
        self._random = random
        self._noisy = any(not noise.is_zero for noise in self._formulas.noises)
        self._deviates = np.empty((0, 0))
        self._rounds_left = _MOST_ROUNDS

    def advance(self, x: Floats, knowns: Floats, stop: float) -> Floats:
        """Return the states at a later time, given them and the `knowns` now."""
        gap = stop - knowns[0]
        span = Span(
            earliest=knowns[0] + _INSIDE * gap,
            latest=stop - _INSIDE * gap,
            until=stop,
            longest=min(self._formulas.timeline.length / _FINE_STEPS, gap / _FINE_CUTS),
        )
        self._rounds_left += _ROUNDS_OF_GAP
        knowns = np.concatenate([knowns, np.ones(len(self._formulas.rates))])
        while knowns[0] < stop:
            stretch = self._boost(x, knowns, span) if self._noisy else span
            while knowns[0] < stretch.until:
                until = min(stretch.until, self._agenda.next_due)
                knowns[0], x = self._round(x, knowns, stretch._replace(until=until))
                x = self._agenda.settled(x, self._unboosted(knowns), passed=True)
        return x

    def _unboosted(self, knowns: Floats) -> Floats:
        return knowns[: len(self._formulas.knowns)].copy()

    def _snapshot(self, x: Floats, knowns: Floats, span: Span) -> Snapshot:
        unboosted = self._unboosted(knowns)
        unboosted[0] = min(max(knowns[0], span.earliest), span.latest)
        return self._formulas.at(x, unboosted)

    def _boosts(self, knowns: Floats) -> Floats:
        return knowns[len(self._formulas.knowns) :]

    def _boost(self, x: Floats, knowns: Floats, span: Span) -> Span:
        """Draw the gamma noise of the next stretch into the `knowns`, and return that stretch."""
        noises = self._snapshot(x, knowns, span).noises
        boosts = self._boosts(knowns)
        boosts[:] = 1
        length = _GAMMA_SHARE * self._steps.time_scale(x, knowns)
        length = min(max(length, span.longest), _STRETCH * span.longest)
        until = min(knowns[0] + length, span.until)
        length = until - knowns[0]
        boosts[:] = exposures(noises, length, self._random) / length
        return span._replace(until=until)

    def _round(self, x: Floats, knowns: Floats, span: Span) -> tuple[float, Floats]:
        """Take a leap, or some fine steps. Return the time that is reached, and the states."""
        time = knowns[0]
        snapshot = self._snapshot(x, knowns, span)
        self._rounds_left -= 1
        if self._rounds_left < 0:
            cause = "the model is too fast for so long a run, unless it has euler steps,"
            raise self._formulas.failure(cause, time)
        if not self._formulas.process.demographic:
            time, reached = self._take(self._steps.mean, x, knowns, span)
            return time, reached[: len(x)]
        moves = snapshot.rates @ self._boosts(knowns)
        leap = _STRETCH * span.longest
        if moves * leap > _CROWD:
            leap = min(leap, SHARE * self._steps.time_scale(x, knowns))
            leap = min(leap, self._time_to_cross(x, knowns, snapshot))
        if moves * leap > _CROWD:
            return self._leap(
                x, knowns, snapshot, span._replace(until=min(time + leap, span.until))
            )
        return self._take(self._steps.jumping, x, knowns, span)

    def _time_to_cross(self, x: Floats, knowns: Floats, snapshot: Snapshot) -> float:
        """Return a time in which the moves cannot change any comparison of a trigger."""
        rates = snapshot.rates * self._boosts(knowns)
        knowns = self._unboosted(knowns)
        margins = self._agenda.margins(x, knowns)
        if not len(margins):
            return np.inf
        moved = (x + self._formulas.change(snapshot, one) for one in np.eye(len(rates)))
        traffic = rates @ np.abs([self._agenda.margins(after, knowns) - margins for after in moved])
        return _APPROACH * np.min(np.abs(margins) / traffic, where=traffic > 0, initial=np.inf)

    def _leap(
        self, x: Floats, knowns: Floats, snapshot: Snapshot, span: Span
    ) -> tuple[float, Floats]:
        """Follow the model's mean, and then make each flow's total a Poisson number of that mean.

        Means are then right but for terms in 1 / N, and variances to about 1%.
        """
        formulas = self._formulas
        if span.until == knowns[0]:
            busiest = formulas.process.flows[snapshot.rates.argmax()]
            raise formulas.failure(f"the flow {busiest.name} moves too often to count", span.until)
        time, reached = self._take(self._steps.mean, x, knowns, span)
        x, expected = np.split(reached, [len(x)])
        formulas.check_counts(expected, time)
        moved = self._random.poisson(expected).astype(float)
        while True:
            after = x + formulas.change(snapshot, moved - expected)
            after[formulas.whole] = after[formulas.whole].round()
            lacking = np.where(formulas.sources < 0, 0, np.ceil(-after[formulas.sources]))
            excess = np.minimum(lacking, moved)  # those who left a state that had none to give
            if not excess.max() > 0:
                return time, after
            moved[excess.argmax()] -= excess.max()

    def _take(
        self, steps: FineSteps, x: Floats, knowns: Floats, span: Span
    ) -> tuple[float, Floats]:
        if not len(self._deviates):
            random = self._random
            normals = random.normal(size=(_DEVIATES, len(self._formulas.diffusing)))
            waits = random.exponential(size=_DEVIATES)
            self._deviates = np.column_stack([waits, random.random(_DEVIATES), normals])
        time, reached, used = steps.take(x, knowns, span, self._bounds, self._deviates)
        self._deviates = self._deviates[used:]
        return time, reached
