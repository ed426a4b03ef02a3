"""Possible futures of an estimated path.

Two ensembles run forward with the same drift of the time-varying unknowns and the same model
noise. The first starts at the estimate; the second at draws from the Laplace posterior, shrunk
toward the estimate until they fit within the bounds. Full-size draws would leave the curved ridge
along which poorly known quantities make up for one another, and predict what the data rule out.
The difference between the two, enlarged again, is the share of the estimate's uncertainty.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy

from hpcva.analysis.laplace import Laplace
from hpcva.arrays import Floats
from hpcva.errors import HpcvaError
from hpcva.model.integrate import integrate
from hpcva.model.kernel import kernel_for
from hpcva.reading.measurements import WEEKDAY, Measurement


@dataclass(frozen=True)
class Scaling:
    """A scenario: an unknown or an input is multiplied by `factor` from `time` on."""

    name: str
    factor: float
    time: float


def drift_rates(laplace: Laplace, steps: int) -> Floats:
    """For each time-varying unknown, the SD that its random walk gains in unit time.

    Unless the input states it, it is what the estimate's own recent changes over `steps` imply.
    """
    setup, varying = laplace.setup, laplace.layout.split(laplace.z)[1]
    lag = max(min(steps, setup.grid.count // 4), 1)
    changes = (varying[lag:] - varying[:-lag])[-3 * lag :]
    seen = np.sqrt(np.mean(changes**2, axis=0) / (lag * setup.grid.step))
    return np.array(
        [setup.drift.get(n, rate) for n, rate in zip(setup.model.varying, seen, strict=True)]
    )


class Ensemble:
    """`draws` futures of `steps` steps. Inputs keep their last values."""

    def __init__(
        self,
        laplace: Laplace,
        steps: int,
        scalings: Sequence[Scaling],
        draws: int,
        random: np.random.Generator,
    ) -> None:
        self._setup, self._draws, self._random = laplace.setup, draws, random
        setup, model, grid = laplace.setup, laplace.setup.model, laplace.setup.grid
        self._past = past = min(max(3, *(m.period for m in setup.measurements)), grid.count)
        self._times = grid.times[-1] + grid.step * np.arange(1 - past, steps + 1)
        self._names = (*model.dynamic, *model.static, *model.knowns)
        self._low, self._high = np.transpose([v.bounds for v in setup.dynamic + setup.static])[
            ..., None
        ]
        d, w, known = len(model.states), len(model.dynamic), len(self._low)

        # (time, name, member): everything that an expression can depend on.
        self._values = values = np.empty((len(self._times), len(self._names), 2 * draws))
        values[:, known] = self._times[:, None]
        values[:past, known + 1 :] = laplace.data.inputs[::2][-past:, :, None]
        values[:past, :known], self._shrink = self._starts(laplace)
        values[past:, d:known] = values[past - 1, d:known]
        values[past:, known + 1 :] = values[past - 1, known + 1 :]
        rates = drift_rates(laplace, steps)[:, None] * np.sqrt(grid.step)
        walk = np.tile(rates * self._normal(steps, w - d), 2).cumsum(axis=0)
        values[past:, d:w] = np.clip(values[past:, d:w] + walk, self._low[d:w], self._high[d:w])

        unscaled = values[:, d:].copy()
        for scaling in scalings:
            values[past:][self._times[past:] >= scaling.time, self._names.index(scaling.name)] *= (
                scaling.factor
            )
        noise = 1 / np.sqrt(np.array(setup.ladder.rf0) * laplace.stiffness)[:, None]
        for row in range(past, len(self._times)):
            span = self._times[row - 1 : row + 1]
            drivers = partial(self._drivers, unscaled[row - 1 : row + 1], span, scalings)
            try:
                reached = integrate(model, values[row - 1, :d], span, drivers, 1e-8)[-1]
            except FloatingPointError as error:
                raise HpcvaError(
                    f"the forecast broke down: {error}. Shorten the horizon."
                ) from None
            reached += np.tile(noise * self._normal(d), 2)
            values[row, :d] = np.maximum(reached, 0, where=self._low[:d] >= 0, out=reached)

    def quantity(self, expression: sympy.Expr) -> Floats:
        """(steps, draws)."""
        rows = np.arange(self._past, len(self._times))
        return self._combined(self._evaluate(expression, rows, rows))

    def report(self, measurement: Measurement) -> Floats:
        """(steps, draws): what a measurement would report, without its noise."""
        rows = np.arange(self._past, len(self._times))
        nodes, weights = measurement.stencil(
            rows, self._setup.grid.step, self._setup.model.discrete
        )
        at_nodes = [self._evaluate(measurement.reported, column, rows) for column in nodes.T]
        return self._combined(np.einsum("rk,krm->rm", weights, at_nodes))

    def _normal(self, *shape: int) -> Floats:
        """(*shape, draws), in opposite pairs, which steadies the median."""
        half = self._random.standard_normal((*shape, self._draws // 2))
        return np.concatenate([half, -half], axis=-1)

    def _starts(self, laplace: Laplace) -> tuple[Floats, float]:
        """Both ensembles' last few times (past, unknown, member), and how far the draws shrank."""

        def joined(path: Floats, static: Floats) -> Floats:
            return np.concatenate(
                [path, np.broadcast_to(static, (len(path), *static.shape))], axis=1
            )

        states, varying, static = laplace.layout.split(laplace.z)
        centre = joined(np.hstack([states, varying])[-self._past :, :, None], static[:, None])
        noise = self._normal(len(static)), self._normal(self._past, laplace.layout.width)
        departures = joined(*laplace.root.departures(*noise))
        room = np.minimum(centre - self._low, self._high - centre)
        spread = departures.std(axis=2, keepdims=True)
        shrink = float(
            np.clip(np.min(room[spread > 0] / (5 * spread[spread > 0]), initial=1), 1e-3, 1)
        )
        drawn = np.clip(centre + shrink * departures, self._low, self._high)
        return np.concatenate([np.broadcast_to(centre, drawn.shape), drawn], axis=2), shrink

    def _drivers(self, ends: Floats, span: Floats, scalings: Sequence[Scaling], t: float) -> Floats:
        now = ends[0] + (t - span[0]) / (span[1] - span[0]) * (ends[1] - ends[0])
        for scaling in scalings:
            if span[0] >= scaling.time or t > scaling.time:
                now[self._names.index(scaling.name) - len(self._setup.states)] *= scaling.factor
        return now

    def _evaluate(self, expression: sympy.Expr, nodes: np.ndarray, rows: np.ndarray) -> Floats:
        """(rows, members): an expression at `nodes`, for reports that are made at `rows`."""
        used = tuple(name for name in self._names if sympy.Symbol(name) in expression.free_symbols)
        values = self._values[np.ix_(nodes, [self._names.index(name) for name in used])]
        days = np.repeat(self._setup.grid.weekdays(self._times[rows]), values.shape[2])
        arguments = np.vstack([values.transpose(1, 0, 2).reshape(len(used), len(days)), days])
        with np.errstate(all="ignore"):
            return (
                kernel_for((expression,), (), (*used, WEEKDAY))
                .values(arguments)
                .reshape(len(rows), -1)
            )

    def _combined(self, members: Floats) -> Floats:
        """Enlarge the second ensemble's departures from the first: by ratio, for a count."""
        base, drawn = np.split(members, 2, axis=1)
        change = (drawn - base) / self._shrink
        if (
            self._shrink == 1
            or (self._low[: len(self._setup.states)] < 0).any()
            or (base < 0).any()
        ):
            return base + change
        level = np.maximum(base, np.maximum(np.median(base, axis=1, keepdims=True), 1e-100) / 100)
        spread = np.maximum((change / level).std(axis=1, keepdims=True), 1e-12)
        return base * np.exp(change / level * np.sqrt(np.log1p(spread**2)) / spread)
