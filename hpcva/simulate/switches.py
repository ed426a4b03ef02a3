"""Where expressions jump or bend in time, so that no step of a mesh or a run need straddle it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache

import numpy as np
import sympy

from hpcva.arrays import Floats, Mask
from hpcva.kernels.kernel import kernel_for
from hpcva.kernels.pulses import may_change_sign
from hpcva.problem.functions import Larger, Step
from hpcva.problem.groups import Event, Group
from hpcva.problem.model import TIME, Model, names_in, substituted
from hpcva.problem.problem import Problem
from hpcva.problem.trees import parts_of
from hpcva.problem.variables import UNBOUNDED, Interval

_SAMPLES = 100_001  # at which a condition that is not linear in time is first looked at
_HALVINGS = 14  # of a gap between those that may hide a pulse: to 6e-10 of the whole time
_BISECTIONS = 60  # of a gap that holds a change of sign: to the last digit
_PROBES = 200  # random points at which the size of a jump is looked at
_PROBE_SPREAD = 5  # of their logarithms about zero, to meet any other switch on both sides
_NO_JUMP = 1e-9  # of 1, or of the two branches' distance if that is less: a smaller one is rounding
_T = sympy.Symbol(TIME)

InputFunction = Callable[[Floats], Floats]  # gives the inputs (times, inputs) at any times


def conditions_in(expressions: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """Return whatever changes sign where a step(), min(), max() or abs() changes its branch."""
    calls: set[sympy.Expr] = parts_of(expressions, Step, Larger)
    conditions = {x.args[0] if isinstance(x, Step) else x.args[0] - x.args[1] for x in calls}
    return sorted(conditions, key=sympy.default_sort_key)


def locatable(condition: sympy.Expr, model: Model) -> bool:
    """Return whether a condition changes sign at known times, or one that static unknowns give."""
    names = names_in([condition])
    if names & set(model.dynamic) or not names & {TIME, *model.inputs}:
        return False
    if not names & set(model.static):
        return True
    return not names & set(model.inputs) and _crossing(condition) is not None


def thresholds_in(model: Model) -> list[sympy.Expr]:
    """Return the arguments of step() at which the rates jump, at times that no mesh can hold."""
    gated = defaultdict(list)
    for rate in model.rates:
        for call in parts_of([rate], Step):
            gated[call.args[0]].append(rate)
    conditions = sorted(gated, key=sympy.default_sort_key)
    if not conditions:
        return []
    moving = model.moving
    unlocated = (c for c in conditions if names_in([c]) & moving and not locatable(c, model))
    return [condition for condition in unlocated if jumps_at(gated[condition], condition)]


@lru_cache(maxsize=4096)
def _crossing(condition: sympy.Expr) -> sympy.Expr | None:
    """Return the time at which a condition is zero, if it is linear in time."""
    slope = condition.diff(_T)
    if slope.is_zero or slope.has(_T) or any(c.has(_T) for c in condition.atoms(Step, Larger)):
        return None
    return -substituted(condition, {TIME: 0}) / slope


def switch_times(
    model: Model,
    values: Mapping[str, float],
    span: Interval,
    inputs: InputFunction | None,
    corners: Iterable[float] = (),
) -> Floats:
    """Return when a model switches, as far as that follows from the `values` of some names.

    Some times may lie outside the `span`. The inputs are smooth between their `corners`.
    """
    times: list[float] = []
    for switch in model.switches:
        condition = substituted(switch, values)
        names = names_in([condition])
        if not names or names - {TIME, *model.inputs}:
            continue
        if names != {TIME}:
            times += _sign_changes(condition, model.inputs, span, inputs, tuple(corners))
        elif (time := _crossing(condition)) is not None:
            times.append(float(time))
        else:
            times += _sign_changes(condition, (), span, None, ())
    return np.unique(times)


@lru_cache(maxsize=64)
def _sign_changes(
    condition: sympy.Expr,
    input_names: tuple[str, ...],
    span: Interval,
    inputs: InputFunction | None,
    corners: tuple[float, ...],
) -> list[float]:
    """Find each change of sign by bisection, and return it on the side where the condition holds.

    A gap between two samples is halved for as long as interval arithmetic allows it a change.
    """
    names = (TIME, *input_names)
    kernel = kernel_for((condition,), (), names)

    def arguments(times: Floats) -> Floats:
        return times[None] if inputs is None else np.vstack([times, inputs(times).T])

    def holds(times: Floats) -> Mask:
        with np.errstate(all="ignore"):
            return kernel.values(arguments(times))[:, 0] >= 0

    samples = [np.union1d(np.linspace(*span, _SAMPLES), np.clip(corners, *span))]
    firsts = samples[0][:-1]
    lasts = samples[0][1:]
    for _ in range(_HALVINGS):
        unsure = may_change_sign(condition, names, arguments(firsts), arguments(lasts))
        if not 0 < unsure.sum() < _SAMPLES:
            break
        middles = (firsts[unsure] + lasts[unsure]) / 2
        samples.append(middles)
        firsts = np.r_[firsts[unsure], middles]
        lasts = np.r_[middles, lasts[unsure]]
    return _bisected(holds, np.unique(np.concatenate(samples)))


def _bisected(holds: Callable[[Floats], Mask], samples: Floats) -> list[float]:
    holding = holds(samples)
    gaps = np.flatnonzero(np.diff(holding))
    if not len(gaps):
        return []
    inside = np.where(holding[gaps], samples[gaps], samples[gaps + 1])
    outside = np.where(holding[gaps], samples[gaps + 1], samples[gaps])
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        holding = holds(middle)
        inside = np.where(holding, middle, inside)
        outside = np.where(holding, outside, middle)
    return inside.tolist()


def jumps_at(expressions: Iterable[sympy.Expr], condition: sympy.Expr) -> bool:
    """Return whether step(condition) makes any expression jump, as it does not in x * step(x)."""
    gate = Step(condition)
    gaps = [e.xreplace({gate: sympy.S.One}) - e.xreplace({gate: sympy.S.Zero}) for e in expressions]
    on_edge = gaps
    for symbol in sorted(condition.free_symbols, key=str):
        slope = condition.diff(symbol)
        if slope.is_Number and not slope.is_zero:
            edge = {symbol.name: -substituted(condition, {symbol.name: 0}) / slope}
            on_edge = [substituted(gap, edge) for gap in gaps]
            break
    names = (*sorted(names_in(gaps + on_edge)), " ")  # A kernel needs some argument.
    random = np.random.default_rng(0)
    points = np.exp(random.uniform(-_PROBE_SPREAD, _PROBE_SPREAD, (len(names), _PROBES)))
    points = np.hstack([points, points * random.choice([-1, 1], points.shape)])
    with np.errstate(all="ignore"):
        sizes = np.abs(kernel_for((*gaps, *on_edge), (), names).values(points))
    away, at_edge = np.hsplit(np.nan_to_num(sizes), 2)
    return bool((at_edge > _NO_JUMP * away.max(axis=0).clip(max=1)).any())


def unknown_times(
    problem: Problem, group: Group
) -> Iterator[tuple[sympy.Expr, Interval, Event | None]]:
    """Yield the time, its range and any event, of each switch or event that unknowns can move."""
    conditions = [substituted(switch, group.values) for switch in problem.model.switches]
    crossings = dict.fromkeys(_crossing(c) for c in conditions if names_in([c]) > {TIME})
    timed: list[tuple[sympy.Expr | None, Event | None]] = [(time, None) for time in crossings]
    timed += [(event.time, event) for event in group.events]
    bounds = {unknown.name: unknown.bounds for unknown in problem.static}
    for time, event in timed:
        if time is not None and time.free_symbols and names_in([time]) <= set(bounds):
            yield time, _range(time, bounds), event


def _range(expression: sympy.Expr, bounds: Mapping[str, Interval]) -> Interval:
    """Return the exact range of an expression that is linear, and otherwise an unlimited one."""
    gradient = {symbol.name: expression.diff(symbol) for symbol in expression.free_symbols}
    if expression.atoms(Step) or not all(slope.is_number for slope in gradient.values()):
        return UNBOUNDED
    terms = np.sort([np.multiply(float(slope), bounds[name]) for name, slope in gradient.items()])
    low, high = terms.sum(axis=0) + float(substituted(expression, dict.fromkeys(gradient, 0)))
    return low, high
