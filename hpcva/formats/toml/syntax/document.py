"""Read an input, with the files that it extends and the model that it names, as one document."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from hpcva.errors import InputError, suggest
from hpcva.files import read_bytes
from hpcva.formats.text import UNICODE, decode
from hpcva.formats.toml.syntax.dotted_keys import KEY_PART
from hpcva.formats.toml.syntax.locations import locate
from hpcva.formats.toml.syntax.merging import MAX_NESTING, as_section, extend, merge, with_changes
from hpcva.formats.toml.syntax.section import Change, Key, Origin, Section

MAX_BYTES = 2_000_000

_BUILTIN = Path(str(resources.files("hpcva.formats.toml") / "builtin"))
_LONG_KEY = re.compile(rf"(?:\.{KEY_PART}){{{2 * MAX_NESTING}}}")  # quadratic time in tomllib
_SBML_SUFFIXES = (".xml", ".sbml")

Route = tuple[Path, ...]  # the files by way of which another is reached


def read_document(source: Path | Mapping[str, Any], label: str = "experiment") -> Section:
    """Return the document of an input file, or of the same keys given as a mapping."""
    if isinstance(source, Path):
        return _resolve(read_toml(source), (source,))
    return _resolve(as_section(source, Origin(label)))


def override(document: Section, changes: Iterable[Change], origin: Origin) -> Section:
    """Return a document with a user's changes, which may name a model or another input."""
    return with_changes(document, changes, origin, _resolve)


def read_toml(path: Path, at: Key = ()) -> Section:
    """Read a file whose keys belong at some place in a document."""
    data = read_bytes(path, MAX_BYTES, "Put data in a CSV file.")
    text = decode(data, encodings=UNICODE)
    if text is None:
        valid = data.decode(errors="replace").partition("\ufffd")[0]
        line = valid.count("\n") + 1
        raise InputError(f"{path}: line {line} is not UTF-8. Save the file as UTF-8.")
    too_deep = InputError(f"{path}: it nests over {MAX_NESTING} deep. Flatten it.")
    if _LONG_KEY.search(text):
        raise too_deep
    try:
        values = tomllib.loads(text)
    except ValueError as error:
        raise InputError(
            f'{path}: not valid TOML: {error}. Expressions, paths and "*" need quotes (single '
            "ones around a backslash); write true, not True, and 0.25, not .25."
        ) from None
    except RecursionError:
        raise too_deep from None
    if at and list(values) == list(at) and isinstance(values[at[0]], dict):
        values = values[at[0]]  # a model file may keep the [model] heading of an input
    return as_section(values, Origin(str(path), path.parent), at)


def _resolve(written: Section, route: Route = ()) -> Section:
    """Write out an input's model, and lay the input over the one that it extends."""
    document = _with_model(_with_sbml(written))
    if "extends" not in document:
        return document
    path = locate(document, "extends")
    if not os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on an overlong name)
        raise document.error(
            "extends", f"there is no file {path}. Paths start from this file's folder."
        )
    _refuse_circle(document, "extends", path, route)
    return extend(_resolve(read_toml(path), (*route, path)), document, written.values)


def _with_sbml(document: Section) -> Section:
    """Lay an input over any SBML model that it names, which brings initial values and events."""
    if isinstance(document.values.get("model"), dict):
        section = document.table("model")
        key = "extends"
        others = {**document.values, "model": section.without(key)}
    else:
        section = document
        key = "model"
        others = document.without(key)
    if not str(section.values.get(key)).lower().endswith(_SBML_SUFFIXES):
        return document
    from hpcva.formats.sbml.reader import sbml_tables  # which loads SymPy

    path = locate(section, key)
    tables = {name: entries for name, entries in sbml_tables(path).items() if entries}
    base = as_section(tables, Origin(str(path), path.parent))
    merged = merge(base, Section(others, document.origins))
    return Section({**others, **merged.values}, merged.origins)


def _with_model(document: Section) -> Section:
    """Write out the model that an input names, or that its [model] extends."""
    if "model" not in document:
        return document
    if isinstance(document.values["model"], dict):
        model = _resolve_model(document.table("model"), ())
    else:
        model = _named_model(document, "model", ())
    origins = {**document.origins, **model.origins, (): document.origin()}
    return Section({**document.values, "model": model.values}, origins)


def _resolve_model(model: Section, route: Route) -> Section:
    return merge(_named_model(model, "extends", route), model) if "extends" in model else model


def _named_model(section: Section, key: str, route: Route) -> Section:
    """Return the built-in model or the file that a key names."""
    name = section.text(key)
    builtin = {path.stem: path for path in _BUILTIN.glob("*.toml")}
    path = builtin.get(name) or locate(section, key)
    if not os.path.isfile(path):  # noqa: PTH113
        raise section.error(
            key, f"{name!r} is not a file or a built-in model. {suggest(name, sorted(builtin))}"
        )
    _refuse_circle(section, key, path, route)
    return _resolve_model(read_toml(path, ("model",)), (*route, path))


def _refuse_circle(section: Section, key: str, path: Path, route: Route) -> None:
    if any(map(path.samefile, route)) or len(route) > MAX_NESTING:
        links = " -> ".join(file.name for file in (*route, path))
        raise section.error(key, f"circular or too long: {links}. Remove one of the links.")
