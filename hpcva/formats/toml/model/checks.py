"""Check the parts of a problem against one another, and against what can be solved."""

from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter

import numpy as np
import sympy

from hpcva.formats.toml.model.order_of_use import describe_cycle
from hpcva.formats.toml.syntax.groups import naming_group
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.functions import Step
from hpcva.problem.groups import Group
from hpcva.problem.model import TIME, names_in
from hpcva.problem.problem import Problem
from hpcva.problem.thresholds import state_switches
from hpcva.problem.timeline import MAX_TIMES
from hpcva.problem.trees import parts_of
from hpcva.simulate.conservation import conserved
from hpcva.simulate.switches import jumps_at, unknown_times

MAX_RUNGS = 10_000_000  # of all paths together
MAX_HESSIAN = 2_000_000_000  # entries of the band and the border: 16 GB
MAX_STATIC = 5_000  # of all groups together, whose covariance is a full matrix
_LOCAL_ROW = 400  # entries in a row of a local model's sparse factor, as a large grid has
_MAP_ROUNDING = 1e-6  # steps, by which an event may miss a step of a map
_SMOOTH = "Write 1 / (1 + exp(-x / w)) for step(x), with a width w that a few steps resolve"


def check_problem(document: Section, problem: Problem) -> None:
    """Make all the checks that need no data."""
    time = document.table("time")
    anneal = document.table("anneal")
    timeline = problem.timeline
    if problem.model.discrete and "scheme" in anneal:
        raise anneal.error("scheme", "a discrete map needs no scheme. Remove it.")
    if problem.ladder.starts == "direct" and problem.varying:
        raise anneal.error("starts", 'a time-varying unknown needs the anneal. Use "varied".')
    steps = round(timeline.length / timeline.step) if timeline.step else 0
    if problem.scheme == "simpson-hermite" and steps % 2:
        raise time.error(
            "stop",
            f"simpson-hermite needs an even number of steps, not {steps}. "
            'Move stop by one step, or use scheme = "lobatto".',
        )
    states = [state for group in problem.groups for state in group.states]
    if not any(variable.width for variable in (*states, *problem.varying, *problem.static)):
        raise document.error("states", "every bound is closed, so nothing is unknown. Widen some.")
    if problem.ladder.paths * len(problem.ladder.betas) > MAX_RUNGS:
        raise anneal.error(
            "paths", f"this makes over {MAX_RUNGS:,} rungs in all. Lower paths or beta_max."
        )
    if problem.grouped and len(problem.static_labels) > MAX_STATIC:
        raise document.error(
            "unknowns", f"the groups have over {MAX_STATIC:,} static unknowns. Share more of them."
        )
    check_size(document, problem, [steps + 1] * len(problem.groups))
    _check_differentiable(document, problem)
    check_events(document, problem)
    for group in problem.groups:
        _check_initial_formulas(document, group)


def check_events(document: Section, problem: Problem) -> None:
    """Refuse the events and the switches that the model cannot follow."""
    for group in problem.groups:
        _check_times(document, problem, group)
        _check_triggers(document.table("events"), problem, group)


def _check_triggers(events: Section, problem: Problem, group: Group) -> None:
    """Refuse triggered events where they cannot be followed."""
    for event in group.events if problem.model.queues else ():
        if event.cycle:
            raise events.error(
                event.name,
                "steady dosing is not supported beside an event that has when. List enough of the "
                "earlier doses instead.",
            )


def _check_initial_formulas(document: Section, group: Group) -> None:
    """Refuse initial values that are written in one another in a circle."""
    needs = {
        state.name: names_in([state.formula]) for state in group.states if state.formula is not None
    }
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        circle = describe_cycle(error.args[1])
        raise document.error(
            "states", f"circular initial values: {circle}. Break the circle."
        ) from None


