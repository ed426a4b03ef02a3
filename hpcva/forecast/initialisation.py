"""How a forecast draws its initial ensemble, if no draws of the posterior are stored.

A draw must obey the model. One from the Laplace approximation does so only if the model is nearly
linear across it. Otherwise it leaves the curved ridge along which poorly known quantities make up
for one another, and predicts what the data rule out. The draws are then made by randomised maximum
likelihood (Oliver, He and Reynolds, 1996), which costs a minimisation for each.

Such minimisations stop where a crossing meets a sample, and pile up there. And both kinds of draw
lack the heavy tails that come of a poorly known noise. So a model with thresholds or with such a
noise is drawn by importance sampling, if it is small enough.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hpcva.errors import HpcvaError
from hpcva.forecast.initial_ensemble import (
    FUTURES,
    Draws,
    GaussianEnsemble,
    InitialEnsemble,
    RestrictedEnsemble,
    SampledEnsemble,
    drawn_names,
)
from hpcva.inference.basins import basins_among
from hpcva.inference.laplace import Laplace
from hpcva.inference.sampling.randomised import Basin, ModeSampler
from hpcva.inference.sampling.resampling import systematic_resample
from hpcva.inference.sampling.weighted_runs import weighted_runs
from hpcva.libraries.blas import dense_algebra
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung
from hpcva.solvers.protocol import Tick

_PAIRS = 50  # of randomised draws; each costs two minimisations, so it begins several futures
_TRIAL_DRAWS = 3  # that must all land where a linear model would put them
_LINEAR_SDS = 0.1  # by which a trial draw may miss that place, and hardly move a quantile
_ROUNDING = 1e-9  # of an unknown's range: the miss that is allowed even if its SD is zero
_CLEAR_SDS = 3.0  # from a bound, beyond which it cuts next to nothing off a Gaussian
_VAGUE_NOISE = 0.1  # the SD of a noise's logarithm: that of a sigma from 50 degrees of freedom
_FAILURES = (ArithmeticError, np.linalg.LinAlgError)  # of one draw


def sample_initial_ensemble(
    problem: Problem,
    minima: Sequence[Rung],
    pasts: Mapping[int, int],
    random: np.random.Generator,
    tick: Tick,
) -> InitialEnsemble:
    """Return an initial ensemble for some groups, in which each distinct minimum has its share.

    The `minima` are in ascending order, and may repeat. `pasts` says for each of those groups how
    many of its last times are wanted.
    """
    laplace = Laplace.at_rung(problem, minima[0])
    basins = basins_among(problem, laplace, minima)
    minimised = problem if minima[0].refined else problem.gaussian_surrogate()
    samplers = [ModeSampler(minimised, basin) for basin in basins]
    pairs: InitialEnsemble
    with dense_algebra(), np.errstate(all="ignore"):
        vague = _noise_is_vague(laplace)
        if vague and (draws := _resampled(problem, laplace, basins)):
            return SampledEnsemble(laplace, draws, pasts)
        if len(samplers) == 1 and _is_gaussian(laplace, samplers[0], list(pasts), tick):
            pairs = GaussianEnsemble(laplace, random)
        elif (
            not vague
            and problem.model.is_hybrid
            and (draws := _resampled(problem, laplace, basins))
        ):
            return SampledEnsemble(laplace, draws, pasts)
        else:
            shares = [basin.share for basin in basins]
            draws = _randomised_pairs(problem.ladder.seed, samplers, shares, tick)
            pairs = SampledEnsemble(laplace, draws, pasts, paired=True)
    if laplace.restricted_noise is None:
        return pairs
    return RestrictedEnsemble(pairs, laplace.restricted_noise, random)


def _noise_is_vague(laplace: Laplace) -> bool:
    """Return whether few data tell the size of the noise, in a model whose unknowns are static."""
    parts = (laplace.hyperparameters, laplace.restricted_noise)
    return not laplace.problem.varying and any(
        (np.abs(part.root_along_directions) > _VAGUE_NOISE).any() for part in parts if part
    )


def _is_gaussian(laplace: Laplace, sampler: ModeSampler, groups: list[int], tick: Tick) -> bool:
    """Return whether the Laplace approximation holds for the last values of these groups."""
    layout = laplace.layout
    if layout.jumps:  # An event at an unknown time has happened in some draws, and not in others.
        return False
    places = np.unique(layout.positions(drawn_names(laplace.problem), layout.nodes.last[groups]))
    places = places[layout.free[places]]
    sd = laplace.sd[places]
    if (laplace.distance_to_bounds[places] < _CLEAR_SDS * sd).any():
        return False
    tolerance = _LINEAR_SDS * sd + _ROUNDING * layout.range[places]
    for seed in range(_TRIAL_DRAWS):
        try:
            miss = sampler.nonlinear_part(np.random.default_rng(seed), tick)[places]
        except _FAILURES:
            return False
        if not (np.abs(miss) <= tolerance).all():
            return False
    return True


def _resampled(problem: Problem, laplace: Laplace, basins: list[Basin]) -> Draws | None:
    """Return a draw for each future by importance sampling, if that serves."""
    sample = weighted_runs(problem, [basin.rung for basin in basins], laplace)
    if sample is None:
        return None
    picks = systematic_resample(sample.weights, FUTURES)
    return ((sample.runs[pick], sample.variances[pick]) for pick in picks)


def _randomised_pairs(
    seed: int, samplers: list[ModeSampler], shares: list[float], tick: Tick
) -> Draws:
    """Yield antithetic pairs of randomised draws, dealt out to the minima by their shares."""
    marks = (np.arange(_PAIRS) + 0.5) / _PAIRS
    dealt = np.searchsorted(np.cumsum(shares), marks).clip(max=len(samplers) - 1)
    failures = 0
    for number, minimum in enumerate(dealt.tolist()):
        try:
            first = samplers[minimum].draw(np.random.default_rng([seed, number]), tick, 1)
            second = samplers[minimum].draw(np.random.default_rng([seed, number]), tick, -1)
        except _FAILURES:
            failures += 1
            continue
        yield first.z, np.array(first.variances)
        yield second.z, np.array(second.variances)
    if failures > _PAIRS / 2:
        raise HpcvaError(
            "most posterior draws failed. Tighten the bounds to where the equations are finite."
        )
