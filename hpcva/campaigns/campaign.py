"""What a campaign provides, and the problem that its tasks carry to other ranks."""

import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol, Self

import numpy as np

from hpcva.analysis.laplace import Laplace
from hpcva.arrays import Floats, Mask
from hpcva.formats.toml.data import Data
from hpcva.formats.toml.document import from_text, to_text
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.setup import Setup, read_setup
from hpcva.launch.tasks import Checkpoint
from hpcva.search.anneal import Annealer, Rung, Search
from hpcva.solvers.protocol import Tick
from hpcva.store.reader import Store
from hpcva.store.schema import Record, Schema

Index = tuple[int, ...]
Results = Iterator[Record | Checkpoint | None]  # None stands for a result that is stored already
Work = Callable[[Tick], Results]


class Campaign(Protocol):
    schema: Schema

    def pending(self, done: Mask) -> dict[Index, int]:
        """For each remaining task, where its first result belongs, and how many it computes."""

    def work(self, store: Store, first: Index) -> Work:
        """That task. Its results follow one another along the index's last dimension."""


def each_missing(done: Mask) -> dict[Index, int]:
    """`pending`, where a task has one result."""
    return {tuple(index): 1 for index in np.argwhere(~done).tolist()}


def searched(
    annealer: Annealer, tick: Tick, so_far: Search, starts: Sequence[Floats] | None = None
) -> Generator[Checkpoint, None, Rung]:
    """The rung that a search finds, with a checkpoint after each one on the way."""
    latest = so_far
    for latest in annealer.search(tick, so_far, starts):
        yield Checkpoint(latest)
    return latest.found


@dataclass(frozen=True)
class Problem:
    """All that the estimator gets, in a form that is cheap to send and to recognise again."""

    text: str
    pickled_data: bytes

    @classmethod
    def of(cls, document: Section, data: Data) -> Self:
        return cls(to_text(document, without=("twin", "study")), pickle.dumps(data))

    @property
    def setup(self) -> Setup:
        return _setup(self.text)

    @property
    def data(self) -> Data:
        return pickle.loads(self.pickled_data)

    @property
    def annealer(self) -> Annealer:
        return _annealer(self)

    def laplace(self, rung: Rung) -> Laplace:
        ladder = self.setup.ladder
        return Laplace(self.setup, self.data, rung.z, ladder.stiffness(ladder.betas[rung.index]))


@lru_cache(maxsize=4)
def _setup(text: str) -> Setup:
    return read_setup(from_text(text, "the task"))


@lru_cache(maxsize=1)
def _annealer(problem: Problem) -> Annealer:
    return Annealer(problem.setup, problem.data)
