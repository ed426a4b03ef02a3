"""From a setup and its data to the terms of the action."""

from collections.abc import Iterator

import numpy as np
import sympy

from hpcva.action.defects import model_term
from hpcva.action.layout import Layout
from hpcva.action.readout import Probe, Readout
from hpcva.action.term import Kind, Term
from hpcva.arrays import Floats, Indices
from hpcva.formats.toml.data import Data
from hpcva.formats.toml.measurements import WEEKDAY, Measurement
from hpcva.formats.toml.setup import Setup
from hpcva.problem.model import TIME


class Terms:
    """Builds the terms, and probes of any other expression along the path."""

    def __init__(self, setup: Setup, data: Data, layout: Layout) -> None:
        self._setup, self._data, self._layout = setup, data, layout
        self._knowns = dict(zip(setup.model.inputs, data.inputs.T, strict=True))
        self._knowns[TIME] = setup.grid.half_times
        self._rows = np.arange(layout.times)

    def __iter__(self) -> Iterator[Term]:
        """The measurements in their order, then the model, the constraints and the penalties."""
        setup = self._setup
        for index, measurement in enumerate(setup.measurements):
            rows, values, sigma = self._data.series(setup, index)
            probe = self.report(measurement, rows)
            yield Readout(Kind.MEASUREMENT, probe, values, sigma, measurement.robust)
        yield model_term(setup, self._layout, self._knowns)
        for constraint in setup.constraints:
            probe = self.probe(constraint.excess, self._rows[constraint.rows])
            yield Readout(Kind.CONSTRAINT, probe, 0.0, constraint.sigma)
        for unknown in setup.static:
            if unknown.prior:
                probe = self.probe(sympy.Symbol(unknown.name), self._rows[:1])
                yield Readout(Kind.PENALTY, probe, *unknown.prior)
        for unknown in setup.varying:
            if unknown.prior:
                yield self._roughness(unknown.name, [1], *unknown.prior)
            if unknown.slope:
                yield self._roughness(unknown.name, [-1, 1], 0.0, unknown.slope)
            if unknown.curvature:
                yield self._roughness(unknown.name, [1, -2, 1], 0.0, unknown.curvature)

    def probe(self, expression: sympy.Expr, rows: Indices) -> Probe:
        """An expression at some of the grid's times."""
        return self._probe(expression, rows, (rows[:, None], np.ones((len(rows), 1))))

    def report(self, measurement: Measurement, rows: Indices) -> Probe:
        """What a measurement would report at some of the grid's times."""
        stencil = measurement.stencil(rows, self._setup.grid.step, self._setup.model.discrete)
        return self._probe(measurement.reported, rows, stencil)

    def _roughness(self, name: str, difference: list[int], mean: float, sigma: float) -> Readout:
        """½ ∫ ((a derivative of the unknown − mean) / sigma)² dt, by finite differences."""
        h, order = self._setup.grid.step, len(difference) - 1
        nodes = np.lib.stride_tricks.sliding_window_view(self._rows, order + 1)
        weights = np.tile(np.array(difference) / h**order, (len(nodes), 1))
        probe = self._probe(sympy.Symbol(name), nodes[:, 0], (nodes, weights))
        return Readout(Kind.PENALTY, probe, mean, sigma / np.sqrt(h))

    def _probe(
        self, expression: sympy.Expr, rows: Indices, stencil: tuple[Indices, Floats]
    ) -> Probe:
        grid, nodes = self._setup.grid, stencil[0]
        knowns = {name: values[2 * nodes.ravel()] for name, values in self._knowns.items()}
        knowns[WEEKDAY] = np.repeat(grid.weekdays(grid.times[rows]), nodes.shape[1])
        return Probe(expression, self._setup.model, self._layout, stencil, knowns)
