"""A measurement's `delay`: the time from what it counts to the report."""

import sympy

from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.delay_distributions import Distribution, Gamma, Lognormal, Tabulated
from hpcva.problem.model import exact
from hpcva.problem.timeline import Timeline

MAX_DELAYS = 4  # that follow one another in one series
MAX_WEIGHTS = 200  # of one delay
_FAMILIES = {"gamma": Gamma, "lognormal": Lognormal}
_EXAMPLE = "{ mean = 8, sd = 4 }"


def read_delays(
    entry: Section, scope: Scope, timeline: Timeline, discrete: bool, over: float | str
) -> tuple[Distribution, ...]:
    """Read a series' delays, which follow one another. Those of no length are left out."""
    tables = [item.table("delay", _EXAMPLE) for item in entry.items("delay")]
    if len(tables) > MAX_DELAYS:
        raise entry.error("delay", f"lists over {MAX_DELAYS} delays. Merge some of them.")
    delays = []
    for table in tables:
        if "weights" in table:
            delays.append(_tabulated(table, scope, _spacing(table, timeline, discrete, over)))
        else:
            delays.append(_parametric(table, scope))
    if len({delay.step for delay in delays if isinstance(delay, Tabulated)}) > 1:
        raise entry.error("delay", "lists weights of different steps. Give them all one step.")
    return tuple(delay for delay in delays if not delay.mean.is_zero)


def _parametric(table: Section, scope: Scope) -> Distribution:
    """Read a delay that is given by its mean and its SD."""
    if "step" in table:
        raise table.error("step", "is the spacing of weights. Give those, or remove it.")
    table.allow("mean", "sd", "family", "weights", "step")
    family = _FAMILIES[table.choice("family", list(_FAMILIES), "gamma")]
    return family(_amount(table, "mean", scope), _amount(table, "sd", scope))


def _tabulated(table: Section, scope: Scope, spacing: float) -> Tabulated:
    """Read a delay that is given by the weights of 0, 1, 2, ... steps."""
    for key in ("mean", "sd", "family"):
        if key in table:
            raise table.error(key, "is not for a delay that has weights. Remove one of the two.")
    table.allow("weights", "step", "mean", "sd", "family")
    if len(table.array("weights")) > MAX_WEIGHTS:
        raise table.error(
            "weights", f"has over {MAX_WEIGHTS} items. Give fewer, a longer step apart."
        )
    weights = [_amount(item, "weights", scope) for item in table.items("weights")]
    if sympy.Add(*weights).is_zero:
        raise table.error("weights", "needs one above zero. Give some such as [0.2, 0.5, 0.3].")
    return Tabulated(exact(spacing), *weights)


def _spacing(table: Section, timeline: Timeline, discrete: bool, over: float | str) -> float:
    """Return the time from one weight to the next, where the input leaves no doubt of it.

    A short `step` in [time] is only a mesh, and says nothing of how the weights were tabulated.
    """
    step = timeline.step
    if "step" in table:
        return table.duration("step")
    if step and (discrete or step >= 1 or step == over):
        return step
    if over == 1:
        return 1.0
    raise table.error(
        "step", "is missing, so the weights' spacing is ambiguous. Give it, as step = 1 for days."
    )


def _amount(table: Section, key: str, scope: Scope) -> sympy.Expr:
    """Read a number or an expression, and refuse a number below zero."""
    value = scope.expression(table, key)
    if value.is_negative:
        raise table.error(key, f"cannot be negative, as {float(value):g} is. Correct it.")
    return value
