"""Where a path begins, and how high on the ladder. Both depend on the seed and its index alone.

No one kind of start suits every problem. Chaos needs a loose model, from which any start will do.
But that first rung is nearly convex, and can lead every path into one trap.
"""

import enum
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcva.action.layout import Layout
from hpcva.arrays import Floats
from hpcva.problem.ladder import Ladder
from hpcva.problem.problem import Problem
from hpcva.search.approach import Approach
from hpcva.search.direct import DirectFit
from hpcva.search.draws import Draws
from hpcva.search.mirrors import mirrored
from hpcva.search.misfit import Seen, View
from hpcva.search.redraws import redrawn
from hpcva.search.rung import Rung
from hpcva.search.runs import ROUGH, on_nodes_of
from hpcva.solvers.protocol import Status, Tick


class Kind(enum.Enum):
    UNIFORM = "uniform"
    AT_DATA = "at data"
    SIMULATED = "simulated"
    DIRECT = "direct"


class Recipe(NamedTuple):
    kind: Kind
    height: int = 0  # doublings above the natural R_f; with 0, the foot of the ladder
    runs: int = 0  # that are tried, of which the one nearest to the data is kept
    shares: tuple[float, ...] = (1.0,)  # of the data, the earliest, that are looked at in turn
    logarithmic: bool = False
    side: int = 0  # which of two mirror images the path ends at, if it looks for them


_MIX = (
    Recipe(Kind.UNIFORM),
    Recipe(Kind.DIRECT, 16, 8, (0.2, 0.45, 1), logarithmic=True, side=1),
    Recipe(Kind.AT_DATA, 6, side=-1),
    Recipe(Kind.SIMULATED, 20, 16, (0.4,), logarithmic=True),
    Recipe(Kind.DIRECT, 10, 16, (0.15, 0.3, 0.6, 1), side=-1),
    Recipe(Kind.AT_DATA, 10),
    Recipe(Kind.DIRECT, 20, 32, (0.3, 0.6, 1), logarithmic=True),
    Recipe(Kind.UNIFORM, 12),
    Recipe(Kind.DIRECT, 8, 64, (0.3, 0.6, 1)),
    Recipe(Kind.DIRECT, 10, 16, (0.12, 0.2, 0.3, 0.45, 0.65, 1)),
)
_DIRECT = (
    Recipe(Kind.DIRECT, 0, 8, (0.3, 0.6, 1), logarithmic=True),
    Recipe(Kind.DIRECT, 0, 8, (0.2, 0.45, 1), logarithmic=True, side=1),
    Recipe(Kind.DIRECT, 0, 1, (0.3, 0.6, 1), logarithmic=True),
    Recipe(Kind.DIRECT, 0, 16, (0.15, 0.3, 0.6, 1), side=-1),
    Recipe(Kind.DIRECT, 0, 16, (0.12, 0.2, 0.3, 0.45, 0.65, 1), logarithmic=True),
)
_RECIPES = {"varied": _MIX, "uniform": _MIX[:1], "direct": _DIRECT}
_ATTEMPTS = 5  # at a path of direct fits alone
_RUN_SIZE = 200_000  # unknowns in all the runs that one start tries


def recipe_of(ladder: Ladder, path: int) -> Recipe:
    recipes = _RECIPES[ladder.starts]
    return recipes[path % len(recipes)]


class Start(NamedTuple):
    z: Floats
    height: int = 0
    fitted: Rung | None = None  # if a direct fit found a minimum, which needs no ladder


class Starts:
    """Of a `problem`, whose stand-in has the layout and the direct fit."""

    def __init__(self, problem: Problem, layout: Layout, direct: DirectFit) -> None:
        self._problem, self._layout, self._direct = problem, layout, direct
        self._draws, self._approach = Draws(layout), Approach(problem)

    def uniform(self, path: int) -> Floats:
        return self._draws.uniform(self._random(path))

    def of(self, path: int, tick: Tick) -> Start:
        random, recipe = self._random(path), recipe_of(self._problem.ladder, path)
        kind, height, tries, shares, logarithmic, _ = recipe
        if kind is Kind.UNIFORM:
            return Start(self.uniform(path), height)
        views, fitted = [View(share, logarithmic) for share in shares], None
        if self._problem.ladder.starts == "direct":
            fitted = self._searched(random, tries, views, tick)
            return Start(fitted.z, height, fitted)
        if not tries or (run := self._nearest_run(random, tries, views[0], tick)) is None:
            return Start(self._draws.level(random), height)
        if kind is Kind.DIRECT and self._direct.quick:
            with suppress(FloatingPointError, np.linalg.LinAlgError):
                run = self._approach.through(run, list(dict.fromkeys([*views, View()])), tick)
                if (found := self._direct.finish(run, tick)).status is Status.CONVERGED:
                    fitted = found
        whole = fitted or self._direct.runs.made(run, ROUGH)
        z = on_nodes_of(self._layout, whole.z) if whole else self._draws.level(random)
        return Start(z, height, fitted)

    def mirrored(self, path: int, fitted: Rung, tick: Tick) -> Rung:
        """Where a path ends, once a direct fit has found it a minimum."""
        side = recipe_of(self._problem.ladder, path).side
        if not (side and self._direct.quick and fitted.status is Status.CONVERGED):
            return fitted
        return mirrored(self._approach, self._direct, fitted, side, self._random(path), tick)

    def _random(self, path: int) -> np.random.Generator:
        return np.random.default_rng([self._problem.ladder.seed, path])

    def _searched(
        self, random: np.random.Generator, tries: int, views: list[View], tick: Tick
    ) -> Rung:
        """A path of direct fits alone. Unless its problem is plain, refining it is the finish."""
        for _ in range(_ATTEMPTS):
            if (run := self._nearest_run(random, tries, views[0], tick)) is None:
                continue
            with suppress(FloatingPointError, np.linalg.LinAlgError):
                found = self._approach.settled(self._approach.through(run, views, tick), tick)
                found = redrawn(
                    self._approach, found, partial(self._draws.level, random), random, tick
                )
                z = self._approach.sharpened(found, tick).z
                plain, direct = self._problem.plain, self._direct
                rung = direct.finish(z, tick) if plain else direct.as_rung(z, Status.CONVERGED, 0)
                if rung.status is not Status.STALLED:
                    return rung
        raise FloatingPointError("no direct fit stays finite and within the states' bounds")

    def _nearest_run(
        self, random: np.random.Generator, tries: int, view: View, tick: Tick
    ) -> Floats | None:
        """None if hardly any run stays finite."""
        wanted, found = int(np.clip(_RUN_SIZE // self._layout.size, 1, tries)), list[Seen]()
        for _ in range(2 * wanted + 8):
            tick()
            found += filter(None, [self._approach.seen(self._draws.level(random), view)])
            if len(found) == wanted:
                break
        return min(found, key=lambda run: run.value).z if found else None
