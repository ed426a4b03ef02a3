"""Mistakes in how flows are written: a misspelt end, and a flow that is written a second time."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from fnmatch import fnmatchcase

import sympy

from hpcva.errors import suggest
from hpcva.formats.tokens import names_used, operands_used
from hpcva.formats.toml.model.flow_ends import flow_ends, state_names
from hpcva.formats.toml.syntax.groups import group_entries
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.model import Model, names_in


def check_ends(document: Section, used: set[str]) -> None:
    """Refuse an end of a flow that nothing else names, as a misspelling would make a new state.

    A glob pattern of [states] may stand for it, unless it is much like a state that nothing fills.
    """
    model = document.table("model")
    ends = flow_ends(model)
    tables = [part.table("states") for part in (document, *group_entries(document).values())]
    patterns = [pattern for table in tables for pattern in table]
    named = {*used, *patterns, *model.table("equations"), *document.table("twin").table("initial")}
    states = [state for state in state_names(model) if state in named]
    filled = {target for _, target in ends.values()}
    unfilled = [state.casefold() for state in states if state not in filled]
    for flow, (source, target) in ends.items():
        for key, end in {"from": source, "to": target}.items():
            if end is None or end in named:
                continue
            covered = any(fnmatchcase(end, pattern) for pattern in patterns)
            if key == "from" or not covered or get_close_matches(end.casefold(), unfilled):
                message = (
                    f"{end!r} is not a state. {suggest(end, states)} To make it one, give it an "
                    "initial value in [states]."
                )
                raise model.table("flows").table(flow).error(key, message)


def flow_cautions(document: Section, model: Model) -> Iterator[str]:
    """Yield a caution for each flow that is counted twice, or by its mean."""
    section = document.table("model")
    equations = section.table("equations")
    for flow, ends in flow_ends(section).items():
        for state in filter(None, ends):
            if flow in names_used(str(equations.values.get(state, ""))):
                yield (
                    f"The flow {flow} changes {state} already, and the equation of {state} names "
                    "it too, so it counts twice. Take it out of the equation."
                )
    for owner, text, terms in _sums(document, model):
        if flow := _written_out(section, model, text, terms):
            yield (
                f"{owner} adds up the mean rate of the flow {flow}. To count those who really "
                f"moved, write {flow} in place of that rate."
            )


def _sums(document: Section, model: Model) -> Iterator[tuple[str, object, list[sympy.Expr]]]:
    """Yield whatever may count a random flow, with its text and its terms."""
    process = model.process
    if process is None:
        return
    for name, total in process.totals.items():
        text = document.table("measurements").table(name).values.get("of", name)
        yield f"The series {name}", text, list(sympy.Add.make_args(total))
    equations = document.table("model").table("equations")
    for name in equations:
        yield f"The state {name}", equations.values[name], [process.equations[name]]


def _written_out(section: Section, model: Model, text: object, terms: list[sympy.Expr]) -> str:
    """Return the name of a random flow whose rate is written out in one of some terms, if any is.

    Such a term is proportional to the rate, and its text has every name and number of the rate's.
    A state on its own is no such term: its total is a time spent there, as with days in hospital.
    """
    assert model.process is not None
    states = set(model.states)
    definitions = section.table("definitions").values
    written = _operands(text, definitions)
    for flow in model.process.flows:
        random = model.process.demographic or not flow.noise.is_zero
        needed = _operands(section.table("flows").table(flow.name).values["rate"], definitions)
        if not (random and needed <= written and needed - states):
            continue
        for term in terms:
            if names_in([term]) & states and not names_in([term / flow.rate]) & states:
                return flow.name
    return ""


def _operands(text: object, definitions: Mapping[str, object]) -> set[str]:
    """Return the names and the numbers in a text, with its definitions written out."""
    operands: set[str] = set()
    waiting = [text]
    while waiting:
        new = set(operands_used(str(waiting.pop()))) - operands
        operands |= new
        waiting += [definitions[name] for name in new & definitions.keys()]
    return operands - definitions.keys()
