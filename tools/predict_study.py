"""Measure predictions against quadrature, and how often their intervals hold a twin's truth.

Each model has two unknowns, and a solution that is written out here: a closed form, or steps of the
classical Runge-Kutta formula. Only the quadrature and the twins' truth use that.
"""

import argparse
import logging
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas

import hpcva

LEVELS = np.array([0.025, 0.5, 0.975])
_GRID = 161  # points for each unknown
_ZOOMS = 3  # times that the grid is narrowed to where the posterior is
_NEGLIGIBLE = 14.0  # in the log density

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Case:
    """A model, and one scenario that is asked of it.

    Attributes:
        levels: The measured series (times, ...) as a function of the two unknowns.
        outcomes: Those (outcomes, ...) as a function of the two, and of whether the scenario holds.
        sigma: That of the normal noise, which the fit estimates. With None, the data are counts.
    """

    keys: dict[str, Any]
    questions: dict[str, Any]
    times: np.ndarray
    truth: tuple[float, float]
    sigma: float | None
    levels: Callable[..., np.ndarray]
    outcomes: Callable[..., np.ndarray]

    def data(self, seed: int) -> np.ndarray:
        levels = self.levels(*map(np.array, self.truth))
        random = np.random.default_rng(seed)
        return random.poisson(levels) if self.sigma is None else random.normal(levels, self.sigma)

    def predicted(self, seed: int, folder: str) -> np.ndarray:
        """Return hpcva's quantiles (3, outcomes, levels): baseline, scenario and change."""
        frame = pandas.DataFrame({"t": self.times, "y": self.data(seed)})
        keys = self.keys | {"anneal": {"solver": "banded", "paths": 8, "seed": seed}}
        result = hpcva.run(hpcva.build(keys, data=frame), folder, overwrite=True)
        baseline, scenario = (
            each.values() for each in result.predict(self.questions).summary.values()
        )
        parts = [baseline, scenario, [outcome["change"] for outcome in scenario]]
        return np.array(
            [[np.insert(x["interval"], 1, x["median"]) for x in part] for part in parts]
        )

    def exact(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the same three (3, outcomes, ...) for given unknowns."""
        baseline, scenario = (self.outcomes(first, second, holds) for holds in (False, True))
        return np.array([baseline, scenario, scenario - baseline])

    def quadrature(self, seed: int) -> np.ndarray:
        """Return the quantiles of `predicted`, by the midpoint rule."""
        data = self.data(seed)
        box = [unknown["bounds"] for unknown in self.keys["unknowns"].values()]
        for _ in range(_ZOOMS + 1):
            cells = [(high - low) / _GRID for low, high in box]
            axes = [
                low + cell * (np.arange(_GRID) + 0.5)
                for (low, _), cell in zip(box, cells, strict=True)
            ]
            points = [axis.ravel() for axis in np.meshgrid(*axes)]
            logs = self._log_likelihood(data[:, None], self.levels(*points))
            kept = logs > logs.max() - _NEGLIGIBLE
            box = [
                (max(x[kept].min() - 2 * cell, low), min(x[kept].max() + 2 * cell, high))
                for x, cell, (low, high) in zip(points, cells, box, strict=True)
            ]
        values = self.exact(*(x[kept] for x in points))
        weights = np.exp(logs[kept] - logs.max())
        quantiles = np.quantile(values, LEVELS, axis=-1, weights=weights, method="inverted_cdf")
        return np.moveaxis(quantiles, 0, -1)

    def _log_likelihood(self, data: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Sigma is flat in its logarithm, which leaves (Σ residual²)^(−n/2) of n samples."""
        if self.sigma is None:
            return (data * np.log(levels) - levels).sum(axis=0)
        return -len(data) / 2 * np.log(np.square(data - levels).sum(axis=0))

    def worst_miss(self, seed: int, folder: str) -> float:
        """Return the largest error of any quantile, as a share of its interval's width."""
        exact = self.quadrature(seed)
        widths = exact[..., 2:] - exact[..., :1]
        return float((np.abs(self.predicted(seed, folder) - exact) / widths).max())


_STEP = 0.05


def _epidemic(beta: np.ndarray, gamma: np.ndarray, days: int, closure: bool) -> Pair:
    """Return S and I at every step. A closure cuts transmission by 40% from day 20 to day 41."""

    def rates(x: np.ndarray, factor: float) -> np.ndarray:
        infection = factor * beta * x[0] * x[1] / 1e4
        return np.array([-infection, infection - gamma * x[1]])

    path = [np.multiply.outer([9980.0, 20.0], np.ones(np.shape(beta)))]
    for middle in np.arange(_STEP / 2, days, _STEP):
        rate = partial(rates, factor=0.6 if closure and 20 < middle < 41 else 1.0)
        x = path[-1]
        first = rate(x)
        second = rate(x + _STEP / 2 * first)
        third = rate(x + _STEP / 2 * second)
        path.append(x + _STEP / 6 * (first + 2 * second + 2 * third + rate(x + _STEP * third)))
    return tuple(np.swapaxes(path, 0, 1))


def _reported(beta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    daily = _epidemic(beta, gamma, 30, closure=False)[0][:: round(1 / _STEP)]
    return -0.2 * np.diff(daily, axis=0)


def _epidemic_outcomes(beta: np.ndarray, gamma: np.ndarray, closure: bool) -> np.ndarray:
    susceptible, ill = _epidemic(beta, gamma, 120, closure)
    above = _STEP * (ill > 300).sum(axis=0)
    return np.array([9980 - susceptible[-1], ill.max(axis=0), _STEP * ill.argmax(axis=0), above])


_SAMPLES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16])


