"""Possible futures of one group: each begins at a posterior draw, and drifts on from there."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import sympy
from scipy.special import exprel

from hpcva.analysis.laplace import Laplace
from hpcva.analysis.outsets import Outsets, opposite_normals
from hpcva.arrays import Floats, Indices
from hpcva.errors import HpcvaError
from hpcva.kernels.forward import ForwardRun
from hpcva.kernels.kernel import kernel_for
from hpcva.kernels.quadrature import report_stencil
from hpcva.problem.forecast import Horizon, Scaling
from hpcva.problem.measurements import WEEKDAY, Measurement
from hpcva.problem.model import TIME
from hpcva.problem.timeline import CALENDAR
from hpcva.problem.variables import Variable


def drift_rates(laplace: Laplace, group: int, duration: float) -> Floats:
    """For each time-varying unknown, the SD that its random walk gains in unit time.

    Unless the input states it, it is the `slope` that the fit assumed. Without that either, it is
    what the estimate's own recent changes over `duration` imply.
    """
    problem, layout, times = laplace.problem, laplace.layout, laplace.problem.groups[group].times
    nodes = layout.nodes.shown[problem.points[group]]
    even = np.linspace(times[0], times[-1], len(times))
    paths = laplace.z[layout.positions(problem.model.varying, nodes)].T
    varying = np.reshape([np.interp(even, times, path) for path in paths], (-1, len(even))).T
    step = even[1] - even[0]
    lag = max(min(round(duration / step), len(even) // 4), 1)
    changes = (varying[lag:] - varying[:-lag])[-3 * lag :]
    seen = np.sqrt(np.mean(changes**2, axis=0) / (lag * step))
    rates = zip(problem.varying, seen, strict=True)
    return np.array([problem.drift.get(v.name, v.slope or rate) for v, rate in rates])


def reversion(unknown: Variable) -> tuple[float, float]:
    """The value to which a time-varying unknown returns, on its search's scale, and at what rate.

    A slope penalty and a prior together are the action of an Ornstein-Uhlenbeck process.
    """
    if not (unknown.slope and unknown.prior):
        return 0.0, 0.0
    mean, sigma = unknown.prior
    sigma *= mean if unknown.prior_family == "lognormal" else 1
    if unknown.log:
        return (np.log(mean), unknown.slope * mean / sigma) if mean > 0 else (0.0, 0.0)
    return mean, unknown.slope / sigma


class Ensemble:
    """Inputs keep their last values, and events go on as listed."""

    def __init__(
        self,
        laplace: Laplace,
        index: int,
        horizon: Horizon,
        scalings: Sequence[Scaling],
        outsets: Outsets,
        random: np.random.Generator,
    ) -> None:
        self._problem, self._index, self._random = laplace.problem, index, random
        problem = laplace.problem
        model = laplace.problem.model
        group = laplace.problem.groups[index]
        self._periods = {m.name: self._period(i) for i, m in enumerate(problem.measurements)}
        earliest = group.times[-1] + horizon.step - max(self._periods.values())
        needed = np.searchsorted(group.times, earliest + problem.timeline.resolution, "right") - 1
        self._past = past = min(max(3, len(group.times) - int(needed)), len(group.times))
        self._times = np.r_[group.times[-past:], problem.timeline.stop + horizon.ahead]
        self._names = (*model.states, *model.drivers)
        variables = (*group.states, *problem.varying, *problem.static)
        self._low, self._high = np.transpose([v.bounds for v in variables])[..., None]
        d, w, known = len(model.states), len(model.dynamic), len(variables)

        # (time, name, member): everything that an expression can depend on.
        nodes = laplace.layout.nodes.shown[problem.points[index]][-past:]
        begun = outsets.at(index, nodes)
        self._values = values = np.empty((len(self._times), len(self._names), begun.shape[2]))
        values[:, known] = self._times[:, None]
        values[:past, known + 1 :] = group.inputs[::2][-past:, :, None]
        values[:past, :known] = begun
        values[past:, d:known] = values[past - 1, d:known]
        values[past:, known + 1 :] = values[past - 1, known + 1 :]
        rates = drift_rates(laplace, index, horizon.ahead[-1])
        walked = self._walk(values[past - 1, d:w], rates, horizon)
        values[past:, d:w] = np.clip(walked, self._low[d:w], self._high[d:w])

        unscaled = values[:, d:].copy()
        for scaling in scalings:
            later = self._times[past:] >= scaling.time
            values[past:][later, self._names.index(scaling.name)] *= scaling.factor
        noise = 1 / np.sqrt([[state.weight * laplace.stiffness] for state in group.states])
        noise *= self._high[:d] > self._low[:d]  # a state that its bounds fix has none
        static = laplace.layout.natural(laplace.z, model.static, nodes[-1:])[0]
        forward = ForwardRun(
            model,
            group,
            replace(problem.timeline, start=self._times[past - 1], stop=self._times[-1]),
            dict(zip(model.static, static.tolist(), strict=True)),
            lambda times: np.tile(group.inputs[-1], (len(times), 1)),
            1e-8,
        )
        for row in range(past, len(self._times)):
            span = self._times[row - 1 : row + 1]
            try:
                ends = unscaled[row - 1 : row + 1]
                reached = self._stepped(forward, values[row - 1, :d], span, ends, scalings)
            except FloatingPointError as error:
                raise HpcvaError(
                    f"the forecast broke down: {error}. Shorten the horizon."
                ) from None
            reached += noise * self._normal(d)
            values[row, :d] = np.maximum(reached, 0, where=self._low[:d] >= 0, out=reached)

    def quantity(self, expression: sympy.Expr) -> Floats:
        """(steps, members)."""
        rows = np.arange(self._past, len(self._times))
        return self._evaluate(expression, rows, rows)

    def report(self, measurement: Measurement) -> Floats:
        """(steps, members): what a measurement would report, without its noise.

        Of a running total, that is its rise in each step.
        """
        rows, timeline = np.arange(self._past, len(self._times)), self._problem.timeline
        since = self._times[rows] - self._periods[measurement.name]
        if measurement.cumulative:
            since = self._times[rows - 1]
        if measurement.over in CALENDAR:
            since = timeline.unit_before(self._times[rows], str(measurement.over))
        discrete = self._problem.model.discrete
        nodes, weights = report_stencil(measurement, self._times, since, rows, discrete)
        at_nodes = [self._evaluate(measurement.reported, column, rows) for column in nodes.T]
        return np.einsum("rk,krm->rm", weights, at_nodes)

    def _period(self, series: int) -> float:
        """The longest over which a series may report next."""
        over, rows = self._problem.measurements[series].over, self._problem.observations.of(series)
        if over in CALENDAR:
            return 31 if over == "month" else 366
        if isinstance(over, str):
            return float(np.median(rows.time - rows.since))
        return over

    def _normal(self, *shape: int) -> Floats:
        """(*shape, members)."""
        return opposite_normals(self._random, *shape)

    def _walk(self, now: Floats, rates: Floats, horizon: Horizon) -> Floats:
        """(steps, varying, member): the time-varying unknowns, from `now` on."""
        varying, step, path = self._problem.varying, horizon.step, []
        mean, pull = np.reshape([reversion(v) for v in varying], (-1, 2)).T[..., None]
        kick = rates[:, None] * np.sqrt(step * exprel(-2 * pull * step))
        logged = np.array([unknown.log for unknown in varying], dtype=bool)[:, None]
        now = np.log(now, where=logged, out=now.copy())
        for normal in self._normal(horizon.steps, len(rates)):
            now = mean + (now - mean) * np.exp(-pull * step) + kick * normal
            path.append(np.exp(now, where=logged, out=now.copy()))
        return np.array(path)

    def _stepped(
        self,
        forward: ForwardRun,
        states: Floats,
        span: Floats,
        ends: Floats,
        scalings: Sequence[Scaling],
    ) -> Floats:
        """The states at the end of a step, which is cut wherever a scaling begins."""
        near, discrete = self._problem.timeline.resolution, self._problem.model.discrete
        cuts = [
            s.time for s in scalings if span[0] + near < s.time < span[1] - near and not discrete
        ]
        for first, last in pairwise(np.union1d(span, cuts)):
            begun = [scaling for scaling in scalings if scaling.time <= first + near]
            drivers = partial(self._drivers, ends, span, begun)
            states = forward.run(states, np.array([first, last]), drivers)[1][-1]
        return states

    def _drivers(
        self, ends: Floats, span: Floats, scalings: Sequence[Scaling], times: Floats
    ) -> Floats:
        shares = (times - span[0]) / (span[1] - span[0])
        now = ends[0] + shares[:, None, None] * (ends[1] - ends[0])
        drivers = self._problem.model.drivers
        now[:, drivers.index(TIME)] = times[:, None]
        for scaling in scalings:
            now[:, drivers.index(scaling.name)] *= scaling.factor
        return now

    def _evaluate(self, expression: sympy.Expr, nodes: Indices, rows: Indices) -> Floats:
        """(rows, members): an expression at `nodes`, for reports that are made at `rows`."""
        used = tuple(name for name in self._names if sympy.Symbol(name) in expression.free_symbols)
        values = self._values[nodes[:, None], [self._names.index(name) for name in used]]
        days = np.repeat(self._problem.timeline.weekdays(self._times[rows]), values.shape[2])
        own = self._problem.groups[self._index].values
        arguments = np.vstack(
            [
                values.transpose(1, 0, 2).reshape(len(used), len(days)),
                days,
                np.outer([*own.values()], np.ones(len(days))),
            ]
        )
        kernel = kernel_for((expression,), (), (*used, WEEKDAY, *own))
        return kernel.values(arguments).reshape(len(rows), -1)
