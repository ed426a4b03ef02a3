"""Whether the sparse steps that linearise a local model's run respond as the run itself does.

The run is exact, but the estimates' SDs come from Lobatto's formula on the mesh. So all the
unknowns are moved a little, at random and in proportion to their SDs. The residuals are then found
twice: with the states that the formula predicts, and with those of a new run.
"""

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.gaussian import ConditionalGaussian
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.shooting import Shooting

# Of the moves, in SDs. The first is far longer than the integrator's error and mostly linear, but
# chaos bends the response to it. An error of the steps shows at every length, so the least counts.
_LENGTHS = (1e-3, 1e-5, 1e-7)
_SLIGHT = 0.01  # an error that is not worth a shorter move


def linearisation_errors(gaussian: ConditionalGaussian) -> dict[str, float]:
    """Return the relative error of each series' response, or nothing if the steps are exact."""
    posterior = gaussian.gaussian
    problem = gaussian.problem
    if not (isinstance(posterior, Shooting) and problem.is_local) or problem.model.discrete:
        return {}
    names = [measurement.name for measurement in problem.measurements]
    errors = np.full(len(names), np.inf)
    with np.errstate(all="ignore"):
        if before := posterior.simulate(gaussian.z):
            move = _random_move(gaussian)
            for length in _LENGTHS:
                found = _errors(posterior, before, length * move)
                errors = min(errors, found, key=np.max)
                if errors.max() < _SLIGHT:
                    break
    return dict(zip(names, errors.tolist(), strict=True))


def _errors(posterior: Shooting, before: Linearisation, move: Floats) -> Floats:
    """Return the relative error of each series' response to one move."""
    count = len(posterior.likelihoods)
    predicted = posterior.at_states(before.z + move).residuals
    after = posterior.simulate(before.z + move)
    if after is None:
        return np.full(count, np.inf)
    changes = _distances(after.residuals, before.residuals)[:count]
    errors = _distances(after.residuals, predicted)[:count]
    usual = max(changes.mean(), 1e-300)  # for a series that this move happens to leave as it was
    return errors / np.maximum(changes, usual)


def _random_move(gaussian: ConditionalGaussian) -> Floats:
    """Return a move of z under which the linearised steps hold. Its largest part is one SD."""
    places = gaussian.layout.deciding
    sds = gaussian.conditional_sds[places]
    force = np.zeros(gaussian.layout.size)
    force[places] = np.random.default_rng(0).choice([-1, 1], len(places)) / sds
    move = np.where(gaussian.layout.free, gaussian.factor.solve(force), 0)
    return move / np.abs(move[places] / sds).max(initial=1e-300)


def _distances(first: list[Floats], second: list[Floats]) -> Floats:
    return np.array([np.linalg.norm(a - b) for a, b in zip(first, second, strict=True)])
