"""The store of an anneal: every rung of every path, and all that an analysis needs."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcva.action.layout import Layout
from hpcva.arrays import Floats
from hpcva.errors import InputError
from hpcva.formats.toml.data import Data
from hpcva.formats.toml.document import to_text
from hpcva.formats.toml.inputs import Guess, Inputs
from hpcva.formats.toml.setup import Setup, read_setup
from hpcva.formats.toml.twin import Truth
from hpcva.search.anneal import Rung
from hpcva.solvers.protocol import Status
from hpcva.store.reader import Store, open_store
from hpcva.store.schema import OUTCOME, Field, Record, Schema

_PARTS = {"state": ("time", "state"), "varying": ("time", "varying"), "static": ("static",)}
_SCALARS = {
    **OUTCOME,
    "measurement_error": Field(),
    "model_error": Field(),
    "iterations": Field(dtype="<i4", fill=0),
    "seconds": Field(),
}


def schema_of_paths(inputs: Inputs) -> Schema:
    setup, data, model = inputs.setup, inputs.data, inputs.setup.model
    layout = Layout(setup)
    constants: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        "data": (("time", "measurement"), data.observed),
        "data_sigma": (("time", "measurement"), data.stated_sigma),
        "input_data": (("half_time", "input"), data.inputs),
    }
    vectors = {"truth": inputs.truth.vector} if inputs.truth else {}
    if not np.isnan(data.guess).all():
        vectors["guess"] = data.guess
    for role, vector in vectors.items():
        for (part, dims), values in zip(_PARTS.items(), layout.split(vector), strict=True):
            constants[f"{part}_{role}"] = (dims, values)
    return Schema(
        kind="anneal",
        name=inputs.name,
        input=to_text(inputs.document),
        index=("path", "beta"),
        coords={
            "path": np.arange(setup.ladder.paths),
            "beta": np.array(setup.ladder.betas),
            "time": setup.grid.times,
            "half_time": setup.grid.half_times,
            "state": np.array(model.states, dtype=str),
            "varying": np.array(model.varying, dtype=str),
            "static": np.array(model.static, dtype=str),
            "input": np.array(model.inputs, dtype=str),
            "measurement": np.array([m.name for m in setup.measurements], dtype=str),
        },
        fields=_SCALARS | {f"{part}_estimate": Field(dims) for part, dims in _PARTS.items()},
        constants=constants,
        attrs={"solver": setup.ladder.solver},
        times=("time", "half_time"),
        origin=setup.grid.origin,
    )


def record_of(rung: Rung, layout: Layout) -> Record:
    estimates = zip(_PARTS, layout.split(rung.z), strict=True)
    scalars: dict[str, Any] = {name: getattr(rung, name) for name in _SCALARS}
    return scalars | {f"{part}_estimate": values for part, values in estimates}


class Paths:
    """An anneal's store, read back into the objects that made it."""

    def __init__(self, store: Store) -> None:
        if store.kind != "anneal":
            raise InputError(f"{store.path}: this store holds a {store.kind}. Name an anneal's.")
        self.store = store

    @cached_property
    def setup(self) -> Setup:
        return read_setup(self.store.document)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.setup)

    @cached_property
    def data(self) -> Data:
        read, guess = self.store.read, np.full(self.layout.size, np.nan)
        if "state_guess" in self.store:
            guess = self._vector("guess")
        return Data(read("data"), read("data_sigma"), read("input_data"), guess)

    @cached_property
    def truth(self) -> Truth | None:
        if "state_truth" not in self.store:
            return None
        return Truth(*self.layout.split(self._vector("truth")))

    @cached_property
    def betas(self) -> list[int]:
        return self.store.labels("beta")

    @cached_property
    def scalars(self) -> dict[str, np.ndarray]:
        """Each (path, beta), and blank where a rung is not done."""
        return {name: self.store.read(name) for name in _SCALARS}

    def rung(self, path: int, index: int) -> Rung:
        scalars = {name: values.item(path, index) for name, values in self.scalars.items()}
        scalars["status"] = Status(scalars["status"])
        return Rung(index, self._vector("estimate", path, index), **scalars)

    def rungs(self, path: int, indices: range) -> dict[int, Rung]:
        """Those that are done, among some of a path's rungs."""
        return {index: self.rung(path, index) for index in indices if self.store.done[path, index]}

    def best(self, beta: int | None = None) -> tuple[int, int] | None:
        """The path of lowest action and its rung, at `beta` or else the highest β with a result."""
        action = self.scalars["action"]
        reached = [int(i) for i in np.flatnonzero(~np.isnan(action).all(axis=0))]
        if beta is not None and beta not in [self.betas[index] for index in reached]:
            top = f"0 to {self.betas[reached[-1]]}" if reached else "none yet"
            raise InputError(f"{self.store.path}: no result at β = {beta}. It has: {top}.")
        if not reached:
            return None
        index = reached[-1] if beta is None else self.betas.index(beta)
        return int(np.nanargmin(action[:, index])), index

    def best_rung(self, beta: int | None = None) -> Rung:
        if (best := self.best(beta)) is None:
            raise InputError(f"{self.store.path}: no path has a result. Summarize it to see why.")
        return self.rung(*best)

    def _vector(self, role: str, *index: int) -> Floats:
        return self.layout.join(*(self.store.read(f"{part}_{role}", *index) for part in _PARTS))


def guess_from_store(path: Path, setup: Setup) -> Guess:
    """An earlier store's best estimate, by name, on the times that it shares with `setup`."""
    earlier = Paths(open_store(path))
    old, new = earlier.setup, setup.grid
    if (old.grid.origin is None) != (new.origin is None):
        raise InputError(f"{path}: one of this store and the input has dates. Start from another.")
    times = old.grid.times
    if new.origin is not None:
        times = new.from_dates(old.grid.to_dates(times))
    states, varying, static = earlier.layout.split(earlier.best_rung().z)
    guess: dict[str, Floats | float] = dict(zip(old.model.static, static, strict=True))
    for name, values in zip(old.model.dynamic, np.hstack([states, varying]).T, strict=True):
        if name in setup.model.static:
            guess[name] = values.mean()
        else:
            guess[name] = np.interp(new.times, times, values, left=np.nan, right=np.nan)
    return guess
