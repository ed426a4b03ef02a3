"""Exact runs of the random models that are defined by their steps: maps, and those with `euler`."""

import numpy as np

from hpcva.arrays import Floats
from hpcva.simulate.random.exact.formulas import Formulas, Snapshot, exposures


class DiscreteRun:
    """One run, in which every rate is that of its step's start.

    The flows take the Euler-multinomial step of Bretó and others (2009). One with the hazard μ and
    the exposure ΔΓ has the risk r = μ ΔΓ. Each individual leaves its state with the chance
    1 − exp(−Σ r), and takes a flow in proportion to its r. A flow with no source brings a Poisson
    number. The equations and the diffusions take the step of Euler and Maruyama.

    Args:
        bounds: The least and the greatest value (2, n) of each state that diffuses.
        is_map: Whether the drift gives the next states, and not their rates.
    """

    def __init__(
        self, formulas: Formulas, bounds: Floats, random: np.random.Generator, is_map: bool
    ) -> None:
        self._formulas = formulas
        self._bounds = bounds
        self._random = random
        self._is_map = is_map
        sources = formulas.sources
        self._arriving = np.flatnonzero(sources < 0)
        self._leaving = {s: np.flatnonzero(sources == s) for s in np.unique(sources[sources >= 0])}

    def advance(self, x: Floats, knowns: Floats, stop: float) -> Floats:
        """Return the states at the end of a step, given them and the `knowns` at its start."""
        formulas = self._formulas
        snapshot = formulas.at(x, knowns)
        h = stop - knowns[0]
        after = snapshot.drift.copy() if self._is_map else x + h * snapshot.drift
        if formulas.rates:
            after += formulas.change(snapshot, self._moved(x, snapshot, knowns[0], h))
        if len(rows := formulas.diffusing):
            kicks = snapshot.diffusion[rows] * self._random.normal(0, h**0.5, len(rows))
            after[rows] = np.clip(after[rows] + kicks, *self._bounds)
        return after

    def _moved(self, x: Floats, snapshot: Snapshot, time: float, h: float) -> Floats:
        """Return how many move by each flow."""
        moved = snapshot.rates * exposures(snapshot.noises, h, self._random)
        if self._formulas.process.demographic:
            self._formulas.check_counts(moved, time)
            for flow in self._arriving:
                moved[flow] = self._random.poisson(moved[flow])
        for source, flows in self._leaving.items():
            moved[flows] = self._leavers(x[source], moved[flows])
        return moved

    def _leavers(self, present: float, demand: Floats) -> Floats:
        """Return how many leave a state by each flow, given their rates times their exposures."""
        demographic = self._formulas.process.demographic
        if demographic:
            present = np.floor(present)
        total = demand.sum()
        if present <= 0 or total == 0:
            return np.zeros(len(demand))
        chance = -np.expm1(-total / present)
        if not demographic:
            return present * chance * (demand / total)
        leaving = self._random.binomial(int(present), chance)
        return self._random.multinomial(leaving, demand / total).astype(float)
