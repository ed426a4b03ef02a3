"""The description of a store: all that it holds, apart from the values of its results."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcva.search.rung import Rung
from hpcva.solvers.protocol import Status
from hpcva.store.times import stored_times

FORMAT_VERSION = 3
_CHUNK_BYTES = 4 << 20  # parallel file systems dislike many small files
_LEAST_CHUNK = 32  # results along each dimension of the index, so that a small store can grow
_TEXT_BYTES = 64  # a guess at the length of a stored text

Constants = dict[str, tuple[tuple[str, ...], np.ndarray]]  # dimensions and values


@dataclass(frozen=True)
class Field:
    """A variable that has a value for each result.

    Attributes:
        dims: The dimensions of one result's value.
        dtype: A NumPy type, or "str".
        fill: The value where no result is stored.
        attrs: The variable's attributes.
        optional: Whether a store that was begun without it may go on without it.
    """

    dims: tuple[str, ...] = ()
    dtype: str = "<f8"
    fill: float | str = math.nan
    attrs: Mapping[str, Any] = field(default_factory=dict)
    optional: bool = False


class FixedArray(NamedTuple):
    """A coordinate or a constant as it is stored."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, str] = {}


FLAG = Field(dtype="bool", fill=False)
STATUS = Field(
    dtype="i1",
    fill=Status.NOT_RUN.value,
    attrs={
        "flag_values": [status.value for status in Status],
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    },
)
OUTCOME = {"action": Field(), "status": STATUS, "cause": Field(dtype="str", fill="")}


def outcome(rung: Rung) -> dict[str, Any]:
    """Return the `OUTCOME` fields of a task that ended at this rung."""
    return {"action": rung.merit, "status": rung.status, "cause": rung.cause}


def outcome_without_rung(status: Status, cause: str = "", action: float = np.nan) -> dict[str, Any]:
    """Return the `OUTCOME` fields of a task that was not run, that failed, or that is random."""
    return {"action": action, "status": status, "cause": cause}


@dataclass(frozen=True)
class Schema:
    """What a store holds. Its results lie on a grid, where `done` marks those that are stored.

    Attributes:
        kind: The kind of campaign, such as "anneal".
        name: The experiment's name.
        input: The resolved input, as TOML.
        index: The dimensions of the grid.
        coords: The labels along every dimension.
        fields: The variables of each result.
        constants: The arrays that are known before any result.
        attrs: Further attributes of the store.
        times: The names of the coordinates and constants that are times.
        origin: The date from which those count days, if there is one.
        open_ended: Whether the number of results is only found on the way: see `open_ended`.
    """

    kind: str
    name: str
    input: str
    index: tuple[str, ...]
    coords: Mapping[str, np.ndarray]
    fields: Mapping[str, Field]
    constants: Constants
    attrs: Mapping[str, Any] = field(default_factory=dict)
    times: tuple[str, ...] = ()
    origin: datetime.date | None = None
    open_ended: bool = False

    @cached_property
    def fixed(self) -> dict[str, FixedArray]:
        """The coordinates and constants, with times in the form that xarray shows as dates."""
        arrays = {name: FixedArray((name,), values) for name, values in self.coords.items()}
        if self.open_ended:
            del arrays[self.index[0]]
        arrays |= {name: FixedArray(*constant) for name, constant in self.constants.items()}
        if self.times:
            axes, attrs = stored_times([arrays[name].values for name in self.times], self.origin)
            for name, values in zip(self.times, axes, strict=True):
                arrays[name] = FixedArray(arrays[name].dims, values, attrs)
        return arrays

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of results along each dimension of the index."""
        return self.shape(self.index)

    @property
    def region(self) -> tuple[slice, ...]:
        """The results that it asks for, in a store that may hold more."""
        return tuple(map(slice, self.grid))

    @property
    def disk_bytes(self) -> int:
        """The size of the finished store, roughly."""
        result_bytes = sum(map(self.record_bytes, self.fields.values()))
        constant_bytes = sum(values.nbytes for _, values in self.constants.values())
        return result_bytes * math.prod(self.grid) + constant_bytes

    def shape(self, dims: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in dims)

    def record_bytes(self, variable: Field) -> int:
        size = _TEXT_BYTES if variable.dtype == "str" else np.dtype(variable.dtype).itemsize
        return size * math.prod(self.shape(variable.dims))

    def chunk_grid(self, record_bytes: int) -> tuple[int, ...]:
        """Return a chunk's lengths along the index, for as many whole records as fit in it."""
        room = _CHUNK_BYTES // max(record_bytes, 1)
        lengths: list[int] = []
        for count in reversed(self.grid):
            length = max(min(room, max(count, _LEAST_CHUNK)), 1)
            lengths.insert(0, length)
            room //= length
        return tuple(lengths)
