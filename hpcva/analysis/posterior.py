"""Stored draws as a sample of equal weights, and how far they can be trusted."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import softmax

from hpcva.analysis.laplace import Band, Laplace
from hpcva.arrays import Floats, Indices
from hpcva.solvers.protocol import Status
from hpcva.store.reader import Store

_USABLE = 0.3  # of the draws: an effective number below which first-order weights are not used
_MOST_VALUES = 20_000_000  # in the paths from which bands are taken
_ON_BOUND = 1e-3  # SDs


def described(values: Floats) -> dict[str, Any]:
    low, *quantiles, high = np.quantile(values, [0.025, 0.05, 0.5, 0.95, 0.975]).tolist()
    return {
        "mean": float(values.mean()),
        "sd": float(values.std(ddof=1)),
        "interval": [low, high],
        "median": quantiles[1],
        "quantiles": dict(zip(("0.05", "0.5", "0.95"), quantiles, strict=True)),
    }


class Posterior:
    """A heavy draw is taken more than once, and a light one may be left out."""

    def __init__(self, store: Store, laplace: Laplace) -> None:
        self._store, self._laplace = store, laplace
        logs, minima = store.read("log_weight"), store.read("minimum")
        self._sound = sound = np.flatnonzero(~np.isnan(logs))
        self._logs, weights = logs[sound], np.empty(len(sound))
        self._minima = minima[sound]
        for minimum in np.unique(self._minima):  # each keeps the share that it was drawn with
            own = self._minima == minimum
            weights[own] = own.mean() * softmax(self._logs[own])
        self._effective = 1 / (weights @ weights)
        self._exact = store.attrs["method"] == "weighed"
        self._weighted = self._exact or self._effective > _USABLE * len(sound)
        marks = (np.arange(len(sound)) + 0.5) / len(sound)
        chosen = np.searchsorted(np.cumsum(weights), marks).clip(max=len(sound) - 1)
        self._chosen: Indices = sound[chosen] if self._weighted else sound

    def __len__(self) -> int:
        return len(self._chosen)

    @cached_property
    def static(self) -> dict[str, Floats]:
        """(draws, picks) each, as are the scales. The first pick belongs to the draw's path."""
        return self._columns("static", "static_draw")

    @cached_property
    def scales(self) -> dict[str, Floats]:
        return self._columns("estimated", "scale_draw")

    def spread_over(self, count: int) -> Indices:
        """So many places in the sample, evenly."""
        return np.arange(count) * len(self) // count

    def vectors(self, places: Indices) -> Floats:
        """(places, n)."""
        return np.array([self._store.read("vector", int(row)) for row in self._chosen[places]])

    def paths(self, places: Indices) -> dict[str, Floats]:
        """(places, points) of every state, time-varying unknown and definition."""
        each = list(map(self._laplace.quantities, self.vectors(places)))
        return {name: np.array([path[name] for path in each]) for name in each[0]}

    def bands(self) -> dict[str, Band]:
        """About the estimate, which stays the most probable path."""
        best = self._laplace.quantities(self._laplace.z)
        count = _MOST_VALUES // sum(map(len, best.values()))
        paths = self.paths(self.spread_over(min(len(self), max(count, 200))))
        with np.errstate(all="ignore"):
            return {
                name: Band(best[name], of.std(axis=0), *np.quantile(of, [0.025, 0.975], axis=0))
                for name, of in paths.items()
            }

    def diagnostics(self) -> dict[str, Any]:
        store, status = self._store, self._store.read("status")[self._store.done]
        return {
            "method": store.attrs["method"],
            "count": len(self),
            "asked": len(store.done),
            "complete": bool(store.done.all()),
            "minima": store.attrs["minima"],
            "weighted": bool(self._weighted),
            "effective": float(self._effective if self._weighted else len(self)),
            "unconverged": int((status != Status.CONVERGED).sum()),
            "seconds": float(store.read("seconds")[store.done].mean()),
            "bias": None if self._weighted else self._bias(),
            "piled_on_bounds": [] if self._exact else self._piled(),
        }

    def _bias(self) -> dict[str, Any] | None:
        """The static unknown whose mean the weights would move most, to first order, in its SDs."""
        values, logs = self._store.read("static_draw")[self._sound, 0], self._logs.copy()
        for minimum in np.unique(self._minima):
            own = self._minima == minimum
            logs[own] -= logs[own].mean()
            values[own] -= values[own].mean(axis=0)
        if not values.size:
            return None
        products = values / np.maximum(values.std(axis=0), 1e-300) * logs[:, None]
        shifts, errors = products.mean(axis=0), products.std(axis=0) / np.sqrt(len(logs))
        worst = int(np.argmax(np.abs(shifts) - 2 * errors))
        return {
            "unknown": list(self.static)[worst],
            "sds": float(shifts[worst]),
            "error": float(errors[worst]),
        }

    def _piled(self) -> list[str]:
        found = []
        for label, (unknown, _) in self._laplace.problem.static_labels.items():
            values = self.static[label]
            slack = np.minimum(values - unknown.bounds[0], unknown.bounds[1] - values)
            if unknown.width and np.mean(slack <= _ON_BOUND * values.std()) > 0.05:
                found.append(label)
        return found

    def _columns(self, labels: str, field: str) -> dict[str, Floats]:
        values = self._store.read(field)[self._chosen]
        return dict(zip(self._store.labels(labels), np.moveaxis(values, 2, 0), strict=True))
