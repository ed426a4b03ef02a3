"""The distinct minima that the paths of an anneal found, and how many searches bear each out."""

from dataclasses import dataclass, field

import numpy as np

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.serialise import INTERNAL
from hpcva.arrays import Indices
from hpcva.inference.minima import MinimumCoordinates, as_actions, group_by_minimum
from hpcva.posterior.step_check import StepCheck
from hpcva.search.rung import Rung

_EARLY = 2.0**8  # times the natural R_f: paths that have merged by then are one search
_STEP_CHECKS = 10  # how many minima are checked against the integrator, which takes time


@dataclass(frozen=True, kw_only=True)
class MinimumSummary:
    """One minimum of the action, and how it compares with the lowest."""

    action: float
    paths: int  # how many paths reached it
    independent: int  # how many separate searches those amount to
    starts: list[str]  # the kinds of their starts
    best_path: int
    static: dict[str, float]
    as_good: bool  # whether it fits about as well as the lowest
    differs_in: list[str]  # the static unknowns on which it disagrees with the lowest
    other_initial: dict[str, float]  # its initial values, where they disagree with the lowest's
    step_error: float | None  # the largest error of a step, over the state's peak
    members: list[int] = field(metadata=INTERNAL)  # the paths that reached it

    @property
    def disagrees(self) -> bool:
        """Whether it is another answer than the lowest minimum."""
        return bool(self.differs_in or self.other_initial)


class PathClusters:
    """The paths of an anneal, clustered by the minimum that each is at."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._paths = estimate.paths
        self._coordinates = MinimumCoordinates(estimate.laplace)
        ladder = estimate.problem.ladder
        self._model_precisions = np.array([ladder.model_precision(b) for b in self._paths.betas])

    def minima(self) -> list[MinimumSummary]:
        """Return the minima at the estimate's rung, lowest first."""
        lowest = self._estimate.rung
        labels = self._estimate.problem.static_labels
        searches = self._search_numbers()
        minima = []
        for rank, members in enumerate(self._final_clusters()):
            rung = self._paths.rung(members[0], lowest.index)
            static = self._paths.store.read("static_estimate", members[0], lowest.index)
            difference = self._coordinates.difference(rung.z, rung.merit - lowest.merit)
            minimum = MinimumSummary(
                action=rung.merit,
                paths=len(members),
                independent=len(set(searches[members])),
                starts=sorted({self._paths.start_kinds[path] for path in members}),
                best_path=members[0],
                static=dict(zip(labels, static.tolist(), strict=True)),
                as_good=difference.as_good,
                differs_in=list(difference.static),
                other_initial=difference.initial,
                step_error=self._step_error(rung) if rank < _STEP_CHECKS else None,
                members=members,
            )
            minima.append(minimum)
        return minima

    def at_rung(self, index: int) -> list[list[int]]:
        """Cluster the paths that are on the ladder at a rung, by their static unknowns."""
        laplace = self._estimate.laplace
        scalars = self._paths.scalars
        on_ladder = scalars["stiffness"][:, index] == self._model_precisions[index]
        actions = np.where(on_ladder, scalars["action"][:, index], np.nan)
        at = laplace.layout.static
        static = self._paths.store.read("static_estimate", slice(None), index)
        static = np.log(static, where=laplace.layout.logged[at], out=static.copy())
        units = self._coordinates.unit[self._coordinates.static]
        return group_by_minimum(actions, static[:, laplace.determined[at]] / units)

    def _final_clusters(self) -> list[list[int]]:
        """Cluster the paths at the estimate's rung, by their initial values too."""
        lowest = self._estimate.rung
        merits = self._paths.contenders(lowest.index)
        places = np.zeros((len(merits), len(self._coordinates.at)))
        for path in np.flatnonzero(np.isfinite(merits)).tolist():
            places[path] = self._coordinates.places(self._paths.rung(path, lowest.index).z)
        return group_by_minimum(as_actions(merits, lowest), places)

    def _search_numbers(self) -> Indices:
        """Number the paths so that those which only repeat each other's search share a number."""
        problem = self._estimate.problem
        if self._starts_are_guessed():
            numbers = np.unique(self._paths.start_kinds, return_inverse=True)[1]
        else:
            numbers = np.arange(len(self._paths.store.done))
        early = int(self._model_precisions.searchsorted(_EARLY * problem.natural_precision))
        for members in self.at_rung(min(early, self._estimate.rung.index)):
            numbers[members] = numbers[members[0]]
        return numbers

    def _starts_are_guessed(self) -> bool:
        """Tell whether guesses leave nothing to chance, so that starts of one kind are alike."""
        problem = self._estimate.problem
        if problem.guess is not None and np.isfinite(problem.guess.static).any():
            return True
        unknowns = (*problem.varying, *problem.static)
        return bool(unknowns) and all(unknown.guess is not None for unknown in unknowns)

    def _step_error(self, rung: Rung) -> float:
        if rung.integrated:
            return 0.0
        check = StepCheck(self._paths.layout, rung.z, rung.model_precision)
        return max(check.errors().values(), default=0.0)
