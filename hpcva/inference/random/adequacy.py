"""Two choices that a fit makes for itself: how short its steps are, and which likelihood counts."""

from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort, mean_log_likelihood, variance_of_pass
from hpcva.inference.random.fit import Method
from hpcva.problem.families import Normal
from hpcva.problem.measurements import LEVEL
from hpcva.problem.model import names_in
from hpcva.problem.problem import Problem
from hpcva.search.random.scoring import ScoredPoint
from hpcva.search.random.trials import Posteriors, Rounds, Trial

_MOST_CUTS = 256
_MOST_STEPS = 400_000  # in all groups together, beyond which a fit would take hours
# What halving the steps may change, in SDs. An error falls fourfold, so that is most of it.
_ESTIMATE_SHIFT = 0.1
_PREDICTION_SHIFT = 0.5  # of all the reports together

_FIRST_PARTICLES = 1000
_PASSES = 4  # whose scatter over all the blocks gives a pass's variance well enough
_MOST_WORK = 5e8  # of one pass of the check: two seconds
_SAME_LIKELIHOOD = 0.4  # a discrepancy, which moves an estimate by so many SDs at the very worst
_QUIET = 0.1  # the variance of a pass at which such a discrepancy shows
_HOPELESS = 9.0  # the variance of a pass beyond which it says little
_FEW_SURVIVORS = 10


def can_be_cut(posteriors: Posteriors, cuts: int) -> bool:
    """Return whether a problem's steps, in so many parts, can be halved again."""
    problem = posteriors.problem
    return (
        _is_continuous(problem)
        and cuts < _MOST_CUTS
        and 2 * cuts * len(problem.times) <= _MOST_STEPS
    )


def steps_matter(posteriors: Posteriors, cuts: int, point: Floats) -> bool:
    """Return whether halving the steps would change the Gaussian likelihood about a point."""
    if not _is_continuous(posteriors.problem):
        return False
    coarse, fine = (ScoredPoint(posteriors.at(count), point) for count in (cuts, 2 * cuts))
    parameters = posteriors.at(cuts).parameters
    with np.errstate(all="ignore"):
        try:
            change = coarse.change_to(fine)
        except FloatingPointError:
            return True
    if not np.linalg.norm(change) < _PREDICTION_SHIFT:
        return True
    within_bounds = np.vstack([coarse.slopes * parameters.range, np.eye(len(point))])
    shift = change @ np.linalg.qr(within_bounds)[0][: len(change)]
    return bool(np.linalg.norm(shift) > _ESTIMATE_SHIFT)


def _is_continuous(problem: Problem) -> bool:
    assert problem.model.process is not None
    return not (problem.model.discrete or problem.model.process.euler)


class Choice(NamedTuple):
    """The likelihood that is to count, and the passes of the particle filter that decided it."""

    method: Method
    discrepancy: float | None
    effort: Effort


def choose_likelihood(effort: Effort, mode: Trial) -> Rounds[Choice]:
    """Compare the Gaussian likelihood at its mode with a particle filter's, block by block."""
    effort = effort.with_particles(_FIRST_PARTICLES, _MOST_WORK)
    if _is_linear_and_normal(effort.posterior.problem):
        return Choice(Method.GAUSSIAN, None, effort)
    (passes,) = yield from effort.passes("check", mode.point[None], _PASSES)
    variance = variance_of_pass(passes)
    clearly_better = mean_log_likelihood(passes) > mode.log_likelihood + variance + _HOPELESS
    wanted = np.inf if _is_starved(passes) else effort.particles * variance / _QUIET
    larger = effort.with_particles(wanted, _MOST_WORK)
    if larger.particles > effort.particles and not clearly_better:
        (passes,) = yield from larger.passes("check", mode.point[None], _PASSES)

    blocks = np.mean([trial.blocks for trial in passes], axis=0, dtype=float)
    excess = np.square(blocks - mode.blocks).sum() - variance_of_pass(passes) / _PASSES
    discrepancy = float(np.sqrt(max(excess, 0)))
    if _is_starved(passes) and mean_log_likelihood(passes) < mode.log_likelihood:
        return Choice(Method.UNCHECKED, discrepancy, larger)
    method = Method.GAUSSIAN if discrepancy < _SAME_LIKELIHOOD else Method.PARTICLES
    return Choice(method, discrepancy, effort)


def _is_starved(passes: list[Trial]) -> bool:
    """Return whether too few particles survive the reports for the filter to mean much."""
    survivors = np.mean([trial.survivors for trial in passes])
    return bool(survivors < _FEW_SURVIVORS or variance_of_pass(passes) > _HOPELESS)


def _is_linear_and_normal(problem: Problem) -> bool:
    """Return whether Kalman's filter is exact, as far as the form of the problem shows that."""
    process = problem.model.process
    assert process is not None
    states = set(problem.model.states)
    if problem.varying or process.demographic or any(flow.noise for flow in process.flows):
        return False
    for group in problem.groups:
        if any(np.isfinite(s.bounds).any() for s in group.states if s.name in process.diffusion):
            return False
    sizes = list(process.diffusion.values())
    means = list(problem.model.rates)
    means += [x for group in problem.groups for event in group.events for x in event.expressions]
    for m in problem.measurements:
        if type(m.family) is not Normal or m.censored or m.sigma_relative or m.sigma_count:
            return False
        if m.formula is not None:
            sizes.append(m.formula)
        means.append(m.expression)
    return not names_in(sizes) & {*states, LEVEL} and all(
        _is_affine(mean, states) for mean in means
    )


def _is_affine(expression: sympy.Expr, states: set[str]) -> bool:
    if any(names_in([call]) & states for call in expression.atoms(sympy.Function)):
        return False
    slopes = [expression.diff(sympy.Symbol(name)) for name in names_in([expression]) & states]
    return not names_in(slopes) & states
