"""Which register a delay gets: its kind, its step and its length.

A map's steps, tabulated weights and short enough Euler steps leave no choice of step. Otherwise a
random model's register is an approximation, whose error falls as the square of its step.
"""

import math
from dataclasses import replace

import sympy

from hpcva.problem.delay_distributions import DelayError, Distribution, Fixed, Tabulated
from hpcva.problem.delays.delay import ITSELF, Delay, TotalDelay
from hpcva.problem.delays.memory import Memory, Setting
from hpcva.problem.delays.register import Register
from hpcva.problem.delays.weights import Weights, reach, weights_at
from hpcva.problem.model import MAX_CELLS, exact, names_in
from hpcva.problem.process import nonlinear_flow
from hpcva.problem.timeline import is_multiple

MAX_SHIFTS = 100_000  # in the fitted time, each of which is an event and a time of the mesh
_USUAL_CELLS = 32  # to which a random model's register is held, by a longer step
_MOST_CELLS = 64  # that it may have instead, for a step that is the model's or the data's own
_FEWEST_CELLS = 8  # however many delays share a random model's states
_SDS_IN_REACH = 3  # past the greatest mean, which leaves at most about 2% of a delay to the tail
_STEPS_IN_SD = 4  # with which a mean that grows e-fold in one SD is off by about 0.5%
_STEPS_IN_MEAN = 16  # that are enough for a narrower delay: a feedback's gain is off by 0.2%
_USUAL_SHIFTS = 5_000  # in the fitted time, to which a default step is held
_ROUNDING = 1e-6  # of a step, by which a time may pass a whole number of them
# The variance, in squared steps, that a register adds to its delay. Interpolation between lags adds
# 1/6. Moving means add as much again for interpolation in time, and 1/12 for being means.
_BLUR_OF_MEANS = 1 / 6
_BLUR_OF_MOVING_MEANS = 5 / 12


def register_memory(delay: Delay, name: str, setting: Setting) -> Memory:
    """Return the register of a delay in a map or a random model, or of one with weights."""
    model = setting.model
    if model.process and (flow := nonlinear_flow(delay.signal, model.process.flows)):
        raise DelayError(
            f"delays those who move by the flow {flow.name}, and so must be linear in it. To use "
            "its mean, write out its rate."
        )
    if isinstance(delay.distribution, Tabulated):
        return _tabulated(delay, delay.distribution, name, setting)
    longest = max(reach(delay.distribution, setting), setting.timeline.resolution)
    if not math.isfinite(longest):
        raise DelayError("has a delay whose length has no limit. Give its unknowns bounds.")
    if model.discrete:
        return _in_whole_steps(delay, name, setting, setting.timeline.step or 1, longest).of_map()
    step = _step(delay, setting, longest)
    _check_shifts(step, setting)
    if step == model.euler:
        return _in_whole_steps(delay, name, setting, step, longest).of_means()
    return _approximate(delay, name, setting, step, longest)


def _tabulated(delay: Delay, table: Tabulated, name: str, setting: Setting) -> Memory:
    """Return the exact register of some weights. Its step also divides a total's period."""
    model = setting.model
    spacing = float(table.step)
    if model.discrete:
        step = own_step = setting.timeline.step or 1
    else:
        parts = (n for n in range(1, MAX_CELLS) if is_multiple(_period(delay), spacing / n))
        step = spacing / next(parts, 1)
        own_step = model.euler or step
    if not (is_multiple(spacing, step) and is_multiple(step, own_step)):
        raise DelayError(
            f"has weights {spacing:g} apart, and they and any period must be whole steps of the "
            f"model, which are {own_step:g}. Correct one of them."
        )
    if not model.discrete:
        _check_shifts(step, setting)
    lags = _even_lags(step, _cells(spacing * (len(table.weights) - 1), step))
    weights = [sympy.S.Zero] * len(lags)
    for index, weight in enumerate(table.weights):
        weights[round(index * spacing / step)] = weight
    register = Register(delay, name, step, lags, Weights(weights), order=None)
    if model.discrete:
        return register.of_map()
    memory = register.of_means() if isinstance(delay, TotalDelay) else register.of_samples()
    assert memory.shift is not None
    return replace(memory, shift=replace(memory.shift, times_reports=True))


def _in_whole_steps(
    delay: Delay, name: str, setting: Setting, step: float, longest: float
) -> Register:
    """Return the register of a model that is defined by its steps.

    Where the signal's present value cannot be read, the delay is one step and then a shorter one
    with the same SD, as the serial interval of Cori and others (2013) is. That keeps its mean.
    """
    distribution = delay.distribution
    if isinstance(distribution, Fixed):
        cells = _cells(longest, step)
        order = None
    else:
        needed = _cells(min(longest, _affordable_reach(distribution, setting, step)), step)
        cells = order = setting.order_from(min(needed, _room(setting)))
    if _is_read_at_once(delay, setting):
        lags = _even_lags(step, cells)
        return Register(delay, name, step, lags, weights_at(lags, distribution, setting), order)
    if setting.extremes(distribution.mean)[0] < step * (1 - _ROUNDING):
        raise DelayError(
            f"has a delay that may be shorter than one step of {step:g}, but what it delays is "
            "known only once a step is over. Raise its lower bound, or shorten the step."
        )
    lags = _even_lags(step, max(cells, 2))
    rest = distribution.func(distribution.mean - exact(step), *distribution.args[1:])
    weights = weights_at(lags[:-1], rest, setting).after_zero()
    return Register(delay, name, step, lags, weights, order)


