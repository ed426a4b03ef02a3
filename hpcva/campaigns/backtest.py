"""A backtest: one task for each forecast date, which is given the data up to that date alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcva.analysis.forecast import LEVELS, forecast
from hpcva.analysis.laplace import Laplace
from hpcva.campaigns.campaign import (
    Index,
    Parcel,
    Results,
    Work,
    each_missing,
    searched,
)
from hpcva.errors import HpcvaError
from hpcva.formats.toml.document import to_text
from hpcva.formats.toml.forecast import read_backtest
from hpcva.formats.toml.inputs import Inputs
from hpcva.problem.forecast import Horizon
from hpcva.search.ranges import with_ranges
from hpcva.search.rung import Search
from hpcva.solvers.protocol import Status, Tick
from hpcva.store.problems import problem_arrays
from hpcva.store.reader import Store
from hpcva.store.schema import OUTCOME, Field, Schema, outcome


class BacktestCampaign:
    pending = staticmethod(each_missing)

    def __init__(self, inputs: Inputs) -> None:
        self._problem = problem = inputs.problem
        self._plan = plan = read_backtest(inputs.document, problem)
        coords, constants, times = problem_arrays(inputs)
        self.schema = Schema(
            kind="backtest",
            name=inputs.name,
            input=to_text(inputs.document),
            index=("origin",),
            coords=coords
            | {
                "origin": problem.timeline.grid[plan.origins],
                "target": np.array(plan.targets),
                "horizon": plan.horizon.ahead,
                "level": LEVELS,
            },
            fields={"quantiles": Field(("target", "horizon", "level")), **OUTCOME},
            constants=constants,
            attrs={"solver": problem.ladder.solver, "cautions": inputs.cautions},
            times=(*times, "origin"),
            origin=problem.timeline.origin,
        )

    def work(self, store: Store, first: Index) -> Work:
        known = with_ranges(self._problem.until(float(self.schema.coords["origin"][first[0]])))
        so_far = store.checkpoint(first)
        return partial(_forecast, Parcel.of(known), so_far, self._plan.horizon, self._plan.targets)


def _forecast(
    parcel: Parcel, so_far: Search, horizon: Horizon, targets: Sequence[str], tick: Tick
) -> Results:
    rung = yield from searched(parcel.annealer, tick, so_far)
    quantiles = np.full((len(targets), horizon.steps, len(LEVELS)), np.nan)
    if rung.status is not Status.FAILED:
        laplace = Laplace.at_rung(parcel.problem, rung)
        try:
            futures = forecast(laplace, horizon)
            quantiles = np.array([futures.quantiles(target) for target in targets])
        except HpcvaError as error:
            rung = replace(rung, status=Status.FAILED, cause=str(error))
    yield {"quantiles": quantiles, **outcome(rung)}
