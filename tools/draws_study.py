"""How near posterior draws come to quadrature, and what a draw costs beside a path.

Three posteriors of two unknowns and an estimated sigma: one skewed, one against a bound, and one
with two modes. Each model has a closed form, which the quadrature uses and hpcva does not.
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas

import hpcva

LEVELS = np.array([0.05, 0.5, 0.95])
_GRID = 1201


@dataclass(frozen=True)
class Shape:
    equations: dict[str, str]
    initial: dict[str, Any]
    bounds: dict[str, list[float]]  # of two unknowns
    solution: Callable[..., np.ndarray]  # x, from the two and time
    truth: tuple[float, float]
    sigma: float
    times: np.ndarray

    def data(self, seed: int) -> np.ndarray:
        exact = self.solution(*self.truth, self.times)
        return exact + np.random.default_rng(seed).normal(0, self.sigma, len(exact))

    def experiment(self, seed: int, solver: str = "banded", paths: int = 8) -> hpcva.Experiment:
        keys = {
            "model": {"equations": self.equations},
            "time": {"start": 0, "stop": float(self.times[-1])},
            "states": {name: {"initial": value} for name, value in self.initial.items()},
            "unknowns": {name: {"bounds": bounds} for name, bounds in self.bounds.items()},
            "measurements": {"x": {"sigma": "estimate"}},
            "anneal": {"solver": solver, "paths": paths},
        }
        return hpcva.build(keys, data=pandas.DataFrame({"t": self.times, "x": self.data(seed)}))

    def quadrature(self, seed: int) -> dict[str, tuple[np.ndarray, float]]:
        """Each unknown's quantiles and SD. Sigma, flat in its logarithm, is integrated exactly."""
        edges = [np.linspace(low, high, _GRID) for low, high in self.bounds.values()]
        first, second = middles = [(of[:-1] + of[1:]) / 2 for of in edges]
        samples = zip(self.times, self.data(seed), strict=True)
        squares = sum((self.solution(first[:, None], second, t) - x) ** 2 for t, x in samples)
        density, found = (squares / np.min(squares)) ** (-len(self.times) / 2), {}
        for axis, name in enumerate(self.bounds):
            mass = density.sum(axis=1 - axis) / density.sum()
            sd = np.sqrt(mass @ (middles[axis] - mass @ middles[axis]) ** 2)
            found[name] = np.interp(LEVELS, np.r_[0, mass.cumsum()], edges[axis]), float(sd)
        return found

    def misses(self, seed: int, result: hpcva.Result) -> tuple[float, float]:
        """The worst among the draws' own quantiles, and among the summary's, in SDs."""
        draws, static, misses = result.draws(), result.summary()["static"], []
        for name, (known, sd) in self.quadrature(seed).items():
            summed_up = list(static[name]["posterior"]["quantiles"].values())
            misses.append(np.abs([np.quantile(draws[name], LEVELS), summed_up] - known) / sd)
        return tuple(np.max(misses, axis=(0, 2)).tolist())


SHAPES = {
    "skewed": Shape(
        {"x": "k * (top - x)"},
        {"x": 0},
        {"k": [0, 3], "top": [0, 30]},
        lambda k, top, t: top * -np.expm1(-k * t),
        *((0.4, 5), 0.6, np.linspace(0.5, 5, 10)),
    ),
    "bound": Shape(
        {"x": "source - k * x"},
        {"x": 10},
        {"k": [0, 1.5], "source": [0, 2]},
        lambda k, source, t: source / k + (10 - source / k) * np.exp(-k * t),
        *((0.5, -0.05), 0.4, np.linspace(1, 12, 12)),
    ),
    "two modes": Shape(
        {"x": "(a**2 - 0.1 * a**3) - k * x"},
        {"x": 0},
        {"a": [-4, 4], "k": [0, 2]},
        lambda a, k, t: (a**2 - 0.1 * a**3) / k * -np.expm1(-k * t),
        *((2, 0.5), 0.4, np.linspace(0.5, 8, 16)),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--seeds", type=int, default=3, help="data sets of each shape")
    options = parser.parse_args()
    print("posterior  seed  method     effective  miss of draws  of summary  draw / path")
    with tempfile.TemporaryDirectory() as folder:
        for name, shape in SHAPES.items():
            for seed in range(options.seeds):
                result = hpcva.run(shape.experiment(seed), Path(folder, f"{name} {seed}"))
                result.sample(options.draws)
                own, summed_up = shape.misses(seed, result)
                facts = result.summary()["draws"]
                ratio = facts["seconds"] / float(result.dataset.seconds.sum("beta").mean())
                print(
                    f"{name:11}{seed:<6}{facts['method']:11}{facts['effective']:<11.0f}"
                    f"{own:<15.3f}{summed_up:<12.3f}{ratio:.3f}"
                )


if __name__ == "__main__":
    main()
