"""The messages between rank 0 and the workers, and within their teams.

Unpickling a message that bears no results imports nothing, so spare ranks never load the numerics.
"""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hpcva.errors import HpcvaError
from hpcva.launch.pickling import pickle_apart
from hpcva.launch.tasks import Batch, Task


@dataclass(frozen=True)
class Prepare:
    """Tells a worker that is sure to get a task to import some modules in the meantime."""

    modules: tuple[str, ...]


@dataclass(frozen=True)
class Assignment:
    """Tells a worker to carry out a list of tasks, after any that it has already.

    Attributes:
        stream: The pickled tasks. The worker chooses when to load them, since that is slow.
        payloads: Their out-of-band data. A number stands for that item of the previous assignment.
    """

    stream: bytes
    payloads: list[bytes | int]


@dataclass(frozen=True)
class Regroup:
    """Tells an idle worker that all ranks now form teams of this size, or with 1 work alone."""

    size: int


@dataclass(frozen=True)
class Assist:
    """Tells a follower, from its leader, to do its part of a call on an object that they share.

    Attributes:
        number: The object's number within the team.
        call: The pickled maker of the object, or name of its method, with the arguments.
        released: The numbers of the objects that are to be closed first.
    """

    number: int
    call: bytes
    released: list[int]


class Recall:
    """Tells a worker to abandon all its tasks, and to answer with `Recalled`."""


@dataclass(frozen=True)
class Dismiss:
    """Tells a worker that the job is over, with this value or error."""

    value: Any
    error: HpcvaError | None


@dataclass(frozen=True)
class Report:
    """Brings a worker's results to rank 0.

    Attributes:
        batches: The results.
        task_seconds: The mean time of a task if an assignment is now finished, or else None.
    """

    batches: list[Batch]
    task_seconds: float | None = None


class Recalled:
    """Tells rank 0 that a worker has sent all its results, and has no task."""


@dataclass(frozen=True)
class Halt:
    """Tells rank 0 that the whole job should end with this error."""

    error: HpcvaError


def assignment_of(tasks: list[Task], known: Sequence[bytes]) -> tuple[Assignment, list[bytes]]:
    """Return an assignment that omits the payloads `known` to its worker, and all its payloads."""
    stream, payloads = pickle_apart(tasks)
    to_send = [known.index(payload) if payload in known else payload for payload in payloads]
    return Assignment(stream, to_send), payloads


def completed(assignment: Assignment, previous: Assignment | None) -> Assignment:
    """Return an assignment with all its payloads, given the completed one that came before it."""
    known = previous.payloads if previous else []
    payloads = [known[item] if isinstance(item, int) else item for item in assignment.payloads]
    return Assignment(assignment.stream, payloads)


def tasks_of(assignment: Assignment) -> list[Task]:
    """Unpickle the tasks of a completed assignment."""
    return pickle.loads(assignment.stream, buffers=assignment.payloads)
