"""A backtest: one task for each forecast date, which is given what was known on that date alone."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from hpcva.arrays import Floats
from hpcva.campaigns.campaign import (
    Index,
    PickledProblem,
    Results,
    Work,
    each_missing,
    search_to_end,
)
from hpcva.errors import HpcvaError, InputError, Stopped
from hpcva.forecast.ensemble import ForecastRequest
from hpcva.forecast.futures import Futures
from hpcva.forecast.pipeline import forecast_from_minima
from hpcva.forecast.random_pipeline import forecast_from_fit
from hpcva.forecast.run import ForecastRun
from hpcva.formats.toml.forecast.backtest import input_on_date, read_backtest
from hpcva.formats.toml.forecast.hub import read_past_layout
from hpcva.formats.toml.forecast.knowledge import read_knowledge
from hpcva.formats.toml.forecast.outside import read_forecasters
from hpcva.formats.toml.inputs import Inputs
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.writing import to_text
from hpcva.inference.random.alone import fit_alone
from hpcva.problem.forecast import LEVELS, Backtest
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung, Search
from hpcva.simulate.ranges import with_ranges
from hpcva.solvers.protocol import Status, Tick
from hpcva.store.packing import Record
from hpcva.store.problems import problem_arrays
from hpcva.store.reader import Store
from hpcva.store.schema import OUTCOME, Field, Schema, outcome, outcome_without_rung


class BacktestCampaign:
    """The tasks of a backtest, each of which fits and forecasts one date.

    `inputs` is the whole input as it was read, `document` is that input as it was given, and `read`
    reads any document like it.
    """

    pending = staticmethod(each_missing)

    def __init__(
        self, inputs: Inputs, document: Section, read: Callable[[Section], Inputs]
    ) -> None:
        self._inputs = inputs
        self._document = document
        self._read = read
        self._plan = read_backtest(inputs.document, inputs.problem)
        self.schema = _schema(inputs, self._plan)

    def work(self, store: Store, first: Index) -> Work:
        """Return one date's task. If its data cannot be had, the task only records why."""
        plan = self._plan
        grid = self._inputs.problem.timeline.grid
        row = plan.origins[first[0]]
        origin = float(grid[row])
        levels = store.read("level")
        known = np.full((len(plan.targets), len(grid)), np.nan)
        quantiles = np.full((len(plan.targets), plan.horizon.steps, len(levels)), np.nan)
        blank = {"quantiles": quantiles, "known": known, "set_aside": ""}
        if self._lacks_vintage(origin):
            return partial(_unfitted, blank, Status.NOT_RUN, "")
        try:
            problem, document = self._known_on(origin)
            length = plan.horizon.ahead[-1]
            knowledge = read_knowledge(document, problem, length, origin + plan.delay)
        except InputError as error:
            return partial(_unfitted, blank, Status.FAILED, _cause(error))

        labels = self._inputs.problem.series_labels
        for index, target in enumerate(plan.targets):
            series, group = labels[target]
            history = problem.on_grid(series, group)
            known[index, row + 1 - len(history) : row + 1] = history
        task = _Task(
            pickled=PickledProblem.of(problem),
            request=ForecastRequest(
                plan.horizon, knowledge, measured_only=True, trials=self._trials_after(row)
            ),
            targets=plan.targets,
            levels=levels,
        )
        if problem.model.process:
            return partial(task.run_random, blank)
        return partial(task.run, store.checkpoint(first), blank)

    def _trials_after(self, row: int) -> dict[tuple[int, int], Floats]:
        """Return the trials of the outcomes, in as many of which their successes are forecast."""
        whole = self._inputs.problem
        ahead = slice(row + 1, row + 1 + self._plan.horizon.steps)
        return {
            (series, group): whole.on_grid(series, group, "trials")[ahead]
            for series, group in whole.series_labels.values()
            if whole.measurements[series].family.has_trials
        }

    def _lacks_vintage(self, origin: float) -> bool:
        """Return whether the data have vintages, but none in the step before they are taken."""
        vintages = self._inputs.vintages
        if vintages is None:
            return False
        ages = origin + self._plan.delay - vintages + self._inputs.problem.timeline.resolution
        return not ((ages >= 0) & (ages < self._plan.horizon.step)).any()

    def _known_on(self, origin: float) -> tuple[Problem, Section]:
        """Return the problem of one date, and its input.

        The input is read anew if it has a window, or if cutting the whole problem short would leave
        a later fact in it: a revised report, or a row toward which an input is interpolated.
        """
        inputs = self._inputs
        whole = inputs.problem
        read_anew = whole.model.inputs or inputs.vintages is not None or self._plan.window
        if inputs.twin is not None or not read_anew:
            return with_ranges(whole.until(origin)), inputs.document
        document = input_on_date(
            self._document, inputs.document, whole.timeline, self._plan, origin
        )
        on_date = self._read(document)
        return on_date.problem, on_date.document


