"""Reporting delays, as delays of what each series counts.

An approximate memory rings: where its true value is next to nothing, it may dip below zero. A count
cannot have such a mean, so the memory of a series that must be positive gets a smooth floor.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import sympy

from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.distributions import (
    Convolution,
    Distribution,
    Gamma,
    Lognormal,
    Tabulated,
)
from hpcva.problem.delays.memory import Memory
from hpcva.problem.functions import Floored
from hpcva.problem.measurements import Measurement
from hpcva.problem.model import Model, exact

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
    model: Model, measurements: Sequence[Measurement]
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
            model = _with_counted(model, series, counted)
            expression = _after_delays(series.expression, series)
            series = replace(series, expression=expression, counted=counted)
        delayed.append(series)
    return model, tuple(delayed)


def _merged(delays: tuple[Distribution, ...], model: Model) -> tuple[Distribution, ...]:
    """Return the delays with the known ones as their sum, where one fitted memory can follow that."""
    known = [d for d in delays if isinstance(d, Gamma | Lognormal) and not d.free_symbols]
    if len(known) < 2 or model.discrete or model.process:
        return delays
    return Convolution(*known), *(delay for delay in delays if delay not in known)


def _with_counted(model: Model, series: Measurement, counted: str) -> Model:
    """Return the model with a name for what a series counts, and any random total of it delayed."""
    if counted not in model.dynamic:
        model = replace(model, definitions={**model.definitions, counted: series.expression})
    if model.process is None or series.name not in model.process.totals:
        return model
    total = _after_delays(model.process.totals[series.name], series)
    totals = {**model.process.totals, series.name: total}
    return replace(model, process=replace(model.process, totals=totals))


def _after_delays(signal: sympy.Expr, series: Measurement) -> sympy.Expr:
    """Return a signal after each of a series' delays in turn, with nothing before the start.

    Weights are never negative, so only the last delay of another kind needs a guard.
    """
    delays = series.delays
    kinds: list[type[Delay]] = [Delay] * len(delays)
    smooth = [index for index, delay in enumerate(delays) if not isinstance(delay, Tabulated)]
    if smooth and series.family.positive:
        kinds[smooth[-1]] = RisingDelay if series.cumulative and not series.over else PositiveDelay
    for kind, distribution in zip(kinds, delays, strict=True):
        signal = kind(signal, distribution, 0)
    return signal


def _floored(value: sympy.Expr, held: Collection[sympy.Expr]) -> sympy.Expr:
    """Return a value with a floor that follows the size of what a memory has `held`."""
    mean_square = sympy.Add(*(part**2 for part in held)) / len(held)
    return Floored(value, exact(_FLOOR**2) * mean_square + exact(_TINY))
