"""A problem's vectors as a store's arrays, by part, and back: a truth, a guess or an estimate."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.toml.inputs import Inputs
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Values
from hpcva.simulate.layout import Layout
from hpcva.store.problems import problem_arrays, stored_problem, time_dimension
from hpcva.store.reader import Store
from hpcva.store.schema import Constants


def fit_arrays(
    inputs: Inputs, layout: Layout
) -> tuple[dict[str, np.ndarray], Constants, tuple[str, ...]]:
    """Return what `problem_arrays` does, with a vector's labels, any truth and any guess."""
    problem = inputs.problem
    coords, constants, times = problem_arrays(inputs)
    states = problem.own_states
    coords |= {
        "state": np.array(states, dtype=str),
        "varying": np.array(problem.model.varying, dtype=str),
        "static": np.array(list(problem.static_labels), dtype=str),
    }
    if len(layout.hidden):
        coords["hidden"] = np.arange(len(layout.hidden))
    dims = part_dimensions(layout)
    if inputs.truth is not None:
        for part, values in vector_parts(layout, inputs.truth).items():
            constants[f"{part}_truth"] = (dims[part], values)
    if problem.guess is not None:
        for part, values in _value_parts(problem, problem.guess).items():
            constants[f"{part}_guess"] = (dims[part], values)
    return coords, constants, times


def part_dimensions(layout: Layout) -> dict[str, tuple[str, ...]]:
    along = time_dimension(layout.problem)
    dims = {"state": (along, "state"), "varying": (along, "varying"), "static": ("static",)}
    if len(layout.hidden):
        dims["hidden"] = ("hidden",)
    return dims


def vector_parts(layout: Layout, z: Floats) -> dict[str, Floats]:
    """Return a vector's values, and whatever more it takes to have it back to the last bit."""
    parts = _value_parts(layout.problem, layout.values(z))
    if len(layout.hidden):
        parts["hidden"] = z[layout.hidden]
    return parts


def _value_parts(problem: Problem, values: Values) -> dict[str, Floats]:
    """Return values by part, without the states that were added to the user's, which come last."""
    count = len(problem.model.states) - len(problem.added_states)
    return {"state": values.states[:, :count], "varying": values.varying, "static": values.static}


class StoredProblem:
    """The store of one problem's fit, read back into what was known before that fit."""

    def __init__(self, store: Store) -> None:
        self.store = store

    @cached_property
    def problem(self) -> Problem:
        problem = stored_problem(self.store)
        if "state_guess" not in self.store:
            return problem
        return replace(problem, guess=self._values(problem, "guess"))

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.problem)

    @cached_property
    def truth(self) -> Floats | None:
        """A twin's true vector."""
        return self._vector("truth") if "state_truth" in self.store else None

    @property
    def cautions(self) -> list[str]:
        """The cautions about its input, as they were given when it was begun."""
        return self.store.attrs["cautions"]

    def _values(self, problem: Problem, role: str, *index: int) -> Values:
        """Return an estimate, the truth or the guess, with NaN for the states that were added."""
        states = self.store.read(f"state_{role}", *index)
        added = np.full((len(states), len(problem.model.states) - states.shape[1]), np.nan)
        return Values(
            states=np.hstack([states, added]),
            varying=self.store.read(f"varying_{role}", *index),
            static=self.store.read(f"static_{role}", *index),
        )

    def _vector(self, role: str, *index: int) -> Floats:
        hidden = self.store.read(f"hidden_{role}", *index) if "hidden" in self.store else None
        return self.layout.vector(self._values(self.problem, role, *index), hidden)
