"""Reporting delays, as delays of what each series counts.

An approximate memory rings: where its true value is next to nothing, it may dip below zero. A count
cannot have such a mean, so the memory of a series that must be positive gets a smooth floor.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import sympy

from hpcva.problem.arithmetic import added, multiplied
from hpcva.problem.delay_distributions import (
    Convolution,
    Distribution,
    Gamma,
    Lognormal,
    Tabulated,
)
from hpcva.problem.delays.delay import Delay, TotalDelay
from hpcva.problem.delays.memory import Memory
from hpcva.problem.functions import Floored, Step
from hpcva.problem.measurements import Measurement
from hpcva.problem.model import TIME, Model, exact
from hpcva.problem.timeline import Timeline

UNDELAYED = "{}.undelayed"  # the definition of what a series counts, if that has no name already
_FLOOR = 1e-4  # of what a memory holds: about the error of its approximation
_TINY = 1e-60  # added to a square, so that its root has a slope where a memory is empty


class PositiveDelay(Delay):
    """A delay whose value must stay above zero."""

    def guarded(self, memory: Memory) -> Memory:
        states = list(map(sympy.Symbol, memory.rates))
        return replace(memory, readout=_floored(memory.readout, states))


class RisingDelay(Delay):
    """A delay whose value must keep rising. One more state adds up its floored rate."""

    def guarded(self, memory: Memory) -> Memory:
        rates = {sympy.Symbol(name): rate for name, rate in memory.rates.items()}
        rise = sympy.Add(*(memory.readout.diff(state) * rate for state, rate in rates.items()))
        total = f"{next(iter(memory.rates))} so far"
        return replace(
            memory,
            readout=sympy.Symbol(total),
            rates={**memory.rates, total: _floored(rise, rates.values())},
            initial={**memory.initial, total: sympy.S.Zero},
        )


def with_reporting_delays(
    model: Model, measurements: Sequence[Measurement], timeline: Timeline
) -> tuple[Model, tuple[Measurement, ...]]:
    """Return the model and the series, with each series' `delays` written into its expression.

    What such a series counts becomes a definition, unless it is a named quantity already.
    """
    names = {model.quantity(name): name for name in (*model.definitions, *model.dynamic)}
    delayed = []
    for series in measurements:
        if series.delays:
            series = replace(series, delays=_merged(series.delays, model))
            counted = names.get(series.expression, UNDELAYED.format(series.name))
            if counted not in model.dynamic:
                definitions = {**model.definitions, counted: series.expression}
                model = replace(model, definitions=definitions)
            expression = _after_delays(_signal(model, series, timeline), series, model)
            if (process := model.process) and series.over:
                totals = {**process.totals, series.name: expression}
                model = replace(model, process=replace(process, totals=totals))
            series = replace(series, expression=expression, counted=counted)
        delayed.append(series)
    return model, tuple(delayed)


def _merged(delays: tuple[Distribution, ...], model: Model) -> tuple[Distribution, ...]:
    """Return the delays with the known ones as their sum, where a fitted memory can follow it."""
    known = [d for d in delays if isinstance(d, Gamma | Lognormal) and not d.free_symbols]
    if len(known) < 2 or model.discrete or model.process:
        return delays
    return Convolution(*known), *(delay for delay in delays if delay not in known)


def _signal(model: Model, series: Measurement, timeline: Timeline) -> sympy.Expr:
    """Return what enters a series' delays. In a random model, a total counts real moves.

    A map's total may be read where each step ends. Its first value is then of a step that came
    before the start, and so counts for nothing.
    """
    if series.over and model.discrete and not series.flow:
        first_middle = exact(timeline.start + (timeline.step or 1) / 2)
        return series.expression * Step(sympy.Symbol(TIME) - first_middle)
    if series.over and model.process and not model.discrete:
        return model.process.totals[series.name]
    return series.expression


def _after_delays(signal: sympy.Expr, series: Measurement, model: Model) -> sympy.Expr:
    """Return a signal after each of a series' delays in turn, with nothing before the start.

    Their order does not matter, and weights come last, as they are exact only at whole steps. No
    register's weights are negative, so only the last delay of another kind needs a guard.
    """
    in_steps = model.discrete or model.process
    tabulated = [delay for delay in series.delays if isinstance(delay, Tabulated)]
    others = [delay for delay in series.delays if not isinstance(delay, Tabulated)]
    smooth = [] if in_steps else others
    registered = others + tabulated if in_steps else tabulated
    for distribution in smooth[:-1]:
        signal = Delay(signal, distribution, 0)
    if smooth:
        signal = _guarded_kind(series)(signal, smooth[-1], 0)
    period = 0 if isinstance(series.over, str) else series.over
    for distribution in registered:
        if series.over:
            signal = TotalDelay(signal, distribution, 0, exact(period))
        else:
            signal = Delay(signal, distribution, 0)
    return signal


def _guarded_kind(series: Measurement) -> type[Delay]:
    """Return the kind of delay whose value is always one that the series' noise can have."""
    if not series.family.positive:
        return Delay
    return RisingDelay if series.cumulative and not series.over else PositiveDelay


def _floored(value: sympy.Expr, held: Collection[sympy.Expr]) -> sympy.Expr:
    """Return a value with a floor that follows the size of what a memory has `held`."""
    weight = exact(_FLOOR**2 / len(held))
    terms = [multiplied([weight, part**2]) for part in held]
    return Floored(value, added([exact(_TINY), *terms]))
