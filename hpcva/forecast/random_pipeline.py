"""The steps from a random model's fit to its futures, for a forecast and a backtest alike."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcva.arrays import Floats
from hpcva.forecast.ensemble import ForecastRequest
from hpcva.forecast.false_reports import is_beyond_chance, is_unforeseen, note_on, without_reports
from hpcva.forecast.initial_ensemble import FUTURES
from hpcva.forecast.random_ensemble import RandomEnsemble, backlog_reach
from hpcva.forecast.run import ForecastRun, simulate_futures
from hpcva.forecast.suspect_reports import Suspect, suspect_reports
from hpcva.forecast.window import Window
from hpcva.inference.random.alone import fit_alone
from hpcva.inference.random.fit import RandomFit
from hpcva.inference.random.paths.group_paths import GroupPaths
from hpcva.inference.random.paths.sampler import PathSampler
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.problem.added_states import with_totals_held
from hpcva.problem.answer import Course
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem
from hpcva.solvers.protocol import Tick

_SHOWN_VALUES = 5_000  # of one future's past in all the groups, that are kept for a chart
_SHOWN_POINTS = 400  # of one group at most


@dataclass(frozen=True)
class RandomRun(ForecastRun):
    """A forecast from these `paths` of each group. Its fit is their mean."""

    paths: Sequence[GroupPaths]

    def fitted_path(self, name: str, group: int) -> Course:
        paths = self.paths[group]
        expression = paths.course.space.problem.model.quantity(name)
        return Course(paths.times, paths.quantity(expression).mean(axis=1))

    def fitted_levels(self, series: int, group: int) -> Course:
        paths = self.paths[group]
        rows = paths.course.space.problem.observations
        levels = paths.levels()
        own = [row for row in levels if rows.series[row] == series]
        return Course(rows.time[own], np.array([levels[row].mean() for row in own]))


def forecast_from_fit(
    problem: Problem, fit: RandomFit, request: ForecastRequest, tick: Tick
) -> RandomRun:
    """Set false reports aside, draw the parameters with the recent paths, and run those forward."""
    notes: list[str] = []
    with np.errstate(all="ignore"):
        if not request.knowledge.keep_reports:
            problem, fit, notes = _screened(problem, fit, request, tick)
        members = _Members(problem, fit, request, tick)
        ensembles = map(members.ensemble, request.groups(problem))
        futures = simulate_futures(problem, ensembles, request, members.random)
    return RandomRun(futures, notes, members.paths)


class _Members:
    """The joint draws from which the futures of all groups begin, which go back to any `reach`.

    Each total over a period has a state of its own, so a path knows how many have really moved.
    """

    def __init__(
        self,
        problem: Problem,
        fit: RandomFit,
        request: ForecastRequest,
        tick: Tick,
        reach: float = math.inf,
    ) -> None:
        if not problem.model.discrete:
            problem = with_totals_held(problem, [m.name for m in problem.measurements if m.over])
        self._request = request
        self.random = np.random.default_rng(problem.ladder.seed)
        self._windows = [
            Window(problem, index, request.horizon, min(reach, backlog_reach(problem, index)))
            for index in range(len(problem.groups))
        ]
        width = len(problem.model.dynamic) * len(problem.groups)
        shown = min(_SHOWN_VALUES // width, _SHOWN_POINTS)
        firsts = [
            max(len(group.times) - max(window.past, shown), 0)
            for group, window in zip(problem.groups, self._windows, strict=True)
        ]
        sampler = PathSampler(FilteredPosterior(problem, fit.cuts), fit, tick)
        self.paths = sampler.draw(FUTURES, self.random, firsts).paths

    def ensemble(self, index: int) -> RandomEnsemble:
        return RandomEnsemble(self._windows[index], self.paths[index], self._request, self.random)


def _screened(
    problem: Problem, fit: RandomFit, request: ForecastRequest, tick: Tick
) -> tuple[Problem, RandomFit, list[str]]:
    """Return the fit without its false reports, by the tests of `false_reports`, and the notes."""
    suspects = list(suspect_reports(problem))
    if not suspects:
        return problem, fit, []
    held_out = without_reports(problem, [suspect.row for suspect in suspects])
    try:
        refitted = fit_alone(held_out, tick).fit
        reach = min(suspect.row.since[0] for suspect in suspects)
        false = list(_false_reports(_Members(held_out, refitted, request, tick, reach), suspects))
        if not false:
            return problem, fit, []
        cleaned = without_reports(problem, [row for row, _ in false])
        if len(false) < len(suspects):
            refitted = fit_alone(cleaned, tick).fit
    except FloatingPointError:
        return problem, fit, []
    return cleaned, refitted, [note_on(problem, row, expected) for row, expected in false]


def _false_reports(
    members: _Members, suspects: list[Suspect]
) -> Iterator[tuple[Observations, float]]:
    """Yield each suspect's row that members which have not seen it rule out, and their median."""
    for suspect in suspects:
        row = suspect.row
        ensemble = members.ensemble(int(row.group[0]))
        measurement = ensemble.problem.measurements[row.series[0]]
        (chances,), formula = ensemble.fitted(measurement, row)
        levels: Floats = chances * row.trials
        scale = np.ravel(ensemble.drawn(measurement).scale(levels, row, formula))
        family = measurement.family.with_trials(row.trials)
        expected = float(np.median(levels))
        ruled_out = is_beyond_chance(row, family, levels, scale, -math.log(FUTURES), expected)
        if ruled_out and is_unforeseen(suspect, expected):
            yield row, expected
