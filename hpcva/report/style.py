"""The look that all figures share."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from hpcva.arrays import Floats
from hpcva.problem.problem import Problem

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, SKY, ORANGE, VERMILION, GREEN, GREY = (
    "#0072B2",
    "#56B4E9",
    "#E69F00",
    "#D55E00",
    "#009E73",
    "#999999",
)
PANELS = 24  # on one figure


def styled() -> AbstractContextManager[Any]:
    return matplotlib.rc_context(
        {
            "text.parse_math": False,  # a $ in a user's name is a $
            "text.usetex": False,
            "font.size": 9,
            "axes.titlesize": 10,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "legend.frameon": False,
        }
    )


def pages(
    key: str, names: Sequence[str], most: int = PANELS
) -> Iterator[tuple[str, Sequence[str]]]:
    """Split many panels over several figures, each with its own key."""
    count = math.ceil(len(names) / most)
    for page in range(count):
        size = math.ceil(len(names) / count)
        yield f"{key}_{page + 1}" if count > 1 else key, names[page * size : (page + 1) * size]


def panels(title: str, names: Sequence[str]) -> tuple[Figure, dict[str, Axes]]:
    """A titled panel for each name."""
    columns = 2 if len(names) == 4 else min(len(names), 3 if len(names) < 10 else 4)
    columns = 6 if len(names) > PANELS else columns
    rows = math.ceil(len(names) / columns)
    width, height = {
        1: (7.0, 3.4),
        2: (5.0, 2.8),
        3: (3.7, 2.6),
    }.get(columns, (2.9, 2.0))
    figure = Figure((columns * width, rows * height + 0.7), layout="constrained")
    figure.suptitle(title, fontsize=11)
    axes = {name: figure.add_subplot(rows, columns, i + 1) for i, name in enumerate(names)}
    for name, panel in axes.items():
        panel.set_title(textwrap.fill(name, 32, max_lines=2))
    return figure, axes


def add_legend(figure: Figure) -> Figure:
    """One legend for all panels."""
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 6))
    return figure


def time_axis(panel: Axes, problem: Problem, unit: str) -> None:
    """Label a panel that shows a quantity in `unit` against time."""
    panel.set_ylabel(unit)
    panel.yaxis.set_major_formatter(FuncFormatter(_short))
    if problem.timeline.origin is None:
        panel.set_xlabel(f"time ({problem.unit('t')})" if problem.unit("t") else "time")
    else:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def value_scale(panel: Axes, axis: str, log: bool) -> None:
    """An unknown on a log scale is shown on one, if its values span a decade."""
    low, high = getattr(panel.dataLim, f"interval{axis}")
    if log and 0 < 10 * low < high:
        log_axis(panel, axis)


def log_axis(panel: Axes, axis: str, **linear_part: float) -> None:
    """With plain labels, since mathematical text is switched off."""
    getattr(panel, f"set_{axis}scale")("symlog" if linear_part else "log", **linear_part)
    ticks = getattr(panel, f"{axis}axis")
    ticks.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}"))
    ticks.set_minor_formatter(NullFormatter())


def on_axis(problem: Problem, times: Floats) -> np.ndarray:
    return times if problem.timeline.origin is None else problem.timeline.to_dates(times)


def _short(value: float, _position: int) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e12:
            return f"{value / size:.7g}{suffix}"
    return f"{round(value, 12):.7g}"
