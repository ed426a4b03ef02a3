"""Read a PEtab problem's YAML index, and the tables that it lists."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import yaml

from hpcva.errors import InputError
from hpcva.files import read_bytes
from hpcva.formats.petab.rows import PetabRow, read_rows
from hpcva.formats.sbml.document import require_extra
from hpcva.formats.toml.syntax.document import MAX_BYTES

_KINDS = ("parameter", "condition", "experiment", "observable", "measurement", "mapping")
_INDEX_KEYS = {
    *(f"{kind}_files" for kind in (*_KINDS, "sbml", "model", "visualization")),
    *("format_version", "id", "parameter_file", "problems", "extensions"),
}
# The columns of each version that mean nothing in the other.
_COLUMNS_OF_VERSION = {
    1: (
        *("observableTransformation", "parameterScale", "objectivePriorType"),
        *("objectivePriorParameters", "simulationConditionId", "preequilibrationConditionId"),
    ),
    2: ("priorDistribution", "priorParameters", "observablePlaceholders", "noisePlaceholders"),
}


@dataclass(frozen=True, kw_only=True)
class PetabTables:
    """A problem's tables.

    Attributes:
        path: The YAML index.
        model: The SBML file.
        rows: The rows of each kind of table, such as "parameter".
        remarks: What the user should be told of them.
    """

    path: Path
    version: int
    model: Path
    rows: Mapping[str, list[PetabRow]]
    remarks: list[str]

    def by_id(self, kind: str) -> dict[str, PetabRow]:
        """Return the rows of one kind by their identifiers, none of which may repeat."""
        column = f"{kind}Id"
        rows = {}
        for row in self.rows[kind]:
            identifier = row.identifier(column)
            if identifier in rows:
                raise row.error(column, f"{identifier} is listed twice. Remove one.")
            rows[identifier] = row
        return rows


def read_tables(path: Path) -> PetabTables:
    """Read the problem whose index is this file."""
    require_extra(path)
    index = _read_yaml(path)
    version = _version(path, index)
    index = _flatten(path, index)
    models = _local_paths(path, index.get("sbml_files") or _model_locations(path, index))
    if len(models) != 1:
        raise InputError(f"{path}: {len(models)} models are not supported. List one.")
    rows = {}
    for kind in _KINDS:
        files = _local_paths(path, index.get(f"{kind}_files"))
        rows[kind] = [row for file in files for row in read_rows(file)]
    for row in rows["mapping"]:
        if row["modelEntityId"] not in ("", row["petabEntityId"]):
            raise row.error("modelEntityId", "an alias is not supported. Use the model's own name.")
    remarks = []
    for kind in ("parameter", "observable", "measurement"):
        rows[kind], more = _ignore_other_version(version, rows[kind])
        remarks += more
    return PetabTables(path=path, version=version, model=models[0], rows=rows, remarks=remarks)


def _read_yaml(path: Path) -> dict[str, Any]:
    data = read_bytes(path, MAX_BYTES, "Name a PEtab problem's YAML.")
    try:
        if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(data)):
            raise InputError(f"{path}: YAML's aliases are not supported. Write them out.")
        index = yaml.load(data, yaml.BaseLoader)  # in which every value is text
    except InputError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        message = " ".join(str(error).split())
        raise InputError(f"{path}: not valid YAML: {message:.200}. Correct it.") from None
    return index if isinstance(index, dict) else {}


def _version(path: Path, index: dict[str, Any]) -> int:
    major = str(index.get("format_version")).partition(".")[0]
    if major not in ("1", "2"):
        raise InputError(f"{path}: format_version is neither 1 nor 2. Name a PEtab problem's YAML.")
    return int(major)


def _flatten(path: Path, index: dict[str, Any]) -> dict[str, Any]:
    """Return an index with the keys of its one problem at the top, as version 2 has them."""
    match index.get("problems", [{}]):
        case [dict(problem)]:
            index = {"parameter_files": index.get("parameter_file")} | index | problem
        case _:
            raise InputError(f"{path}: several problems in one are not supported. List one.")
    if unknown := index.keys() - _INDEX_KEYS:
        raise InputError(f"{path}: the key {min(unknown):.40} is not supported. Remove it.")
    extensions = index.get("extensions")
    if extensions and extensions not in ("null", "~"):
        raise InputError(f"{path}: the extensions {extensions!s:.60} are not supported.")
    return index


def _model_locations(path: Path, index: dict[str, Any]) -> list[Any]:
    models = index.get("model_files")
    if not isinstance(models, dict):
        return []
    for model in models.values():
        if not isinstance(model, dict) or model.get("language") != "sbml":
            raise InputError(
                f"{path}: the model {model!s:.80} is not supported. Export it as SBML."
            )
    return [model.get("location") for model in models.values()]


def _local_paths(index: Path, listed: Any) -> list[Path]:
    """Return the files that a value of the index names, whether it is one name or a list."""
    if not listed:
        return []
    names = listed if isinstance(listed, list) else [listed]
    for name in names:
        if not isinstance(name, str) or "://" in name or not name.isprintable():
            raise InputError(
                f"{index}: {name!s:.80} is not a local file. Save it, and name that copy."
            )
    return [index.parent / name for name in names]


def _ignore_other_version(version: int, rows: list[PetabRow]) -> tuple[list[PetabRow], list[str]]:
    """Return the rows without the other version's columns, and a remark on each that has values."""
    other = 2 if version == 1 else 1
    ignored = _COLUMNS_OF_VERSION[other]
    filled = dict.fromkeys(
        (row.path.name, column)
        for row, column in product(rows, ignored)
        if row[column] not in ("", "lin")
    )
    remarks = [
        f"The column {column} of {file} belongs to version {other} of PEtab. This problem "
        f"is of version {version}, in which it has no effect."
        for file, column in filled
    ]
    return [replace(row, ignored=ignored) for row in rows], remarks
