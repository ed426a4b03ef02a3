"""Precision annealing (Ye and others, 2015), as the stages that each path goes through.

    start        `Starts`      a first point, and the rung at which it enters the ladder
    ladder       `Climber`     a minimum at each R_f, from the one at the R_f before
    finish       `Finish`      the end of the climb, once the integrator bears the path out
    escape       `escapes`     tries at another minimum, after the stage that each move suits
    refinement   `Refiner`     from the Gaussian surrogate's minimum to the problem's own

`Annealer._solve_rung` has them in order. A rung depends only on its path's origin and on the few
rungs before it, so a path can be resumed from any rung, bit for bit.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.forms import Form
from hpcva.posterior.shooting import Shooting
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Values
from hpcva.search.climber import MEMORY, Climbers
from hpcva.search.escapes.guesses import GuessedFits
from hpcva.search.escapes.hops import Hops
from hpcva.search.escapes.mirrors import Mirrors
from hpcva.search.escapes.modules import ModuleRedraws
from hpcva.search.escapes.protocol import EscapeMove, escape
from hpcva.search.escapes.redraws import Redraws
from hpcva.search.escapes.regroup import Regrouping
from hpcva.search.finish import Finish
from hpcva.search.local_fit import coarse_fit_for
from hpcva.search.ranking import with_end
from hpcva.search.refine import Refiner
from hpcva.search.rung import Rung, Search
from hpcva.search.shooting import SingleShooting, ignoring_failed_fits
from hpcva.search.start_generator import StartGenerator
from hpcva.search.starts import PathStart, RoughEscape, Starts
from hpcva.search.tuning import TUNING, Tuning
from hpcva.solvers.protocol import Status, Tick

# Once glibc has freed a block of this many bytes, it keeps its heap. Iterations then stop paying
# for fresh pages, which is a fifth of their time.
_LARGE_BLOCK = 30 << 20

Origin = int | Floats | PathStart | Values
"""Where a path begins: at its own start, by its number; at any point, from the foot of the ladder;
at a start that is ready; or near some values, with NaN for those that are not known."""


class Annealer:
    """Anneals any number of paths of one problem."""

    def __init__(self, problem: Problem, tuning: Tuning = TUNING) -> None:
        surrogate = problem.gaussian_surrogate()
        self.ladder = problem.ladder
        self._tuning = tuning
        self._climbers = Climbers(surrogate, tuning)
        self.layout = self._climbers[Form.COLLOCATION].layout
        self._shooting = SingleShooting(Shooting.of(surrogate), tuning)
        coarse = coarse_fit_for(problem, tuning.coarse)
        generator = StartGenerator(self.layout, tuning)

        redraws: list[RoughEscape] = []
        if tuning.modules and not problem.is_local:  # both need a dense Jacobian
            redraws.append(ModuleRedraws(coarse, generator, tuning.modules).improve)
        if tuning.redraws and not problem.is_local:
            redraws.append(Redraws(coarse, generator, tuning.redraws).improve)
        self._starts = Starts(problem, generator, coarse, self._shooting, redraws, tuning)
        self._finish = Finish(self._climbers, self._shooting, tuning)
        self._refiner = None if problem.is_least_squares else Refiner(problem, tuning)

        self._moves_after_climb: list[EscapeMove] = []
        self._moves_after_finish: list[EscapeMove] = []
        self._moves_after_refinement: list[EscapeMove] = []
        if tuning.hops and self.layout.nodes.moving:
            self._moves_after_climb.append(Hops(self._climbers, tuning))
        if tuning.mirrors:
            self._moves_after_finish.append(Mirrors(coarse, self._shooting, tuning))
        if tuning.guesses and self.ladder.finish:
            guesses = GuessedFits(problem, self._starts, self._end_from, tuning.guesses)
            self._moves_after_refinement.append(guesses)
        differs_by_group = any(unknown.each for unknown in problem.static)
        if tuning.regrouping and self.ladder.finish and differs_by_group:
            regrouping = Regrouping(coarse, self._starts, self._end_from, tuning)
            self._moves_after_refinement.append(regrouping)
        np.empty(_LARGE_BLOCK, dtype=np.uint8)

    def start(self, path: int) -> Floats:
        """Return the point at which a path would begin if its start were uniform."""
        return self._starts.uniform(path)

    def climb(self, start: Origin, tick: Tick, done: Sequence[Rung] = ()) -> Iterator[Rung]:
        """Yield the rungs of one path, after those that are `done`. The last `MEMORY` suffice.

        A numerical failure is a result: that rung and all the later ones carry its cause.
        """
        path = start if isinstance(start, int) else None
        recent = list(done[-MEMORY:])
        first = done[-1].index + 1 if done else 0
        for index in range(first, len(self.ladder.betas)):
            began = time.perf_counter()
            if recent and recent[-1].ended:
                rung = replace(recent[-1], iterations=0)
            else:
                solve = partial(self._solve_rung, index, start, recent, tick)
                rung = self._rung_or_failure(index, solve)
                with np.errstate(all="ignore"):  # these moves can rescue a failure too
                    rung = escape(self._moves_after_refinement, rung, path, tick)
            rung = replace(rung, index=index, seconds=time.perf_counter() - began)
            recent = [*recent, rung][-MEMORY:]
            yield rung

    def search(
        self, tick: Tick, so_far: Search, starts: Sequence[Origin] | None = None
    ) -> Iterator[Search]:
        """Climb from each start in turn, by default the ladder's own, and report every rung."""
        origins = range(self.ladder.paths) if starts is None else starts
        for origin in origins[so_far.path :]:
            for rung in self.climb(origin, tick, so_far.recent):
                if self._is_top(rung.index):
                    so_far = with_end(so_far, rung, self.layout, self._tuning.ranking)
                else:
                    so_far = replace(so_far, recent=(*so_far.recent, rung)[-MEMORY:])
                yield so_far

    def best(self, tick: Tick) -> Rung:
        """Return the last rung of whichever of the ladder's paths ends lowest."""
        (search,) = deque(self.search(tick, Search()), maxlen=1)
        return search.lowest

    def inside(self, rung: Rung) -> Floats:
        """Return a start within this problem's bounds, from a rung that was found with others."""
        z = self.layout.start_from_run(rung.z) if rung.integrated else rung.z
        return self.layout.inside(z, self._tuning.bound_margin)

    def refit(self, like: Rung, tick: Tick) -> Rung:
        """Return the minimum near a rung of a similar problem, in that rung's form and R_f."""
        began = time.perf_counter()
        rung = self._rung_or_failure(
            like.index, lambda: self._refine(self._solve_near(like, tick), tick)
        )
        return replace(rung, seconds=time.perf_counter() - began)

    def _solve_rung(self, index: int, start: Origin, recent: Sequence[Rung], tick: Tick) -> Rung:
        """Take a path that has not ended through the stages of one rung."""
        path = start if isinstance(start, int) else None
        if not recent:
            rung = self._enter_ladder(start, tick)
        elif self._rests(recent):
            rung = replace(recent[-1], iterations=0)
            rung = self._climbers[rung.form].evaluated_at(rung, index)
        else:
            rung = self._climbers[recent[-1].form].next_rung(recent, tick)
            rung = escape(self._moves_after_climb, rung, path, tick)
            rung = self._finish.review(rung, recent, tick)
        rung = escape(self._moves_after_finish, rung, path, tick)
        if rung.finished or self._is_top(index):
            rung = self._refine(rung, tick)
        return rung

    def _enter_ladder(self, origin: Origin, tick: Tick) -> Rung:
        """Return a path's first rung: its start's direct fit, or a solve at its start's height."""
        if isinstance(origin, int):
            start = self._starts.for_path(origin, tick)
        elif isinstance(origin, Values):
            start = self._starts.near(self.layout.vector(origin), tick)
        elif isinstance(origin, PathStart):
            start = origin
        else:
            start = PathStart(origin)
        if start.direct_fit is not None:
            return start.direct_fit
        return self._climbers[Form.COLLOCATION].first_rung(start.z, start.height, tick)

    def _rests(self, recent: Sequence[Rung]) -> bool:
        """Return whether a path stays as it is: it entered above here, or has been given up."""
        last = recent[-1]
        waiting = self._climbers[last.form].index_of(last.model_precision) > last.index
        return waiting or self._finish.has_given_up(recent)

    def _refine(self, rung: Rung, tick: Tick) -> Rung:
        """Refine a path's end, as a run of the integrator if one can stand for it.

        The true likelihood may weigh small values far more, and so loosen a model that held.
        """
        if self._refiner is None:
            return rung
        if rung.form is not Form.SHOOTING and self._finish.could_be_a_run(rung, tick):
            as_run = replace(rung, model_precision=np.inf, form=Form.SHOOTING)
            with ignoring_failed_fits():
                refined = self._refiner.refine(as_run, tick)
                if refined.status is Status.CONVERGED:
                    return refined
        return self._refiner.refine(rung, tick)

    def _solve_near(self, rung: Rung, tick: Tick) -> Rung:
        if rung.form is Form.SHOOTING:
            fit = self._shooting.finish(self._shooting.posterior.layout.inside(rung.z, 0), tick)
            if fit.status is Status.OUT_OF_BOUNDS:
                raise FloatingPointError("no run stays within the bounds")
            return fit
        climber = self._climbers[rung.form]
        start = climber.layout.inside(rung.z, self._tuning.bound_margin)
        solved = climber.settle(start, climber.index_of(rung.model_precision), tick)
        return replace(solved, finished=rung.finished)

    def _rung_or_failure(self, index: int, solve: Callable[[], Rung]) -> Rung:
        """Return what `solve` does, or a failed rung if the fault lies with the numbers."""
        try:
            with np.errstate(all="ignore"):  # a trial step may overflow; solvers then shorten it
                return replace(solve(), index=index)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            cause = f"{type(error).__name__} at β = {self.ladder.betas[index]}: {error}"
            z = np.full(self.layout.size, np.nan)
            return Rung(index=index, z=z, status=Status.FAILED, cause=cause)

    def _end_from(self, start: PathStart, tick: Tick) -> Rung:
        """Return the rung at which a path from this start ends."""
        for rung in self.climb(start, tick):
            if rung.ended:
                break
        return rung

    def _is_top(self, index: int) -> bool:
        return index == len(self.ladder.betas) - 1
