"""The figures of posterior draws: a histogram of each parameter, and a scatter of each pair."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcva.analysis.fit_summary import FitSummary
from hpcva.arrays import Floats
from hpcva.report import style
from hpcva.report.crowd_figures import examples

_MOST_PARAMETERS = 8  # of which those that all groups share come first
_MOST_DOTS = 2_000  # in one scatter, beyond which they only hide each other
_BINS = 40


@dataclass(frozen=True, kw_only=True)
class _Parameter:
    """A static unknown or an estimated scale, as the plot shows it."""

    label: str
    draws: Floats
    estimate: float
    truth: float | None
    log: bool  # whether its axis is logarithmic


def pairs_figures(
    name: str, sample: Mapping[str, Floats], summary: FitSummary
) -> dict[str, Figure]:
    """Draw the pairs plot, if there are draws in which anything of interest varies."""
    labels = _of_interest(sample, summary)
    if not labels:
        return {}
    title = f"{name}: posterior draws"
    if len(labels) > _MOST_PARAMETERS:
        title += f", {_MOST_PARAMETERS} of {len(labels)} unknowns"
    shown = [_parameter(label, sample[label], summary) for label in labels[:_MOST_PARAMETERS]]
    return {"pairs": _pairs(title, shown)}


def marginal_figures(
    name: str, sample: Mapping[str, Floats], summary: FitSummary
) -> dict[str, Figure]:
    """Draw the histogram of every parameter of interest, with its 95% interval."""
    figures = {}
    for key, labels in style.pages("marginals", examples(_of_interest(sample, summary))):
        figure, axes = style.panels(f"{name}: marginal posteriors", labels)
        for label, panel in axes.items():
            _draw_histogram(panel, _parameter(label, sample[label], summary))
            if panel.get_xscale() == "linear":
                panel.xaxis.set_major_locator(MaxNLocator(6))
            limits = panel.get_xlim()
            lower, upper = summary.parameters[label].interval
            panel.axvspan(
                lower, upper, color=style.GREY, alpha=0.2, lw=0, zorder=0, label="95% interval"
            )
            panel.set_xlim(limits)
        figures[key] = style.add_legend(figure)
    return figures


def _of_interest(sample: Mapping[str, Floats], summary: FitSummary) -> list[str]:
    """Return the parameters of interest whose draws vary, with those that groups share first."""
    wanted = {*summary.of_interest, *summary.scales}
    labels = [label for label, draws in sample.items() if label in wanted and np.ptp(draws)]
    return sorted(labels, key=lambda label: label.endswith("]"))


def _parameter(label: str, draws: Floats, summary: FitSummary) -> _Parameter:
    unknown = summary.static.get(label)
    logged = unknown is None or unknown.log  # as every scale is
    return _Parameter(
        label=label[: style.LONGEST_LABEL],
        draws=draws,
        estimate=summary.parameters[label].estimate,
        truth=unknown.truth if unknown else None,
        log=logged and style.spans_decade(draws.min(), draws.max()),
    )


def _pairs(title: str, parameters: list[_Parameter]) -> Figure:
    count = len(parameters)
    figure = style.titled_figure(title, max(1.7 * count, 4) + 1, max(1.6 * count, 3) + 1)
    axes = figure.subplots(count, count, squeeze=False, sharex="col")
    for (row, y), (column, x) in product(enumerate(parameters), repeat=2):
        panel = axes[row, column]
        if column > row:
            panel.remove()
            continue
        if column == row:
            _draw_histogram(panel, x)
        else:
            _draw_scatter(panel, x, y)
        if row == count - 1:
            panel.set_xlabel(x.label)
        if column == 0 and row > 0:
            panel.set_ylabel(y.label)
        panel.tick_params(labelleft=column == 0)
    return style.add_legend(figure)


def _draw_histogram(panel: Axes, x: _Parameter) -> None:
    spaced = np.geomspace if x.log else np.linspace
    edges = spaced(x.draws.min(), x.draws.max(), _BINS + 1)
    panel.hist(x.draws, edges.tolist(), color=style.SKY)
    panel.axvline(x.estimate, color=style.VERMILION, lw=1, label="estimate")
    if x.truth is not None:
        panel.axvline(x.truth, **style.TRUTH)
    panel.set_yticks([])
    _set_scale(panel, "x", x.log)


def _draw_scatter(panel: Axes, x: _Parameter, y: _Parameter) -> None:
    panel.plot(x.draws[:_MOST_DOTS], y.draws[:_MOST_DOTS], ".", color=style.BLUE, ms=2, alpha=0.35)
    panel.plot(x.estimate, y.estimate, "+", color=style.VERMILION)
    _set_scale(panel, "x", x.log)
    _set_scale(panel, "y", y.log)


def _set_scale(panel: Axes, axis: style.AxisName, log: bool) -> None:
    if log:
        style.log_axis(panel, axis)
    else:
        ticks = panel.xaxis if axis == "x" else panel.yaxis
        ticks.set_major_locator(MaxNLocator(3))
