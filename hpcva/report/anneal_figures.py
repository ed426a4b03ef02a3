"""The figures of an anneal."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from hpcva.analysis.laplace import Z95
from hpcva.analysis.summary import Estimate, Summary
from hpcva.problem.model import names_in
from hpcva.report import style
from hpcva.solvers.protocol import Status

_FEW = 50  # points, each of which can be seen


def anneal_figures(name: str, estimate: Estimate, summary: Summary) -> dict[str, Figure]:
    model = estimate.setup.model
    groups = {
        "varying": ("time-varying unknowns", model.varying),
        "states": ("states", model.states),
        "definitions": (
            "definitions",
            [n for n, of in model.definitions.items() if not of.is_number],
        ),
    }
    profiled = [unknown for unknown, of in summary["static"].items() if "profile" in of]
    figures = {"action": _action(name, estimate, summary)}
    for key, names in style.pages("fit", list(estimate.fitted)):
        figures[key] = _fit(f"{name}: fit to the data", estimate, names)
    for group, (title, members) in groups.items():
        for key, names in style.pages(group, members):
            figures[key] = _paths(f"{name}: {title} at β = {estimate.beta}", estimate, names)
    for key, names in style.pages("static", model.static):
        figures[key] = _static(f"{name}: static unknowns", estimate, summary, names)
    for key, names in style.pages("profiles", profiled):
        figures[key] = _profiles(f"{name}: profile likelihoods", summary, names)
    return figures


def _action(name: str, estimate: Estimate, summary: Summary) -> Figure:
    figure, axes = style.panels(
        f"{name}: the anneal", ["action of every path", "parts of the best path's action"]
    )
    every, parts = axes.values()
    betas, scalars, best = (
        np.array(estimate.paths.betas),
        estimate.paths.scalars,
        summary["best_path"],
    )
    every.plot(
        betas, scalars["action"].T, color=style.GREY, linewidth=0.8, label=["_"] * summary["paths"]
    )
    every.plot(betas, scalars["action"][best], color=style.BLUE, label="best path")
    path, rung = np.nonzero(np.isin(scalars["status"], [Status.ITERATION_LIMIT, Status.STALLED]))
    if len(path):
        every.plot(
            betas[rung], scalars["action"][path, rung], "x", color="black", label="not converged"
        )
    if summary["plateau"]["reached"]:
        every.axvspan(
            summary["plateau"]["beta"],
            estimate.beta,
            color=style.SKY,
            alpha=0.2,
            lw=0,
            label="plateau",
        )
    parts.plot(
        betas,
        scalars["measurement_error"][best],
        "--",
        color=style.VERMILION,
        label="measurement error",
    )
    parts.plot(betas, scalars["model_error"][best], "-.", color=style.GREEN, label="model error")
    for panel in axes.values():
        low, high = panel.dataLim.intervaly
        if 0 < 10 * low < high:
            panel.set_yscale("log")
            panel.yaxis.set_major_locator(LogLocator(numticks=8))
            panel.yaxis.set_minor_formatter(NullFormatter())
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}"))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.set(xlabel="β", ylabel="action")
    return style.add_legend(figure)


def _fit(title: str, estimate: Estimate, names: Sequence[str]) -> Figure:
    figure, axes = style.panels(title, names)
    setup = estimate.setup
    for index, measurement in enumerate(setup.measurements):
        if (panel := axes.get(measurement.name)) is None:
            continue
        rows, data, sigma = estimate.paths.data.series(setup, index)
        times = style.on_axis(setup, setup.grid.times)
        if len(rows) < _FEW:
            panel.vlines(
                times[rows], data - sigma, data + sigma, style.ORANGE, lw=1, label="± sigma"
            )
        _data(panel, estimate, measurement.name, data)
        every = np.arange(measurement.period, setup.grid.count)
        fit = estimate.laplace.action.probes.report(measurement, every).values(estimate.rung.z)
        panel.plot(times[every], fit, color=style.BLUE, label="fit")
        style.time_axis(panel, setup, setup.unit(measurement.name))
    return style.add_legend(figure)


def _paths(title: str, estimate: Estimate, names: Sequence[str]) -> Figure:
    setup = estimate.setup
    figure, axes = style.panels(title, names)
    times = style.on_axis(setup, setup.grid.times)
    for name, panel in axes.items():
        band = estimate.laplace.bands[name]
        for measurement in setup.measurements:
            offset = names_in([measurement.of - setup.model.quantity(name)])
            if not measurement.period and offset <= set(setup.model.static):
                at, data, fit = estimate.fitted[measurement.name]
                shift = fit - np.interp(at, setup.grid.times, band.estimate) if offset else 0
                _data(panel, estimate, measurement.name, data - shift)
        panel.plot(times, band.estimate, color=style.BLUE, label="estimate")
        if name in estimate.truths:
            panel.plot(
                times, estimate.truths[name], "--", color="black", linewidth=1, label="truth"
            )
        low, high = panel.get_ylim()
        panel.fill_between(
            times, band.lower, band.upper, color=style.SKY, alpha=0.45, lw=0, label="95% band"
        )
        # A band may be far wider than the curve. It runs off the panel rather than flatten it.
        widest = panel.get_ylim()
        room = max(high - low, 3 * np.nanmedian(band.sd))
        panel.set_ylim(max(widest[0], low - room), min(widest[1], high + room))
        if name in estimate.informed and not estimate.informed[name].all():
            panel.fill_between(
                times, 0, 1, where=~estimate.informed[name], transform=panel.get_xaxis_transform(),
                color=style.GREY, alpha=0.25, lw=0, zorder=0, label="the data say little",
            )  # fmt: skip
        style.time_axis(panel, setup, setup.unit(name))
    return style.add_legend(figure)


def _data(panel: Axes, estimate: Estimate, name: str, values: np.ndarray) -> None:
    times = style.on_axis(estimate.setup, estimate.fitted[name][0])
    size = 6 if len(times) < _FEW else 3.5 if len(times) < 1000 else 1
    panel.plot(times, values, ".", color=style.ORANGE, markersize=size, label="data")


def _static(title: str, estimate: Estimate, summary: Summary, names: Sequence[str]) -> Figure:
    figure, axes = style.panels(title, names)
    paths, betas = estimate.paths, estimate.paths.betas
    values = paths.store.read("static_estimate")
    for name, panel in axes.items():
        of, series = summary["static"][name], values[:, :, estimate.setup.model.static.index(name)]
        panel.plot(betas, series.T, color=style.GREY, linewidth=0.8, label=["_"] * len(series))
        panel.plot(betas, series[summary["best_path"]], color=style.BLUE, label="best path")
        panel.axhspan(*of["interval"], color=style.SKY, alpha=0.45, lw=0, label="95% interval")
        if of["truth"] is not None:
            panel.axhline(of["truth"], linestyle="--", color="black", linewidth=1, label="truth")
        panel.set(xlabel="β", ylabel=estimate.setup.unit(name))
        if of["held_by"] in ("penalties", "bounds"):
            panel.set_title(f"{panel.get_title()}: not identifiable", color=style.VERMILION)
    return style.add_legend(figure)


def _profiles(title: str, summary: Summary, names: Sequence[str]) -> Figure:
    figure, axes = style.panels(title, names)
    for name, panel in axes.items():
        of = summary["static"][name]
        values, rise = np.array(of["profile"]["values"]), np.array(of["profile"]["rise"])
        panel.plot(values, rise, "o-", color=style.BLUE, markersize=3, label="profile")
        shown = values[np.convolve(rise < 10, [1, 1, 1], "same") > 0]
        fine = np.linspace(shown[0], shown[-1], 200)
        if of["sd"]:
            panel.plot(
                fine,
                ((fine - of["estimate"]) / of["sd"]) ** 2 / 2,
                "--",
                color=style.VERMILION,
                label="Laplace",
            )
            panel.set_xlim(shown[0], shown[-1])
        panel.axhline(Z95**2 / 2, linestyle=":", color="black", linewidth=1, label="95% level")
        panel.set(xlabel=name, ylabel="rise in the action", ylim=(min(rise.min(), 0) - 0.3, 10))
    return style.add_legend(figure)
