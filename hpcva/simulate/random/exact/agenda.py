"""The events that conditions trigger in an exact run, with SBML's rules for their order."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, Mask
from hpcva.kernels.kernel import kernel_for
from hpcva.problem.conditions import comparisons_in
from hpcva.problem.groups import LEAST_LAG, Trigger
from hpcva.simulate.random.exact.formulas import Formulas

_MOST_PENDING = 1000  # times, of an event that only sets states: the filters need few of those
_MOST_AT_ONCE = 1000  # events that act at one moment
_CHATTER = 100  # times running that an event is triggered again at once, which luck never gives


class _Pending(NamedTuple):
    """An event that is due at a time, with any amounts that were computed when it was triggered."""

    due: float
    number: int
    amounts: Floats | None


class ExactAgenda:
    """The triggers of one run.

    Args:
        at_once: The time within which an event that is triggered again may be chattering.

    Attributes:
        comparisons: Those of all the conditions.
    """

    def __init__(self, formulas: Formulas, triggers: Sequence[Trigger], at_once: float) -> None:
        self._formulas = formulas
        self._triggers = triggers
        self._at_once = at_once
        self.comparisons = tuple(comparisons_in(trigger.condition for trigger in triggers))
        names = (*formulas.states, *formulas.knowns)
        flags = {c: sympy.Symbol(f"comparison {n}") for n, c in enumerate(self.comparisons)}
        conditions = [trigger.condition.xreplace(flags) for trigger in triggers]
        self._margins = _function([comparison.args[0] for comparison in self.comparisons], names)
        self._conditions = _function(conditions, [flag.name for flag in flags.values()])
        self._lags = _function([trigger.lag for trigger in triggers], names)
        self._priorities = _function([trigger.priority for trigger in triggers], names)
        self._amounts = [_function(list(trigger.amounts.values()), names) for trigger in triggers]
        self._truths: Mask | None = None
        self._holds = np.array([not trigger.at_start for trigger in triggers])
        self._pending: list[_Pending] = []
        self._last_triggered = np.full(len(triggers), -np.inf)
        self._repeats: dict[int, int] = defaultdict(int)

    @property
    def next_due(self) -> float:
        return min((pending.due for pending in self._pending), default=np.inf)

    def margins(self, x: Floats, knowns: Floats) -> Floats:
        return self._margins(np.concatenate([x, knowns]))

    def settled(self, x: Floats, knowns: Floats, passed: bool = False) -> Floats:
        """Look at the conditions, and return the states once all that is due has acted.

        If the states have `passed` through the values between, a margin that has changed its
        sign has been zero.
        """
        if not self._triggers:
            return x
        time = knowns[0]
        for _ in range(_MOST_AT_ONCE):
            arguments = np.concatenate([x, knowns])
            truths = self._margins(arguments) >= 0
            if passed and self._truths is not None:
                self._look(truths | self._truths, arguments, time)
            self._look(truths, arguments, time)
            passed = False
            due = [p for p in self._pending if p.due <= time + self._formulas.timeline.resolution]
            if not due:
                return x
            priorities = self._priorities(arguments)
            first = min(due, key=lambda pending: (-priorities[pending.number], pending.number))
            self._pending = [pending for pending in self._pending if pending is not first]
            trigger = self._triggers[first.number]
            amounts = (
                self._amounts[first.number](arguments) if first.amounts is None else first.amounts
            )
            changes = dict(zip(trigger.changes, amounts, strict=True))
            for state in trigger.added:
                changes[state] += x[self._formulas.states.index(state)]
            x = self._formulas.changed(x, changes, trigger.name, time)
        raise self._formulas.failure(f"the event {trigger.name} is triggered without end", time)

    def _look(self, truths: Mask, arguments: Floats, time: float) -> None:
        holds = self._conditions(truths.astype(float)) != 0
        self._pending = [
            pending
            for pending in self._pending
            if holds[pending.number] or self._triggers[pending.number].persistent
        ]
        for number in np.flatnonzero(holds & ~self._holds).tolist():
            self._enter(number, arguments, time)
        self._truths = truths
        self._holds = holds

    def _enter(self, number: int, arguments: Floats, time: float) -> None:
        trigger = self._triggers[number]
        lag = self._lags(arguments)[number]
        again = time - self._last_triggered[number] < self._at_once
        self._repeats[number] = self._repeats[number] + 1 if again else 0
        self._last_triggered[number] = time
        pending = sum(other.number == number for other in self._pending)
        most = trigger.capacity if trigger.accumulates else _MOST_PENDING
        faults = {
            "has a lag that is negative or not finite": not LEAST_LAG <= lag < np.inf,
            "chatters: it is triggered again as soon as it acts,": self._repeats[number] > _CHATTER,
            f"is pending more than {most:,} times": pending >= most,
        }
        for fault, found in faults.items():
            if found:
                raise self._formulas.failure(f"the event {trigger.name} {fault}", time)
        amounts = self._amounts[number](arguments) if trigger.values_at_trigger else None
        self._pending.append(_Pending(time + lag, number, amounts))


def _function(
    expressions: Sequence[sympy.Expr], names: Sequence[str]
) -> Callable[[Floats], Floats]:
    """Return some expressions as a function of the values of some names."""
    if not any(expression.free_symbols for expression in expressions):
        numbers = np.array(expressions, dtype=float)
        return lambda _: numbers
    kernel = kernel_for(tuple(expressions), (), tuple(names))
    return lambda arguments: kernel.values(arguments[:, None])[0].copy()
