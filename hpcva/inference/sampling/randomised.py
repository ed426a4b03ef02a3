"""Draws by randomised maximum likelihood (Oliver, He and Reynolds, 1996), for a model of any size.

Each draw adds fresh noise to the target of every residual, and minimises again from the estimate.
That is exact for a linear model. Otherwise some draws get an importance weight, from which
`largest_bias` says how far they all are off.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.inference.sampling.anchors import DEVIATES, Anchors
from hpcva.inference.sampling.draw import Draw
from hpcva.inference.sampling.truncation import Truncation
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.forms import posterior_in
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.shooting import Shooting
from hpcva.posterior.square_root_factor import SquareRootFactor
from hpcva.posterior.term import Term, TermKind
from hpcva.problem.priors import Interval
from hpcva.problem.problem import Problem
from hpcva.search.climber import Climber
from hpcva.search.rung import Rung
from hpcva.search.shooting import SingleShooting
from hpcva.solvers.protocol import Tick

_WEIGHT_EVERY = 4  # draws, since a weight costs two more factorisations
_FEWEST_WEIGHTS = 5  # that show a bias
_LOOSER = 256  # times: the R_f at which a draw is solved first, where its steps can be longer
_FIXED = 1e6  # a prior that holds an unknown still
# From on a bound a solver's first steps are too short, so a draw starts this far inside.
_GAP_IN_RANGES = 1e-3  # for an undetermined unknown
_GAP_IN_SDS = 0.3  # for one that the data place near a bound
_LEAST_GAP = 1e-12  # of a range, for all the rest

_Targets = dict[Term, Floats]


@dataclass(frozen=True)
class Basin:
    """One minimum, with what a sampler must know of the posterior about it.

    Attributes:
        rung: The minimum.
        share: Its share of the posterior.
        undetermined: The places of the unknowns that their bounds hold more than the data do.
        idle_ranges: The entries that the data allow those of them that the minimum's run ignores.
        near_bounds: The places of those that the data put near a bound.
        noisy_steps: Whether the model is so loose that its steps get noise too. A model that holds
            gets none, since that would press a vanishing state against zero.
        variance_correlation_root: A square root (k, k) of the correlation of log θ.
        variance_quantiles: The quantiles (k, `DEVIATES`) of log θ, less its estimate.
    """

    rung: Rung
    share: float
    undetermined: Indices
    idle_ranges: Mapping[int, Interval]
    near_bounds: Indices
    noisy_steps: bool
    variance_correlation_root: Floats
    variance_quantiles: Floats


class RandomisedMaximumLikelihood:
    """The sampler of a whole posterior, which picks a basin for each draw by its share."""

    def __init__(self, problem: Problem, basins: Sequence[Basin]) -> None:
        self._shares = [basin.share for basin in basins]
        self._samplers = [ModeSampler(problem, basin) for basin in basins]

    def draws(self, number: int, random: np.random.Generator, tick: Tick) -> Iterator[Draw]:
        """Yield one draw. Its number decides whether it gets a weight."""
        minimum = int(random.choice(len(self._samplers), p=self._shares))
        sampler = self._samplers[minimum]
        rung = sampler.draw(random, tick)
        yield Draw(
            z=rung.z[None],
            variances=np.array([rung.variances]),
            log_weight=sampler.log_weight(rung.z) if number % _WEIGHT_EVERY == 0 else np.nan,
            minimum=minimum,
            status=rung.status,
        )


class ModeSampler:
    """Randomised maximum likelihood within one basin. Each part is built when it is first used."""

    def __init__(self, problem: Problem, basin: Basin) -> None:
        self._problem = problem
        self._basin = basin
        self._rung = basin.rung

    @property
    def log_mass_within_bounds(self) -> float:
        """The logarithm of the factor by which the bounds change the basin's Gaussian mass."""
        return 0.0 if self._truncation is None else self._truncation.log_mass

    def draw(self, random: np.random.Generator, tick: Tick, sign: int = 1) -> Rung:
        """Return a draw. With a `sign` of −1, the same random numbers give its antithetic twin."""
        variances = self._draw_variances(random)
        return self._minimise(variances, self._draw_targets(variances, random, sign), tick)

    def nonlinear_part(self, random: np.random.Generator, tick: Tick) -> Floats:
        """Return a draw (n,) at the estimated variances, less what a linear model would give."""
        variances = np.array(self._rung.variances)
        targets = self._draw_targets(variances, random, sign=1)
        linear_move = self._factor.solve(self._force(self._at_minimum, targets))
        return self._minimise(variances, targets, tick).z - self._rung.z - linear_move

    def log_weight(self, z: Floats) -> float:
        """Return the logarithm of a draw's importance weight, at the estimated variances.

        The weight is the marginal likelihood of the model as it is linearised about the draw. With
        the gradient g and the Gauss-Newton Hessian H there, its logarithm is

            −cost(z) + ½ gᵀ H⁻¹ g − ½ log det H
        """
        posterior = self._posterior
        layout = posterior.layout
        at = posterior.linearise(z)
        factor = at.factor()
        gradient = at.gradient_without_model if posterior.model_holds_exactly else at.gradient
        newton_gain = float(gradient @ factor.solve(gradient)) / 2
        cost = posterior.evaluate(z).cost - self._anchors.log_det_jacobian(z)
        # The steps' own determinant normalises the states' prior, and so is no part of the volume.
        held = np.zeros(len(z))
        held[layout.deciding] = _FIXED
        normaliser = at.factor(held, lambda term: term.kind is TermKind.MODEL).log_determinant
        return newton_gain - cost - factor.log_determinant + normaliser

    def _draw_variances(self, random: np.random.Generator) -> Floats:
        """Draw θ from its marginal distributions, which a Gaussian copula joins."""
        root = self._basin.variance_correlation_root
        deviates = root @ random.standard_normal(len(root))
        log_factors = [
            np.interp(deviate, DEVIATES, quantiles)
            for deviate, quantiles in zip(deviates, self._basin.variance_quantiles, strict=True)
        ]
        variances = np.array(self._rung.variances) * np.exp(log_factors)
        return variances.clip(*self._problem.variance_limits)

    def _draw_targets(self, variances: Floats, random: np.random.Generator, sign: int) -> _Targets:
        """Draw a target for every residual, such that the linearised fit keeps within bounds."""
        at = self._posterior.with_variances(variances).linearise(self._rung.z)
        targets = {}
        for term, residuals, weight in zip(at.terms, at.residuals, at.weights, strict=True):
            sd = 1 / np.sqrt(weight) if self._gets_noise(term) else 0.0
            targets[term] = sign * sd * random.standard_normal(residuals.shape)
        targets |= self._anchors.targets(targets)
        if self._truncation is None:
            return targets
        factor = at.factor() if len(variances) else self._factor
        move = self._truncation.correction(factor.solve(self._force(at, targets)), random)
        noisy = list(filter(self._gets_noise, at.terms))
        for term, change in at.pushed_forward(noisy, move).items():
            targets[term] += change
        return targets

    def _gets_noise(self, term: Term) -> bool:
        return self._basin.noisy_steps or term.kind is not TermKind.MODEL

    def _force(self, at: Linearisation, targets: _Targets) -> Floats:
        """Return Jᵀ W times the targets (n,), which H⁻¹ turns into the linearised fit's move."""
        if self._posterior.model_holds_exactly:
            targets = {term: targets[term] for term in targets if term.kind is not TermKind.MODEL}
        return at.pulled_back(targets)

    def _minimise(self, variances: Floats, targets: _Targets, tick: Tick) -> Rung:
        posterior = self._posterior.with_variances(variances).with_targets(targets)
        if isinstance(posterior, Shooting):
            rung = SingleShooting(posterior).finish(self._rung.z, tick)
        else:
            climber = self._climber.with_posterior(posterior)
            start = posterior.layout.inside(self._start, _LEAST_GAP)
            index = climber.index_of(self._rung.model_precision)
            rungs_below = climber.index_of(_LOOSER)
            rung = climber.settle(start, index, tick, max(rungs_below, 1), rungs_below)
        return replace(rung, variances=tuple(variances))

    @cached_property
    def _start(self) -> Floats:
        """The minimum, moved a little away from its bounds."""
        layout = self._posterior.layout
        undetermined = self._basin.undetermined
        gaps = np.zeros(layout.size)
        gaps[undetermined] = _GAP_IN_RANGES * layout.range[undetermined]
        if self._truncation is not None:
            gaps[self._anchors.near_bounds] = _GAP_IN_SDS * self._truncation.sds
        gaps = np.minimum(gaps, layout.range / 4)
        return self._rung.z.clip(layout.lower + gaps, layout.upper - gaps)

    @cached_property
    def _at_minimum(self) -> Linearisation:
        return self._posterior.linearise(self._rung.z)

    @cached_property
    def _factor(self) -> SquareRootFactor:
        return self._at_minimum.factor()

    @cached_property
    def _truncation(self) -> Truncation | None:
        """The Gaussian of the unknowns whose draws may pass a bound, if there are any."""
        anchors = self._anchors
        if not len(anchors.near_bounds):
            return None
        at = self._at_minimum
        gradient = at.gradient if self._basin.noisy_steps else at.gradient_without_model
        return Truncation(anchors.bounds, self._factor, at.z, gradient, anchors.near_bounds)

    @cached_property
    def _anchors(self) -> Anchors:
        rung = self._rung
        problem = self._problem.with_variances(rung.variances)
        posterior = posterior_in(rung.form, problem, rung.model_precision)
        basin = self._basin
        return Anchors(posterior, rung.z, basin.undetermined, basin.near_bounds, basin.idle_ranges)

    @cached_property
    def _posterior(self) -> Posterior:
        """The posterior that is Gaussian about the minimum, with anchors in place of the priors."""
        rung = self._rung
        static = tuple(replace(unknown, prior=None) for unknown in self._problem.static)
        problem = replace(self._problem, static=static)
        posterior = posterior_in(rung.form, problem, rung.model_precision, self._anchors.terms)
        return posterior.with_variances(rung.variances).with_gaussian_about(rung.z)

    @cached_property
    def _climber(self) -> Climber:
        return Climber(self._posterior)


class Bias(NamedTuple):
    """How many `sds` the weights would move the mean of one `column`, and the standard `error`."""

    column: int
    sds: float
    error: float


def largest_bias(values: Floats, log_weights: Floats, minima: Indices) -> Bias | None:
    """Return the bias of the column of some draws (draws, k) that is most surely biased.

    To first order, weights move a mean by the covariance of the values with the log weights. That
    is taken within each minimum. A draw with no weight is left out, and too few give None.
    """
    weighted = np.isfinite(log_weights)
    values = values[weighted]
    log_weights = log_weights[weighted]
    minima = minima[weighted]
    if len(values) < _FEWEST_WEIGHTS or not values.size:
        return None
    for minimum in np.unique(minima):
        members = minima == minimum
        log_weights[members] -= log_weights[members].mean()
        values[members] -= values[members].mean(axis=0)
    products = values / np.maximum(values.std(axis=0), 1e-300) * log_weights[:, None]
    shifts = products.mean(axis=0)
    errors = products.std(axis=0) / np.sqrt(len(values) - 3)
    column = int(np.argmax(np.abs(shifts) - errors))
    return Bias(column, float(shifts[column]), float(errors[column]))
