"""The [study] table: the designs that one input stands for."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from hpcva.errors import suggest
from hpcva.formats.subscripts import name_or_family
from hpcva.formats.toml.syntax.document import override
from hpcva.formats.toml.syntax.dotted_keys import parse_key
from hpcva.formats.toml.syntax.section import Key, Origin, Section
from hpcva.problem.indices import family_of

MAX_DESIGNS = 5_000
MAX_REPLICATES = 100_000
MAX_TASKS = 1_000_000
Changes = list[tuple[Key, Any, Origin]]


@dataclass(frozen=True)
class Variant:
    """The input as one design of a study changes it.

    Its `setting` names its case and its varied values, and `measured` lists which of the study's
    `subsets` it keeps.
    """

    setting: str
    measured: tuple[str, ...]
    document: Section

    @property
    def label(self) -> str:
        return "; ".join(filter(None, [self.setting, " + ".join(self.measured)])) or "as given"


@dataclass(frozen=True)
class Study:
    """The designs to compare, how often each is simulated, and the precision that is wanted."""

    designs: list[Variant]
    replicates: int
    quick: bool
    precision: Mapping[str, float]


def read_study(document: Section) -> Study:
    """Return a design for every case, with every combination of varied values and every subset."""
    study = document.table("study")
    study.allow("cases", "vary", "subsets", "replicates", "quick", "precision")
    cases = [(name, _case(case)) for name, case in study.table("cases").tables()]
    axes = [cases or [("", [])], *_varied(study.table("vary"), ())]
    subsets = _subsets(document, settings=math.prod(map(len, axes)))
    designs = [
        _design(document, choices, kept) for choices in itertools.product(*axes) for kept in subsets
    ]
    precision = study.table("precision")
    quick = study.flag("quick")
    replicates = study.integer("replicates", 1, 1, MAX_REPLICATES)
    if replicates * len(designs) > MAX_TASKS:
        raise study.error("replicates", f"this makes over {MAX_TASKS:,} tasks. Split the study.")
    return Study(
        designs=designs,
        replicates=1 if quick else replicates,
        quick=quick,
        precision={name: precision.positive(name) for name in precision},
    )


def _subsets(document: Section, settings: int) -> list[tuple[str, ...]]:
    """Return each subset of the optional measurements that leaves something measured.

    Too many, when each is combined with so many `settings`, are refused before they are listed.
    """
    study = document.table("study")
    optional = study.texts("subsets")
    measurements = [name for name, _ in document.table("measurements").tables()]
    indices = document.table("model").table("indices").values
    families = {name_or_family(name, indices) for name in measurements} - set(measurements)
    for name in optional:
        is_element = name.endswith("]") and family_of(name) in families
        if not (name in measurements or is_element) or optional.count(name) > 1:
            raise study.error(
                "subsets",
                f"{name!r} is not a measurement, or is repeated. {suggest(name, measurements)}",
            )
    if settings * 2 ** len(optional) > MAX_DESIGNS:
        raise study.error(None, f"this makes over {MAX_DESIGNS:,} designs. Vary less at once.")
    smallest = 1 if optional and set(optional) >= set(measurements) else 0
    sizes = range(smallest, len(optional) + 1)
    return [kept for size in sizes for kept in itertools.combinations(optional, size)]


def _design(
    document: Section, choices: tuple[tuple[str, Changes], ...], kept: tuple[str, ...]
) -> Variant:
    """Return the design that makes one labelled choice on each axis and keeps these subsets."""
    study = document.table("study")
    setting = ", ".join(label for label, _ in choices if label)
    changes = [change for _, chosen in choices for change in chosen]
    dropped = [name for name in study.texts("subsets") if name not in kept]
    changes += [(("measurements", name), False, study.origin("subsets")) for name in dropped]
    changed = replace(document, values=document.without("study"))
    for key, value, origin in changes:
        label = f"{origin.label} (design {setting or ' + '.join(kept)})"
        changed = override(changed, [(key, value)], replace(origin, label=label))
    return Variant(setting, kept, changed)


def _case(case: Section) -> Changes:
    for key in ("extends", "study", "backtest"):
        if key in case:
            raise case.error(key, "cannot be part of a case. Write out the keys that change.")
    return [(parse_key(key), value, case.origin(key)) for key, value in case.values.items()]


def _varied(section: Section, prefix: Key) -> Iterator[list[tuple[str, Changes]]]:
    """Yield the labelled values of each varied key, which may be written with dots or in quotes."""
    for name, values in section.values.items():
        key = (*prefix, name) if prefix else parse_key(name)
        if isinstance(values, dict):
            yield from _varied(section.table(name), key)
        elif not section.array(name):
            raise section.error(name, "has no values. List those to try.")
        elif len(set(map(str, values))) < len(values):
            raise section.error(name, "has a value twice. For repeats, set [study] replicates.")
        else:
            yield [
                (f"{'.'.join(key)} = {value}", [(key, value, section.origin(name))])
                for value in values
            ]
