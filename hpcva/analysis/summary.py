"""All that is said about one anneal, as plain data. docs/results.md explains each key."""

from dataclasses import asdict
from typing import Any

import numpy as np

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.fit import Fit, fits, overall
from hpcva.analysis.identifiability import held_by, tradeoffs
from hpcva.analysis.plateau import minima
from hpcva.analysis.profile import read_profiles
from hpcva.analysis.scores import coverage, relative_error
from hpcva.analysis.step_check import StepCheck, false_steady_states, slack_ratios, states_on_bounds
from hpcva.arrays import Floats, Mask
from hpcva.problem.timeline import Timeline
from hpcva.solvers.protocol import Status
from hpcva.store.paths import Paths

Summary = dict[str, Any]
_ON_BOUND = 0.01  # SDs


def summarize(paths: Paths, estimate: Estimate | None) -> Summary:
    """`estimate` is None for a store in which no path has a result yet."""
    done, status, cause = paths.store.done, paths.scalars["status"], paths.scalars["cause"]
    failed = np.flatnonzero((status == Status.FAILED).any(axis=1))
    summary: Summary = {
        "complete": bool(done.all()),
        "paths": len(done),
        "failed_paths": len(failed),
        "beta": None,
        "best_path": None,
        "action": None,
        "plateau": {"reached": False, "beta": None},
        "static": {},
        "solver": paths.store.attrs["solver"],
        "groups": [group.label for group in paths.problem.groups if group.label],
        "cautions": paths.cautions,
        "rungs": {s.name.lower(): int((status == s).sum()) for s in Status},
        "unconverged": [
            {
                "path": int(path),
                "beta": paths.betas[rung],
                "status": Status(status[path, rung]).name.lower(),
            }
            for path, rung in np.argwhere(np.isin(status, [Status.ITERATION_LIMIT, Status.STALLED]))
        ],
        "failures": [{"path": int(path), "cause": str(max(cause[path]))} for path in failed],
    }
    return summary if estimate is None else summary | _ladder(estimate) | _unknowns(estimate)


def _ladder(estimate: Estimate) -> Summary:
    paths, rung = estimate.paths, estimate.rung
    action = paths.scalars["action"][:, rung.index]
    laplace, at = estimate.laplace, estimate.laplace.layout.static
    first, static = (paths.store.read("static_estimate", slice(None), i) for i in (0, rung.index))
    # Only what the data determine tells minima apart: paths may rest anywhere in a flat valley.
    known, unit = laplace.determined[at], (laplace.sd + 1e-6 * laplace.layout.range)[at]

    def places(values: Floats) -> Floats:
        searched = np.log(values, where=laplace.layout.logged[at], out=values.copy())
        return searched[:, known] / unit[known]

    check = StepCheck(laplace)
    steps = check.errors()

    def worst(key: str, values: Floats) -> Summary | None:
        labels = list(estimate.problem.static_labels)
        return {"unknown": labels[values.argmax()], key: float(values.max())} if labels else None

    return {
        "beta": estimate.beta,
        "best_path": int(np.nanargmin(action)),
        "action": rung.action,
        "measurement_error": rung.measurement_error,
        "model_error": rung.model_error,
        "converged": rung.status is Status.CONVERGED,
        "plateau": {"reached": estimate.plateau is not None, "beta": estimate.plateau},
        "minima": [
            {
                "action": float(action[group[0]]),
                "paths": len(group),
                "best_path": group[0],
                "static": dict(
                    zip(estimate.problem.static_labels, static[group[0]].tolist(), strict=True)
                ),
            }
            for group in minima(action, places(static))
        ],
        "merged_at_once": len(minima(paths.scalars["action"][:, 0], places(first))) == 1,
        "step_error": {"state": max(steps, key=steps.__getitem__), "error": max(steps.values())},
        "step_bias": worst("sds", check.biases() * known),
        "model_slack": worst("ratio", slack_ratios(laplace)),
        "unbounded": [
            state.name
            for state in estimate.problem.groups[0].states
            if not state.bounded and state.name not in estimate.problem.totals
        ],
        "states_on_bounds": states_on_bounds(laplace),
        "false_steady_states": false_steady_states(laplace),
    }


