"""A random model's whole fit in one process, as one task of a study or a backtest needs it."""

from typing import NamedTuple

import numpy as np

from hpcva.inference.random.fit import RandomFit
from hpcva.inference.random.plan import fit_rounds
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
    """Make every stage of a fit. Raises FloatingPointError, with the cause, if it comes to none."""
    posteriors = Posteriors(problem)
    try:
        with np.errstate(all="ignore"):
            fit = carry_out(fit_rounds(posteriors), posteriors, tick)
    except np.linalg.LinAlgError as error:
        raise FloatingPointError(str(error)) from None
    if fit.unexplained is not None:
        raise FloatingPointError(f"no particle explains {described(problem, fit.unexplained)}")
    return Fitted(posteriors.at(fit.cuts), fit)


def described(problem: Problem, row: int) -> str:
    """Name one observation by its value, its series and its time."""
    rows = problem.observations
    label = problem.groups[rows.group[row]].labelled(problem.measurements[rows.series[row]].name)
    return (
        f"the value {rows.value[row]:.10g} of {label} at {problem.timeline.label(rows.time[row])}"
    )
