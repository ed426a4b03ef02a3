"""A backtest: one task for each forecast date, which is given the data up to that date alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcva.analysis.forecast import LEVELS, forecast
from hpcva.campaigns.campaign import Index, Problem, Results, Work, each_missing, searched
from hpcva.errors import HpcvaError
from hpcva.formats.toml.backtest import known_at, read_backtest
from hpcva.formats.toml.inputs import Inputs
from hpcva.search.anneal import Search
from hpcva.solvers.protocol import Status, Tick
from hpcva.store.paths import schema_of_paths
from hpcva.store.reader import Store
from hpcva.store.schema import OUTCOME, Field, outcome


class BacktestCampaign:
    pending = staticmethod(each_missing)

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._plan = read_backtest(inputs.document, inputs.setup, inputs.data.observed)
        whole, grid = schema_of_paths(inputs), inputs.setup.grid
        self.schema = replace(
            whole,
            kind="backtest",
            index=("origin",),
            coords={
                name: whole.coords[name] for name in ("time", "half_time", "measurement", "input")
            }
            | {
                "origin": grid.times[self._plan.origins],
                "target": np.array(self._plan.targets),
                "horizon": grid.step * np.arange(1, self._plan.horizon + 1),
                "level": LEVELS,
            },
            fields={"quantiles": Field(("target", "horizon", "level")), **OUTCOME},
            constants={
                name: whole.constants[name] for name in ("data", "data_sigma", "input_data")
            },
            times=(*whole.times, "origin"),
        )

    def work(self, store: Store, first: Index) -> Work:
        problem = Problem.of(*known_at(self._inputs, self._plan.origins[first[0]]))
        so_far = store.checkpoint(first)
        return partial(_forecast, problem, so_far, self._plan.horizon, self._plan.targets)


def _forecast(
    problem: Problem, so_far: Search, steps: int, targets: Sequence[str], tick: Tick
) -> Results:
    rung = yield from searched(problem.annealer, tick, so_far)
    quantiles = np.full((len(targets), steps, len(LEVELS)), np.nan)
    if rung.status is not Status.FAILED:
        laplace = problem.laplace(rung)
        try:
            futures = forecast(laplace, steps)
            quantiles = np.array([futures.quantiles(target) for target in targets])
        except HpcvaError as error:
            rung = replace(rung, status=Status.FAILED, cause=str(error))
    yield {"quantiles": quantiles, **outcome(rung)}
