"""A term that holds one expression, or a weighted sum of it over a few times, to target values.

Measurements, totals over a period, constraints, priors and smoothness penalties are all this term.
"""

from collections.abc import Mapping

import numpy as np
import sympy

from hpcva.action.layout import Layout
from hpcva.action.term import Kind, Sampler
from hpcva.arrays import Floats, Indices
from hpcva.problem.model import Model


class Probe:
    """Row b reads the sum over k of weights[b, k] times the expression at nodes[b, k]."""

    def __init__(
        self,
        expression: sympy.Expr,
        model: Model,
        layout: Layout,
        stencil: tuple[Indices, Floats],
        knowns: Mapping[str, Floats],
    ) -> None:
        nodes, self._weights = stencil
        self._sampler = Sampler([expression], model, layout, nodes.ravel(), knowns)
        self._kernel = self._sampler.kernel
        self.columns = self._sampler.columns(nodes)
        self.linear = self._kernel.linear
        self._constant: Floats | None = None
        if self.linear:  # the usual case, and worth a short cut
            origin = np.zeros(layout.size)
            with np.errstate(all="ignore"):
                self._offset, self._constant = self.values(origin), self._gradient(origin)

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
