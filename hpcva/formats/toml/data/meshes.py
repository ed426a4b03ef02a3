"""Give each group its mesh, once its samples and its inputs are known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from hpcva.arrays import Floats, parabola, summed, with_midpoints
from hpcva.formats.toml.model.checks import check_size
from hpcva.formats.toml.model.report_grids import check_report_times
from hpcva.formats.toml.model.signs import check_signs
from hpcva.formats.toml.syntax.section import Section
from hpcva.kernels.pulses import MAX_PULSE_TIMES, pulse_times
from hpcva.problem.delays.replays import with_replays
from hpcva.problem.groups import Group
from hpcva.problem.measurements import Observations
from hpcva.problem.mesh import equal_steps, mesh_for, random_mesh, register_mesh
from hpcva.problem.model import substituted
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import MAX_TIMES, Timeline
from hpcva.simulate.lagged_inputs import sources_and_lags
from hpcva.simulate.switches import switch_times

_PROBES = (np.arange(7) + 0.5) / 7  # the shares of a step at which an input is looked at
_RESOLVED = 0.05  # the share of an input's mean deviation that a step may miss
_ROUNDING = 1e-10  # a deviation below this share of an input's size counts as none
_SHORTENED = 0.9  # of `euler`: steps that are shorter on average make a noticeably different model


class Signal(Protocol):
    """One input of one group, as a function of time."""

    @property
    def corners(self) -> Floats:
        """The times at which it jumps or bends."""

    def __call__(self, times: Floats) -> Floats: ...


@dataclass(frozen=True)
class Sampled:
    """An input that is known at some times.

    It runs on a line from each value to the next, unless it is held until the next. Then `held` is
    the rounding of the times: a value takes effect that much before its own.
    """

    times: Floats
    values: Floats
    held: float | None = None

    @property
    def corners(self) -> Floats:
        if self.held is None:
            return self.times
        return self.times[1:][np.diff(self.values) != 0]

    def covers(self, timeline: Timeline) -> bool:
        """Return whether it is known throughout a timeline. A held value needs no later one."""
        if not len(self.times) or self.times[0] > timeline.start + timeline.rounding:
            return False
        return self.held is not None or self.times[-1] >= timeline.stop - timeline.rounding

    def __call__(self, times: Floats) -> Floats:
        if self.held is None:
            return np.interp(times, self.times, self.values)
        latest = np.searchsorted(self.times, times + self.held, "right") - 1
        return self.values[np.maximum(latest, 0)]


@dataclass(frozen=True)
class _Lagged:
    """An input's value a `lag` ago, or its first value while that is before the start."""

    source: Signal
    lag: float
    timeline: Timeline

    @property
    def corners(self) -> Floats:
        return np.r_[self.timeline.start, self.source.corners] + self.lag

    def __call__(self, times: Floats) -> Floats:
        earlier = times - self.lag + self.timeline.resolution
        return self.source(np.maximum(earlier, self.timeline.start))


def _with_lagged(problem: Problem, signals: Sequence[Sequence[Signal]]) -> list[list[Signal]]:
    """Return each group's signals for the inputs that are given, and then for the lagged ones."""
    complete = []
    for group, given in zip(problem.groups, signals, strict=True):
        lags = sources_and_lags(problem.model, group)
        complete.append([*given, *(_Lagged(given[i], lag, problem.timeline) for i, lag in lags)])
    return complete


def meshed(
    document: Section, problem: Problem, rows: Observations, signals: Sequence[Sequence[Signal]]
) -> Problem:
    """Return the problem with these observations, and with each group's signals on its mesh."""
    signals = _with_lagged(problem, signals)
    check_report_times(document, problem, rows)
    if euler := problem.model.euler:
        groups = _on_euler_steps(document, problem, euler, rows, signals)
    else:
        meshes = _chosen_meshes(document, problem, rows, signals)
        groups = list(map(_on_mesh, problem.groups, meshes, signals))
    problem = with_replays(replace(problem, groups=tuple(groups)))
    check_signs(document, problem)
    # A time that differs from the mesh's by rounding alone becomes the mesh's.
    mesh_times = problem.times[problem.point_at(rows.group, rows.time)]
    times = np.where(np.isinf(rows.time), np.inf, mesh_times)
    since = np.where(rows.since == rows.time, times, rows.since)
    return replace(problem, observations=replace(rows, time=times, since=since))


