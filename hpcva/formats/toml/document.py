"""From TOML files, `extends` and overrides to one resolved document that needs no other TOML."""

import codecs
import datetime
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from hpcva.errors import InputError, suggest
from hpcva.files import nameable, read_bytes
from hpcva.formats.toml.section import Key, Origin, Section

MAX_BYTES = 2_000_000
MAX_NESTING = 16  # of tables and lists, and of files that extend one another
DATA_FOLDER = "HPCVA_DATA"

_BUILTIN = Path(str(resources.files("hpcva.formats.toml") / "builtin"))
_KEY_PART = r"""[ \t]*(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*"""
_LONG_KEY = re.compile(rf"(?:\.{_KEY_PART}){{{2 * MAX_NESTING}}}")  # quadratic time in tomllib
_RIVALS = {"data": "twin", "twin": "data"}


def read_document(source: Path | Mapping[str, Any], label: str = "experiment") -> Section:
    """The document of an input file, or of the same keys given as a mapping."""
    if isinstance(source, Path):
        return _resolve(_read_toml(source), (source,))
    return _resolve(as_section(source, Origin(label)), ())


def override(document: Section, changes: Iterable[tuple[Key, Any]], origin: Origin) -> Section:
    """The document with some keys changed, as if another file extended it."""
    home = document.origin()
    for key, value in changes:
        for part in reversed(key):
            value = {part: value}
        document = _extend(document, _resolve(as_section(value, origin), ()), value)
    return Section(document.values, {**document.origins, (): home})


def to_text(document: Section, without: Iterable[str] = ()) -> str:
    """The document as TOML."""
    return tomli_w.dumps({key: document.values[key] for key in document if key not in without})


def from_text(text: str, label: str) -> Section:
    return as_section(tomllib.loads(text), Origin(label))


def parse_key(text: str) -> Key:
    """The parts of a dotted key, such as anneal.paths or states."*".bounds."""
    if not re.fullmatch(rf"{_KEY_PART}(\.{_KEY_PART})*", text):
        return tuple(text.strip().split("."))
    parts = [part.strip() for part in re.findall(_KEY_PART, text)]
    return tuple(part[1:-1] if part[0] in "\"'" else part for part in parts)


def parse_setting(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. A value that is not valid TOML is a string."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, as in --set anneal.paths=4.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value


def locate(section: Section, key: str) -> Path:
    """The path that a key names, relative to the file that holds the key."""
    text = nameable(section.text(key))
    if "\0" in text:
        raise section.error(key, "a path cannot hold a null character. Remove it.")
    if text.startswith(f"${DATA_FOLDER}/"):
        if not os.environ.get(DATA_FOLDER):
            raise section.error(
                key, f"{DATA_FOLDER} is not set. Set it to the folder that holds {Path(text).name}."
            )
        return Path(os.environ[DATA_FOLDER], text.partition("/")[2])
    return section.origin(key).folder / text


def as_section(values: Mapping[str, Any], origin: Origin, at: Key = ()) -> Section:
    """A copy of `values` in plain TOML types, with every key marked as from `origin`."""
    origins: dict[Key, Origin] = {(): origin}

    def plain(value: Any, key: Key) -> Any:
        if len(key) > MAX_NESTING:
            raise InputError(
                f"{origin.label}: [{key[0]}] nests over {MAX_NESTING} deep. Flatten it."
            )
        origins[key] = origin
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(name): plain(item, (*key, str(name))) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item, (*key, "")) for item in value]
        if isinstance(value, str | int | float | datetime.date | datetime.time):
            return value
        if isinstance(value, Path):
            return str(value)
        raise InputError(
            f"{origin.label}: {'.'.join(key)}: a {type(value).__name__} cannot stand in an input. "
            "Give a number, text, a date, a list or a table."
        )

    return Section(plain(values, at), origins, at)


