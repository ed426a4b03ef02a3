"""How far an unfinished task has come, as one file that the next job takes up.

A checkpoint is a NumPy archive, since its length varies and it is replaced whole. The archive's own
checksums show any damage.
"""

import io
import json
import logging
import zipfile
from collections.abc import Sequence

import numpy as np

from hpcva.search.rung import Search
from hpcva.solvers.incumbent import Incumbent
from hpcva.store.contents import Contents
from hpcva.store.folder import Folder
from hpcva.store.rungs import stored_fields, stored_rung

_PREFIX = "done/unfinished."
_PLAIN_FIELDS = ("path", "repeats", "answer")  # of a search, which are stored as they are
_DAMAGE = (zipfile.BadZipFile, KeyError, ValueError, EOFError, RuntimeError, OSError)
log = logging.getLogger(__name__)


def checkpoint_file(index: Sequence[int]) -> str:
    return f"{_PREFIX}{'.'.join(map(str, index))}.npz"


def checkpoint_files(folder: Folder) -> set[str]:
    return {name for name in folder.walk("done") if name.startswith(_PREFIX)}


def encode_checkpoint(contents: Contents, index: tuple[int, ...], search: Search) -> bytes:
    """Return the checkpoint of the task whose result belongs at `index`."""
    rungs = [*search.recent, *search.minima]
    facts = {name: getattr(search, name) for name in _PLAIN_FIELDS}
    facts["of"] = _label(contents, index)
    facts["recent"] = len(search.recent)
    facts["rungs"] = [stored_fields(rung) for rung in rungs]
    facts["incumbents"] = {name: point.value for name, point in search.incumbents.items()}
    vectors = [rung.z for rung in rungs] + [point.z for point in search.incumbents.values()]
    file = io.BytesIO()
    np.savez(file, facts=json.dumps(facts), z=np.array(vectors))
    return file.getvalue()


def read_checkpoint(contents: Contents, index: tuple[int, ...]) -> Search:
    """Return a task's search so far, or a new search if its checkpoint is missing or damaged."""
    name = checkpoint_file(index)
    raw = contents.folder.read(name)
    if raw is None:
        return Search()
    try:
        with zipfile.ZipFile(
            io.BytesIO(raw)
        ) as archive:  # which checks a member that it reads whole
            facts = json.loads(np.load(io.BytesIO(archive.read("facts.npy"))).item())
            vectors = np.load(io.BytesIO(archive.read("z.npy")))
        if facts["of"] != _label(contents, index):
            raise ValueError("it is another task's")
    except _DAMAGE:
        log.warning("%s: %s is damaged, so its task begins again.", contents.path, name)
        return Search()
    remaining = iter(vectors)
    rungs = [stored_rung(rung, next(remaining)) for rung in facts["rungs"]]
    values = facts.get("incumbents", {})
    minima = rungs[facts["recent"] :]
    return Search(
        recent=tuple(rungs[: facts["recent"]]),
        best=next(iter(minima), None),
        others=tuple(minima[1:]),
        incumbents={name: Incumbent(value, next(remaining)) for name, value in values.items()},
        **{name: facts[name] for name in _PLAIN_FIELDS if name in facts},
    )


def _label(contents: Contents, index: tuple[int, ...]) -> list[int]:
    """Return what tells this task of this store from any other."""
    return [contents.checks["salt"], *index]
