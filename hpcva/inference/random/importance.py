"""Draws of a random model's parameters, by adaptive multiple importance sampling.

Each round draws from Student's distributions that are fitted to the weighted points so far, and all
points are weighted against the mixture of all rounds (Cornuet and others, 2012). A particle
filter's likelihood is noisy but unbiased, which leaves the sample exact (Tran and others, 2013).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort
from hpcva.inference.random.probit import Probit
from hpcva.inference.random.surface import Surface
from hpcva.inference.sampling.resampling import effective_size, systematic_resample, z_order
from hpcva.inference.sampling.student_mixture import Component, Mixture
from hpcva.search.random.trials import Rounds

_WIDER = 2.5  # than a mode's own: a component that looks for tails
_LOCAL_COMPONENTS = 4  # in a round, which together can follow a bent ridge
_FEWEST_ROUNDS = 2  # since weights can look even before a tail is found
_PATIENCE = 6  # rounds, after which a hopeless sample is given up
_HOPELESS = 8  # effective draws
_LEAST_LOG_WEIGHT = -1e300  # stands for −∞, so that a round of impossible points has weights
_LEAST_SHARE = 1e-6  # of the weight, below which a neighbourhood is not worth a component


class WeightedPoints(NamedTuple):
    """Some points (m, k), and weights that add up to 1."""

    points: Floats
    weights: Floats

    @property
    def effective(self) -> float:
        return effective_size(self.weights)

    def resampled(self, count: int) -> Floats:
        """Return so many points of equal weight, in an order that spreads any stretch evenly."""
        order = z_order(self.points)
        picks = order[systematic_resample(self.weights[order], count)]
        evenly_spread = np.arange(count) * (math.sqrt(5) - 1) / 2 % 1  # by the golden ratio
        ranks = evenly_spread.argsort().argsort()
        return self.points[picks[ranks]]


def sample_importance(
    effort: Effort, modes: Sequence[Surface], wanted: int, most_rounds: int
) -> Rounds[WeightedPoints]:
    """Draw `wanted` points in each round, until they are worth as many independent draws."""
    posterior = effort.posterior
    probit = Probit(posterior.parameters)
    random = effort.seeds.generator()
    fitted = [Component(mode.centre, mode.root, probit) for mode in modes]
    new = [*fitted, *(component.widened(_WIDER) for component in fitted)]
    components: list[Component] = []
    sizes: list[int] = []
    points = np.empty((0, len(posterior.parameters)))
    log_likelihoods = np.empty(0)
    for number in range(1, most_rounds + 1):
        size = math.ceil(wanted / len(new))
        drawn = np.vstack([component.draw(size, random) for component in new])
        trials = yield from effort.trials("draws", drawn)
        components += new
        sizes += [size] * len(new)
        points = np.vstack([points, *(trial.point for trial in trials)])
        log_likelihoods = np.r_[log_likelihoods, [trial.log_likelihood for trial in trials]]
        log_proposal = Mixture(tuple(components), np.divide(sizes, sum(sizes))).log_density(points)
        log_target = log_likelihoods + posterior.priors.log_density(points)
        sample = WeightedPoints(
            points, softmax((log_target - log_proposal).clip(_LEAST_LOG_WEIGHT))
        )
        if number >= _FEWEST_ROUNDS and sample.effective >= wanted:
            break
        if number >= _PATIENCE and sample.effective < _HOPELESS:
            break
        fitted[0] = fitted[0].fitted(*sample)
        new = [fitted[0], *_local_components(fitted[0], sample, random)]
    return sample


def _local_components(
    whole: Component, sample: WeightedPoints, random: np.random.Generator
) -> list[Component]:
    """Return components about a few weighty points, each fitted to the points nearest to it."""
    picks = systematic_resample(sample.weights, _LOCAL_COMPONENTS - 1, random.random())
    centres = sample.points[[*picks, sample.weights.argmax()]]
    about = [
        Component(centre, whole.root, whole.bijector) for centre in whole.bijector.inverse(centres)
    ]
    nearest = np.argmin([component.squared_distances(sample.points) for component in about], axis=0)
    components = []
    for index, component in enumerate(about):
        weights = np.where(nearest == index, sample.weights, 0)
        if weights.sum() > _LEAST_SHARE:
            components.append(component.fitted(sample.points, weights))
    return components
