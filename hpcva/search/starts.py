"""The start stage: where a path begins, and how high on the ladder.

Both depend on the seed and the path's number alone. No one kind of start suits every problem. Chaos
needs a loose model, from which any start will do. But that first rung is nearly convex, and can
lead every path into one trap.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.problem.ladder import Ladder
from hpcva.problem.problem import Problem
from hpcva.search.coarse_fit import CoarseShootingFit
from hpcva.search.first_crossings import FirstCrossings
from hpcva.search.misfit import ALL_DATA, DataWindow, ResidualEvaluation
from hpcva.search.rung import Rung
from hpcva.search.shooting import SingleShooting, ignoring_failed_fits, outgrows_ladder
from hpcva.search.start_generator import StartGenerator
from hpcva.search.tuning import TUNING, StartKind, StartRecipe, StartTuning, Tuning
from hpcva.simulate.failures import chattering_of
from hpcva.simulate.runs import ROUGH
from hpcva.solvers.protocol import Status, Tick

RoughEscape = Callable[[ResidualEvaluation, np.random.Generator, Tick], ResidualEvaluation]
"""An escape move from one rough fit to another that is at least as low."""


def recipe_of(problem: Problem, path: int, tuning: Tuning = TUNING) -> StartRecipe:
    """Return how a path begins. The recipes of the ladder's kind of `starts` take turns."""
    recipes = _recipes(problem, tuning.starts)
    return recipes[path % len(recipes)]


def _recipes(problem: Problem, tuning: StartTuning) -> tuple[StartRecipe, ...]:
    if problem.ladder.starts == "uniform":
        return (StartRecipe(StartKind.UNIFORM),)
    if problem.model.is_hybrid:
        return tuning.hybrid
    if problem.ladder.starts == "direct":
        return tuning.direct
    if problem.model.memory_states and not problem.varying:
        return tuning.delayed
    if not outgrows_ladder(problem, tuning):
        return tuning.varied
    if problem.model.is_dense and problem.has_known_start:  # which leaves little fear of chaos
        return tuple(recipe for recipe in tuning.mostly_direct if recipe.kind is StartKind.DIRECT)
    return tuning.mostly_direct


def random_stream(ladder: Ladder, *key: int) -> np.random.Generator:
    """Return the random numbers that belong to the ladder's seed and a key, such as a path."""
    return np.random.default_rng([ladder.seed, *key])


class PathStart(NamedTuple):
    """Where a path begins.

    Attributes:
        z: Its first point.
        height: Where it enters the ladder, as in a `StartRecipe`.
        direct_fit: The minimum that a direct fit found, if any. The path then needs no ladder.
    """

    z: Floats
    height: int = 0
    direct_fit: Rung | None = None


