"""The keys that bear on delays, and the errors of those that cannot be followed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from hpcva.formats.toml.model.ladder import with_default_rf0
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.delay_distributions import DelayError
from hpcva.problem.delays.memory import Setting
from hpcva.problem.delays.rewrite import without_delays
from hpcva.problem.delays.system import System
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import Timeline
from hpcva.problem.variables import Interval


class Fidelity(NamedTuple):
    """What the reader decides of the memories, and not the input. `Setting` explains each."""

    refinement: int = 0
    fitted: bool = True
    replays: bool = True


def with_memories(document: Section, problem: Problem, fidelity: Fidelity) -> Problem:
    """Return the problem with a memory in the place of each delay."""
    declared = System(problem.model, problem.groups, problem.measurements, problem.constraints)
    bounds = {unknown.name: unknown.bounds for unknown in problem.static}
    system = rewritten(document, declared, problem.timeline, bounds, fidelity)
    anneal = document.table("anneal")
    count = len(problem.model.states)
    groups = []
    for group in system.groups:
        added = (with_default_rf0(anneal, state) for state in group.states[count:])
        groups.append(replace(group, states=(*group.states[:count], *added)))
    return replace(
        problem,
        model=system.model,
        groups=tuple(groups),
        measurements=system.measurements,
        constraints=system.constraints,
    )


def rewritten(
    document: Section,
    system: System,
    timeline: Timeline,
    bounds: Mapping[str, Interval],
    fidelity: Fidelity,
) -> System:
    """Return a system without its delays, with memories of the order that the input asks for."""
    model = document.table("model")
    highest = system.model.highest_delay_order
    order = model.integer("delay_order", 0, 1, highest) if "delay_order" in model else None
    values = [group.values for group in system.groups]
    setting = Setting(system.model, timeline, bounds, values, order, **fidelity._asdict())
    with blaming(document):
        return without_delays(system, setting)


@contextmanager
def blaming(document: Section) -> Iterator[None]:
    """Turn a DelayError into an error that names the file and the key."""
    try:
        yield
    except DelayError as error:
        *tables, key = error.key or ("model",)
        if tables == ["model", "definitions"] and key in document.table("model").table("flows"):
            tables = ["model", "flows"]
        section = document
        for table in tables:
            section = section.table(table)
        raise section.error(key, str(error)) from None
