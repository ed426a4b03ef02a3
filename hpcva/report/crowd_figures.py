"""Heat maps of names by time, for the families that are too large for a panel each."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from hpcva.analysis.estimated_paths import EstimatedPaths
from hpcva.arrays import Floats, means, nearest
from hpcva.problem.name_patterns import MANY, by_pattern, spread
from hpcva.problem.problem import Problem
from hpcva.report import style

EXAMPLES = 4  # members of a crowd that get a panel of their own too

_MOST_LONERS = 4 * style.PANELS  # names that are in no crowd, beyond which they form one
_MOST_COLUMNS = 200  # of a heat map, which is about as many pixels wide
_UNEQUAL = 30  # the ratio of the rows' peaks from which one scale of colours would hide many rows
_SIZE = (12.0, 4.6)  # inches


class Crowds(NamedTuple):
    """Some names, split into the `crowds` by their titles, and the `loners` that are left."""

    crowds: dict[str, list[str]]
    loners: list[str]


def split_crowds(problem: Problem, names: Sequence[str]) -> Crowds:
    """Find the names that need heat maps. A family's elements count once for each group."""
    elements = problem.model.indexing.elements
    crowds = {}
    for pattern, alike in by_pattern(names).items():
        copies = len(problem.groups) if alike[0] in elements else 1
        if len(alike) * copies > MANY:
            crowds[pattern] = alike
    crowded = {name for alike in crowds.values() for name in alike}
    loners = [name for name in names if name not in crowded]
    if len(loners) > _MOST_LONERS:
        return Crowds(crowds | {"the rest" if crowds else "all": loners}, [])
    return Crowds(crowds, loners)


def examples(names: Sequence[str], most_alike: int = style.MOST_GROUPS) -> list[str]:
    """Return some names in their order, with only a few of each crowd, and only so many in all."""
    kept = set()
    for alike in by_pattern(names).values():
        kept.update(alike if len(alike) <= most_alike else spread(alike, EXAMPLES))
    return spread([name for name in names if name in kept], _MOST_LONERS)


def fit_maps(
    name: str, estimate: EstimatedPaths, residuals: Sequence[Floats]
) -> tuple[dict[str, Figure], list[str]]:
    """Draw the fit to each crowd of series, given each series' data less its fit, in sigmas.

    Return the figures, and the labels of the series that are left to panels, with the worst of each
    crowd among them.
    """
    problem = estimate.problem
    labels_of: dict[str, list[str]] = {}
    for label, (series, _) in problem.series_labels.items():
        measurement = problem.measurements[series]
        if not measurement.steady:
            labels_of.setdefault(measurement.name, []).append(label)
    crowds, loners = split_crowds(problem, list(labels_of))
    left = [label for series_name in loners for label in labels_of[series_name]]
    figures = []
    for pattern, crowd in crowds.items():
        labels = [label for series_name in crowd for label in labels_of[series_name]]
        figure, worst = _fit_map(f"{name}: fit to {pattern}", estimate, labels, residuals)
        figures.append(figure)
        left += worst
    return style.numbered("fit_map", figures), left


def fit_title(name: str, maps: dict[str, Figure]) -> str:
    """Return the title of the panels that follow some `fit_maps`."""
    return f"{name}: fit to the data{', with the worst of each large family' if maps else ''}"


def _fit_map(
    title: str, estimate: EstimatedPaths, labels: list[str], residuals: Sequence[Floats]
) -> tuple[Figure, list[str]]:
    """Draw the data, the fit and the residuals of some series, and name those that fit worst."""
    problem = estimate.problem
    parts = []
    for row, label in enumerate(labels):
        series, group = problem.series_labels[label]
        rows, fitted = estimate.fitted[problem.measurements[series].name]
        columns = [np.full(len(rows), row), rows.time, rows.value / rows.sizes, fitted / rows.sizes]
        shown = (rows.group == group) & np.isfinite(rows.time)
        parts.append(np.array([*columns, residuals[series]])[:, shown])
    row_numbers, times, *values = np.hstack(parts)
    row_of = row_numbers.astype(np.intp)
    columns_at = _columns(times)
    shape = (len(labels), len(columns_at))
    cells = np.ravel_multi_index((row_of, nearest(columns_at, times)), shape)
    data, fit, misses = (means(cells, each, math.prod(shape)).reshape(shape) for each in values)
    sizes = np.sqrt(means(row_of, values[-1] ** 2, len(labels)))

    sheet = _Sheet(title, problem, labels, columns_at, widths=[3, 3, 3, 1.3])
    sheet.draw_values({"data": data, "fit": fit}, problem.unit(labels[0]))
    sheet.draw_errors("data less fit", misses, "sigmas")
    sheet.draw_sizes("RMS residual", sizes, "sigmas")
    worst = np.argsort(-np.nan_to_num(sizes), kind="stable")[:EXAMPLES]
    return sheet.figure, [labels[row] for row in worst]


