"""The keys of [model] that give its flows, and those that make it random."""

from collections.abc import Iterator
from fnmatch import fnmatchcase

import sympy

from hpcva.errors import suggest
from hpcva.formats.toml.model.noise import ESTIMATE
from hpcva.formats.toml.model.scope import FLOW_EXAMPLE, Scope, state_names
from hpcva.formats.toml.syntax.groups import group_entries
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.model import names_in
from hpcva.problem.process import Flow, Process
from hpcva.problem.variance_parameters import label_of


def read_flows(document: Section, scope: Scope) -> tuple[Flow, ...]:
    section = document.table("model")
    flows = []
    for name, entry in section.table("flows").tables(FLOW_EXAMPLE):
        if section.flag("discrete"):
            raise section.error("flows", "a map has none. For steps, write euler in its place.")
        source, target = (_end(document, entry, key) for key in ("from", "to"))
        if source == target:
            raise entry.error(None, "needs a state that it leaves, or another that it enters.")
        noise = _size(entry, "noise", scope, label_of(name, "noise"))
        flows.append(Flow(name, source, target, scope[name], noise))
    return tuple(flows)


def net_rate(flows: tuple[Flow, ...], state: str) -> sympy.Expr:
    """Return what enters a state by its flows, less what leaves."""
    entering = [flow.rate for flow in flows if flow.target == state]
    return sympy.Add(*entering, *(-flow.rate for flow in flows if flow.source == state))


def read_process(document: Section, scope: Scope, flows: tuple[Flow, ...]) -> Process | None:
    """Return what makes a model random, or None if nothing does."""
    section = document.table("model")
    states = state_names(section)
    table = section.table("diffusion", '{ x = "s" }').allow(*states)
    sizes = {name: _size(table, name, scope, label_of(name, "diffusion")) for name in table}
    diffusion = {name: size for name, size in sizes.items() if not size.is_zero}
    demographic = section.flag("demographic")
    euler = section.duration("euler") if "euler" in section else None
    if demographic and not flows:
        raise section.error("demographic", f"needs flows. Write them as in f = {FLOW_EXAMPLE}.")
    if euler and section.flag("discrete"):
        raise section.error("euler", "a map has its own steps. Remove this, or discrete.")
    if not (demographic or euler or diffusion or any(flow.noise for flow in flows)):
        return None
    counting = scope.with_symbols({flow.name: flow.moved for flow in flows})
    equations = section.table("equations")
    labels = [label_of(flow.name, "noise") for flow in flows]
    labels += [label_of(name, "diffusion") for name in diffusion]
    used = names_in([*diffusion.values(), *(flow.noise for flow in flows)])
    return Process(
        flows=flows,
        equations={name: _counted(equations, name, "0", counting, flows) for name in states},
        totals=dict(_totals(document.table("measurements"), counting, flows)),
        diffusion=diffusion,
        demographic=demographic,
        euler=euler,
        estimated=tuple(label for label in labels if label in used),
    )


def _end(document: Section, entry: Section, key: str) -> str | None:
    """Return the state at one end of a flow. Something else must name it, or a typo would pass."""
    if key not in entry:
        return None
    name = entry.text(key)
    tables = [document.table("model").table("equations"), document.table("twin").table("initial")]
    tables += [part.table("states") for part in (document, *group_entries(document).values())]
    patterns = [pattern for table in tables for pattern in table]
    if not any(fnmatchcase(name, pattern) for pattern in patterns):
        hint = suggest(name, patterns, "Add it to [states], with its initial value.")
        raise entry.error(key, f"{name!r} is not a state. {hint}")
    return name


def _size(entry: Section, key: str, scope: Scope, label: str) -> sympy.Expr:
    """Read a size of noise. One that is estimated is a symbol of this label, or a twin's truth."""
    if key not in entry:
        return sympy.S.Zero
    if entry.values[key] == ESTIMATE:
        return scope[label] if label in scope else sympy.Symbol(label)
    return scope.expression(entry, key)


def _totals(
    section: Section, scope: Scope, flows: tuple[Flow, ...]
) -> Iterator[tuple[str, sympy.Expr]]:
    for name, entry in section.tables():
        if "over" in entry:
            yield name, _counted(entry, "of", name, scope, flows)


def _counted(
    section: Section, key: str, default: str, scope: Scope, flows: tuple[Flow, ...]
) -> sympy.Expr:
    """Read an expression in which a flow stands for those who really move, and so adds up."""
    expression = scope.expression(section, key, default)
    moved = {flow.moved.name for flow in flows}
    for flow in flows:
        within = [call for call in expression.atoms(sympy.Function) if call.has(flow.moved)]
        if within or names_in([expression.diff(flow.moved)]) & moved:
            raise section.error(
                key,
                f"counts those who move by the flow {flow.name}, and so must be linear in it. To "
                "use its mean, write out its rate.",
            )
    return expression
