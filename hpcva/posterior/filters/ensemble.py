"""The update of the ensemble Kalman filter, for reports too precise to resample by.

Each member moves along the states' regression on the level, toward its own perturbed copy of the
report (Burgers, van Leeuwen and Evensen, 1998). Where the level is not linear in the states, one
move misses its aim, and so it is corrected (Gu and Oliver, 2007).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from hpcva.arrays import Floats
from hpcva.posterior.filters.particles import Cloud
from hpcva.simulate.random.state_space import Leg, StateSpace

_MOST_CORRECTIONS = 12
_CLOSE = 1e-3  # SDs of the prediction, within which a member has met its aim
_LEAST_LEVEL = 1e-12  # of a report, where the logarithm is taken
_TINY = 1e-300


def assimilate(cloud: Cloud, leg: Leg, members: int, random: np.random.Generator) -> Floats:
    """Move a cloud of P passes, which is about to take a report's leg, toward that report.

    Return the error (P,) with which each pass predicted it, in SDs.
    """
    states = cloud.states.copy()
    level, noise = _reading(cloud, leg, members)
    predicted = level + np.sqrt(noise) * random.standard_normal(level.shape)
    errors = _perturbed_errors(leg, predicted, random)
    variance = level.var(axis=1, ddof=1, keepdims=True) + noise + _TINY
    deviations = centred(states.reshape(len(states), -1, members))
    gains = (deviations * centred(level)).sum(axis=2, keepdims=True) / (members - 1) / variance

    def moved(amounts: Floats) -> Floats:
        return nearest_possible(cloud.space, states + (gains * amounts).reshape(states.shape))

    def misses(amounts: Floats) -> Floats:
        cloud.states = moved(amounts)
        change = _reading(cloud, leg, members)[0] - level
        return errors - change - amounts * noise / variance

    cloud.states = moved(_nearest_root(misses, errors, _CLOSE * np.sqrt(variance)))
    return errors.mean(axis=1) / np.sqrt(variance[:, 0])


def nearest_possible(space: StateSpace, states: Floats) -> Floats:
    """Return the nearest states (d, ...) within the bounds, and whole where they must be.

    There may be several copies of all the states, one after another.
    """
    count = len(space.names)
    possible = np.ascontiguousarray(states.T.clip(*np.tile(space.bounds, len(states) // count)).T)
    for row in map(space.names.index, space.problem.process.whole):
        possible[row::count] = np.maximum(possible[row::count].round(), 0)
    return possible


def centred(values: Floats) -> Floats:
    return values - values.mean(axis=-1, keepdims=True)


def _nearest_root(misses: Callable[[Floats], Floats], start: Floats, close: Floats) -> Floats:
    """Lessen each of some misses, whose slopes are about −1. A step that fails is halved."""
    amounts = start
    missed = misses(amounts)
    shares = np.ones_like(start)
    for _ in range(_MOST_CORRECTIONS):
        if not (np.abs(missed) > close).any():
            break
        tried = amounts + shares * missed.clip(-np.abs(start), np.abs(start))
        left = misses(tried)
        better = np.abs(left) < np.abs(missed)
        amounts = np.where(better, tried, amounts)
        missed = np.where(better, left, missed)
        shares = np.where(better, shares, shares / 2)
    return amounts


def _reading(cloud: Cloud, leg: Leg, members: int) -> tuple[Floats, Floats]:
    """Take a report's leg, and return the levels (P, N) and the noise's variance (P, 1).

    For a logarithmic family, both are those of the logarithm.
    """
    family, value, _ = leg.datum
    cloud.advance(leg)
    level, scale = cloud.reading.reshape(2, -1, members).copy()
    noise = np.maximum(family.variance(level, scale), 0).mean(axis=1, keepdims=True)
    if family.logarithmic:
        level = np.log(np.maximum(level, _LEAST_LEVEL * value))
    return level, noise


def _perturbed_errors(leg: Leg, predicted: Floats, random: np.random.Generator) -> Floats:
    """Return the report less each member's draw (P, N) of it."""
    family, value, side = leg.datum
    if family.logarithmic:
        value = np.log(value)
    if side:
        value = _beyond(value, side, predicted, random)
    return value - predicted


def _beyond(limit: float, side: float, predicted: Floats, random: np.random.Generator) -> Floats:
    """Draw what a censored report was (P, N), from the normal law of its predictions."""
    mean = predicted.mean(axis=1, keepdims=True)
    sd = predicted.std(axis=1, keepdims=True) + _TINY
    log_tails = log_ndtr(side * (mean - limit) / sd) - random.exponential(size=predicted.shape)
    return mean - side * sd * ndtri_exp(log_tails)
