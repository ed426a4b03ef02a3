"""The families of an indexed model as xarray variables, with a dimension for each index."""

import re
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing as lazy

from hpcva.arrays import Floats, Indices
from hpcva.problem.family_grids import ABSENT, Axis, FamilyGrid, family_grids
from hpcva.problem.indices import Indexing
from hpcva.problem.names import unused_name

# The dimensions whose labels are reported names.
_OF_NAMES = (
    *("state", "varying", "static", "estimated", "parameter"),
    *("quantity", "measurement", "input", "target"),
)
_KIND = re.compile(r"^(state|varying|static|scale|input)_")  # which a family's name makes plain


def with_families(
    dataset: xarray.Dataset, indexing: Indexing, source: xarray.Dataset | None = None
) -> xarray.Dataset:
    """Return a dataset with a lazy variable for each family in each variable of a `source`.

    That is the dataset itself by default. An estimate gets the family's name, such as `S`, and any
    other variable adds its own, as in `S_truth`. A name that is taken gets an underscore.
    """
    source = dataset if source is None else source
    grids = {
        dim: family_grids(source[dim].values.tolist(), indexing)
        for dim in _OF_NAMES
        if indexing.families and dim in source.dims
    }
    names = _Names(dataset)
    every_grid = [grid for of_dim in grids.values() for grid in of_dim]
    axes = [axis for grid in every_grid for axis in grid.axes]
    coords = {names.of_axis(axis): axis.labels for axis in axes}
    variables = {}
    for key in sorted(map(str, source.data_vars), key=lambda key: not key.endswith("estimate")):
        variable = source.variables[key]
        role = _KIND.sub("", key)
        for dim in grids.keys() & set(variable.dims):
            for grid in grids[dim]:
                name = names.new(grid.name if role == "estimate" else f"{grid.name}_{role}")
                variables[name] = _family(variable, dim, grid, names)
    return dataset.assign_coords(coords).assign(variables)


class _Names:
    """The names that a dataset has, and those that its families and their axes are given."""

    def __init__(self, dataset: xarray.Dataset) -> None:
        self._taken = {*dataset.variables, *dataset.dims}
        self._of_axes: dict[tuple[object, ...], str] = {}

    def new(self, wanted: str) -> str:
        name = unused_name(wanted, self._taken)
        self._taken.add(name)
        return name

    def of_axis(self, axis: Axis) -> str:
        key = (axis.name, *axis.labels)
        if key not in self._of_axes:
            self._of_axes[key] = self.new(axis.name)
        return self._of_axes[key]


def _family(source: xarray.Variable, dim: str, grid: FamilyGrid, names: _Names) -> xarray.Variable:
    """Return one family's part of a variable, with its axes in place of the dimension of names."""
    elements = _Elements(source, dim, grid.places)
    dims = [*elements.other_dims, *map(names.of_axis, grid.axes)]
    return xarray.Variable(dims, lazy.LazilyIndexedArray(elements))


class _Elements(BackendArray):
    """The values at some places along one dimension, which are read only when they are used."""

    def __init__(self, source: xarray.Variable, dim: str, places: Indices) -> None:
        self._source = source
        self._dim = dim
        self._places = places
        self.other_dims = [other for other in source.dims if other != dim]
        self.shape = (*(source.sizes[other] for other in self.other_dims), *places.shape)
        self.dtype = np.dtype(float)

    def __getitem__(self, key: lazy.ExplicitIndexer) -> Floats:
        support = lazy.IndexingSupport.BASIC
        return lazy.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Floats:
        selection = dict(zip(self.other_dims, key, strict=False))
        places = self._places[key[len(selection) :]]
        part = self._source.isel(selection).compute().transpose(..., self._dim)
        return np.where(places == ABSENT, np.nan, part.values[..., places])
