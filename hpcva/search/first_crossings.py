"""Rough fits of ever more data, for a model whose unknowns may act only after a crossing.

Until a run crosses a threshold, no slope leads to that threshold's value, nor to what happens
beyond it. And a run that never crosses fits better than one that crosses at the wrong times. So
whenever the fit takes in more data, the unknowns that it has left open are drawn anew many times.

A sample on the wrong side of a jump has a huge residual, whose slope says nothing of the jump's
time. So such samples count as outliers, and the samples after them put the time right.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from hpcva.arrays import Floats, Indices, summed
from hpcva.search.coarse_fit import CoarseShootingFit
from hpcva.search.misfit import DataWindow, ResidualEvaluation
from hpcva.search.shooting import ignoring_failed_fits
from hpcva.search.tuning import CrossingTuning
from hpcva.solvers.protocol import Tick


class FirstCrossings:
    """Fits the windows of a hybrid model's data in turn."""

    def __init__(self, coarse: CoarseShootingFit, tuning: CrossingTuning) -> None:
        self._coarse = coarse
        self._tuning = tuning

    def fit_in_turn(
        self, z: Floats, windows: Sequence[DataWindow], random: np.random.Generator, tick: Tick
    ) -> Floats:
        """Return the fit of the last window. Raises FloatingPointError."""
        coarse = self._coarse
        z = coarse.fit_in_turn(z, windows[:1], tick)
        tolerant = [window._replace(outliers=self._tuning.outliers) for window in windows]
        for last, window in pairwise(tolerant):
            rivals = self._redrawn(z, self._open_places(z, last), window, random, tick)
            fit = coarse.fit(z, window, tick)
            for rival in rivals:
                with ignoring_failed_fits():
                    fit = min(fit, coarse.fit(rival.z, window, tick), key=_value)
            z = fit.z
        return z

    def _open_places(self, z: Floats, window: DataWindow) -> Indices:
        """Return the places of the unknowns whose whole range hardly changes a window's fit."""
        layout = self._coarse.posterior.layout
        run = self._coarse.evaluate(z, window)
        if run is None:
            raise FloatingPointError("the run is not finite")
        changes = np.linalg.norm(run.jacobian(), axis=0) * layout.range[layout.deciding]
        return layout.deciding[changes < self._tuning.open_sigmas]

    def _redrawn(
        self,
        z: Floats,
        places: Indices,
        window: DataWindow,
        random: np.random.Generator,
        tick: Tick,
    ) -> list[ResidualEvaluation]:
        """Return the few best in a window, of the runs that have random values at some places.

        A group's own unknowns move its run alone, so each group also picks its best of those.
        """
        layout = self._coarse.posterior.layout
        runs = self._random_runs(z, places, window, random, tick)
        rivals = sorted(runs, key=_value)[: self._tuning.fitted]
        own = places[places < layout.shared_start]
        if layout.problem.grouped and runs and len(own):
            if len(own) < len(places):
                runs = self._random_runs(rivals[0].z, own, window, random, tick) or runs
            groups = layout.problem.observations.group
            count = len(layout.problem.groups)
            costs = [summed(groups, run.residuals[: len(groups)] ** 2, count) for run in runs]
            best = np.argmin(costs, axis=0)[layout.owners[own]]
            picked = runs[0].z.copy()
            picked[own] = np.array([run.z[own] for run in runs])[best, np.arange(len(own))]
            rivals += filter(None, [self._coarse.evaluate(picked, window)])
        return rivals

    def _random_runs(
        self,
        z: Floats,
        places: Indices,
        window: DataWindow,
        random: np.random.Generator,
        tick: Tick,
    ) -> list[ResidualEvaluation]:
        low, high = self._coarse.posterior.layout.span
        runs = []
        for _ in range(self._tuning.draws if len(places) else 0):
            tick()
            drawn = z.copy()
            drawn[places] = random.uniform(low[places], high[places])
            runs.append(self._coarse.evaluate(drawn, window))
        return list(filter(None, runs))


def _value(run: ResidualEvaluation) -> float:
    return run.value
