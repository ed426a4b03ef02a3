"""The figures of a family of static unknowns or scales, against its labels."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcva.analysis.fit_summary import FitSummary
from hpcva.arrays import Floats
from hpcva.inference.intervals import Z95
from hpcva.problem.family_grids import Axis, FamilyGrid, family_grids
from hpcva.problem.name_patterns import MANY, crowds
from hpcva.problem.problem import Problem
from hpcva.report import style

_COLUMNS = ("estimate", "lower", "upper", "sd", "truth", "undetermined")
_WIDTH = 9.0  # inches
_PANEL_HEIGHT = 2.7  # inches
_MATRIX_SIZE = (4.2, 4.6)  # inches
_MOST_MATRIX_TICKS = 10

_Values = dict[str, Floats]  # each of the `_COLUMNS`, laid out as a family's grid


def label_figures(name: str, problem: Problem, summary: FitSummary) -> dict[str, Figure]:
    """Draw a figure for each family, and for each crowd of names that were numbered by hand."""
    labels = [*summary.of_interest, *summary.scales]
    grids = family_grids(labels, problem.model.indexing)
    places = {label: place for place, label in enumerate(labels) if "[" not in label}
    for pattern, alike in crowds(places).items():
        grids.append(FamilyGrid(pattern, [Axis("", alike)], np.array([places[x] for x in alike])))
    blank = [np.nan] * len(_COLUMNS)  # last, which is the place of an absent element
    table = np.array([*(_row(summary, label) for label in labels), blank], dtype=float).T
    figures = []
    for grid in grids:
        values = dict(zip(_COLUMNS, table[:, grid.places], strict=True))
        title = f"{name}: {grid.name} by {' and '.join(axis.name or 'name' for axis in grid.axes)}"
        first = labels[grid.places.max()]
        if len(grid.axes) == 1:
            logged = first in summary.scales or summary.static[first].log
            figures.append(_intervals(title, grid.axes[0], values, problem.unit(first), logged))
        else:
            figures.append(_matrices(title, grid.axes, values, problem.unit(first)))
    return style.numbered("labels", figures)


def _row(summary: FitSummary, label: str) -> list[float | None]:
    """Return the `_COLUMNS` of a static unknown or a scale."""
    if unknown := summary.static.get(label):
        return [
            unknown.estimate,
            *unknown.interval,
            unknown.sd,
            unknown.truth,
            unknown.undetermined,
        ]
    scale = summary.scales[label]
    return [scale.estimate, *scale.interval, np.ptp(scale.interval) / (2 * Z95), None, False]


def _errors(values: _Values) -> Floats:
    """Return each estimate less its truth, in SDs."""
    return (values["estimate"] - values["truth"]) / np.where(values["sd"] > 0, values["sd"], np.nan)


def _intervals(title: str, axis: Axis, values: _Values, unit: str, logged: bool) -> Figure:
    """Draw estimates with their intervals. A crowd's truths are too dense, and get a panel."""
    at = np.arange(len(axis.labels))
    estimates = values["estimate"]
    is_crowd = len(at) > style.MOST_GROUPS
    is_twin = np.isfinite(values["truth"]).any()
    count = 2 if is_crowd and is_twin else 1
    figure = style.titled_figure(title, _WIDTH if len(at) > MANY else 7, count * _PANEL_HEIGHT + 1)
    figure.subplots(count, sharex=True)
    top, bottom = figure.axes[0], figure.axes[-1]
    size = 2.5 if is_crowd else 5
    top.vlines(at, values["lower"], values["upper"], style.SKY, lw=size / 2, label="95% interval")
    top.plot(at, estimates, "o", color=style.BLUE, ms=size, label="estimate")
    if (free := values["undetermined"] == 1).any():
        label = "not identifiable"
        top.plot(at[free], estimates[free], "o", color=style.VERMILION, ms=5, label=label)
    if is_twin and is_crowd:
        bottom.axhspan(-Z95, Z95, **style.BAND)
        bottom.plot(at, _errors(values), "o", color=style.BLUE, ms=size)
        bottom.set_ylabel("estimate less truth, in SDs")
    elif is_twin:
        top.plot(at, values["truth"], "_", color="black", ms=9, label="truth")
    if logged and style.spans_decade(*top.dataLim.intervaly):
        style.log_axis(top, "y")
    top.set_ylabel(unit)
    bottom.set(xlabel=axis.name, xlim=(-1, len(at)))
    style.label_ticks(bottom, "x", axis.labels)
    return style.add_legend(figure)


def _matrices(title: str, axes: Sequence[Axis], values: _Values, unit: str) -> Figure:
    """Draw matrices with a column for each label of the last axis, and rows for all the others."""
    panels: dict[str, tuple[Floats, str, dict[str, Any]]] = {
        "estimate": (values["estimate"], unit, {}),
        "SD": (values["sd"], unit, {}),
    }
    if np.isfinite(values["truth"]).any():
        panels["estimate less truth"] = (_errors(values), "SDs", style.ERROR_COLOURS)
    *leading, last = axes
    rows = [", ".join(map(str, each)) for each in product(*(axis.labels for axis in leading))]
    width, height = _MATRIX_SIZE
    figure = style.titled_figure(title, len(panels) * width, height)
    row_of_panels: Sequence[Axes] = figure.subplots(1, len(panels), sharey=True)
    for panel, (subject, (table, label, colours)) in zip(
        row_of_panels, panels.items(), strict=True
    ):
        image = panel.imshow(table.reshape(len(rows), -1), aspect="auto", **colours)
        figure.colorbar(image, ax=panel, label=label, format=style.plain_numbers())
        panel.set(title=subject, xlabel=last.name, facecolor=style.BLANK)
        style.label_ticks(panel, "x", last.labels, _MOST_MATRIX_TICKS)
    first = row_of_panels[0]
    first.set_ylabel(", ".join(axis.name for axis in leading))
    style.label_ticks(first, "y", rows)
    free_rows, free_columns = np.nonzero(values["undetermined"].reshape(len(rows), -1) == 1)
    if not len(free_rows):
        return figure
    first.plot(free_columns, free_rows, "x", color=style.VERMILION, label="not identifiable")
    return style.add_legend(figure)
