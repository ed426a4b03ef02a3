"""One group of a random model, as a state-space model: transitions, and the order of their uses."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, nearest
from hpcva.kernels.graph import Node
from hpcva.problem.families import Family
from hpcva.problem.functions import Larger, Step
from hpcva.problem.model import TIME, names_in, substituted
from hpcva.problem.problem import Problem
from hpcva.problem.process import Process
from hpcva.problem.thresholds import state_switches
from hpcva.simulate.random.interrupted_step import InterruptedStep
from hpcva.simulate.random.margins import Margin, Passage
from hpcva.simulate.random.parameters import INITIAL, Parameters
from hpcva.simulate.random.series import TracedSeries
from hpcva.simulate.random.tracing import Meaning, Meanings, States, Trace, Transition
from hpcva.simulate.random.triggers import TracedTriggers
from hpcva.simulate.random.walks import Walk

_STEP_START = "the step's start"
_STEP_END = "the step's end"
_SHARE = "the share of switch {}"
_TINY = 1e-300  # stands for a condition's change in a step where that is zero


class Datum(NamedTuple):
    """One report: the family of its noise, its value, and the `side` of `Observations`."""

    family: Family
    value: Any
    side: float


class Leg(NamedTuple):
    """Some consecutive uses of one transition.

    Attributes:
        transition: The transition.
        uses: The rows of its knowns.
        point: The point of the mesh at which the leg ends.
        series: For a report, its series. The leg then has one use, which is the row's number there.
    """

    transition: Transition
    uses: range
    point: int
    series: TracedSeries | None = None

    @property
    def row(self) -> int:
        """A report's index among the problem's observations."""
        assert self.series is not None
        return int(self.series.places[self.uses.start])

    @property
    def datum(self) -> Datum:
        """What a report's leg is compared with."""
        assert self.series is not None
        rows = self.series.rows
        use = self.uses.start
        family = self.series.measurement.family.with_trials(rows.trials[use])
        return Datum(family, rows.value[use], rows.side[use])


