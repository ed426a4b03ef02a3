"""From doses to sudden changes: their repeats, infusions, steady dosing and resets.

An infusion is two events, which raise and lower a state that holds its rate. As in NONMEM, a reset
or a steady dose cancels what earlier doses have still to give.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import sympy

from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.groups import Event, Phase
from hpcva.problem.model import INFUSION, TIME, Model, exact, is_declared, names_in, substituted
from hpcva.problem.timeline import Timeline
from hpcva.problem.variables import UNBOUNDED, Interval

_MAX_CORNER_UNKNOWNS = 8  # in one time, since n of them have 2ⁿ corners to try


@dataclass(frozen=True)
class DosingContext:
    """The circumstances in which one group's doses act.

    Attributes:
        model: The equations.
        timeline: The fitted stretch of time.
        bounds: The bounds of each static unknown.
        initial: The initial value of each state that has just one.
    """

    model: Model
    timeline: Timeline
    bounds: Mapping[str, Interval]
    initial: Mapping[str, sympy.Expr]

    def extremes(self, time: sympy.Expr) -> Interval:
        """Return the least and the most that a time is at the corners of its unknowns' bounds."""
        names = sorted(names_in([time]))
        if len(names) > _MAX_CORNER_UNKNOWNS:
            return UNBOUNDED
        corners = product(*(self.bounds[name] for name in names))
        values = [substituted(time, dict(zip(names, at, strict=True))) for at in corners]
        numbers = [float(value) if value.is_real else math.inf for value in values]
        return min(numbers), max(numbers)


@dataclass(frozen=True)
class Dose:
    """One row of an entry of [events], before its repeats are written out.

    Attributes:
        name: The name of its entry.
        entry: The entry, which messages point to.
        time: When it is first given.
        changes: Each state's new value, in terms of the values just before.
        lag: How long after it is given it acts.
        duration: The length of its infusion, or zero for a bolus.
        every: The time between its repeats.
        count: How many times it is given.
        steady: Whether it has been repeated for ever before.
        reset: Whether the states first return to their initial values.
        earliest: The time before which its repeats are left out.
        rows_before: How many of the data's rows at its time precede it, if that matters.
    """

    name: str
    entry: Section
    time: sympy.Expr
    changes: Mapping[str, sympy.Expr]
    lag: sympy.Expr
    duration: sympy.Expr
    every: sympy.Expr
    count: int
    steady: bool
    reset: bool
    earliest: float
    rows_before: float | None

    def infusion_changes(self, sign: int) -> dict[str, sympy.Expr]:
        """Return the changes with which its infusion begins (`sign` 1) or ends (`sign` −1)."""
        changes = {}
        for state, new in self.changes.items():
            rate = INFUSION.format(state)
            changes[rate] = sympy.Symbol(rate) + sign * (new - sympy.Symbol(state)) / self.duration
        return changes


def expand_doses(doses: Sequence[Dose], setting: DosingContext) -> list[Event]:
    """Return the events that the doses stand for, in the order in which those at one time act.

    Resets come first, steady dosing next, and then the rest in the order given.
    """
    clearing = [(_known_time(dose), dose) for dose in doses if dose.reset or dose.steady]
    cleared = [(time, dose) for time, dose in clearing if time >= dose.earliest]
    events = [_reset_event(dose, time, setting) for time, dose in cleared if dose.reset]
    steady = [(time, dose) for time, dose in cleared if dose.steady]
    if len(dict(steady)) < len(steady):
        raise steady[-1][1].entry.error(
            "steady", "two steady doses share a time. Make them one event that adds both amounts."
        )
    events += [_steady_event(dose, time, setting) for time, dose in steady]
    for dose in doses:
        given = setting.extremes(dose.time)[0] + setting.timeline.resolution
        cancelled = min((time for time, _ in cleared if time > given), default=math.inf)
        if dose.changes:
            events += _repeats(dose, cancelled, setting)
    return events


def _known_time(dose: Dose) -> float:
    """Return the time of a reset or of a steady dose, which must be a number."""
    if not dose.time.is_number:
        raise dose.entry.error(
            "at", "must be known for a reset or a steady dose. Put its unknown part in lag."
        )
    return float(dose.time)


