"""The rewrite that replaces every delay by the readout of a memory."""

from dataclasses import replace
from functools import partial

import sympy

from hpcva.problem.delay_distributions import DelayError
from hpcva.problem.delays.choice import memory_for
from hpcva.problem.delays.delay import ITSELF, START, Delay, at_start
from hpcva.problem.delays.fixed import without_fixed_delays
from hpcva.problem.delays.memory import Memory, Setting
from hpcva.problem.delays.reporting import PositiveDelay, RisingDelay, with_reporting_delays
from hpcva.problem.delays.shifts import shift_events
from hpcva.problem.delays.system import Key, System, mapped, with_readouts
from hpcva.problem.model import TIME, MemoryRecord, names_in, substituted
from hpcva.problem.process import MAX_RANDOM_STATES, MOVED
from hpcva.problem.trees import parts_of


def without_delays(system: System, setting: Setting) -> System:
    """Return the system with a memory for each distinct delay. Raises DelayError.

    The memories' states follow all others, and `Model.memories` lists them.
    """
    if not system.has_delays:
        return system
    model, measurements = with_reporting_delays(system.model, system.measurements, setting.timeline)
    groups = tuple(replace(g, states=mapped(g.states, at_start)) for g in system.groups)
    system = replace(system, model=model, groups=groups, measurements=measurements)
    if model.process:
        setting = replace(setting, room=_room(system))
    system = _Rewrite(setting).applied_to(_with_lags_at_rest(system, setting))
    if not system.model.memories:
        return system
    system = _with_mean_field(without_fixed_delays(system, setting))
    shifts = shift_events(system.model, setting.timeline, setting.timeline.stop)
    groups = tuple(replace(group, events=group.events + shifts) for group in system.groups)
    return replace(system, groups=groups)


class _Rewrite:
    """One pass over a system, which gathers the memories that its delays need."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._readouts: dict[Delay, sympy.Expr] = {}
        self._memories: list[tuple[Memory, MemoryRecord]] = []

    def applied_to(self, system: System) -> System:
        """Add the memories, and close the loops of definitions that use themselves."""
        system = system.with_readouts(self._readout)
        loops = {ITSELF.format(name): value for name, value in system.model.definitions.items()}
        for name, value in system.model.definitions.items():
            if self._memories and names_in([value]) & loops.keys():
                raise DelayError(
                    "uses itself through a fixed delay, which is not supported. Give the delay an "
                    "SD, or make this a state.",
                    ("model", "definitions", name),
                )
        for memory, record in self._memories:
            closed = mapped(memory, partial(substituted, meanings=loops))
            system = system.with_memory(closed, record, self._setting.timeline)
        return system

    def _readout(self, delay: Delay, key: Key) -> sympy.Expr:
        if delay not in self._readouts:
            memory = self._memory(delay, key)
            record = MemoryRecord(key, unscalable=frozenset(names_in([delay.distribution])))
            self._memories.append((memory, record))
            self._readouts[delay] = memory.readout
        return self._readouts[delay]

    def _memory(self, delay: Delay, key: Key) -> Memory:
        setting = self._setting
        _check_length(delay, setting)
        signal = with_readouts(delay.signal, partial(self._readout, key=key))
        history = substituted(delay.history, {START: setting.timeline.start})
        if signal == history and signal.is_number:
            return Memory(readout=signal)
        innermost = delay.func(signal, delay.distribution, history, *delay.args[3:])
        memory = memory_for(innermost, f"memory {len(self._memories) + 1}", setting)
        if memory.order and isinstance(delay, PositiveDelay | RisingDelay):
            memory = delay.guarded(memory)
        return memory


def _room(system: System) -> int:
    """Return how many states each delay of a random model may have."""
    delays: set[Delay] = set()

    def gathered(part: sympy.Expr) -> sympy.Expr:
        delays.update(part.atoms(Delay))
        return part

    mapped(system, gathered)
    return (MAX_RANDOM_STATES - len(system.model.dynamic)) // max(len(delays), 1)


def _with_mean_field(system: System) -> System:
    """Put each flow's rate in the place of its moves, everywhere but in the process."""
    model = system.model
    rates = {MOVED.format(name): value for name, value in model.definitions.items()}
    mean = partial(substituted, meanings=rates)
    model = replace(model, rates=mapped(model.rates, mean))
    return replace(system, model=model, measurements=mapped(system.measurements, mean))


def _check_length(delay: Delay, setting: Setting) -> None:
    """Refuse a delay whose length changes during a run, or may be negative."""
    model = setting.model
    distribution = delay.distribution
    if changing := names_in([distribution]) & {TIME, *model.dynamic, *model.inputs}:
        raise DelayError(
            f"has a delay whose length depends on {min(changing)}, and delays that vary are not "
            "supported. Use parameters and static unknowns alone."
        )
    if any(-float("inf") < setting.extremes(part)[0] < 0 for part in distribution.args):
        raise DelayError("has a delay that may be negative. Correct it, or narrow its bounds.")


def _with_lags_at_rest(system: System, setting: Setting) -> System:
    """Give each delay a first-order lag of its mean, for the rest before the start.

    A steady state is the same with any delay of that mean, and so is the amount in transit.
    """
    key = ("steady_state",)
    own = system.model.resting_rates
    if not names_in(own).isdisjoint(map(ITSELF.format, system.model.definitions)):
        raise DelayError("is not supported for a definition that uses itself. Remove it.", key)
    delays = sorted(parts_of(own, Delay), key=sympy.default_sort_key)
    lags = {delay: sympy.Symbol(f"memory at rest {i}") for i, delay in enumerate(delays)}
    rates = list(own)
    for delay, lag in lags.items():
        idle = Memory(lag, rates={lag.name: sympy.S.Zero}, initial={lag.name: at_start(delay)})
        system = system.with_memory(idle, MemoryRecord(key), setting.timeline)
        rates.append((delay.signal - lag) / setting.above_zero(delay.distribution.mean))
    resting = tuple(rate.xreplace(lags) for rate in rates) if lags else own
    return replace(system, model=replace(system.model, resting_rates=resting))
