"""One step of a random model, from its flows, its equations and its diffusions.

A model with `euler` takes the Euler-multinomial step of Bretó and others (2009), and a map takes
its own. In continuous time, a step is split as by Strang (1968): the equations and each flow act in
turn for half the step, then the diffusions for all of it, and then the others again in reverse.
Each part keeps whole numbers whole and counts positive, and the error in the mean falls as h².
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial

import sympy

from hpcva.kernels.graph import Node
from hpcva.problem.functions import When
from hpcva.problem.model import Model, names_in
from hpcva.problem.process import Flow, Process
from hpcva.problem.variables import Variable
from hpcva.simulate.random.tracing import Meanings, States, Trace

_TINY = 1e-300  # added to a sum of hazards, which may be zero, before it divides one of them


class RandomStep:
    """The step of length h in a trace.

    Args:
        model: The model. A search never loosens the states that stand for its delays.
        process: Its process, whose `equations` include those of the states that hold totals.
        variables: The model's states, by name.
    """

    def __init__(
        self,
        trace: Trace,
        model: Model,
        process: Process,
        variables: Mapping[str, Variable],
        meanings: Meanings,
        h: Node,
    ) -> None:
        self._trace = trace
        self._noise = trace.noise
        self._process = process
        self._variables = variables
        self._memories = model.memory_states
        self._meanings = meanings
        self._h = h
        self._drift = {name: rate for name, rate in process.drift.items() if not rate.is_zero}
        self._is_map = model.discrete
        self._moved = dict.fromkeys(process.flows, trace.graph.as_node(0))  # so far in the step
        self._exposed = dict(self._moved)  # for how long each flow has acted in it

    def in_continuous_time(self, x: States) -> States:
        """Return the states after the split step."""
        parts: list[Callable[[States, Node], States]] = []
        if self._drift:
            parts.append(self._runge_kutta)
        parts += [partial(self._flow_alone, flow) for flow in self._process.flows]
        if self._process.diffusion or not parts:
            parts.append(lambda x, h: self._diffused(x, x, h, skewed=True))
        *outer, inner = parts
        half = self._h * 0.5
        for part in outer:
            x = part(x, half)
        x = inner(x, self._h)
        for part in reversed(outer):
            x = part(x, half)
        return x

    def by_euler(self, x: States) -> States:
        """Return the states after a step in which every rate is that of the step's start."""
        h = self._h
        by_source = defaultdict(list)
        for flow in self._process.flows:
            by_source[flow.source].append(flow)
        moved = {
            flow: self._arrivals(self._hazard(flow, x) * self._exposure(flow, h, x))
            for flow in by_source.pop(None, [])
        }
        for flows in by_source.values():
            moved |= self._competing(flows, x)
        rates = {name: self._loosened(name, rate, h) for name, rate in self._rates(x).items()}
        after = advanced(x, rates, h)
        for flow, amount in moved.items():
            self._moved[flow] += amount
            after = self._with_moved(after, flow, amount, x)
        return self._diffused(after, x, h)

    def of_map(self, x: States) -> States:
        """Return the states after a step of a map. It leaves any totals as they are."""
        after = dict(x)
        for name in self._variables:
            after[name] = self._at(self._process.equations[name], x)
            if name not in self._memories:
                after[name] = x[name] + self._noise.loosened(after[name] - x[name], self._h)
        return self._diffused(after, x, self._h)

    def _at(self, expression: sympy.Expr, x: States) -> Node:
        return self._trace.evaluate(expression, self._meanings(x))

    def _loosened(self, name: str, change: Node, h: Node) -> Node:
        return change if name in self._memories else self._noise.loosened(change, h)

    def _rates(self, x: States) -> States:
        if self._is_map:
            equations = self._process.equations
            return {
                name: (self._at(equations[name], x) - x[name]) / self._h for name in self._variables
            }
        return {name: self._at(rate, x) for name, rate in self._drift.items()}

    def _runge_kutta(self, x: States, h: Node) -> States:
        """Follow the equations by the classical formula of fourth order."""
        first = self._rates(x)
        second = self._rates(advanced(x, first, h * 0.5))
        third = self._rates(advanced(x, second, h * 0.5))
        fourth = self._rates(advanced(x, third, h))
        rates = {
            name: self._loosened(name, first[name] + 2 * (second[name] + third[name]) + last, h)
            for name, last in fourth.items()
        }
        return advanced(x, rates, h / 6)

    def _diffused(self, x: States, before: States, h: Node, skewed: bool = False) -> States:
        """Add each s dW, with s as it was `before`. A state stops at its bounds.

        In continuous time, s follows its own state within the step, which leaves the kick `skewed`.
        """
        after = dict(x)
        for name, size in self._process.diffusion.items():
            deviate = self._noise.normal()
            kicked = x[name] + self._at(size, before) * h**0.5 * deviate
            if skewed and name in names_in([size]):
                kicked += self._skew(name, before, h) * self._noise.centred_square(deviate)
            after[name] = clipped(kicked, self._variables[name])
        return after

    def _skew(self, name: str, x: States, h: Node) -> Node:
        """Return the ½ s s′ h of Milstein (1974), with the slope s′ taken over one SD each way."""
        size = self._process.diffusion[name]
        sd = self._at(size, x) * h**0.5
        ends = [clipped(x[name] + shift, self._variables[name]) for shift in (sd, -sd)]
        above, below = (self._at(size, x | {name: end}) for end in ends)
        return (above - below) * h**0.5 / 4

    def _exposure(self, flow: Flow, h: Node, x: States) -> Node:
        """Return the time for which a flow acts, which its noise makes a gamma increment."""
        exposure = h
        if not flow.noise.is_zero:
            size = self._at(flow.noise, x)
            exposure = self._noise.gamma(h, size * size * h)
        self._exposed[flow] += exposure
        return self._noise.loosened(exposure, h)

    def _competing(self, flows: list[Flow], x: States) -> dict[Flow, Node]:
        """Return what some flows take from their common source: a multinomial draw."""
        risks = [self._hazard(flow, x) * self._exposure(flow, self._h, x) for flow in flows]
        left = self._leavers(x, flows[0].source, sum(risks[1:], risks[0]))
        moved = {}
        for index, flow in enumerate(flows[:-1]):
            rest = sum(risks[index + 1 :], risks[index])
            moved[flow] = self._share(left, risks[index] / (rest + _TINY))
            left = left - moved[flow]
        return moved | {flows[-1]: left}

    def _flow_alone(self, flow: Flow, x: States, h: Node) -> States:
        """Let one flow act. If it changes its own hazard, that is taken as it is half-way."""
        exposure = self._exposure(flow, h, x)
        hazard = self._hazard(flow, x)
        if names_in([_hazard_formula(flow)]) & {flow.source, flow.target}:
            hazard = self._hazard_half_way(flow, x, hazard, exposure)
        if flow.source is None:
            amount = self._arrivals(hazard * exposure)
        else:
            amount = self._leavers(x, flow.source, hazard * exposure)
        self._moved[flow] += amount
        return self._with_moved(x, flow, amount, x)

    def _hazard_half_way(self, flow: Flow, x: States, hazard: Node, exposure: Node) -> Node:
        """Return the hazard once half of the expected moves are made.

        Among whole individuals it is interpolated from the effect of one move, and each is
        affected by the others' moves alone. So a rate is only ever read at whole numbers.
        """
        demographic = self._process.demographic
        expected = hazard * exposure
        if flow.source is not None:
            others = (x[flow.source] - 1).larger(0) if demographic else x[flow.source]
            expected = others * _chance(expected)
        if not demographic:
            return self._hazard(flow, _transferred(x, flow, expected * 0.5))
        after_one = self._hazard(flow, _transferred(x, flow, self._trace.graph.as_node(1)))
        change = expected.apply("when", expected * 0.5 * (after_one - hazard))
        return (hazard + change).larger(0)

    def _hazard(self, flow: Flow, x: States) -> Node:
        return self._at(_hazard_formula(flow), x).larger(0)

    def _arrivals(self, mean: Node) -> Node:
        return self._noise.poisson(mean) if self._process.demographic else mean

    def _leavers(self, x: States, source: str | None, risk: Node) -> Node:
        """Return how many leave a state, where `risk` is each one's hazard times its exposure."""
        assert source is not None
        present = x[source]
        if self._process.demographic and source not in self._process.whole:
            present = self._noise.floor(present.larger(0))
            risk = present.apply("when", risk * x[source] / present)
        return self._share(present, _chance(risk))

    def _share(self, present: Node, chance: Node) -> Node:
        if self._process.demographic:
            return self._noise.binomial(present, chance)
        return present * chance

    def _with_moved(self, x: States, flow: Flow, amount: Node, before: States) -> States:
        """Move an amount along a flow, and add it to whatever counts that flow."""
        after = _transferred(x, flow, amount)
        for name, equation in self._process.equations.items():
            if equation.has(flow.moved):
                after[name] += self._at(equation.diff(flow.moved), before) * amount
        return after


def _hazard_formula(flow: Flow) -> sympy.Expr:
    """Return a flow's rate for each individual in its source, or with no source its whole rate."""
    if flow.source is None:
        return flow.rate
    source = sympy.Symbol(flow.source)
    hazard = sympy.factor_terms(flow.rate) / source
    return When(source, hazard) if 1 / source in hazard.atoms(sympy.Pow) else hazard


def _chance(risk: Node) -> Node:
    """Return 1 − exp(−risk)."""
    return -(-risk).apply("expm1")


def advanced(x: States, rates: States, h: Node) -> States:
    """Return the states after they have changed at some rates for a time h."""
    return x | {name: x[name] + h * rate for name, rate in rates.items()}


def _transferred(x: States, flow: Flow, amount: Node) -> States:
    after = dict(x)
    if flow.source is not None:
        after[flow.source] -= amount
    if flow.target is not None:
        after[flow.target] += amount
    return after


def clipped(value: Node, variable: Variable) -> Node:
    """Return the nearest value within a variable's bounds."""
    low, high = variable.bounds
    if low > -math.inf:
        value = value.larger(low)
    if high < math.inf:
        value = value.smaller(high)
    return value