def _repeats(dose: Dose, cancelled: float, setting: DosingContext) -> Iterator[Event]:
    """Yield the events of each repeat of a dose, up to the time at which it is `cancelled`."""
    resolution = setting.timeline.resolution
    for number in range(dose.count):
        given = dose.time + _multiple(number, dose.every)
        time = given + dose.lag
        if setting.extremes(time)[1] < dose.earliest or not _precedes(
            dose, time, cancelled, setting
        ):
            continue
        # A table's own rows come before any dose that it only implies.
        implied = dose.rows_before is not None and (number or not dose.lag.is_zero)
        if dose.duration.is_zero:
            rows_before = math.inf if implied else dose.rows_before
            yield Event(dose.name, time, dose.changes, begun=given, rows_before=rows_before)
            continue
        end = time + dose.duration
        start = setting.timeline.start
        yield Event(dose.name, time, dose.infusion_changes(1), begun=given)
        under_way = time.is_number and time < start - resolution < setting.extremes(end)[1]
        if under_way:
            yield Event(dose.name, exact(start), dose.infusion_changes(1), begun=given)
        if _precedes(dose, end, cancelled, setting):
            yield Event(dose.name, end, dose.infusion_changes(-1), begun=given)


def _multiple(number: int, every: sympy.Expr) -> sympy.Expr:
    return exact(number * float(every)) if every.is_number else number * every


def _precedes(dose: Dose, time: sympy.Expr, cancelled: float, setting: DosingContext) -> bool:
    """Return whether a time is before `cancelled`, and refuse to let the unknowns decide that."""
    if math.isinf(cancelled):
        return True
    earliest, latest = setting.extremes(time)
    cutoff = cancelled - setting.timeline.resolution
    if earliest < cutoff and latest > cancelled:
        raise dose.entry.error(
            None,
            f"a dose may act before or after the reset or steady dose at "
            f"{setting.timeline.label(cancelled)}, which cancels it. Narrow the bounds of "
            f"{', '.join(sorted(names_in([time])))}.",
        )
    return earliest < cutoff


def _reset_event(dose: Dose, time: float, setting: DosingContext) -> Event:
    """Return the event that restores the initial value of each user's state and stops infusions."""
    model = setting.model
    states = [state for state in model.states if is_declared(state)]
    lacking = [state for state in states if state not in setting.initial]
    if lacking or model.resting_rates:
        cause = f"{lacking[0]} has no one initial value" if lacking else "there is a [steady_state]"
        raise dose.entry.error(
            "reset",
            f"a reset, as by EVID = 3 or 4, restores the initial values, but {cause}. Give each "
            "state an initial value, which may use unknowns but no inputs; or make each period a "
            "group.",
        )
    values = {state: setting.initial[state] for state in states}
    for _ in states:  # one initial value may be written in another
        values = {state: substituted(value, values) for state, value in values.items()}
        if names_in(values.values()).isdisjoint(states):
            break
    at_start = {TIME: setting.timeline.start}
    values = {state: substituted(value, at_start) for state, value in values.items()}
    return Event(
        dose.name, exact(time), values | _infusions_stopped(model), rows_before=dose.rows_before
    )


def _steady_event(dose: Dose, time: float, setting: DosingContext) -> Event:
    """Return the event that puts the states where a dose, repeated for ever, would leave them."""
    model = setting.model
    if changing := names_in(model.rates) & {TIME, *model.varying}:
        raise dose.entry.error(
            "steady",
            f"the equations change with {min(changing)}, so repeated doses (SS) lead to no steady "
            "state. List enough of the earlier doses instead.",
        )
    rest = dose.every - dose.lag - dose.duration
    if min(setting.extremes(rest)[0], setting.extremes(dose.lag)[0]) < -setting.timeline.resolution:
        raise dose.entry.error(
            "steady",
            "a steady dose (SS), with its lag and its infusion, must lie within one period (II). "
            "Narrow their bounds, or list enough of the earlier doses instead.",
        )
    phases = [] if dose.lag.is_zero else [Phase({}, dose.lag)]
    if dose.duration.is_zero:
        phases += [Phase(dose.changes, rest)]
    else:
        phases += [
            Phase(dose.infusion_changes(1), dose.duration),
            Phase(dose.infusion_changes(-1), rest),
        ]
    return Event(
        dose.name,
        exact(time),
        _infusions_stopped(model),
        cycle=tuple(phases),
        rows_before=dose.rows_before,
    )


def _infusions_stopped(model: Model) -> dict[str, sympy.Expr]:
    return dict.fromkeys(model.infusions, sympy.S.Zero)
