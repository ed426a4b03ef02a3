"""What a forecast is asked for: its horizon and its scenario."""

import datetime
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcva.errors import InputError, suggest
from hpcva.formats.subscripts import name_or_family
from hpcva.formats.toml.model.report_grids import step_of_reports
from hpcva.formats.toml.syntax.merging import as_section
from hpcva.formats.toml.syntax.section import Origin, Section
from hpcva.formats.toml.syntax.timeline import read_steps, read_time
from hpcva.problem.forecast import Horizon, Scaling
from hpcva.problem.model import names_in
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import Timeline

Moment = float | str | datetime.date
Factor = float | tuple[float] | tuple[float, Moment]  # perhaps with the time from which it acts
Factors = Mapping[str, Factor | Sequence[Factor]]

_MOST_VALUES = 300_000  # in one future of all groups, so that all the futures fit in 2.4 GB
_MOST_WHOLE_UNITS = 400  # of time that steps must meet: a year of days, but not one of hours
_ROUNDING = 1e-6  # of a step, so that a mesh whose steps divide a unit is not made finer


def read_horizon(problem: Problem, source: str, length: float) -> Horizon:
    """Return the steps of a forecast of this length. `source` names the store in an error."""
    section = as_section({"horizon": length}, Origin(source), ("forecast",))
    length = section.duration("horizon")
    step = problem.timeline.step or _step_like_the_mesh(problem, length)
    if problem.model.euler:  # whose steps must not be cut
        longest = max(np.diff(group.times).max() for group in problem.groups)
        if longest > step + problem.timeline.resolution:
            step = float(longest)
    step = step_of_reports(section, "horizon", problem, step)
    steps = read_steps(step, section, "horizon")
    model = problem.model
    quantities = len(model.dynamic) + len(model.definitions) + len(problem.measurements)
    if steps * quantities * len(problem.groups) > _MOST_VALUES:
        raise InputError(f"{source}: a horizon of {steps:,} steps is too long. Shorten it.")
    return Horizon(step, steps)


def _step_like_the_mesh(problem: Problem, length: float) -> float:
    """Return a step no longer than the meshes' that divides a unit of time, or else the length."""
    longest = min(np.diff(group.times).max() for group in problem.groups)
    span = 1 if length.is_integer() and length <= _MOST_WHOLE_UNITS else length
    return span / math.ceil(span / longest - _ROUNDING)


def read_scenario(problem: Problem, source: str, scale: Factors) -> list[Scaling]:
    """Read a scenario, which gives a factor or a list of them for some unknowns and inputs.

    A name acts in all groups, unless it has the label of one. A family stands for its elements.
    """
    if not isinstance(scale, Mapping):
        raise InputError(f"{source}: scale maps names to factors, as in {{'beta': 0.7}}.")
    scalable = _scalable(problem)
    event_times = names_in(event.time for group in problem.groups for event in group.events)
    scalings = []
    for label, (given, family) in _by_element(problem, source, scale).items():
        for entry in _factors(source, family or label, given):
            if label not in scalable:
                raise entry.error(
                    None, f"is not an unknown or an input. {suggest(label, scalable)}"
                )
            time = _first_time(entry, problem.timeline)
            name, group = scalable[label]
            if any(name in memory.unscalable for memory in problem.model.memories):
                raise entry.error(
                    None,
                    "sets a delay's length, or a delay reads its earlier value, which a scenario "
                    "cannot tell from its later one. Scale another, or write the change into the "
                    "equations with step().",
                )
            if name in event_times:
                raise entry.error(
                    None, "is the time of an event, which a scenario cannot move. Scale another."
                )
            scalings.append(Scaling(name, entry.number("factor"), time, group, family))
    return scalings


def _by_element(problem: Problem, source: str, scale: Factors) -> dict[str, tuple[Any, str]]:
    """Return each name's factors, and its family if it has them from that, having none itself."""
    model = problem.model
    own = {name_or_family(str(x), model.indexing.labels): given for x, given in scale.items()}
    if len(own) < len(scale):
        raise InputError(f"{source}: the scenario spells one name in two ways. Spell it alike.")
    names = (*model.varying, *model.static, *model.given_inputs)
    families = {x: element.family for x in names if (element := model.indexing.elements.get(x))}
    general = {name: (own[family], family) for name, family in families.items() if family in own}
    written_out = set(families.values())
    return general | {name: (given, "") for name, given in own.items() if name not in written_out}


def _scalable(problem: Problem) -> dict[str, tuple[str, int | None]]:
    """Return the name and the group for each label that a scenario may have. None is all groups."""
    model = problem.model
    names = (*model.varying, *model.static, *model.given_inputs)
    scalable: dict[str, tuple[str, int | None]] = {}
    for index, group in enumerate(problem.groups):
        for name in names:
            if not name.endswith(".mean"):  # The mean of a pool belongs to no group.
                scalable[group.labelled(name)] = (name, index)
    return scalable | {name: (name, None) for name in names}


def _factors(source: str, label: str, given: Any) -> list[Section]:
    """Return what a scenario gives for one label, as tables with a `factor` and perhaps `from`.

    A list of two numbers is refused, since it could be meant as a factor and its time.
    """

    def is_sequence(value: Any) -> bool:
        return isinstance(value, list | tuple)

    nested = is_sequence(given) and any(map(is_sequence, given))
    items = given if nested or isinstance(given, list) else [given]
    pairs = [item if is_sequence(item) else [item] for item in items]
    ambiguous = len(pairs) == 2 and not nested
    if ambiguous or any(len(pair) not in (1, 2) for pair in pairs):
        raise InputError(
            f"{source}: [scale] {label}: give a factor, a tuple (factor, first time), or a list of "
            "such tuples, as in [(0.5, 45), (2, 60)]."
        )
    tables = [dict(zip(("factor", "from"), pair, strict=False)) for pair in pairs]
    return [as_section(table, Origin(source), ("scale", label)) for table in tables]


def _first_time(entry: Section, timeline: Timeline) -> float:
    """Read the time from which a factor acts, which by default is the end of the fit."""
    if "from" not in entry:
        return timeline.stop
    time = read_time(timeline, entry, "from")
    if time < timeline.stop - timeline.resolution:
        raise entry.error("from", f"is in the past. Give {timeline.label(timeline.stop)} or later.")
    return time
