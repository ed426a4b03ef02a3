"""A prediction as a dictionary, a table and a figure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from hpcva.arrays import Floats
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Outcome, Question, Reduction
from hpcva.questions.batches import MOST_PANELS, Panel, panels_of
from hpcva.questions.prediction import Predicted
from hpcva.questions.quantiles import LEVELS
from hpcva.report import style
from hpcva.report.table import Cell, TextTable

_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.VERMILION, "#CC79A7", style.SKY)
_LINES = ("-", "--", ":")
_HEADER = (
    "scenario",
    "outcome",
    "median",
    "lower",
    "upper",
    "change",
    "change_lower",
    "change_upper",
)


def prediction_summary(question: Question, predicted: Predicted) -> dict[str, Any]:
    """Return each scenario's outcomes, each with its change from the baseline."""

    def described(quantiles: Floats) -> dict[str, Any]:
        lower, median, upper = quantiles.tolist()
        return {"median": median, "interval": [lower, upper]}

    return {
        scenario.name: {
            outcome.label: described(predicted.outcomes.values[row, column])
            | {"change": described(predicted.changes.values[row, column])}
            for column, outcome in enumerate(question.outcomes)
        }
        for row, scenario in enumerate(question.scenarios)
    }


def prediction_table(
    fit: Problem, question: Question, predicted: Predicted, dated: bool
) -> TextTable:
    """Return a row for each outcome of each scenario. If `dated`, the time of a peak is a date."""
    rows = []
    for row, scenario in enumerate(question.scenarios):
        for column, outcome in enumerate(question.outcomes):
            values = _cells(predicted.outcomes.values[row, column])
            if dated and fit.timeline.origin and _is_time(question, outcome) and None not in values:
                times = np.array(values, dtype=float)
                values = list(
                    map(fit.timeline.label, times.round() if fit.timeline.whole_days else times)
                )
            changes = _cells(predicted.changes.values[row, column])
            rows.append([scenario.name, outcome.label, *values, *changes])
    title = (
        f"Outcomes until {fit.timeline.label(question.until)}, and changes from the baseline (95%)"
    )
    return TextTable(title, _HEADER, rows)


def _cells(quantiles: Floats) -> list[Cell]:
    return [None if np.isnan(x) else x for x in quantiles[[1, 0, 2]].tolist()]


def _is_time(question: Question, outcome: Outcome) -> bool:
    feature = question.features.get(str(question.scenarios[0].formulas[outcome.name]))
    return feature is not None and feature.reduction is Reduction.PEAK_TIME


def prediction_figure(name: str, fit: Problem, question: Question, predicted: Predicted) -> Figure:
    """Draw a fan of each quantity under each scenario, and then each outcome's changes.

    With no scenario but the baseline, the last panels have the outcomes themselves.
    """
    fans = {_title(fit, panel): index for index, panel in enumerate(panels_of(question))}
    is_compared = len(question.scenarios) > 1
    heading = "change in {}" if is_compared else "outcome {}"
    shown = enumerate(question.outcomes[:MOST_PANELS])
    outcomes = {heading.format(outcome.label): index for index, outcome in shown}
    figure, panels = style.panels(f"{name}: scenarios, with 95% intervals", [*fans, *outcomes])
    times, courses, weights = predicted.fans()
    for title, index in fans.items():
        quantiles = np.quantile(
            courses[:, index], LEVELS, axis=-1, weights=weights, method="inverted_cdf"
        )
        _draw_fans(panels[title], fit, question, times[index], quantiles.swapaxes(0, 1))
        style.time_axis(panels[title], fit, fit.unit(title))
    for title, index in outcomes.items():
        found = predicted.changes if is_compared else predicted.outcomes
        _draw_intervals(panels[title], question, found.values[:, index], first=int(is_compared))
    return style.add_legend(figure) if fans else figure


def _title(fit: Problem, panel: Panel) -> str:
    quantity = panel.feature.quantity
    if panel.feature.reduction is Reduction.TOTAL:
        quantity = f"total of {quantity}"
    return fit.groups[panel.group].labelled(quantity)


def _look(scenario: int) -> dict[str, Any]:
    """Return the colour and the line of a scenario. The baseline is black."""
    if not scenario:
        return {"color": "black", "linestyle": "-"}
    turn, colour = divmod(scenario - 1, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _LINES[turn % len(_LINES)]}


def _draw_fans(
    panel: Axes, fit: Problem, question: Question, times: Floats, quantiles: Floats
) -> None:
    axis = style.on_axis(fit, times)
    for index, scenario in reversed(list(enumerate(question.scenarios))):
        lower, median, upper = quantiles[index]
        look = _look(index)
        panel.fill_between(axis, lower, upper, color=look["color"], alpha=0.2, lw=0)
        panel.plot(axis, median, lw=1.2, label=style.shortened(scenario.name).lstrip("_"), **look)
    if question.until > fit.timeline.stop:
        stop = style.on_axis(fit, np.array([fit.timeline.stop]))[0]
        panel.axvline(stop, color=style.GREY, linestyle=":", lw=1, label="end of the fit")


def _draw_intervals(panel: Axes, question: Question, quantiles: Floats, first: int) -> None:
    """Draw one outcome's quantiles (scenarios, `LEVELS`), from the `first` scenario on."""
    scenarios = question.scenarios[first:]
    for row, (lower, median, upper) in enumerate(quantiles[first:]):
        colour = _look(first + row)["color"]
        panel.plot([lower, upper], [row, row], "|-", color=colour, lw=2)
        panel.plot(median, row, "o", color=colour, markersize=4)
    if first:
        panel.axvline(0, color=style.GREY, lw=1)
    style.label_ticks(panel, "y", [scenario.name for scenario in scenarios])
    panel.tick_params(axis="y", length=0)
    panel.set_ylim(len(scenarios) - 0.5, -0.5)
    panel.xaxis.set_major_locator(MaxNLocator(4))
    panel.xaxis.set_major_formatter(FuncFormatter(style.with_si_prefix))
