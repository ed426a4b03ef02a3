"""The check of a random model's registers: how far would finer ones move the estimates?

Both models are filtered at the estimate on one mesh, so the errors of the steps do not enter. The
change in the Gaussian likelihood's residuals then gives one step of Fisher's scoring.
"""

from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats, with_midpoints
from hpcva.inference.checks.memories import finer_problem
from hpcva.inference.random.fit import RandomFit
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.problem.groups import Group
from hpcva.problem.mesh import merged
from hpcva.problem.problem import Problem
from hpcva.search.random.scoring import ScoredPoint
from hpcva.simulate.random.parameters import Parameters, Role


def register_biases(problem: Problem, fit: RandomFit) -> dict[str, float]:
    """Return how many SDs finer registers would move each unknown and free initial value.

    For a time-varying unknown, it is the most that they move the prediction of any report. A
    Gaussian filter that fails with the fit's own registers can show nothing.
    """
    if not problem.model.approximate_memories:
        return {}
    finer = finer_problem(problem)
    shifts = np.array([float(event.time) for event in finer.groups[0].events])
    parameters = Parameters(problem)
    coarse, fine = (
        ScoredPoint(FilteredPosterior(_with_times(each, shifts), fit.cuts), fit.estimate)
        for each in (problem, finer)
    )
    if not np.isfinite(coarse.value):
        return {}
    labels = [p.label for p in parameters if p.role is not Role.SCALE]
    if not (np.isfinite(fine.value) and labels):
        return dict.fromkeys(labels, np.inf)
    try:
        change = coarse.change_to(fine)
    except FloatingPointError:
        return {}
    # The last rows hold each parameter to its range, where the data leave it free.
    slopes = np.vstack([coarse.slopes * parameters.range, np.eye(len(parameters))])
    moves = np.linalg.pinv(slopes)[:, : len(change)] @ change * parameters.range
    sds = np.maximum(fit.draws.std(axis=0), np.finfo(float).tiny)
    biases = dict(zip(parameters.labels, (np.abs(moves) / sds).tolist(), strict=True))
    of_reports = float(np.abs(change[: len(problem.observations)]).max())
    varying = dict.fromkeys(problem.model.varying, of_reports)
    return {label: biases[label] for label in labels} | varying


def _with_times(problem: Problem, times: Floats) -> Problem:
    """Return the problem with some more times in the mesh of each group."""
    times = np.unique(times[problem.timeline.covers(times)])

    def remeshed(group: Group) -> Group:
        mesh = merged(problem.timeline, group.times, times)
        inputs = group.inputs_at(with_midpoints(mesh), problem.model.is_held)
        return replace(group, times=mesh, inputs=inputs)

    return replace(problem, groups=tuple(map(remeshed, problem.groups)))
