"""The memory of a gamma-distributed delay in continuous time.

It is a linear chain if the shape is known and whole, a `Mixture` if it is known and under 1, and
otherwise a `Cascade` of Padé's approximants.

Its states begin as the constant and exponential terms of the history would have left them. Any
other part h of the history still comes through the density g after the start t₀, and adds

    ∫ g(t − t₀ + a) (h(t₀ − a) − h(t₀)) da,   over a > 0,

to the readout. That is a Gauss-Legendre sum in √a, with a panel between each two corners of h.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import sympy

from hpcva.problem.delay_distributions import DelayError, Gamma, exponential_terms
from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.memory import Memory, Setting
from hpcva.problem.delays.mixture import Mixture
from hpcva.problem.delays.pade import Cascade
from hpcva.problem.functions import Larger, Step
from hpcva.problem.model import TIME, exact, names_in, substituted

_ORDER = 8  # which follows a step to 5e-4 for shapes from 0.7 up to `_BROAD`
_BROAD = 15.0
_NARROW_ORDER = 12  # for shapes that may be higher. It follows a step to 1e-3 up to about 40.
_LONGEST_CHAIN = 24  # that costs no more than the dense system in whose place it stands
_SECTION_ORDER = 16  # the highest, since compiling a dense system takes far longer beyond it
_WIDE_SECTION_ORDER = 32  # for shapes that may be under 1, which gain nothing from more sections
_NODES_PER_STATE = 3  # of each panel, so that a finer memory also has a finer quadrature
_REACH = 8, 16  # SDs and scales past the mean, by which the density's tail is below 1e-7
_NARROWEST_PANEL = 1e-9  # of the reach, so that no node has the age zero
_LEAST_MARGIN = 1e-3  # the share of the tail's rate by which a history's is kept from it
_SHARES_WITHIN = 0.003, 0.03, 0.1, 0.3, 0.6  # of the reach: ages that sample what is summed
_SHARES_BEYOND = 1.0, 1.13  # and what is left out. An oscillation is seldom zero at both.
_NEGLIGIBLE_TAIL = 1e-3  # of the weighted history within the reach
_NO_AVERAGE = (
    "has a history that grows into the past about as fast as the delay's tail falls, or faster, so "
    "it has no average. Keep its rate of growth well above −mean / sd², or cap it with min()."
)
_T = sympy.Symbol(TIME)


def gamma_memory(delay: Delay, name: str, setting: Setting) -> Memory:
    """Return the memory of a gamma delay, with what its history has left in it."""
    gamma = Gamma(setting.above_zero(delay.distribution.mean), delay.distribution.sd)
    least, most = setting.extremes(gamma.shape)
    order = setting.order_from(_ORDER if most <= _BROAD else _NARROW_ORDER)
    is_chain = least == most and 1 <= most <= _LONGEST_CHAIN and math.isclose(most, round(most))
    system: Cascade | Mixture
    if is_chain:
        system = Cascade(gamma.mean, sympy.Rational(1, round(most)), round(most), round(most))
    elif least == most and 0 < most < 1:
        system = Mixture(gamma.mean, most, order)
    else:
        sections = math.ceil(order / (_SECTION_ORDER if least >= 1 else _WIDE_SECTION_ORDER))
        system = Cascade(gamma.mean, 1 / gamma.shape, order, sections)

    exponentials, rest = exponential_terms(delay.history)
    last = substituted(rest, {TIME: setting.timeline.start})
    by_term = [system.after_exponential(last, sympy.S.Zero)]
    for growth, term in exponentials.items():
        by_term.append(system.after_exponential(term, _with_average(growth, gamma, setting)))
    memory = system.memory(name, delay.signal, [sympy.Add(*x) for x in zip(*by_term, strict=True)])
    if rest == 0:
        return replace(memory, order=None) if is_chain else memory
    _check_tail(rest, gamma, setting)
    past = setting.reading(rest - last)
    tail = _convolved(past.readout, gamma, _NODES_PER_STATE * order, setting)
    return Memory(
        readout=memory.readout + tail,
        rates={**memory.rates, **past.rates},
        initial={**memory.initial, **past.initial},
        order=order,
    )


def _with_average(growth: sympy.Expr, gamma: Gamma, setting: Setting) -> sympy.Expr:
    """Return a history's rate of growth r, which has an average only if r > −1 / scale.

    Where the bounds allow less, it acts as a rate just above that, whose average is immense.
    """
    margin = 1 + growth * gamma.scale
    least, most = setting.extremes(margin)
    if least > 0:
        return growth
    if most <= 0 or names_in([margin]).isdisjoint({*setting.bounds, *setting.model.dynamic}):
        raise DelayError(_NO_AVERAGE)
    return Larger(growth, exact(_LEAST_MARGIN - 1) / gamma.scale)


def _check_tail(history: sympy.Expr, gamma: Gamma, setting: Setting) -> None:
    """Refuse a history with exponential factors, if it still counts beyond the quadrature."""
    if not any(part.as_base_exp()[1].has(_T) for part in sympy.preorder_traversal(history)):
        return
    changing = (*setting.model.dynamic, *setting.model.inputs)
    history = substituted(history, dict.fromkeys(changing, 1))

    def weight(ages: Iterable[sympy.Expr]) -> sympy.Expr:
        start = exact(setting.timeline.start)
        parts = (substituted(history, {TIME: start - a}) * gamma.density(a) * a for a in ages)
        return sympy.Add(*(part**2 for part in parts))

    within = weight(exact(share) * _reach(gamma) for share in _SHARES_WITHIN)
    beyond = weight(exact(share) * _reach(gamma) for share in _SHARES_BEYOND)
    if setting.extremes(beyond - exact(_NEGLIGIBLE_TAIL**2) * within)[0] > 0:
        raise DelayError(_NO_AVERAGE)


def _reach(gamma: Gamma) -> sympy.Expr:
    return gamma.mean + _REACH[0] * gamma.sd + _REACH[1] * gamma.scale


def _convolved(history: sympy.Expr, gamma: Gamma, nodes: int, setting: Setting) -> sympy.Expr:
    """Return what a history adds to a gamma delay's value at the time t."""
    start = exact(setting.timeline.start)
    reach = _reach(gamma)
    edges = [sympy.S.Zero]
    for corner in sorted(_corners(history), key=lambda time: -sum(setting.extremes(time))):
        age = -Larger(corner - start, -reach)
        edges.append(Larger(age, edges[-1] + _NARROWEST_PANEL * reach))
    edges.append(edges[-1] + reach)
    points, weights = np.polynomial.legendre.leggauss(nodes)
    terms = []
    for first, last in pairwise(edges):
        for root, weight in zip((points + 1) / 2, weights, strict=True):
            age = first + (last - first) * exact(root**2)
            value = substituted(history, {TIME: start - age})
            width = (last - first) * exact(root * weight)
            terms.append(width * value * gamma.density(_T - start + age))
    return sympy.Add(*terms)


def _corners(history: sympy.Expr) -> Iterator[sympy.Expr]:
    """Yield the times at which a history jumps or bends, where those have a closed form."""
    conditions = [call.args[0] for call in history.atoms(Step)]
    conditions += [call.args[0] - call.args[1] for call in history.atoms(Larger)]
    for condition in sorted(conditions, key=sympy.default_sort_key):
        slope = condition.diff(_T)
        if not (slope.is_zero or slope.has(_T)):
            yield -substituted(condition, {TIME: 0}) / slope
