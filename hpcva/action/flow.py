"""Steps that are integrated: a defect is the next state less where the equations take this one."""

import numpy as np

from hpcva.action.layout import Layout
from hpcva.action.steps import Steps
from hpcva.action.term import Kind, Term
from hpcva.arrays import Floats, Mask
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.graph import Node
from hpcva.kernels.integrate import Flow, Integrator, Outcome

_VALUES, _SLOPES = 1e-9, 1e-7  # tolerances
_STEPS = 1, 10_000  # of the integrator, within one of the path


class StepFlow:
    """The equations within each step, by the share of it that has passed."""

    def __init__(self, steps: Steps) -> None:
        self._steps, self._share = steps, steps.sampler.changing()
        rates = [steps.h * rate for rate in steps.rates(steps.states(0), self._share)]
        self.blocks, self.refresh = steps.sampler.blocks(rates)

    def integrator(
        self, tolerance: float, steps: tuple[int, int], ranges: Floats | None = None
    ) -> Integrator:
        floors, discrete = self._steps.floors, self._steps.discrete
        return Integrator(self.blocks, self._share, floors, tolerance, ranges, steps, discrete)

    def run(self, integrator: Integrator, z: Floats, share: float = 1.0) -> Flow:
        if self.refresh:
            self.refresh(z, 0)
        return integrator(z, share)

    def reach(self) -> Mask:
        """(d, c): which variables can move each state by the end of a step."""
        program, d = self.blocks.program(1), len(self.blocks.outputs)
        direct = np.eye(d, self.blocks.columns.shape[1])
        direct[program.rows, program.columns] = 1
        for _ in range(d.bit_length()):
            direct = np.minimum(direct[:, :d] @ direct, 1)
        return direct > 0


class _Reached:
    """Where each step's integration ends, as `nodes` of the defects' graph with their slopes."""

    def __init__(self, layout: Layout, steps: Steps) -> None:
        self._flow, sampler = StepFlow(steps), steps.sampler
        # Apart, so that the action is the same whether or not its slopes are wanted.
        self._for_values = self._flow.integrator(_VALUES, _STEPS)
        ranges = layout.range[self._flow.blocks.columns]
        self._for_slopes = self._flow.integrator(_SLOPES, _STEPS, ranges)
        self._pattern = self._flow.reach()
        self.failed = sampler.changing()  # 1 where it did not end, and the nodes are then 0
        self.nodes: list[Node] = []
        self._values: list[Node] = []
        self._slopes: list[Node] = []
        for row in self._pattern:
            variables = [sampler.graph.node("variable", c) for c in np.flatnonzero(row).tolist()]
            slopes = {variable: sampler.changing() for variable in variables}
            self._values.append(sampler.changing())
            self._slopes += slopes.values()
            self.nodes.append(sampler.graph.given(self._values[-1], slopes.items()))

    def update(self, blocks: Blocks, z: Floats, order: int) -> None:
        reached = self._flow.run(self._for_values, z)
        failed = reached.outcomes != Outcome.REACHED
        blocks.change([self.failed], failed[None].astype(float))
        blocks.change(self._values, np.where(failed, 0, reached.states.T))
        if order:
            slopes = self._flow.run(self._for_slopes, z).slopes[:, self._pattern]
            blocks.change(self._slopes, np.where(failed, 0, slopes.T))


def flow_term(layout: Layout) -> Term:
    """From a rough path the equations may run away within a step. That one takes the trapezoid."""
    steps = Steps(layout, 2)
    reached = _Reached(layout, steps)
    ends = zip(*map(steps.states, (0, 1)), *map(steps.rates_at, (0, 1)), strict=True)
    defects = [
        weight * (x1 - end - reached.failed * (x0 + steps.h * 0.5 * (f0 + f1)))
        for (x0, x1, f0, f1), end, weight in zip(ends, reached.nodes, steps.weights, strict=True)
    ]
    blocks, shift = steps.sampler.blocks(defects)

    def refresh(z: Floats, order: int) -> None:
        if shift:
            shift(z, order)
        reached.update(blocks, z, order)

    return Term(Kind.MODEL, blocks, refresh)
