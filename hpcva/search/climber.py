"""The ladder stage: minimise the action at one R_f after another.

This is numerical continuation in R_f, with an extrapolation as its predictor and a solver as its
corrector (Allgower and Georg, 1990).
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cache, partial

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.forms import Form, posterior_in
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.term import TermKind
from hpcva.problem.problem import Problem
from hpcva.search.kinks import KinkSolver
from hpcva.search.rung import Rung
from hpcva.search.tuning import TUNING, Tuning
from hpcva.solvers.box import Box
from hpcva.solvers.choice import make_solver
from hpcva.solvers.protocol import Solver, Tick, final_barrier

MEMORY = 3  # the earlier rungs that the next one depends on: an extrapolation needs two moves


def _solver_for(posterior: Posterior, tuning: Tuning) -> Solver:
    if tuning.kinks and posterior.layout.nodes.moving:
        return KinkSolver(posterior, tuning)
    return make_solver(posterior.problem.ladder, posterior)


class Climber:
    """Solves the rungs of one posterior. A rung's index may lie beyond the end of the ladder."""

    def __init__(self, posterior: Posterior, tuning: Tuning = TUNING) -> None:
        self.posterior = posterior
        self.layout = posterior.layout
        self._tuning = tuning.climb
        self._ladder = posterior.problem.ladder
        self._box = Box(self.layout)
        self._form = Form.COLLOCATION
        if posterior.problem.integrated_steps:
            self._form = Form.MULTIPLE_SHOOTING
        # It is built at the first solve, which a search of direct fits never makes.
        self._solver = cache(partial(_solver_for, posterior, tuning))

    def with_posterior(self, posterior: Posterior) -> "Climber":
        """Return the climber of another posterior with the same terms. It shares the solver."""
        other = copy(self)
        other.posterior = posterior
        return other

    def solve(self, index: int, start: Floats, barrier: float | None, tick: Tick) -> Rung:
        """Return the minimum at one rung, from a start as `Solver.minimise` takes it."""
        posterior = self.posterior_at(index)
        solution = self._solver().minimise(posterior, start, barrier, tick)
        rung = Rung(
            index=index,
            z=solution.z,
            status=solution.status,
            iterations=solution.iterations,
            model_precision=posterior.model_precision,
            form=self._form,
        )
        return self.evaluated_at(rung, index)

    def first_rung(self, start: Floats, height: int, tick: Tick) -> Rung:
        """Return rung 0 of a path that enters the ladder at a height, or with 0 at its foot."""
        entry = 0
        if height:
            entry = max(self.index_of(2.0**height * self.layout.problem.natural_precision), 0)
        return self.evaluated_at(self.solve(entry, start, None, tick), 0)

    def next_rung(self, recent: Sequence[Rung], tick: Tick) -> Rung:
        """Return the rung after the `recent` ones, from a warm start."""
        index = recent[-1].index + 1
        barrier = final_barrier(recent[-1].action)
        return self.solve(index, self._predict(index, recent, barrier), barrier, tick)

    def settle(
        self, start: Floats, index: int, tick: Tick, stride: int = 1, rungs: int | None = None
    ) -> Rung:
        """Return a rung by a short climb, from a cold start some `rungs` below it."""
        if rungs is None:
            rungs = self._tuning.short_climb
        rung = self.solve(max(index - rungs, 0), start, None, tick)
        while rung.index < index:
            higher = min(rung.index + stride, index)
            rung = self.solve(higher, rung.z, final_barrier(rung.action), tick).after(rung)
        return rung

    def settle_quickly(self, start: Floats, index: int, tick: Tick) -> Rung:
        """Return a rung by a short climb in long strides, from a start that is nearly right."""
        return self.settle(start, index, tick, self._tuning.long_stride)

    def evaluated_at(self, rung: Rung, index: int) -> Rung:
        """Return a rung moved to another index, with the action that its point has there."""
        at = self.posterior_at(index).evaluate(rung.z)
        if not np.isfinite(at.value):
            raise FloatingPointError("the action is not finite")
        return replace(
            rung,
            index=index,
            action=at.value,
            measurement_error=at.part(TermKind.MEASUREMENT),
            model_error=at.part(TermKind.MODEL),
        )

    def posterior_at(self, index: int) -> Posterior:
        return self.posterior.with_precision(self.model_precision(index))

    def model_precision(self, index: int) -> float:
        return self._ladder.model_precision(index * self._ladder.betas.step)

    def index_of(self, model_precision: float) -> int:
        """Return the index of the rung that is nearest to a model precision."""
        return round(math.log(model_precision, self._ladder.alpha) / self._ladder.betas.step)

    def _predict(self, index: int, recent: Sequence[Rung], barrier: float) -> Floats:
        """Return the last point, extrapolated if that lowers the action at the next rung.

        The moves from rung to rung are taken to form a geometric series. Their ratio is fitted by
        least squares, with each unknown measured by the distance between its bounds.
        """
        last = recent[-1]
        precisions = {rung.model_precision for rung in recent if rung.form is last.form}
        if len(precisions) < MEMORY:
            return last.z
        rise = self.model_precision(index) / self.model_precision(last.index)
        first, second, third = (rung.z[self._box.free] for rung in recent)
        earlier_move = second - first
        last_move = third - second
        weighted = earlier_move / self._box.slack(last.z).sum(axis=0) ** 2
        ratio = np.clip(weighted @ last_move / (weighted @ earlier_move), 0, rise)
        ahead, log_slack_rise = self._box.moved(
            last.z, ratio * last_move, self._tuning.extrapolation_to_boundary
        )
        if_moved = self.posterior_at(index).evaluate(ahead).value - barrier * log_slack_rise
        if_unmoved = last.action + (rise - 1) * last.model_error
        return ahead if if_moved < if_unmoved else last.z


class Climbers:
    """One problem's posterior and climber in each form. Each is built when it is first needed."""

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self.problem = problem
        self._tuning = tuning
        self._posteriors: dict[Form, Posterior] = {}
        self._climbers: dict[Form, Climber] = {}

    def __getitem__(self, form: Form) -> Climber:
        if form not in self._climbers:
            self._climbers[form] = Climber(self.posterior(form), self._tuning)
        return self._climbers[form]

    def posterior(self, form: Form) -> Posterior:
        if form not in self._posteriors:
            self._posteriors[form] = posterior_in(form, self.problem, 1.0)
        return self._posteriors[form]
