"""What a study reads from its input, and from each design's, beside the problems themselves."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hpcva.errors import suggest
from hpcva.formats.subscripts import name_or_family
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.model.workload import may_be_random
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.writing import to_text
from hpcva.problem.indices import family_of


@dataclass(frozen=True)
class StudyAims:
    """What a study asks of its designs. Reading this expands no design and opens no file."""

    quick: bool
    precision: Mapping[str, float]


def read_aims(document: Section) -> StudyAims:
    study = document.table("study")
    precision = study.table("precision")
    indices = document.table("model").table("indices").values
    wanted = {name_or_family(key, indices): precision.positive(key) for key in precision}
    return StudyAims(study.flag("quick"), wanted)


def refuse_simulation(document: Section, quick: bool, replicates: int) -> None:
    """Refuse the keys that need a twin, in a study of measured data."""
    if quick or replicates > 1:
        raise document.table("study").error(
            "quick" if quick else "replicates",
            "needs a [twin] to simulate. With measured data, remove it.",
        )


def refuse_quick(document: Section) -> None:
    raise document.table("study").error(
        "quick",
        "is not supported for a random model, whose information depends on the path that it "
        "happens to take. Remove it, and give a few replicates.",
    )


def check_precision(document: Section, labels: Sequence[str]) -> None:
    """Refuse a precision for anything but a static unknown, given the labels of them all."""
    precision = document.table("study").table("precision")
    names = set(map(family_of, labels))
    indices = document.table("model").table("indices").values
    for key in precision:
        if name_or_family(key, indices) not in {*labels, *names}:
            raise precision.error(key, f"is not a static unknown. {suggest(key, labels)}")


def noise_families(document: Section) -> list[str]:
    """Return the family of each measurement's noise, in alphabetical order, and any process's."""
    measurements = document.table("measurements").tables()
    families = sorted(keys.text("noise", "normal") for _, keys in measurements if keys.values)
    return [*families, "process"] if may_be_random(document) else families


def known_parameters(document: Section) -> dict[str, float]:
    """Return the parameters that are given as plain numbers, and are not estimated."""
    document = with_elements(document)
    values = {}
    for table in (document.table("model").table("parameters"), document.table("parameters")):
        for name, value in table.values.items():
            if type(value) in (int, float) and name not in document.table("unknowns"):
                values[name] = float(value)
    return values


def problem_checksum(document: Section) -> int:
    """Return a checksum of an input, without the tables that only steer the search."""
    problem = replace(document, values=document.without("anneal", "start"))
    return zlib.crc32(to_text(problem).encode())


def names_file(document: Section) -> bool:
    """Tell whether reading an input opens a data file or a store."""
    return _has_file_key(document.values)


def _has_file_key(table: Mapping[str, Any]) -> bool:
    if "file" in table or "store" in table:
        return True
    return any(_has_file_key(value) for value in table.values() if isinstance(value, Mapping))
