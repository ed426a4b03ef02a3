"""The sums of states that a model's rates conserve. A steady state depends on their totals."""

from collections.abc import Sequence

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.problem.groups import Group
from hpcva.problem.model import TIME
from hpcva.problem.problem import Problem
from hpcva.simulate.probe import values_of

_SAMPLES_PER_STATE = 3  # so that the rank is full even if many samples are not finite
_SPARE_SAMPLES = 20  # which do the same for a small model
_DECADES = 3  # of each range, so that no term of a rate is always negligible
_RANK_TOLERANCE = 1e-11  # a smaller singular value of the scaled rates is rounding
_LEAST_WEIGHT = 1e-9  # a smaller weight in a law is rounding


def conserved(
    problem: Problem, group: Group, rates: Sequence[sympy.Expr], knowns: Floats, vary: bool = True
) -> Floats:
    """Return orthonormal conservation laws (laws, d), for states in units of their widths.

    They span the null space of the rates at random states, and unless `vary` is false at random
    unknowns too. `knowns` has the time and the inputs.
    """
    d = len(group.states)
    variables = (*group.states, *problem.varying, *problem.static)
    shape = len(variables), _SPARE_SAMPLES + _SAMPLES_PER_STATE * d
    shares = 10 ** np.random.default_rng(0).uniform(-_DECADES, 0, shape)
    if not vary:
        shares[d:] = shares[d:, :1]
    arguments = {
        v.name: v.span[0] + v.width * row for v, row in zip(variables, shares, strict=True)
    }
    arguments.update(zip((TIME, *problem.model.inputs), knowns, strict=True))
    with np.errstate(all="ignore"):
        samples = values_of(rates, {**arguments, **group.values}).T
    samples = samples[np.isfinite(samples).all(axis=1)]
    sizes = np.linalg.norm(samples, axis=0)
    sizes[sizes == 0] = 1
    _, singular, directions = np.linalg.svd(samples / sizes, full_matrices=len(samples) < d)
    laws = directions[(singular > _RANK_TOLERANCE).sum() :]
    widths = [state.width or 1 for state in group.states]
    laws = np.where(np.abs(laws) > _LEAST_WEIGHT, laws, 0) / sizes * widths
    return np.linalg.qr(laws.T)[0].T
