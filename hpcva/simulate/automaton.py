"""Triggered events as a jump map, which makes one change at a time to the states and the queues.

The rules are SBML's (Level 3 Version 2, section 4.12.7). If any condition has changed, the map only
takes note: an event that has become true joins its queue, and one that has become false is armed
again, and is cancelled unless it is persistent. Otherwise the event of the highest priority among
those that are due acts, and leaves its queue.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.kernels.graph import Node, Operand, chosen
from hpcva.problem.functions import Step, When
from hpcva.problem.groups import LEAST_LAG, Group, Trigger
from hpcva.problem.model import Model, Queue, Slot, substituted
from hpcva.simulate.forms import NUMBER, abstracted

_SAVED = "{} as saved"

# Gives the nodes of some expressions. Some names may have meanings of the caller's own.
Trace = Callable[[Sequence[sympy.Expr], Mapping[str, Node]], list[Node]]


class Rule(NamedTuple):
    """One triggered event, in all the groups at once.

    Attributes:
        queue: Its states.
        persistent: 1 if it is, and else 0.
        amounts: What is saved for each state when it is triggered.
        changes: Each state's new value, which may read what was saved.
    """

    queue: Queue
    condition: sympy.Expr
    lag: sympy.Expr
    priority: sympy.Expr
    persistent: sympy.Expr
    amounts: Mapping[str, sympy.Expr]
    changes: Mapping[str, sympy.Expr]

    @property
    def expressions(self) -> list[sympy.Expr]:
        values = (*self.amounts.values(), *self.changes.values())
        return [self.condition, self.lag, self.priority, self.persistent, *values]


class Change(NamedTuple):
    """The next change that the events make. The nodes are as in a `JumpMap`.

    If an event cannot wait because its lag is negative, the count of events is added to `overflow`.
    """

    states: dict[str, Node]
    active: Node
    actor: Node
    overflow: Node


class Automaton:
    """The triggered events of some groups.

    Attributes:
        rules: One for each of the model's queues.
        numbers: Each group's value of the symbols by which the rules differ between groups.
    """

    def __init__(self, model: Model, groups: Sequence[Group]) -> None:
        self.numbers: dict[str, Floats] = {}
        by_name = [{trigger.name: trigger for trigger in group.triggers} for group in groups]
        self.rules = [
            self._rule(model, queue, [triggers.get(queue.event) for triggers in by_name])
            for queue in model.queues
        ]

    @property
    def conditions(self) -> list[sympy.Expr]:
        """All that says when an event is triggered, and when it is due."""
        slots = (slot for rule in self.rules for slot in rule.queue.slots)
        return [*(rule.condition for rule in self.rules), *map(_has_waited, slots)]

    def change(self, states: Mapping[str, Node], trace: Trace, decide: Trace) -> Change:
        """Return the next change of some states. `decide` traces the `conditions`."""
        zero = next(iter(states.values())).graph.as_node(0)
        after = dict(states)
        count = len(self.rules)
        noticed = actor = overflow = zero
        for number, rule in enumerate(self.rules, 1):
            (holds,) = decide([rule.condition], {})
            armed = _is_set(states[rule.queue.armed])
            noticed += chosen(armed, holds, 1 - holds)
            after[rule.queue.armed] = 1 - holds
            triggered = holds * armed
            unplaced = _enqueue(rule, holds, triggered, after, trace)
            overflow = overflow.larger(number * unplaced)
            if not rule.lag.is_nonnegative:
                backward = (LEAST_LAG - trace([rule.lag], {})[0]).apply("step")
                overflow = overflow.larger(triggered.apply("when", (count + number) * backward))

        waiting = [(n, r, slot) for n, r in enumerate(self.rules, 1) for slot in r.queue.slots]
        due = [
            _is_set(states[slot.tally])
            * decide([_has_waited(slot)], {})[0]
            * (1 - _is_set(noticed))
            for _, _, slot in waiting
        ]
        priorities = trace([rule.priority for _, rule, _ in waiting], {})
        for acts, (number, rule, slot) in zip(_first(due, priorities), waiting, strict=True):
            for name, new in _acted(rule, slot, states, trace).items():
                after[name] = chosen(acts, new, after[name])
            actor += number * acts
        return Change(after, _is_set(noticed + actor), actor, overflow)

    def _rule(self, model: Model, queue: Queue, by_group: Sequence[Trigger | None]) -> Rule:
        """A group that lacks the event has one whose condition never holds."""
        triggers = [trigger or Trigger(queue.event, sympy.S.Zero, {}) for trigger in by_group]
        changed = [x for x in model.states if any(x in trigger.changes for trigger in triggers)]
        zero = sympy.S.Zero
        return Rule(
            queue=queue,
            condition=self._merged([trigger.condition for trigger in triggers]),
            lag=self._merged([trigger.lag for trigger in triggers]),
            priority=self._merged([trigger.priority for trigger in triggers]),
            persistent=self._merged([sympy.Integer(trigger.persistent) for trigger in triggers]),
            amounts={
                x: self._merged([trigger.amounts.get(x, zero) for trigger in triggers])
                for x in queue.saved
            },
            changes={
                x: self._merged([_new_value(trigger, x, queue) for trigger in triggers])
                for x in changed
            },
        )

    def _merged(self, by_group: Sequence[sympy.Expr]) -> sympy.Expr:
        """Return one expression for all the groups, with a term for each form that they have."""
        if len(set(by_group)) == 1:
            return by_group[0]
        forms: dict[sympy.Expr, dict[int, list[float]]] = defaultdict(dict)
        for group, expression in enumerate(by_group):
            numbers: list[float] = []
            forms[abstracted(expression, numbers)][group] = numbers
        terms = []
        for form, rows in forms.items():
            table = np.full((len(by_group), len(next(iter(rows.values())))), np.nan)
            table[list(rows)] = list(rows.values())
            symbols = {NUMBER.format(i): self._symbol(column) for i, column in enumerate(table.T)}
            has_form = self._symbol(np.isin(range(len(by_group)), list(rows)).astype(float))
            terms.append(When(has_form, substituted(form, symbols)))
        return sympy.Add(*terms)

    def _symbol(self, values: Floats) -> sympy.Symbol:
        name = f"trigger's number {len(self.numbers)}"
        self.numbers[name] = values
        return sympy.Symbol(name)


def _new_value(trigger: Trigger, state: str, queue: Queue) -> sympy.Expr:
    itself = sympy.Symbol(state)
    if not (trigger.values_at_trigger and state in queue.saved and state in trigger.changes):
        return trigger.changes.get(state, itself)
    saved = sympy.Symbol(_SAVED.format(state))
    return itself + saved if state in trigger.added else saved


def _has_waited(slot: Slot) -> sympy.Expr:
    return Step(-sympy.Symbol(slot.countdown)) if slot.countdown else sympy.S.One


def _enqueue(
    rule: Rule, holds: Node, triggered: Node, states: dict[str, Node], trace: Trace
) -> Node:
    """Put a `triggered` event in the first free slot. Return 1 if there is none, and else 0."""
    lag, persistent, *amounts = trace([rule.lag, rule.persistent, *rule.amounts.values()], {})
    cancelled = (1 - holds) * (1 - persistent)
    for slot in rule.queue.slots:
        alike = not (slot.countdown or slot.saved)  # so that one slot counts any number of them
        placed = triggered if alike else triggered * (1 - _is_set(states[slot.tally]))
        triggered -= placed
        states[slot.tally] = chosen(cancelled, 0, states[slot.tally] + placed)
        contents = dict(zip(slot.saved.values(), amounts, strict=True))
        if slot.countdown:
            contents[slot.countdown] = lag
        for name, value in contents.items():
            states[name] = chosen(placed, value, chosen(cancelled, 0, states[name]))
    return triggered


def _acted(rule: Rule, slot: Slot, states: Mapping[str, Node], trace: Trace) -> dict[str, Operand]:
    """Return the new values of the states that change when the event in a slot acts."""
    saved = {_SAVED.format(state): states[name] for state, name in slot.saved.items()}
    values = trace(list(rule.changes.values()), saved)
    emptied: dict[str, Operand] = dict.fromkeys(slot.states, 0)
    return emptied | {
        slot.tally: states[slot.tally] - 1,
        **dict(zip(rule.changes, values, strict=True)),
    }


def _first(due: Sequence[Node], priorities: Sequence[Node]) -> list[Node]:
    """Return 1 for the first of the `due` ones with the highest priority, and 0 for the rest."""
    if not due:
        return []
    found = due[0]
    highest = priorities[0]
    leads = [due[0]]
    for is_due, priority in zip(due[1:], priorities[1:], strict=True):
        outranked = found.apply("when", (highest - priority).apply("step"))
        leads.append(is_due.apply("when", 1 - outranked))
        highest = chosen(leads[-1], priority, highest)
        found = found.larger(is_due)
    overtaken = found.graph.as_node(0)
    for index in reversed(range(len(leads))):
        leads[index] *= 1 - overtaken
        overtaken += leads[index]
    return leads


def _is_set(count: Node) -> Node:
    """Return 1 where a count is 1 or more. In a fit's path it is a whole number only nearly."""
    return (count - 0.5).apply("step")
