"""Random points of a problem, within what the user's guesses leave open."""

from collections.abc import Sequence

import numpy as np
import sympy

from hpcva.arrays import Floats, means
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Values, Variable
from hpcva.search.tuning import Tuning
from hpcva.simulate.layout import Layout


class StartGenerator:
    """Draws vectors of a layout. Whatever the user has guessed or given takes a draw's place.

    Attributes:
        guess: What the user has guessed or given as a start, with NaN elsewhere.
    """

    def __init__(self, layout: Layout, tuning: Tuning) -> None:
        problem = layout.problem
        self.layout = layout
        self._tuning = tuning
        self._at_data = layout.vector(_values_at_data(problem))
        guessed = layout.vector(_guessed_values(problem))
        given = np.full(layout.size, np.nan)
        if problem.guess is not None:
            given = layout.vector(problem.guess)
        self.guess = _fill(given, guessed)
        self._not_drawn = self.guess
        if problem.start_at_data:
            self._not_drawn = _fill(given, _fill(self._at_data, guessed))

    def uniform(self, random: np.random.Generator) -> Floats:
        """Draw every entry on its own, anywhere in its span."""
        low, high = self.layout.span
        return self._as_start(random.uniform(low, high, self.layout.size))

    def constant(self, random: np.random.Generator) -> Floats:
        """Put measured states at their data, and draw one constant for every other name.

        Bounds are often loose by orders of magnitude, so values crowd toward zero, or on a log
        scale toward the middle of their span.
        """
        layout = self.layout
        crowdings = self._tuning.starts.crowdings
        crowding = crowdings[random.choice(len(crowdings))]
        shares, factors = self._shares_and_factors(random, crowding.decades)
        low, high = layout.span
        shares = np.where(layout.logged, 0.5 + (shares - 0.5) * crowding.middle, shares)
        drawn = low + shares * (high - low)
        nearest_zero = np.clip(0, low, high)
        z = np.where(layout.logged, drawn, nearest_zero + factors * (drawn - nearest_zero))
        return self._as_start(_fill(self._at_data, z))

    def _shares_and_factors(
        self, random: np.random.Generator, decades: int
    ) -> tuple[Floats, Floats]:
        """Draw for each name a share of its span, and a factor that shrinks it toward zero.

        A family shares one draw. Among many draws of their own, some are always far off.
        """
        layout = self.layout
        model = layout.problem.model
        tuning = self._tuning.starts
        shares = np.zeros(layout.size)
        factors = np.zeros(layout.size)
        states = set(model.states)
        for names in model.indexing.by_family([*model.dynamic, *model.static]):
            is_state = names[0] in states
            chance = tuning.state_crowding_chance if is_state else tuning.unknown_crowding_chance
            depth = decades if random.random() < chance else 0
            places = layout.positions(names, np.arange(layout.nodes.count))
            shares[places] = random.random()
            factors[places] = 10 ** (-depth * random.random())
        return shares, factors

    def _as_start(self, z: Floats) -> Floats:
        return self.layout.inside(_fill(self._not_drawn, z), self._tuning.bound_margin)


def _fill(given: Floats, rest: Floats) -> Floats:
    """Return the `given` values, with the `rest` wherever they are NaN."""
    return np.where(np.isnan(given), rest, given)


def _guessed_values(problem: Problem) -> Values:
    """Return each variable's `guess` at all times, or NaN if it has none."""

    def guesses(variables: Sequence[Variable]) -> Floats:
        return np.array([variable.guess for variable in variables], dtype=float)  # None is NaN

    by_group = np.array([guesses([*group.states, *problem.varying]) for group in problem.groups])
    states, varying = np.hsplit(by_group[problem.group_of_point], [len(problem.model.states)])
    static = guesses([unknown for unknown, _ in problem.static_labels.values()])
    return Values(states, varying, static)


def _values_at_data(problem: Problem) -> Values:
    """Return whatever a series measures as it is, on lines between its reports, and else NaN."""
    dynamic = {name: index for index, name in enumerate(problem.model.dynamic)}
    path = np.full((len(problem.times), len(dynamic)), np.nan)
    for series, group in problem.series_labels.values():
        measurement = problem.measurements[series]
        measured = measurement.expression
        if measurement.over or not isinstance(measured, sympy.Symbol):
            continue
        rows = problem.reports.of_series(series)
        rows = rows[(rows.group == group) & (rows.since == rows.time) & np.isfinite(rows.time)]
        if measured.name in dynamic and len(rows):
            times, places = np.unique(rows.time, return_inverse=True)
            path[problem.points[group], dynamic[measured.name]] = np.interp(
                problem.groups[group].times,
                times,
                means(places, rows.value / rows.trials, len(times)),
            )
    states, varying = np.hsplit(path, [len(problem.model.states)])
    return Values(states, varying, np.full(len(problem.static_labels), np.nan))
