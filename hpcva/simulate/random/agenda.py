"""The events that conditions have triggered and that are yet to act, as states of a random model.

Each particle remembers which comparisons held when it last looked. An event with a lag has some
slots, each with the time at which it is due and any values that were computed when it was
triggered. A graph has no branches, so every choice is written as a sum of `when`.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import permutations

import sympy

from hpcva.kernels.graph import Node, chosen
from hpcva.problem.conditions import comparisons_in
from hpcva.problem.functions import Step
from hpcva.problem.groups import LEAST_LAG, Trigger
from hpcva.problem.model import TIME, names_in
from hpcva.simulate.random.tracing import Meaning, Meanings, States, Trace

NEVER = 1e100  # the time at which an empty slot is due

_HOLDS = "comparison {} holds"
_DUE = "{} due, {}"
_VALUE = "{} sets {}, {}"

Truths = Mapping[Step, Node]  # 1 for each comparison that holds, and 0 for the others


class AgendaStates:
    """The names of the states in which a group's triggers are remembered.

    Attributes:
        flags: For each comparison, the state that says whether it held.
        names: All the states. An event with no lag acts at once, so its one slot is no state.
        rounds: How many events may act at one moment.
    """

    def __init__(self, triggers: Sequence[Trigger], whole: set[str]) -> None:
        self.triggers = triggers
        self.whole = whole
        comparisons = comparisons_in(trigger.condition for trigger in triggers)
        self.flags = {comparison: _HOLDS.format(n) for n, comparison in enumerate(comparisons)}
        self.names = list(self.flags.values())
        for trigger in triggers:
            if not trigger.lag.is_zero:
                self.names += _empty_slots(trigger)
        pairs = permutations(triggers, 2)
        cascade = any(names_in([b.condition]) & a.changes.keys() for a, b in pairs)
        self.rounds = len(triggers) * (2 if cascade else 1)


class Agenda:
    """The agenda in one trace, as it was remembered in the states `x`.

    Attributes:
        truths: Which comparisons held at the last look.
    """

    def __init__(self, states: AgendaStates, trace: Trace, x: States) -> None:
        self._states = states
        self._triggers = states.triggers
        self._trace = trace
        self._node = trace.graph.as_node
        self.truths: Truths = {comparison: x[name] for comparison, name in states.flags.items()}
        self.empty()
        self._slots |= {name: x[name] for name in self._slots if name in states.names}
        self._lost = self._node(0)  # 1 where an event could not be entered

    def empty(self) -> None:
        """Forget every event that is pending."""
        empty = (slot for trigger in self._triggers for slot in _empty_slots(trigger).items())
        self._slots = {name: self._node(value) for name, value in empty}

    def holds(self, trigger: Trigger, truths: Truths) -> Node:
        """Return a trigger's condition, given the values of its comparisons."""
        symbols = {
            comparison: sympy.Symbol(name) for comparison, name in self._states.flags.items()
        }
        meaning = {self._states.flags[comparison]: truth for comparison, truth in truths.items()}
        return self._trace.evaluate(trigger.condition.xreplace(symbols), meaning)

    def truths_at(self, now: Meaning) -> Truths:
        return {comparison: self._trace.evaluate(comparison, now) for comparison in self.truths}

    def look(self, truths: Truths, now: Meaning, time: Node) -> None:
        """Enter each event whose condition has become true, and cancel those that have lapsed."""
        for trigger in self._triggers:
            held = self.holds(trigger, self.truths)
            holds = self.holds(trigger, truths)
            self.cancel(trigger, held * (1 - holds))
            self.enter(trigger, holds * (1 - held), now, time)
        self.truths = truths

    def cancel(self, trigger: Trigger, lapsed: Node) -> None:
        """Empty the slots of an event that does not persist, where its condition has `lapsed`."""
        if not trigger.persistent:
            for name in _dues(trigger):
                self._slots[name] = chosen(lapsed, NEVER, self._slots[name])

    def enter(self, trigger: Trigger, triggered: Node, now: Meaning, time: Node) -> None:
        """Put an event that is `triggered` at a time into the slot that is due last.

        That is an empty one, unless all are full. An event that only sets states then replaces
        its latest entry. One that adds up cannot, and the particle fails. So it does if the
        lag is negative.
        """
        dues = _dues(trigger)
        latest = reduce(Node.larger, (self._slots[name] for name in dues))
        if trigger.accumulates:
            self._lost = self._lost.larger(triggered * (1 - (latest - NEVER).apply("step")))
        if not trigger.lag.is_nonnegative:
            backward = (LEAST_LAG - self._lag(trigger, now, time)).apply("step")
            self._lost = self._lost.larger(triggered.apply("when", backward))
        due = self.due(trigger, now, time)
        values = self._amounts(trigger, now) if trigger.values_at_trigger else {}
        for slot, name in enumerate(dues):
            taken = triggered * (self._slots[name] - latest).apply("step")
            triggered = triggered - taken
            entries = {_VALUE.format(trigger.name, state, slot): values[state] for state in values}
            for key, value in {name: due, **entries}.items():
                self._slots[key] = chosen(taken, value, self._slots[key])

    def due(self, trigger: Trigger, now: Meaning, time: Node) -> Node:
        """Return when an event is due if it is triggered at a time."""
        if trigger.lag.is_zero:
            return time
        return time + self._lag(trigger, now, time).larger(0)

    def first_due(self, trigger: Trigger) -> Node:
        return reduce(Node.smaller, (self._slots[name] for name in _dues(trigger)))

    def act(self, x: States, meanings: Meanings, time: Node, until: Node, in_turn: bool) -> States:
        """Return the states once all that is due `until` a time has acted, at one `time`.

        The highest priority acts first, or `in_turn` the earliest due and then the highest. A
        particle fails if its events go on triggering one another.
        """

        def now(x: States) -> Meaning:
            return {**meanings(x), TIME: time}

        for _ in range(self._states.rounds):
            before = x
            turns = self._turns(now(before), until, in_turn)
            for trigger, acts in zip(self._triggers, turns, strict=True):
                changes = self._taken(trigger, acts, before, now(before))
                x = x | {state: chosen(acts, new, x[state]) for state, new in changes.items()}
            self.look(self._after_jump(now(before), now(x)), now(x), time)
        for trigger in self._triggers:
            if trigger.lag.is_zero:
                self._lost = self._lost.larger((until - self.first_due(trigger)).apply("step"))
        return x

    def remembered(self, x: States) -> States:
        """Return the states with the agenda's own, or NaN for a particle that has failed."""
        own = self._slots | {name: self.truths[c] for c, name in self._states.flags.items()}
        failure = self._lost.apply("when", (-self._lost).apply("log"))
        x = {name: value + failure for name, value in x.items()}
        return x | {name: own[name] for name in self._states.names}

    def _lag(self, trigger: Trigger, now: Meaning, time: Node) -> Node:
        return self._trace.evaluate(trigger.lag, {**now, TIME: time})

    def _turns(self, now: Meaning, until: Node, in_turn: bool) -> list[Node]:
        """Return 1 for the event that acts next, and 0 for the others."""
        dues = [self.first_due(trigger) for trigger in self._triggers]
        if in_turn:
            until = reduce(Node.smaller, dues, until)
        ready = [(until - due).apply("step") for due in dues]
        ranks = [
            chosen(is_ready, self._trace.evaluate(trigger.priority, now), -NEVER)
            for trigger, is_ready in zip(self._triggers, ready, strict=True)
        ]
        highest = reduce(Node.larger, ranks)
        turns: list[Node] = []
        for is_ready, rank in zip(ready, ranks, strict=True):
            turns.append(is_ready * (rank - highest).apply("step") * (1 - sum(turns)))
        return turns

    def _taken(self, trigger: Trigger, acts: Node, x: States, now: Meaning) -> States:
        """Empty an event's first slot where it `acts`, and return the changes that it makes."""
        amounts = self._amounts(trigger, now)
        first = self.first_due(trigger)
        for slot, name in enumerate(_dues(trigger)):
            taken = acts * (first - self._slots[name]).apply("step")
            acts = acts - taken
            self._slots[name] = chosen(taken, NEVER, self._slots[name])
            for state in amounts if trigger.values_at_trigger else ():
                kept = self._slots[_VALUE.format(trigger.name, state, slot)]
                amounts[state] = chosen(taken, kept, amounts[state])
        changes = {}
        for state, amount in amounts.items():
            new = x[state] + amount if state in trigger.added else amount
            whole = state in self._states.whole
            changes[state] = self._trace.noise.rounded(new).larger(0) if whole else new
        return changes

    def _amounts(self, trigger: Trigger, now: Meaning) -> States:
        return {state: self._trace.evaluate(x, now) for state, x in trigger.amounts.items()}

    def _after_jump(self, before: Meaning, after: Meaning) -> Truths:
        """A margin that the jump leaves alone may lie on its very edge, and is not read again."""
        truths = dict(self.truths)
        for comparison, truth in self.truths.items():
            old, new = (self._trace.evaluate(comparison.args[0], now) for now in (before, after))
            if old.index != new.index:
                truths[comparison] = chosen((new - old).apply("when", 1), new.apply("step"), truth)
        return truths


def _dues(trigger: Trigger) -> list[str]:
    """Return the names of an event's slots. One that does not persist is pending once at most."""
    count = trigger.capacity if trigger.persistent and not trigger.lag.is_zero else 1
    return [_DUE.format(trigger.name, slot) for slot in range(count)]


def _empty_slots(trigger: Trigger) -> dict[str, float]:
    slots = dict.fromkeys(_dues(trigger), NEVER)
    kept = trigger.changes if trigger.values_at_trigger else ()
    values = (_VALUE.format(trigger.name, x, slot) for slot in range(len(slots)) for x in kept)
    return slots | dict.fromkeys(values, 0.0)
