"""The profile likelihoods that lie beside a store, as a summary gives them."""

from typing import Any

import numpy as np

from hpcva.analysis.estimate import Estimate
from hpcva.arrays import Floats
from hpcva.inference.profile import critical_values, interval_end
from hpcva.problem.variables import Interval
from hpcva.store.provenance import side_attributes, taken_about
from hpcva.store.reader import beside, open_store


def read_profiles(estimate: Estimate) -> dict[str, dict[str, Any]]:
    """Return the finished profiles of each static unknown, if they were taken about an estimate."""
    paths = estimate.paths
    recorded = side_attributes(paths, "profile")
    if recorded is None or not taken_about(recorded, paths.problem, estimate.rung):
        return {}
    store = open_store(beside(paths.store.path, "profile"))
    labels = paths.problem.static_labels
    estimates = dict(zip(labels, paths.layout.values(estimate.rung.z).static, strict=True))
    critical = dict(zip(labels, critical_values(estimate.laplace), strict=True))
    held = store.read("value")
    rises = store.read("action") - estimate.rung.merit
    middle = held.shape[1] // 2
    profiles = {}
    for row, label in enumerate(store.labels("static")):
        if store.done[row].all():
            unknown, _ = labels[label]
            values = np.insert(held[row], middle, estimates[label])
            rise = np.insert(rises[row], middle, 0.0)
            solved = np.isfinite(rise)
            profiles[label] = profile_summary(
                values[solved],
                rise[solved],
                unknown.bounds,
                critical[label],
                paths.problem.model.is_hybrid,
            )
    return profiles


def profile_summary(
    values: Floats, rise: Floats, bounds: Interval, critical: float, may_jump: bool = False
) -> dict[str, Any]:
    lower = interval_end(values, rise, bounds[0], critical, may_jump)
    upper = interval_end(values[::-1], rise[::-1], bounds[1], critical, may_jump)
    return {
        "values": values.tolist(),
        "rise": rise.tolist(),
        "level": float(critical**2 / 2),
        "interval": [lower, upper],
    }