def _bateman(ka: np.ndarray, ke: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the concentration (times, ...) so long after a unit dose by mouth."""
    since = times.clip(min=0).reshape(-1, *[1] * np.ndim(ka))
    return ka * (np.exp(-ke * since) - np.exp(-ka * since)) / (ka - ke)


def _dosing_outcomes(ka: np.ndarray, ke: np.ndarray, repeated: bool) -> np.ndarray:
    times = np.linspace(0, 48, 2401)
    doses = dict.fromkeys((0, 12, 24, 36), 6) if repeated else {0: 10}
    level = np.sum([dose * _bateman(ka, ke, times - at) for at, dose in doses.items()], axis=0)
    return np.array([level.max(axis=0), np.trapezoid(level, times, axis=0), level[-1]])


_DAYS = np.linspace(0.5, 8, 16)


def _filling(a: np.ndarray, k: np.ndarray, times: np.ndarray) -> np.ndarray:
    return (a**2 - 0.1 * a**3) / k * -np.expm1(-np.multiply.outer(times, k))


def _filling_outcomes(a: np.ndarray, k: np.ndarray, halved: bool) -> np.ndarray:
    at_stop, at_end = _filling(a, k, np.array([8.0, 10.0]))
    later = at_stop * np.exp(-2 * k) + _filling(a / 2, k, np.array([2.0]))[0]
    return np.array([later if halved else at_end])


CASES = {
    "epidemic": Case(
        keys={
            "model": {
                "equations": {"S": "-infection", "I": "infection - gamma * I"},
                "definitions": {"infection": "beta * S * I / 10000"},
            },
            "time": {"start": 0, "stop": 30},
            "states": {"S": {"initial": 9980}, "I": {"initial": 20}},
            "unknowns": {"beta": {"bounds": [0.1, 1]}, "gamma": {"bounds": [0.02, 0.6]}},
            "measurements": {"y": {"of": "0.2 * infection", "over": 1, "noise": "poisson"}},
        },
        questions={
            "until": 120,
            "scenarios": {
                "closure": {"changes": [{"from": 20, "until": 41, "scale": {"beta": 0.6}}]}
            },
            "outcomes": {
                "infected": "9980 - final(S)",
                "peak": "peak(I)",
                "peak_day": "peak_time(I)",
                "busy_days": "time_above(I, 300)",
            },
        },
        times=np.arange(1.0, 31),
        truth=(0.35, 0.2),
        sigma=None,
        levels=_reported,
        outcomes=_epidemic_outcomes,
    ),
    "dosing": Case(
        keys={
            "model": {"equations": {"gut": "-ka * gut", "c": "ka * gut - ke * c"}},
            "time": {"start": 0, "stop": 16},
            "states": {"*": {"initial": 0}},
            "events": {"dose": {"at": 0, "add": {"gut": 10}}},
            "unknowns": {"ka": {"bounds": [0.5, 5]}, "ke": {"bounds": [0.02, 0.45]}},
            "measurements": {"y": {"of": "c", "sigma": "estimate"}},
        },
        questions={
            "until": 48,
            "scenarios": {
                "twice_a_day": {
                    "events": {"dose": {"at": 0, "every": 12, "count": 4, "add": {"gut": 6}}}
                }
            },
            "outcomes": {"highest": "peak(c)", "exposure": "total(c)", "trough": "final(c)"},
        },
        times=_SAMPLES,
        truth=(1.2, 0.15),
        sigma=0.6,
        levels=lambda ka, ke: 10 * _bateman(ka, ke, _SAMPLES),
        outcomes=_dosing_outcomes,
    ),
    "two minima": Case(
        keys={
            "model": {"equations": {"x": "(a**2 - 0.1 * a**3) - k * x"}},
            "time": {"start": 0, "stop": 8},
            "states": {"x": {"initial": 0}},
            "unknowns": {"a": {"bounds": [-4, 4]}, "k": {"bounds": [0.05, 2]}},
            "measurements": {"y": {"of": "x", "sigma": "estimate"}},
        },
        questions={
            "until": 10,
            "scenarios": {"halved": {"changes": [{"from": 8, "scale": {"a": 0.5}}]}},
            "outcomes": {"last": "final(x)"},
        },
        times=_DAYS,
        truth=(2, 0.5),
        sigma=0.15,
        levels=lambda a, k: _filling(a, k, _DAYS),
        outcomes=_filling_outcomes,
    ),
}


def _quietly(measure: Callable[[Case, int, str], Any], name: str, seed: int) -> Any:
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        return measure(CASES[name], seed, folder)


def main() -> None:
    """Print the worst miss of each case, and then the coverage of each change."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="data sets for the quadrature")
    parser.add_argument("--twins", type=int, default=200)
    parser.add_argument("--cases", nargs="*", default=list(CASES), choices=CASES)
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for name in options.cases:
            case = CASES[name]
            misses = pool.map(partial(_quietly, Case.worst_miss, name), range(options.seeds))
            print(
                f"{name}: worst miss {max(misses, default=0):.3f} of an interval's width",
                flush=True,
            )
            twins = pool.map(partial(_quietly, Case.predicted, name), range(options.twins))
            if not len(changes := np.array([quantiles[2] for quantiles in twins])):
                continue
            truth = case.exact(*map(np.array, case.truth))[2]
            held = ((changes[..., 0] <= truth) & (truth <= changes[..., 2])).mean(axis=0)
            for outcome, share in zip(case.questions["outcomes"], held, strict=True):
                print(
                    f"  {share:.1%} of the intervals hold the true change in {outcome}", flush=True
                )


if __name__ == "__main__":
    main()
