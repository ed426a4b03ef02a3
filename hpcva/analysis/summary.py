"""All that is said about one anneal, as plain data. docs/results.md explains each key."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from hpcva.analysis.fit import Fit, fits, overall
from hpcva.analysis.identifiability import held_by, informed_times, tradeoffs
from hpcva.analysis.laplace import Laplace
from hpcva.analysis.plateau import minima, plateau_start
from hpcva.analysis.profile import read_profiles
from hpcva.analysis.scores import coverage, relative_error
from hpcva.analysis.step_check import states_on_bounds, step_errors
from hpcva.arrays import Floats, Mask
from hpcva.solvers.protocol import Status
from hpcva.store.paths import Paths

Summary = dict[str, Any]
_ON_BOUND = 0.01  # SDs


class Estimate:
    """The path of lowest action at one β, and what can be said of it."""

    def __init__(self, paths: Paths, beta: int | None = None) -> None:
        self.paths, self.setup = paths, paths.setup
        self.rung = paths.best_rung(beta)
        self.beta = paths.betas[self.rung.index]
        stiffness = self.setup.ladder.stiffness(self.beta)
        self.laplace = Laplace(self.setup, paths.data, self.rung.z, stiffness)

    @cached_property
    def plateau(self) -> int | None:
        """The β from which the lowest action among the paths is level, if it is."""
        betas, action = self.paths.betas[: self.rung.index + 1], self.paths.scalars["action"]
        stiffness = np.array([self.setup.ladder.stiffness(beta) for beta in betas])
        start = plateau_start(np.nanmin(action[:, : len(betas)], axis=0), stiffness)
        return None if start is None else betas[start]

    @cached_property
    def informed(self) -> dict[str, Mask]:
        return dict(zip(self.setup.model.varying, informed_times(self.laplace).T, strict=True))

    @cached_property
    def truths(self) -> dict[str, Floats]:
        """A twin's states, time-varying unknowns and definitions; empty for measured data."""
        return {} if self.paths.truth is None else self.laplace.quantities(self.paths.truth.vector)

    @cached_property
    def fitted(self) -> dict[str, tuple[Floats, Floats, Floats]]:
        """For each measurement: its times, its data, and the fit to them."""
        found = {}
        for index, measurement in enumerate(self.setup.measurements):
            rows, values, _ = self.paths.data.series(self.setup, index)
            fit = self.laplace.action.probes.report(measurement, rows).values(self.rung.z)
            found[measurement.name] = self.setup.grid.times[rows], values, fit
        return found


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
    laplace, last = estimate.laplace, slice(estimate.laplace.layout.path_size, None)
    first, static = (paths.store.read("static_estimate", slice(None), i) for i in (0, rung.index))
    # Only what the data determine tells minima apart: paths may rest anywhere in a flat valley.
    known = laplace.determined[last]
    unit = laplace.unknowns.sd[last][known] + 1e-6 * laplace.range[last][known]
    steps = step_errors(laplace)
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
                    zip(estimate.setup.model.static, static[group[0]].tolist(), strict=True)
                ),
            }
            for group in minima(action, static[:, known] / unit)
        ],
        "merged_at_once": len(minima(paths.scalars["action"][:, 0], first[:, known] / unit)) == 1,
        "step_error": {"state": max(steps, key=steps.__getitem__), "error": max(steps.values())},
        "states_on_bounds": states_on_bounds(laplace),
    }


def _unknowns(estimate: Estimate) -> Summary:
    laplace, model = estimate.laplace, estimate.setup.model
    each = fits(laplace)
    return {
        "static": _static(estimate),
        "correlation": {
            name: dict(zip(model.static, row, strict=True))
            for name, row in zip(model.static, laplace.correlation.tolist(), strict=True)
        },
        "tradeoffs": [asdict(tradeoff) for tradeoff in tradeoffs(laplace)],
        "varying": {
            name: {
                "identifiable": bool(informed.mean() >= 0.5),
                "informed": float(informed.mean()),
                "uninformed": _stretches(estimate, ~informed),
            }
            | _against_truth(estimate, name)
            for name, informed in estimate.informed.items()
        },
        "states": {
            name: _against_truth(estimate, name) for name in model.states if estimate.truths
        },
        "fit": _fit(overall(each))
        | {
            "series": {
                name: _fit(each[name]) | {"error": relative_error(fit, data)}
                for name, (_, data, fit) in estimate.fitted.items()
            }
        },
    }


def _static(estimate: Estimate) -> Summary:
    paths, laplace, layout = estimate.paths, estimate.laplace, estimate.laplace.layout
    reached = ~np.isnan(paths.scalars["action"][:, estimate.rung.index])
    across = paths.store.read("static_estimate", slice(None), estimate.rung.index)[reached]
    whole, holders = laplace.unknowns, held_by(laplace)
    profiles = read_profiles(paths, estimate.rung)
    found: Summary = {}
    for index, name in enumerate(estimate.setup.model.static):
        at = layout.path_size + index
        near = {"lower": layout.lower[at], "upper": layout.upper[at]}
        sides = [s for s in near if abs(laplace.z[at] - near[s]) <= _ON_BOUND * whole.sd[at]]
        found[name] = {
            "estimate": float(laplace.z[at]),
            "mean": float(across[:, index].mean()),
            "variance": float(across[:, index].var()),
            "truth": None if paths.truth is None else float(paths.truth.static[index]),
            "sd": float(whole.sd[at]),
            "interval": [float(whole.lower[at]), float(whole.upper[at])],
            "identifiable": holders[index] == "data",
            "held_by": holders[index],
            "weekday_effect": name in estimate.setup.weekday_effects,
            "sd_from_data": float(laplace.data_sd[at])
            if laplace.data_sd[at] <= laplace.range[at]
            else None,
            "on_bound": sides[0] if sides else None,
        }
        if name in profiles:
            found[name]["profile"] = profiles[name]
    return found


def _against_truth(estimate: Estimate, name: str) -> Summary:
    if name not in estimate.truths:
        return {}
    band, truth = estimate.laplace.bands[name], estimate.truths[name]
    error = relative_error(band.estimate, truth)
    return {"error": error, "coverage": None if error is None else coverage(band, truth)}


def _fit(fit: Fit) -> Summary:
    return asdict(fit) | {"ratio": fit.ratio, "verdict": fit.verdict}


def _stretches(estimate: Estimate, mask: Mask) -> list[list[str]]:
    """The first and last time of each run of True."""
    grid = estimate.setup.grid
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return [
        [grid.label(grid.times[first]), grid.label(grid.times[end - 1])] for first, end in edges
    ]
