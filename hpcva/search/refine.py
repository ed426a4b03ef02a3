"""From a minimum of the stand-in to one of the problem itself, with its scales estimated.

The path and the scales take turns. Each turn of the scales raises the marginal likelihood.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcva.action.action import Action
from hpcva.arrays import Floats
from hpcva.libraries.blas import dense_algebra
from hpcva.problem.ladder import OPEN_LIMIT
from hpcva.problem.problem import Problem
from hpcva.search.climber import Climber
from hpcva.search.direct import DirectFit
from hpcva.search.rung import Rung
from hpcva.solvers.protocol import Status, Tick, final_barrier

_ROUNDS = 40
_SETTLED = 0.01  # SDs of a scale
_HOLDS = 0.05  # a model error below which R_f is high enough
_LONGEST = 8  # times its own length, to which a scale's step may be stretched


class Refiner:
    """For rungs that are all integrated, or all not. Nothing is built until it is needed."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._direct = problem, DirectFit(problem)
        self._limits = np.log([[s.low for s in problem.scales], [s.high for s in problem.scales]])

    def __call__(self, rung: Rung, tick: Tick) -> Rung:
        """The rung keeps the action that it had on the ladder, and gains a score."""
        starts = [scale.start for scale in self._problem.scales]
        found = self._solved(replace(rung, scales=tuple(starts)), tick)
        with dense_algebra():
            found = self._with_scales(found, tick) if starts else found
            score = self._score(found)
        if not np.isfinite(score):
            raise FloatingPointError("the likelihood is not finite")
        parts = {
            name: getattr(rung, name) for name in ("action", "measurement_error", "model_error")
        }
        return replace(found, **parts, score=score, finished=rung.finished)

    def about(self, rung: Rung) -> Rung:
        """With the scales that suit its path as it stands, and a score that says nothing."""
        from hpcva.action.marginal import Marginal

        rung = replace(rung, scales=tuple(scale.start for scale in self._problem.scales), score=0.0)
        for _ in range(5 * bool(rung.scales)):
            rung = replace(rung, scales=tuple(np.exp(Marginal(*self._at(rung)).improved()[0])))
        return rung

    def _with_scales(self, rung: Rung, tick: Tick) -> Rung:
        """A step is stretched to where the last two suggest that the steps will end."""
        from hpcva.action.marginal import Marginal

        last: tuple[Floats, Floats] | None = None
        for _ in range(_ROUNDS):
            logs, (better, sds) = np.log(rung.scales), Marginal(*self._at(rung)).improved()
            step, stretch = better - logs, np.ones(len(logs))
            if (np.abs(step) < _SETTLED * sds).all():
                return rung
            if last is not None:
                rate = (last[1] - step) / (logs - last[0])
                stretch = np.where(rate > 0, 1 / rate, 2).clip(0.5, _LONGEST)
                stretch = np.minimum(stretch, np.maximum(1 / np.abs(step), 1))
            last, ahead = (logs, step), (logs + stretch * step).clip(*self._limits)
            before, rung = (
                rung,
                self._solved(replace(rung, scales=tuple(np.exp(ahead).tolist())), tick),
            )
            if Status.CONVERGED not in (before.status, rung.status):
                return rung
        return replace(rung, status=Status.ITERATION_LIMIT)

    def _solved(self, rung: Rung, tick: Tick) -> Rung:
        """At its scales. Finer ones may ask for a firmer model, which an open ladder grants."""
        action, iterations = self._rescaled(rung), rung.iterations
        if np.isinf(rung.stiffness):
            found = self._direct.finish(rung.z, tick)
        else:
            start, index = action.layout.inside(rung.z, 0), self._climber.index_of(rung.stiffness)
            barrier = final_barrier(action.evaluate(start, rung.stiffness).value)
            found = self._climber.solve(index, start, barrier, tick)
            if found.status is not Status.CONVERGED:
                iterations += found.iterations
                found = self._climber.settle(found.z, index, tick, stride=4)
            while self._loose(found):
                iterations += found.iterations
                firmer = self._climber.index_of(
                    found.stiffness * min(found.model_error / _HOLDS * 2, 64)
                )
                found = self._climber.solve(max(firmer, found.index + 1), found.z, barrier, tick)
        return replace(found, scales=rung.scales, iterations=iterations + found.iterations)

    def _loose(self, rung: Rung) -> bool:
        may_rise = self._problem.ladder.open_ended and rung.stiffness < 2.0**OPEN_LIMIT
        return may_rise and rung.status is Status.CONVERGED and rung.model_error > _HOLDS

    def _score(self, rung: Rung) -> float:
        """Minus the log-density of the data and the path, with all that depends on the scales.

        The volume that the data leave open counts only as far as the scales have changed it. So
        minima at equal scales compare as their actions do.
        """
        from hpcva.action.marginal import Marginal

        score = self._rescaled(rung).evaluate(rung.z, rung.stiffness).joint
        if scales := self._problem.scales:
            score += sum(s.prior(math.log(at)) for s, at in zip(scales, rung.scales, strict=True))
            first = replace(rung, scales=tuple(scale.start for scale in scales))
            score += Marginal(*self._at(rung)).occam - Marginal(*self._at(first)).occam
        return score

    def _rescaled(self, rung: Rung) -> Action:
        """The action that its solver minimises."""
        action = self._direct.runs.evidence if np.isinf(rung.stiffness) else self._climber.action
        action.rescale(rung.scales)
        return action

    def _at(self, rung: Rung) -> tuple[Action, Floats, float]:
        action = self._whole if np.isinf(rung.stiffness) else self._climber.action
        action.rescale(rung.scales)
        return action, rung.z, rung.stiffness

    @cached_property
    def _whole(self) -> Action:
        return Action(self._problem)

    @cached_property
    def _climber(self) -> Climber:
        return Climber(self._problem)
