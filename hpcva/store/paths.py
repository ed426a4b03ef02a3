"""The store of an anneal: every rung of every path, and all that an analysis needs."""

from collections import defaultdict
from functools import cached_property
from pathlib import Path

import numpy as np

from hpcva.arrays import Floats
from hpcva.errors import InputError
from hpcva.formats.toml.inputs import Inputs
from hpcva.formats.toml.syntax.writing import to_text
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Values
from hpcva.search.rung import Rung
from hpcva.search.starts import recipe_of
from hpcva.simulate.layout import Layout
from hpcva.store.packing import Record
from hpcva.store.reader import Store, open_store
from hpcva.store.rungs import stored_fields, stored_rung
from hpcva.store.schema import FLAG, OUTCOME, Field, Schema
from hpcva.store.vectors import StoredProblem, fit_arrays, part_dimensions, vector_parts

_SCALARS = {
    **OUTCOME,
    "measurement_error": Field(),
    "model_error": Field(),
    "iterations": Field(dtype="<i4", fill=0),
    "seconds": Field(),
    "stiffness": Field(),
    "integrated": FLAG,
    "finished": FLAG,
}
SAME_ACTION = 0.01  # a path that is this near to the lowest action counts as lowest


def schema_of_paths(inputs: Inputs) -> Schema:
    """Return the description of an anneal's store."""
    problem = inputs.problem
    ladder = problem.ladder
    layout = Layout(problem)
    coords, constants, times = fit_arrays(inputs, layout)
    coords |= {"path": np.arange(ladder.paths), "beta": np.array(ladder.betas)}
    start_kinds = [recipe_of(problem, path).kind.value for path in range(ladder.paths)]
    constants["start_kind"] = (("path",), np.array(start_kinds))
    fields = dict(_SCALARS)
    if not problem.is_least_squares:
        fields["score"] = Field()
    if problem.variance_parameters:
        coords["estimated"] = np.array([variance.label for variance in problem.variance_parameters])
        fields["scale_estimate"] = Field(("estimated",))
    fields |= {f"{part}_estimate": Field(dims) for part, dims in part_dimensions(layout).items()}
    return Schema(
        kind="anneal",
        name=inputs.name,
        input=to_text(inputs.document),
        index=("path", "beta"),
        coords=coords,
        fields=fields,
        constants=constants,
        attrs={
            "solver": ladder.solver,
            "cautions": inputs.cautions,
            "unused_rows": list(inputs.unused_rows),
        },
        times=times,
        origin=problem.timeline.origin,
    )


def record_of(rung: Rung, layout: Layout, scales: int = 0) -> Record:
    """Return a rung as a result of a problem that has so many variance parameters."""
    record = stored_fields(rung)
    record["scale_estimate"] = rung.variances or [np.nan] * scales
    for part, values in vector_parts(layout, rung.z).items():
        record[f"{part}_estimate"] = values
    return record


class Paths(StoredProblem):
    """An anneal's store, read back into the objects that made it."""

    def __init__(self, store: Store) -> None:
        if store.kind == "random":
            raise InputError(
                f"{store.path}: this store holds a random model's fit, which has no single best "
                "path. Name the store of an exact model's anneal."
            )
        if store.kind != "anneal":
            raise InputError(f"{store.path}: this store holds a {store.kind}. Name an anneal's.")
        super().__init__(store)

    @cached_property
    def betas(self) -> list[int]:
        return self.store.labels("beta")

    @cached_property
    def scalars(self) -> dict[str, np.ndarray]:
        """The fields that have one value for each path and β. They are blank where not done."""
        return {name: self.store.read(name) for name in [*_SCALARS, "score"] if name in self.store}

    @cached_property
    def start_kinds(self) -> list[str]:
        """The kind of start of each path."""
        return self.store.labels("start_kind")

    def rung(self, path: int, index: int) -> Rung:
        """Return one path's result at one place of the ladder."""
        fields = {name: values.item(path, index) for name, values in self.scalars.items()}
        fields["index"] = index
        if "scale_estimate" in self.store and not np.isnan(fields["score"]):
            fields["scales"] = self.store.read("scale_estimate", path, index).tolist()
        return stored_rung(fields, self._vector("estimate", path, index))

    def rungs(self, path: int, indices: range) -> dict[int, Rung]:
        """Return those that are done among some of a path's rungs."""
        return {index: self.rung(path, index) for index in indices if self.store.done[path, index]}

    def best(self, beta: int | None = None) -> tuple[int, int] | None:
        """Return the path of lowest action and its rung, at `beta` or the highest β reached."""
        reached = np.flatnonzero(~np.isnan(self.scalars["action"]).all(axis=0)).tolist()
        if beta is not None and beta not in [self.betas[index] for index in reached]:
            available = f"0 to {self.betas[reached[-1]]}" if reached else "none yet"
            raise InputError(f"{self.store.path}: no result at β = {beta}. It has: {available}.")
        if not reached:
            return None
        index = reached[-1] if beta is None else self.betas.index(beta)
        return int(np.nanargmin(self.contenders(index))), index

    def best_rung(self, beta: int | None = None) -> Rung:
        best = self.best(beta)
        if best is None:
            raise InputError(f"{self.store.path}: no path has a result. Summarize it to see why.")
        return self.rung(*best)

    def incumbents(self) -> list[tuple[int, Floats]]:
        """Return the path and the point of each objective's lowest incumbent, among all paths."""
        done = self.store.done
        found = defaultdict(list)
        for path in np.flatnonzero(~done.all(axis=1)).tolist():
            search = self.store.checkpoint((path, int(done[path].argmin())))
            for objective, incumbent in search.incumbents.items():
                found[objective].append((incumbent.value, path, incumbent.z))
        return [(path, z) for _, path, z in map(min, found.values())]

    def contenders(self, index: int) -> Floats:
        """Return the paths' actions at a rung, but NaN for those that are at no minimum of it.

        Those are the paths that still wait for the ladder, unless they are lowest even so; and at
        the limit of an open ladder, those whose model never came to hold, unless none did.
        Once any path is refined, scores stand for the actions.
        """
        at_rung = {name: values[:, index] for name, values in self.scalars.items()}
        action = at_rung["action"]
        if "score" in at_rung and not np.isnan(at_rung["score"]).all():
            action = at_rung["score"]
        finished = at_rung["finished"]
        ladder = self.problem.ladder
        beta = self.betas[index]
        if ladder.open_ended and beta >= ladder.betas[-1] and finished.any():
            return np.where(finished, action, np.nan)
        waiting = ~finished & (at_rung["stiffness"] > ladder.model_precision(beta))
        return np.where(waiting & (action > np.nanmin(action) + SAME_ACTION), np.nan, action)


def best_of_store(path: Path) -> tuple[Problem, Values]:
    """Return the problem of an anneal's store and its best estimate, for another to start from."""
    paths = Paths(open_store(path))
    return paths.problem, paths.layout.values(paths.best_rung().z)
