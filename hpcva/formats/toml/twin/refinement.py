"""A run without a fit, whose memories are made finer until that stops mattering."""

from collections.abc import Callable

import numpy as np

from hpcva.arrays import Floats
from hpcva.problem.delay_distributions import DelayError
from hpcva.simulate.layout import Layout
from hpcva.simulate.twin import TrueModel

_SETTLED = 6e-5  # of a peak. Errors fall about as 1 / N³, so the finer run is good to 1e-5.
_TOLERATED = 3e-4  # the same at the highest order, where the finer run is good to 1e-4
_HIGHEST_ORDER = 128  # past which compiling a memory takes longer than a fit
_NEGLIGIBLE = 1e-6  # of the largest peak: the least that any other counts as


def converged_run(
    model_at: Callable[[int], TrueModel], layout: Layout, seed: int
) -> tuple[Floats, Floats]:
    """Return the true vector and observations, given the true model at each refinement.

    Raises DelayError if even the finest memories differ from the next, and FloatingPointError.
    """
    refinement = 0
    run = model_at(refinement).run(layout, seed)
    model = model_at(refinement).model
    while model.approximate_memories and not model.process:
        refinement += 1
        coarser, run = run, model_at(refinement).run(layout, seed)
        model = model_at(refinement).model
        change = _change(layout, coarser, run)
        finest = max(model.approximate_memories, key=lambda memory: memory.order or 0)
        is_last = (finest.order or 0) >= _HIGHEST_ORDER
        if change <= (_TOLERATED if is_last else _SETTLED):
            break
        if is_last:
            raise DelayError(
                f"has a delay that cannot be followed accurately: with {finest.order} states, the "
                f"run still changes by {change:.1g} of its size. The delayed quantity jumps or "
                "swings too fast, or the run is chaotic. Give it a wider SD, or stop sooner.",
                finest.key,
            )
    return run


def _change(layout: Layout, first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> float:
    """Return the most by which a series or a user's state differs in two runs, over its peak."""
    problem = layout.problem
    own = problem.own_states
    masks = [problem.observations.series == series for series in range(len(problem.measurements))]

    def courses(z: Floats, reports: Floats) -> list[Floats]:
        return [*layout.natural(z, own, layout.nodes.shown).T, *(reports[rows] for rows in masks)]

    pairs = list(zip(courses(*first), courses(*second), strict=True))
    changes = np.array([np.abs(new - old).max(initial=0) for old, new in pairs])
    peaks = np.array([np.abs(new).max(initial=0) for _, new in pairs])
    return float((changes / np.maximum(peaks, _NEGLIGIBLE * peaks.max() + 1e-300)).max())
