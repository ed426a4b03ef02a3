"""Whether the sparse steps that linearise a local model's run respond as the run itself does.

The run is exact, but the estimates' SDs come from Lobatto's formula on the mesh. So all the
unknowns are moved a little, at random and in proportion to their SDs. The residuals are then found
twice: with the states that the formula predicts, and with those of a new run.
"""

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.gaussian import ConditionalGaussian
from hpcva.posterior.shooting import Shooting

_MOVE = 1e-3  # SDs: short enough to be linear, and far longer than the integrator's error


def linearisation_errors(gaussian: ConditionalGaussian) -> dict[str, float]:
    """Return the relative error of each series' response, or nothing if the steps are exact."""
    posterior = gaussian.gaussian
    problem = gaussian.problem
    if not (isinstance(posterior, Shooting) and problem.is_local) or problem.model.discrete:
        return {}
    names = [measurement.name for measurement in problem.measurements]
    with np.errstate(all="ignore"):
        before = posterior.simulate(gaussian.z)
        if before is None:
            return dict.fromkeys(names, np.inf)
        moved = before.z + _random_move(gaussian)
        predicted = posterior.at_states(moved).residuals
        after = posterior.simulate(moved)
    if after is None:
        return dict.fromkeys(names, np.inf)
    changes = _distances(after.residuals, before.residuals)[: len(names)]
    errors = _distances(after.residuals, predicted)[: len(names)]
    usual = max(changes.mean(), 1e-300)  # for a series that this move happens to leave as it was
    return dict(zip(names, (errors / np.maximum(changes, usual)).tolist(), strict=True))


def _random_move(gaussian: ConditionalGaussian) -> Floats:
    """Return a move of z under which the linearised steps hold. Its largest part is `_MOVE` SDs."""
    places = gaussian.layout.deciding
    sds = gaussian.conditional_sds[places]
    force = np.zeros(gaussian.layout.size)
    force[places] = np.random.default_rng(0).choice([-1, 1], len(places)) / sds
    move = np.where(gaussian.layout.free, gaussian.factor.solve(force), 0)
    return move * _MOVE / np.abs(move[places] / sds).max(initial=1e-300)


def _distances(first: list[Floats], second: list[Floats]) -> Floats:
    return np.array([np.linalg.norm(a - b) for a, b in zip(first, second, strict=True)])
