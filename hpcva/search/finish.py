"""The finish stage: whether a path's model holds, and whether its mesh can be trusted.

A path is level once its model error is small and has stopped growing. That may still deceive. A
coarse mesh can fit what the equations cannot, and where a state is tiny beside its range, the path
can leave the equations at no cost that shows. So the integrator has the last word.

`Trend` decides from a path's last rungs what is to be done, and `Finish` does it.
"""

import enum
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcva.libraries.blas import dense_algebra
from hpcva.posterior.forms import Form
from hpcva.posterior.step_check import COARSE, StepCheck
from hpcva.problem.problem import Problem
from hpcva.search.climber import Climbers
from hpcva.search.rung import Rung
from hpcva.search.shooting import SingleShooting, ignoring_failed_fits
from hpcva.search.tuning import FinishTuning, Tuning
from hpcva.simulate.failures import ChatterCheck
from hpcva.simulate.runs import ROUGH
from hpcva.solvers.protocol import Status, Tick, tolerance


class Decision(enum.Enum):
    """What is done with a rung that has just been solved."""

    CLIMB_ON = enum.auto()
    CHECK_MESH = enum.auto()  # the path has just become level
    END = enum.auto()  # it is level and high enough: check the mesh, and then a whole run
    RESCUE = enum.auto()  # the ladder cannot make it level: try a direct fit


class Trend:
    """What a path's newest rung and the `recent` ones before it show."""

    def __init__(
        self, rung: Rung, recent: Sequence[Rung], problem: Problem, tuning: FinishTuning
    ) -> None:
        self._newest = rung
        self._last = recent[-1]
        self._before_last = recent[-2] if len(recent) > 1 else recent[-1]
        self._problem = problem
        self._tuning = tuning
        self._doublings = math.log2(rung.model_precision)

    @property
    def decision(self) -> Decision:
        """What to do next."""
        if self.overshot:
            return Decision.END
        if not self.level:
            hopeless = self.exhausted or self.stuck
            return Decision.RESCUE if hopeless and self._attempt_is_due else Decision.CLIMB_ON
        if self._attempt_is_due and (self.exhausted or (self.may_end and self._model_holds)):
            return Decision.END
        return Decision.CLIMB_ON if self._was_level else Decision.CHECK_MESH

    @property
    def rung(self) -> Rung:
        """The rung to go on with. It is the newest, unless that has overshot."""
        if self.overshot:
            return replace(self._last, iterations=self._newest.iterations)
        return self._newest

    @property
    def may_end(self) -> bool:
        """Whether the ladder is open, and high enough for a path to end."""
        return self._problem.ladder.open_ended and self._doublings >= self._tuning.least_doublings

    @property
    def overshot(self) -> bool:
        """Whether a level path that may end has stalled, by going one rung too far."""
        return self.may_end and self._newest.status is Status.STALLED and self._was_level

    @property
    def stuck(self) -> bool:
        """Whether the two newest rungs both failed to converge."""
        return _neither_converged(self._last, self._newest)

    @property
    def exhausted(self) -> bool:
        """Whether higher rungs cannot help, because rounding spoils their steps."""
        limit = 2.0**self._tuning.exhausted_height * self._problem.natural_precision
        stuck_high = self.stuck and self._doublings >= self._tuning.least_doublings
        return self._newest.model_precision >= limit or stuck_high or self.overshot

    @property
    def level(self) -> bool:
        """Whether the model error is small, and has stopped growing but for rounding."""
        only_rounding = self.exhausted and self._newest.model_error < self._tuning.rounding_error
        return self._levels_off(self._last, self._newest) or only_rounding or self.overshot

    @property
    def _was_level(self) -> bool:
        return self._levels_off(self._before_last, self._last)

    @property
    def _model_holds(self) -> bool:
        allowed = self._tuning.ending_tolerances * tolerance(self._newest.action)
        return self._newest.model_error < allowed

    @property
    def _attempt_is_due(self) -> bool:
        """Whether R_f has begun a new interval of doublings, or the path has just become stuck."""
        interval = self._tuning.interval
        if self._doublings // interval > math.log2(self._last.model_precision) // interval:
            return True
        return self.stuck and not _neither_converged(self._before_last, self._last)

    def _levels_off(self, lower: Rung, higher: Rung) -> bool:
        """On a plateau, the action has about its model error still to rise."""
        tuning = self._tuning
        small = max(
            tuning.level_tolerances * tolerance(higher.action), tuning.level_share * higher.action
        )
        not_growing = tuning.level_growth * lower.model_error
        climbed = lower.model_precision < higher.model_precision
        return climbed and higher.model_error < min(small, not_growing)


