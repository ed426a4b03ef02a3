"""A proposal fitted by incremental mixture importance sampling (Raftery and Bao, 2010).

A pilot begins with components at each minimum. At each stage it draws from the newest components,
and adds more at the point where the target most exceeds the mixture of all so far.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from hpcva.arrays import Floats
from hpcva.inference.laplace import Laplace
from hpcva.inference.sampling.local_components import LocalComponents
from hpcva.inference.sampling.resampling import effective_size
from hpcva.inference.sampling.student_mixture import Component, Mixture
from hpcva.inference.sampling.target import ShootingTarget
from hpcva.search.rung import Rung

SAME_FIT = 0.5  # a difference in the action, within which a run of the integrator bears a path out

_WIDER = 4.0  # than a minimum's own: a component that looks for tails
_BATCH = 60  # points from each new component
_FEWEST_STAGES = 6  # since weights can look even before a tail is found
_MOST_STAGES = 40  # which cost a few thousand runs
_EVEN = 0.005  # the largest share of the weight that one point may have, for the pilot to end
_UNEVEN = 0.05  # such a share after the last stage, at which the method is given up
_PATIENCE = 12  # stages, after which a hopeless pilot is given up early
_HOPELESS = 1 / 0.15  # the effective size, of about seven points, below which it is so
_REFIT_EVERY = 4  # stages, at which each minimum's components are fitted to the points near it
_WORTH_REFITTING = 0.01  # of the weight, that those points must have

_EM_ROUNDS = 30  # that fit the components' shares
_DEFENSIVE = 0.2  # of the shares, which is spread evenly so that no tail is left uncovered
_TRIAL_POINTS = 2000  # from which the share within the bounds is found; they cost no run
_LEAST_WITHIN_BOUNDS = 1e-3  # the smallest share that so many points can show
_POOR_EFFICIENCY = 0.04  # effective draws for each run, below which the method is given up
_FEWEST_RUNS = 8  # for one draw, whose weight then varies by an eighth of a single run's variance
_MOST_RUNS = 32  # for one draw, which keeps it cheaper than a path


@dataclass(frozen=True)
class Proposal:
    """A mixture, and how many `candidates` a draw takes. Only those within bounds cost a run."""

    mixture: Mixture
    candidates: int


def fit_proposal(
    target: ShootingTarget,
    laplace: Laplace,
    minima: Sequence[Rung],
    random: np.random.Generator,
    most_gain: float = math.inf,
) -> Proposal | None:
    """Return a proposal about some minima, or None if importance sampling will not serve.

    `laplace` is about the lowest minimum. A run of the integrator must bear its path out, with an
    action that is at most `SAME_FIT` higher, and at most `most_gain` lower.
    """
    if not target.feasible:
        return None
    run = target.posterior.with_variances(minima[0].variances).simulate(laplace.z)
    if run is None:
        return None
    if not -most_gain <= run.value - laplace.posterior.evaluate(laplace.z).value <= SAME_FIT:
        return None
    modes = [point for point in map(target.point, minima) if np.isfinite(target.log_density(point))]
    if not modes:
        return None
    root = np.empty((0, 0)) if laplace.hyperparameters is None else laplace.hyperparameters.root
    local = LocalComponents(target, log_variance_sds=np.linalg.norm(root, axis=1))
    try:
        return _pilot(target, local, modes, random)
    except (FloatingPointError, np.linalg.LinAlgError):
        return None


class _PilotSample:
    """The points so far, weighted as draws from the even mixture of all the components so far."""

    def __init__(self, target: ShootingTarget, random: np.random.Generator) -> None:
        self._target = target
        self._random = random
        self._components: list[Component] = []
        self.points = np.empty((0, len(target.ranges)))
        self.log_target = np.empty(0)

    def add(self, components: Sequence[Component]) -> None:
        """Draw from some more components, and weigh all the points again."""
        drawn = np.vstack([component.draw(_BATCH, self._random) for component in components])
        self._components += components
        self.points = np.vstack([self.points, drawn])
        self.log_target = np.r_[self.log_target, list(map(self._target.log_density, drawn))]
        self._log_densities = np.array([part.log_density(self.points) for part in self._components])
        log_mixture = logsumexp(self._log_densities, axis=0) - math.log(len(self._components))
        self._log_weights = self.log_target - log_mixture
        self.weights = softmax(self._log_weights)

    def refitted(self, about_modes: Sequence[Sequence[Component]]) -> list[Component]:
        """Return each mode's components, fitted to the points that are nearest to that mode."""
        distances = [components[0].squared_distances(self.points) for components in about_modes]
        nearest = np.argmin(distances, axis=0)
        refitted = []
        for mode, components in enumerate(about_modes):
            weights = np.where(nearest == mode, self.weights, 0)
            if weights.sum() > _WORTH_REFITTING:
                refitted += [component.fitted(self.points, weights) for component in components]
        return refitted

    def proposal(self) -> Proposal | None:
        """Return the mixture with its best shares, unless even that is too far from the target."""
        mixture = Mixture(tuple(self._components), self._shares())
        trial = mixture.draw(_TRIAL_POINTS, self._random)
        within_bounds = max(float(self._target.within_bounds(trial).mean()), _LEAST_WITHIN_BOUNDS)
        log_evidence = logsumexp(self._log_weights) - math.log(len(self.points))
        ratios = np.exp(self.log_target - log_evidence - mixture.log_density(self.points))
        efficiency = 1 / (self.weights @ ratios) / within_bounds
        if efficiency < _POOR_EFFICIENCY or self.weights.max() > _UNEVEN:
            return None
        weight_variance = 1 / efficiency - 1
        runs = np.clip(_FEWEST_RUNS * weight_variance, _FEWEST_RUNS, _MOST_RUNS)
        return Proposal(mixture, math.ceil(runs / within_bounds))

    def _shares(self) -> Floats:
        """Return the shares by the EM algorithm, with a defensive part (Hesterberg, 1995)."""
        shares = np.full(len(self._components), 1 / len(self._components))
        for _ in range(_EM_ROUNDS):
            log_joint = self._log_densities + np.log(shares + 1e-300)[:, None]
            shares = softmax(log_joint, axis=0) @ self.weights
        return (1 - _DEFENSIVE) * shares / shares.sum() + _DEFENSIVE / len(shares)


def _pilot(
    target: ShootingTarget,
    local: LocalComponents,
    modes: Sequence[Floats],
    random: np.random.Generator,
) -> Proposal | None:
    about_modes = [local.around(mode) for mode in modes]
    new = []
    for components in about_modes:
        for component in components:
            new += [component, component.widened(_WIDER)]
    new += local.in_funnel(modes[0])
    sample = _PilotSample(target, random)
    for stage in range(_MOST_STAGES):
        sample.add(new)
        if not np.isfinite(sample.log_target).any():
            return None
        if stage >= _FEWEST_STAGES and sample.weights.max() < _EVEN:
            break
        if stage > _PATIENCE and effective_size(sample.weights) < _HOPELESS:
            return None
        new = local.around(sample.points[sample.weights.argmax()])
        if stage % _REFIT_EVERY == 1:
            new += sample.refitted(about_modes)
    return sample.proposal()
