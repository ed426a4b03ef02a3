"""Stored draws as a sample of equal weights, and how far they can be trusted."""

from collections import defaultdict
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.forecast.initial_ensemble import FUTURES, Draws
from hpcva.inference.intervals import TAILS, Band
from hpcva.inference.laplace import Laplace
from hpcva.inference.sampler_choice import Method
from hpcva.inference.sampling.chains import CHAIN_LENGTH
from hpcva.inference.sampling.convergence import Convergence, chain_count, convergence_by_minimum
from hpcva.inference.sampling.draw import Draw
from hpcva.inference.sampling.randomised import largest_bias
from hpcva.inference.sampling.resampling import (
    effective_size,
    systematic_resample,
    z_order,
)
from hpcva.solvers.protocol import Status
from hpcva.store.draws import usable_draws
from hpcva.store.reader import Store

_LEVELS = (0.05, 0.5, 0.95)  # of the quantiles that a summary gives
_MOST_VALUES = 20_000_000  # in the paths from which bands are taken, which bounds their memory
_ENOUGH_PATHS = 200  # for a band or a share, which are read however long they are
_ON_BOUND = 1e-3  # SDs, within which a solver has left a draw on a bound
_PILED = 0.15  # of the draws: more on a bound than a truncated density would leave there


class StoredSample:
    """A sample with as many draws as there were tasks.

    The tasks are split into `chains`, each of which is resampled on its own. So the chains are
    independent, as R-hat assumes. Where tasks made several picks each, a chain is spread evenly
    over them all, by weight, and so has less chance error than independent draws. The draws of
    Markov chains are resampled together, since a part of them may lie about one minimum alone.
    """

    def __init__(self, store: Store, laplace: Laplace) -> None:
        self._store = store
        self._laplace = laplace
        self._tasks = usable_draws(store)
        self.method = Method(store.attrs["method"])
        self._log_weights = store.read("log_weight")[self._tasks]
        self._minima = store.read("minimum")[self._tasks]
        self._weights = self.method.weights(self._log_weights, self._minima)
        self._labels = [*store.labels("static"), *store.labels("estimated")]
        parts = [store.read(name)[self._tasks] for name in ("static_draw", "scale_draw")]
        self._picks = np.concatenate(parts, axis=2)  # (tasks, picks, labels)
        self.chains = np.array_split(np.arange(len(self)), chain_count(len(self)))
        apart = [np.arange(len(self))] if self.method is Method.CHAINS else self.chains
        chosen = np.concatenate([self._resampled(tasks) for tasks in apart])
        self._task_of_draw, self._pick_of_draw = np.divmod(chosen, self._picks.shape[1])

    def __len__(self) -> int:
        return len(self._tasks)

    @cached_property
    def values(self) -> dict[str, Floats]:
        """The draws of each static unknown and each estimated scale."""
        draws = self._picks[self._task_of_draw, self._pick_of_draw]
        return dict(zip(self._labels, draws.T, strict=True))

    def described(self, label: str) -> dict[str, Any]:
        """Return the summary of a static unknown or an estimated scale, from all the picks."""
        tasks = systematic_resample(self._weights, len(self))
        return describe_draws(self._picks[tasks, :, self._labels.index(label)])

    def thinned(self, most: int) -> Indices:
        """Return the numbers of at most so many draws, which are spread evenly over the sample."""
        count = min(len(self), most)
        return np.arange(count) * len(self) // count

    def vectors(self, draws: Indices) -> Floats:
        """Read the vectors (draws, n) of some draws."""
        tasks = self._tasks[self._task_of_draw[draws]].tolist()
        picks = zip(tasks, self._pick_of_draw[draws], strict=True)
        return np.array([self._store.read("vector", task)[pick].copy() for task, pick in picks])

    def paths(self, draws: Indices) -> dict[str, Floats]:
        """Return every state, time-varying unknown and definition (draws, points) in some draws."""
        paths = [self._laplace.quantities(z) for z in self.vectors(draws)]
        return {name: np.array([path[name] for path in paths]) for name in paths[0]}

    def beginnings(self) -> Draws:
        """Yield the draws from which a forecast's futures begin, and read each only then."""
        labels = [parameter.label for parameter in self._laplace.problem.variance_parameters]
        for draw in self.thinned(FUTURES):
            (z,) = self.vectors(np.array([draw]))
            yield z, np.array([self.values[label][draw] for label in labels])

    def tasks(self, most: int) -> list[list[Draw]]:
        """Return up to about so many draws as the sampler made them, in a list for each task."""
        length = CHAIN_LENGTH if self.method is Method.CHAINS else 1
        variances = self._picks[:, :, len(self._store.labels("static")) :]
        by_task = defaultdict(list)
        for row, number in enumerate(self._tasks[:most].tolist()):
            z = self._store.read("vector", number).copy()
            draw = Draw(z, variances[row], self._log_weights[row], int(self._minima[row]))
            by_task[number // length].append(draw)
        return list(by_task.values())

    @property
    def asked(self) -> int:
        """How many draws were asked for, of which some may have failed or be unfinished."""
        return len(self._store.done)

    def bands(self) -> dict[str, Band]:
        """Return the central 95% of the draws' paths. The estimate stays the most probable path."""
        best = self._laplace.quantities(self._laplace.z)
        affordable = _MOST_VALUES // sum(map(len, best.values()))
        bands = {}
        for name, paths in self.paths(self.thinned(max(affordable, _ENOUGH_PATHS))).items():
            with np.errstate(all="ignore"):
                lower, upper = np.quantile(paths, TAILS, axis=0)
                sd = paths.std(axis=0)
            bands[name] = Band(estimate=best[name], sd=sd, lower=lower, upper=upper)
        return bands

    def diagnostics(self) -> dict[str, Any]:
        """Return the summary's `draws`: how they were taken, and any signs that they are off."""
        store = self._store
        exact = self.method is not Method.RANDOMISED
        r_hat = None
        effective = effective_size(self._weights)
        if self.method is Method.CHAINS:
            r_hat, effective = self._convergence()
        return {
            "method": store.attrs["method"],
            "count": len(self),
            "asked": self.asked,
            "complete": bool(store.done.all()),
            "minima": store.attrs["minima"],
            "effective": effective,
            "r_hat": r_hat,
            "unconverged": int((store.read("status")[store.done] != Status.CONVERGED).sum()),
            "seconds": float(store.read("seconds")[store.done].mean()),
            "bias": None if exact else self._bias(),
            "piled_on_bounds": [] if exact else self._piled_on_bounds(),
        }

    def _resampled(self, tasks: Indices) -> Indices:
        """Return as many of some tasks' picks as there are tasks, numbered among all the picks.

        They keep the tasks' order, so picks that share a task are neighbours in their chain.
        """
        per_task = self._picks.shape[1]
        order = z_order(np.concatenate(self._picks[tasks]))
        chosen = order[systematic_resample(self._weights[tasks][order // per_task], len(tasks))]
        return np.sort(chosen) + tasks[0] * per_task

    def _convergence(self) -> Convergence:
        """Return that of Markov chains, in all that decides a run."""
        layout = self._laplace.layout
        paths = np.setdiff1d(layout.deciding, layout.static)
        named = self._picks[:, 0, np.ptp(self._picks[:, 0], axis=0) > 0]
        others = [self._store.read("vector", task)[0, paths] for task in self._tasks.tolist()]
        values = np.hstack([named, np.reshape(others, (len(self), len(paths)))])
        chains = self._tasks // CHAIN_LENGTH
        shares = np.exp(self._log_weights)
        return convergence_by_minimum(values, named.shape[1], chains, self._minima, shares)

    def _bias(self) -> dict[str, Any] | None:
        static = self._picks[:, 0, : len(self._laplace.problem.static_labels)]
        bias = largest_bias(static, self._log_weights, self._minima)
        if bias is None:
            return None
        unknown = self._labels[bias.column]
        return {"unknown": unknown, "sds": bias.sds, "error": bias.error, "among": static.shape[1]}

    def _piled_on_bounds(self) -> list[str]:
        """Return the determined static unknowns and initial values that often lie on a bound."""
        laplace = self._laplace
        problem = laplace.problem
        layout = laplace.layout
        labels = list(problem.static_labels)
        for group in problem.groups:
            labels += [f"the initial {group.labelled(state.name)}" for state in group.states]
        initial = layout.positions(problem.model.states, layout.nodes.first)
        places = np.r_[layout.static, initial.ravel()]
        vectors = self.vectors(self.thinned(_ENOUGH_PATHS))
        distances = np.minimum(vectors - layout.lower, layout.upper - vectors)
        piled = (distances <= _ON_BOUND * laplace.sd).mean(axis=0) > _PILED
        return list(compress(labels, (piled & laplace.determined)[places]))


def describe_draws(values: Floats) -> dict[str, Any]:
    """Return the fields of a marginal's summary, given draws of equal weight."""
    quantiles = {str(level): float(np.quantile(values, level)) for level in _LEVELS}
    return {
        "mean": float(values.mean()),
        "sd": float(values.std(ddof=1)),
        "interval": np.quantile(values, TAILS).tolist(),
        "median": quantiles["0.5"],
        "quantiles": quantiles,
    }
