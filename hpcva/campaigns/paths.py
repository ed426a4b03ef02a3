"""An anneal: one task for each path, with one result for each rung."""

from collections.abc import Iterator
from functools import partial

from hpcva.anneal import Rung
from hpcva.arrays import Mask
from hpcva.campaigns.campaign import Index, Problem, Work
from hpcva.reading.inputs import Inputs
from hpcva.solvers.protocol import Tick
from hpcva.store.paths import Paths, record_of, schema_of_paths
from hpcva.store.reader import Store
from hpcva.store.schema import Record


class PathsCampaign:
    def __init__(self, inputs: Inputs) -> None:
        self.schema, self._document = schema_of_paths(inputs), inputs.document
        self._found: tuple[Paths, Problem] | None = None  # in the store last asked about

    def pending(self, done: Mask) -> dict[Index, int]:
        firsts = {path: int(rungs.argmin()) for path, rungs in enumerate(done) if not rungs.all()}
        return {(path, first): done.shape[1] - first for path, first in firsts.items()}

    def work(self, store: Store, first: Index) -> Work:
        if self._found is None or self._found[0].store is not store:
            paths = Paths(store)
            self._found = paths, Problem.of(self._document, paths.data)
        paths, problem = self._found
        return partial(_climb, problem, first[0], paths.latest(first[0]))


def _climb(problem: Problem, path: int, done: list[Rung], tick: Tick) -> Iterator[Record]:
    annealer = problem.annealer
    for rung in annealer.climb(annealer.start(path), tick, done):
        yield record_of(rung, annealer.action.layout)
