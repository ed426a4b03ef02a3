"""Posterior draws as an xarray Dataset."""

import numpy as np
import xarray

from hpcva.analysis.estimate import Estimate
from hpcva.errors import InputError
from hpcva.store.dataset import as_dataset


def as_draws(estimate: Estimate, paths: bool) -> xarray.Dataset:
    """Draws are independent, so they make one chain."""
    store, posterior = estimate.paths.store, estimate.posterior
    if posterior is None:
        raise InputError(f"{store.path}: it has no draws. Take some with hpcva sample.")
    every, dims = np.arange(len(posterior)), ("chain", "draw")
    found = {_free(label): (dims, of[None]) for label, of in posterior.values.items()}
    dataset = xarray.Dataset(found, {"chain": [0], "draw": every})
    if not paths:
        return dataset
    times = as_dataset(store)["time"]
    along = {
        _free(name): ((*dims, *times.dims), of[None]) for name, of in posterior.paths(every).items()
    }
    return dataset.merge(xarray.Dataset(along, times.coords))


def _free(name: str) -> str:
    """A user's name, kept apart from those of the dimensions."""
    return f"{name}_" if name in ("chain", "draw", "time", "point", "group") else name
