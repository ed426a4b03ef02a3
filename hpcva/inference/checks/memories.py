"""The check of approximate memories: how far would finer ones move the estimates?

With g the gradient of the action by the unknowns and initial values, in a run from the estimate,
and C the covariance of Laplace's approximation, the minimum moves by −C (g_finer − g) to first
order. Both gradients are of the integrated model, so the errors of the mesh do not enter.
"""

from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.laplace import Laplace
from hpcva.posterior.shooting import Shooting
from hpcva.problem.delays.replays import with_replays
from hpcva.problem.groups import Group
from hpcva.problem.problem import Problem


def memory_biases(laplace: Laplace) -> dict[str, float]:
    """Return how many SDs finer memories would move each unknown, and infinity if a run fails.

    A state's name stands for its initial value, and a time-varying unknown's for its worst time.
    """
    problem = laplace.problem
    layout = laplace.layout
    deciding = layout.deciding
    if not (problem.model.approximate_memories and len(deciding)):
        return {}
    biases = np.zeros(layout.size)
    try:
        change = np.zeros(layout.size)
        change[deciding] = _gradient(finer_problem(problem), laplace.z[deciding])
        change[deciding] -= _gradient(problem, laplace.z[deciding])
        sds = np.maximum(laplace.conditional_sds[deciding], 1e-300)
        biases[deciding] = np.abs(laplace.factor.solve(change)[deciding]) / sds
    except FloatingPointError:
        biases[deciding] = np.inf
    paths = [name for name in problem.model.dynamic if name not in problem.added_states]
    worst = biases[layout.positions(paths, np.arange(layout.nodes.count))].max(axis=0)
    names = [*problem.static_labels, *paths]
    return dict(zip(names, np.r_[biases[layout.static], worst].tolist(), strict=True))


def _gradient(problem: Problem, deciding: Floats) -> Floats:
    """Return the action's gradient by the unknowns that decide a run. Raises FloatingPointError."""
    posterior = Shooting.of(problem)
    layout = posterior.layout
    z = layout.inside(np.zeros(layout.size), 0)
    z[layout.deciding] = deciding
    with np.errstate(all="ignore"):
        at = posterior.simulate(z)
        if at is None:
            raise FloatingPointError("the run is not finite")
        return posterior.gradient(at)


def finer_problem(problem: Problem) -> Problem:
    """Return the problem with its data, its meshes and its variances, and with finer memories."""
    assert problem.with_finer_memories is not None
    finer = with_replays(problem.with_memories_of(problem.with_finer_memories()))
    return replace(finer, groups=tuple(map(_scaled_like, finer.groups, problem.groups)))


def _scaled_like(finer: Group, group: Group) -> Group:
    """Return a group with another's scales. A state that is new is scaled as the one before it."""
    own = {state.name: state for state in group.states}
    like = group.states[0]
    states = []
    for state in finer.states:
        like = own.get(state.name, like)
        states.append(replace(state, typical=like.span, tolerance=like.tolerance))
    return replace(finer, states=tuple(states))
