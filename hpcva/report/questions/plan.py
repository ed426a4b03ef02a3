"""A plan as a dictionary, two tables and a figure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from hpcva.analysis.diagnosis.questions import is_identified
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Brief, Candidates, Question
from hpcva.questions.plan import Planned
from hpcva.report import style
from hpcva.report.table import Cell, TextTable, rounded, yes_or_no

_MOST_PANELS = 11  # of targets, beside that of the times


def _chosen(question: Question, planned: Planned) -> list[tuple[Candidates, float]]:
    """Return the option and the time of each measurement, in the order of the plan's steps."""
    every = [(each, time) for each in question.candidates for time in each.times.tolist()]
    return [every[number] for number in planned.steps.last]


def plan_summary(fit: Problem, question: Question, planned: Planned) -> dict[str, Any]:
    """Return the measurements in order of time, their cost, and each target's SDs."""
    chosen = sorted(_chosen(question, planned), key=lambda pair: pair[1])
    identified = is_identified(planned)
    return {
        "chosen": [{"option": x.label, "time": fit.timeline.cell(time)} for x, time in chosen],
        "cost": float(planned.steps.costs[-1]),
        "targets": {
            outcome.label: {
                "sd_before": float(planned.steps.sds[0, index]),
                "sd_after": float(planned.steps.sds[-1, index]),
                "sd_even": float(planned.even_sds[index]),
                "sd_least": float(planned.least_sds[index]),
                "identifiable": bool(identified[index]),
            }
            for index, outcome in enumerate(question.outcomes)
        },
    }


def measurements_table(fit: Problem, question: Question, planned: Planned) -> TextTable:
    """Return the measurements, best first, each with the cost and the SDs of all so far."""
    steps = zip(
        _chosen(question, planned), planned.steps.costs[1:], planned.steps.sds[1:], strict=True
    )
    rows: list[list[Cell]] = [
        [option.label, fit.timeline.cell(time), option.cost, float(cost), *sds.tolist()]
        for (option, time), cost, sds in steps
    ]
    header = [
        "option",
        "time",
        "cost",
        "cost so far",
        *(f"sd of {x.label}" for x in question.outcomes),
    ]
    return TextTable("Measurements to take, the best for its cost first", header, rows)


def targets_table(fit: Problem, question: Question, brief: Brief, planned: Planned) -> TextTable:
    rows = []
    targets = plan_summary(fit, question, planned)["targets"]
    for (label, target), goal in zip(targets.items(), brief.goals.tolist(), strict=True):
        sds = [rounded(target[key]) for key in ("sd_before", "sd_after", "sd_even", "sd_least")]
        rows.append(
            [label, None if np.isnan(goal) else goal, *sds, yes_or_no(target["identifiable"])]
        )
    header = [
        "target",
        "goal",
        "before",
        "after",
        "evenly spaced",
        "with everything",
        "identifiable",
    ]
    return TextTable(
        f"Standard deviations, for a cost of {planned.steps.costs[-1]:g}", header, rows
    )


def plan_figure(
    name: str, fit: Problem, question: Question, brief: Brief, planned: Planned
) -> Figure:
    """Draw each target's SD against the cost, and then the times that are chosen."""
    targets = [f"SD of {outcome.label}" for outcome in question.outcomes[:_MOST_PANELS]]
    figure, panels = style.panels(f"{name}: precision against cost", [*targets, "measurements"])
    for index, title in enumerate(targets):
        _draw_precision(panels[title], planned, index, brief.goals[index])
    _draw_times(panels["measurements"], fit, question, planned)
    return style.add_legend(figure)


def _draw_precision(panel: Axes, planned: Planned, target: int, goal: float) -> None:
    steps = planned.steps
    further = planned.further
    cost = steps.costs[-1]
    panel.plot(
        further.costs, further.sds[:, target], color=style.GREY, lw=1, label="beyond the plan"
    )
    panel.plot(steps.costs, steps.sds[:, target], ".-", color=style.BLUE, label="the plan")
    panel.plot(cost, planned.even_sds[target], "x", color=style.ORANGE, label="evenly spaced")
    sds = np.r_[steps.sds[:, target], planned.least_sds[target], goal]
    if np.isfinite(goal):
        panel.axhline(goal, linestyle="--", color=style.VERMILION, lw=1, label="goal")
    if style.spans_decade(np.nanmin(sds), np.nanmax(sds)):
        style.log_axis(panel, "y")
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=8))
    else:
        panel.set_ylim(0, 1.1 * np.nanmax(sds) or 1)
    if cost:
        panel.set_xlim(-0.03 * cost, min(3 * cost, 1.03 * further.costs[-1]))
    panel.set_xlabel("cost")


def _draw_times(panel: Axes, fit: Problem, question: Question, planned: Planned) -> None:
    chosen = _chosen(question, planned)
    for row, option in enumerate(question.candidates):
        offered = style.on_axis(fit, option.times)
        taken = style.on_axis(fit, np.array([time for each, time in chosen if each is option]))
        panel.plot(offered, np.full(len(offered), row), "|", color=style.GREY, label="offered")
        panel.plot(taken, np.full(len(taken), row), "o", color=style.BLUE, ms=5, label="chosen")
    style.label_ticks(panel, "y", [option.label for option in question.candidates])
    panel.set_ylim(len(question.candidates) - 0.5, -0.5)
    style.label_time(panel, fit)
