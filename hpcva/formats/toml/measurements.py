"""The [measurements] and [constraints] tables: expressions that are held to given values."""

from dataclasses import dataclass

import numpy as np
import sympy
from scipy.ndimage import median_filter

from hpcva.arrays import Floats, Indices
from hpcva.formats.toml.grid import Grid
from hpcva.formats.toml.scope import Scope
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.variables import Variable
from hpcva.kernels.quadrature import period_stencil
from hpcva.problem.functions import Step

WEEKDAY = "day of the week"  # a known of measurements; no user's name can hold a space
_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat")  # Sunday's effect is minus the sum of theirs
_SIGMAS = ("sigma", "sigma_relative", "sigma_count", "sigma_column")
MAX_PERIOD = 1_000  # steps


@dataclass(frozen=True)
class Measurement:
    """One measured series, without its data."""

    name: str
    column: str
    of: sympy.Expr
    sigma: float
    sigma_relative: float
    sigma_count: float
    sigma_column: str | None
    period: int  # a value is the integral of `of` over so many steps; with 0, `of` itself
    robust: float | None
    effects: tuple[Variable, ...]  # of the days of the week

    @property
    def reported(self) -> sympy.Expr:
        """`of`, times the weekday's effect."""
        day = sympy.Symbol(WEEKDAY)
        shifts = [
            sympy.Symbol(effect.name) * (Step(day - k) - Step(day - k - 1) - Step(day - 6))
            for k, effect in enumerate(self.effects)
        ]
        return self.of * sympy.Add(1, *shifts)

    def stencil(self, rows: Indices, step: float, discrete: bool) -> tuple[Indices, Floats]:
        """Nodes and weights, each (rows, K), that turn values on the grid into reports."""
        if self.period:
            return period_stencil(rows, self.period, step, discrete)
        return rows[:, None], np.ones((len(rows), 1))

    def noise(self, level: Floats, stated: Floats | float = 0.0) -> Floats:
        """The standard deviation of a report of about `level`."""
        level = np.abs(level)
        return np.sqrt(
            self.sigma**2
            + (self.sigma_relative * level) ** 2
            + self.sigma_count * np.maximum(level, 1)
            + stated**2
        )

    def noise_of_series(self, values: Floats, stated: Floats) -> Floats:
        """The standard deviations of a series' values, which have no gaps.

        The level is the median of seven neighbours. Were it the value itself, reports that are
        low by chance would get the most weight and drag the fit down.
        """
        level = median_filter(values, size=7, mode="nearest") if len(values) else values
        return self.noise(level, stated)


@dataclass(frozen=True)
class Constraint:
    """An expression that should be zero, to within `sigma`, at the grid's `rows`."""

    name: str
    excess: sympy.Expr
    sigma: float
    rows: slice


def read_measurements(section: Section, scope: Scope, grid: Grid) -> tuple[Measurement, ...]:
    found = tuple(
        _measurement(name, entry, scope, grid)
        for name, entry in section.tables('{ of = "x", sigma = 1 }')
    )
    if not found:
        raise section.error(None, "nothing is measured. Add a line such as x = { sigma = 1 }.")
    return found


def read_constraints(section: Section, scope: Scope) -> tuple[Constraint, ...]:
    places = {"all": slice(None), "start": slice(1), "end": slice(-1, None)}
    return tuple(
        Constraint(
            name,
            scope.expression(entry.allow("of", "equals", "sigma", "at"), "of")
            - scope.expression(entry, "equals"),
            entry.positive("sigma"),
            places[entry.choice("at", list(places), "all")],
        )
        for name, entry in section.tables()
    )


def _measurement(name: str, entry: Section, scope: Scope, grid: Grid) -> Measurement:
    entry.allow("of", "column", *_SIGMAS, "over", "robust", "weekday")
    if not name.strip() or not name.isprintable() or len(name) > 200:
        raise entry.error(None, "a series' name is 1 to 200 printable characters. Rename it.")
    of = scope.expression(entry, "of", name)
    if not any(key in entry for key in _SIGMAS):
        raise entry.error("sigma", "is missing. Give the standard deviation of the series' noise.")
    period = grid.read_steps(entry, "over", 0)
    if period > min(grid.count - 1, MAX_PERIOD):
        raise entry.error(
            "over", f"is longer than the baseline, or than {MAX_PERIOD:,} steps. Shorten it."
        )
    days = _DAYS if entry.flag("weekday") else ()
    return Measurement(
        name,
        entry.text("column", name),
        of,
        sigma=entry.positive("sigma", 0.0),
        sigma_relative=entry.positive("sigma_relative", 0.0),
        sigma_count=entry.positive("sigma_count", 0.0),
        sigma_column=entry.text("sigma_column", None),
        period=period,
        robust=entry.positive("robust", None),
        effects=tuple(Variable(f"{name}.{day}", (-1.0, 2.0), (-1.0, 2.0), 0.0) for day in days),
    )
