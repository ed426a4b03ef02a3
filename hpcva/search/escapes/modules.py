"""From one rough fit to a lower one, by drawing anew the unknowns of many modules at once.

A module is some unknowns that bear on a part of the data alone, such as the rates of a reporter
gene or those of one experiment. Each has minima of its own, so the chance that one start finds the
lowest of all shrinks with their number. But while the other unknowns are held, the misfit is a sum
over the modules. One fit then tries a start in each, and each keeps the better of two ends. This is
partition crossover (Tinós, Whitley and Chicano, 2015).
"""

from functools import cached_property
from itertools import cycle, islice
from typing import NamedTuple, Self

import numpy as np

from hpcva.arrays import Floats, Indices, Mask, summed
from hpcva.search.coarse_fit import CoarseShootingFit
from hpcva.search.misfit import DataWindow, ResidualEvaluation
from hpcva.search.shooting import ignoring_failed_fits
from hpcva.search.start_generator import StartGenerator
from hpcva.search.tuning import ModuleTuning
from hpcva.solvers.protocol import Tick

NONE = -1  # in place of a module's number


class Partition(NamedTuple):
    """The module of each unknown and of each part of the data, or `NONE`."""

    of_unknown: Indices
    of_part: Indices

    @classmethod
    def of(cls, bearing: Mask, seeds: Mask) -> Self:
        """Return the modules, given on which parts each unknown is `bearing` (unknowns, parts).

        Unknowns are taken from the narrowest. Each joins the one module that it meets, or if it is
        among the `seeds`, may begin another. One that meets several is shared.
        """
        of_unknown = np.full(len(bearing), NONE)
        of_part = np.full(bearing.shape[1], NONE)
        for unknown in np.lexsort([bearing.sum(axis=1), ~seeds]).tolist():
            met = set(of_part[bearing[unknown]].tolist()) - {NONE}
            if len(met) == 1 or (not met and seeds[unknown] and bearing[unknown].any()):
                of_unknown[unknown] = met.pop() if met else of_part.max() + 1
                of_part[bearing[unknown]] = of_unknown[unknown]
        return cls(of_unknown, of_part)

    @property
    def module_count(self) -> int:
        return int(self.of_part.max(initial=NONE)) + 1


class ModuleRedraws:
    """An escape move of a path of direct fits alone. Its `improve` is a `RoughEscape`."""

    def __init__(
        self, coarse: CoarseShootingFit, generator: StartGenerator, tuning: ModuleTuning
    ) -> None:
        self._coarse = coarse
        self._generator = generator
        self._tuning = tuning

    def improve(
        self, best: ResidualEvaluation, random: np.random.Generator, tick: Tick
    ) -> ResidualEvaluation:
        """Redraw and cross, until several tries in a row gain nothing. It takes two modules."""
        tuning = self._tuning
        partition = self.partition(best)
        if partition is None or partition.module_count < 2:
            return best
        tries_in_vain = 0
        for logarithmic in islice(cycle(tuning.logarithmic), tuning.most_tries):
            to_beat = best.value - tuning.gain
            with ignoring_failed_fits():
                other = self._fit_anew(best, partition, logarithmic, random, tick)
                best = self._crossed(best, other, partition, tick)
            tries_in_vain = 0 if best.value < to_beat else tries_in_vain + 1
            if tries_in_vain == tuning.tries_in_vain:
                break
        return best

    def partition(self, fit: ResidualEvaluation) -> Partition | None:
        """Return the modules that the Jacobian shows at a fit, or None if there is none to read.

        A factor or a sigma begins no module, since it has but one minimum.
        """
        posterior = self._coarse.posterior
        if posterior.needs_adjoints:
            return None
        with ignoring_failed_fits():
            readings, unknowns = np.nonzero(fit.jacobian()[: len(self._parts)])
            bearing = np.zeros((len(posterior.layout.deciding), self._parts.max() + 1), dtype=bool)
            bearing[unknowns, self._parts[readings]] = True
            return Partition.of(bearing, seeds=posterior.runs.moving)
        return None

    def _fit_anew(
        self,
        best: ResidualEvaluation,
        partition: Partition,
        logarithmic: bool,
        random: np.random.Generator,
        tick: Tick,
    ) -> ResidualEvaluation:
        """Fit the modules' unknowns from new values, and hold the shared ones."""
        coarse = self._coarse
        moving = partition.of_unknown != NONE
        drawn = moving & (random.random(len(moving)) < self._tuning.chance)
        z = self._mixed(best.z, self._generator.constant(random), drawn)
        if logarithmic:
            z = coarse.fit(z, DataWindow(logarithmic=True), tick, moving).z
        return coarse.fit_thoroughly(z, tick, moving=moving)

    def _crossed(
        self, best: ResidualEvaluation, other: ResidualEvaluation, partition: Partition, tick: Tick
    ) -> ResidualEvaluation:
        """Return the fit from the lower end of each module, if that is lower than the `best`."""
        modules = partition.of_part[self._parts]
        gains = (best.costs - other.costs)[: len(modules)]
        by_module = summed(modules[modules != NONE], gains[modules != NONE], partition.module_count)
        gaining = np.flatnonzero(by_module > self._tuning.module_gain)
        if not len(gaining):
            return best
        z = self._mixed(best.z, other.z, np.isin(partition.of_unknown, gaining))
        return min(best, self._coarse.fit_thoroughly(z, tick), key=lambda fit: fit.value)

    def _mixed(self, z: Floats, other: Floats, taken: Mask) -> Floats:
        """Return z with some of the `deciding` unknowns taken from another vector."""
        places = self._coarse.posterior.layout.deciding[taken]
        mixed = z.copy()
        mixed[places] = other[places]
        return mixed

    @cached_property
    def _parts(self) -> Indices:
        """For each reading of the data, a number for its series in its group."""
        problem = self._coarse.posterior.problem
        rows = problem.observations
        labels = rows.series * len(problem.groups) + rows.group
        return np.unique(labels, return_inverse=True)[1][self._coarse.misfit.rows_read]
