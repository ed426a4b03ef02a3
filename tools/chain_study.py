"""Measure how near the draws of time-varying unknowns come to the exact posterior.

Each model has a random walk, seen through an unknown gain. Given the gain and the walk's estimated
scale the model is linear, so the walk can be integrated out exactly, and the rest by quadrature.
"""

import argparse
import logging
import tempfile
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

import hpcva

LEVELS = np.array([0.05, 0.5, 0.95])
_GAINS = (0.2, 3.0)
_GRID = 90
_SECOND_SIGMA = 0.7


@dataclass(frozen=True)
class Walk:
    """A walk over so many `days`, whose series x has the gain and this `sigma`. y has neither.

    Attributes:
        penalties: The walk's `slope` and `curvature`, of which one may be "estimate".
    """

    days: int
    sigma: float
    penalties: dict[str, Any]

    @property
    def estimated(self) -> str | None:
        return next((key for key, value in self.penalties.items() if value == "estimate"), None)

    def data(self, seed: int) -> pandas.DataFrame:
        random = np.random.default_rng(seed)
        times = np.arange(float(self.days))
        path = 3 + np.sin(times / 3) + random.normal(0, 0.2, self.days).cumsum()
        x, y = (random.normal(path, sigma) for sigma in (self.sigma, _SECOND_SIGMA))
        return pandas.DataFrame({"t": times, "x": x, "y": y})

    def experiment(self, seed: int) -> hpcva.Experiment:
        keys = {
            "model": {"equations": {"total": "rate"}},
            "time": {"start": 0, "stop": self.days - 1, "step": 1},
            "states": {"total": {"initial": 0}},
            "unknowns": {
                "rate": {"bounds": [-50, 50], "varying": True, **self.penalties},
                "gain": {"bounds": list(_GAINS)},
            },
            "measurements": {
                "x": {"of": "gain * rate", "sigma": self.sigma},
                "y": {"of": "rate", "sigma": _SECOND_SIGMA},
            },
            "anneal": {"solver": "banded", "paths": 2, "seed": seed},
        }
        return hpcva.build(keys, data=self.data(seed))

    def marginals(self, seed: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return a grid of the gain and of any log scale, each with the mass of its points.

        The prior of the scale's logarithm goes as the scale's root, and is otherwise nearly flat.
        """
        frame = self.data(seed)
        gains = np.linspace(0.6, 1.8, 4 * _GRID)
        logs = np.linspace(np.log(0.02), np.log(5), _GRID) if self.estimated else np.zeros(1)
        density = np.array([self._log_likelihoods(frame, gains, np.exp(log)) for log in logs])
        density += logs[:, None] / 2
        mass = np.exp(density - density.max())
        marginals = {"gain": (gains, mass.sum(axis=0))}
        if self.estimated:
            marginals[f"rate.{self.estimated}"] = logs, mass.sum(axis=1)
        return marginals

    def _log_likelihoods(
        self, frame: pandas.DataFrame, gains: np.ndarray, scale: float
    ) -> np.ndarray:
        precision = np.zeros((self.days, self.days))
        for order, key in enumerate(("slope", "curvature"), start=1):
            if key in self.penalties:
                size = scale if key == self.estimated else self.penalties[key]
                differences = np.diff(np.eye(self.days), order, axis=0) / size
                precision += differences.T @ differences
        values, vectors = np.linalg.eigh(precision)
        normaliser = np.log(values[1 if "slope" in self.penalties else 2 :]).sum()
        information = values + (gains[:, None] / self.sigma) ** 2 + _SECOND_SIGMA**-2
        scores = np.outer(gains, frame.x) / self.sigma**2 + frame.y.to_numpy() / _SECOND_SIGMA**2
        explained = np.square(scores @ vectors) / information
        return (normaliser + (explained - np.log(information)).sum(axis=1)) / 2

    def worst_miss(self, seed: int, result: hpcva.Result) -> float:
        """Return the largest error of the draws' quantiles, in SDs."""
        draws = result.draws()
        misses = []
        for name, (grid, mass) in self.marginals(seed).items():
            shares = mass / mass.sum()
            sd = np.sqrt(shares @ (grid - shares @ grid) ** 2)
            exact = np.interp(LEVELS, shares.cumsum() - shares / 2, grid)
            values = draws[name].values if name == "gain" else np.log(draws[name].values)
            misses.append(np.abs(np.quantile(values, LEVELS) - exact).max() / sd)
        return float(max(misses))


WALKS = {
    "given slope": Walk(30, 0.3, {"slope": 0.5}),
    "precise data": Walk(30, 1e-4, {"slope": 0.5}),
    "estimated slope": Walk(30, 0.1, {"slope": "estimate"}),
    "two penalties": Walk(30, 0.1, {"slope": "estimate", "curvature": 1.0}),
}


def main() -> None:
    """Sample each posterior, and print a row for each set of data."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=2, help="data sets of each model")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    print("posterior        seed  method  effective  R-hat  worst miss  ms a draw")
    with tempfile.TemporaryDirectory() as folder:
        for name, walk in WALKS.items():
            for seed in range(options.seeds):
                result = hpcva.run(walk.experiment(seed), f"{folder}/{name} {seed}")
                result.sample(options.draws)
                facts = result.summary()["draws"]
                print(
                    f"{name:17}{seed:<6}{facts['method']:8}{facts['effective']:<11.0f}"
                    f"{facts['r_hat']:<7.3f}{walk.worst_miss(seed, result):<12.2f}"
                    f"{1e3 * facts['seconds']:.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
