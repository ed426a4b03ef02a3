"""From a problem to the terms of its action."""

from collections.abc import Iterator

import numpy as np
import sympy

from hpcva.action.defects import model_term
from hpcva.action.layout import Layout
from hpcva.action.readout import Probe, Readout
from hpcva.action.relations import relations
from hpcva.action.term import Kind, Term
from hpcva.problem.variables import Variable


def terms_of(layout: Layout) -> Iterator[Term]:
    """The measurements in their order, then the model, the constraints and the penalties."""
    problem, nodes = layout.problem, layout.nodes
    for index, measurement in enumerate(problem.measurements):
        rows = problem.observations.of(index)
        probe, sigmas = Probe.reporting(measurement, layout, rows), measurement.sigmas(rows)
        yield Readout(Kind.MEASUREMENT, probe, rows.value, sigmas, measurement.robust)
    yield model_term(layout)
    yield from relations(layout)
    for constraint in problem.constraints:
        at = np.concatenate([nodes.shown[points][constraint.rows] for points in problem.points])
        yield Readout(
            Kind.CONSTRAINT, Probe.at(constraint.excess, layout, at), 0.0, constraint.sigma
        )
    for unknown in problem.static:
        own, at = sympy.Symbol(unknown.name), nodes.first if unknown.each else nodes.first[:1]
        if unknown.spread:
            stencil = at[:, None], np.ones((len(at), 1))
            apart = Probe(own - sympy.Symbol(unknown.mean_name), layout, stencil)
            yield Readout(Kind.CONSTRAINT, apart, 0.0, unknown.spread)
        if unknown.prior:
            yield Readout(Kind.PENALTY, Probe.at(own, layout, at), *unknown.prior)
    for unknown in problem.varying:
        if unknown.prior:
            yield _roughness(layout, unknown, 0, *unknown.prior)
        if unknown.slope:
            yield _roughness(layout, unknown, 1, 0.0, unknown.slope)
        if unknown.curvature:
            yield _roughness(layout, unknown, 2, 0.0, unknown.curvature)


def _roughness(layout: Layout, unknown: Variable, order: int, mean: float, sigma: float) -> Readout:
    """½ ∫ ((a derivative of the unknown − mean) / sigma)² dt, by divided differences."""
    problem, windows, weights, lengths = layout.problem, [], [], []
    for group, points in list(zip(problem.groups, problem.points, strict=True))[
        : None if unknown.each else 1
    ]:
        h = problem.timeline.lengths(group.times[:-1], group.times[1:])
        before, after = np.r_[h[0], h], np.r_[h, h[-1]]
        around = (before + after) / 2
        windows.append(
            np.lib.stride_tricks.sliding_window_view(layout.nodes.shown[points], order + 1)
        )
        lengths.append([around, h, around[1:-1]][order])
        if order == 2:
            weights.append(
                (np.c_[1 / before, -1 / before - 1 / after, 1 / after] / around[:, None])[1:-1]
            )
        else:
            weights.append(np.c_[-1 / h, 1 / h] if order else np.ones((len(around), 1)))
    own = sympy.Symbol(unknown.name)
    probe = Probe(
        own if order else layout.searched(own), layout, (np.vstack(windows), np.vstack(weights))
    )
    return Readout(Kind.PENALTY, probe, mean, sigma / np.sqrt(np.concatenate(lengths)))
