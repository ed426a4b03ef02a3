"""Open a store of any format, and give it what every earlier format lacked."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcva.formats.toml.syntax.writing import from_text, to_text
from hpcva.store.audit import Audit, audit_fixed, audit_metadata
from hpcva.store.contents import Contents, TranslationNotes, attributes, unreadable_document
from hpcva.store.conventions import Conventions
from hpcva.store.folder import Folder
from hpcva.store.legacy import format_1, format_2
from hpcva.store.legacy.additions import with_additions
from hpcva.store.legacy.resumption import Resumption
from hpcva.store.mending import restore_fixed
from hpcva.store.metadata import ROOT, format_of, is_signed, parse
from hpcva.store.schema import FORMAT_VERSION, FixedArray

# The kinds of start that the paths took in turn, for each value of [anneal] starts, before a store
# recorded them. This is a record of the past, and must not follow the search.
_START_KINDS = {
    "varied": (
        "uniform",
        "direct",
        "at data",
        "simulated",
        "direct",
        "at data",
        "direct",
        "uniform",
        "direct",
        "direct",
    ),
    "uniform": ("uniform",),
    "direct": ("direct",),
}


def open_contents(path: Path, resumption: Resumption | None = None) -> Contents:
    """Return a store's contents in today's format, with any damage left for the audit to find."""
    folder = Folder(path)
    root = parse(folder.read(ROOT))
    if format_1.is_format_1(root):
        contents = _with_conventions(format_1.listed(path, folder, root))
        return _with_start_kinds(format_1.translated(contents, resumption))
    contents = Contents.open(path, folder)
    if not is_signed(contents.document):
        raise unreadable_document(path)
    version = format_of(contents.document)
    if version == FORMAT_VERSION and not _lacks_start_kinds(contents):
        return contents

    audit = Audit()
    audit_fixed(contents, contents.is_closed(), audit)
    audit_metadata(contents, contents.is_closed(), audit)
    if audit.lost and resumption is None:
        return contents  # which its audit refuses
    if resumption is not None:
        restore_fixed(contents, audit, resumption.schema)
    contents = Contents(path, folder, contents.document, TranslationNotes(audit.faults))
    if version == 2:
        contents = format_2.translated(_with_conventions(contents))
    return _with_start_kinds(contents)


def conventions_of(path: Path) -> Conventions:
    """Return the conventions of a store of any format, without reading its arrays."""
    return _conventions(attributes(path))


def _conventions(attrs: Mapping[str, Any]) -> Conventions:
    """A released store also keeps its solver, which was then Ipopt by default at any size."""
    version = attrs["format_version"]
    if version not in (1, 2):
        return Conventions.from_attributes(attrs)
    document = from_text(attrs["input"], attrs["name"])
    conventions = format_1.CONVENTIONS if version == 1 else format_2.conventions(document)
    if solver := document.table("anneal").values.get("solver"):
        return replace(conventions, anneal={**conventions.anneal, "solver": solver})
    return conventions


def _with_conventions(contents: Contents) -> Contents:
    """Add the store's conventions, its input with their defaults written out, and its release."""
    attrs = contents.attrs
    conventions = _conventions(attrs)
    document = conventions.spelt_out(from_text(attrs["input"], str(contents.path)))
    added = {
        **conventions.as_attributes(),
        "input": to_text(document),
        "releases": attrs.get("releases", [attrs["versions"].get("hpcva", "0.1.0")]),
    }
    return with_additions(contents, added, {})


def _lacks_start_kinds(contents: Contents) -> bool:
    return contents.attrs["kind"] == "anneal" and "start_kind" not in contents.fixed


def _with_start_kinds(contents: Contents) -> Contents:
    if not _lacks_start_kinds(contents):
        return contents
    anneal = from_text(contents.attrs["input"], str(contents.path)).table("anneal")
    kinds = np.resize(_START_KINDS[anneal.text("starts", "varied")], contents.done.grid[0])
    return with_additions(contents, {}, {"start_kind": FixedArray(("path",), kinds)})
