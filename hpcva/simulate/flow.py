"""The equations within each step of a path, in the form that the integrator takes."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices, Mask
from hpcva.kernels.graph import Node
from hpcva.kernels.hybrid import HybridSystem
from hpcva.kernels.integrate import FlowMap, Integrator
from hpcva.kernels.ir import BUNDLE_SIZE
from hpcva.kernels.sweeps import Sweeps, bundles_for, columns_like_sweep
from hpcva.problem.model import Model
from hpcva.simulate.hybrid import ARRIVED
from hpcva.simulate.steps import Steps

_LEAST_SEED = 1e-100  # of a fixed variable's direction, whose errors then count for nothing


def has_sweeps(model: Model) -> bool:
    """Return whether a model's spans consist of the integrator's steps alone."""
    return not (model.is_hybrid or model.discrete)


class StepFlow:
    """The equations dx/ds = h f(x), where s is the share of a step of length h that has passed."""

    def __init__(self, steps: Steps) -> None:
        self._layout = steps.layout
        self._groups = steps.groups.repeat(steps.builder.members)
        self._share = steps.builder.changing()
        self._hybrid: HybridSystem | None = None
        if steps.layout.problem.model.is_hybrid:
            rates, self._hybrid = self._switched_rates(steps)
        else:
            rates = [steps.h * rate for rate in steps.rates(steps.states(0), self._share)]
        self.blocks, self.refresh = steps.builder.blocks(rates)

    @property
    def _floors(self) -> Floats:
        return self._layout.floors[self._groups]

    def integrator(
        self, tolerance: float, steps: tuple[int, int], ranges: Floats | None = None
    ) -> Integrator:
        """Return an integrator. Given the variables' `ranges`, it finds the sensitivities too."""
        discrete = self._layout.problem.model.discrete
        return Integrator(
            self.blocks, self._share, self._floors, tolerance, ranges, steps, discrete, self._hybrid
        )

    def sweeps(self, reads: Indices, ends: Indices) -> Sweeps:
        """Return the sweeps of a smooth model, with these rows of their table."""
        return Sweeps(self.blocks, self._share, self._floors, reads, ends)

    def run(self, integrator: Integrator, z: Floats, share: float = 1.0) -> FlowMap:
        """Integrate every step from the states that z holds at its start."""
        if self.refresh:
            self.refresh(z, 0)
        return integrator(z, share)

    def jacobians(self, tolerance: float, most_steps: int) -> Callable[[Floats], Floats]:
        """Return a function of z for the steps' sensitivities (B, d, c), whose errors count."""
        layout = self._layout
        ranges = layout.range[self.blocks.columns]
        count, width = ranges.shape
        if not has_sweeps(layout.problem.model) or width <= columns_like_sweep(width):
            integrator = self.integrator(tolerance, (1, most_steps), ranges)
            return lambda z: self.run(integrator, z).derivatives

        # Every step starts from the same first rows of the table, which are a diagonal matrix.
        seeds = ranges.max(axis=0).clip(_LEAST_SEED)
        ends = width + np.arange(self._floors.size).reshape(self._floors.shape)
        sweeps = self.sweeps(np.tile(np.arange(width), (count, 1)), ends)
        floors = np.ascontiguousarray(np.maximum(ranges[:, : ends.shape[1]], self._floors))

        def swept(z: Floats) -> Floats:
            if self.refresh:
                self.refresh(z, 0)
            table = np.zeros((width + ends.size, bundles_for(width) * BUNDLE_SIZE))
            np.fill_diagonal(table[:width, :width], seeds)
            sweeps.forward(z, range(count), tolerance, most_steps, table, floors)
            return table[width:, :width].reshape(*ends.shape, width) / seeds

        return swept

    def sparsity(self) -> Mask:
        """Return the sparsity (d, c) of the sensitivities: which variables can move each state."""
        d = len(self.blocks.outputs)
        linked = np.eye(d, self.blocks.columns.shape[1])
        if self._hybrid:  # the time of a crossing may link any two
            return np.ones_like(linked, dtype=bool)
        program = self.blocks.program(1)
        linked[program.rows, program.columns] = 1
        for _ in range(d.bit_length()):
            linked = np.minimum(linked[:, :d] @ linked, 1)
        return linked > 0

    def _switched_rates(self, steps: Steps) -> tuple[list[Node], HybridSystem]:
        builder = steps.builder
        model = steps.layout.hybrid
        states = steps.states(0)

        def trace(expressions: Sequence[sympy.Expr], meanings: Mapping[str, Node]) -> list[Node]:
            held = steps.held_inputs(meanings[ARRIVED]) if ARRIVED in meanings else {}
            return steps.trace(expressions, states, self._share, {**held, **meanings})

        return model.traced(states, self._share, steps.h, trace, builder.changing)
