"""The [model] table, and how its switches are handled."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import sympy

from hpcva.errors import suggest
from hpcva.formats.toml.scope import Scope
from hpcva.formats.toml.section import Section
from hpcva.kernels.switches import conditions_in, locatable
from hpcva.problem.model import Model


def read_model(
    document: Section,
    scopes: tuple[Scope, Scope | None],
    varying: Iterable[str] = (),
    static: Iterable[str] = (),
    inputs: Iterable[str] = (),
) -> Model:
    """As it is written, with no switch located yet."""
    section, (scope, resting), inputs = document.table("model"), scopes, tuple(inputs)
    equations = section.table("equations")
    for name in section.texts("held"):
        if name not in section.texts("inputs"):
            hint = suggest(name, section.texts("inputs"), "List it in inputs too.")
            raise section.error("held", f"{name!r} is not an input. {hint}")
    if resting and section.flag("discrete"):
        raise document.error(
            "steady_state", "is not supported for a map. Begin it earlier instead."
        )
    return Model(
        states=tuple(equations),
        varying=tuple(varying),
        static=tuple(static),
        inputs=inputs,
        rates=tuple(scope.expression(equations, state) for state in equations),
        definitions={name: scope[name] for name in section.table("definitions")},
        discrete=section.flag("discrete"),
        held=tuple(name for name in inputs if name in section.texts("held")),
        resting_rates=tuple(resting.expression(equations, x) for x in equations) if resting else (),
    )


def with_switches(model: Model) -> Model:
    """The model with those switches listed that a mesh can hold. A map has no steps to split."""
    found = () if model.discrete else conditions_in(model.rates)
    return replace(model, switches=tuple(c for c in found if locatable(c, model)))


def with_totals(model: Model, totals: Mapping[str, sympy.Expr]) -> Model:
    """The model with more states, each of which accumulates an expression."""
    idle = (sympy.S.Zero,) * len(totals) if model.resting_rates else ()
    return replace(
        model,
        states=(*model.states, *totals),
        rates=(*model.rates, *totals.values()),
        resting_rates=(*model.resting_rates, *idle),
    )
