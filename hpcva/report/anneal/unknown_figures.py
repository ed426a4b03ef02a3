"""The figures of the static unknowns' intervals: by group, and by profile likelihood."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcva.analysis.fit_summary import FitSummary
from hpcva.analysis.unknowns import ProfileSummary, StaticSummary
from hpcva.arrays import Floats
from hpcva.problem.problem import Problem
from hpcva.report import style
from hpcva.report.crowd_figures import examples, split_crowds

_MOST_UNKNOWNS = 4  # panels in one figure of the groups
_HIGHEST_RISE = 10  # of a profile's action that is shown: about 4.5 SDs
_CURVE_POINTS = 200


def group_figures(name: str, problem: Problem, summary: FitSummary) -> dict[str, Figure]:
    """Draw the unknowns that each group has for itself, with a row for each group."""
    own = [unknown.name for unknown in problem.static if unknown.each]
    by_group = split_crowds(problem, own).loners
    figures = {}
    for page, unknowns in style.pages("groups", by_group, _MOST_UNKNOWNS):
        for key, groups in style.pages(page, summary.groups, style.MOST_GROUPS):
            figure = style.titled_figure(
                f"{name}: each group's unknowns",
                width=max(3.0 * len(unknowns) + 1.5, 7),
                height=0.17 * len(groups) + 1.8,
            )
            figure.subplots(1, len(unknowns), sharey=True)
            for unknown, panel in zip(unknowns, figure.axes, strict=True):
                _draw_groups(panel, summary, unknown, groups)
                panel.set(title=unknown, xlabel=problem.unit(unknown))
            figure.axes[0].set_yticks(range(len(groups)), list(map(style.shortened, groups)))
            figure.axes[0].set_ylim(len(groups) - 0.5, -0.5)
            figures[key] = style.add_legend(figure)
    return figures


def _draw_groups(panel: Axes, summary: FitSummary, name: str, groups: Sequence[str]) -> None:
    """Draw one unknown's estimate and interval in those of the groups that have it."""
    labels = [f"{name}[{group}]" for group in groups]
    rows = np.flatnonzero([label in summary.static for label in labels])
    members = [summary.static[labels[row]] for row in rows]
    if not members:
        return
    estimates = np.array([member.estimate for member in members])
    lower, upper = np.transpose([member.interval for member in members])
    panel.hlines(rows, lower, upper, color=style.SKY, lw=3, label="95% interval")
    panel.plot(estimates, rows, "o", color=style.BLUE, ms=4, label="estimate")
    if any(free := [member.undetermined for member in members]):
        label = "not identifiable"
        panel.plot(estimates[free], rows[free], "o", color=style.VERMILION, ms=4, label=label)
    if members[0].truth is not None:
        truths = np.array([member.truth for member in members])
        panel.plot(truths, rows, "|", color="black", label="truth")
    if mean := summary.static.get(f"{name}.mean"):
        panel.axvline(mean.estimate, color=style.GREY, linewidth=1, zorder=0, label="pooled mean")
    if members[0].log and style.spans_decade(*panel.dataLim.intervalx):
        style.log_axis(panel, "x")


def profile_figures(name: str, summary: FitSummary, method: str = "Laplace") -> dict[str, Figure]:
    """Draw each profile likelihood, beside the parabola of the fit's SD, labelled `method`."""
    profiles = {
        label: unknown.profile for label, unknown in summary.static.items() if unknown.profile
    }
    figures = {}
    for key, labels in style.pages("profiles", examples(list(profiles))):
        figure, axes = style.panels(f"{name}: profile likelihoods", labels)
        for label, panel in axes.items():
            _draw_profile(panel, summary.static[label], profiles[label], method)
            panel.set(xlabel=label, ylabel="rise in the action")
        figures[key] = style.add_legend(figure)
    return figures


def _draw_profile(
    panel: Axes, unknown: StaticSummary, profile: ProfileSummary, method: str
) -> None:
    values = np.array(profile.values)
    rise = np.array(profile.rise)
    panel.plot(values, rise, "o-", color=style.BLUE, markersize=3, label="profile")
    if unknown.sd:
        in_view_or_next_to_it = np.convolve(rise < _HIGHEST_RISE, [1, 1, 1], "same") > 0
        shown = values[in_view_or_next_to_it]
        grid = np.linspace(shown[0], shown[-1], _CURVE_POINTS)
        panel.plot(grid, _parabola(unknown, grid), "--", color=style.VERMILION, label=method)
        panel.set_xlim(shown[0], shown[-1])
    panel.axhline(profile.level, linestyle=":", color="black", linewidth=1, label="95% level")
    panel.set_ylim(min(rise.min(), 0) - 0.3, _HIGHEST_RISE)


def _parabola(unknown: StaticSummary, values: Floats) -> Floats:
    """Return the rise in the action that a normal posterior predicts at some values."""
    if unknown.log:
        distance = unknown.estimate * np.log(values / unknown.estimate)
    else:
        distance = values - unknown.estimate
    return (distance / unknown.sd) ** 2 / 2
