"""The range in which each state is expected: to start in, and to weigh its defects by.

The data show the size of the states that are measured. The model is run from a few random values
of the unknowns, and the runs that come nearest to those sizes show the size of the others. Bounds
only cut that range short, so loose ones do no harm.
"""

from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Interval, Variable
from hpcva.simulate.data_sizes import DataSizes
from hpcva.simulate.trial_runs import TrialRuns

_KEPT = 3  # trial runs: the fewest of which one may explode and one die out
_SIZE_LIMITS = 1e-30, 1e100  # within which a weight, the inverse square, is finite
_WORST_MISS = 99  # in the logarithm of a peak, so that a peak of zero has a finite miss
_MARGIN = 1.25  # by which a range is wider than the size that was seen
_NEGATIVE_RUN = 0.01  # of a state's size: a run that dips less below zero may do so by error
_SLACK = 10  # times the data's relative noise: the share of a range that measures its defects
_LEAST_SLACK = 1e-3  # with less, the ladder's first rung would be too stiff to search on


def with_ranges(problem: Problem) -> Problem:
    """Return the problem with a `typical` range for each state that needs one."""
    groups = []
    for index, group in enumerate(problem.groups):
        states = list(group.states)
        wanting = [row for row, state in enumerate(states) if _needs_range(problem, state)]
        if wanting:
            sizes, negative = _sizes(problem, index)
            tolerance = _tolerance(problem, index)
            for row in wanting:
                typical = _typical(states[row], sizes[row], negative[row])
                states[row] = replace(states[row], typical=typical, tolerance=tolerance)
        groups.append(replace(group, states=tuple(states)))
    return replace(problem, groups=tuple(groups))


def _needs_range(problem: Problem, state: Variable) -> bool:
    """A state needs none if it starts uniformly within its bounds, and its R_f is given."""
    return not (problem.ladder.starts == "uniform" and state.bounded and state.rf0)


def _tolerance(problem: Problem, group: int) -> float:
    """The more precise the data, the firmer the model must be held for its slack not to count."""
    slack = np.clip(_SLACK * problem.relative_noise(group), _LEAST_SLACK, 1)
    return float(np.exp2(np.round(np.log2(slack))))


def _typical(state: Variable, size: float, negative: bool) -> Interval:
    """Return a range of a power of two, so that machines which round differently still agree."""
    low, high = state.bounds
    width = float(np.exp2(np.ceil(np.log2(_MARGIN * size))))
    top = min(high, max(low, 0) + width)
    if negative or high <= 0 or low > -np.inf:
        return max(low, min(high, 0) - width), top
    return 0, top


def _sizes(problem: Problem, index: int) -> tuple[Floats, Mask]:
    """Return the size of each state of a group, and whether it goes below zero."""
    model = problem.model
    runs = TrialRuns(problem, index)
    data = DataSizes(problem, index, runs)
    measured = data.measured()
    known = measured.known
    initial, paths = runs.run(runs.initial(data.with_hidden(measured.sizes)))
    peaks = np.abs(paths).max(axis=0)
    with np.errstate(all="ignore"):
        misses = np.abs(np.log(peaks[known] / measured.sizes[known, None]))
    best = np.argsort(misses.clip(max=_WORST_MISS).sum(axis=0), kind="stable")
    if known.any():
        best = best[:_KEPT]
    # The runs that die out must not decide, and nor must one that explodes.
    second_highest = np.sort(peaks[:, best], axis=1)[:, -2]
    sizes = np.where(known, measured.sizes, second_highest)
    if model.memories:
        scaled = data.scaled_to_data(paths)
        sizes = model.pooled(np.where(known | np.isnan(scaled), sizes, scaled))
    sizes = np.maximum(sizes, np.median(np.abs(initial[:, best]), axis=1))
    for queue in model.queues:
        flags = [queue.armed, *(slot.tally for slot in queue.slots)]
        sizes[np.isin(model.states, flags)] = 1
    troughs = np.median(paths.min(axis=0)[:, best], axis=1)
    negative = measured.negative | (troughs < -_NEGATIVE_RUN * sizes)
    if process := model.process:  # a diffusion that starts near zero may cross it
        near_zero = np.abs(initial).min(axis=1) <= sizes / 2
        negative |= near_zero & ~known & np.isin(model.states, list(process.diffusion))
    return np.where(sizes > 0, sizes, sizes.max() or 1).clip(*_SIZE_LIMITS), negative
