"""The local error of each step of a path, against an accurate integration from where it begins."""

from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.kernels.blocks import BlockBatch
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.square_root_factor import SquareRootFactor
from hpcva.simulate.flow import StepFlow
from hpcva.simulate.layout import Layout
from hpcva.simulate.nodes import STAGE
from hpcva.simulate.steps import Steps

COARSE = 1e-3  # a step's error over a state's peak, which few measurements would show
_TOLERANCE = 1e-10  # of the integrator, far below any error that is reported
_FEWEST_STEPS = 32  # of the integrator within one of the path, to meet a narrow band of a state
_MOST_STEPS = 30_000  # beyond which the equations have run away
_TOLERATED_SDS = 3  # of a defect at this R_f, within which an error is not the scheme's fault


class StepCheck:
    """The steps of the path z, which was solved at this model precision."""

    def __init__(self, layout: Layout, z: Floats, model_precision: float) -> None:
        self._layout = layout
        self._z = z
        self._model_precision = model_precision
        self._steps = Steps(layout, 2)
        self._flow = StepFlow(self._steps)
        states = layout.problem.model.states
        self._starts = layout.positions(states, self._steps.nodes[:, 0])
        self._ends = layout.positions(states, self._steps.nodes[:, 1])

    def errors(self) -> dict[str, float]:
        """Return the largest local error of each state, over its peak.

        Errors that the model precision tolerates anyway do not count. Nor do the states of a
        memory, which may ring unseen. They are judged by the `biases` and the `path_biases`.
        """
        layout = self._layout
        groups = self._steps.groups
        tolerated = _TOLERATED_SDS / (layout.weights[groups] * np.sqrt(self._model_precision))
        excess = np.maximum(np.abs(self._local_errors) - tolerated, 0)
        largest = (excess / layout.peaks(self._z)[groups]).max(axis=0)
        model = layout.problem.model
        errors = zip(model.states, largest.tolist(), strict=True)
        return {name: error for name, error in errors if name not in model.memory_states}

    def relative_error(self) -> float:
        """Return the largest local error, over the state's size in that very step."""
        sizes = np.abs(self._z[self._starts]) + np.abs(self._z[self._ends])
        return float((np.abs(self._local_errors) / np.maximum(sizes, 1e-300)).max())

    def biases(self, at: Linearisation, factor: SquareRootFactor) -> Floats:
        """Return how many SDs each static unknown would move if the steps were exact.

        Errors too small to see in one step add up over many. The true solution leaves a defect d
        in each step. Were the defects held to d and not to zero, the minimum would move by
        (JᵀWJ)⁻¹ JᵀW d to first order. That is a deferred correction.
        """
        shifts = self._shifts(at, factor)[self._layout.static]
        if not shifts.any():
            return shifts
        return np.abs(shifts) / np.maximum(factor.static_sd, 1e-300)

    def path_biases(self, at: Linearisation, factor: SquareRootFactor) -> dict[str, float]:
        """Return the most that each time-varying unknown would move so, if there are memories."""
        layout = self._layout
        model = layout.problem.model
        if not (model.memories and model.varying):
            return {}
        places = layout.positions(model.varying, layout.nodes.shown)
        sds = np.maximum(factor.sds(places), 1e-300)
        worst = (np.abs(self._shifts(at, factor)[places]) / sds).max(axis=0)
        return dict(zip(model.varying, worst.tolist(), strict=True))

    def _shifts(self, at: Linearisation, factor: SquareRootFactor) -> Floats:
        """Return the deferred correction (n,), which is zero if some step cannot be integrated."""
        problem = self._layout.problem
        if problem.exact_steps or not np.isfinite(self._local_errors).all():
            return np.zeros(self._layout.size)
        term = at.terms[len(problem.measurements)]
        return factor.solve(at.pulled_back({term: self.true_defects(at)}))

    def true_defects(self, at: Linearisation) -> Floats:
        """Return the defects (B, r) that the true solution leaves in the model's term."""
        problem = self._layout.problem
        index = len(problem.measurements)  # the model's term follows the series'
        if problem.integrated_steps and problem.is_local:  # whose path is the true solution
            return at.residuals[index]
        if problem.exact_steps:
            return np.zeros_like(at.residuals[index])
        term = at.terms[index]
        defects = at.residuals[index].copy()
        onto_solution = self._moves_onto_solution(len(defects))
        # A node ends one block and begins the next, which must not see it move.
        for parity in (0, 1):
            moves = np.zeros(len(self._z))
            for places, move in onto_solution:
                moves[places[parity::2]] = move[parity::2]
            defects[parity::2] += at.pushed_forward([term], moves)[term][parity::2]
        return defects

    def _moves_onto_solution(self, blocks: int) -> list[tuple[Indices, Floats]]:
        """Return the places of each block's later nodes, and how far off the solution they are."""
        z = self._z
        errors = self._local_errors
        if self._layout.nodes.staged:
            stages = self._starts + self._layout.width
            return [(self._ends, errors), (stages, self._advanced(z, STAGE) - z[stages])]
        if blocks == len(errors):
            return [(self._ends, errors)]
        # A block has two steps, and the second goes on from the true end of the first.
        onward = z.copy()
        onward[self._ends[::2]] += errors[::2]
        second = np.nan_to_num((self._advanced(onward) - z[self._ends])[1::2], posinf=0)
        return [(self._ends[::2], errors[::2]), (self._ends[1::2], second)]

    @cached_property
    def _local_errors(self) -> Floats:
        return self._advanced(self._z) - self._z[self._ends]

    def _advanced(self, z: Floats, share: float = 1.0) -> Floats:
        """Return the states (B, d) so far through each step, or infinity where that fails."""
        if self._layout.problem.model.discrete:
            batch = BlockBatch([self._flow.blocks], len(z), 0)
            states = batch.values(0, batch(z).values)
        else:
            integrator = self._flow.integrator(_TOLERANCE, (_FEWEST_STEPS, _MOST_STEPS))
            states = self._flow.run(integrator, z, share).states
        return np.where(np.isfinite(states), states, np.inf)
