"""The rough direct fits of a local model, whose `Misfit` cannot have a dense Jacobian."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.kernels.graph import Node
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.shooting import Shooting
from hpcva.posterior.term import Term, TermKind
from hpcva.problem.problem import Problem
from hpcva.search.coarse_fit import CoarseShootingFit
from hpcva.search.misfit import DataWindow, ResidualEvaluation
from hpcva.search.tuning import CoarseTuning
from hpcva.simulate.layout import Layout
from hpcva.simulate.probe import Probe
from hpcva.simulate.simulator import Accuracy
from hpcva.solvers.levenberg_marquardt import Termination
from hpcva.solvers.protocol import Tick
from hpcva.solvers.reduced_space import reduced_space_fit


class LocalCoarseFit(CoarseShootingFit):
    """Rough fits by the sparse Hessian, with the misfit's links written into the series' terms.

    A report y that the model puts at m has the residual

        a (m − y) + b (asinh(m / σ) − asinh(y / σ))

    where the weights a and b are those of the window. The sigmas are always the data's own.
    """

    def _minimise(
        self,
        z: Floats,
        window: DataWindow,
        moving: Mask,
        accuracy: Accuracy | None,
        termination: Termination,
        tick: Tick,
    ) -> ResidualEvaluation:
        if accuracy is None:  # no run is made, and so no Jacobian of one
            return super()._minimise(z, window, moving, accuracy, termination, tick)
        weights = np.split(self.misfit.link_weights(window), self._series_ends, axis=1)
        for term, own in zip(self._linked.terms.series, weights, strict=True):
            term.blocks.set_knowns(self._weights[term], own)

        def on_iterate(run: Linearisation) -> None:
            self._offer(tick, self.posterior.at_states(run.z))
            tick()

        lowest = reduced_space_fit(self._linked, z, termination, on_iterate, accuracy, moving)
        fit = self.evaluate(lowest.z, window, accuracy)
        if fit is None:
            raise FloatingPointError("the misfit is not finite")
        return fit

    @cached_property
    def _linked(self) -> Shooting:
        return Shooting.of(self._problem.gaussian_surrogate(), series=self._linked_terms)

    @cached_property
    def _weights(self) -> dict[Term, list[Node]]:
        """The knowns a and b of each series' term, which are noted as it is made."""
        return {}

    @cached_property
    def _series_ends(self) -> Indices:
        series = self._problem.observations.series
        return series.searchsorted(np.arange(1, len(self._problem.measurements)))

    def _linked_terms(self, layout: Layout) -> Iterator[Term]:
        problem = self._problem
        for series, sigmas in enumerate(np.split(self.misfit.sigmas, self._series_ends)):
            rows = problem.observations.of_series(series)
            probe = Probe.reporting(problem.measurements[series], layout, rows)
            builder = probe.builder
            plain = probe.reading - builder.changing(rows.value)
            linked = (probe.reading / builder.changing(sigmas)).apply("asinh")
            linked -= builder.changing(np.arcsinh(rows.value / sigmas))
            a, b = builder.changing(), builder.changing()
            term = Term(TermKind.MEASUREMENT, *builder.blocks([a * plain + b * linked]))
            self._weights[term] = [a, b]
            yield term


def coarse_fit_for(problem: Problem, tuning: CoarseTuning) -> CoarseShootingFit:
    """Return the rough fits that suit a problem."""
    return (LocalCoarseFit if problem.is_local else CoarseShootingFit)(problem, tuning)
