"""Whether a hybrid model chatters at values that its unknowns may have.

A fit passes over such values. If the data lie among them, all that shows is a poor fit.
"""

import numpy as np

from hpcva.arrays import Floats
from hpcva.problem.problem import Problem
from hpcva.search.start_generator import StartGenerator
from hpcva.search.tuning import TUNING
from hpcva.simulate.failures import chattering_of
from hpcva.simulate.layout import Layout
from hpcva.simulate.runs import ROUGH

_TRIAL_RUNS = 20  # which seldom all miss a fifth of the space within the bounds


def chatter_everywhere(problem: Problem) -> str | None:
    """Return the place at which the first of some trial runs chatters, if they all fail."""
    layout = Layout(problem)
    error = chattering_of(layout, _trial_starts(layout), ROUGH)
    return str(error) if error else None


def chatter_anywhere(problem: Problem) -> str | None:
    """Return the place at which any of those runs chatters."""
    layout = Layout(problem)
    errors = (chattering_of(layout, [z], ROUGH) for z in _trial_starts(layout))
    return next((str(error) for error in errors if error), None)


def _trial_starts(layout: Layout) -> list[Floats]:
    generator = StartGenerator(layout, TUNING)
    random = np.random.default_rng(0)
    return [generator.uniform(random) for _ in range(_TRIAL_RUNS)]
