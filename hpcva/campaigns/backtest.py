"""A backtest: one task for each forecast date, which is given what was known on that date alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcva.analysis.basins import basin_of
from hpcva.analysis.forecast import Futures, forecast
from hpcva.analysis.format_1 import Shrunk, TwoEnsembles
from hpcva.analysis.laplace import Laplace
from hpcva.analysis.outsets import fresh
from hpcva.arrays import Floats
from hpcva.campaigns.campaign import Index, Parcel, Results, Work, each_missing, searched
from hpcva.errors import HpcvaError, InputError, Stopped
from hpcva.formats.toml.document import override, to_text
from hpcva.formats.toml.forecast import read_backtest
from hpcva.formats.toml.hub import read_hub
from hpcva.formats.toml.inputs import Inputs
from hpcva.formats.toml.outside import read_outside
from hpcva.formats.toml.section import Section
from hpcva.problem.forecast import LEVELS, Backtest, Horizon
from hpcva.problem.problem import Problem
from hpcva.search.ranges import with_ranges
from hpcva.search.rung import Rung, Search
from hpcva.solvers.protocol import Status, Tick
from hpcva.store.packing import Record
from hpcva.store.problems import problem_arrays
from hpcva.store.reader import Store
from hpcva.store.schema import OUTCOME, Field, Schema, outcome


class BacktestCampaign:
    pending = staticmethod(each_missing)

    def __init__(
        self, inputs: Inputs, document: Section, read: Callable[[Section], Inputs]
    ) -> None:
        """`document` is the input as it was given, and `read` reads any like it."""
        self._inputs, self._document, self._read = inputs, document, read
        problem = inputs.problem
        self._plan = plan = read_backtest(inputs.document, problem)
        coords, constants, times = problem_arrays(inputs)
        coords |= {
            "origin": problem.timeline.grid[plan.origins],
            "target": np.array(plan.targets),
            "horizon": plan.horizon.ahead,
            "level": LEVELS,
        }
        fields = {"quantiles": Field(("target", "horizon", "level")), **OUTCOME}
        if inputs.vintages is not None:
            coords["step"] = np.arange(len(problem.timeline.grid))
            fields["known"] = Field(("target", "step"))
        if others := dict(inputs.document.table("backtest").table("compare").tables()):
            hub = read_hub(inputs.document, problem)
            quantiles = np.array([read_outside(of, problem, plan, hub) for of in others.values()])
            coords["forecaster"] = np.array(list(others))
            constants["outside"] = ("forecaster", "origin", "target", "horizon", "level"), quantiles
        self.schema = Schema(
            kind="backtest",
            name=inputs.name,
            input=to_text(inputs.document),
            index=("origin",),
            coords=coords,
            fields=fields,
            constants=constants,
            attrs={"solver": problem.ladder.solver, "cautions": inputs.cautions},
            times=(*times, "origin"),
            origin=problem.timeline.origin,
        )

    def work(self, store: Store, first: Index) -> Work:
        """A date that has no vintage of its own is passed over."""
        origin, plan = float(self.schema.coords["origin"][first[0]]), self._plan
        timeline, vintages = self._inputs.problem.timeline, self._inputs.vintages
        known = np.full((len(plan.targets), len(timeline.grid)), np.nan)
        blank = {
            "quantiles": np.full((*known.shape[:1], plan.horizon.steps, len(LEVELS)), np.nan),
            "known": known,
        }
        if vintages is not None:
            ages = origin + plan.delay - vintages + timeline.resolution
            if not ((ages >= 0) & (ages < plan.horizon.step)).any():
                return partial(_at_once, blank | outcome(Rung(0, known, Status.NOT_RUN)))
        try:
            problem = self._known_on(origin)
        except InputError as error:
            return partial(
                _at_once, blank | outcome(Rung(0, known, Status.FAILED, cause=str(error)))
            )
        end = plan.origins[first[0]] + 1
        for row, target in zip(known, plan.targets, strict=True):
            series = problem.on_grid(*self._inputs.problem.series_labels[target])
            row[end - len(series) : end] = series
        so_far, format_1 = store.checkpoint(first), self._inputs.format_1
        return partial(_forecast, Parcel.of(problem), so_far, plan, format_1, blank)

    def _known_on(self, origin: float) -> Problem:
        """Where cutting the whole problem short would leave a later fact in it, it is read anew."""
        inputs, plan, timeline = self._inputs, self._plan, self._inputs.problem.timeline
        later = inputs.problem.model.inputs or inputs.vintages is not None or plan.window
        if inputs.format_1 or inputs.twin is not None or not later:
            return with_ranges(inputs.problem.until(origin))
        start = max(timeline.start, origin - (plan.window or np.inf))
        written = {
            key: inputs.document.values[key]
            for key in ("groups", "group", "events")
            if key in inputs.document
        }
        document = replace(self._document, values={**self._document.values, **written})
        changes = [
            (("time", "start"), timeline.moment(start)),
            (("time", "stop"), timeline.moment(origin)),
            (("data", "known_on"), timeline.moment(origin + plan.delay)),
            (("backtest",), False),
            *((("start", key), False) for key in ("file", "store")),
        ]
        return self._read(override(document, changes, document.origin())).problem


def _at_once(record: Record, _tick: Tick) -> Results:
    yield record


def _forecast(
    parcel: Parcel, so_far: Search, plan: Backtest, format_1: bool, blank: Record, tick: Tick
) -> Results:
    rung, found = (yield from searched(parcel.annealer, tick, so_far)), {}
    if rung.status is not Status.FAILED:
        try:
            futures = _futures(parcel.problem, rung, plan.horizon, format_1, tick)
            found = {"quantiles": _quantiles(futures, plan.targets)}
        except Stopped:
            raise
        except HpcvaError as error:
            rung = replace(rung, status=Status.FAILED, cause=str(error))
    yield {**blank, **found, **outcome(rung)}


def _futures(problem: Problem, rung: Rung, horizon: Horizon, format_1: bool, tick: Tick) -> Futures:
    laplace, random = Laplace.at_rung(problem, rung), np.random.default_rng(problem.ladder.seed)
    if format_1:
        return forecast(laplace, Shrunk(laplace, random), random, horizon, kind=TwoEnsembles)
    return forecast(
        laplace, fresh(laplace, problem, [basin_of(laplace, rung)], random, tick), random, horizon
    )


def _quantiles(futures: Futures, targets: Sequence[str]) -> Floats:
    unknown = np.full((futures.horizon.steps, len(LEVELS)), np.nan)
    return np.array([futures.quantiles(t) if t in futures.targets else unknown for t in targets])