class StateSpace:
    """A group's course, in which each step of its mesh is cut into so many equal ones.

    Attributes:
        names: The model's states, then those of its time-varying unknowns, series and triggers.
        start: The transition that gives the initial states, whatever they were.
        resume: That which takes over the states of another course, as a forecast does.
        step: The transition of one step, which has `cuts` uses for each step of the mesh.
    """

    def __init__(self, problem: Problem, index: int, parameters: Parameters, cuts: int = 1) -> None:
        self.problem = problem
        self.group = problem.groups[index]
        self.parameters = parameters
        self.cuts = cuts
        self._model = problem.model
        self._process = problem.process
        self._variables = {state.name: state for state in self.group.states}
        self.walks = [Walk(unknown, problem.timeline.length) for unknown in problem.varying]
        every = (
            TracedSeries(problem, series, index) for series in range(len(problem.measurements))
        )
        self.series = [series for series in every if len(series.rows)]
        self.names = list(self._model.states)
        self.names += [name for walk in self.walks for name in walk.names]
        self.names += [name for series in self.series for name in series.names]
        times = problem.observations.time[problem.observations.group == index]
        self._triggers = TracedTriggers(problem, self.group, times)
        self.names += self._triggers.names
        self.start = Transition(self._write_start, 1)
        self.resume = Transition(self._write_resume, 1)
        self.step = Transition(self._write_step, cuts * (len(self.group.times) - 1))

    def trace(self, transition: Transition, drawn: bool) -> Trace:
        """Return an empty trace for a transition, whose noise is `drawn` or else linearised."""
        return Trace(self.names, self.parameters, self.group, transition.uses, drawn)

    @property
    def bounds(self) -> Floats:
        """The least and the greatest value (2, d) of each state."""
        bounds = {name: state.bounds for name, state in self._variables.items()}
        bounds |= {walk.name: walk.bounds for walk in self.walks}
        return np.transpose([bounds.get(name, (-np.inf, np.inf)) for name in self.names])

    @cached_property
    def legs(self) -> list[Leg]:
        """The whole course. At each point, its events come between its two kinds of report."""
        stops = sorted(self._stops(), key=lambda stop: (stop[1].point, stop[0]))
        legs = [Leg(self.start, range(1), 0)]
        for _, leg in stops:
            legs += self._steps(legs[-1].point, leg.point)
            legs.append(leg)
        return legs + self._steps(legs[-1].point, len(self.group.times) - 1)

    def meanings(self, times: Floats) -> Meanings:
        """Return what the names stand for in a trace that has a use at each of some times."""
        inputs = self.group.inputs_at(times, self._model.is_held)
        return partial(self._meanings, self._given(times, inputs))

    def _meanings(self, given: Mapping[str, Floats], x: States) -> Meaning:
        return {**given, **x, **{walk.name: walk.value(x) for walk in self.walks}}

    def _given(self, times: Floats, inputs: Floats) -> dict[str, Floats]:
        return {TIME: times} | dict(zip(self._model.inputs, inputs.T, strict=True))

    def _steps(self, first: int, last: int) -> list[Leg]:
        if first == last:
            return []
        return [Leg(self.step, range(first * self.cuts, last * self.cuts), last)]

    def _stops(self) -> Iterator[tuple[int, Leg]]:
        """Yield each report and event, with its rank among those of its time."""
        for series in self.series:
            report = Transition(partial(self._write_report, series), len(series.rows))
            ranks = np.where(series.before_events, 0, 2).tolist()
            for use, point in enumerate(series.points.tolist()):
                yield ranks[use], Leg(report, range(use, use + 1), point, series)
        for leg in self._event_legs():
            yield 1, leg

    def _event_legs(self) -> Iterator[Leg]:
        """Return the events in order. Those that make the same changes share one transition."""
        times = np.array([float(event.time) for event in self.group.events])
        within = self.problem.timeline.covers(times)
        times = times[within]
        alike = defaultdict(list)
        for place, event in enumerate(compress(self.group.events, within)):
            alike[tuple(event.changes.items())].append(place)
        points = nearest(self.group.times, times).tolist()
        legs = {}
        for changes, places in alike.items():
            write = partial(self._write_event, dict(changes), times[places])
            transition = Transition(write, len(places))
            for use, place in enumerate(places):
                legs[place] = Leg(transition, range(use, use + 1), points[place])
        return (legs[place] for place in sorted(legs))

    def _in_order(self, x: States) -> list[Node]:
        return [x[name] for name in self.names]

    def _whole_where_due(self, trace: Trace, name: str, value: Node) -> Node:
        return trace.noise.rounded(value) if name in self._process.whole else value

    def _write_start(self, trace: Trace) -> list[Node]:
        """An initial formula may use other states, so those without one come first."""
        x = dict.fromkeys(self.names, trace.graph.as_node(0))
        for walk in self.walks:
            x |= walk.start(trace)
        now = self.meanings(self.group.times[:1])
        waiting = dict(self._variables)
        while waiting:
            ready = (s for s in waiting.values() if not _reads(s.formula) & waiting.keys())
            state = waiting.pop(next(ready).name)
            if state.formula is None:
                value = trace.parameter(INITIAL.format(state.name))
            else:
                value = trace.evaluate(state.formula, now(x))
            x[state.name] = self._whole_where_due(trace, state.name, value)
        return self._in_order(self._triggers.at_start(trace, x, now))

    def _write_resume(self, trace: Trace) -> list[Node]:
        now = self.meanings(self.group.times[:1])
        return self._in_order(self._triggers.resumed(trace, trace.states, now))

    def _write_event(
        self, changes: Mapping[str, sympy.Expr], times: Floats, trace: Trace
    ) -> list[Node]:
        now = self.meanings(times)
        changed = {
            name: self._whole_where_due(trace, name, trace.evaluate(new, now(trace.states)))
            for name, new in changes.items()
        }
        return self._in_order(self._triggers.after_jump(trace, trace.states | changed, now))

    def _write_report(self, series: TracedSeries, trace: Trace) -> list[Node]:
        now = self.meanings(series.rows.time)(trace.states)
        after, level, scale = series.report(trace, now)
        return [*self._in_order(after), level, scale]

    def _write_step(self, trace: Trace) -> list[Node]:
        """Time and the inputs are read in a step's middle, or at the start of a discrete one."""
        mesh = self.group.times
        lengths = self.problem.timeline.lengths(mesh[:-1], mesh[1:]).repeat(self.cuts) / self.cuts
        point, cut = np.divmod(np.arange(len(lengths)), self.cuts)
        starts = mesh[point] + cut * lengths
        h = trace.known(lengths)
        x = dict(trace.states)
        at_start = self.meanings(starts)
        for series in self.series:
            x |= series.opened(trace, x, at_start(x), np.where(cut, -1, point))

        continuous = self._model.is_continuous
        within = self._within_steps(starts, lengths, 0.5 if continuous else 0.0)
        at_end = self.meanings(starts + lengths)
        passage = Passage(
            trace=trace,
            step=self._random_step(trace, self._process_with_totals, within, h),
            walks=self.walks,
            x=x,
            first=self._within_steps(starts, lengths, 0.0),
            last=self._within_steps(starts, lengths, 1.0) if continuous else at_end,
            h=h,
        )
        step = self._step_with_shares(passage, within)
        if continuous:
            after = step.in_continuous_time(self._walked(trace, x, h * 0.5))
            after = self._walked(trace, after, h * 0.5)
        else:
            after = step.of_map(x) if self._model.discrete else step.by_euler(x)
            after = self._walked(trace, after, h)
        after = self._triggers.after_step(passage, after, step, starts + lengths)
        if not self._model.discrete:
            return self._in_order(after)
        for series in self.series:
            if series.measurement.over:
                now = within(x) if series.measurement.flow else at_end(after)
                added = h * trace.evaluate(series.measurement.expression, now)
                after |= {name: x[name] + added for name in series.totals}
        return self._in_order(after)

    def _random_step(
        self, trace: Trace, process: Process, within: Meanings, h: Node
    ) -> InterruptedStep:
        return InterruptedStep(trace, self._model, process, self._variables, within, h)

    def _step_with_shares(self, passage: Passage, within: Meanings) -> InterruptedStep:
        """Return the step, in which a switch that a state works is on for its expected share.

        Particles read it as it is in a discrete step, and where it counts whole individuals.
        """
        continuous = self._model.is_continuous
        symbols = {}
        shares = {}
        for number, switch in enumerate(state_switches(self._model)):
            countable = not continuous or names_in([switch]) & self._process.whole
            if not (passage.trace.drawn and countable):
                symbols[switch] = sympy.Symbol(_SHARE.format(number))
                shares[_SHARE.format(number)] = Margin(switch, passage).share_on(continuous)
        process = self._process_with_totals.with_rates(lambda rate: rate.xreplace(symbols))
        return self._random_step(
            passage.trace, process, lambda x: {**within(x), **shares}, passage.h
        )

    def _within_steps(self, starts: Floats, lengths: Floats, share: float) -> Meanings:
        """Return the meanings when a share of each step has passed. Held inputs hold throughout."""
        held = self._model.is_held
        times = starts + share * lengths
        middles = self.group.inputs_at(starts + lengths / 2, held)
        given = self._given(times, np.where(held, middles, self.group.inputs_at(times, held)))
        given |= {_STEP_START: starts, _STEP_END: starts + lengths}
        return partial(self._meanings, given)

    def _walked(self, trace: Trace, x: States, h: Node) -> States:
        for walk in self.walks:
            x = x | walk.step(trace, x, h)
        return x

    @cached_property
    def _process_with_totals(self) -> Process:
        """The process with an equation for each total, and with its unknown switches softened."""
        process = self._process
        equations = dict(process.equations)
        for series in self.series:
            if series.measurement.over:
                equations |= dict.fromkeys(series.totals, process.totals[series.measurement.name])
        return replace(process, equations=equations).with_rates(self._softened)

    def _softened(self, rate: sympy.Expr) -> sympy.Expr:
        """Replace each switch at an unknown time by the share of the step for which it is on.

        The likelihood would otherwise be a staircase in that time, with no slope to follow.
        """
        shares = {}
        for switch in rate.atoms(Step):
            names = names_in([switch])
            if (
                TIME in names
                and names & {*self._model.static}
                and not names & {*self._model.dynamic}
            ):
                first, last = (
                    substituted(switch.args[0], {TIME: sympy.Symbol(end)})
                    for end in (_STEP_START, _STEP_END)
                )
                on = Larger(first, 0) + Larger(last, 0)
                shares[switch] = on / (Larger(first, -first) + Larger(last, -last) + _TINY)
        return rate.xreplace(shares)


def _reads(formula: sympy.Expr | None) -> set[str]:
    return set() if formula is None else names_in([formula])
