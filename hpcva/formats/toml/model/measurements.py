"""The [measurements] and [constraints] tables: expressions that are held to given values."""

from hpcva.errors import suggest
from hpcva.formats.toml.model.closed_days import DAYS, read_closed
from hpcva.formats.toml.model.noise import NOISE_KEYS, with_noise
from hpcva.formats.toml.model.reporting_delays import read_delays
from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import is_whole, read_steps
from hpcva.problem.measurements import SINCE_PREVIOUS, Constraint, Measurement
from hpcva.problem.timeline import CALENDAR, Timeline
from hpcva.problem.variables import Variable

MAX_PERIOD = 1_000  # steps in a total, all of which it couples in the Hessian
_MAX_NAME_LENGTH = 200
_EFFECT_BOUNDS = (-1.0, 2.0)  # of a weekday's effect: from no reports to three times the usual
_KEYS = (
    "of",
    "column",
    "where",
    *NOISE_KEYS,
    "over",
    "delay",
    "independent",
    "weekday",
    "closed",
    "steady",
    "before_events",
)
_CONSTRAINED_ROWS = {"all": slice(None), "start": slice(1), "end": slice(-1, None)}


def read_measurements(
    section: Section, scope: Scope, timeline: Timeline, discrete: bool
) -> tuple[Measurement, ...]:
    """Read the [measurements] table, which must have at least one entry."""
    measurements = tuple(
        _measurement(name, entry, scope, timeline, discrete)
        for name, entry in section.tables('{ of = "x", sigma = 1 }')
    )
    if not measurements:
        raise section.error(None, "nothing is measured. Add a line such as x = { sigma = 1 }.")
    return measurements


def read_constraints(section: Section, scope: Scope) -> tuple[Constraint, ...]:
    return tuple(_constraint(name, entry, scope) for name, entry in section.tables())


def _constraint(name: str, entry: Section, scope: Scope) -> Constraint:
    entry.allow("of", "equals", "sigma", "at")
    return Constraint(
        name=name,
        excess=scope.expression(entry, "of") - scope.expression(entry, "equals"),
        sigma=entry.positive("sigma"),
        rows=_CONSTRAINED_ROWS[entry.choice("at", list(_CONSTRAINED_ROWS), "all")],
    )


def _read_period(entry: Section, timeline: Timeline, discrete: bool) -> float | str:
    """Read `over`: a duration, the name of a period, or 0 for a series that is no total."""
    if "over" not in entry:
        return 0.0
    over = entry.values["over"]
    named = [*CALENDAR, SINCE_PREVIOUS]
    if isinstance(over, str) and over.isalpha():
        if over not in named:
            raise entry.error(
                "over", f"is a duration, as 7 is for a week, or a name. {suggest(over, named)}"
            )
        if over in CALENDAR and timeline.origin is None:
            raise entry.error("over", "needs a calendar. Make [time] start and stop dates.")
        return over
    duration = entry.duration("over")
    step = timeline.step
    if step and (discrete or is_whole(duration / step)):
        duration = step * read_steps(step, entry, "over")
    if duration > min(timeline.length + timeline.resolution, MAX_PERIOD * (step or duration)):
        raise entry.error(
            "over", f"is longer than the baseline, or than {MAX_PERIOD:,} steps. Shorten it."
        )
    return duration


def _measurement(
    name: str, entry: Section, scope: Scope, timeline: Timeline, discrete: bool
) -> Measurement:
    over = _read_period(entry, timeline, discrete)
    entry.allow(*_KEYS)
    if not name.strip() or not name.isprintable() or len(name) > _MAX_NAME_LENGTH:
        raise entry.error(None, "a series' name is 1 to 200 printable characters. Rename it.")
    expression = scope.expression(entry, "of", name)
    for key in ("steady", "before_events"):
        if over and entry.flag(key):
            raise entry.error(key, "is for a value at one time, not a total. Remove it, or over.")
    closed = read_closed(entry, timeline, over)
    # The last open day's effect is minus the sum of the others'.
    days = [DAYS[day] for day in closed.open_weekdays[:-1]] if entry.flag("weekday") else []
    measurement = Measurement(
        name=name,
        column=entry.text("column", name),
        expression=expression,
        over=over,
        effects=tuple(
            Variable(f"{name}.{day}", _EFFECT_BOUNDS, _EFFECT_BOUNDS, guess=0.0) for day in days
        ),
        closed=closed,
        independent=entry.flag("independent"),
        steady=entry.flag("steady"),
        before_events=entry.flag("before_events"),
        delays=read_delays(entry, scope, timeline, discrete, over),
    )
    return with_noise(measurement, entry, scope)
