"""The futures of exact equations, which an integrator runs while any unknowns drift."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.forecast.completeness import CompletenessEnsemble
from hpcva.forecast.drift import drifted, step_error_sds, walk_normals
from hpcva.forecast.ensemble import Ensemble, ForecastRequest, breakdown
from hpcva.forecast.initial_ensemble import FUTURES
from hpcva.forecast.window import Window
from hpcva.inference.checks.goodness_of_fit import chi_square_tests
from hpcva.problem.added_states import with_totals_held
from hpcva.problem.measurements import Observations
from hpcva.problem.model import TIME, names_in
from hpcva.problem.problem import Problem
from hpcva.simulate.probe import Probe
from hpcva.simulate.schedule import Members
from hpcva.simulate.simulator import Accuracy

_ACCURACY = Accuracy(1e-8, 100_000)  # far finer than a quantile of a thousand members


class ExactEnsemble(Ensemble):
    """One group's members, which begin at an initial ensemble."""

    def __init__(
        self,
        initial: CompletenessEnsemble,
        index: int,
        request: ForecastRequest,
        random: np.random.Generator,
    ) -> None:
        laplace = initial.laplace
        problem = laplace.problem
        splined = _totals_to_integrate(problem, request.changes(index))
        window = Window(with_totals_held(problem, splined), index, request.horizon)
        drawn = initial.at(index, window.past)
        ends = len(problem.model.states), len(problem.model.dynamic)
        states, varying, static = np.split(drawn, ends, axis=1)
        super().__init__(window, request, static[-1].copy(), initial.variances)
        self._initial = initial
        self._fitted_states = problem.groups[index].states

        self._table[: window.past, : states.shape[1]] = states
        self._table[: window.past, len(self._model.states) :] = varying
        self._add_past_totals(splined)
        if problem.varying:
            horizon = request.horizon
            normals = walk_normals(problem, horizon.steps, random)
            paths = drifted(
                laplace.layout, laplace.z, index, horizon, initial.variances, varying[-1], normals
            )
            self._table[window.past :, len(self._model.states) :] = paths
        try:
            self._run(static[-1], laplace.model_precision, random)
        except FloatingPointError as error:
            raise breakdown(error) from None

    def backlog(self, series: int, rows: Observations) -> float:
        laplace = self._initial.laplace
        measurement = laplace.problem.measurements[series]
        return Probe.reporting(measurement, laplace.layout, rows).values(laplace.z).sum()

    def unreported(self, series: int) -> Floats | float:
        return self._initial.unreported(series, self.index)

    def misfit(self, series: int) -> float:
        """That is the size of the fit's residuals in sigmas, if it is above 1."""
        return max(self._ratios[self.problem.measurements[series].name] or 1, 1)

    @cached_property
    def _ratios(self) -> dict[str, float | None]:
        tests = chi_square_tests(self._initial.laplace, self.index)
        return {name: test.ratio for name, test in tests.items()}

    def _add_past_totals(self, names: set[str]) -> None:
        """Give the added totals their values within the fit, from the spline that it used."""
        rows = np.arange(1, self._window.past)
        since = self._window.times[rows - 1]
        for measurement in self.problem.measurements:
            if measurement.name in names:
                splined = replace(measurement, total=None)
                steps = self._summed(splined, measurement.expression, since, rows)
                self._table[rows, self._model.places[str(measurement.total)]] = steps.cumsum(axis=0)

    def _run(self, static: Floats, model_precision: float, random: np.random.Generator) -> None:
        """Fill in the states. After each step they get the model error that the fit allowed.

        That error is antithetic, so only the first member of each pair has deviates of its own.
        """
        d = len(self._model.states)
        stop = self._window.past - 1
        table = self._table[stop:]
        jumps = None if self._jumps is None else self._jumps[stop:]
        fitted = self._fitted_states
        errors = random.standard_normal((len(self._window.steps), len(fitted), FUTURES // 2))
        errors *= step_error_sds(self._model, fitted, model_precision)[:, None]
        floors = np.array([[0.0 if state.bounds[0] >= 0 else -np.inf] for state in fitted])

        def perturb(row: int, members: Indices, states: Floats) -> Floats:
            is_second, pairs = np.divmod(members, FUTURES // 2)
            error = np.where(is_second, -1, 1) * errors[row - 1][:, pairs]
            perturbed = states.copy()
            perturbed[: len(fitted)] = np.maximum(states[: len(fitted)] + error, floors)
            table[row, :d][:, members] = perturbed
            if jumps is not None:
                jumps[row][:, members] = states
            return perturbed

        schedule, static = self._scenario.schedule(static)
        members = Members(table[0, :d], static, table[:, d:])
        for batch, paths in schedule.run_in_batches(members, _ACCURACY, perturb):
            if jumps is not None:
                jumps[1:, :, batch] -= paths.before[1:]


def _totals_to_integrate(problem: Problem, changed: bool) -> set[str]:
    """Return the series of totals that need a state, given whether circumstances have `changed`.

    The fit may take a total from a spline through the mesh. That would round off the jump of a
    scenario, and miss what an input or a pulse in time does between two steps.
    """
    model = problem.model
    timed = TIME in names_in([*model.rates, *(m.expression for m in problem.measurements)])
    if model.discrete or not (changed or timed):
        return set()
    return {m.name for m in problem.measurements if m.over and not m.total}
