"""The [twin] table: data simulated from the model, and the truth to score an estimate against."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.errors import suggest
from hpcva.formats.toml.data import Data
from hpcva.formats.toml.scope import Scope, read_model, read_scope
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.setup import Setup
from hpcva.kernels.integrate import integrate
from hpcva.kernels.kernel import Kernel
from hpcva.problem.model import TIME, Model, names_in


@dataclass(frozen=True)
class Truth:
    states: Floats  # (time, state)
    varying: Floats  # (time, varying)
    static: Floats  # (static,)

    @property
    def vector(self) -> Floats:
        """In the order of the unknown vector."""
        return np.concatenate([np.hstack([self.states, self.varying]).ravel(), self.static])


class Twin:
    """The true run of a twin experiment, from which any number of noisy data sets can be drawn."""

    def __init__(self, document: Section, setup: Setup) -> None:
        self._section = document.table("twin").allow("seed", "initial", "truth", "noise", "every")
        self._setup = setup
        self.seed = self._section.integer("seed", 0, 0, 2**62)
        truth, grid, model = self._section.table("truth"), setup.grid, setup.model
        scope = read_scope(document, truth)
        self._states = _run(self._section, read_model(document, scope), scope, grid.times)

        estimated = document.table("unknowns")
        static = [scope[name] if name in estimated else sympy.S.Zero for name in model.static]
        for name, value in zip(model.static, static, strict=True):
            if not value.is_number:
                raise truth.error(name, "must be a constant, or the unknown needs varying = true.")
        for name in model.inputs:
            if names_in([scope[name]]) - {TIME}:
                raise truth.error(name, "an input must be an expression in t alone.")
        self._static = np.array(static, dtype=float)
        self._varying = self._along_path([scope[name] for name in model.varying])
        with np.errstate(all="ignore"):
            inputs = Kernel([scope[name] for name in model.inputs], (), [TIME])
            self._inputs = inputs.values(grid.half_times[None])
        entries = document.table("measurements")
        measured = [
            scope.expression(entries.table(m.name), "of", m.name) for m in setup.measurements
        ]
        self._reports = self._sample(self._along_path(measured))
        self._check_noise(entries)

    def draw(self, seed: int) -> tuple[Data, Truth]:
        """One noisy data set. Each noised series has its own stream of random numbers."""
        observed, static = self._reports.copy(), self._static.copy()
        column = {m.name: index for index, m in enumerate(self._setup.measurements)}
        for stream, (name, recipe) in enumerate(self._section.table("noise").tables()):
            if name not in column:
                continue
            rows = ~np.isnan(observed[:, column[name]])
            values = observed[rows, column[name]]
            variance = (
                recipe.number("sigma", 0.0) ** 2
                + (recipe.number("sigma_of_mean", 0.0) * values.mean()) ** 2
                + (recipe.number("sigma_relative", 0.0) * values) ** 2
            )
            values += np.random.default_rng([seed, stream]).normal(0, np.sqrt(variance))
            shift = abs(values.min()) if recipe.flag("shift_by_minimum") else 0.0
            observed[rows, column[name]] = values + shift
            static[self._offsets(column[name])] += shift
        data = Data.of(self._setup, observed, self._inputs)
        return data, Truth(self._states, self._varying, static)

    def _offsets(self, index: int) -> list[int]:
        """The static unknown, if any, that only adds to this series: its truth takes the shift."""
        model, measurements = self._setup.model, self._setup.measurements
        others = [m.of for m in measurements if m is not measurements[index]]
        elsewhere = names_in([*model.rates, *others])
        return [
            position
            for position, name in enumerate(model.static)
            if name not in elsewhere and measurements[index].of.diff(sympy.Symbol(name)) == 1
        ][:1]

    def _along_path(self, expressions: Sequence[sympy.Expr]) -> Floats:
        kernel = Kernel(expressions, self._setup.model.states, [TIME])
        with np.errstate(all="ignore"):
            values = kernel.values(np.vstack([self._states.T, self._setup.grid.times]))
        if not (np.isfinite(values).all() and np.isfinite(self._states).all()):
            raise self._section.error(None, "the true run is not finite. Check initial and truth.")
        return values

    def _sample(self, values: Floats) -> Floats:
        grid, reports = self._setup.grid, np.full_like(values, np.nan)
        every = grid.read_steps(self._section, "every", 1)
        for index, measurement in enumerate(self._setup.measurements):
            rows = np.arange(measurement.period, grid.count, max(every, measurement.period))
            nodes, weights = measurement.stencil(rows, grid.step, self._setup.model.discrete)
            reports[rows, index] = (weights * values[nodes, index]).sum(axis=1)
        return reports

    def _check_noise(self, entries: Section) -> None:
        measured = [measurement.name for measurement in self._setup.measurements]
        model, noise = self._setup.model, self._section.table("noise")
        for name, recipe in noise.tables():
            recipe.allow("sigma", "sigma_of_mean", "sigma_relative", "shift_by_minimum")
            for key in ("sigma", "sigma_of_mean", "sigma_relative"):
                if recipe.number(key, 0.0) < 0:
                    raise recipe.error(key, "must be zero or positive.")
            if name not in (*entries.values, *model.states, *model.definitions):
                raise noise.error(name, f"is not a measurement. {suggest(name, measured)}")
        for measurement in self._setup.measurements:
            if not (measurement.sigma or measurement.sigma_count) or measurement.sigma_column:
                raise entries.error(
                    measurement.name, "in a twin, give sigma or sigma_count, and no sigma_column."
                )


def _run(twin: Section, model: Model, scope: Scope, times: Floats) -> Floats:
    given = twin.table("initial").allow(*model.states)
    initial = [scope.expression(given, name, "0") for name in model.states]
    for name, value in zip(model.states, initial, strict=True):
        if not value.is_number:
            raise given.error(name, "must be a number, or an expression in the parameters.")
    try:
        start = np.array(initial, dtype=float)[:, None]
        return integrate(model, start, times, lambda t: np.array([[t]]))[:, :, 0]
    except FloatingPointError as error:
        raise twin.error(None, f"{error}. Check the twin's initial and truth.") from None
