"""The events that shift registers, and the reports that must keep time with them."""

import math

from hpcva.problem.groups import SHIFT, Event
from hpcva.problem.measurements import Measurement
from hpcva.problem.model import Model, Shift, exact, names_in
from hpcva.problem.timeline import Timeline


def shift_events(model: Model, timeline: Timeline, until: float) -> tuple[Event, ...]:
    """Return every shift from the start until a time, which for a forecast lies past the stop."""
    start = timeline.start
    events = []
    for shift in filter(None, (memory.shift for memory in model.memories)):
        last = math.floor((until - start + timeline.resolution) / shift.step)
        for count in range(0 if shift.at_start else 1, last + 1):
            time = exact(start + count * shift.step)
            events.append(Event(SHIFT, time, shift.changes, begun=exact(start)))
    return tuple(events)


def timing_shift(model: Model, measurement: Measurement) -> Shift | None:
    """Return the shift at whose times a series must be reported, if it has tabulated weights."""
    read = names_in([measurement.expression])
    shifts = (memory.shift for memory in model.memories if read.intersection(memory.states))
    return next((shift for shift in shifts if shift and shift.times_reports), None)
