"""An anneal: one task for each path, with one result for each rung."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from hpcva.arrays import Mask
from hpcva.campaigns.campaign import Index, Problem, Results, Work
from hpcva.formats.toml.inputs import Inputs
from hpcva.search.anneal import MEMORY, Rung
from hpcva.solvers.protocol import Tick
from hpcva.store.paths import Paths, record_of, schema_of_paths
from hpcva.store.reader import Store


class PathsCampaign:
    def __init__(self, inputs: Inputs) -> None:
        self.schema, self._document = schema_of_paths(inputs), inputs.document
        self._found: tuple[Paths, Problem] | None = None  # in the store last asked about

    def pending(self, done: Mask) -> dict[Index, int]:
        lacking = {path: np.flatnonzero(~rungs) for path, rungs in enumerate(done)}
        return {(path, int(gaps[0])): len(gaps) for path, gaps in lacking.items() if len(gaps)}

    def work(self, store: Store, first: Index) -> Work:
        if self._found is None or self._found[0].store is not store:
            paths = Paths(store)
            self._found = paths, Problem.of(self._document, paths.data)
        (paths, problem), (path, begin) = self._found, first
        end = int(np.flatnonzero(~store.done[path, : len(self.schema.coords["beta"])])[-1]) + 1
        stored = paths.rungs(path, range(max(begin - MEMORY, 0), end))
        return partial(_climb, problem, path, range(begin, end), stored)


def _climb(
    problem: Problem, path: int, indices: range, stored: Mapping[int, Rung], tick: Tick
) -> Results:
    """Rungs may be `stored` among those to do, if a damaged store has lost others."""
    annealer = problem.annealer
    start, recent = annealer.start(path), [rung for i, rung in stored.items() if i < indices.start]
    for index in indices:
        rung = stored.get(index) or next(annealer.climb(start, tick, recent))
        recent = [*recent, rung][-MEMORY:]
        yield None if index in stored else record_of(rung, annealer.action.layout)
