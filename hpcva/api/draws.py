"""Posterior draws as an xarray Dataset."""

from collections.abc import Hashable

import numpy as np
import xarray

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.noise import with_correlation_draws
from hpcva.analysis.random.estimate import RandomEstimate
from hpcva.api.families import with_families
from hpcva.arrays import Floats
from hpcva.errors import InputError
from hpcva.inference.sampling.convergence import chain_count
from hpcva.problem.family_grids import parts_of
from hpcva.problem.indices import Indexing
from hpcva.store.dataset import as_dataset
from hpcva.store.problems import stored_indexing
from hpcva.store.reader import Store

_DIMENSIONS = ("chain", "draw", "time", "point", "group")


def as_draws(estimate: Estimate, paths: bool) -> xarray.Dataset:
    """Return the draws by chain, as ArviZ reads them, and with `paths` all the quantities too.

    The chains are cut to one length, so a draw may be left out.
    """
    store = estimate.paths.store
    sample = estimate.sample
    if sample is None:
        raise InputError(f"{store.path}: it has no draws. Take some with hpcva sample.")
    length = min(map(len, sample.chains))
    draws = np.array([chain[:length] for chain in sample.chains])
    quantities = estimate.problem.shown(sample.paths(draws.ravel())) if paths else {}
    values = {label: each[draws.ravel()] for label, each in sample.values.items()}
    return _dataset(store, draws.shape, values, quantities)


def as_random_draws(estimate: RandomEstimate, paths: bool) -> xarray.Dataset:
    """Do the same for a random fit, whose one sample is dealt into chains.

    There are as many draws as `sample` has asked for, or else all. With `paths` they are those for
    which paths are drawn, of which there may be fewer.
    """
    points = estimate.smoothed.points if paths else estimate.fit.draws
    count = len(points)
    if (sample := estimate.stored.sample) and sample.attrs["conclusion"]:
        count = min(count, sample.attrs["asked"])
    chains = chain_count(count)
    count -= count % chains
    values = estimate.by_label(points[:count])
    for label in estimate.problem.static_labels:
        if label not in values:
            values[label] = np.full(count, estimate.parameters.fixed[label])
    quantities = estimate.smoothed.paths if paths else {}
    kept = {name: each[:count] for name, each in quantities.items()}
    return _dataset(estimate.stored.store, (chains, count // chains), values, kept)


def _dataset(
    store: Store, shape: tuple[int, ...], values: dict[str, Floats], paths: dict[str, Floats]
) -> xarray.Dataset:
    """Lay out some values (draws,) and paths (draws, points) in a `shape` of chains and draws."""
    dims = ("chain", "draw")
    values = with_correlation_draws(values)
    static = {_variable_name(label): (dims, each.reshape(shape)) for label, each in values.items()}
    dataset = xarray.Dataset(static, dict(zip(dims, map(np.arange, shape), strict=True)))
    indexing = stored_indexing(store)
    elements = _stacked("static", values, dims, shape, indexing)
    if paths:
        times = as_dataset(store)["time"]
        quantities = {
            _variable_name(name): (dims + times.dims, each.reshape(*shape, -1))
            for name, each in paths.items()
        }
        dataset = dataset.merge(xarray.Dataset(quantities, times.coords))
        elements.update(_stacked("state", paths, dims + times.dims, (*shape, -1), indexing))
    return with_families(dataset, indexing, elements).load()


def _stacked(
    kind: str,
    draws: dict[str, Floats],
    dims: tuple[Hashable, ...],
    shape: tuple[int, ...],
    indexing: Indexing,
) -> xarray.Dataset:
    """Return the draws of the families' elements as one variable, as a store has its estimates."""
    names = [name for name in draws if parts_of(name, indexing)]
    if not names:
        return xarray.Dataset()
    values = np.array([draws[name].reshape(shape) for name in names])
    return xarray.Dataset({f"{kind}_estimate": ((kind, *dims), values)}, {kind: names})


def _variable_name(name: str) -> str:
    """Return a user's name, with an underscore added if a dimension has that name too."""
    return f"{name}_" if name in _DIMENSIONS else name
