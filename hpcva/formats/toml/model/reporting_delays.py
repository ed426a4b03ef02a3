"""A measurement's `delay`: the time from what it counts to the report."""

from collections.abc import Sequence

import sympy

from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.delay_distributions import Convolution, Distribution, Gamma, Lognormal, Tabulated
from hpcva.problem.delays.memory import Setting
from hpcva.problem.groups import Group
from hpcva.problem.measurements import Measurement
from hpcva.problem.model import exact
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import Timeline
from hpcva.problem.variables import Interval

MAX_DELAYS = 4  # that follow one another in one series
MAX_WEIGHTS = 200  # of one delay
UNIT_SPACING = 1.0  # of weights, where the input states none. The reports must then bear it out.
_FAMILIES = {"gamma": Gamma, "lognormal": Lognormal}
_EXAMPLE = "{ mean = 8, sd = 4 } or { weights = [0.2, 0.5, 0.3] }"
# Other parameters in which delays are published, and how those give the mean and the SD.
_CONVERSIONS = {
    ("meanlog", "sdlog", "mu", "sigma"): (
        "mean = exp(meanlog + sdlog**2 / 2) and sd = mean * sqrt(exp(sdlog**2) - 1)"
    ),
    ("shape", "rate", "scale"): "mean = shape / rate and sd = sqrt(shape) / rate",
}


def read_delays(
    entry: Section, scope: Scope, timeline: Timeline, discrete: bool, over: float | str
) -> tuple[Distribution, ...]:
    """Read a series' delays, which follow one another. Those of no length are left out."""
    tables = delay_tables(entry)
    if len(tables) > MAX_DELAYS:
        raise entry.error("delay", f"lists over {MAX_DELAYS} delays. Merge some of them.")
    delays = []
    for table in tables:
        _check_keys(table)
        if "weights" in table:
            spacing = stated_spacing(table, timeline, discrete, over) or UNIT_SPACING
            delays.append(_tabulated(table, scope, spacing))
        else:
            delays.append(_parametric(table, scope))
    if len({delay.step for delay in delays if isinstance(delay, Tabulated)}) > 1:
        raise entry.error("delay", "lists weights of different steps. Give them all one step.")
    return tuple(delay for delay in delays if not delay.mean.is_zero)


def delay_tables(entry: Section) -> list[Section]:
    """Return the table of each of a series' delays."""
    return [item.table("delay", _EXAMPLE) for item in entry.items("delay")]


def delay_moments(
    problem: Problem, measurement: Measurement, groups: Sequence[Group]
) -> tuple[Interval, Interval]:
    """Return the ranges of the mean and of the SD of a series' whole delay, in some groups."""
    bounds = {unknown.name: unknown.bounds for unknown in problem.static}
    setting = Setting(problem.model, problem.timeline, bounds, [group.values for group in groups])
    whole = Convolution(*measurement.delays)
    return setting.extremes(whole.mean), setting.extremes(whole.sd)


def _check_keys(table: Section) -> None:
    """Refuse an unknown key. One of another parametrisation must not pass for a misspelt `mean`."""
    for keys, conversion in _CONVERSIONS.items():
        if key := next((key for key in keys if key in table), None):
            raise table.error(key, f"a delay is given by its own mean and SD. Use {conversion}.")
    table.allow("mean", "sd", "family", "weights", "step")


def _parametric(table: Section, scope: Scope) -> Distribution:
    """Read a delay that is given by its mean and its SD."""
    if "step" in table:
        raise table.error("step", "is the spacing of weights. Give those, or remove it.")
    family = _FAMILIES[table.choice("family", list(_FAMILIES), "gamma")]
    mean = _amount(table, "mean", scope)
    sd = _amount(table, "sd", scope)
    if mean.is_zero and sd.is_positive:
        raise table.error("mean", "is 0, which no delay with an sd can have. Correct one of them.")
    return family(mean, sd)


def _tabulated(table: Section, scope: Scope, spacing: float) -> Tabulated:
    """Read a delay that is given by the weights of 0, 1, 2, ... steps."""
    for key in ("mean", "sd", "family"):
        if key in table:
            raise table.error(key, "is not for a delay that has weights. Remove one of the two.")
    if len(table.array("weights")) > MAX_WEIGHTS:
        raise table.error(
            "weights", f"has over {MAX_WEIGHTS} items. Give fewer, a longer step apart."
        )
    weights = [_amount(item, "weights", scope) for item in table.items("weights")]
    if sympy.Add(*weights).is_zero:
        raise table.error("weights", "needs one above zero. Give some such as [0.2, 0.5, 0.3].")
    return Tabulated(exact(spacing), *weights)


def stated_spacing(
    table: Section, timeline: Timeline, discrete: bool, over: float | str
) -> float | None:
    """Return the time from one weight to the next, if the input's keys leave no doubt of it.

    A short `step` in [time] is only a mesh, and says nothing of how the weights were tabulated.
    """
    step = timeline.step
    if "step" in table:
        return table.duration("step")
    if step and (discrete or step >= 1 or step == over):
        return step
    return UNIT_SPACING if over == UNIT_SPACING else None


def _amount(table: Section, key: str, scope: Scope) -> sympy.Expr:
    """Read a number or an expression, and refuse a number below zero."""
    value = scope.expression(table, key)
    if value.is_negative:
        raise table.error(key, f"cannot be negative, as {float(value):g} is. Correct it.")
    return value
