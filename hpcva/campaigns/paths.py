"""An anneal: one task for each path, with one result for each rung."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from hpcva.arrays import Mask
from hpcva.campaigns.campaign import Index, PickledProblem, Results, Work
from hpcva.formats.toml.inputs import Inputs
from hpcva.launch.tasks import LiveCheckpoint
from hpcva.search.climber import MEMORY
from hpcva.search.rung import Rung, Search
from hpcva.solvers.incumbent import Incumbent, IncumbentKeeper
from hpcva.solvers.protocol import Tick
from hpcva.store.paths import Paths, record_of, schema_of_paths
from hpcva.store.reader import Store


class PathsCampaign:
    """The `Campaign` that anneals the paths of one problem."""

    def __init__(self, inputs: Inputs) -> None:
        self.schema = schema_of_paths(inputs)
        self._ladder = inputs.problem.ladder
        self._opened: tuple[Paths, PickledProblem] | None = None  # of the store last asked about

    def pending(self, done: Mask) -> dict[Index, int]:
        """Return each unfinished path with its first missing rung, and how many are missing."""
        firsts = done.argmin(axis=1).tolist()
        counts = (~done).sum(axis=1).tolist()
        return {(path, firsts[path]): count for path, count in enumerate(counts) if count}

    def work(self, store: Store, first: Index) -> Work:
        """Return the task that climbs a path from its first missing rung to its last."""
        paths, problem = self._open(store)
        path, begin = first
        done = store.done[path, : len(self._ladder.betas)]
        end = int(np.flatnonzero(~done)[-1]) + 1
        stored = paths.rungs(path, range(max(begin - MEMORY, 0), end)) if done.any() else {}
        incumbents = store.checkpoint(first).incumbents
        return partial(_climb, problem, path, range(begin, end), stored, incumbents)

    def _open(self, store: Store) -> tuple[Paths, PickledProblem]:
        """Return a store's paths, and its own problem with this campaign's ladder."""
        if self._opened is None or self._opened[0].store is not store:
            paths = Paths(store)
            self._opened = paths, PickledProblem.of(replace(paths.problem, ladder=self._ladder))
        return self._opened


def _climb(
    pickled: PickledProblem,
    path: int,
    indices: range,
    stored: Mapping[int, Rung],
    incumbents: Mapping[str, Incumbent],
    tick: Tick,
) -> Results:
    """Yield the records of a path's rungs at some `indices`.

    The `stored` rungs are the few before those, and any among them that a damaged store has kept.
    The `incumbents` are an earlier job's for the first rung. They stand until lower ones are found,
    but the rung is solved from its start, so that no result depends on when a job was stopped.
    """
    annealer = pickled.annealer
    variance_count = len(pickled.problem.variance_parameters)
    recent = [rung for index, rung in stored.items() if index < indices.start]
    for index in indices:
        keeper = IncumbentKeeper(tick, incumbents if index == indices.start else {})
        yield LiveCheckpoint(partial(_so_far, keeper))
        rung = stored.get(index) or next(annealer.climb(path, keeper, recent))
        recent = [*recent, rung][-MEMORY:]
        yield None if index in stored else record_of(rung, annealer.layout, variance_count)


def _so_far(keeper: IncumbentKeeper) -> Search | None:
    return Search(incumbents=dict(keeper.incumbents)) if keeper.incumbents else None
