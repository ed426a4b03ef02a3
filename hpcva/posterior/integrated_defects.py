"""The model term with integrated steps, as in multiple shooting (Bock and Plitt, 1984)."""

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.kernels.blocks import BlockBatch
from hpcva.kernels.given import GivenBlocks
from hpcva.kernels.hybrid import Outcome
from hpcva.posterior.term import Term, TermKind
from hpcva.simulate.flow import StepFlow
from hpcva.simulate.layout import Layout
from hpcva.simulate.steps import Steps

_TOLERANCE = 1e-9  # of the states, well below what the highest R_f lets a defect be
_SENSITIVITY_TOLERANCE = 1e-7  # a Newton step needs fewer digits
_MOST_STEPS = 10_000  # of the integrator within one of the path; with more it has run away


class _IntegratedDefects:
    """The defects as `blocks`, whose first variables are those of the flow."""

    def __init__(self, layout: Layout) -> None:
        steps = Steps(layout, 2)
        self._flow = StepFlow(steps)
        # Two integrations, so that the action is the same whether or not its Jacobian is wanted.
        self._integrator = self._flow.integrator(_TOLERANCE, (1, _MOST_STEPS))
        self._flow_jacobians = self._flow.jacobians(_SENSITIVITY_TOLERANCE, _MOST_STEPS)
        self._weights = layout.weights[steps.groups]

        ends = zip(*map(steps.states, (0, 1)), *map(steps.rates_at, (0, 1)), strict=True)
        trapezoid, self._shift = steps.builder.blocks(
            [x1 - x0 - steps.h * 0.5 * (f0 + f1) for x0, x1, f0, f1 in ends]
        )
        self._trapezoid = BlockBatch([trapezoid], layout.size, 1)
        self._ends = [trapezoid.slot(state) for state in steps.states(1)]

        moved = self._flow.sparsity()
        self._pattern = np.zeros((len(moved), trapezoid.columns.shape[1]), dtype=bool)
        self._pattern[:, : moved.shape[1]] = moved
        self._pattern[trapezoid.program(1).rows, trapezoid.program(1).columns] = True
        self.blocks = GivenBlocks(trapezoid.columns, self._pattern)
        self._end_places = trapezoid.columns[:, self._ends]
        self._read = np.unique(trapezoid.columns)  # which leaves out the sigmas
        self._latest = [b"", b""]  # the z for which the blocks hold values, and derivatives
        self._failed: Mask = np.zeros(trapezoid.count, dtype=bool)

    def refresh(self, z: Floats, order: int) -> None:
        """Integrate every step from where z begins it, unless the blocks have the results."""
        key = z[self._read].tobytes()
        updates = self._update_values, self._update_jacobians
        for kind, update in enumerate(updates[: order + 1]):
            if self._latest[kind] != key:
                update(z)
                self._latest[kind] = key

    def _update_values(self, z: Floats) -> None:
        reached = self._flow.run(self._integrator, z)
        self._failed = reached.outcomes != Outcome.REACHED
        defects = z[self._end_places] - reached.states
        if self._failed.any():
            defects[self._failed] = self._by_trapezoid(z)[0]
        self.blocks.set_values(self._weights * defects)

    def _update_jacobians(self, z: Floats) -> None:
        by_starts = self._flow_jacobians(z)
        count, d, width = by_starts.shape
        jacobians = np.zeros((count, *self._pattern.shape))
        np.negative(by_starts, out=jacobians[:, :, :width], where=np.isfinite(by_starts))
        jacobians[:, np.arange(d), self._ends] += 1
        if self._failed.any():
            jacobians[self._failed] = self._by_trapezoid(z)[1]
        jacobians *= self._weights[:, :, None]
        self.blocks.set_jacobians(jacobians)

    def _by_trapezoid(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the unweighted defects of the steps that have failed, and their Jacobians."""
        if self._shift:
            self._shift(z, 1)
        batch = self._trapezoid
        values, derivatives, _ = batch(z)
        return batch.values(0, values)[self._failed], batch.jacobian(0, derivatives)[self._failed]


def flow_term(layout: Layout) -> Term:
    """Return the defects x₁ − Φ(x₀), where Φ is the flow of the equations over one step.

    From a rough path the equations may run away within a step. That step takes the trapezoid rule.
    """
    defects = _IntegratedDefects(layout)
    return Term(TermKind.MODEL, defects.blocks, defects.refresh)
