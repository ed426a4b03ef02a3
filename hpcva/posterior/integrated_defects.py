"""The model term with integrated steps, as in multiple shooting (Bock and Plitt, 1984)."""

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.graph import Node
from hpcva.kernels.hybrid import Outcome
from hpcva.posterior.term import Term, TermKind
from hpcva.simulate.flow import StepFlow
from hpcva.simulate.layout import Layout
from hpcva.simulate.steps import Steps

_TOLERANCE = 1e-9  # of the states, well below what the highest R_f lets a defect be
_SENSITIVITY_TOLERANCE = 1e-7  # a Newton step needs fewer digits
_STEP_LIMITS = 1, 10_000  # of the integrator within one of the path; with more it has run away


class _StepEnds:
    """Where each step's integration ends, as `nodes` of the defects' graph with sensitivities.

    The known `failed` is 1 for a step whose integration did not end. Its nodes are then 0.
    """

    def __init__(self, layout: Layout, steps: Steps) -> None:
        builder = steps.builder
        self._flow = StepFlow(steps)
        # Two integrators, so that the action is the same whether or not its Jacobian is wanted.
        self._for_values = self._flow.integrator(_TOLERANCE, _STEP_LIMITS)
        ranges = layout.range[self._flow.blocks.columns]
        self._for_sensitivities = self._flow.integrator(
            _SENSITIVITY_TOLERANCE, _STEP_LIMITS, ranges
        )
        self._pattern = self._flow.sparsity()
        self.failed = builder.changing()
        self.nodes: list[Node] = []
        self._values: list[Node] = []
        self._sensitivities: list[Node] = []
        for row in self._pattern:
            variables = [builder.graph.node("variable", c) for c in np.flatnonzero(row).tolist()]
            sensitivities = {variable: builder.changing() for variable in variables}
            value = builder.changing()
            self._values.append(value)
            self._sensitivities += sensitivities.values()
            self.nodes.append(builder.graph.given(value, sensitivities.items()))

    def update(self, blocks: Blocks, z: Floats, order: int) -> None:
        """Integrate every step from where z begins it, and give the blocks the results."""
        ends = self._flow.run(self._for_values, z)
        failed = ends.outcomes != Outcome.REACHED
        blocks.set_knowns([self.failed], failed[None].astype(float))
        blocks.set_knowns(self._values, np.where(failed, 0, ends.states.T))
        if order:
            sensitivities = self._flow.run(self._for_sensitivities, z).derivatives[:, self._pattern]
            blocks.set_knowns(self._sensitivities, np.where(failed, 0, sensitivities.T))


def flow_term(layout: Layout) -> Term:
    """Return the defects x₁ − Φ(x₀), where Φ is the flow of the equations over one step.

    From a rough path the equations may run away within a step. That step takes the trapezoid rule.
    """
    steps = Steps(layout, 2)
    reached = _StepEnds(layout, steps)
    ends = zip(*map(steps.states, (0, 1)), *map(steps.rates_at, (0, 1)), strict=True)
    defects = [
        weight * (x1 - end - reached.failed * (x0 + steps.h * 0.5 * (f0 + f1)))
        for (x0, x1, f0, f1), end, weight in zip(ends, reached.nodes, steps.weights, strict=True)
    ]
    blocks, shift = steps.builder.blocks(defects)

    def refresh(z: Floats, order: int) -> None:
        if shift:
            shift(z, order)
        reached.update(blocks, z, order)

    return Term(TermKind.MODEL, blocks, refresh)