def path_map(title: str, estimate: EstimatedPaths, names: list[str]) -> Figure:
    """Draw the estimates of some quantities in each group, their SDs, and a twin's errors."""
    problem = estimate.problem
    times = _columns(problem.times)

    def table(values_of: Callable[[str], Floats]) -> Floats:
        return np.array(
            [
                np.interp(times, group.times, values_of(name)[points], np.nan, np.nan)
                for name in names
                for group, points in zip(problem.groups, problem.points, strict=True)
            ]
        )

    estimates = table(lambda name: estimate.bands[name].estimate)
    sds = table(lambda name: estimate.bands[name].sd)
    labels = [group.labelled(name) for name in names for group in problem.groups]
    is_twin = names[0] in estimate.truths
    sheet = _Sheet(title, problem, labels, times, widths=[1] * (3 if is_twin else 2))
    sheet.draw_values({"estimate": estimates}, problem.unit(names[0]))
    sheet.draw_values({"SD": sds}, problem.unit(names[0]))
    if is_twin:
        errors = estimates - table(estimate.truths.__getitem__)
        sheet.draw_errors("estimate less truth", errors / np.where(sds > 0, sds, np.nan), "SDs")
    return sheet.figure


def _columns(times: Floats) -> Floats:
    """Return the times of a heat map's columns: all that occur, unless they are too many."""
    distinct = np.unique(times)
    if len(distinct) <= _MOST_COLUMNS:
        return distinct
    return np.linspace(distinct[0], distinct[-1], _MOST_COLUMNS)


class _Sheet:
    """A figure whose panels share a row for each of some labels, and are filled from the left."""

    def __init__(
        self, title: str, problem: Problem, labels: list[str], times: Floats, widths: list[float]
    ) -> None:
        self.figure = style.titled_figure(title, *_SIZE)
        panels = self.figure.subplots(1, len(widths), sharey=True, width_ratios=widths)
        style.label_ticks(panels[0], "y", labels)
        panels[0].set_ylim(len(labels) - 0.5, -0.5)
        self._panels = iter(panels)
        self._problem = problem
        first, *_, last = np.r_[np.diff(times), np.diff(times)] if len(times) > 1 else (1, 1)
        edges = np.r_[times[0] - first / 2, (times[1:] + times[:-1]) / 2, times[-1] + last / 2]
        self._edges = style.on_axis(problem, edges), np.arange(len(labels) + 1) - 0.5

    def draw_values(self, tables: dict[str, Floats], unit: str) -> None:
        """Draw some tables on one scale. Rows of very unequal sizes are shown over their peaks."""
        stack = np.ma.masked_invalid(list(tables.values()))
        peaks = np.ma.masked_equal(np.abs(stack).max(axis=(0, 2)), 0)
        if peaks.count() and peaks.max() > _UNEQUAL * np.quantile(peaks.compressed(), 0.1):
            stack = stack / peaks.filled(1)[:, None]
            unit = "over each row's peak"
        low, high = (stack.min(), stack.max()) if stack.count() else (0, 1)
        for title, table in zip(tables, stack, strict=True):
            self._draw(
                title, table, unit, {"cmap": colormaps["viridis"], "vmin": low, "vmax": high}
            )

    def draw_errors(self, title: str, table: Floats, unit: str) -> None:
        self._draw(title, np.ma.masked_invalid(table), unit, style.ERROR_COLOURS)

    def draw_sizes(self, title: str, sizes: Floats, unit: str) -> None:
        """Draw a dot for each row, since one bad row of a thousand is too thin to be seen."""
        panel = next(self._panels)
        panel.plot(sizes, np.arange(len(sizes)), ".", color=style.BLUE, markersize=3)
        panel.axvline(1, color="black", linestyle=":", linewidth=1)
        panel.set(title=title, xlabel=unit, xlim=(0, None))

    def _draw(self, title: str, table: Floats, unit: str, colours: dict[str, Any]) -> None:
        panel: Axes = next(self._panels)
        mesh = panel.pcolormesh(*self._edges, table, **colours)
        ticks = FuncFormatter(style.with_si_prefix)
        self.figure.colorbar(mesh, ax=panel, location="bottom", label=unit, format=ticks)
        panel.set(title=title, facecolor=style.BLANK)
        style.label_time(panel, self._problem)
