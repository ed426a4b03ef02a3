"""Profile likelihoods: the lowest action with one static unknown held at each of several values."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcva.analysis.laplace import Z95, Laplace
from hpcva.arrays import Floats
from hpcva.search.anneal import Rung
from hpcva.store.contents import attributes, is_store
from hpcva.store.paths import Paths
from hpcva.store.reader import open_store

_REACH = 12  # SDs
_EACH_SIDE = 8  # values


def profile_path(store: Path) -> Path:
    return store.with_name(f"{store.name.removesuffix('.zarr')}.profile.zarr")


def profile_values(laplace: Laplace, name: str) -> Floats:
    """Values around the estimate, close together near it, and out to 12 SDs or to the bounds."""
    at = laplace.layout.path_size + laplace.setup.model.static.index(name)
    here, reach = laplace.z[at], _REACH * laplace.unknowns.sd[at]
    low = max(here - reach, laplace.layout.lower[at])
    high = min(here + reach, laplace.layout.upper[at])
    if not laplace.determined[at]:
        low, high = laplace.layout.lower[at], laplace.layout.upper[at]
    shares = (np.arange(1, _EACH_SIDE + 1) / _EACH_SIDE) ** 2
    below, above = here * (1 - shares) + low * shares, here * (1 - shares) + high * shares
    return np.concatenate([below[::-1], above])


def read_profiles(paths: Paths, rung: Rung) -> dict[str, dict[str, Any]]:
    """The finished profiles that lie beside a store, if they were taken around this rung."""
    path = profile_path(paths.store.path)
    if not is_store(path) or attributes(path)["action"] != rung.action:
        return {}
    store = open_store(path)
    found, estimates = {}, paths.layout.split(rung.z)[2]
    rows = zip(
        store.labels("static"), store.read("value"), store.read("action"), store.done, strict=True
    )
    for name, values, action, done in rows:
        if done.all():
            index = paths.setup.model.static.index(name)
            middle, bounds = len(values) // 2, paths.setup.static[index].bounds
            values = np.insert(values, middle, estimates[index])
            rise = np.insert(action - rung.action, middle, 0.0)
            solved = np.isfinite(rise)
            found[name] = {
                "values": values[solved].tolist(),
                "rise": rise[solved].tolist(),
                "interval": [
                    _edge(values[solved], rise[solved], bounds[0]),
                    _edge(values[solved][::-1], rise[solved][::-1], bounds[1]),
                ],
            }
    return found


def _edge(values: Floats, rise: Floats, bound: float) -> float | None:
    """Coming from outside, where the action first falls to within 1.92 of its lowest.

    Interpolating the root of the rise is exact for a parabola. None if the values end too soon.
    """
    root = np.sqrt(2 * (rise - rise.min()))
    inside = int(np.argmax(root <= Z95))
    if inside == 0:
        return bound if values[0] == bound else None
    return float(np.interp(Z95, root[[inside, inside - 1]], values[[inside, inside - 1]]))
