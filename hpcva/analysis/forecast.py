"""Forecasts as quantiles, under scenarios, and the chance of passing a capacity."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcva.analysis.ensemble import Ensemble, Scaling
from hpcva.analysis.fit import fits
from hpcva.analysis.laplace import Laplace
from hpcva.arrays import Floats, Indices
from hpcva.errors import InputError, suggest
from hpcva.formats.toml.document import as_section
from hpcva.formats.toml.grid import Grid
from hpcva.formats.toml.section import Origin
from hpcva.formats.toml.setup import Setup

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])  # the forecast hubs' 23
DRAWS = 1000
_MAX_VALUES = 200_000_000
Moment = float | str | datetime.date


def at_level(quantiles: Floats, level: float) -> Floats:
    """One level's column of `quantiles` (..., levels)."""
    return quantiles[..., np.abs(LEVELS - level).argmin()]


@dataclass(frozen=True)
class Futures:
    """Draws (steps, draws) for the grid's steps after its last time."""

    grid: Grid
    modelled: Mapping[str, Floats]  # states, time-varying unknowns and definitions
    reported: Mapping[str, Floats]  # measurements, with their noise

    @cached_property
    def targets(self) -> dict[str, Floats]:
        """Where a measurement has a state's name, it stands for both."""
        every = {**self.reported, **self.modelled, **self.reported}
        return {name: draws for name, draws in every.items() if np.isfinite(draws).all()}

    @property
    def horizons(self) -> Floats:
        return self.grid.step * np.arange(
            1, len(next(iter(self.modelled.values()))) + 1, dtype=float
        )

    @property
    def published(self) -> Indices:
        """The steps to list: the whole units of time if there are any, else all; and the last."""
        whole = np.abs(self.horizons - np.round(self.horizons)) < 1e-6 * self.grid.step
        if self.grid.step > 1 or not whole[: round(1 / self.grid.step)].any():
            whole[:] = True
        whole[-1] = True
        return np.flatnonzero(whole)

    def quantiles(self, target: str, levels: Floats = LEVELS) -> Floats:
        """(steps, levels)."""
        return np.quantile(self.targets[target], levels, axis=1).T

    def passing(self, target: str, capacity: float) -> dict[str, Any]:
        """The chance that a quantity passes a capacity, and if it does, when it first will."""
        draws = {**self.reported, **self.modelled}
        if not np.isfinite(capacity):
            raise InputError(f"capacity: that of {target!r} is {capacity}. Give a finite number.")
        if target not in draws:
            raise InputError(f"capacity: {target!r} is not forecast. {suggest(target, draws)}")
        over = draws[target] > capacity
        firsts = self.grid.times[-1] + self.horizons[over.argmax(axis=0)[over.any(axis=0)]]
        shares = (0.5, 0.05, 0.95) if len(firsts) else ()
        labels = [self.grid.label(np.quantile(firsts, s, method="nearest")) for s in shares]
        return {
            "capacity": capacity,
            "probability": float(over.any(axis=0).mean()),
            "date": labels[0] if labels else None,
            "interval": labels[1:] or None,
        }


def read_request(
    setup: Setup, source: str, horizon: float, scale: Mapping[str, float | tuple[float, Moment]]
) -> tuple[int, list[Scaling]]:
    """The steps of a horizon, and the scenario: for each name, a factor and a first time."""
    grid, model, origin = setup.grid, setup.model, Origin(source)
    steps = grid.read_steps(as_section({"horizon": horizon}, origin, ("forecast",)), "horizon", 0)
    if (
        steps * (len(model.dynamic) + len(model.static) + len(model.definitions)) * DRAWS
        > _MAX_VALUES
    ):
        raise InputError(f"{source}: a horizon of {steps:,} steps is too long. Shorten it.")
    if not isinstance(scale, Mapping):
        raise InputError(f"{source}: scale maps names to factors, as in {{'beta': 0.7}}.")
    scalings, scalable = [], (*model.varying, *model.static, *model.inputs)
    for name, change in scale.items():
        given = dict(
            zip(("factor", "from"), change if isinstance(change, tuple) else [change], strict=False)
        )
        entry = as_section(given, origin, ("scale", name))
        if name not in scalable:
            raise entry.error(None, f"is not an unknown or an input. {suggest(name, scalable)}")
        time = grid.read_time(entry, "from") if "from" in entry else grid.times[-1]
        if time < grid.times[-1] - 1e-6 * grid.step:
            raise entry.error(
                "from", f"is in the past. Give {grid.label(grid.times[-1])} or later."
            )
        scalings.append(Scaling(name, entry.number("factor"), time))
    return steps, scalings


def forecast(laplace: Laplace, steps: int, scalings: list[Scaling] | None = None) -> Futures:
    setup, model = laplace.setup, laplace.setup.model
    random = np.random.default_rng(setup.ladder.seed)
    ensemble = Ensemble(laplace, steps, scalings or [], DRAWS, random)
    modelled = {
        n: ensemble.quantity(model.quantity(n)) for n in (*model.dynamic, *model.definitions)
    }
    reported = {}
    for index, (measurement, fit) in enumerate(
        zip(setup.measurements, fits(laplace).values(), strict=True)
    ):
        rows, values, _ = laplace.data.series(setup, index)
        level = ensemble.report(measurement)
        stated = laplace.data.stated_sigma[rows[-1], index] if len(rows) else 0.0
        # Where the residuals were larger than stated, future reports will scatter as they did.
        sigma = measurement.noise(level, stated) * max(fit.ratio or 1, 1)
        draws = level + sigma * random.standard_normal(level.shape)
        counts = (values >= 0).all() and (level >= 0).all()
        reported[measurement.name] = np.maximum(draws, 0) if counts else draws
    return Futures(setup.grid, modelled, reported)
