"""Shared unknowns of which each group's rates need but one, so that a step reads only that.

A parameter that is another unknown in each group is written as Σ cᵢ uᵢ, where a group's own cᵢ is 1
and the rest are 0. Every step would so read all the uᵢ, and carry a sensitivity to each. But where
cᵢ is 0, any value within its bounds will do for uᵢ, and the group's own unknown stands in for it.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
import sympy

from hpcva.arrays import Mask, disjoint_classes
from hpcva.problem.model import names_in
from hpcva.problem.problem import Problem
from hpcva.simulate.nodes import Nodes


def stand_ins(problem: Problem, nodes: Nodes) -> dict[str, list[str]]:
    """Return, for each unknown that has any, the name that stands in for it in each group."""
    if len(problem.groups) == 1 or problem.model.is_hybrid:
        return {}
    needing = _groups_needing(problem, nodes)
    alike = defaultdict(list)
    for unknown in problem.static:
        if not unknown.each and unknown.name in needing:
            alike[unknown.bounds, unknown.log].append(unknown.name)
    found: dict[str, list[str]] = {}
    for names in alike.values():
        needed = np.array([needing[name] for name in names])
        classes = disjoint_classes(needed)
        for number in np.flatnonzero(np.bincount(classes) > 1):
            members = np.flatnonzero(classes == number)
            by_group = [names[member] for member in members[needed[members].argmax(axis=0)]]
            found |= {names[member]: by_group for member in members}
    return found


def _groups_needing(problem: Problem, nodes: Nodes) -> dict[str, Mask]:
    """Return in which groups each name bears on the rates, or on the time of a moving node."""
    groups = problem.groups
    factors = {name: np.array([g.values[name] != 0 for g in groups]) for name in groups[0].values}
    factors = {name: nonzero for name, nonzero in factors.items() if not nonzero.all()}
    if not factors:
        return {}
    needing = _unless_zero(problem.model.rates, factors, len(groups))
    for moving in nodes.moving:
        for name in names_in([nodes.delays[moving.delay]]):
            needing[name][moving.group] = True
    return needing


def _unless_zero(
    expressions: Iterable[sympy.Expr], factors: Mapping[str, Mask], count: int
) -> dict[str, Mask]:
    """Return in which groups each name has a use that none of the `factors` makes zero."""
    needing: dict[str, Mask] = defaultdict(lambda: np.zeros(count, dtype=bool))
    waiting = [(expression, np.ones(count, dtype=bool)) for expression in expressions]
    seen = set()
    while waiting:
        part, groups = waiting.pop()
        if (part, groups.tobytes()) in seen:
            continue
        seen.add((part, groups.tobytes()))
        if part.is_Symbol:
            needing[part.name] |= groups
        elif part.is_Mul:
            for factor in part.args:
                if factor.is_Symbol and factor.name in factors:
                    groups = groups & factors[factor.name]
        waiting += [(argument, groups) for argument in part.args]
    return needing
