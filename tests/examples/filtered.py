"""Small random models whose likelihoods are known exactly."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import expm

from tests.support import inputs


def problem_of(keys, **columns):
    return inputs(keys, frame=pd.DataFrame(columns)).problem


def ornstein_uhlenbeck(stop, measurement, **more):
    """Return the keys of dx = −k x dt + s dW from x = 0, with k and s unknown."""
    return {
        "time": {"start": 0, "stop": stop},
        "model": {"equations": {"x": "-k * x"}, "diffusion": {"x": "s"}},
        "states": {"x": {"initial": 0}},
        "unknowns": {"k": {"bounds": [0.05, 3]}, "s": {"bounds": [0.1, 3]}},
        "measurements": {"y": {"of": "x", **measurement}},
        **more,
    }


def ornstein_uhlenbeck_covariance(times, k, s):
    apart = np.abs(np.subtract.outer(times, times))
    return s**2 / (2 * k) * (np.exp(-k * apart) - np.exp(-k * np.add.outer(times, times)))


def small_epidemic(stop, **more):
    """Return the keys of an SIR outbreak among 25, whose recoveries are reported every two days."""
    return {
        "time": {"start": 0, "stop": stop},
        "model": {
            "demographic": True,
            "flows": {
                "infection": {"from": "S", "to": "I", "rate": "beta * S * I / 25"},
                "recovery": {"from": "I", "rate": "I / 2"},
            },
        },
        "states": {"S": {"initial": 23}, "I": {"initial": 2}},
        "unknowns": {"beta": {"bounds": [0.1, 4]}},
        "measurements": {"y": {"of": "recovery + 0.1", "over": 2, "noise": "poisson"}},
        **more,
    }


def small_epidemic_log_likelihood(beta, reports):
    """Solve the master equation of `small_epidemic`. Its state gives the number recovered."""
    states = [(s, i) for s in range(24) for i in range(26 - s)]
    places = {state: place for place, state in enumerate(states)}
    generator = np.zeros((len(states), len(states)))
    for (s, i), place in places.items():
        for after, rate in [((s - 1, i + 1), beta * s * i / 25), ((s, i - 1), i / 2)]:
            if rate:
                generator[place, places[after]] += rate
                generator[place, place] -= rate
    transition = expm(2 * generator)
    left = np.sum(states, axis=1)
    means = np.maximum(np.subtract.outer(left, left), 0) + 0.2
    forward = np.eye(len(states))[places[23, 2]]
    for report in reports:
        forward = forward @ (
            transition * stats.poisson.pmf(report, np.arange(26) + 0.2)[means.astype(int)]
        )
    return np.log(forward.sum())