def _affordable_reach(distribution: Distribution, setting: Setting, step: float) -> float:
    """Return the lag beyond which an estimated delay is left to the geometric tail.

    Wide bounds allow a far longer delay than a fit is likely to find, and each cell costs much. A
    fit that does end there is caught by its check against twice the cells.
    """
    means, sds = (setting.extremes(x) for x in (distribution.mean, distribution.sd))
    is_known = means[0] == means[1] and sds[0] == sds[1]
    if is_known or not setting.fitted:
        return math.inf
    return max(_MOST_CELLS * step, means[1] + _SDS_IN_REACH * sds[1])


def _approximate(delay: Delay, name: str, setting: Setting, step: float, longest: float) -> Memory:
    """Return means if whole steps make up each period of a total, and else moving means."""
    cells = max(math.ceil(longest / step - _ROUNDING), 2)
    if is_multiple(_period(delay), step):
        lags = _even_lags(step, cells)
        weights = weights_at(lags, _sharpened(delay, _BLUR_OF_MEANS * step**2), setting)
        return Register(delay, name, step, lags, weights, cells).of_means()
    middle = (step + (setting.model.euler or 0)) / 2  # An Euler step is read where it begins.
    lags = [0.0, *(middle + lag for lag in _even_lags(step, cells))]
    distribution = _sharpened(delay, _BLUR_OF_MOVING_MEANS * step**2)
    if _is_read_at_once(delay, setting):
        weights = weights_at(lags, distribution, setting)
    else:
        weights = weights_at(lags[1:], distribution, setting).after_zero()
    return Register(delay, name, step, lags, weights, cells).of_moving_means()


def _step(delay: Delay, setting: Setting, longest: float) -> float:
    """Return the step of a random model's register: a part of any period, and whole Euler steps."""
    distribution = delay.distribution
    euler = setting.model.euler
    shortest = longest / (setting.order or min(_MOST_CELLS, _room(setting)))
    wanted = shortest
    if not setting.order:
        mean, sd = (setting.extremes(x)[0] for x in (distribution.mean, distribution.sd))
        needless = max(sd / _STEPS_IN_SD, mean / _STEPS_IN_MEAN)
        affordable = max(longest / _USUAL_CELLS, setting.timeline.length / _USUAL_SHIFTS)
        wanted = max(shortest, needless, affordable)
    if euler and euler >= shortest:
        return euler
    if (period := _period(delay)) >= shortest:
        wanted = period / max(math.floor(period / wanted + _ROUNDING), 1)
    wanted /= 2**setting.refinement
    if not setting.fitted:  # A twin is finer, and so is a check on a fit.
        wanted /= 2
    return euler * math.ceil(wanted / euler - _ROUNDING) if euler else wanted


def _sharpened(delay: Delay, blur: float) -> Distribution:
    """Return a delay's distribution with about so much less variance, as far as it has any."""
    distribution = delay.distribution
    if isinstance(distribution, Fixed):
        return distribution
    mean, sd = distribution.args
    return distribution.func(mean, sd**2 / sympy.sqrt(sd**2 + exact(blur)))


def _is_read_at_once(delay: Delay, setting: Setting) -> bool:
    """Return whether a readout may use its signal's present value.

    It cannot if that depends on the readout, or counts moves that are yet to be drawn. A total
    can, as it adds those moves when they are made.
    """
    model = setting.model
    pending = {ITSELF.format(name) for name in model.definitions}
    if model.process and not isinstance(delay, TotalDelay):
        pending |= {flow.moved.name for flow in model.process.flows}
    return pending.isdisjoint(names_in([delay.signal]))


def _room(setting: Setting) -> int:
    """Return the most cells of one register, beside which it may have a gatherer and a clock."""
    return max(setting.room - 2, _FEWEST_CELLS) if setting.room is not None else MAX_CELLS


def _cells(longest: float, step: float) -> int:
    cells = max(math.ceil(longest / step - _ROUNDING), 1)
    if cells > MAX_CELLS:
        raise DelayError(
            f"has a delay that may reach back {cells:,} steps of {step:g}, and the limit is "
            f"{MAX_CELLS}. Shorten it, narrow its bounds, or take longer steps."
        )
    return cells


def _check_shifts(step: float, setting: Setting) -> None:
    if setting.timeline.length > MAX_SHIFTS * step:
        raise DelayError(
            f"has a delay that needs steps of {step:g}, of which [time] would hold over "
            f"{MAX_SHIFTS:,}. Fit a shorter time, or leave out so short a delay."
        )


def _even_lags(step: float, cells: int) -> list[float]:
    return [k * step for k in range(cells + 1)]


def _period(delay: Delay) -> float:
    return delay.period if isinstance(delay, TotalDelay) else 0.0