def check_size(document: Section, problem: Problem, counts: list[int]) -> None:
    """Refuse a problem that is too large, if its groups' meshes have these `counts` of times."""
    model = problem.model
    step = problem.timeline.length / max(counts)
    periods = [m.over / step for m in problem.measurements if not isinstance(m.over, str)]
    shared = sum(not unknown.each for unknown in problem.varying) * max(counts)
    size = sum(counts) * len(model.dynamic) + len(problem.static_labels)
    band = int(max(3, *periods, 0)) * len(model.dynamic)
    row = band + len(model.static)
    remedy = "Take a longer step, a shorter baseline, or fewer states or groups."
    if problem.is_local:
        states = set(model.states)
        reads = {m.name: len(names_in([m.expression]) & states) for m in problem.measurements}
        widest = max(reads, key=reads.__getitem__, default="")
        joined = band * (reads.get(widest, 0) / len(model.dynamic)) ** 2  # its share of the band
        row = _LOCAL_ROW + int(joined)
        if joined > _LOCAL_ROW:
            remedy += f" Or leave out the series {widest}, which joins {reads[widest]:,} states."
    if sum(counts) > MAX_TIMES or size * (row + shared) > MAX_HESSIAN:
        raise document.table("time").error(
            "step",
            f"the problem is too large: {size:,} unknowns at {sum(counts):,} times, where the "
            f"limits are {MAX_TIMES:,} times and {MAX_HESSIAN:,} entries in the Hessian. {remedy}",
        )


def check_steady_states(document: Section, problem: Problem) -> None:
    """Refuse the steady states that are not supported. The problem must have its data."""
    model = problem.model
    rows = problem.observations
    measured = set(rows.group[np.isinf(rows.time)].tolist())
    if measured and (model.discrete or any(m.total for m in problem.measurements)):
        raise document.error(
            "measurements",
            "a steady state cannot be measured in a map, or beside totals in a model that "
            'switches or has the scheme "flow". Move [time] stop to where the model has settled, '
            "and measure there.",
        )
    if measured and model.queues:
        raise document.error(
            "measurements",
            "a steady state cannot be measured beside an event that has when. Move [time] stop to "
            "where the model has settled, and measure there.",
        )
    if measured and any(memory.fixed for memory in model.memories):
        raise document.error(
            "measurements",
            "a steady state cannot be measured beside a fixed delay. Move [time] stop to where the "
            "model has settled, and measure there.",
        )
    for index, group in enumerate(problem.groups):
        _check_conserved(document, problem, group, model.resting_rates, row=0)
        if index in measured:
            _check_conserved(document, problem, group, model.rates, row=-1)


def _check_conserved(
    document: Section, problem: Problem, group: Group, rates: tuple[sympy.Expr, ...], row: int
) -> None:
    """Refuse rates whose conserved totals, at one end of the mesh, depend on an unknown."""
    if not rates:
        return
    knowns = np.r_[group.times[row], group.inputs[row]]
    counts = {len(conserved(problem, group, rates, knowns, vary)) for vary in (True, False)}
    if len(counts) > 1:
        raise document.error(
            "model",
            "a steady state is not supported where the total that the equations conserve "
            "depends on an unknown, as with an unknown volume. Write the states as "
            "amounts, or use a long run in its place.",
        )


def switch_cautions(problem: Problem) -> Iterator[str]:
    """Yield a caution for each step() that makes a rate jump at times that nothing locates."""
    model = problem.model
    if model.discrete or model.process:
        return
    calls = parts_of(model.rates, Step)
    unlocated = {call.args[0] for call in calls} - {*model.switches, *model.thresholds}
    of_delays = {*model.memory_states, *model.lagged}
    for condition in sorted(unlocated, key=str):
        variables = names_in([condition]) & {TIME, *model.inputs, *model.dynamic, *model.static}
        if variables & {*model.moving, *model.held} and jumps_at(model.rates, condition):
            shown = {"a delay" if name in of_delays else name for name in variables}
            yield (
                f"A step() that depends on {', '.join(sorted(shown))} switches at times that "
                "the mesh does not hold, so estimates may be off and intervals wrong."
            )


