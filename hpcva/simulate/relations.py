"""The model's equations other than its steps, compiled: initial values, events and steady states.

Equations that differ in their numbers alone become the blocks of one relation. So there is one
program for each form of expression, however many groups and doses have it.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.integrate import FlowMap
from hpcva.problem.groups import Phase
from hpcva.problem.model import TIME, names_in
from hpcva.simulate.builder import GraphBuilder, Refresh, member_places
from hpcva.simulate.cascade import Cascade
from hpcva.simulate.events import BEFORE, CASCADED, KINDS, STEADY, Equations, just_before
from hpcva.simulate.forms import NUMBER, abstracted
from hpcva.simulate.layout import Layout
from hpcva.simulate.periodic import Periodic, PeriodicState
from hpcva.simulate.rest import steady_state_equations
from hpcva.simulate.solved_states import SolvedStates

_ByState = tuple[tuple[str, sympy.Expr], ...]


class Relation(NamedTuple):
    """B blocks of r weighted residuals, each of which decides one place of the vector.

    Attributes:
        nodes: The node of each block.
        targets: The places (B, r) that the residuals decide.
        weights: The weights (B, r) that they include.
        dosing: The steady dosing that they read, if any.
        cascade: The triggered events whose result they read, if any.
    """

    blocks: Blocks
    refresh: Refresh | None
    nodes: Indices
    targets: Indices
    weights: Floats
    dosing: SolvedStates[Periodic] | None
    cascade: SolvedStates[FlowMap] | None


class _Form(NamedTuple):
    """Some `Equations` without their nodes, and with names in place of their numbers."""

    residuals: _ByState
    cycle: tuple[tuple[_ByState, sympy.Expr], ...]
    jump: int | None
    cascade: tuple[sympy.Expr, ...]


def relations(layout: Layout) -> list[Relation]:
    """Return all the relations of a layout."""
    return explicit_relations(layout) + steady_state_relations(layout)


def explicit_relations(layout: Layout, members: int = 1) -> list[Relation]:
    """Return the relations whose residuals are a weight times (their target less its value)."""
    equations = (equations for kind in KINDS for equations in kind(layout))
    return list(_grouped_by_form(layout, equations, members))


def steady_state_relations(layout: Layout) -> list[Relation]:
    """Return the relations that hold where the model is at rest."""
    return list(_grouped_by_form(layout, steady_state_equations(layout), 1))


def _grouped_by_form(
    layout: Layout, listed: Iterable[Equations], members: int
) -> Iterator[Relation]:
    nodes: dict[_Form, list[int]] = defaultdict(list)
    rows: dict[_Form, list[list[float]]] = defaultdict(list)
    for equations in listed:
        numbers: list[float] = []
        residuals = _all_abstracted(equations.residuals, numbers)
        cycle = tuple(
            (_all_abstracted(phase.changes, numbers), abstracted(phase.duration, numbers))
            for phase in equations.cycle
        )
        cascade = tuple(abstracted(state, numbers) for state in equations.cascade)
        form = _Form(residuals, cycle, equations.jump, cascade)
        nodes[form] += equations.nodes
        rows[form] += [numbers] * len(equations.nodes)
    for form in nodes:
        yield _relation(layout, form, np.array(nodes[form]), np.array(rows[form]), members)


def _all_abstracted(expressions: Mapping[str, sympy.Expr], numbers: list[float]) -> _ByState:
    return tuple((state, abstracted(part, numbers)) for state, part in expressions.items())


def _relation(
    layout: Layout, form: _Form, nodes: Indices, numbers: Floats, members: int
) -> Relation:
    """Compile one form, whose `numbers` have a row for each node."""
    states = layout.problem.model.states
    residuals = dict(form.residuals)
    builder = GraphBuilder(layout, len(nodes), members)
    meanings = {NUMBER.format(i): builder.known(column) for i, column in enumerate(numbers.T)}
    used = names_in([*residuals.values(), *form.cascade])
    if form.cycle:
        used |= {BEFORE.format(name) for name in states}
    suffix = BEFORE.format("")
    earlier = {name.removesuffix(suffix) for name in used if name.endswith(suffix)}
    row_of = layout.problem.model.places
    earlier_states = sorted(row_of.keys() & earlier, key=row_of.__getitem__)
    for name in (*earlier_states, *(earlier & {TIME})):
        meanings[BEFORE.format(name)] = builder.at(name, nodes - 1)

    dosing = cascade = None
    if form.cycle:
        cycle = [Phase(dict(changes), duration) for changes, duration in form.cycle]
        floors = layout.floors[layout.nodes.group[nodes].repeat(members)]
        periodic = PeriodicState(layout.problem.model, cycle, floors)
        read = [just_before(layout, sympy.Symbol(name)) for name in periodic.arguments]
        dosing = SolvedStates(layout, builder, periodic, builder.trace(read, nodes, meanings))
        meanings |= {STEADY.format(name): node for name, node in dosing.nodes.items()}
    if form.cascade:
        solver = Cascade(layout.problem.model, layout.hybrid, len(nodes) * members)
        others = [layout.searched(sympy.Symbol(name)) for name in solver.arguments[len(states) :]]
        arguments = builder.trace([*form.cascade, *others], nodes, meanings)
        cascade = SolvedStates(layout, builder, solver, arguments)
        meanings |= {CASCADED.format(name): node for name, node in cascade.nodes.items()}
    rows = [row_of[name] for name in residuals]
    weights = layout.weights[np.ix_(layout.nodes.group[nodes], rows)]
    traced = builder.trace(residuals.values(), nodes, meanings)
    blocks, refresh = builder.blocks(
        [builder.known(weight) * part for weight, part in zip(weights.T, traced, strict=True)]
    )
    if solved := dosing or cascade:  # No problem has both.
        refresh = solved.refresh_for(blocks, refresh)
    decided = list(residuals)
    if form.jump is not None:
        decided = [layout.jumps[form.jump, name] for name in residuals]
    return Relation(
        blocks=blocks,
        refresh=refresh,
        nodes=nodes.repeat(members),
        targets=member_places(layout.positions(decided, nodes), members),
        weights=weights.repeat(members, axis=0),
        dosing=dosing,
        cascade=cascade,
    )
