"""The times at which a group's states are estimated."""

from dataclasses import dataclass

import numpy as np

from hpcva.arrays import Floats, nearest, with_midpoints
from hpcva.problem.timeline import Timeline

# How many steps the baseline gets at least, where none is asked for. A lower order needs more.
_STEPS = {"lobatto": 100, "radau": 200, "trapezoid": 400, "simpson-hermite": 100, "flow": 100}
SCHEMES = tuple(_STEPS)
_GRADE = 20  # over that number: the longest step, as a share of the time since the last break
_CUTS = 4  # of each gap between samples at least, so that the path between them is resolved
_MANY_SAMPLES = 500  # beyond which the samples resolve the path themselves, and two cuts do
_ROUNDING = 1e-6  # of a step, by which a gap may pass a whole number of them
_TYPED = 0.01  # the same, where steps are equal: their length may be typed with few digits


def mesh_for(timeline: Timeline, scheme: str, samples: Floats, breaks: Floats) -> Floats:
    """Return a mesh that holds the `samples`' times, and the `breaks` in the model's smoothness."""
    samples = np.unique(samples[timeline.covers(samples)])
    breaks = np.unique(breaks[timeline.covers(breaks)])
    grid = timeline.grid
    required = merged(timeline, grid[[0, -1]], breaks, samples)
    if timeline.fewest_steps:
        mesh = equal_steps(timeline, timeline.length / timeline.fewest_steps, breaks, samples)
    elif timeline.step is None:
        mesh = _graded(required, merged(timeline, grid[:1], breaks), _STEPS[scheme])
    else:
        mesh = _grid_with(grid, required, breaks, timeline)
    if scheme != "simpson-hermite":
        return mesh
    # Its blocks are two equal steps, with no break between them.
    if timeline.step is not None:
        on_grid = len(mesh) == len(grid) and np.abs(mesh - grid).max() <= timeline.resolution
        if on_grid and not (nearest(grid, breaks) % 2).any():
            return mesh
        mesh = _grid_with(grid[::2], required, breaks, timeline)
    return with_midpoints(mesh)


def random_mesh(timeline: Timeline, scheme: str, samples: Floats, breaks: Floats) -> Floats:
    """Return the mesh of a random model in continuous time.

    Its fit halves every step for as long as that matters, and so needs only a coarse mesh.
    Where two cuts of each gap would make too few steps, the mesh is the usual one.
    """
    required = _ends(timeline, breaks, samples)
    if timeline.step or timeline.fewest_steps or 2 * len(required) <= _STEPS[scheme]:
        return mesh_for(timeline, scheme, samples, breaks)
    fewest = 2 if len(required) <= _MANY_SAMPLES else 1
    counts = np.ceil(np.diff(required) / timeline.length * _STEPS[scheme] - _TYPED)
    return subdivided(required, np.maximum(counts, fewest))


def register_mesh(timeline: Timeline, scheme: str, samples: Floats, breaks: Floats) -> Floats:
    """Return the mesh of a model that has a shift register.

    Every shift is a break, and every node holds all the cells. So steps are not graded after the
    breaks, and a gap is cut only as far as the scheme needs for the whole baseline.
    """
    if timeline.step or timeline.fewest_steps:
        return mesh_for(timeline, scheme, samples, breaks)
    mesh = equal_steps(timeline, timeline.length / _STEPS[scheme], breaks, samples)
    return with_midpoints(mesh) if scheme == "simpson-hermite" else mesh


def equal_steps(timeline: Timeline, longest: float, *required: Floats) -> Floats:
    """Return a mesh that cuts each gap between some times into the fewest steps that are equal."""
    ends = _ends(timeline, *required)
    return subdivided(ends, np.ceil(np.diff(ends) / longest - _TYPED))


def _ends(timeline: Timeline, *sets: Floats) -> Floats:
    """Return the timeline's two ends, merged with those of some times that lie between."""
    within = (np.unique(times[timeline.covers(times)]) for times in sets)
    return merged(timeline, timeline.grid[[0, -1]], *within)


def subdivided(ends: Floats, parts: Floats | int) -> Floats:
    """Return the times that cut each gap between some `ends` into so many equal steps, or one."""
    counts = np.broadcast_to(np.maximum(parts, 1), len(ends) - 1)
    places = np.r_[0, counts.cumsum()]
    return np.interp(np.arange(places[-1] + 1), places, ends)


def merged(timeline: Timeline, *sets: Floats) -> Floats:
    """Return the union, in which an earlier set's time stands for any that hardly differs."""
    union = sets[0]
    for times in sets[1:]:
        times = times[np.diff(times, prepend=-np.inf) > timeline.resolution]
        new = np.abs(union[nearest(union, times)] - times) > timeline.resolution
        union = np.union1d(union, times[new])
    return union


def _grid_with(grid: Floats, required: Floats, breaks: Floats, timeline: Timeline) -> Floats:
    """Return the grid with more times in it. A time of the grid gives way to one that is very near.

    Where the two differ by rounding alone, it gives way to a break only: step(t - 2.1) must be 1
    at the time that stands for 2.1.
    """
    closest = grid[nearest(grid, required)]
    rounded = (np.abs(closest - required) <= timeline.resolution) & ~np.isin(required, breaks)
    required = np.where(rounded, closest, required)
    replaced = np.abs(required[nearest(required, grid)] - grid) <= timeline.rounding
    return np.union1d(grid[~replaced], required)


@dataclass(frozen=True)
class _Clock:
    """A clock on which each step takes one unit: even, then logarithmic, then even again.

    At an age a since the last break, a step is `grade` a long, within `shortest` and `longest`.
    """

    shortest: Floats
    longest: float
    grade: float

    def ticks(self, age: Floats) -> Floats:
        step = np.clip(self.grade * age, self.shortest, self.longest)
        early = np.minimum(age, self.shortest / self.grade)
        late = np.maximum(age - self.longest / self.grade, 0)
        return (
            early / self.shortest + np.log(step / self.shortest) / self.grade + late / self.longest
        )

    def age(self, ticks: Floats) -> Floats:
        """Return the inverse of `ticks`."""
        scaled = ticks * self.grade
        turn = 1 + np.log(self.longest / self.shortest)
        graded = self.shortest * np.minimum(scaled, 1) * np.exp(np.clip(scaled, 1, turn) - 1)
        return (graded + self.longest * np.maximum(scaled - turn, 0)) / self.grade


def _graded(required: Floats, breaks: Floats, steps: int) -> Floats:
    """Return a mesh that cuts each gap between the `required` times into several steps.

    After a break, steps begin short and grow geometrically. The first samples after it show how
    fast the user expects things to change.
    """
    longest = (required[-1] - required[0]) / steps
    grade = _GRADE / steps
    last_break = breaks[np.searchsorted(breaks, required[:-1], side="right") - 1]
    first_gap = required[np.searchsorted(required, last_break) + 1] - last_break
    shortest = np.minimum(grade * first_gap, longest)

    clock = _Clock(shortest, longest, grade)
    begin = clock.ticks(required[:-1] - last_break)
    end = clock.ticks(required[1:] - last_break)
    fewest = _CUTS if len(required) <= _MANY_SAMPLES else 2
    counts = np.maximum(np.ceil(end - begin - _ROUNDING), fewest).astype(int)

    gap = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(gap)) - (np.cumsum(counts) - counts)[gap]) / counts[gap]
    ages = _Clock(shortest[gap], longest, grade).age(begin[gap] + share * (end - begin)[gap])
    return np.append(np.where(share == 0, required[gap], last_break[gap] + ages), required[-1])
