"""A check of the Gaussian filter for where reports are too precise for particles to make one.

The ensemble Kalman filter (Evensen, 1994) needs no weights, and so cannot starve. Its members run
the model itself, where the Gaussian filter linearises the steps and the reports and takes a limit
for a value. If the two predict alike, those liberties do no harm.
"""

import math

import numpy as np

from hpcva.inference.random.fit import RandomFit
from hpcva.kernels.particles import Stream
from hpcva.posterior.filters.ensemble import assimilate
from hpcva.posterior.filters.particles import Cloud, whole_tiles
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.search.random.scoring import ScoredPoint, report_residuals
from hpcva.solvers.protocol import Tick

_FEWEST_MEMBERS = 2000  # whose own noise then shifts each parameter by about 0.03 SD


def gaussian_bias(
    posterior: FilteredPosterior, fit: RandomFit, random: np.random.Generator, tick: Tick
) -> float:
    """Return by how many SDs the ensemble's predictions would move the Gaussian estimate."""
    members = whole_tiles(max(fit.particles, _FEWEST_MEMBERS))
    standardised = np.zeros(len(posterior.problem.observations))
    for course in posterior.particles.courses:
        cloud = Cloud(course, fit.estimate[:, None], members, Stream(random))
        for leg in course.space.legs:
            if leg.series:
                standardised[leg.row] = assimilate(cloud, leg, members, random).item()
                tick()
            cloud.advance(leg)
    own = posterior.gaussian(fit.estimate[None]).standardised[0]
    change = report_residuals(standardised) - report_residuals(own)
    try:
        shift = ScoredPoint(posterior, fit.estimate).shift_by(change)
    except FloatingPointError:
        return math.inf
    return shift if math.isfinite(shift) else math.inf
