"""The steps from a fit's minima to its futures, for a single forecast and a backtest alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats
from hpcva.forecast.completeness import CompletenessEnsemble
from hpcva.forecast.ensemble import ForecastRequest
from hpcva.forecast.exact_ensemble import ExactEnsemble
from hpcva.forecast.false_reports import screen_reports
from hpcva.forecast.initial_ensemble import Draws, InitialEnsemble, SampledEnsemble
from hpcva.forecast.initialisation import sample_initial_ensemble
from hpcva.forecast.run import ForecastRun, simulate_futures
from hpcva.forecast.window import Window
from hpcva.inference.laplace import Laplace
from hpcva.problem.answer import Course
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung
from hpcva.simulate.probe import Probe
from hpcva.solvers.protocol import Tick


@dataclass(frozen=True)
class ExactRun(ForecastRun):
    """A forecast from the lowest `minimum` of a fit, and the Laplace approximation about that."""

    minimum: Rung
    laplace: Laplace

    def fitted_path(self, name: str, group: int) -> Course:
        problem = self.laplace.problem
        path = self._quantities[name]
        return Course(problem.groups[group].times, path[problem.points[group]])

    def fitted_levels(self, series: int, group: int) -> Course:
        laplace = self.laplace
        rows = laplace.problem.observations.of_series(series)
        probe = Probe.reporting(laplace.problem.measurements[series], laplace.layout, rows)
        with np.errstate(all="ignore"):
            levels = probe.values(laplace.z)
        return Course(rows.time[rows.group == group], levels[rows.group == group])

    @cached_property
    def _quantities(self) -> dict[str, Floats]:
        return self.laplace.quantities(self.laplace.z)


def forecast_from_minima(
    problem: Problem,
    minima: Sequence[Rung],
    request: ForecastRequest,
    tick: Tick,
    stored: Draws | None = None,
) -> ExactRun:
    """Set false reports aside, draw an initial ensemble about the minima, and run it forward.

    The `minima` are the ends of a fit's paths in ascending order, and may repeat. Any `stored`
    draws are the initial ensemble, unless they rest on a false report.
    """
    false_reports: Sequence[str] = ()
    if not request.knowledge.keep_reports:
        problem, minima, false_reports = screen_reports(problem, minima, tick)
    random = np.random.default_rng(problem.ladder.seed)
    pasts = {
        index: Window(problem, index, request.horizon).past for index in request.groups(problem)
    }
    initial: InitialEnsemble
    if stored is None or false_reports:
        initial = sample_initial_ensemble(problem, minima, pasts, random, tick)
    else:
        initial = SampledEnsemble(Laplace.at_rung(problem, minima[0]), stored, pasts)
    members = CompletenessEnsemble(initial, request.knowledge.completeness_sd, random)
    ensembles = (ExactEnsemble(members, index, request, random) for index in pasts)
    return ExactRun(
        futures=simulate_futures(problem, ensembles, request, random),
        false_reports=false_reports,
        minimum=minima[0],
        laplace=initial.laplace,
    )
