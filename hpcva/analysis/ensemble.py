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
from scipy.special import exprel

from hpcva.analysis.laplace import Laplace
from hpcva.arrays import Floats
from hpcva.errors import HpcvaError
from hpcva.formats.toml.measurements import WEEKDAY, Measurement
from hpcva.formats.toml.variables import Variable
from hpcva.kernels.integrate import integrate
from hpcva.kernels.kernel import kernel_for


@dataclass(frozen=True)
class Scaling:
    """A scenario: an unknown or an input is multiplied by `factor` from `time` on."""

    name: str
    factor: float
    time: float


def drift_rates(laplace: Laplace, steps: int) -> Floats:
    """For each time-varying unknown, the SD that its random walk gains in unit time.

    Unless the input states it, it is the `slope` that the fit assumed. Without that either, it is
    what the estimate's own recent changes over `steps` imply.
    """
    setup, varying = laplace.setup, laplace.layout.split(laplace.z)[1]
    lag = max(min(steps, setup.grid.count // 4), 1)
    changes = (varying[lag:] - varying[:-lag])[-3 * lag :]
    seen = np.sqrt(np.mean(changes**2, axis=0) / (lag * setup.grid.step))
    rates = zip(setup.varying, seen, strict=True)
    return np.array([setup.drift.get(v.name, v.slope or rate) for v, rate in rates])


def reversion(unknown: Variable) -> tuple[float, float]:
    """The value to which a time-varying unknown returns, and at what rate.

    A slope penalty and a prior together are the action of an Ornstein-Uhlenbeck process.
    """
    if unknown.slope and unknown.prior:
        return unknown.prior[0], unknown.slope / unknown.prior[1]
    return 0.0, 0.0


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
        values[past:, d:w] = np.clip(
            self._walk(values[past - 1, d:w], drift_rates(laplace, steps), steps),
            self._low[d:w],
            self._high[d:w],
        )

        unscaled = values[:, d:].copy()
        for scaling in scalings:
            values[past:][self._times[past:] >= scaling.time, self._names.index(scaling.name)] *= (
                scaling.factor
            )
        noise = 1 / np.sqrt(np.array(setup.ladder.rf0) * laplace.stiffness)[:, None]
        noise *= self._high[:d] > self._low[:d]  # a state that its bounds fix has none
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
        members = self._evaluate(expression, rows, rows)
        for unknown in self._setup.varying:
            if expression == sympy.Symbol(unknown.name):  # not a count: its spread is symmetric
                drawn = np.add(*self._parts(members))
                return np.maximum(drawn, 0) if unknown.bounds[0] >= 0 else drawn
        return self._combined(members)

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

    def _walk(self, now: Floats, rates: Floats, steps: int) -> Floats:
        """(steps, varying, member): the time-varying unknowns, from `now` on."""
        step, path = self._setup.grid.step, []
        mean, pull = np.reshape([reversion(v) for v in self._setup.varying], (-1, 2)).T[..., None]
        kick = rates[:, None] * np.sqrt(step * exprel(-2 * pull * step))
        for normal in self._normal(steps, len(rates)):
            now = mean + (now - mean) * np.exp(-pull * step) + np.tile(kick * normal, 2)
            path.append(now)
        return np.array(path)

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
        values = self._values[nodes[:, None], [self._names.index(name) for name in used]]
        days = np.repeat(self._setup.grid.weekdays(self._times[rows]), values.shape[2])
        arguments = np.vstack([values.transpose(1, 0, 2).reshape(len(used), len(days)), days])
        with np.errstate(all="ignore"):
            return (
                kernel_for((expression,), (), (*used, WEEKDAY))
                .values(arguments)
                .reshape(len(rows), -1)
            )

    def _parts(self, members: Floats) -> tuple[Floats, Floats]:
        """The first ensemble, and the second's departures from it at their full size."""
        base, drawn = np.split(members, 2, axis=1)
        return base, (drawn - base) / self._shrink

    def _combined(self, members: Floats) -> Floats:
        """The two parts together: by ratio for a count, so that it stays positive."""
        base, change = self._parts(members)
        signed = (self._low[: len(self._setup.states)] < 0).any() or (base < 0).any()
        if self._shrink == 1 or signed:
            return base + change
        level = np.maximum(base, np.maximum(np.median(base, axis=1, keepdims=True), 1e-100) / 100)
        spread = np.maximum((change / level).std(axis=1, keepdims=True), 1e-12)
        return base * np.exp(change / level * np.sqrt(np.log1p(spread**2)) / spread)
