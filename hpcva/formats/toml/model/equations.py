"""The [model] table, and how its switches are handled."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import sympy

from hpcva.errors import suggest
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.model.events import infused_states
from hpcva.formats.toml.model.flow_ends import state_names
from hpcva.formats.toml.model.process import net_rates, read_flows, read_process
from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.added_states import with_equations, with_states
from hpcva.problem.arithmetic import added
from hpcva.problem.model import INFUSION, Model
from hpcva.simulate.switches import conditions_in, locatable, thresholds_in


def read_model(
    document: Section,
    scopes: tuple[Scope, Scope | None],
    varying: Iterable[str] = (),
    static: Iterable[str] = (),
    inputs: Iterable[str] = (),
) -> Model:
    """Read the model as it is written, with no switch located yet."""
    section = document.table("model")
    scope, resting = scopes
    inputs = tuple(inputs)
    equations = section.table("equations")
    listed = dict.fromkeys(section.texts("inputs"))
    held = dict.fromkeys(section.texts("held"))
    for name in held:
        if name not in listed:
            hint = suggest(name, listed, "List it in inputs too.")
            raise section.error("held", f"{name!r} is not an input. {hint}")
    if resting and section.flag("discrete"):
        raise document.error(
            "steady_state", "is not supported for a map. Begin it earlier instead."
        )
    states = tuple(state_names(section))

    def rates_in(scope: Scope) -> tuple[sympy.Expr, ...]:
        net = net_rates(read_flows(section, scope))
        own = {x: scope.expression(equations, x, "0") for x in states}
        return tuple(added([own[x], net[x]]) if x in net else own[x] for x in states)

    reported = [*section.table("definitions"), *section.table("flows")]
    model = Model(
        states=states,
        varying=tuple(varying),
        static=tuple(static),
        inputs=inputs,
        rates=rates_in(scope),
        definitions={name: scope[name] for name in reported},
        discrete=section.flag("discrete"),
        held=tuple(name for name in inputs if name in held),
        resting_rates=rates_in(resting) if resting else (),
        process=read_process(document, scope),
        indexing=with_elements(document).indexing,
    )
    return _with_infusions(model, infused_states(document))


def _with_infusions(model: Model, infused: set[str]) -> Model:
    """Give each `infused` state a further state, which holds the rate of its infusion."""
    infusions = {state: INFUSION.format(state) for state in model.states if state in infused}

    def with_infusions(rates: Mapping[str, sympy.Expr]) -> dict[str, sympy.Expr]:
        return {**rates, **{x: rates[x] + sympy.Symbol(name) for x, name in infusions.items()}}

    rates = with_infusions(dict(zip(model.states, model.rates, strict=True)))
    model = replace(model, rates=tuple(rates.values()))
    if model.process:
        model = with_equations(model, with_infusions(model.process.equations))
    return with_states(model, dict.fromkeys(infusions.values(), sympy.S.Zero))


def with_switches(model: Model, ignore_thresholds: bool = False) -> Model:
    """Return the model with the switches that a mesh can hold, and with its thresholds.

    A map has neither, and a random model has no thresholds.
    """
    if model.discrete:
        return model
    switches = tuple(c for c in conditions_in(model.rates) if locatable(c, model))
    located = not (ignore_thresholds or model.process)
    return replace(
        model, switches=switches, thresholds=tuple(thresholds_in(model)) if located else ()
    )
