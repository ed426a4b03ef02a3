"""The [time] table, and the keys of other tables that give times."""

import datetime
import math
from dataclasses import replace

import numpy as np
import sympy

from hpcva.formats.toml.syntax.merging import with_changes
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.model import TIME, exact
from hpcva.problem.timeline import MAX_TIMES, Timeline

_YEAR = 365.2425  # days, in the mean Gregorian year
_EPOCH = datetime.date(2000, 1, 1)
_NEW_YEAR = 0.5  # days after the epoch, at which the mean year begins
_FEWEST_STEPS = 2  # which a curvature needs
_SHORTEST = 1e4  # resolutions in a timeline, below which a mesh could not tell its times apart
_STEP_ROUNDING = 1e-6  # by which a count of steps may miss a whole number, as with 0.333333
STOP_ROUNDING = 1e-3  # steps, by which a typed stop may miss the grid


def read_timeline(section: Section, discrete: bool = False) -> Timeline:
    """Read the [time] table. A `discrete` model has a step of 1 by default."""
    section.allow("start", "stop", "step", "align", "fewest_steps")
    start = section.moment("start")
    step = 1.0 if discrete else None
    if "step" in section:
        step = section.duration("step")
    timeline = _empty_timeline(start, step)
    timeline = replace(timeline, stop=read_time(timeline, section, "stop"))
    if "fewest_steps" in section:
        if step is not None:
            raise section.error("fewest_steps", "a step already decides the mesh. Remove this.")
        fewest = section.integer("fewest_steps", _FEWEST_STEPS, _FEWEST_STEPS, MAX_TIMES)
        timeline = replace(timeline, fewest_steps=fewest)
    if step is None:
        if timeline.length <= _SHORTEST * timeline.resolution:
            raise section.error("stop", "must lie after start. Move it later.")
        return timeline
    steps = timeline.length / step
    if steps < _FEWEST_STEPS - 0.5:
        raise section.error("stop", "must lie at least two steps after start. Move it later.")
    if steps >= MAX_TIMES:
        raise section.error("step", f"gives over {MAX_TIMES:,} times. Take a longer step.")
    stop = timeline.start + round(steps) * step
    if abs(steps - round(steps)) > STOP_ROUNDING:
        raise section.error(
            "stop",
            "is not a whole number of steps after start. The nearest that is: "
            f"{timeline.label(stop)}. "
            'Or write the step as an exact fraction, such as "1/24".',
        )
    return replace(timeline, stop=stop)


def _empty_timeline(start: float | datetime.date, step: float | None) -> Timeline:
    """Return a timeline that stops where it starts."""
    if isinstance(start, float):
        return Timeline(start, start, step)
    if isinstance(start, datetime.datetime):
        return Timeline(0, 0, step, origin=start.replace(tzinfo=None), zone=start.utcoffset())
    return Timeline(0, 0, step, origin=start)


def aligned(document: Section) -> Section:
    """Apply `align`, which moves the start later, to a whole number of steps before the stop."""
    section = document.table("time")
    if not section.flag("align"):
        return document
    start = section.moment("start")
    step = section.duration("step")
    timeline = _empty_timeline(start, step)
    length = read_time(timeline, section, "stop") - timeline.start
    spare = max(length - step * math.floor(length / step + _STEP_ROUNDING), 0)
    moved = start + spare if isinstance(start, float) else start + datetime.timedelta(days=spare)
    return with_changes(document, [(("time", "start"), moved)], document.origin())


def year_of(section: Section) -> sympy.Expr | None:
    """Return the time in years, such as 2024.5 in early July, or None if [time] has no dates."""
    if (start := _empty_timeline(section.moment("start"), None).origin) is None:
        return None
    days = float(Timeline(0, 0, origin=_EPOCH).from_dates(np.datetime64(start, "s")))
    year_at_start = _EPOCH.year + (days - _NEW_YEAR) / _YEAR
    return exact(year_at_start) + sympy.Symbol(TIME) * exact(1 / _YEAR)


def read_time(timeline: Timeline, section: Section, key: str) -> float:
    """Read a time, which must be a date if the start is one, and otherwise a number."""
    moment = section.moment(key)
    if isinstance(moment, float) != (timeline.origin is None):
        kind = "number" if timeline.origin is None else "date"
        raise section.error(key, f"must be a {kind}, as [time] start is.")
    if isinstance(moment, float):
        return moment
    if isinstance(moment, datetime.datetime):
        if moment.tzinfo and timeline.zone is not None:
            moment = moment.astimezone(datetime.timezone(timeline.zone))
        moment = moment.replace(tzinfo=None)
    return float(timeline.from_dates(np.datetime64(moment, "s")))


def read_steps(step: float, section: Section, key: str) -> int:
    """Read a duration as a whole number of steps."""
    steps = section.duration(key) / step
    if steps > MAX_TIMES or not is_whole(steps):
        raise section.error(
            key, f"must be a whole number of time steps of {step:g}, up to {MAX_TIMES:,}."
        )
    return round(steps)


def is_whole(steps: float) -> bool:
    """Return whether a positive count of steps is a whole number, but for rounding."""
    return abs(steps - round(steps)) <= _STEP_ROUNDING * steps
