"""The equations within each step of a path, in the form that the integrator takes."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices, Mask
from hpcva.kernels.graph import Node
from hpcva.kernels.hybrid import HybridSystem
from hpcva.kernels.integrate import FlowMap, Integrator
from hpcva.kernels.sweeps import Sweeps
from hpcva.simulate.hybrid import ARRIVED
from hpcva.simulate.steps import Steps


class StepFlow:
    """The equations dx/ds = h f(x), where s is the share of a step of length h that has passed."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._share = steps.builder.changing()
        self._hybrid: HybridSystem | None = None
        if steps.layout.problem.model.is_hybrid:
            rates, self._hybrid = self._switched_rates()
        else:
            rates = [steps.h * rate for rate in steps.rates(steps.states(0), self._share)]
        self.blocks, self.refresh = steps.builder.blocks(rates)
        self._floors = steps.layout.floors[steps.groups.repeat(steps.builder.members)]

    def integrator(
        self, tolerance: float, steps: tuple[int, int], ranges: Floats | None = None
    ) -> Integrator:
        """Return an integrator. Given the variables' `ranges`, it finds the sensitivities too."""
        discrete = self._steps.layout.problem.model.discrete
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

    def _switched_rates(self) -> tuple[list[Node], HybridSystem]:
        steps = self._steps
        builder = steps.builder
        model = steps.layout.hybrid
        states = steps.states(0)

        def trace(expressions: Sequence[sympy.Expr], meanings: Mapping[str, Node]) -> list[Node]:
            held = steps.held_inputs(meanings[ARRIVED]) if ARRIVED in meanings else {}
            return steps.trace(expressions, states, self._share, {**held, **meanings})

        return model.traced(states, self._share, steps.h, trace, builder.changing)
