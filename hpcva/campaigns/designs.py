"""The reading of a study's designs, which all the ranks share if the designs are many."""

import io
import pickle
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from hpcva.errors import InputError
from hpcva.formats.toml.inputs import Inputs
from hpcva.formats.toml.study.design import names_file, problem_checksum
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.writing import to_text
from hpcva.launch.dispatcher import Dispatcher
from hpcva.launch.pickling import Payload
from hpcva.launch.tasks import Batch, Task
from hpcva.simulate.layout import Layout
from hpcva.solvers.protocol import Tick
from hpcva.store.rows import gridded_rows, stored_rows

Reader = Callable[[Section], Inputs]

_MANY = 8  # designs: rank 0 reads fewer sooner than it could hand them out


@dataclass(frozen=True, kw_only=True)
class PreparedDesign:
    """A design that has been read: what the study's store says of it, and what its tasks need."""

    input: str  # as TOML
    static: list[str]  # the labels of its static unknowns
    quantities: list[str]  # the names of all that has a band
    measured: list[str]
    simulated: bool  # whether it is a twin
    random: bool  # whether its model is
    data_checksum: int  # of the numbers that came from files
    data_mark: float  # equal for designs that fit the same values
    problem_checksum: int  # equal for designs that differ only in how they search
    solver: str | None
    cautions: list[str]
    unused_rows: Sequence[Mapping[str, Any]]
    pickled: Payload  # its inputs, for `unpickled`


@lru_cache(maxsize=1)
def unpickled(pickled: bytes) -> Inputs:
    """Return a design's inputs. The last are kept, since a rank's next task often has the same."""
    return pickle.loads(pickled)


def read_designs(
    documents: Sequence[Section], read: Reader, dispatcher: Dispatcher | None
) -> list[PreparedDesign]:
    """Read every design, on all the dispatcher's ranks if there are enough to share.

    Rank 0 reads the designs that name a file. It also reads again any that has a mistake, so that
    the error is always that of the first such design.
    """
    portable = {n: document for n, document in enumerate(documents) if not names_file(document)}
    ready: dict[int, PreparedDesign | None] = {}
    if dispatcher is not None and len(portable) >= _MANY:
        ready = _read_on_ranks(portable, read, dispatcher)
    return [ready.get(n) or _prepare(read(document)) for n, document in enumerate(documents)]


def _read_on_ranks(
    documents: Mapping[int, Section], read: Reader, dispatcher: Dispatcher
) -> dict[int, PreparedDesign | None]:
    """Read numbered designs as tasks. A mistake gives None, and no more tasks are handed out."""
    designs: dict[int, PreparedDesign | None] = {}
    mistaken = False

    def tasks() -> Iterator[Task]:
        for number, document in documents.items():
            if not mistaken:
                yield Task(number, partial(_try_reading, read, document))

    def receive(batch: Batch) -> None:
        nonlocal mistaken
        (design,) = batch.results
        designs[batch.key] = design
        if design is None:
            mistaken = True

    dispatcher.run(tasks(), receive, count=len(documents))
    return designs


def _try_reading(read: Reader, document: Section, _tick: Tick) -> Iterator[PreparedDesign | None]:
    try:
        design = _prepare(read(document))
    except InputError:
        design = None
    yield design


def _prepare(inputs: Inputs) -> PreparedDesign:
    from hpcva.inference.evidence import data_mark  # slow to import, and an anneal needs none

    problem = inputs.problem
    quantities = [*problem.model.dynamic, *problem.model.definitions]
    return PreparedDesign(
        input=to_text(inputs.document),
        static=list(problem.static_labels),
        # Released stores have a blank column for the other added states, and must still resume.
        quantities=[name for name in quantities if name not in problem.model.memory_states],
        measured=[measurement.name for measurement in problem.measurements],
        simulated=inputs.twin is not None,
        random=problem.model.process is not None,
        data_checksum=_data_checksum(inputs),
        data_mark=data_mark(problem),
        problem_checksum=problem_checksum(inputs.document),
        solver=problem.ladder.solver,
        cautions=inputs.cautions,
        unused_rows=inputs.unused_rows,
        pickled=_pickled(inputs),
    )


def _pickled(inputs: Inputs) -> Payload:
    file = io.BytesIO()
    pickler = pickle.Pickler(file, pickle.HIGHEST_PROTOCOL)
    # A twin's layout is large and may hold kernels, and it follows from its problem.
    pickler.dispatch_table = {Layout: lambda layout: (Layout, (layout.problem,))}
    pickler.dump(inputs)
    return Payload(file.getvalue())


def _data_checksum(inputs: Inputs) -> int:
    """Return a checksum of the guess and of any measured data. A twin's follow from its input."""
    problem = inputs.problem
    layout = Layout(problem)
    guess = np.full(layout.size, np.nan) if problem.guess is None else layout.vector(problem.guess)
    arrays = [guess]
    if inputs.twin is None:
        rows = stored_rows(problem)
        rows.pop("observation_share", None)  # it follows from the input
        arrays = [*gridded_rows(inputs.problem), guess, *rows.values()]
    return zlib.crc32(b"".join(values.tobytes() for values in arrays))
