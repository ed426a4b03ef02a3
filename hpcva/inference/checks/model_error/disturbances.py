"""The ways in which white noise might enter a model's equations.

Each state's equation may have noise that is level, proportional to the state, or the root of its
turnover, as that of whole individuals is. A term that several equations share is a flow, whose
noise takes from one state what it gives to another.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices
from hpcva.problem.problem import Problem
from hpcva.simulate.layout import Layout
from hpcva.simulate.probe import values_of


@dataclass(frozen=True, eq=False)
class Source:
    """One white noise, which kicks some states together in every step.

    Attributes:
        states: The indices of those states.
        signs: The direction in which it moves each.
        sds: The SD (B,) of its kick in each step, apart from a common factor.
    """

    states: Sequence[int]
    signs: Sequence[float]
    sds: Floats

    def loadings(self, slopes: Floats) -> Floats:
        """Return k quantities' slopes (B, k) by its deviates, given those (B, d, k) by kicks."""
        return self.sds[:, None] * (np.array(self.signs) @ slopes[:, self.states])

    def add_kicks(self, kicks: Floats, deviates: Floats) -> None:
        """Add to some kicks (B, d, k) those that k sets of its deviates (B, k) make."""
        kicks[:, self.states] += (
            np.array(self.signs)[:, None] * (self.sds[:, None] * deviates)[:, None]
        )


Disturbance = list[Source]  # which are independent, and whose sizes have one factor in common


class Disturbances:
    """The disturbances of the path z, whose `steps` (B, 2) run between these pairs of nodes."""

    def __init__(self, layout: Layout, z: Floats, steps: Indices) -> None:
        problem = layout.problem
        model = problem.model
        self._states = [
            i for i, name in enumerate(model.states) if name not in problem.added_states
        ]
        terms = _terms(problem, self._states)
        self._signs = list(terms.values())
        names = (*model.dynamic, *model.static)
        values = layout.natural(z, names, np.arange(layout.nodes.count)).T
        arguments = dict(zip(names, values, strict=True)) | layout.knowns
        self._lengths = np.abs(np.diff(layout.node_times(z)[steps])[:, 0])
        self._levels = _sizes_in_steps(values, steps)
        self._rates = _sizes_in_steps(values_of(list(terms), arguments), steps)

    @cached_property
    def demographic(self) -> Disturbance:
        """The noise that the states would have if each term moved whole individuals at random."""
        pairs = zip(self._signs, self._rates, strict=True)
        return [self._source(signs, rate) for signs, rate in pairs]

    def by_shape(self) -> list[list[Source]]:
        """Return the sources of each shape, for every equation or every flow."""
        turnovers = np.zeros_like(self._levels)
        for signs, rate in zip(self._signs, self._rates, strict=True):
            turnovers[list(signs)] += rate
        flows = [index for index, signs in enumerate(self._signs) if len(signs) > 1]
        return [
            [self._source({state: 1}, 1.0) for state in self._states],
            [self._source({state: 1}, self._levels[state] ** 2) for state in self._states],
            [self._source({state: 1}, turnovers[state]) for state in self._states],
            [self._source(self._signs[flow], self._rates[flow]) for flow in flows],
            [self._source(self._signs[flow], self._rates[flow] ** 2) for flow in flows],
        ]

    def _source(self, signs: dict[int, int], intensity: Floats | float) -> Source:
        """Return the source whose variance grows by this `intensity` in a unit of time."""
        return Source(list(signs), list(signs.values()), np.sqrt(intensity * self._lengths))


def _terms(problem: Problem, states: Sequence[int]) -> dict[sympy.Expr, dict[int, int]]:
    """Return the terms of some states' equations, each with its sign in those that have it."""
    model = problem.model
    terms: dict[sympy.Expr, dict[int, int]] = defaultdict(dict)
    for state in states:
        change = model.rates[state]
        if model.discrete:
            change -= sympy.Symbol(model.states[state])
        for product in sympy.Add.make_args(change):
            for term in sympy.Add.make_args(sympy.expand_mul(product, deep=False)):
                sign = -1 if term.could_extract_minus_sign() else 1
                terms[sign * term][state] = sign
    return terms


def _sizes_in_steps(values: Floats, steps: Indices) -> Floats:
    """Return the mean size (k, B) of k quantities at each step's ends, or 0 if not finite."""
    return np.nan_to_num(np.abs(values), posinf=0)[:, steps].mean(axis=2)
