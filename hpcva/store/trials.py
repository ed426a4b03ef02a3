"""The trials of a plan, as the results of an open-ended store, in the order in which it asks.

Each trial bears the checksum of its job. So a plan that is made again can tell which are its own.
"""

import zlib
from functools import cached_property, partial

import numpy as np

from hpcva.problem.problem import Problem
from hpcva.search.random.trials import Job, Trial, block_count
from hpcva.simulate.random.parameters import Parameters
from hpcva.solvers.protocol import Status
from hpcva.store.open_ended import cleared, resized
from hpcva.store.schema import STATUS, Field
from hpcva.store.writer import Writer

_FIRST_ROOM = 8192  # trials, which is enough for most fits and sets the length of a chunk
_OF_TRIAL = {
    "point": Field(("parameter",)),
    "blocks": Field(("block",), "<f4"),
    "unexplained": Field(dtype="<i4", fill=-1),
    "status": STATUS,
}
# The names in a store, where `point` is a dimension of the mesh.
_NAMES = {name: name for name in Trial._fields} | {"point": "trial_point"}
TRIAL_FIELDS = {
    "stage": Field(dtype="str", fill=""),
    "job": Field(dtype="<u4", fill=0),
    "cuts": Field(dtype="<i4", fill=0),
    "particles": Field(dtype="<i4", fill=0),
    "trial_value": Field(("parameter",)),
    **{stored: _OF_TRIAL.get(name, Field()) for name, stored in _NAMES.items()},
}


def trial_coordinates(problem: Problem) -> dict[str, np.ndarray]:
    labels = Parameters(problem).labels
    return {
        "trial": np.arange(_FIRST_ROOM),
        "parameter": np.array(labels, dtype=str),
        "block": np.arange(block_count(len(problem.observations), len(labels))),
    }


class TrialLog:
    """The trials in a store that is being written. A job's lie together, from its `first` on."""

    def __init__(self, writer: Writer, parameters: Parameters) -> None:
        self._writer = writer
        self._parameters = parameters
        self._found = writer.store
        self._usable = writer.store.done.copy()  # of the trials that an earlier run has left

    def recall(self, job: Job, first: int) -> list[Trial] | None:
        """Return a job's trials, if an earlier run has left them all.

        Another job's trials in their place show that the plan has changed. All from there on are
        then removed, since they followed from that job.
        """
        places = slice(first, first + job.count)
        present = self._usable[places]
        if not present.any():
            return None
        if (self._columns["job"][places][present] != _checksum(job)).any():
            self._usable[first:] = False
            self._writer.revise(partial(cleared, first=first))
            return None
        if present.sum() < job.count:
            return None
        columns = [self._columns[stored][places] for stored in _NAMES.values()]
        plain = [list(column) if column.ndim > 1 else column.tolist() for column in columns]
        trials = map(Trial._make, zip(*plain, strict=True))
        return [trial._replace(status=Status(trial.status)) for trial in trials]

    def reserve(self, count: int) -> None:
        """Make sure that the store has room for so many trials in all."""
        if count > len(self._writer.store.done):
            self._writer.revise(partial(resized, length=max(2 * count, _FIRST_ROOM)))

    def write(self, job: Job, first: int, trials: list[Trial]) -> None:
        """Store all the trials of one job, in place of any that are there."""
        values = self._parameters.values(np.array([trial.point for trial in trials]))
        shared = {
            "stage": job.stage,
            "job": _checksum(job),
            "cuts": job.cuts,
            "particles": job.particles,
        }
        records = [
            dict(zip(_NAMES.values(), trial, strict=True), trial_value=value, **shared)
            for trial, value in zip(trials, values, strict=True)
        ]
        self._writer.write((first,), records)

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        return {name: self._found.read(name) for name in ["job", *_NAMES.values()]}


def _checksum(job: Job) -> int:
    """Return a checksum of all that decides a job's trials, given the problem."""
    parts = [
        value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        for value in [type(job).__name__, *vars(job).values()]
    ]
    return zlib.crc32(b"\0".join(parts))