def check_early_events(document: Section, problem: Problem) -> None:
    """Refuse an event before the start, unless open initial values can stand for what it did."""
    timeline = problem.timeline
    for group in problem.groups:
        states = [state for state in group.states if state.name not in problem.added_states]
        if all(state.formula is None and state.initial[0] < state.initial[1] for state in states):
            continue
        for event in group.events:
            if event.time.is_number and event.time < timeline.start - timeline.resolution:
                whose = naming_group("of", group.label)
                raise document.table("events").error(
                    event.name,
                    f"the one{whose} at {timeline.label(float(event.time))} comes before [time] "
                    "start, so the states would lack it. Move start earlier; or if the initial "
                    f"values allow for it, give the event from = {timeline.label(timeline.start)}.",
                )


def check_troughs(document: Section, problem: Problem) -> None:
    """Refuse a sample just before a group's first event, if that is a steady dose.

    It would see the states as they are with no dose at all.
    """
    rows = problem.reports
    resolution = problem.timeline.resolution
    early = np.array([measurement.before_events for measurement in problem.measurements])
    for index, group in enumerate(problem.groups):
        timed = [event for event in group.declared_events if event.time.is_number]
        first = min(timed, key=lambda event: float(event.time), default=None)
        if first is None or not first.cycle:
            continue
        simultaneous = (rows.group == index) & (np.abs(rows.time - float(first.time)) <= resolution)
        if (simultaneous & (early[rows.series] | (rows.before > 0))).any():
            raise document.table("events").error(
                first.name,
                f"a sample comes just before the first steady dose (SS), at "
                f"{problem.timeline.label(float(first.time))}, when no drug has been given. For a "
                "trough, give the steady dose one period earlier, with a count of 2.",
            )


def _check_differentiable(document: Section, problem: Problem) -> None:
    """Refuse an unknown that stands only inside a step(), unless it is the time of a switch.

    The cost has no derivative by such an unknown, so no solver could move it.
    """
    model = problem.model
    expressions = [*problem.equations, *(m.expression for m in problem.measurements)]
    gates = {call: sympy.Dummy() for call in parts_of(expressions, Step)}
    if not gates:
        return
    smooth = [expression.xreplace(gates) for expression in expressions]
    conditions = [t.condition for t in problem.triggers]
    if model.process:
        conditions += state_switches(model)
    stuck = names_in(expressions) - names_in(
        [*smooth, *model.switches, *model.thresholds, *conditions]
    )
    for unknown in (*problem.varying, *problem.static):
        if unknown.name in stuck and unknown.width:
            raise document.table("unknowns").error(
                unknown.name,
                "stands only inside a step(), where it can be estimated only as the time of a "
                f"switch in a differential equation, as in step(t - {unknown.name}). {_SMOOTH}.",
            )


def _check_times(document: Section, problem: Problem, group: Group) -> None:
    """Refuse times of events and switches that the model or its scheme cannot follow."""
    timeline = problem.timeline
    step = problem.timeline.step or 1
    for _, (earliest, _), event in unknown_times(problem, group):
        if problem.model.discrete:
            raise document.error(
                "events", "a map's events need known times. Compare some in a [study]."
            )
        if problem.scheme == "simpson-hermite":
            raise document.table("anneal").error(
                "scheme",
                'simpson-hermite cannot follow a switch at an unknown time. Use "lobatto".',
            )
        if event and -np.inf < earliest < timeline.start - timeline.resolution:
            raise document.table("events").error(
                event.name,
                "may come before [time] start. Start earlier, or narrow its time's bounds.",
            )
    if not problem.model.discrete:
        return
    for event in group.events:
        steps = (float(event.time) - timeline.start) / step
        if abs(steps - round(steps)) > _MAP_ROUNDING:
            raise document.table("events").error(
                event.name, "must fall on the map's steps. Move it."
            )
