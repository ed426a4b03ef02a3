"""Two random models whose smoothed states and futures are known exactly."""

import numpy as np
import pandas
from scipy.stats import binom, poisson

from hpcva.inference.random.fit import LikelihoodMethod, RandomFit
from hpcva.posterior.filters.posterior import FilteredPosterior
from tests.support import inputs

# dx = −k x dt + s dW, from x = 1.
K = 0.3
S = 0.8
DIFFUSION = {
    "time": {"start": 0, "stop": 30, "step": 0.5},
    "model": {"equations": {"x": "-k * x"}, "diffusion": {"x": S}, "definitions": {"z": "k * x"}},
    "states": {"x": {"initial": 1}},
    "unknowns": {"k": {"bounds": [0.01, 2]}},
    "measurements": {"y": {"of": "x", "sigma": 0.5}},
}

# Individuals arrive at a constant rate, and each dies at the rate mu.
ARRIVALS = 2.0
MU = 0.25
COUNTS = np.arange(60)
IMMIGRATION = {
    "time": {"start": 0, "stop": 12, "step": 1},
    "model": {
        "demographic": True,
        "flows": {
            "arrival": {"to": "n", "rate": ARRIVALS},
            "death": {"from": "n", "rate": "mu * n"},
        },
    },
    "states": {"n": {"initial": 20}},
    "unknowns": {"mu": {"bounds": [0.01, 2]}},
    "measurements": {"y": {"of": "n", "noise": "poisson"}},
}


def diffusion_law(times):
    """The mean and the covariance of x at some times, before any data."""
    apart = np.abs(times[:, None] - times)
    together = times[:, None] + times
    return np.exp(-K * times), S**2 / (2 * K) * (np.exp(-K * apart) - np.exp(-K * together))


def diffusion_data(noise, seed=1):
    """Reports at whole times, whose errors have the covariance `noise(times)`."""
    times = np.arange(1.0, 31)
    mean, covariance = diffusion_law(times)
    y = np.random.default_rng(seed).multivariate_normal(mean, covariance + noise(times))
    return pandas.DataFrame({"t": times, "y": y})


def diffusion_given(data, noise, times):
    """The mean and the covariance of x at some times, given the data."""
    n = len(data)
    mean, covariance = diffusion_law(np.r_[data.t, times])
    gain = np.linalg.solve(covariance[:n, :n] + noise(data.t.to_numpy()), covariance[:n, n:]).T
    shift = gain @ (data.y.to_numpy() - mean[:n])
    return mean[n:] + shift, covariance[n:, n:] - gain @ covariance[:n, n:]


def immigration_step(duration, mu=MU):
    """The chance of each count (columns) some time after each count (rows)."""
    survival = np.exp(-mu * duration)
    arrived = poisson.pmf(COUNTS - COUNTS[:, None], ARRIVALS * (1 - survival) / mu)
    return binom.pmf(COUNTS, COUNTS[:, None], survival) @ arrived


def immigration_given(reports):
    """The chance of each count at each whole time, by the forward and backward sums."""
    step = immigration_step(1)
    likelihoods = poisson.pmf(np.array(reports)[:, None], COUNTS)
    forward = [1.0 * (COUNTS == 20)]
    backward = [np.ones(len(COUNTS))]
    for early, late in zip(likelihoods, likelihoods[::-1], strict=True):
        forward.append(forward[-1] @ step * early)
        backward.append(step @ (late * backward[-1]))
    chances = np.array(forward) * backward[::-1]
    return chances / chances.sum(axis=1, keepdims=True)


def fitted_at(source, data, values, changes=None, *, linear=False, cuts=2):
    """A posterior, and a fit of it whose draws are these values (draws, k)."""
    problem = inputs(source | {"data": {"time": "t"}}, changes, data).problem
    posterior = FilteredPosterior(problem, cuts)
    draws = posterior.parameters.point(np.array(values, dtype=float))
    fit = RandomFit(
        method=LikelihoodMethod.GAUSSIAN if linear else LikelihoodMethod.PARTICLES,
        cuts=cuts,
        steps_matter=False,
        particles=256,
        discrepancy=None if linear else 1.0,
        estimate=draws[0],
        converged=True,
        log_marginal=0.0,
        log_marginal_error=0.0,
        draws=draws,
        effective_draws=None,
        plausible=draws,
        rivals=draws[:0],
        repeats=1,
        searches=1,
        unexplained=None,
    )
    return posterior, fit
