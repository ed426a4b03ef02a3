"""What the fit of a random model comes to."""

import enum
from dataclasses import dataclass

from hpcva.arrays import Floats


class LikelihoodMethod(enum.StrEnum):
    """Which likelihood has the last word, and why."""

    GAUSSIAN = "gaussian"  # it is exact, or a particle filter bears it out
    PARTICLES = "particles"  # the Gaussian likelihood is not borne out
    UNCHECKED = "unchecked"  # the Gaussian one, since reports this precise leave too few particles


@dataclass(frozen=True, kw_only=True)
class RandomFit:
    """The posterior of a random model's parameters. Points are those of `Parameters`.

    Attributes:
        method: The likelihood on which all else here rests.
        cuts: Into how many parts each step of the mesh is cut.
        steps_matter: Whether twice as many would still change the answer.
        particles: How many particles give a pass about as good as the estimate needs.
        discrepancy: How far the Gaussian likelihood lay from the particles' at its own mode: the
            root of the summed squares of the differences in their conditional log-likelihoods.
            It is None if the Gaussian likelihood is exact.
        estimate: The mode (k,), or with particles the centre of the posterior's main peak.
        converged: Whether the steps toward it came to rest, and no sample of a few parameters
            has failed about it.
        log_marginal: The log-likelihood there, with the path integrated out.
        log_marginal_error: Its Monte Carlo standard error, which is 0 if it is Gaussian.
        draws: Points (m, k) of equal weight from the posterior. Any stretch of them is a sample.
        effective_draws: How many independent draws those are worth. It is None if they come from
            a Gaussian approximation, because a weighted sample would cost too much or has failed.
        plausible: The draws from which paths are to be run. Where a ridge bends away from a
            Gaussian approximation, they are only those that were tried and fit the data.
        rivals: The other modes (r, k) that fit about as well.
        repeats: How many of the `searches` ended about as high as the best, at any mode.
        searches: How many were followed to their end.
        unexplained: The index of an observation that no particle explains there, if there is one.
    """

    method: LikelihoodMethod
    cuts: int
    steps_matter: bool
    particles: int
    discrepancy: float | None
    estimate: Floats
    converged: bool
    log_marginal: float
    log_marginal_error: float
    draws: Floats
    effective_draws: float | None
    plausible: Floats
    rivals: Floats
    repeats: int
    searches: int
    unexplained: int | None
