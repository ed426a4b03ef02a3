"""The directions in which variances are changed, to see by differences what they do to a fit.

Each direction costs factorisations. A small problem has one for each variance parameter. In a large
one, parameters of different series or unknowns share a direction, as the columns of a sparse
Jacobian do in the method of Curtis, Powell and Reid (1974). They hardly act on one another, and
each has a random sign, so that what they do adds up as their variances would.
"""

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.posterior.posterior import Posterior

_AFFORDABLE = 2e7  # entries of all the directions' factors, which then take a few seconds
_ALWAYS_APART = 6  # parameters that have their own directions, whatever that costs
_FEWEST_OF_KIND = 4  # directions, which on a ring give SDs to 2%, where two were off by 12%


def affordable_directions(posterior: Posterior, count: int) -> int:
    """Return how many directions so many parameters can have."""
    affordable = int(_AFFORDABLE / max(posterior.terms.whole.assembly_tree.entries, 1))
    if count <= max(affordable, _ALWAYS_APART):
        return count
    return max(affordable, _FEWEST_OF_KIND)


class Directions:
    """The m directions of a posterior's k variance parameters. Those that are `known` may stay.

    Attributes:
        steps: The change (m, k) in each logarithm along each direction.
        coordinates: Turns changes of the logarithms into distances (m, k) along the directions.
            Where those are shared, independent changes give distances of their typical size.
    """

    def __init__(self, posterior: Posterior, known: Mask) -> None:
        parameters = posterior.terms.problem.variance_parameters
        self._owners = _numbered([parameter.owner for parameter in parameters])
        count = affordable_directions(posterior, len(parameters))
        if count == len(parameters):
            self.steps = np.eye(count)
        else:
            kinds = _numbered([parameter.key for parameter in parameters])
            slots = max(count // (kinds.max() + 1), _FEWEST_OF_KIND)
            shared = kinds * slots + self._owners % slots
            signs = np.random.default_rng(0).choice([-1, 1], len(parameters))[self._owners]
            members = (shared == np.unique(shared[~known])[:, None]) & ~known
            steps = members * signs * _typical_sds(posterior)
            self.steps = steps / np.abs(steps).max(axis=1, keepdims=True)
        self._members = np.count_nonzero(self.steps, axis=1)
        self._inverses = np.divide(
            1, self.steps, out=np.zeros_like(self.steps), where=self.steps != 0
        )
        self.coordinates = self._inverses / np.sqrt(self._members)[:, None]

    def hessian(self, slopes: Floats) -> Floats:
        """Return a Hessian (k, k), given its gradient's derivatives (m, k) along the directions.

        Two parameters of different owners are taken as independent if both share their directions.
        """
        hessian = self._inverses.T @ np.nan_to_num(slopes)
        alone = self.steps[self._members == 1].any(axis=0)
        measured = alone[:, None] | (self._owners[:, None] == self._owners)
        return np.select([measured, measured.T], [hessian, hessian.T])


def _typical_sds(posterior: Posterior) -> Floats:
    """Return the SD of each logarithm up to a factor. A noise's falls as the root of its rows."""
    rows = {each.measurement.name: len(each.rows) for each in posterior.likelihoods}
    parameters = posterior.terms.problem.variance_parameters
    return np.maximum([rows[p.owner] if p.of_noise else 1 for p in parameters], 1) ** -0.5


def _numbered(names: list[str]) -> np.ndarray:
    """Return a number for each name, in the order in which they first appear."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return np.array([numbers[name] for name in names])
