"""What a campaign provides, and the problem that its tasks carry to other ranks."""

import gc
import pickle
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from hpcva.arrays import Mask
from hpcva.launch.pickling import Payload
from hpcva.launch.tasks import Checkpoint, LiveCheckpoint
from hpcva.problem.problem import Problem
from hpcva.search.anneal import Annealer, Origin
from hpcva.search.rung import Search
from hpcva.solvers.protocol import Tick
from hpcva.store.packing import Record
from hpcva.store.reader import Store
from hpcva.store.schema import Schema
from hpcva.store.writer import Writer

Index = tuple[int, ...]
Results = Iterator[Record | Checkpoint | LiveCheckpoint | None]  # None is a result already stored
Work = Callable[[Tick], Results]


class Campaign(Protocol):
    """A set of independent tasks, whose results fill a store that has this `schema`."""

    schema: Schema

    def pending(self, done: Mask) -> dict[Index, int]:
        """Return the remaining tasks: the index of each one's first result, and their number."""

    def work(self, store: Store, first: Index) -> Work:
        """Return one task. Its results follow one another along the index's last dimension."""


@runtime_checkable
class InRounds(Protocol):
    """A campaign in which a task may end at a checkpoint, and go on once others have too."""

    def waiting(self, store: Store) -> bool:
        """Return whether the store calls for another round of tasks, now that one is over."""


@dataclass(frozen=True, kw_only=True)
class Round:
    """Some independent tasks of a `Planned` campaign, each of which yields one list of results.

    Attributes:
        stage: The name of the part of the plan that they belong to.
        tasks: The tasks, by the place of each one's first result.
        size: How many results they have in all.
        take: Takes in a task's place and its results, on rank 0.
    """

    stage: str
    tasks: Mapping[int, Callable[[Tick], Iterator[list[Any]]]]
    size: int
    take: Callable[[int, list[Any]], None]


@runtime_checkable
class Planned(Protocol):
    """A campaign whose tasks follow from the results so far, and whose `schema` is open-ended."""

    @property
    def schema(self) -> Schema: ...

    def rounds(self, writer: Writer) -> Iterator[Round]:
        """Yield each round that a store lacks once the last is over, and conclude that store."""

    def fault(self, store: Store) -> str | None:
        """Return what a concluded store shows to be wrong with the input, if anything."""


def each_missing(done: Mask) -> dict[Index, int]:
    """Return the `pending` tasks of a campaign in which each task has one result."""
    return {tuple(index): 1 for index in np.argwhere(~done).tolist()}


def search_to_end(
    annealer: Annealer, tick: Tick, so_far: Search, starts: Sequence[Origin] | None = None
) -> Generator[Checkpoint, None, Search]:
    """Yield a checkpoint after each rung, and return the search once all its paths have ended.

    It can go on from there with more starts.
    """
    latest = so_far
    for latest in annealer.search(tick, so_far, starts):
        yield Checkpoint(latest)
    return latest


@dataclass(frozen=True)
class PickledProblem:
    """A problem in a form that is cheap to send and to recognise again.

    A rank keeps the last problem that it unpacked, and its annealer, for the tasks that follow.
    """

    pickled: Payload

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Pickle a copy of a problem, which has none of its cached properties."""
        return cls(Payload(pickle.dumps(replace(problem))))

    @property
    def problem(self) -> Problem:
        return _unpickle(self)

    @property
    def annealer(self) -> Annealer:
        return _annealer(self)


def forget_annealer() -> None:
    """Free the annealer that this rank keeps. It takes a search for garbage, which is slow."""
    _annealer.cache_clear()
    gc.collect()


@lru_cache(maxsize=1)
def _unpickle(problem: PickledProblem) -> Problem:
    return pickle.loads(problem.pickled)


@lru_cache(maxsize=1)
def _annealer(problem: PickledProblem) -> Annealer:
    return Annealer(problem.problem)