class Starts:
    """Makes the starts of one problem. `generator` and `shooting` are its Gaussian surrogate's."""

    def __init__(
        self,
        problem: Problem,
        generator: StartGenerator,
        coarse: CoarseShootingFit,
        shooting: SingleShooting,
        escapes: Sequence[RoughEscape],
        tuning: Tuning,
    ) -> None:
        self._problem = problem
        self._ladder = problem.ladder
        self._layout = generator.layout
        self._generator = generator
        self._coarse = coarse
        self._shooting = shooting
        self._escapes = escapes
        self._tuning = tuning

    def uniform(self, path: int) -> Floats:
        return self._generator.uniform(random_stream(self._ladder, path))

    def for_path(self, path: int, tick: Tick) -> PathStart:
        """Return a path's own start. One whose recipe fails falls back on a simpler kind."""
        recipe = recipe_of(self._problem, path, self._tuning)
        random = random_stream(self._ladder, path)
        if recipe.kind is StartKind.UNIFORM:
            return PathStart(self._generator.uniform(random), recipe.height)
        if self._ladder.starts == "direct":
            fit = self._by_direct_fits_alone(recipe, random, tick)
            return PathStart(fit.z, recipe.height, fit)
        if recipe.runs and (start := self._from_nearest_run(recipe, random, tick)):
            return start
        return PathStart(self._generator.constant(random), recipe.height)

    def from_guess(self, tick: Tick) -> list[PathStart]:
        """Return the starts that stay near the user's guess, or none if there is no guess.

        A whole path that was given is also taken as it is, since no run can follow a chaotic one.
        """
        guess = self._generator.guess
        if np.isnan(guess[self._shooting.posterior.layout.deciding]).all():
            return []
        starts = [self.near(guess, tick)]
        given = self._problem.guess
        if given is not None and np.isfinite(given.states[1:]).any():
            z = self._generator.constant(random_stream(self._ladder, 0))
            starts.append(PathStart(z, self._tuning.starts.firm_height))
        return starts

    def near(self, given: Floats, tick: Tick) -> PathStart:
        """Return a start that stays in the basin of some values, which are NaN where unknown.

        It is a direct fit from there, or else a run that enters the ladder where the model is firm.
        """
        height = self._tuning.starts.firm_height
        z = self._complete(given, tick)
        if self._ladder.finish and (self._shooting.quick or self._ladder.starts == "direct"):
            with ignoring_failed_fits():
                fit = self._shooting.finish(z, tick)
                if fit.status is not Status.OUT_OF_BOUNDS:
                    return PathStart(fit.z, height, fit)
        return self._from_run(z, height) or PathStart(z, height)

    def nearest_run(
        self, random: np.random.Generator, runs: int, window: DataWindow, tick: Tick
    ) -> Floats | None:
        """Return the nearest to the data of so many random runs, or None if none is finite.

        Raises Chattering if that is why none is.
        """
        tuning = self._tuning.starts
        wanted = int(np.clip(tuning.run_budget // self._layout.size, 1, runs))
        finite: list[ResidualEvaluation] = []
        for _ in range(tuning.draws_per_run * wanted + tuning.spare_draws):
            tick()
            if run := self._coarse.evaluate(self._generator.constant(random), window, tick=tick):
                finite.append(run)
            if len(finite) == wanted:
                break
        if finite:
            return min(finite, key=lambda run: run.value).z
        if self._problem.model.is_hybrid:
            z = self._generator.constant(random)
            if chattering := chattering_of(self._layout, [z], ROUGH):
                raise chattering
        return None

    def _from_nearest_run(
        self, recipe: StartRecipe, random: np.random.Generator, tick: Tick
    ) -> PathStart | None:
        """Return a simulated or a direct start, or None if no run is finite."""
        windows = _windows(recipe)
        z = self.nearest_run(random, recipe.runs, windows[0], tick)
        if z is None:
            return None
        if recipe.kind is StartKind.DIRECT and self._shooting.quick:
            if ALL_DATA not in windows:
                windows.append(ALL_DATA)
            with ignoring_failed_fits():
                z = self._fit_in_turn(z, windows, random, tick)
                fit = self._shooting.finish(z, tick)
                if fit.status is Status.CONVERGED:
                    return PathStart(fit.z, recipe.height, fit)
        return self._from_run(z, recipe.height)

    def _fit_in_turn(
        self, z: Floats, windows: list[DataWindow], random: np.random.Generator, tick: Tick
    ) -> Floats:
        if not self._problem.model.is_hybrid:
            return self._coarse.fit_in_turn(z, windows, tick)
        crossings = FirstCrossings(self._coarse, self._tuning.crossings)
        return crossings.fit_in_turn(z, windows, random, tick)

    def _from_run(self, z: Floats, height: int) -> PathStart | None:
        run = self._shooting.posterior.simulate(z, ROUGH)
        return None if run is None else PathStart(self._layout.start_from_run(run.z), height)

    def _by_direct_fits_alone(
        self, recipe: StartRecipe, random: np.random.Generator, tick: Tick
    ) -> Rung:
        """Return the end of a path that never climbs the ladder."""
        windows = _windows(recipe)
        for _ in range(self._tuning.starts.direct_attempts):
            z = self.nearest_run(random, max(recipe.runs, 1), windows[0], tick)
            if z is None:
                continue
            with ignoring_failed_fits():
                rung = self._descend(self._fit_in_turn(z, windows, random, tick), random, tick)
                if rung.status is not Status.OUT_OF_BOUNDS:
                    return rung
        raise FloatingPointError("no direct fit stays finite and within the states' bounds")

    def _descend(self, z: Floats, random: np.random.Generator, tick: Tick) -> Rung:
        """Go from a brief fit to a minimum. Where a refinement follows, that is the last fit."""
        fit = self._coarse.fit_thoroughly(z, tick)
        fit = self._escaped(fit, random, tick)
        z = self._coarse.sharpen(fit, tick).z
        if self._problem.is_least_squares:
            return self._shooting.finish(z, tick)
        return self._shooting.run(z)

    def _escaped(
        self, fit: ResidualEvaluation, random: np.random.Generator, tick: Tick
    ) -> ResidualEvaluation:
        """Try each escape move, and once more those that came before the last to gain."""
        last_to_gain = 0
        for number, escape in enumerate(self._escapes):
            to_beat = fit.value - self._tuning.starts.escape_gain
            fit = escape(fit, random, tick)
            if fit.value < to_beat:
                last_to_gain = number
        for escape in self._escapes[:last_to_gain]:
            fit = escape(fit, random, tick)
        return fit

    def _complete(self, given: Floats, tick: Tick) -> Floats:
        """Fill in the missing values so that the run comes nearest to the data.

        Beside random values, each missing static unknown is tried at 0, at 1 and at its bounds.
        Those are where a term vanishes, and a larger model becomes the smaller one that was given.
        """
        layout = self._layout
        missing = np.isnan(given)

        def filled(rest: Floats) -> Floats:
            return layout.inside(np.where(missing, rest, given), self._tuning.bound_margin)

        def misfit(z: Floats) -> float:
            tick()
            run = self._coarse.evaluate(z, ALL_DATA)
            return np.inf if run is None else run.value

        random = random_stream(self._ladder, 0)
        count = self._tuning.starts.completions
        draws = [filled(self._generator.constant(random)) for _ in range(count)]
        if not missing[self._shooting.posterior.layout.deciding].any():
            return draws[0]
        zero = np.where(layout.logged, -np.inf, 0)
        one = np.where(layout.logged, 0, 1)
        neutrals = [filled(values) for values in (zero, one, layout.lower, layout.upper)]
        entries = np.arange(layout.size)
        is_static = np.isin(entries, layout.static)
        all_neutral = [np.where(is_static, neutral, draws[0]) for neutral in neutrals]
        best = min(draws + all_neutral, key=misfit)
        for name in layout.problem.model.static:
            is_named = np.isin(entries, layout.positions([name], layout.nodes.first))
            if (missing & is_named).any():
                one_neutral = [np.where(is_named, neutral, best) for neutral in neutrals]
                best = min([best, *one_neutral], key=misfit)
        return best


def _windows(recipe: StartRecipe) -> list[DataWindow]:
    return [DataWindow(share, recipe.logarithmic) for share in recipe.shares]
