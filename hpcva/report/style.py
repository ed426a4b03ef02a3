"""The look that all figures share, and the layout of their panels and axes."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from hpcva.arrays import Floats
from hpcva.problem.problem import Problem

AxisName = Literal["x", "y"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
SKY = "#56B4E9"
ORANGE = "#E69F00"
VERMILION = "#D55E00"
GREEN = "#009E73"
GREY = "#999999"
BLANK = "#CCCCCC"  # of a cell that has no value

# Matplotlib's keywords for what several figures draw.
BAND: dict[str, Any] = {"color": SKY, "alpha": 0.45, "linewidth": 0}
TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "truth"}
SLANTED: dict[str, Any] = {"rotation": 35, "ha": "right"}  # for long labels of ticks
ERROR_COLOURS: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -4, "vmax": 4}  # of errors in SDs

PANELS = 24  # on one figure
MOST_GROUPS = 60  # that are each drawn, so that there is room for all the states of the US
LONGEST_LABEL = 30  # characters of a user's name, in a legend or on an axis

_PANEL_SIZES = {1: (7.0, 3.4), 2: (5.0, 2.8), 3: (3.7, 2.6)}  # in inches, by the number of columns
_SMALLEST_PANEL = (2.9, 2.0)  # in inches
_TITLE_AND_LEGEND = 0.7  # inches of height
_TITLE_WIDTH = 32  # characters in a line of a panel's title
_LEGEND_COLUMNS = 6
_MOST_TICKS = 20  # that name labels on one axis
_SI_PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3}


def styled() -> AbstractContextManager[Any]:
    """Return the context in which every figure is drawn and saved."""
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
    """Split panels evenly over figures, and yield each figure's key with its panels' names."""
    count = math.ceil(len(names) / most)
    for page in range(count):
        size = math.ceil(len(names) / count)
        page_key = f"{key}_{page + 1}" if count > 1 else key
        yield page_key, names[page * size : (page + 1) * size]


def numbered(key: str, figures: Sequence[Figure]) -> dict[str, Figure]:
    """Key some figures as `pages` does."""
    if len(figures) == 1:
        return {key: figures[0]}
    return {f"{key}_{number}": figure for number, figure in enumerate(figures, start=1)}


def titled_figure(title: str, width: float, height: float) -> Figure:
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title, fontsize=11)
    return figure


def panels(title: str, names: Sequence[str]) -> tuple[Figure, dict[str, Axes]]:
    """Return a figure that is a grid of titled panels, and the panel of each name."""
    columns = _column_count(len(names))
    rows = math.ceil(len(names) / columns)
    width, height = _PANEL_SIZES.get(columns, _SMALLEST_PANEL)
    figure = titled_figure(title, columns * width, rows * height + _TITLE_AND_LEGEND)
    axes = {name: figure.add_subplot(rows, columns, i + 1) for i, name in enumerate(names)}
    for name, panel in axes.items():
        panel.set_title(textwrap.fill(name, _TITLE_WIDTH, max_lines=2))
    return figure, axes


def _column_count(count: int) -> int:
    if count == 4:
        return 2
    if count <= 3 * 3:
        return min(count, 3)
    return 4 if count <= PANELS else 6


def add_legend(figure: Figure) -> Figure:
    """Give a figure one legend, below its panels, with each label once."""
    handles = {}
    for panel in figure.axes:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            handles[label] = handle
    columns = min(len(handles), _LEGEND_COLUMNS)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=columns)
    return figure


def time_axis(panel: Axes, problem: Problem, unit: str) -> None:
    """Label a panel that shows a quantity in `unit` against time."""
    panel.set_ylabel(unit)
    panel.yaxis.set_major_formatter(FuncFormatter(with_si_prefix))
    label_time(panel, problem)


def label_time(panel: Axes, problem: Problem) -> None:
    """Label a panel's horizontal axis with times, or with dates."""
    if problem.timeline.origin is None:
        panel.set_xlabel(f"time ({problem.unit('t')})" if problem.unit("t") else "time")
    else:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def label_ticks(
    panel: Axes, axis: AxisName, labels: Sequence[object], most: int = _MOST_TICKS
) -> None:
    """Name some of the places 0, 1, ... along an axis by their labels, at round intervals."""
    ticks = MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]).tick_values(0, len(labels) - 1)
    places = sorted({int(tick) for tick in ticks if 0 <= tick < len(labels)})
    texts = [shortened(str(labels[place])) for place in places]
    if axis == "y":
        panel.set_yticks(places, texts)
    else:
        panel.set_xticks(places, texts, **({} if isinstance(labels[0], int) else SLANTED))


def shortened(label: str) -> str:
    if len(label) <= LONGEST_LABEL:
        return label
    return f"{label[: LONGEST_LABEL - 3]}..."


def on_axis(problem: Problem, times: Floats) -> np.ndarray:
    """Return times as a time axis shows them: as dates, if the input gives dates."""
    return times if problem.timeline.origin is None else problem.timeline.to_dates(times)


def spans_decade(low: float, high: float) -> bool:
    """Tell whether values are positive, and far enough apart to be shown on a log axis."""
    return 0 < 10 * low < high


def log_axis(panel: Axes, axis: AxisName, linear_below: float | None = None) -> None:
    """Make an axis logarithmic. It is linear near zero if `linear_below` is given."""
    set_scale = panel.set_xscale if axis == "x" else panel.set_yscale
    if linear_below is None:
        set_scale("log")
    else:
        set_scale("symlog", linthresh=linear_below)
    ticks = panel.xaxis if axis == "x" else panel.yaxis
    ticks.set_major_formatter(plain_numbers())
    ticks.set_minor_formatter(NullFormatter())


def plain_numbers() -> FuncFormatter:
    """Return a formatter of ticks that uses no offset, and no mathematical text, which is off."""
    return FuncFormatter(lambda value, _: f"{value:.6g}")


def with_si_prefix(value: float, _position: int) -> str:
    for prefix, size in _SI_PREFIXES.items():
        if size <= abs(value) < 1000 * size:
            return f"{value / size:.7g}{prefix}"
    return f"{round(value, 12):.7g}"