def unresolved(problem: Problem, signals: Sequence[Sequence[Signal]]) -> Iterator[str]:
    """Yield a caution for each input that does much between the times at which it is sampled.

    A model with `euler` reads its inputs at its own steps, but its reports may shorten those.
    """
    if euler := problem.model.euler:
        yield from _shortened_steps(problem, euler)
    if euler or problem.model.discrete:
        return
    names = []
    for group, inputs in zip(problem.groups, signals, strict=True):
        for name, signal in _interpolated(problem, inputs).items():
            errors = _step_errors(signal, group.times)
            if np.average(errors, weights=np.diff(group.times)) > _RESOLVED:
                names.append(name)
    for name in dict.fromkeys(names):
        yield (
            f"The input {name} changes within the steps by more than they can follow, so estimates "
            "may be off. Give [time] a shorter step."
        )


def _chosen_meshes(
    document: Section, problem: Problem, rows: Observations, signals: Sequence[Sequence[Signal]]
) -> list[Floats]:
    """Return each group's mesh, where the model does not define its own steps."""
    samples = [
        _sample_times(problem, rows[rows.group == i], signals[i]) for i in range(len(signals))
    ]
    breaks = [
        _breaks(problem, group, inputs)
        for group, inputs in zip(problem.groups, signals, strict=True)
    ]
    meshes = _meshes(document, problem, samples, breaks)
    if problem.refined_mesh and not problem.model.discrete:
        lacking = list(map(partial(_lacking_times, problem), problem.groups, meshes, signals))
        if any(map(len, lacking)):
            meshes = _meshes(document, problem, list(map(np.append, samples, lacking)), breaks)
    return meshes


def _on_euler_steps(
    document: Section,
    problem: Problem,
    euler: float,
    rows: Observations,
    signals: Sequence[Sequence[Signal]],
) -> list[Group]:
    """Return the groups on the steps that define their model, which no other key changes.

    As in pomp, each gap between reports or events is cut into the fewest equal steps that are no
    longer than `euler`. A held input keeps the value that it has at a step's start.
    """
    timeline = problem.timeline
    if timeline.length * len(problem.groups) > MAX_TIMES * euler:
        raise document.table("model").error("euler", f"makes over {MAX_TIMES:,} steps. Raise it.")
    groups = []
    for index, group in enumerate(problem.groups):
        own = rows[rows.group == index]
        events = [float(event.time) for event in group.events]
        mesh = equal_steps(timeline, euler, np.r_[events, own.time, own.since])
        inputs = _inputs_at(signals[index], with_midpoints(mesh))
        problem.model.hold_through_steps(inputs)
        groups.append(replace(group, times=mesh, inputs=inputs))
    return groups


def _shortened_steps(problem: Problem, euler: float) -> Iterator[str]:
    steps = len(problem.times) - len(problem.groups)
    mean = problem.timeline.length * len(problem.groups) / steps
    if mean < _SHORTENED * euler:
        yield (
            f"The model's steps are {mean:.3g} long on average, and not euler = {euler:g}, since "
            "each report or event ends one. Give an euler that divides the times between those."
        )


def _sample_times(problem: Problem, rows: Observations, signals: Sequence[Signal]) -> Floats:
    """Return the times of a group's values, with its inputs' corners if the mesh is free."""
    times = [rows.time, rows.since]
    if problem.timeline.step is None or problem.scheme == "flow":
        times += [signal.corners for signal in signals]
    return np.concatenate(times)


