"""The keys of [model] that give its flows, and those that make it random."""

from collections import defaultdict
from collections.abc import Sequence

import sympy

from hpcva.formats.toml.model.flow_ends import flow_ends, state_names
from hpcva.formats.toml.model.noise import ESTIMATE
from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.model.workload import has_when
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.arithmetic import added, negated
from hpcva.problem.conditions import comparisons_in
from hpcva.problem.delays.delay import Delay
from hpcva.problem.model import names_in
from hpcva.problem.process import Flow, Process, nonlinear_flow
from hpcva.problem.variance_parameters import label_of


def read_flows(section: Section, scope: Scope) -> tuple[Flow, ...]:
    """Read the flows of a [model] table."""
    flows = []
    for name, (source, target) in flow_ends(section).items():
        entry = section.table("flows").table(name)
        noise = _size(entry, "noise", scope, label_of(name, "noise"))
        flows.append(Flow(name=name, source=source, target=target, rate=scope[name], noise=noise))
    return tuple(flows)


def net_rates(flows: Sequence[Flow]) -> dict[str, sympy.Expr]:
    """Return what enters each end of some flows, less what leaves it."""
    terms: dict[str | None, list[sympy.Expr]] = defaultdict(list)
    for flow in flows:
        terms[flow.target].append(flow.rate)
    for flow in flows:
        terms[flow.source].append(negated(flow.rate))
    return {state: added(each) for state, each in terms.items() if state is not None}


def read_process(document: Section, scope: Scope) -> Process | None:
    """Return what makes a model random, or None if nothing does."""
    section = document.table("model")
    states = state_names(section)
    flows = read_flows(section, scope)
    diffusion = _diffusion(section, scope, states)
    demographic = section.flag("demographic")
    euler = section.duration("euler") if "euler" in section else None
    if demographic and not flows:
        raise section.error("demographic", "needs flows. Write the equations as [model.flows].")
    if euler and section.flag("discrete"):
        raise section.error("euler", "a map has its own steps. Remove this, or discrete.")
    sizes = {label_of(flow.name, "noise"): flow.noise for flow in flows if not flow.noise.is_zero}
    sizes |= {label_of(name, "diffusion"): size for name, size in diffusion.items()}
    if not (demographic or euler or sizes or _is_map_with_thresholds(document, scope)):
        return None
    counting = scope.with_symbols({flow.name: flow.moved for flow in flows})
    equations = section.table("equations")
    totals = (table for table in document.table("measurements").tables() if "over" in table[1])
    return Process(
        flows=flows,
        equations={name: _counted(equations, name, "0", counting, flows) for name in states},
        totals={name: _counted(entry, "of", name, counting, flows) for name, entry in totals},
        diffusion=diffusion,
        demographic=demographic,
        euler=euler,
        estimated=tuple(label for label, size in sizes.items() if size == sympy.Symbol(label)),
    )


def _is_map_with_thresholds(document: Section, scope: Scope) -> bool:
    """Return whether a map has an event with `when`, or an unknown only in a step() of a state.

    Its likelihood is then flat in the threshold, between jumps. No curvature can give an interval
    for that, so it is fitted as a random model with no noise, whose intervals come from a sample.
    """
    section = document.table("model")
    if not section.flag("discrete"):
        return False
    if has_when(document):
        return True
    states = state_names(section)
    rates = [scope.expression(section.table("equations"), name, "0") for name in states]
    steps = comparisons_in(rates)
    inside = names_in(step for step in steps if not names_in([step]).isdisjoint(states))
    outside = names_in(rate.xreplace({step: sympy.Dummy() for step in steps}) for rate in rates)
    return not (inside - outside).isdisjoint(document.table("unknowns"))


def _diffusion(section: Section, scope: Scope, states: Sequence[str]) -> dict[str, sympy.Expr]:
    table = section.table("diffusion", '{ x = "s" }').allow(*states)
    sizes = {name: _size(table, name, scope, label_of(name, "diffusion")) for name in table}
    return {name: size for name, size in sizes.items() if not size.is_zero}


def _size(entry: Section, key: str, scope: Scope, label: str) -> sympy.Expr:
    """Read a size of noise. One that is estimated is a symbol of this label, or a twin's truth."""
    if key not in entry:
        return sympy.S.Zero
    if entry.values[key] != ESTIMATE:
        return scope.expression(entry, key)
    return scope[label] if label in scope else sympy.Symbol(label)


def _counted(
    section: Section, key: str, default: str, scope: Scope, flows: Sequence[Flow]
) -> sympy.Expr:
    """Read an expression in which a flow stands for those who really move, and so adds up."""
    expression = scope.expression(section, key, default)
    undelayed = expression.xreplace({delay: sympy.Dummy() for delay in expression.atoms(Delay)})
    if flow := nonlinear_flow(undelayed, flows):
        raise section.error(
            key,
            f"counts those who move by the flow {flow.name}, and so must be linear in it. To use "
            "its mean, write out its rate.",
        )
    return expression