def _read_toml(path: Path, at: Key = ()) -> Section:
    raw = read_bytes(path, MAX_BYTES, "Put data in a CSV file.")
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
        if _LONG_KEY.search(text):
            raise RecursionError
        values = tomllib.loads(text)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8. Save the file as UTF-8.") from None
    except ValueError as error:
        raise InputError(
            f'{path}: not valid TOML: {error}. Expressions, paths and "*" need quotes (single '
            "ones around a backslash); write true, not True, and 0.25, not .25."
        ) from None
    except RecursionError:
        raise InputError(f"{path}: it nests over {MAX_NESTING} deep. Flatten it.") from None
    if at and list(values) == list(at) and isinstance(values[at[0]], dict):
        values = values[at[0]]  # a model file may keep the [model] heading of an input
    return as_section(values, Origin(str(path), path.parent), at)


def _resolve(own: Section, chain: tuple[Path, ...]) -> Section:
    """Write out an input's model, and lay the input over the one that it extends."""
    written = own.values
    own = _with_sbml(own)
    if "model" in own:
        model = (
            _resolve_model(own.table("model"), ())
            if isinstance(own.values["model"], dict)
            else _named_model(own, "model", ())
        )
        origins = {**own.origins, **model.origins, (): own.origin()}
        own = Section({**own.values, "model": model.values}, origins)
    if "extends" not in own:
        return own
    path = _followed(own, "extends", locate(own, "extends"), chain)
    return _extend(_resolve(_read_toml(path), (*chain, path)), own, written)


def _with_sbml(own: Section) -> Section:
    """An SBML model brings its initial values and its events, which the input may change."""
    table = isinstance(own.values.get("model"), dict)
    holder, key = (own.table("model"), "extends") if table else (own, "model")
    if not str(holder.values.get(key)).lower().endswith((".xml", ".sbml")):
        return own
    from hpcva.formats.petab.sbml import sbml_tables

    path = locate(holder, key)
    tables = {name: entries for name, entries in sbml_tables(path).items() if entries}
    rest = {name: value for name, value in holder.values.items() if name != key}
    rest = {**own.values, "model": rest} if table else rest
    merged = _merge(as_section(tables, Origin(str(path), path.parent)), Section(rest, own.origins))
    return Section({**rest, **merged.values}, merged.origins)


def _resolve_model(own: Section, chain: tuple[Path, ...]) -> Section:
    return _merge(_named_model(own, "extends", chain), own) if "extends" in own else own


def _named_model(section: Section, key: str, chain: tuple[Path, ...]) -> Section:
    name, builtin = section.text(key), {path.stem: path for path in _BUILTIN.glob("*.toml")}
    path = builtin.get(name) or locate(section, key)
    if not os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on an overlong name)
        raise section.error(
            key, f"{name!r} is not a file or a built-in model. {suggest(name, sorted(builtin))}"
        )
    path = _followed(section, key, path, chain)
    return _resolve_model(_read_toml(path, ("model",)), (*chain, path))


def _followed(section: Section, key: str, path: Path, chain: tuple[Path, ...]) -> Path:
    if not os.path.isfile(path):  # noqa: PTH113
        raise section.error(key, f"there is no file {path}. Paths start from this file's folder.")
    if any(path.samefile(earlier) for earlier in chain) or len(chain) > MAX_NESTING:
        route = " -> ".join(file.name for file in (*chain, path))
        raise section.error(key, f"circular or too long: {route}. Remove one of the links.")
    return path


def _extend(base: Section, own: Section, written: Mapping[str, Any]) -> Section:
    """Merge two inputs. Data and a twin replace each other, and a named model replaces any."""
    dropped = {rival for key, rival in _RIVALS.items() if isinstance(written.get(key), dict)}
    if isinstance(written.get("model"), str):
        dropped.add("model")
    kept = {key: value for key, value in base.values.items() if key not in dropped}
    return _merge(Section(kept, base.origins), own)


def _merge(base: Section, own: Section) -> Section:
    def merged(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
        result = dict(old)
        for key, value in new.items():
            if isinstance(value, dict) and isinstance(old.get(key), dict):
                result[key] = merged(old[key], value)
            elif value is False and not isinstance(old.get(key, False), bool | dict):
                del result[key]  # TOML has no null, so false drops a value or switches a table off
            else:
                result[key] = value
        return result

    values = merged(base.values, {k: v for k, v in own.values.items() if k != "extends"})
    return Section(values, {**base.origins, **own.origins}, own.path)