def _schema(inputs: Inputs, plan: Backtest) -> Schema:
    """Return the arrays of a backtest's store, with the other forecasters' quantiles in them."""
    problem = inputs.problem
    layout = read_past_layout(inputs.document, problem, plan)
    levels = LEVELS if layout is None else np.union1d(LEVELS, layout.levels)
    coords, constants, times = problem_arrays(inputs)
    coords |= {
        "origin": problem.timeline.grid[plan.origins],
        "target": np.array(plan.targets),
        "horizon": plan.horizon.ahead,
        "level": levels,
    }
    fields = {
        "quantiles": Field(("target", "horizon", "level")),
        **OUTCOME,
        "set_aside": Field(dtype="str", fill="", optional=True),
    }
    if inputs.vintages is not None:
        coords["step"] = np.arange(len(problem.timeline.grid))
        fields["known"] = Field(("target", "step"))
    if forecasters := read_forecasters(inputs.document, problem, plan, layout, levels):
        coords["forecaster"] = np.array(list(forecasters))
        dimensions = ("forecaster", "origin", "target", "horizon", "level")
        constants["outside"] = (dimensions, np.array(list(forecasters.values())))
    return Schema(
        kind="backtest",
        name=inputs.name,
        input=to_text(inputs.document),
        index=("origin",),
        coords=coords,
        fields=fields,
        constants=constants,
        attrs={
            "solver": problem.ladder.solver,
            "cautions": inputs.cautions,
            "unused_rows": list(inputs.unused_rows),
            "hub": None if layout is None else asdict(layout),
        },
        times=(*times, "origin"),
        origin=problem.timeline.origin,
    )


def _unfitted(blank: Record, status: Status, cause: str, _tick: Tick) -> Results:
    """Yield the result of a date that is not fitted at all."""
    yield {**blank, **outcome_without_rung(status, cause)}


def _cause(error: HpcvaError) -> str:
    return error.message.rstrip(".")


@dataclass(frozen=True)
class _Task:
    """The fit and the forecast of one date, in a form that can be sent to another rank."""

    pickled: PickledProblem
    request: ForecastRequest
    targets: tuple[str, ...]
    levels: Floats

    def run(self, so_far: Search, blank: Record, tick: Tick) -> Results:
        """Yield the search's checkpoints, and then `blank` with the forecast filled in."""
        search = yield from search_to_end(self.pickled.annealer, tick, so_far)
        yield {**blank, **self._forecast(search.minima, tick)}

    def run_random(self, blank: Record, tick: Tick) -> Results:
        """Yield `blank` with a random model's forecast. If it is stopped, it begins anew."""
        problem = self.pickled.problem
        try:
            fitted = fit_alone(problem, tick)
            run = forecast_from_fit(problem, fitted.fit, self.request, tick)
        except Stopped:
            raise
        except FloatingPointError as error:
            yield from _unfitted(blank, Status.FAILED, str(error), tick)
        except HpcvaError as error:
            yield from _unfitted(blank, Status.FAILED, _cause(error), tick)
        else:
            ending = outcome_without_rung(fitted.status, action=fitted.cost)
            yield {**blank, **ending, **self._results(run)}

    def _forecast(self, minima: tuple[Rung, ...], tick: Tick) -> Record:
        """Return the forecast from some minima, or the cause if the fit or the forecast failed."""
        if minima[0].status is Status.FAILED:
            return outcome(minima[0])
        try:
            run = forecast_from_minima(self.pickled.problem, minima, self.request, tick)
        except Stopped:
            raise
        except HpcvaError as error:
            return outcome(replace(minima[0], status=Status.FAILED, cause=_cause(error)))
        return {**outcome(run.minimum), **self._results(run)}

    def _results(self, run: ForecastRun) -> Record:
        return {
            "quantiles": self._quantiles(run.futures),
            "set_aside": "\n".join(run.false_reports),
        }

    def _quantiles(self, futures: Futures) -> Floats:
        """Return the quantiles (targets, steps, levels).

        A series that has no data yet gets NaN, since no forecast of it would be submitted.
        """
        measured = self.pickled.problem.series_labels
        quantiles = np.full((len(self.targets), futures.horizon.steps, len(self.levels)), np.nan)
        for index, target in enumerate(self.targets):
            if target in measured and target in futures.targets:
                quantiles[index] = futures.quantiles(target, self.levels)
        return quantiles
