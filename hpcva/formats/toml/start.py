"""The [start] table: where paths begin, from a file or from an earlier result."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcva.errors import InputError, suggest
from hpcva.formats.tables import TableReader
from hpcva.formats.toml.data.input_rows import coverage_error
from hpcva.formats.toml.data.meshes import Sampled
from hpcva.formats.toml.data.series import Series
from hpcva.formats.toml.data.sources import table_options, times_of
from hpcva.formats.toml.syntax.locations import locate
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.answer import Answer
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Values

Earlier = Callable[[Path], tuple[Problem, Values]]  # fetches a store's problem and best estimate


def read_guess(document: Section, problem: Problem, earlier: Earlier | None) -> Values | None:
    """Return the starting values that [start] gives, with NaN for the rest, or None for none."""
    section = document.table("start")
    model = problem.model
    count = len(problem.times)
    path = np.full((count, len(model.dynamic)), np.nan)
    static = np.full(len(problem.static_labels), np.nan)
    if "store" in section and earlier is not None:
        store = locate(section, "store")
        old_problem, estimate = earlier(store)
        guess = _from_store(store, old_problem, estimate, problem)
        path = np.hstack([guess.states, guess.varying])
        static = guess.static
    if "file" in section:
        _fill_from_file(section, document.table("groups").text("by", None), problem, path)
    if np.isnan(path).all() and np.isnan(static).all():
        return None
    states, varying = np.hsplit(path, [len(model.states)])
    return Values(states, varying, static)


def _from_store(store: Path, old: Problem, estimate: Values, problem: Problem) -> Values:
    """Return an earlier problem's estimate on this problem's mesh, matched by name and date."""
    if (old.timeline.origin is None) != (problem.timeline.origin is None):
        raise InputError(f"{store}: one of this store and the input has dates. Start from another.")
    if old.timeline.origin is not None:
        groups = (
            replace(group, times=problem.timeline.from_dates(old.timeline.to_dates(group.times)))
            for group in old.groups
        )
        old = replace(old, groups=tuple(groups))
    return Answer.from_values(old, estimate).values_in(problem)


def _fill_from_file(section: Section, by: str | None, problem: Problem, path: np.ndarray) -> None:
    """Write the file's `columns`, by default the states, into `path` at the times of the mesh."""
    timeline = problem.timeline
    dynamic = problem.model.dynamic
    names = section.texts("columns") or problem.own_states
    for name in names:
        if name not in dynamic:
            hint = suggest(name, dynamic)
            raise section.error("columns", f"{name!r} is not a state or a varying unknown. {hint}")
    reader = TableReader(
        locate(section, "file"), names, [by] if by else [], table_options(section, timeline)
    )
    labels = [group.label for group in problem.groups]
    table = reader.table(names, groups=(by, labels) if by else None)
    times = times_of(table, timeline)
    for name in names:
        rows, values, _ = Series(table, name, times, timeline).settled(None, np.zeros(len(times)))
        for index, (group, points) in enumerate(zip(problem.groups, problem.points, strict=True)):
            in_group = table.groups[rows] == (index if by else 0)
            sampled = Sampled(times[rows][in_group], values[in_group])
            if not sampled.covers(timeline):
                raise coverage_error(table.source, name, sampled, timeline)
            path[points, dynamic.index(name)] = sampled(group.times)