class Finish:
    """Checks level paths against the integrator, and ends them in a direct fit where it can."""

    def __init__(self, climbers: Climbers, shooting: SingleShooting, tuning: Tuning) -> None:
        self._climbers = climbers
        self._posterior = climbers.posterior(Form.COLLOCATION)
        self._problem = climbers.problem
        self._shooting = shooting
        self._tuning = tuning.finish

    def review(self, rung: Rung, recent: Sequence[Rung], tick: Tick) -> Rung:
        """Return a rung that was just solved: as it is, finished, or with integrated steps."""
        if self._problem.model.is_hybrid:
            self._check_chatter(rung.z)
        trend = Trend(rung, recent, self._problem, self._tuning)
        rung = trend.rung
        if not self._problem.ladder.finish:
            return replace(rung, finished=trend.may_end and trend.exhausted and trend.level)
        decision = trend.decision
        if decision is Decision.CLIMB_ON:
            return rung
        if decision is Decision.RESCUE:
            return self._rescue(rung, trend, tick)
        if self._problem.is_local and decision is Decision.CHECK_MESH:  # a fit costs no more
            return self._fit_if_followed(rung, tick) or rung
        check = StepCheck(self._posterior.layout, rung.z, rung.model_precision)
        if self._mesh_is_coarse(rung, check):
            return self._leave_mesh(rung, tick)
        if decision is Decision.END:
            return self._end(rung, trend, check, tick)
        return rung

    @cached_property
    def _check_chatter(self) -> ChatterCheck:
        return ChatterCheck(self._posterior.layout, ROUGH)

    def has_given_up(self, recent: Sequence[Rung]) -> bool:
        """Return whether an open ladder should spend no more on a path that it cannot solve."""
        if not self._problem.ladder.open_ended or len(recent) < 2:
            return False
        limit = 2.0 ** (self._tuning.least_doublings + self._tuning.interval)
        return recent[-1].model_precision >= limit and _neither_converged(recent[-2], recent[-1])

    def could_be_a_run(self, rung: Rung, tick: Tick) -> bool:
        """Return whether a direct fit stays in a path's basin. Chaos leaves the run far off."""
        model_holds = rung.model_error < self._tuning.run_model_share * max(rung.action, 1)
        if self._problem.ladder.finish and model_holds and self._shooting.quick:
            with ignoring_failed_fits():
                return self._shooting.finish(rung.z, tick).action < self._basin_limit(rung)
        return False

    def _rescue(self, rung: Rung, trend: Trend, tick: Tick) -> Rung:
        """Replace a path that is not level by a lower direct fit, or if exhausted by any."""
        last_resort = trend.exhausted and self._problem.ladder.open_ended
        if not (self._shooting.quick or last_resort):
            return rung
        fit = self._direct_fit(rung, np.inf if trend.exhausted else rung.action, tick)
        if fit is None or fit.status is Status.OUT_OF_BOUNDS:
            return rung
        return fit

    def _leave_mesh(self, rung: Rung, tick: Tick) -> Rung:
        """Replace a path on a coarse mesh by a direct fit, or else by one with integrated steps."""
        if self._shooting.quick and (
            fit := self._converged_fit(rung, self._basin_limit(rung), tick)
        ):
            return fit
        climber = self._climbers[Form.MULTIPLE_SHOOTING]
        start = climber.layout.inside(rung.z, 0)
        return climber.settle_quickly(start, rung.index, tick).after(rung)

    def _end(self, rung: Rung, trend: Trend, check: StepCheck, tick: Tick) -> Rung:
        """End a level path in a direct fit, or as it is if one run of the model bears it out.

        No run follows a chaotic path. So an exhausted one ends as it is too, unless some step has
        left the equations: then any direct fit is better.
        """
        limit = rung.action + self._tuning.run_tolerances * tolerance(rung.action)
        run = self._shooting.posterior.simulate(rung.z)
        borne_out = run is not None and run.value < limit
        fit = None
        if trend.exhausted and not borne_out and check.relative_error() > self._tuning.astray_error:
            fit = self._converged_fit(rung, np.inf, tick)
        elif self._problem.is_local:  # whose mesh is unchecked, and may flatter the action
            fit = self._fit_if_followed(rung, tick)
        elif self._shooting.quick:
            fit = self._converged_fit(rung, limit, tick)
        return fit or replace(rung, finished=trend.may_end and (trend.exhausted or borne_out))

    def _mesh_is_coarse(self, rung: Rung, check: StepCheck) -> bool:
        """Return whether one step's error is large, or all of them together bias an estimate.

        A local model is not asked, since it cannot afford to leave its mesh for integrated steps.
        """
        if rung.integrated or self._problem.exact_steps or self._problem.is_local:
            return False
        if max(check.errors().values(), default=0) > COARSE:
            return True
        at = self._posterior.with_precision(rung.model_precision).linearise(rung.z)
        with dense_algebra():
            factor = at.factor()
            biases = [*check.biases(at, factor), *check.path_biases(at, factor).values()]
        return any(bias > self._tuning.mesh_bias for bias in biases)

    def _fit_if_followed(self, rung: Rung, tick: Tick) -> Rung | None:
        """Return the direct fit in a local model's basin, unless chaos may have lost its run.

        From such a run a fit is long and in vain. With a known start, it is tried in any case.
        """
        limit = self._basin_limit(rung)
        if not self._problem.has_known_start:
            run = self._shooting.posterior.simulate(rung.z, ROUGH)
            if run is None or run.value > self._tuning.lost_factor * limit:
                return None
        return self._converged_fit(rung, limit, tick)

    def _converged_fit(self, rung: Rung, limit: float, tick: Tick) -> Rung | None:
        fit = self._direct_fit(rung, limit, tick)
        return fit if fit is not None and fit.status is Status.CONVERGED else None

    def _direct_fit(self, rung: Rung, limit: float, tick: Tick) -> Rung | None:
        """Return the direct fit from a rung, if there is one whose action is within the limit."""
        if self._shooting.possible:
            with ignoring_failed_fits():
                fit = self._shooting.finish(rung.z, tick)
                if fit.action <= limit:
                    return fit.after(rung)
        return None

    def _basin_limit(self, rung: Rung) -> float:
        return self._tuning.basin_factor * rung.action + self._tuning.basin_increment


def _neither_converged(first: Rung, second: Rung) -> bool:
    return Status.CONVERGED not in (first.status, second.status)
