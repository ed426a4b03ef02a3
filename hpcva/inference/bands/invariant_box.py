"""The values that the states can take at all, as their bounds and their equations limit them.

A limit that is found holds for every value of the unknowns within their bounds, in every group.
Where none can be shown, the limit is infinite.
"""

import math
from collections import ChainMap, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.inference.bands.interval_arithmetic import (
    Box,
    enclose,
    hull,
    intersection,
    never_negative,
)
from hpcva.problem.model import TIME, names_in, substituted
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Interval

_MOST_STATES = 100  # among which conserved totals are sought, with a linear program for each
_WEIGHT_DIGITS = 12  # to which a total's weights are rounded, so that equal ones cancel exactly


def unknowns_box(problem: Problem) -> Box:
    """Return the bounds of the static and the time-varying unknowns."""
    return {unknown.name: unknown.bounds for unknown in (*problem.static, *problem.varying)}


def bounds_box(problem: Problem, unknowns: Box) -> dict[str, Interval]:
    """Return the limits of every name, given those of the `unknowns`, whatever the equations."""
    groups = problem.groups
    box = {TIME: (problem.timeline.start, problem.timeline.stop), **unknowns}
    inputs = np.concatenate([group.inputs for group in groups])
    for name, values in zip(problem.model.inputs, inputs.T, strict=True):
        box[name] = hull(values)
    for name in groups[0].values:
        box[name] = hull(group.values[name] for group in groups)
    for index, name in enumerate(problem.model.states):
        box[name] = hull(end for group in groups for end in group.states[index].bounds)
    return box


def invariant_box(
    problem: Problem, bounds: Box, begin_positive: Collection[str], ever_positive: Collection[str]
) -> Box:
    """Return a box of `bounds`, narrowed to where the equations keep the states.

    An estimated initial value counts as positive if the state is known to `begin_positive`. It also
    does if the state is known to be positive at some time, and cannot leave zero.
    """
    dynamics = _Dynamics(problem)
    initial = {}
    ringing = {name for memory in problem.model.approximate_memories for name in memory.states}
    for index, name in enumerate(problem.model.states):
        if name in ringing:  # No limit holds for it, and its long equations are slow to enclose.
            continue
        states = [group.states[index] for group in problem.groups]
        ends = [end for state in states if state.formula is None for end in state.initial]
        for formula in {state.formula for state in states} - {None}:
            ends += enclose(formula, bounds)
        initial[name] = intersection(bounds[name], hull(ends))
        if name in begin_positive or (name in ever_positive and dynamics.stays_zero(name, bounds)):
            initial[name] = intersection(initial[name], (0, math.inf))
    box = dynamics.invariant(bounds, initial)
    return box | dynamics.conservation_limits(box, initial)


