"""The [data] and [start] tables: series from a file, placed on the model's grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.errors import InputError, suggest
from hpcva.formats.tables import Table, TableOptions, read_table
from hpcva.formats.toml.document import locate
from hpcva.formats.toml.grid import Grid
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.setup import Setup

if TYPE_CHECKING:
    import pandas

ROUNDING = 0.01  # of a step: how far from the grid a time may lie
# The weight of each of n values that share a time.
_REPEATS: dict[str, Callable[[int], Floats | float]] = {
    "first": lambda n: (np.arange(n) == 0) * 1.0,
    "last": lambda n: (np.arange(n) == n - 1) * 1.0,
    "sum": lambda n: 1.0,
    "mean": lambda n: 1 / n,
}


@dataclass(frozen=True)
class Data:
    """The numbers that the estimator is given. NaN marks a gap."""

    observed: Floats  # (time, measurement)
    stated_sigma: Floats  # (time, measurement); zero where no column states one
    inputs: Floats  # (times and midpoints, input)
    guess: Floats  # (unknowns,): where paths start; at random where it has gaps

    @classmethod
    def of(cls, setup: Setup, observed: Floats, inputs: Floats) -> Self:
        return cls(observed, np.zeros_like(observed), inputs, np.full(setup.size, np.nan))

    def series(self, setup: Setup, index: int) -> tuple[Indices, Floats, Floats]:
        """The grid rows, the values and the standard deviations of one measurement."""
        rows = np.flatnonzero(~np.isnan(self.observed[:, index]))
        values, stated = self.observed[rows, index], self.stated_sigma[rows, index]
        return rows, values, setup.measurements[index].noise_of_series(values, stated)


def read_data(section: Section, setup: Setup, frame: "pandas.DataFrame | None" = None) -> Data:
    """The measured series and the inputs, from the file that `section` names or from `frame`."""
    section.allow(
        *("file", "time", "from", "until", "where", "repeats", "snap"),
        *("encoding", "separator", "decimal", "date_order", "missing", "sheet"),
    )
    grid, measurements = setup.grid, setup.measurements
    columns = [column for m in measurements for column in (m.column, m.sigma_column) if column]
    source = locate(section, "file") if frame is None else frame
    options = _options(section, grid, margin=bool(setup.model.inputs))
    table = read_table(source, list(dict.fromkeys([*columns, *setup.model.inputs])), options)
    series = _Series(table, section, grid)

    observed = np.column_stack([series.on_grid(m.column) for m in measurements])
    inputs = np.array([series.interpolated(name) for name in setup.model.inputs])
    data = Data.of(setup, observed, inputs.reshape(-1, 2 * grid.count - 1).T)
    for index, measurement in enumerate(measurements):
        observed[: measurement.period, index] = np.nan  # these periods begin before the grid
        if np.isnan(observed[:, index]).all():
            raise InputError(
                f"{table.source}: column {measurement.column!r} has no value from "
                f"{grid.label(grid.start)} to {grid.label(grid.times[-1])}. "
                "Change [time] start and stop, or remove the measurement."
            )
        if column := measurement.sigma_column:
            stated = series.on_grid(column, sigmas=True)
            for row in np.flatnonzero(~np.isnan(observed[:, index]) & ~(stated > 0)):
                raise series.error(row, column, "a sigma must be positive. Fill it in.")
            data.stated_sigma[:, index] = np.nan_to_num(stated)
        rows, _, sigma = data.series(setup, index)
        for row in rows[sigma == 0]:
            raise series.error(
                row, measurement.column, "a relative sigma is zero here. Add an absolute sigma."
            )
    return data


def read_guess(section: Section, setup: Setup) -> dict[str, Floats]:
    """The path in [start] file: the values on the grid of its `columns`, by default the states."""
    grid, names = setup.grid, section.texts("columns") or setup.model.states
    for name in names:
        if name not in setup.model.dynamic:
            hint = suggest(name, setup.model.dynamic)
            raise section.error("columns", f"{name!r} is not a state or a varying unknown. {hint}")
    options = TableOptions(section.text("time", "t"), dated=grid.origin is not None)
    series = _Series(read_table(locate(section, "file"), names, options), section, grid)
    return {name: series.interpolated(name)[::2] for name in names}


def _options(section: Section, grid: Grid, margin: bool) -> TableOptions:
    """With `margin`, rows beyond the grid are kept, since inputs are interpolated between them."""
    first, last = -np.inf, np.inf
    if not margin:
        first, last = grid.start - grid.step / 2, grid.times[-1] + grid.step / 2
    if "from" in section:
        first = max(first, grid.read_time(section, "from") - ROUNDING * grid.step)
    if "until" in section:
        last = min(last, grid.read_time(section, "until") + ROUNDING * grid.step)
    if first > last:
        raise section.error(None, "from and until leave none of the grid. Widen the window.")
    if grid.whole_days:
        first, last = np.ceil(first), np.floor(last) + 86_399 / 86_400

    def edge(time: float) -> np.datetime64 | float | None:
        if np.isinf(time):
            return None
        return time if grid.origin is None else grid.to_dates(np.array([time]))[0]

    where = section.table("where")
    return TableOptions(
        time=section.text("time", "t"),
        dated=grid.origin is not None,
        first=edge(first),
        last=edge(last),
        where={column: str(value) for column, value in where.values.items()},
        encoding=section.text("encoding", None),
        separator=section.text("separator", None),
        decimal=section.choice("decimal", (".", ","), None),
        date_order=section.choice("date_order", ("dmy", "mdy", "ymd"), None),
        missing=section.texts("missing"),
        sheet=section.text("sheet", None),
    )


class _Series:
    """The columns of a table, in the grid's time."""

    def __init__(self, table: Table, section: Section, grid: Grid) -> None:
        self._table, self._grid = table, grid
        self._snap = section.flag("snap")
        self._repeats = section.choice("repeats", list(_REPEATS), None)
        self._times = table.times
        if grid.origin is not None:
            unit = "datetime64[D]" if grid.whole_days else "datetime64[s]"
            self._times = grid.from_dates(table.times.astype(unit))
        self._steps = np.clip((self._times - grid.start) / grid.step, -1, grid.count)

    def on_grid(self, column: str, sigmas: bool = False) -> Floats:
        """(time,): the column's values, with NaN at the times that it lacks."""
        nearest = np.round(self._steps).astype(np.intp)
        inside = (nearest >= 0) & (nearest < self._grid.count)
        rows = np.flatnonzero(inside & ~np.isnan(self._table.columns[column]))
        off_grid = rows[np.abs(self._steps - nearest)[rows] > ROUNDING]
        if len(off_grid) and not self._snap:
            raise self._error(
                off_grid[0],
                column,
                f"time {self._grid.label(self._times[off_grid[0]])} is not on the model's grid. "
                "Take a [time] step that divides the sampling interval, or set [data] snap = true.",
            )
        placed = np.full(self._grid.count, np.nan)
        at, values = self._without_repeats(column, rows, nearest[rows], sigmas)
        placed[at] = values
        return placed

    def interpolated(self, column: str) -> Floats:
        """(times and midpoints,): the column, linear between its values."""
        rows = np.flatnonzero(~np.isnan(self._table.columns[column]))
        wanted = self._grid.half_times
        last = self._grid.count - 1
        if (
            not len(rows)
            or self._steps[rows[0]] > ROUNDING
            or self._steps[rows[-1]] < last - ROUNDING
        ):
            raise InputError(
                f"{self._table.source}: column {column!r} must have values from "
                f"{self._grid.label(wanted[0])} to {self._grid.label(wanted[-1])}. "
                "Add them, or move [time] start and stop."
            )
        return np.interp(wanted, *self._without_repeats(column, rows, self._times[rows]))

    def error(self, node: int | np.integer, column: str, message: str) -> InputError:
        """An error about the row that lies at a node of the grid."""
        return self._error(int(np.abs(self._steps - node).argmin()), column, message)

    def _without_repeats(
        self, column: str, rows: Indices, keys: np.ndarray, sigmas: bool = False
    ) -> tuple[np.ndarray, Floats]:
        values = self._table.columns[column][rows]
        distinct, starts = np.unique(keys, return_index=True)
        if len(distinct) == len(keys):
            return keys, values
        if self._repeats is None:
            again = np.flatnonzero(np.diff(keys) == 0)[0]
            hint = (
                " If times of day matter, give [time] start one." if self._grid.whole_days else ""
            )
            raise self._error(
                rows[again + 1],
                column,
                f"time {self._grid.label(self._times[rows[again]])} is repeated from line "
                f"{self._table.lines[rows[again]]}. Choose rows with [data] where, or set "
                f'[data] repeats = "first", "last", "sum" or "mean".{hint}',
            )
        groups = np.split(values, starts[1:])
        shares = [_REPEATS[self._repeats](len(group)) * group for group in groups]
        return distinct, np.array([np.linalg.norm(s) if sigmas else s.sum() for s in shares])

    def _error(self, row: int, column: str, message: str) -> InputError:
        line = self._table.lines[row]
        return InputError(f"{self._table.source}: line {line}, column {column!r}: {message}")
