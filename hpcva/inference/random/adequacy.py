"""Whether a random model's Gaussian likelihood is good enough, or particles must decide."""

from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort
from hpcva.inference.random.fit import LikelihoodMethod
from hpcva.inference.random.passes import (
    PASSES,
    discrepancy_between,
    mean_log_likelihood,
    variance_of_pass,
)
from hpcva.problem.families import Normal
from hpcva.problem.measurements import LEVEL
from hpcva.problem.model import names_in
from hpcva.problem.problem import Problem
from hpcva.problem.thresholds import has_thresholds
from hpcva.search.random.trials import Rounds, Trial

_FIRST_PARTICLES = 1000  # of the passes that show how many the check needs
_MOST_WORK = 5e8  # of one pass of the check: two seconds
_SAME_LIKELIHOOD = 0.4  # a discrepancy, which moves an estimate by so many SDs at the very worst
_FAIR_GUIDE = 2.0  # a discrepancy within which it still shows what shorter steps would change
_ALIKE = 0.5  # the typical difference in one report's log-likelihood
_QUIET = 0.1  # the variance of a pass at which those show
_HOPELESS = 9.0  # the variance of a pass beyond which it says little
_FEW_SURVIVORS = 10  # effective particles, below which a filter has starved
# Where reports are precise, one that is three SDs out leaves a fiftieth of the usual survivors.
_PRECISE = 0.005  # the share of the particles that usually survive such reports
_ENOUGH_FOR_TAILS = 100  # usual survivors

_SPOTS = 24  # draws at which the two are compared as well, since a tail may have far smaller counts
_SAME_WEIGHTS = 0.25  # the SD of their difference over the draws, which few would notice
_SPOT_WORK = 1e8  # of one pass there


class LikelihoodChoice(NamedTuple):
    """The likelihood that is to count.

    Attributes:
        method: Which it is.
        discrepancy: How far the two lay apart at the Gaussian mode, as `RandomFit` has it.
        effort: A particle filter of the usual size.
        noise: The variance of a pass of one particle there.

    With a threshold, particles always decide. The Gaussian filter follows one path across it, and
    the two may agree at the points that are tried, and yet differ where a crossing meets a report.
    """

    method: LikelihoodMethod
    discrepancy: float | None
    effort: Effort
    noise: float = 0.0

    @property
    def modes_are_near(self) -> bool:
        """Whether the two likelihoods are so alike that their modes lie near each other."""
        reports = len(self.effort.posterior.problem.observations)
        return (self.discrepancy or 0) < _ALIKE * reports**0.5

    @property
    def gaussian_is_a_guide(self) -> bool:
        """Whether the Gaussian likelihood can judge the steps."""
        if has_thresholds(self.effort.posterior.problem):
            return False
        return (
            self.method is not LikelihoodMethod.PARTICLES or (self.discrepancy or 0) < _FAIR_GUIDE
        )


def choose_likelihood(effort: Effort, mode: Trial) -> Rounds[LikelihoodChoice]:
    """Compare the Gaussian likelihood at its mode with a particle filter's, block by block."""
    effort = effort.with_particles(_FIRST_PARTICLES, _MOST_WORK)
    abrupt = has_thresholds(effort.posterior.problem)
    if not abrupt and _is_linear_and_normal(effort.posterior.problem):
        return LikelihoodChoice(LikelihoodMethod.GAUSSIAN, None, effort)
    (passes,) = yield from effort.passes("check", mode.point[None], PASSES)
    noise = effort.particles * variance_of_pass(passes)
    if abrupt:
        discrepancy = discrepancy_between(passes, [mode]).size
        return LikelihoodChoice(LikelihoodMethod.PARTICLES, discrepancy, effort, noise)
    starved = _is_outdone(passes, mode, effort.particles)
    larger = effort.with_particles(np.inf if starved else noise / _QUIET, _MOST_WORK)
    undecided = starved or not discrepancy_between(passes, [mode]).exceeds(_FAIR_GUIDE)
    particles = effort.particles
    if undecided and larger.particles > effort.particles:
        (passes,) = yield from larger.passes("check", mode.point[None], PASSES)
        particles = larger.particles
    discrepancy = discrepancy_between(passes, [mode]).size
    if _is_outdone(passes, mode, particles):
        return LikelihoodChoice(LikelihoodMethod.UNCHECKED, discrepancy, larger)
    method = (
        LikelihoodMethod.GAUSSIAN if discrepancy < _SAME_LIKELIHOOD else LikelihoodMethod.PARTICLES
    )
    return LikelihoodChoice(method=method, discrepancy=discrepancy, effort=effort, noise=noise)


def holds_at_draws(choice: LikelihoodChoice, draws: Floats) -> Rounds[bool]:
    """Return whether particles would weight the Gaussian posterior's draws about equally."""
    if choice.method is not LikelihoodMethod.GAUSSIAN or choice.discrepancy is None:
        return True
    points = draws[:_SPOTS]
    effort = choice.effort.with_particles(choice.noise / _QUIET, _SPOT_WORK)
    tried = yield from effort.passes("check", points, 2)
    gaussian = effort.posterior.gaussian(points).log_likelihoods
    passes = np.array([[trial.log_likelihood for trial in pair] for pair in tried])
    log_weights = passes - gaussian[:, None]
    by_chance = np.mean(np.diff(log_weights) ** 2) / 4  # the variance of a pair's mean
    return bool(np.var(log_weights.mean(axis=1), ddof=1) < _SAME_WEIGHTS**2 + 2 * by_chance)


def starves_in_tails(survivors: float, particles: int) -> bool:
    """Return whether reports that usually leave so many survivors are too precise for a filter."""
    return survivors < min(_PRECISE * particles, _ENOUGH_FOR_TAILS)


def _is_outdone(passes: list[Trial], mode: Trial, particles: int) -> bool:
    """Return whether few particles survive the reports, and the Gaussian filter does as well."""
    survivors = float(np.mean([trial.survivors for trial in passes]))
    alike = not discrepancy_between(passes, [mode]).exceeds(_FAIR_GUIDE)
    worse = mean_log_likelihood(passes) < mode.log_likelihood
    if starves_in_tails(survivors, particles):
        return worse or alike
    only_noisy = alike and variance_of_pass(passes) > _HOPELESS
    return worse and (survivors < _FEW_SURVIVORS or only_noisy)


def _is_linear_and_normal(problem: Problem) -> bool:
    """Return whether Kalman's filter is exact, as far as the form of the problem shows that."""
    process = problem.process
    clocks = {name for name in problem.model.memory_states if process.equations[name].is_positive}
    states = set(problem.model.states) - clocks
    if problem.varying or process.demographic or any(flow.noise for flow in process.flows):
        return False
    for group in problem.groups:
        if any(np.isfinite(s.bounds).any() for s in group.states if s.name in process.diffusion):
            return False
    sizes = list(process.diffusion.values())
    means = list(problem.model.rates)
    means += [x for group in problem.groups for x in group.event_expressions]
    for m in problem.measurements:
        if type(m.family) is not Normal or m.censored or m.sigma_relative or m.sigma_count:
            return False
        if m.formula is not None:
            sizes.append(m.formula)
        means.append(m.expression)
    if names_in(sizes) & {*states, LEVEL}:
        return False
    return all(_is_affine(mean, states) for mean in means)


def _is_affine(expression: sympy.Expr, states: set[str]) -> bool:
    if any(names_in([call]) & states for call in expression.atoms(sympy.Function)):
        return False
    slopes = [expression.diff(sympy.Symbol(name)) for name in names_in([expression]) & states]
    return not names_in(slopes) & states
