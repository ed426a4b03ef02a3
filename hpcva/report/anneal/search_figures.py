"""The figures of the search: each path's action and static unknowns along the ladder.

Direct fits have no ladder, so their paths are shown in the order of their actions.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.summary import AnnealSummary
from hpcva.analysis.unknowns import StaticSummary
from hpcva.arrays import Floats
from hpcva.problem.name_patterns import MANY
from hpcva.report import style
from hpcva.report.crowd_figures import examples
from hpcva.solvers.protocol import UNCONVERGED

_CEILING = 1e4  # times the lowest action: paths that go higher leave the figure
_AS_LOW = 1e-3  # of the lowest action: a path that ends so near is a best path too
_SPARE_RUNGS = 3  # that are shown after the last path has ended
_MARGIN = 0.03  # of the axis of β, at each end


def action_figure(name: str, estimate: Estimate, summary: AnnealSummary) -> Figure:
    """Draw the action of every path against β, and the two main parts of one best path's."""
    if len(estimate.paths.betas) == 1:
        return _final_actions(name, estimate)
    titles = ["action of every path", "its parts, on a best path"]
    figure, axes = style.panels(f"{name}: the anneal", titles)
    totals, parts = axes.values()
    _draw_actions(totals, estimate, summary)
    _draw_parts(parts, estimate, summary)
    for panel in axes.values():
        if style.spans_decade(*panel.dataLim.intervaly):
            style.log_axis(panel, "y")
            panel.yaxis.set_major_locator(LogLocator(numticks=8))
        panel.yaxis.set_major_formatter(style.plain_numbers())
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.set(xlabel="β", ylabel="action", xlim=_beta_limits(estimate))
    ceiling = _CEILING * max(summary.ladder_action, 1)
    if totals.get_ylim()[1] > ceiling:
        totals.set_ylim(top=ceiling)
    return style.add_legend(figure)


def _draw_actions(panel: Axes, estimate: Estimate, summary: AnnealSummary) -> None:
    betas = np.array(estimate.paths.betas)
    actions = estimate.paths.scalars["action"]
    _draw_along_ladder(panel, estimate, actions, summary.best_path)
    paths, rungs = np.nonzero(np.isin(estimate.paths.scalars["status"], UNCONVERGED))
    if len(paths):
        panel.plot(betas[rungs], actions[paths, rungs], "x", color="black", label="not converged")
    if (start := summary.plateau.beta) is not None:
        panel.axvspan(start, summary.beta, color=style.SKY, alpha=0.2, lw=0, label="plateau")


def _draw_parts(panel: Axes, estimate: Estimate, summary: AnnealSummary) -> None:
    """Draw the parts of the action on the best path that joined the ladder earliest."""
    paths = estimate.paths
    best = paths.contenders(estimate.rung.index) <= summary.action + _AS_LOW * abs(summary.action)
    first_precision = paths.scalars["stiffness"][:, 0].clip(max=1e300)
    path = np.where(best, first_precision, np.inf).argmin()
    measurement_error = paths.scalars["measurement_error"][path]
    model_error = paths.scalars["model_error"][path]
    panel.plot(
        paths.betas, measurement_error, "--", color=style.VERMILION, label="measurement error"
    )
    panel.plot(paths.betas, model_error, "-.", color=style.GREEN, label="model error")


def _final_actions(name: str, estimate: Estimate) -> Figure:
    """Draw the actions of direct fits in order, so that each minimum is a level stretch."""
    figure, axes = style.panels(f"{name}: the search", ["where each path ended"])
    (panel,) = axes.values()
    merits = np.sort(estimate.paths.contenders(0))
    rises = merits - merits[0]
    _draw_by_rank(panel, rises)
    style.log_axis(panel, "y", linear_below=1)
    panel.set(ylabel="above the lowest", ylim=(-0.1, max(2 * np.nanmax(rises), 1)))
    return style.add_legend(figure)


def static_figures(name: str, estimate: Estimate, summary: AnnealSummary) -> dict[str, Figure]:
    """Draw every path's value of each static unknown that all the groups share."""
    shared = [unknown.name for unknown in estimate.problem.static if not unknown.each]
    stored = estimate.paths.store.read("static_estimate")
    values = dict(zip(summary.static, np.moveaxis(stored, 2, 0), strict=True))
    figures = {}
    for key, labels in style.pages("static", examples(shared, MANY)):
        figure, axes = style.panels(f"{name}: static unknowns", labels)
        for label, panel in axes.items():
            if len(estimate.paths.betas) > 1:
                _draw_along_ladder(panel, estimate, values[label], summary.best_path)
                panel.set(xlabel="β", xlim=_beta_limits(estimate))
            else:
                _draw_by_rank(panel, values[label][np.argsort(estimate.paths.contenders(0)), 0])
            panel.set_ylabel(estimate.problem.unit(label))
            _draw_estimate(panel, summary.static[label])
        figures[key] = style.add_legend(figure)
    return figures


def _draw_estimate(panel: Axes, unknown: StaticSummary) -> None:
    lower, upper = unknown.interval
    panel.axhspan(lower, upper, **style.BAND, label="95% interval")
    if unknown.truth is not None:
        panel.axhline(unknown.truth, **style.TRUTH)
    if unknown.log and style.spans_decade(*panel.dataLim.intervaly):
        style.log_axis(panel, "y")
    if unknown.undetermined:
        panel.set_title(f"{panel.get_title()}: not identifiable", color=style.VERMILION)


def _draw_along_ladder(panel: Axes, estimate: Estimate, values: Floats, best_path: int) -> None:
    """Draw values that have a row for each path and a column for each β."""
    panel.plot(estimate.paths.betas, values.T, color=style.GREY, linewidth=0.8)
    panel.plot(estimate.paths.betas, values[best_path], color=style.BLUE, label="best path")


def _draw_by_rank(panel: Axes, values: Floats) -> None:
    """Draw one value for each path. They are given with the best path's first."""
    panel.plot(np.arange(len(values)) + 1, values, ".", color=style.GREY, label="a path")
    panel.plot(1, values[0], "o", color=style.BLUE, label="best path")
    panel.set_xlabel("paths, best first")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _beta_limits(estimate: Estimate) -> tuple[float, float]:
    """Return the range of β to show. An open ladder is cut soon after the last path has ended."""
    betas = estimate.paths.betas
    finished = estimate.paths.scalars["finished"]
    last_rungs = finished.argmax(axis=1)[finished.any(axis=1)]
    top = betas[-1]
    if estimate.problem.ladder.open_ended and last_rungs.any():
        shown = betas[: last_rungs.max() + _SPARE_RUNGS + 1]
        top = max(shown[-1], estimate.plateau or 0)
    margin = _MARGIN * top + 0.1
    return -margin, top + margin
