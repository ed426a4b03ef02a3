"""How a side store, of profiles or of draws, is tied to the minimum about which it was taken."""

import zlib
from collections.abc import Mapping
from typing import Any

from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung
from hpcva.store.contents import attributes, is_store
from hpcva.store.reader import beside
from hpcva.store.vectors import StoredProblem


def fingerprint(problem: Problem, rung: Rung) -> dict[str, float]:
    """Return the attributes by which a side store records its minimum.

    The checksum covers the vector and the names of all that is estimated.
    """
    variances = [parameter.label for parameter in problem.variance_parameters]
    names = " ".join([*problem.static_labels, *variances])
    return {"action": rung.merit, "checksum": zlib.crc32(rung.z.tobytes() + names.encode())}


def taken_about(recorded: Mapping[str, Any], problem: Problem, rung: Rung) -> bool:
    """Return whether a side store's attributes agree with a minimum's `fingerprint`.

    A store is held to as much of that as it has. Profiles of formats 1 and 2 have only the action.
    """
    expected = fingerprint(problem, rung)
    shared = expected.keys() & recorded.keys()
    return bool(shared) and all(recorded[key] == expected[key] for key in shared)


def side_attributes(stored: StoredProblem, kind: str) -> Mapping[str, Any] | None:
    """Return the attributes of the store of this kind beside a fit's, if there is one."""
    path = beside(stored.store.path, kind)
    return attributes(path) if is_store(path) else None
