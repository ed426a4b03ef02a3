"""The memory of a gamma-distributed delay in continuous time.

Its states begin as the constant and exponential terms of the history would have left them. Any
other part h of the history still comes through the density g after the start t₀, and adds

    ∫ g(t − t₀ + a) (h(t₀ − a) − h(t₀)) da,   over a > 0,

to the readout. That is a Gauss-Legendre sum in √a, with a panel between each two corners of h.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import sympy

from hpcva.problem.delay_distributions import Gamma, exponential_terms
from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.memory import Memory, Setting
from hpcva.problem.delays.pade import Cascade
from hpcva.problem.functions import Larger, Step
from hpcva.problem.model import TIME, exact, substituted

_ORDER = 8  # which follows a step to 5e-4 for shapes from 0.7 up to `_BROAD`
_BROAD = 15.0
_NARROW_ORDER = 12  # for shapes that may be higher. It follows a step to 1e-3 up to about 40.
_LONGEST_CHAIN = 24  # that costs no more than the dense system in whose place it stands
_SECTION_ORDER = 16  # the highest, since compiling a dense system takes far longer beyond it
_NODES_PER_STATE = 3  # of each panel, so that a finer memory also has a finer quadrature
_REACH = 8, 16  # SDs and scales past the mean, by which the density's tail is below 1e-7
_NARROWEST_PANEL = 1e-9  # of the reach, so that no node has the age zero
_T = sympy.Symbol(TIME)


def gamma_memory(delay: Delay, name: str, setting: Setting) -> Memory:
    """Return the memory of a gamma delay: a linear chain if its shape is whole, or else Padé's."""
    mean = setting.above_zero(delay.distribution.mean)
    sd = delay.distribution.sd
    least, most = setting.extremes((mean / sd) ** 2)
    order = setting.order_from(_ORDER if most <= _BROAD else _NARROW_ORDER)
    is_chain = least == most and 1 <= most <= _LONGEST_CHAIN and math.isclose(most, round(most))
    if is_chain:
        cascade = Cascade(mean, sympy.Rational(1, round(most)), round(most), round(most))
    else:
        cascade = Cascade(mean, (sd / mean) ** 2, order, math.ceil(order / _SECTION_ORDER))

    exponentials, rest = exponential_terms(delay.history)
    last = substituted(rest, {TIME: setting.timeline.start})
    terms = [(last, sympy.S.Zero), *((term, growth) for growth, term in exponentials.items())]
    by_term = [cascade.after_exponential(*term) for term in terms]
    memory = cascade.memory(name, delay.signal, [sympy.Add(*x) for x in zip(*by_term, strict=True)])
    if rest == 0:
        return replace(memory, order=None) if is_chain else memory
    past = setting.reading(rest - last)
    tail = _convolved(past.readout, Gamma(mean, sd), _NODES_PER_STATE * order, setting)
    return Memory(
        readout=memory.readout + tail,
        rates={**memory.rates, **past.rates},
        initial={**memory.initial, **past.initial},
        order=order,
    )


def _convolved(history: sympy.Expr, gamma: Gamma, nodes: int, setting: Setting) -> sympy.Expr:
    """Return what a history adds to a gamma delay's value at the time t."""
    start = exact(setting.timeline.start)
    scale = gamma.sd**2 / gamma.mean
    reach = gamma.mean + _REACH[0] * gamma.sd + _REACH[1] * scale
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
