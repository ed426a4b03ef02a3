"""The [time] table, and the keys of other tables that give times."""

from dataclasses import replace

import numpy as np

from hpcva.formats.toml.section import Section
from hpcva.problem.timeline import MAX_TIMES, Timeline


def read_timeline(section: Section, discrete: bool) -> Timeline:
    section.allow("start", "stop", "step")
    start = section.moment("start")
    step = section.duration("step") if "step" in section else 1.0 if discrete else None
    timeline = (
        Timeline(start, start, step) if isinstance(start, float) else Timeline(0, 0, step, start)
    )
    timeline = replace(timeline, stop=read_time(timeline, section, "stop"))
    if step is None:
        if timeline.length <= 1e4 * timeline.resolution:
            raise section.error("stop", "must lie after start. Move it later.")
        return timeline
    steps = timeline.length / step
    if steps < 1.5:
        raise section.error("stop", "must lie at least two steps after start. Move it later.")
    if steps >= MAX_TIMES:
        raise section.error("step", f"gives over {MAX_TIMES:,} times. Take a longer step.")
    stop = timeline.start + round(steps) * step
    if abs(steps - round(steps)) > 1e-3:
        raise section.error(
            "stop",
            "is not a whole number of steps after start. The nearest that is: "
            f"{timeline.label(stop)}. "
            'Or write the step as an exact fraction, such as "1/24".',
        )
    return replace(timeline, stop=stop)


def read_time(timeline: Timeline, section: Section, key: str) -> float:
    """A key that gives a time, in the same kind as the start."""
    moment = section.moment(key)
    if isinstance(moment, float) != (timeline.origin is None):
        kind = "number" if timeline.origin is None else "date"
        raise section.error(key, f"must be a {kind}, as [time] start is.")
    if isinstance(moment, float):
        return moment
    return float(timeline.from_dates(np.datetime64(moment, "s")))


def read_steps(step: float, section: Section, key: str) -> int:
    """A key that gives a duration, as a whole number of steps."""
    steps = section.duration(key) / step
    if steps > MAX_TIMES or abs(steps - round(steps)) > 1e-6 * steps:
        raise section.error(
            key, f"must be a whole number of time steps of {step:g}, up to {MAX_TIMES:,}."
        )
    return round(steps)