class _Dynamics:
    """All that changes the states: their rates, and the new values of events or of a map."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        model = problem.model
        self._rates: dict[str, set[sympy.Expr]] = {name: set() for name in model.states}
        self._jumps: dict[str, set[sympy.Expr]] = {name: set() for name in model.states}
        for rates in (model.rates, model.resting_rates):
            for name, rate in zip(model.states, rates, strict=False):
                if model.discrete:
                    self._jumps[name].add(rate)
                else:
                    self._rates[name].add(rate)
        for group in problem.groups:
            for event in group.all_events:
                for name, value in event.changes.items():
                    self._jumps[name].add(value)
            for trigger in (trigger for trigger in group.triggers if trigger.values_at_trigger):
                for name in trigger.added:  # An amount of earlier states may be too much to take.
                    if names_in([trigger.amounts[name]]) & set(model.states):
                        self._jumps[name] |= {-sympy.oo, sympy.oo}
        for name, values in self._jumps.items():
            self._jumps[name] = set(map(sympy.factor_terms, values))

    def stays_zero(self, name: str, box: Box) -> bool:
        """Return whether a state that is zero stays so. It can then never change its sign."""
        at_zero = _with(box, name, (0, 0))
        at_rest = all(enclose(rate, at_zero) == (0, 0) for rate in self._rates[name])
        return at_rest and not self._jumps[name]

    def invariant(self, bounds: Box, initial: Box) -> dict[str, Interval]:
        """Return a box that the states cannot leave, since on each face the rate points inward.

        That is the condition of Nagumo (1942). The box begins as that of the initial values. A face
        that fails moves out to 0, to 1 or to the state's bound, until all hold.
        """
        box = {**bounds, **initial}
        readers = defaultdict(list)
        for name in initial:
            for read in names_in([*self._rates[name], *self._jumps[name]]) | {name}:
                readers[read].append(name)
        unchecked = dict.fromkeys(initial)
        while unchecked:
            name = next(iter(unchecked))
            del unchecked[name]
            low, high = box[name]
            lower_bound, upper_bound = bounds[name]
            if low > lower_bound and not self._face_holds(name, low, 1, box):
                low = max(end for end in (0, lower_bound) if end < low)
            if high < upper_bound and not self._face_holds(name, high, -1, box):
                high = min(end for end in (0, 1, upper_bound) if end > high)
            if (low, high) != box[name]:
                box[name] = low, high
                unchecked.update(dict.fromkeys(readers[name]))
        return box

    def _face_holds(self, name: str, face: float, inward: int, box: Box) -> bool:
        """Return whether nothing takes a state across a face, whose inner side has this sign."""
        on_face = _with(box, name, (face, face))
        rates = [end for rate in self._rates[name] for end in enclose(rate, on_face)]
        landings = [end - face for jump in self._jumps[name] for end in enclose(jump, box)]
        if all(inward * move >= 0 for move in rates + landings):
            return True
        if face != 0 or inward < 0:
            return False
        rates_at_zero = [substituted(rate, {name: 0}) for rate in self._rates[name]]
        return all(never_negative(value, box) for value in (*rates_at_zero, *self._jumps[name]))

    def conservation_limits(self, box: Box, initial: Box) -> dict[str, Interval]:
        """Return upper limits for the positive states that have none, from conservation laws.

        If a sum of such states, with positive weights, cannot rise, then no part of it can pass its
        first value. The weights that limit a state most are found by linear programming.
        """
        names = [
            name
            for name, (_, high) in initial.items()
            if box[name][0] >= 0 and math.isfinite(high) and not self._jumps[name]
        ]
        unlimited = [name for name in names if math.isinf(box[name][1])]
        if not unlimited or len(names) > _MOST_STATES:
            return {}
        from scipy.optimize import linprog  # slow to import

        gains = self._signed_stoichiometry(names, box)
        highest = np.array([initial[name][1] for name in names])
        objective = highest / (highest.max() or 1)
        limits = {}
        for name in unlimited:
            bounds = [(1, 1) if other == name else (0, None) for other in names]
            best = linprog(objective, A_ub=gains, b_ub=np.zeros(len(gains)), bounds=bounds)
            if best.success:
                weights = dict(zip(names, best.x.round(_WEIGHT_DIGITS).tolist(), strict=True))
                limits[name] = box[name][0], self._largest_total(weights, {**box, **initial})
        return limits

    def _signed_stoichiometry(self, names: Sequence[str], box: Box) -> Floats:
        """Return what each term of the rates adds to each state, in a row for each sign it has."""
        model = self._problem.model
        rows = [np.zeros(len(names))]
        for rates in filter(None, (model.rates, model.resting_rates)):
            coefficients: dict[sympy.Expr, Floats] = defaultdict(lambda: np.zeros(len(names)))
            for index, name in enumerate(names):
                for coefficient, term in _terms(rates[model.states.index(name)]):
                    coefficients[term][index] += coefficient
            for term, row in coefficients.items():
                for sign in set(np.sign(enclose(term, box))):
                    rows.append(sign * row / (np.abs(row).max() or 1))
        return np.array(rows)

    def _largest_total(self, weights: Mapping[str, float], at_start: Box) -> float:
        """Return the most that a weighted sum of the states can be at the start, in any group."""
        totals = set()
        for group in self._problem.groups:
            parts = []
            for state in group.states:
                if weight := weights.get(state.name):
                    value = sympy.Symbol(state.name) if state.formula is None else state.formula
                    parts.append(weight * value)
            totals.add(sympy.Add(*parts))
        return max(enclose(total, at_start)[1] for total in totals)


def _with(box: Box, name: str, limits: Interval) -> Box:
    """Return a box in which one name has other limits, without a copy of all the rest."""
    return ChainMap({name: limits}, box)  # type: ignore[arg-type]


def _terms(expression: sympy.Expr) -> Iterator[tuple[float, sympy.Expr]]:
    """Yield a sum's terms, each as a number and the rest. A product with one sum is opened too."""
    for term in sympy.Add.make_args(expression):
        sums = [factor for factor in sympy.Mul.make_args(term) if factor.is_Add]
        if len(sums) == 1:
            for part in sums[0].args:
                yield from _terms(term / sums[0] * part)
        else:
            coefficient, rest = term.as_coeff_Mul()
            yield float(coefficient), rest
