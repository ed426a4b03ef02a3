"""A random model's whole fit in one process, as one task of a study or a backtest needs it."""

from typing import NamedTuple

import numpy as np

from hpcva.inference.random.fit import LikelihoodMethod, RandomFit
from hpcva.inference.random.plan import fit_rounds
from hpcva.inference.random.unexplained import unexplained_error
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.problem.problem import Problem
from hpcva.search.random.trials import Posteriors, carry_out
from hpcva.solvers.protocol import Status, Tick


class Fitted(NamedTuple):
    """A fit, and the posterior at its cuts."""

    posterior: FilteredPosterior
    fit: RandomFit

    @property
    def status(self) -> Status:
        return Status.CONVERGED if self.fit.converged else Status.ITERATION_LIMIT

    @property
    def cost(self) -> float:
        """Minus the logarithm of the likelihood times the priors, at the estimate."""
        return float(self.posterior.priors.cost(self.fit.estimate)) - self.fit.log_marginal


def fit_alone(problem: Problem, tick: Tick) -> Fitted:
    """Make every stage of a fit. Raises FloatingPointError, with the cause, if it comes to none.

    A wild report leaves the Gaussian likelihood valid, so that such a fit can still be scored.
    """
    posteriors = Posteriors(problem)
    try:
        with np.errstate(all="ignore"):
            fit = carry_out(fit_rounds(posteriors), posteriors, tick)
    except np.linalg.LinAlgError as error:
        raise FloatingPointError(str(error)) from None
    if fit.unexplained is not None and fit.method is LikelihoodMethod.PARTICLES:
        raise unexplained_error(problem, fit.unexplained)
    return Fitted(posteriors.at(fit.cuts), fit)
