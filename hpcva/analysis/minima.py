"""The minima that the paths found, how well each is borne out, and which of them are rivals."""

from dataclasses import dataclass

import numpy as np

from hpcva.action.step_check import StepCheck
from hpcva.analysis.estimate import Estimate
from hpcva.arrays import Floats
from hpcva.search.starts import Kind, recipe_of

_AS_GOOD = 3.0  # a rise in the action: the data favour the lower minimum by under 20 to 1
_APART = 2.0  # by so much the lowest minimum's parabola must pass above another, at an unknown
_LOOSE = 2.0**8  # times the natural R_f: paths that have met by then are one search
_CHECKED = 10  # minima, against the integrator


@dataclass(frozen=True)
class Minimum:
    action: float
    paths: list[int]  # lowest first
    independent: int  # how many searches those amount to
    static: Floats
    as_good: bool  # as the lowest
    differs_in: list[str]  # the unknowns that the data determine here and there, but not alike
    step_error: float | None


def grouped(action: Floats, places: Floats) -> list[list[int]]:
    """The paths, grouped by minimum, lowest first. Paths without an action are left out.

    Two are at one minimum if their `places` (path, k) agree to within 1, and their actions to
    within 0.1% or 0.1. Below an action of 1, that is a tenth of it, or 0.001.
    """
    groups: list[list[int]] = []
    for path in np.argsort(action, kind="stable")[: np.isfinite(action).sum()].tolist():
        for group in reversed(groups):
            lowest = action[group[0]]
            level = action[path] <= lowest + max(1e-3 * lowest, np.clip(0.1 * lowest, 1e-3, 0.1))
            if level and (np.abs(places[path] - places[group[0]]) <= 1).all():
                group.append(path)
                break
        else:
            groups.append([path])
    return groups


class Minima:
    """`misfit` is the size of the best path's residuals, over their sigmas."""

    def __init__(self, estimate: Estimate, misfit: float) -> None:
        self._estimate, self._paths, self._scale = estimate, estimate.paths, max(misfit, 1)
        laplace, at = estimate.laplace, estimate.laplace.layout.static
        # Only what the data determine tells minima apart: paths may rest anywhere in a flat valley.
        self._known = laplace.determined[at]
        self._unit = (laplace.sd + 1e-6 * np.abs(laplace.z) + 1e-300)[at]
        self._ladder = np.array(list(map(estimate.problem.ladder.stiffness, self._paths.betas)))

    def found(self) -> list[Minimum]:
        """Lowest first."""
        action = self._paths.contenders(index := self._estimate.rung.index)
        static = self._paths.store.read("static_estimate", slice(None), index)
        places, search = self._places(static), self._searches()
        # A score has no natural zero, so its differences count as they would in a sound fit.
        refined = self._estimate.rung.refined
        groups = grouped(action - np.nanmin(action) + 100 if refined else action, places)
        labels = np.array(list(self._estimate.problem.static_labels), dtype=object)[self._known]
        minima = []
        for number, group in enumerate(groups):
            rise = (action[group[0]] - action[groups[0][0]]) / self._scale**2
            parabola = ((places[group[0]] - places[groups[0][0]]) / self._scale) ** 2 / 2
            minima.append(
                Minimum(
                    *(float(action[group[0]]), group, len(set(search[group])), static[group[0]]),
                    as_good=bool(rise < _AS_GOOD),
                    differs_in=labels[parabola > rise + _APART].tolist(),
                    step_error=self._step_error(group[0]) if number < _CHECKED else None,
                )
            )
        return minima

    def merged_at(self, index: int) -> list[list[int]]:
        """The paths that are on the ladder at a rung, by minimum."""
        scalars = self._paths.scalars
        climbing = scalars["stiffness"][:, index] == self._ladder[index]
        static = self._paths.store.read("static_estimate", slice(None), index)
        return grouped(
            np.where(climbing, scalars["action"][:, index], np.nan), self._places(static)
        )

    def _searches(self) -> np.ndarray:
        """For each path, a number that it shares with those that only repeat its work."""
        problem, search = self._estimate.problem, np.arange(len(self._paths.store.done))
        guessed = [unknown.guess is not None for unknown in (*problem.varying, *problem.static)]
        if all(guessed or [False]) or (problem.guess and np.isfinite(problem.guess.static).any()):
            kinds = (recipe_of(problem.ladder, path).kind for path in range(len(search)))
            search = np.array([list(Kind).index(kind) for kind in kinds])
        loose = self._ladder.searchsorted(_LOOSE * problem.natural_stiffness)
        for group in self.merged_at(min(int(loose), self._estimate.rung.index)):
            search[group] = search[group[0]]
        return search

    def _places(self, static: Floats) -> Floats:
        layout = self._estimate.laplace.layout
        searched = np.log(static, where=layout.logged[layout.static], out=static.copy())
        return (searched / self._unit)[:, self._known]

    def _step_error(self, path: int) -> float:
        rung = self._paths.rung(path, self._estimate.rung.index)
        if rung.integrated:
            return 0.0
        return max(StepCheck(self._paths.layout, rung.z, rung.stiffness).errors().values())
