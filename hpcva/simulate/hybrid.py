"""A model's thresholds and triggered events, as the hybrid system that the integrator takes."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import sympy

from hpcva.kernels.derivatives import directional_derivatives
from hpcva.kernels.graph import Node
from hpcva.kernels.hybrid import HybridSystem, JumpMap, Outcome, SwitchingFunction
from hpcva.problem.functions import Step
from hpcva.problem.groups import Group
from hpcva.problem.model import Model, is_declared, names_in, substituted
from hpcva.simulate.automaton import Automaton, Trace

ARRIVED = "has arrived"  # 1 at the very end of a run, and 0 before
_ROUNDED = "{} rounded"


class HybridModel:
    """The hybrid parts of a model, in some groups.

    Attributes:
        automaton: The groups' triggered events.
        knowns: The names of the values that differ between the groups.
    """

    def __init__(self, model: Model, groups: Sequence[Group] = ()) -> None:
        self._model = model
        self.automaton = Automaton(model, groups)
        self.knowns = {*self.automaton.numbers, *(name for g in groups for name in g.values)}
        self._modes = _modes(model, groups)
        conditions = [*map(Step, model.thresholds), *map(self._rounded, self.automaton.conditions)]
        moving = model.moving
        calls = {call for condition in conditions for call in condition.atoms(Step)}
        watched = sorted((c for c in calls if names_in([c]) & moving), key=sympy.default_sort_key)
        curved = [call for call in watched if _is_curved(call.args[0], moving)]
        self._curved = len(curved)
        self._calls = curved + [call for call in watched if call not in curved]
        self._branches = {call: sympy.Symbol(f"branch {i}") for i, call in enumerate(self._calls)}

    def traced(
        self,
        states: Sequence[Node],
        time: Node,
        length: Node,
        trace: Trace,
        new_known: Callable[[], Node] | None = None,
    ) -> tuple[list[Node], HybridSystem]:
        """Return the rates by a `time` whose unit is `length`, and the system that switches them.

        The `states` are the graph's first variables. `trace` is given a meaning for `ARRIVED`.
        """
        new_known = new_known or partial(time.graph.input, "known")
        arrived = new_known()
        branches = {symbol.name: new_known() for symbol in self._branches.values()}
        rounded = {
            _ROUNDED.format(name): (node + 0.5).apply("floor")
            for name, node in zip(
                self._modes, trace(list(map(sympy.Symbol, self._modes)), {}), strict=True
            )
        }

        def held(expressions: Sequence[sympy.Expr], meanings: Mapping[str, Node]) -> list[Node]:
            with_branches = [part.xreplace(self._branches) for part in expressions]
            return trace(with_branches, {ARRIVED: arrived, **branches, **rounded, **meanings})

        rates = [length * rate for rate in held(self._model.rates, {})]
        values = held([call.args[0] for call in self._calls], {})
        tick = time, time.graph.as_node(1)
        slopes = directional_derivatives(values, [*zip(states, rates, strict=True), tick])
        terms = (held(sympy.Add.make_args(call.args[0]), {}) for call in self._calls)
        sizes = [sum(map(abs, rest), abs(first)) for first, *rest in terms]
        functions = list(map(SwitchingFunction, values, slopes, sizes, branches.values()))
        jump = self._jump_map(states, time, held)
        return rates, HybridSystem(functions, self._curved, jump, arrived)

    def fault(self, outcome: Outcome, culprit: int, place: str) -> str:
        """Return the sentence for an integration that chatters, or cannot queue, at a place."""
        model = self._model
        if culprit > len(model.queues):
            event = model.queues[culprit - len(model.queues) - 1].event
            return f"the event {event} has a negative lag {place}, so it needs max(..., 0)"
        if culprit > 0:
            queue = model.queues[culprit - 1]
            if outcome is Outcome.CHATTERS:
                return f"the event {queue.event} chatters {place}: it happens without end"
            return (
                f"the event {queue.event} is triggered {place} while it is already pending as "
                f"often as it may be, so it needs more than pending = {queue.capacity}"
            )
        call = self._calls[-culprit - 1]
        rates = zip(model.states, model.rates, strict=True)
        states = [state for state, rate in rates if rate.has(call) and is_declared(state)]
        equation = f"the equation of {states[0]}" if states else "an equation"
        return (
            f"{equation} chatters {place}: each side of a step() sends the states back to the "
            "other, so it needs a steep logistic instead"
        )

    def _jump_map(self, states: Sequence[Node], time: Node, trace: Trace) -> JumpMap:
        names = self._model.states
        before = dict(zip(names, trace(list(map(sympy.Symbol, names)), {}), strict=True))

        def decide(conditions: Sequence[sympy.Expr], meanings: Mapping[str, Node]) -> list[Node]:
            return trace(list(map(self._rounded, conditions)), meanings)

        change = self.automaton.change(before, trace, decide)
        # A variable may hold its state less the jumps of events at unknown times.
        after = [
            change.states[name] if old.index == held.index else held + (change.states[name] - old)
            for (name, old), held in zip(before.items(), states, strict=True)
        ]
        drifts = directional_derivatives(after, [(time, time.graph.as_node(1))])
        return JumpMap(after, drifts, change.active, change.actor, change.overflow)

    def _rounded(self, condition: sympy.Expr) -> sympy.Expr:
        return substituted(condition, {x: sympy.Symbol(_ROUNDED.format(x)) for x in self._modes})


def _is_curved(function: sympy.Expr, moving: set[str]) -> bool:
    """Return whether a function is not linear in what moves."""
    symbols = (symbol for symbol in function.free_symbols if symbol.name in moving)
    return bool(names_in(function.diff(symbol) for symbol in symbols) & moving)


def _modes(model: Model, groups: Sequence[Group]) -> list[str]:
    """Return the states in conditions that are always whole numbers, such as a heater's 0 or 1.

    A fit's path and a forecast's draws hold them only nearly so, and `on == 1` must still hold.
    """
    read = names_in(trigger.condition for group in groups for trigger in group.triggers)
    modes = {name for name in read if name in model.states and name not in model.moving}
    for group in groups:
        for state in group.states:
            low, high = state.initial
            if low < high or low % 1:
                modes.discard(state.name)
    events = [event for group in groups for event in group.all_events]
    changes = {(state, new) for event in events for state, new in event.changes.items()}
    while spoilt := {x for x, new in changes if x in modes and not _is_whole(new, modes)}:
        modes -= spoilt
    return sorted(modes)


def _is_whole(value: sympy.Expr, whole: set[str]) -> bool:
    if value.is_Add or value.is_Mul:
        return all(_is_whole(part, whole) for part in value.args)
    if value.is_Number:
        return float(value).is_integer()
    return isinstance(value, Step) or (value.is_Symbol and value.name in whole)