def _unknowns(estimate: Estimate) -> Summary:
    laplace, problem = estimate.laplace, estimate.problem
    each, groups = fits(laplace), list(zip(problem.groups, problem.points, strict=True))
    varying = {}
    for unknown in problem.varying:
        for group, points in groups if unknown.each else groups[:1]:
            informed = estimate.informed[unknown.name][points]
            varying[group.labelled(unknown.name) if unknown.each else unknown.name] = {
                "identifiable": bool(informed.mean() >= 0.5),
                "informed": float(informed.mean()),
                "uninformed": _stretches(problem.timeline, group.times, ~informed),
            } | _against_truth(estimate, unknown.name, points)
    series = {
        name: _fit(each[name]) | {"error": relative_error(fit, rows.value)}
        for name, (rows, fit) in estimate.fitted.items()
    }
    by_group = {
        group.label: _fit(overall(fits(laplace, index)))
        for index, group in enumerate(problem.groups)
        if group.label
    }
    return {
        "static": _static(estimate),
        "correlation": _correlation(estimate),
        "tradeoffs": [asdict(tradeoff) for tradeoff in tradeoffs(laplace)],
        "varying": varying,
        "states": {
            group.labelled(name): _against_truth(estimate, name, points)
            for name in problem.model.states
            for group, points in groups
            if estimate.truths
        },
        "fit": _fit(overall(each)) | {"series": series, "groups": by_group},
    }


def _static(estimate: Estimate) -> Summary:
    paths, laplace, layout = estimate.paths, estimate.laplace, estimate.laplace.layout
    reached = ~np.isnan(paths.scalars["action"][:, estimate.rung.index])
    across = paths.store.read("static_estimate", slice(None), estimate.rung.index)[reached]
    truths = None if paths.truth is None else paths.store.read("static_truth")
    whole, holders = laplace.unknowns, held_by(laplace)
    profiles = read_profiles(paths, estimate.rung)
    found: Summary = {}
    for index, (label, at) in enumerate(
        zip(estimate.problem.static_labels, layout.static, strict=True)
    ):
        near = {"lower": layout.lower[at], "upper": layout.upper[at]}
        sides = [s for s in near if abs(laplace.z[at] - near[s]) <= _ON_BOUND * laplace.sd[at]]
        from_data = laplace.data_sd[at] * (whole.estimate[at] if layout.logged[at] else 1)
        found[label] = {
            "estimate": float(whole.estimate[at]),
            "mean": float(across[:, index].mean()),
            "variance": float(across[:, index].var()),
            "truth": None if truths is None else float(truths[index]),
            "sd": float(whole.sd[at]),
            "interval": [float(whole.lower[at]), float(whole.upper[at])],
            "log": bool(layout.logged[at]),
            "identifiable": holders[index] == "data",
            "held_by": holders[index],
            "weekday_effect": label in estimate.problem.weekday_effects,
            "sd_from_data": float(from_data) if laplace.data_sd[at] <= layout.range[at] else None,
            "on_bound": sides[0] if sides else None,
        }
        if label in profiles:
            found[label]["profile"] = profiles[label]
    return found


def _correlation(estimate: Estimate) -> Summary:
    """Of each static unknown with those that are shared, or of its own group."""
    groups = {label: group for label, (_, group) in estimate.problem.static_labels.items()}
    return {
        label: {
            other: value
            for other, value in zip(groups, row, strict=True)
            if group is None or groups[other] in (None, group)
        }
        for (label, group), row in zip(
            groups.items(), estimate.laplace.correlation.tolist(), strict=True
        )
    }


def _against_truth(estimate: Estimate, name: str, points: slice) -> Summary:
    if name not in estimate.truths:
        return {}
    band, truth = estimate.laplace.bands[name][points], estimate.truths[name][points]
    error = relative_error(band.estimate, truth)
    return {"error": error, "coverage": None if error is None else coverage(band, truth)}


def _fit(fit: Fit) -> Summary:
    return asdict(fit) | {"ratio": fit.ratio, "verdict": fit.verdict}


def _stretches(timeline: Timeline, times: Floats, mask: Mask) -> list[list[str]]:
    """The first and last time of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return [[timeline.label(times[first]), timeline.label(times[end - 1])] for first, end in edges]
