"""Events that a condition triggers, within the transitions of a random model.

A discrete step looks at the conditions where it ends. In continuous time, a step is first taken as
if nothing happened. The part of it that follows the event is then taken back, the event acts, and
that part is taken again at the new rates. No noise is drawn anew, so an event that changes nothing
leaves the path as it was. Linearised, this carries the derivative of the event's time.
"""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.kernels.graph import Node, chosen
from hpcva.problem.conditions import comparisons_in
from hpcva.problem.functions import Step
from hpcva.problem.groups import Group, Trigger
from hpcva.problem.model import TIME, names_in
from hpcva.problem.problem import Problem
from hpcva.problem.process import Flow
from hpcva.simulate.random.agenda import NEVER, Agenda, AgendaStates, Truths
from hpcva.simulate.random.interrupted_step import InterruptedStep
from hpcva.simulate.random.margins import Crossing, Deviates, Margin, Passage
from hpcva.simulate.random.tracing import Meaning, Meanings, States, Trace


class _Rise(NamedTuple):
    """Whether a condition has become true in a step, and when. If it has not, that is `NEVER`."""

    happened: Node
    time: Node


class TracedTriggers:
    """The triggers of one group, whose reports come at some `times`.

    Attributes:
        names: The states that they add to the model's.
    """

    def __init__(self, problem: Problem, group: Group, times: Floats) -> None:
        model = problem.model
        self._triggers = group.triggers
        self._states = AgendaStates(group.triggers, problem.process.whole)
        self.names = self._states.names
        self._continuous = model.is_continuous
        self._unknown = {*model.dynamic, *model.static}
        self._resolution = problem.timeline.resolution
        self._reports = np.union1d(times, group.times[-1:])
        self._usual_gap = problem.timeline.length / len(self._reports)
        self._moving = {
            name
            for name, rate in zip(model.states, model.rates, strict=True)
            if rate != (sympy.Symbol(name) if model.discrete else 0)
        }

    def at_start(self, trace: Trace, x: States, meanings: Meanings) -> States:
        """Return the first states, once any events that happen `at_start` have acted."""
        if not self._triggers:
            return x
        time = _time(trace, meanings, x)
        agenda = Agenda(self._states, trace, x)
        agenda.empty()
        agenda.truths = agenda.truths_at(meanings(x))
        for trigger in self._triggers:
            if trigger.at_start:
                agenda.enter(trigger, agenda.holds(trigger, agenda.truths), meanings(x), time)
        return self._acted(agenda, x, meanings, time)

    def resumed(self, trace: Trace, x: States, meanings: Meanings) -> States:
        """Return states that another course has left, with this one's comparisons read anew."""
        agenda = Agenda(self._states, trace, x)
        agenda.truths = agenda.truths_at(meanings(x))
        return agenda.remembered(x)

    def after_jump(self, trace: Trace, x: States, meanings: Meanings) -> States:
        """Return the states after any events that a timed one has triggered."""
        if not self._triggers:
            return x
        time = _time(trace, meanings, x)
        agenda = Agenda(self._states, trace, x)
        agenda.look(agenda.truths_at(meanings(x)), meanings(x), time)
        return self._acted(agenda, x, meanings, time)

    def after_step(
        self, passage: Passage, x: States, step: InterruptedStep, ends: Floats
    ) -> States:
        """Return the states after the events of a step that would else have ended at `x`.

        The `step` is the one that was taken, and `ends` has the time at which each use of it ends.
        """
        if not self._triggers:
            return x
        trace = passage.trace
        if trace.drawn and not self._continuous:
            return self.after_jump(trace, x, passage.last)
        end = trace.known(ends)
        until = end + (self._resolution if self._continuous else passage.h * 0.5)
        agenda = Agenda(self._states, trace, x)
        margins = {comparison: Margin(comparison, passage) for comparison in agenda.truths}
        held = agenda.truths
        crossings = self._crossings(passage, margins, held, x)
        truths = {c: crossings[c].holds for c in held}
        times = {c: end - passage.h * self._lateness(c, crossings[c]) for c in held}
        rises = [self._rise(agenda, trigger, truths, times) for trigger in self._triggers]
        agenda.truths = truths
        for trigger in self._triggers:
            agenda.cancel(trigger, 1 - agenda.holds(trigger, truths))
        time = self._moment(agenda, rises, passage.last(x), end, until)

        def jump(then: States) -> States:
            for trigger, rise in zip(self._triggers, rises, strict=True):
                now = {**passage.last(then), TIME: time}
                agenda.enter(trigger, rise.happened, now, rise.time)
                if not trigger.lag.is_zero:
                    agenda.cancel(trigger, 1 - agenda.holds(trigger, truths))
            return agenda.act(then, passage.last, time, until, in_turn=self._continuous)

        causes: dict[Flow, Node] = {}
        for comparison, margin in margins.items():
            crossed = abs(truths[comparison] - held[comparison])
            just_then = crossed * (times[comparison] - time).apply("step")
            for flow, toward in margin.causes(held[comparison]).items():
                causes[flow] = (just_then * toward).larger(causes.get(flow, 0))
        after = step.retaken(x, end - time, jump, causes)
        if not trace.drawn:
            for trigger, rise in zip(self._triggers, rises, strict=True):
                doubtful = self._doubtful_reset(passage, agenda, trigger, rise, x, ends)
                after |= {name: after[name] + shift for name, shift in doubtful.items()}
        return agenda.remembered(after)

    def _acted(self, agenda: Agenda, x: States, meanings: Meanings, time: Node) -> States:
        until = time + self._resolution
        return agenda.remembered(agenda.act(x, meanings, time, until, in_turn=False))

    def _crossings(
        self, passage: Passage, margins: Mapping[Step, Margin], held: Truths, x: States
    ) -> dict[Step, Crossing]:
        if passage.trace.drawn:
            deviates = Deviates.drawn(passage.trace)
            return {c: margins[c].drawn_crossing(held[c], x, deviates) for c in held}
        most_late = self._usual_gap / passage.h
        return {c: margins[c].mean_crossing(held[c], x, most_late) for c in held}

    def _lateness(self, comparison: Step, crossing: Crossing) -> Node:
        """Return the share of a step that follows a crossing.

        A discrete model sees a crossing half a step late on average. The Gaussian filter takes
        that average, so that its likelihood has a slope where the model's is a staircase.
        """
        if self._continuous:
            return 1 - crossing.share
        return (0.5 - crossing.share) * float(not self._unknown.isdisjoint(names_in([comparison])))

    def _rise(
        self, agenda: Agenda, trigger: Trigger, truths: Truths, times: Mapping[Step, Node]
    ) -> _Rise:
        """In continuous time, the condition is read before, at and after each of its crossings."""
        held = agenda.truths
        own = comparisons_in([trigger.condition])
        first = agenda.holds(trigger, held).graph.as_node(NEVER)
        for crossing in own:
            rose = (1 - agenda.holds(trigger, held)) * agenda.holds(trigger, truths)
            if self._continuous:
                leads = {c: times[crossing] - times[c] for c in own}
                before = {c: chosen((-leads[c]).apply("step"), held[c], truths[c]) for c in own}
                after = {c: chosen(leads[c].apply("step"), truths[c], held[c]) for c in own}
                edge = agenda.holds(trigger, {c: before[c].larger(after[c]) for c in own})
                rose = chosen(edge, 1 - agenda.holds(trigger, before), agenda.holds(trigger, after))
            changed = abs(truths[crossing] - held[crossing])
            first = first.smaller(chosen(rose * changed, times[crossing], NEVER))
        return _Rise(1 - (first - NEVER).apply("step"), first)

    def _moment(
        self, agenda: Agenda, rises: list[_Rise], now: Meaning, end: Node, until: Node
    ) -> Node:
        """Return when a step's first event acts, or else is triggered, or else the step's end."""
        dues = [agenda.first_due(trigger) for trigger in self._triggers]
        for trigger, rise in zip(self._triggers, rises, strict=True):
            dues.append(chosen(rise.happened, agenda.due(trigger, now, rise.time), NEVER))
        due = reduce(Node.smaller, dues)
        triggered = reduce(Node.smaller, (rise.time for rise in rises), end)
        moment = chosen((until - due).apply("step"), due, triggered)
        return moment.smaller(end) if self._continuous else moment

    def _doubtful_reset(
        self,
        passage: Passage,
        agenda: Agenda,
        trigger: Trigger,
        rise: _Rise,
        x: States,
        ends: Floats,
    ) -> States:
        """Return the shifts by which a Gaussian filter allows that its mean may have reset wrongly.

        A *reset* moves a state of its own condition. Where the mean crosses, and before each
        report, it acts with the chance p that the condition holds by that report, and with the
        variance p (1 − p). The report then says whether it has.
        """
        trace = passage.trace
        moved = [name for name in trigger.changes if name in self._moving]
        if not trigger.lag.is_zero or names_in([trigger.condition]).isdisjoint(moved):
            return {}
        following = np.searchsorted(self._reports, ends - self._resolution)
        waits = self._reports[following.clip(max=len(self._reports) - 1)] - ends
        chances = {}
        for comparison in comparisons_in([trigger.condition]):
            margin = Margin(comparison, passage)
            by_report = margin.end(x) + margin.trend * trace.known(waits) / passage.h
            chances[comparison] = margin.chance(by_report, 0 if self._continuous else margin.trend)
        chance = agenda.holds(trigger, chances)
        armed = 1 - agenda.holds(trigger, agenda.truths)
        at_stake = rise.happened.larger(armed * trace.known(waits <= self._resolution))
        excess = at_stake * (trace.noise.gamma(chance, chance * (1 - chance)) - rise.happened)
        now = passage.last(x)
        jumps = {name: trace.evaluate(trigger.changes[name], now) - x[name] for name in moved}
        return {name: excess * jump for name, jump in jumps.items()}


def _time(trace: Trace, meanings: Meanings, x: States) -> Node:
    return trace.evaluate(sympy.Symbol(TIME), meanings(x))
