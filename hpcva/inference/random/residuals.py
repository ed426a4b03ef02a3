"""Each report of a random model, set against what the earlier ones predicted of it.

Its residual is the normal deviate that has the same tail probability. For a count or a limit, that
probability is drawn from the range that the report allows (Dunn and Smyth, 1996). If the model is
right, the residuals are independent and standard normal.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hpcva.arrays import Floats
from hpcva.kernels.particles import Stream
from hpcva.posterior.filters.particles import UNEXPLAINED, Cloud, Filtered, ParticleFilter
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.simulate.random.state_space import Leg
from hpcva.solvers.protocol import Tick

_LARGEST = math.sqrt(2 * UNEXPLAINED)  # SDs: the residual of a report that no particle explains


class Residuals(NamedTuple):
    """The residuals (n,) at one point, and what the particle filter found there.

    Attributes:
        failed: The share (n,) of the particles that had no finite level for each report.
    """

    values: Floats
    filtered: Filtered
    failed: Floats


def particle_residuals(
    particles: ParticleFilter, point: Floats, count: int, random: np.random.Generator, tick: Tick
) -> Residuals:
    """Make one pass of the particle filter, with a whole number of tiles of particles."""
    filtered = particles.blank()
    residuals, failed = np.zeros((2, len(filtered.conditional)))
    for course in particles.courses:
        cloud = Cloud(course, point[:, None], count, Stream(random))
        with np.errstate(all="ignore"):
            for leg in cloud.reports(course.space.legs):
                log_weights = cloud.log_weights(leg)
                residuals[leg.row] = _residual(cloud, leg, log_weights, random)
                failed[leg.row] = np.isnan(cloud.reading[0]).mean()
                particles.assimilate(cloud, leg, log_weights, filtered, random)
                tick()
    return Residuals(residuals, filtered, failed)


def gaussian_residuals(
    posterior: FilteredPosterior, point: Floats, count: int, random: np.random.Generator, tick: Tick
) -> Residuals:
    """Return the Gaussian filter's residuals and likelihoods, and the particles' survivors."""
    predictions = posterior.gaussian(point[None])
    filtered = posterior.particles(point, count, random, tick)
    return Residuals(
        values=predictions.standardised[0],
        filtered=filtered._replace(conditional=predictions.conditional[0]),
        failed=np.zeros(len(filtered.conditional)),
    )


def _residual(cloud: Cloud, leg: Leg, log_weights: Floats, random: np.random.Generator) -> float:
    """The tail is the one away from the particles, where a small probability keeps its digits."""
    family, value, side = leg.datum
    level, scale = cloud.reading
    own_part = random.random() * np.exp(log_weights).mean()
    if side:
        tail = own_part
    else:
        side = 1.0 if value > np.median(level) else -1.0
        tail = np.fmax(np.exp(family.log_tail(value, level, scale, side)), 0).mean()
        if family.whole:
            tail += own_part
    return float(np.clip(-side * ndtri(min(tail, 1)), -_LARGEST, _LARGEST))
