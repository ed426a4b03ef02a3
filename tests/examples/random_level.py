"""A level that reverts to its mean at random, whose likelihood is a multivariate normal one."""

import numpy as np
import pandas as pd
from scipy import stats

import hpcva
from tests.examples.filtered import ornstein_uhlenbeck_covariance
from tests.support import keys

TIMES = np.arange(1.0, 61)
SIGMA = 0.3
LEVEL = {
    "time": {"start": 0, "stop": 60, "step": 1},
    "model": {"equations": {"x": "-k * (x - mu)"}, "diffusion": {"x": "s"}},
    "states": {"x": {"initial": 0}},
    "unknowns": {
        "k": {"bounds": [0.5, 0.5]},
        "mu": {"bounds": [-10, 10]},
        "s": {"bounds": [0.01, 10]},
    },
    "measurements": {"y": {"of": "x", "sigma": SIGMA}},
    "anneal": {"paths": 3},
}


def reports_distribution(mu=2.0, s=1.0, k=0.5):
    covariance = ornstein_uhlenbeck_covariance(TIMES, k, s) + SIGMA**2 * np.eye(len(TIMES))
    return stats.multivariate_normal(-mu * np.expm1(-k * TIMES), covariance)


def level_data(seed=0, **truth):
    distribution = reports_distribution(**truth)
    deviates = np.random.default_rng(seed).standard_normal(len(TIMES))
    values = distribution.mean + np.linalg.cholesky(distribution.cov) @ deviates
    return pd.DataFrame({"t": TIMES, "y": values})


def run_level(out, changes=None, frame=None, **options):
    """Return the result in `out`/level.zarr."""
    frame = level_data() if frame is None else frame
    return hpcva.run(hpcva.build(keys(LEVEL, changes), data=frame, name="level"), out, **options)
