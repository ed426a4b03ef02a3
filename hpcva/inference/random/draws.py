"""The draws of a random model's parameters: a weighted sample, or else a Gaussian's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort
from hpcva.inference.random.importance import sample_importance
from hpcva.inference.random.probit import Probit
from hpcva.inference.random.surface import Surface
from hpcva.search.random.trials import Rounds

_DRAWS = 2000  # that a fit keeps at least
_MOST_WORK = 2e10  # of all the trials of a sample: over a minute
_FEWEST_ROUNDS = 4  # that must be affordable, for the proposal to adapt
_MOST_ROUNDS = 16
_USABLE = 50  # effective draws, below which a sample says less than a Gaussian does

_TRIED = 64  # of a Gaussian's draws
_FEWEST_PLAUSIBLE = 16  # of those, which are kept however they fit
_RARE = 1e-3  # the chance of a fall in the likelihood so large that a draw is no longer plausible


class Sample(NamedTuple):
    """Draws of equal weight, as the fields of `RandomFit` describe them."""

    draws: Floats
    effective: float | None
    plausible: Floats

    @classmethod
    def without_parameters(cls) -> "Sample":
        nothing = np.empty((_DRAWS, 0))
        return cls(nothing, float(_DRAWS), nothing)


def sample_if_affordable(
    effort: Effort, modes: Sequence[Surface], wanted: int, most_work: float = _MOST_WORK
) -> Rounds[Sample | None]:
    """Sample by importance, unless that would cost too much or turns out to be worth too little."""
    rounds = int(min(most_work / (wanted * effort.work), _MOST_ROUNDS))
    if rounds < _FEWEST_ROUNDS:
        return None
    weighted = yield from sample_importance(effort, modes, wanted, rounds)
    if weighted.effective < min(_USABLE, wanted):
        return None
    draws = weighted.resampled(max(wanted, _DRAWS))
    return Sample(draws, weighted.effective, draws)


def approximate(effort: Effort, surface: Surface, log_likelihood: float) -> Rounds[Sample]:
    """Draw from a surface whose centre has this likelihood, and try some of the draws."""
    k = len(surface.centre)
    deviates = effort.seeds.generator().standard_normal((_DRAWS, k))
    draws = Probit(effort.posterior.parameters).forward(surface.at(deviates))
    trials = yield from effort.trials("draws", draws[:_TRIED])
    falls = log_likelihood - np.array([trial.log_likelihood for trial in trials])
    most = max(chdtri(k, _RARE) / 2, np.sort(falls)[_FEWEST_PLAUSIBLE - 1])
    return Sample(draws, None, draws[:_TRIED][falls <= most])
