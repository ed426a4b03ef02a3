"""A term that holds one expression, or a weighted sum of it over a few times, to target values.

Measurements, totals over a period, constraints, priors and smoothness penalties are all this term.
"""

import numpy as np
import sympy

from hpcva.action.layout import Layout
from hpcva.action.sampler import Sampler
from hpcva.action.term import Kind
from hpcva.arrays import Floats, Indices
from hpcva.kernels.quadrature import Stencil, report_stencil, stacked
from hpcva.problem.measurements import WEEKDAY, Measurement, Observations


def report_nodes(measurement: Measurement, layout: Layout, rows: Observations) -> Stencil:
    """The nodes and weights that turn a measurement's expression into its reports."""
    problem, nodes, stencils = layout.problem, layout.nodes, []
    ends, discrete = problem.point_at(rows.group, rows.time), problem.model.discrete
    for index, (group, points) in enumerate(zip(problem.groups, problem.points, strict=True)):
        since, own = rows.since[rows.group == index], ends[rows.group == index] - points.start
        at, weights = report_stencil(measurement, group.times, since, own, discrete)
        stencils.append((at + points.start, weights))
    at, weights = stacked(stencils)
    at = (nodes.arrival if measurement.before_events else nodes.shown)[at]
    return np.where(np.isinf(rows.time)[:, None], nodes.last[rows.group, None], at), weights


class Probe:
    """Row b reads the sum over k of weights[b, k] times the expression at nodes[b, k].

    The expression is of what the vector holds. `weekdays` has a value for each row.
    """

    def __init__(
        self,
        expression: sympy.Expr,
        layout: Layout,
        stencil: Stencil,
        weekdays: Floats | None = None,
    ) -> None:
        nodes, self._weights = stencil
        knowns = {} if weekdays is None else {WEEKDAY: np.repeat(weekdays, nodes.shape[1])}
        self._sampler = Sampler([expression], layout, nodes.ravel(), knowns)
        self._kernel = self._sampler.kernel
        self.columns = self._sampler.columns(np.arange(nodes.size).reshape(nodes.shape))
        self.linear = self._sampler.linear
        self._constant: Floats | None = None
        if self.linear:  # the usual case, and worth a short cut
            origin = np.zeros(layout.size)
            with np.errstate(all="ignore"):
                self._offset, self._constant = self.values(origin), self._gradient(origin)

    @classmethod
    def at(cls, expression: sympy.Expr, layout: Layout, nodes: Indices) -> "Probe":
        """An expression of values in their own units, at some nodes."""
        return cls(layout.searched(expression), layout, (nodes[:, None], np.ones((len(nodes), 1))))

    @classmethod
    def reporting(cls, measurement: Measurement, layout: Layout, rows: Observations) -> "Probe":
        """What a measurement would report at the times of some rows, which are in group order."""
        problem, stencil = layout.problem, report_nodes(measurement, layout, rows)
        weekdays = problem.timeline.weekdays(np.minimum(rows.time, problem.timeline.stop))
        return cls(layout.searched(measurement.reported), layout, stencil, weekdays)

    def values(self, z: Floats) -> Floats:
        """(B,)."""
        if self._constant is not None:
            return np.vecdot(z[self.columns], self._constant) + self._offset
        at_nodes = self._kernel.values(self._sampler.arguments(z))
        return np.vecdot(at_nodes.reshape(self._weights.shape), self._weights)

    def gradient(self, z: Floats) -> Floats:
        """(B, c)."""
        return self._gradient(z) if self._constant is None else self._constant

    def hessian(self, z: Floats, weights: Floats) -> Floats:
        """(B, c, c), times `weights` (B,)."""
        blocks, count = self._weights.shape
        at_nodes = self._kernel.hessian(
            self._sampler.arguments(z), (weights[:, None] * self._weights).reshape(-1, 1)
        )
        total = np.zeros((blocks, self.columns.shape[1], self.columns.shape[1]))
        for node in range(count):
            spread = self._sampler.spread(node, count)
            total += spread.T @ at_nodes[node::count] @ spread
        return total

    def _gradient(self, z: Floats) -> Floats:
        slopes = self._kernel.jacobian(self._sampler.arguments(z))
        slopes = slopes.reshape(*self._weights.shape, -1) * self._weights[:, :, None]
        width = len(self._sampler.dynamic)
        dynamic, static = slopes[:, :, :width], slopes[:, :, width:]
        return np.hstack([dynamic.reshape(len(slopes), -1), static.sum(axis=1)])


class Readout:
    """Residuals (probe − target) / sigma.

    With `robust` = k, a residual e costs k² (√(1 + e²/k²) − 1), the pseudo-Huber loss. It enters
    as the residual whose half square that is, so solvers still see least squares.
    """

    def __init__(
        self,
        kind: Kind,
        probe: Probe,
        target: Floats | float,
        sigma: Floats | float,
        robust: float | None = None,
    ) -> None:
        self.kind, self.probe, self.columns = kind, probe, probe.columns
        self.pattern = np.ones((1, self.columns.shape[1]), dtype=bool)
        self.linear = probe.linear and robust is None
        self._target, self._robust = target, robust
        self._weight = np.broadcast_to(1 / sigma, len(self.columns))

    def errors(self, z: Floats) -> Floats:
        """(B,): the misfit in sigmas, before any robust loss."""
        return (self.probe.values(z) - self._target) * self._weight

    def residuals(self, z: Floats) -> Floats:
        return self._loss(self.errors(z))[0][:, None]

    def linearise(self, z: Floats) -> tuple[Floats, Floats]:
        residuals, slope, _ = self._loss(self.errors(z))
        jacobian = self.probe.gradient(z) * (slope * self._weight)[:, None]
        return residuals[:, None], jacobian[:, None, :]

    def hessian(self, z: Floats, weights: Floats) -> Floats:
        _, slope, curvature = self._loss(self.errors(z))
        gradient = self.probe.gradient(z) * self._weight[:, None]
        outer = np.einsum("b,bi,bj->bij", weights[:, 0] * curvature, gradient, gradient)
        return outer + self.probe.hessian(z, weights[:, 0] * slope * self._weight)

    def _loss(self, errors: Floats) -> tuple[Floats, Floats | float, Floats | float]:
        """The residuals, and their first and second derivatives by the errors."""
        if self._robust is None:
            return errors, 1.0, 0.0
        root = np.hypot(1, errors / self._robust)
        slope = np.sqrt((1 + root) / 2) / root
        curvature = -slope * errors * (2 + root) / (2 * (1 + root) * (self._robust * root) ** 2)
        return errors * np.sqrt(2 / (1 + root)), slope, curvature
