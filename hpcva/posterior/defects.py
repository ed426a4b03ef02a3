"""The model term: how far a path departs from the equations, step by step.

Each scheme is a Runge-Kutta formula (Hairer and Wanner, 1996), which collocation imposes as a
defect: the difference between its two sides, times the state's weight.
"""

from collections.abc import Sequence
from typing import NamedTuple

from hpcva.kernels.graph import Node
from hpcva.posterior.integrated_defects import flow_term
from hpcva.posterior.term import Term, TermKind
from hpcva.problem.problem import Problem
from hpcva.simulate.layout import Layout
from hpcva.simulate.steps import Steps


class Rule(NamedTuple):
    """With x the states and f their rates at a block's nodes, a defect is Σ a_k x_k − h Σ b_k f_k.

    There is a row for each defect of a state, and a column for each node.
    """

    a: list[list[float]]
    b: list[list[float]]


_MAP = Rule([[0, 1]], [[1, 0]])
_RULES = {
    # Radau IIA: the inner stage, a third of the way, and then the whole step.
    "radau": Rule([[-1, 1, 0], [-1, 0, 1]], [[0, 5 / 12, -1 / 12], [0, 3 / 4, 1 / 4]]),
    "trapezoid": Rule([[-1, 1]], [[1 / 2, 1 / 2]]),
    # Over two steps: Simpson's rule, and the Hermite interpolant's value at the middle node.
    "simpson-hermite": Rule(
        [[-1, 0, 1], [-1 / 2, 1, -1 / 2]], [[1 / 3, 4 / 3, 1 / 3], [1 / 4, 0, -1 / 4]]
    ),
}


def model_term(layout: Layout) -> Term:
    """Return the defects of all the steps, by the problem's scheme."""
    problem = layout.problem
    if problem.model.discrete:
        return _by_rule(layout, _MAP)
    if problem.exact_steps:
        return flow_term(layout)
    if problem.scheme == "lobatto":
        return lobatto_term(layout)
    return _by_rule(layout, _RULES[problem.scheme])


def forcing_shares(problem: Problem) -> list[float]:
    """Return the share of a constant forcing of a block that each of a state's defects takes."""
    if problem.exact_steps or problem.scheme not in _RULES:
        return [1.0]
    sums = [sum(row) for row in _RULES[problem.scheme].b]
    return [total / max(sums) for total in sums]


def _by_rule(layout: Layout, rule: Rule) -> Term:
    count = len(rule.a[0])
    steps = Steps(layout, count)
    states = [steps.states(k) for k in range(count)]
    rates = [steps.rates_at(k) for k in range(count)]

    def combined(factors: Sequence[float], values: list[list[Node]], state: int) -> Node:
        terms = (factor * at[state] for factor, at in zip(factors, values, strict=True))
        return sum(terms, steps.builder.graph.as_node(0))

    defects = [
        weight * (combined(a, states, state) - steps.h * combined(b, rates, state))
        for a, b in zip(*rule, strict=True)
        for state, weight in enumerate(steps.weights)
    ]
    return Term(TermKind.MODEL, *steps.builder.blocks(defects))


def lobatto_term(layout: Layout) -> Term:
    """Return the defects of Lobatto IIIA, which is Hermite-Simpson with the midpoint eliminated.

    x_m = (x_0 + x_1) / 2 + h (f_0 − f_1) / 8,  defect = x_1 − x_0 − h (f_0 + 4 f_m + f_1) / 6

    On a rough path x_m can leave the bounds, and with them a root's or a logarithm's domain. Such
    a step makes do with the mean of its ends.
    """
    steps = Steps(layout, 2)
    ends = list(zip(*map(steps.states, (0, 1)), *map(steps.rates_at, (0, 1)), strict=True))
    eighth = steps.builder.changing(1 / 8)
    middle = [(x0 + x1) * 0.5 + steps.h * eighth * (f0 - f1) for x0, x1, f0, f1 in ends]
    defects = [
        weight * (x1 - x0 - steps.h / 6 * (f0 + 4 * between + f1))
        for (x0, x1, f0, f1), between, weight in zip(
            ends, steps.rates(middle, 0.5), steps.weights, strict=True
        )
    ]
    return Term(TermKind.MODEL, *steps.builder.blocks(defects, fallback=eighth))
