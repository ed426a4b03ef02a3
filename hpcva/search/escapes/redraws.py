"""From one rough fit to a lower one, by drawing anew the unknowns that the first leaves open.

In a local minimum, part of a model is often idle: its rates are too slow or too fast to matter, so
no slope leads to where they would. This is an iterated local search (Lourenço, Martin and Stützle,
2003), whose perturbation aims at those rates.
"""

from itertools import cycle, islice

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.search.coarse_fit import CoarseShootingFit
from hpcva.search.misfit import DataWindow, ResidualEvaluation
from hpcva.search.shooting import ignoring_failed_fits
from hpcva.search.start_generator import StartGenerator
from hpcva.search.tuning import RedrawTuning
from hpcva.solvers.protocol import Tick


class Redraws:
    """The escape move of a path of direct fits alone. Its `improve` is a `RoughEscape`.

    It belongs to the start stage, where there is no rung yet. So only its last fit is finished.
    """

    def __init__(
        self, coarse: CoarseShootingFit, generator: StartGenerator, tuning: RedrawTuning
    ) -> None:
        self._coarse = coarse
        self._generator = generator
        self._tuning = tuning

    def improve(
        self, best: ResidualEvaluation, random: np.random.Generator, tick: Tick
    ) -> ResidualEvaluation:
        """Redraw and fit again, keeping the lowest, until several tries in a row gain nothing."""
        if self._coarse.posterior.needs_adjoints:  # with no Jacobian to say what is open
            return best
        tries_in_vain = 0
        for logarithmic in islice(cycle(self._tuning.logarithmic), self._tuning.most_tries):
            z = self._redraw(best, random)
            tries_in_vain += 1
            with ignoring_failed_fits():
                if logarithmic:
                    z = self._coarse.fit_in_turn(z, [DataWindow(logarithmic=True)], tick)
                fit = self._coarse.fit_thoroughly(z, tick, to_beat=best.value)
                if fit.value <= best.value - self._tuning.gain:
                    tries_in_vain = 0
                if fit.value < best.value:
                    best = fit
            if tries_in_vain == self._tuning.tries_in_vain:
                break
        return best

    def open_unknowns(self, fit: ResidualEvaluation) -> Mask:
        """Return which of the `deciding` unknowns the data leave open at a fit.

        Under a prior with the SD s, the variance is s² (1 − Σ v² d² / (d² + 1 / s²)). The sum is
        over the Jacobian's singular values d and its right singular vectors v.
        """
        prior_sd = self._tuning.prior_sd
        with ignoring_failed_fits():
            _, singular_values, vectors = np.linalg.svd(fit.jacobian(), full_matrices=False)
            resolved = singular_values**2 / (singular_values**2 + 1 / prior_sd**2)
            sds = prior_sd * np.sqrt((1 - resolved @ vectors**2).clip(0))
            return sds > self._tuning.open_sd
        return np.ones(len(self._coarse.posterior.layout.deciding), dtype=bool)

    def _redraw(self, fit: ResidualEvaluation, random: np.random.Generator) -> Floats:
        tuning = self._tuning
        deciding = self._coarse.posterior.layout.deciding
        chances = np.where(self.open_unknowns(fit), tuning.open_chance, tuning.determined_chance)
        places = deciding[random.random(len(deciding)) < chances]
        z = fit.z.copy()
        z[places] = self._generator.constant(random)[places]
        return z