def _breaks(problem: Problem, group: Group, signals: Sequence[Signal]) -> Floats:
    """Return the known times of a group's switches, its events and its held inputs' jumps."""
    model = problem.model
    corners = {name: signal.corners for name, signal in zip(model.inputs, signals, strict=True)}
    span = (problem.timeline.start, problem.timeline.stop)
    all_corners = np.concatenate([[], *corners.values()]).tolist()
    switches = switch_times(model, group.values, span, partial(_inputs_at, signals), all_corners)
    events = [float(event.time) for event in group.events if event.time.is_number]
    jumps = [times for name, times in corners.items() if name in model.held]
    for source, lag in model.replays.values():
        if (own_lag := substituted(lag, group.values)).is_number:
            jumps.append(corners[source] + float(own_lag))
    return np.concatenate([switches, events, *jumps])


def _meshes(
    document: Section, problem: Problem, samples: list[Floats], breaks: list[Floats]
) -> list[Floats]:
    """Return each group's mesh. Raises InputError if they make the problem too large."""
    kind = random_mesh if problem.model.process else mesh_for
    if problem.model.has_register:
        kind = register_mesh
    choose = partial(kind, problem.timeline, problem.scheme)
    if problem.model.discrete:
        meshes = [problem.timeline.grid] * len(samples)
    elif all(unknown.each for unknown in problem.varying):
        meshes = list(map(choose, samples, breaks))
    else:  # a path that all groups share needs one mesh
        meshes = [choose(np.concatenate(samples), np.concatenate(breaks))] * len(samples)
    check_size(document, problem, list(map(len, meshes)))
    return meshes


def _lacking_times(
    problem: Problem, group: Group, mesh: Floats, signals: Sequence[Signal]
) -> Floats:
    """Return the times that a mesh needs to follow brief pulses, and its inputs within a step."""
    totalled = [measurement.expression for measurement in problem.measurements if measurement.over]
    times = [pulse_times([*problem.model.rates, *totalled], group.values, mesh)]
    for signal in _interpolated(problem, signals).values():
        corners = _within(signal.corners, mesh)
        steps = np.searchsorted(mesh, corners) - 1
        missed = corners[_step_errors(signal, mesh)[steps] > _RESOLVED]
        if len(missed) <= MAX_PULSE_TIMES:
            times.append(missed)
    return np.concatenate(times)


def _interpolated(problem: Problem, signals: Sequence[Signal]) -> dict[str, Signal]:
    """Return those of a group's inputs that are not held, by name."""
    named = zip(problem.model.inputs, signals, strict=False)  # They may lack the lagged ones.
    return {name: signal for name, signal in named if name not in problem.model.held}


def _step_errors(signal: Signal, mesh: Floats) -> Floats:
    """Return the mean error of each step's parabola, over the input's mean absolute deviation.

    The parabola runs through the input's values at the step's ends and its middle. The means are
    taken by the midpoint rule, on pieces that end at the probes and at the input's corners.
    """
    lengths = np.diff(mesh)
    probes = (mesh[:-1] + np.outer(_PROBES, lengths)).ravel()
    times = np.unique(np.concatenate([mesh, probes, _within(signal.corners, mesh)]))
    middles = (times[:-1] + times[1:]) / 2
    steps = np.maximum(np.searchsorted(mesh, middles) - 1, 0)
    values = signal(middles)
    knots = signal(with_midpoints(mesh))
    shares = (middles - mesh[steps]) / lengths[steps]
    interpolated = parabola(knots[2 * steps], knots[2 * steps + 1], knots[2 * steps + 2], shares)
    errors = summed(steps, np.abs(interpolated - values) * np.diff(times), len(lengths))
    deviation = np.average(np.abs(values - np.median(signal(probes))), weights=np.diff(times))
    rounding = _ROUNDING * np.abs(values).max() + 1e-300
    return errors / lengths / (deviation + rounding)


def _within(times: Floats, mesh: Floats) -> Floats:
    return times[(times > mesh[0]) & (times < mesh[-1])]


def _on_mesh(group: Group, mesh: Floats, signals: Sequence[Signal]) -> Group:
    return replace(group, times=mesh, inputs=_inputs_at(signals, with_midpoints(mesh)))


def _inputs_at(signals: Sequence[Signal], times: Floats) -> Floats:
    """Return a row for each time, with a column for each signal."""
    return np.reshape([signal(times) for signal in signals], (-1, len(times))).T
