"""The translation of format 1, which had no checksums, and kept its data on an even grid.

Its release read some inputs wrongly: it moved every value to the grid, took a blank in a sum for
zero, and evaluated step() at the nodes. Such a store opens as it was fitted. It is resumed only by
an input that gives the same data, mesh and posterior under today's rules.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcva.arrays import Mask
from hpcva.formats.toml.inputs import Inputs
from hpcva.formats.toml.model.checks import switch_cautions
from hpcva.formats.toml.model.problem import read_declared_problem
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.writing import from_text
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem
from hpcva.simulate.layout import Layout
from hpcva.store.audit import Audit, checksums_in
from hpcva.store.checksums import NO_CHECKSUM, record_checksums
from hpcva.store.contents import Contents, TranslationNotes, unreadable_document
from hpcva.store.conventions import Conventions
from hpcva.store.folder import Folder
from hpcva.store.legacy.additions import with_additions
from hpcva.store.legacy.format_1_audit import audit_actions, audit_files
from hpcva.store.legacy.misreadings import misreading_cautions, misreadings
from hpcva.store.legacy.resumption import Resumption
from hpcva.store.mending import cannot_restore
from hpcva.store.metadata import (
    CHECKS,
    CHECKSUMS,
    Document,
    checksums_node,
    empty_document,
    field_node,
    nodes,
    revised,
)
from hpcva.store.rows import gridded_rows, stored_rows
from hpcva.store.schema import FLAG, OUTCOME, Field, FixedArray, Schema

CONVENTIONS = Conventions(
    anneal={
        "starts": "uniform",
        "beta_max": 30,
        "finish": "none",
        "mesh": "plain",
        "rf0": "bounds",
    },
    exempt=["data_sigma"],  # it has sigmas beside blank values too, and the rows' are compared
    sigmas_from_data=True,
    totals_as_given=True,
    thresholds_ignored=True,
    switches_at_nodes=True,
)

# By kind, the names of its fields beyond the outcome, and of the other arrays that it may have.
_FIELDS = {
    "anneal": "measurement_error model_error iterations seconds "
    "state_estimate varying_estimate static_estimate",
    "study": "estimate truth sd lower upper identifiable error coverage",
    "backtest": "quantiles",
    "profile": "",
}
_PROBLEM = "time half_time measurement input data data_sigma input_data"
_FIXED = {
    "anneal": f"{_PROBLEM} path beta state varying static state_truth varying_truth static_truth "
    "state_guess varying_guess static_guess",
    "study": "design replicate static quantity "
    "design_setting design_measured design_input data_checksum",
    "backtest": f"{_PROBLEM} origin target horizon level",
    "profile": "static point value",
}
_FROM_FILES = {"data", "data_sigma", "input_data", "data_checksum"}  # the rest follow from the keys
_NO_MEMORY = ("MemoryError", "Not enough memory", "Out of memory")
_SALT = 0


def is_format_1(root: Any) -> bool:
    """Return whether a parsed root is of this format, and not a later one that is altered."""
    try:
        return root["attributes"]["format_version"] == 1 and CHECKS not in nodes(root)
    except (KeyError, TypeError):
        return False


def listed(path: Path, folder: Folder, root: Document) -> Contents:
    """Return the contents under a document that lists its arrays, but has no true checksums yet."""
    try:
        kind = root["attributes"]["kind"]
        document = revised(
            empty_document(_SALT),
            attributes=root["attributes"],
            arrays=nodes(root),
            fields=[*OUTCOME, *_FIELDS[kind].split()],
            fixed={name: np.empty(0) for name in _FIXED[kind].split() if name in nodes(root)},
        )
        return Contents(path, folder, document)
    except (KeyError, TypeError, ValueError):
        raise unreadable_document(path) from None


def translated(contents: Contents, resumption: Resumption | None) -> Contents:
    """Check what can be checked, add what the format lacked, and vouch for what has passed."""
    kind = contents.attrs["kind"]
    document = from_text(contents.attrs["input"], str(contents.path))
    audit = audit_files(contents)
    designs: Sequence[Inputs] = ()
    if resumption is not None and resumption.schema.kind == kind:
        _restore_fixed(contents, document, audit, resumption.schema)
        designs = resumption.designs()
        if kind == "study":
            _adopt_data_checksums(contents, resumption.schema, designs)
    if kind in ("anneal", "backtest"):
        problem = _stored_problem(contents, document)
        contents = _with_rows(contents, problem)
    fields = {}
    if kind == "anneal":
        if resumption is not None or not audit.lost:
            all_pass = audit_actions(contents, problem, audit)
            if audit.lost & _FROM_FILES and not all_pass:
                raise cannot_restore(contents, audit)
        contents = with_additions(contents, {"cautions": _cautions(document, problem)}, {})
        fields = _ladder_fields(contents, problem)
    if resumption is not None:
        retried = _out_of_memory(contents)
        audit.marked &= ~retried
        audit.whole &= ~retried
    obstacles = [obstacle for design in designs for obstacle in _obstacles(design.problem)]
    translation = TranslationNotes(
        audit.faults, tidy=False, obstacles=list(dict.fromkeys(obstacles))
    )
    return _with_checksums(contents, fields, audit, translation)


def _restore_fixed(contents: Contents, document: Section, audit: Audit, schema: Schema) -> None:
    """Stage the lost arrays as the input gives them, if anything can bear them out.

    Most follow from the input's keys, which are compared later. Data from a file need an anneal's
    actions, and nothing vouches for the values of a profile.
    """
    verifiable = contents.attrs["kind"] == "anneal" or "twin" in document
    if "value" in audit.lost or (audit.lost & _FROM_FILES and not verifiable):
        raise cannot_restore(contents, audit)
    # Its dates are all in days, as a schema's coordinates are.
    given = {name: array.values for name, array in schema.fixed.items()} | dict(schema.coords)
    for name in audit.lost:
        array = contents.fixed[name]
        values = given.get(name, np.empty(0))[: array.grid[0]]
        if values.shape != array.grid + array.record_shape:
            raise cannot_restore(contents, audit)
        array.stage(array.as_records(values))


def _stored_problem(contents: Contents, document: Section) -> Problem:
    """Return the problem on its even grid, with a row for each value that is not blank."""
    problem = CONVENTIONS.read_problem(document)
    grid = problem.timeline.grid
    values = contents.fixed["data"].read_all()
    series, points = np.nonzero(~np.isnan(values.T))
    periods = np.array([measurement.over for measurement in problem.measurements])
    rows = Observations(
        series=series,
        group=np.zeros_like(series),
        since=grid[points] - periods[series],
        time=grid[points],
        value=values[points, series],
        sigma=contents.fixed["data_sigma"].read_all()[points, series],
    )
    group = replace(problem.groups[0], times=grid, inputs=contents.fixed["input_data"].read_all())
    return replace(problem, groups=(group,), observations=rows)


def _with_rows(contents: Contents, problem: Problem) -> Contents:
    columns = {"observation": np.arange(len(problem.reports)), **stored_rows(problem)}
    arrays = {name: FixedArray(("observation",), values) for name, values in columns.items()}
    arrays["mesh"] = FixedArray(("time",), problem.times)
    return with_additions(contents, {}, arrays)


def _cautions(document: Section, problem: Problem) -> list[str]:
    remedy = "This store was begun before switches were located: run it with --overwrite."
    return [
        *(f"{doubt} {remedy}" for doubt in switch_cautions(problem)),
        *misreading_cautions(document, read_declared_problem(document), problem.reports),
    ]


def _ladder_fields(contents: Contents, problem: Problem) -> dict[str, tuple[Field, np.ndarray]]:
    """Return the fields of paths that were solved at each β's own R_f, and never finished."""
    precisions = list(
        map(problem.ladder.model_precision, contents.fixed["beta"].read_all().tolist())
    )
    never = np.zeros(contents.done.grid, dtype=bool)
    return {
        "stiffness": (Field(), np.broadcast_to(precisions, never.shape)),
        "integrated": (FLAG, never),
        "finished": (FLAG, never),
    }


def _out_of_memory(contents: Contents) -> Mask:
    """Return the results that were stored as failures, though they say nothing of the problem."""
    causes = contents.fields["cause"].read_all().astype(str)
    return np.any([np.strings.find(causes, words) >= 0 for words in _NO_MEMORY], axis=0)


def _with_checksums(
    contents: Contents,
    fields: Mapping[str, tuple[Field, np.ndarray]],
    audit: Audit,
    translation: TranslationNotes,
) -> Contents:
    """Add some fields, and the checksums of the fixed arrays and of the results that are whole."""
    index = contents.index
    grid = contents.done.grid
    chunk_grid = contents.done.chunk_grid
    count = len(contents.fields) + len(fields)
    arrays = {
        name: field_node(field, index, grid, chunk_grid) for name, (field, _) in fields.items()
    }
    arrays[CHECKSUMS] = checksums_node(index, (*grid, count), chunk_grid)
    fixed = {name: array.read_all() for name, array in contents.fixed.items()}
    document = revised(contents.document, arrays=arrays, fields=fields, fixed=fixed)
    contents = Contents(contents.path, contents.folder, document, translation)
    for name, values in fixed.items():  # a chunk that held the fill value alone had no file
        contents.fixed[name].stage(values)
    for name, (_, values) in fields.items():
        contents.fields[name].stage(values)
    checksums = np.full((*grid, count), NO_CHECKSUM, dtype=np.uint32)
    for column, array in enumerate(contents.fields.values()):
        if not array.record_bytes:
            checksums[audit.whole, column] = record_checksums(array.blank(1), _SALT)[0]
        for chunk in array.chunks():
            checksums[..., column][chunk.region] = checksums_in(chunk, audit.whole, _SALT)
    contents.checksums.stage(checksums)
    contents.done.stage(audit.marked)
    return contents


def _obstacles(problem: Problem) -> Iterator[str]:
    """Yield each way in which a problem, as it is read today, is not the one that was fitted."""
    faults = list(misreadings(problem, problem.reports))
    if problem.model.switches:
        faults.append("did not locate the switches of step()")
    elif problem.added_states:
        faults.append("added up totals over a period by another rule")
    if not _is_on_grid(problem):
        faults.append("kept one value for each time of the even grid, and had no other times")
    for fault in faults:
        yield f"the release that began it {fault}"


def _is_on_grid(problem: Problem) -> bool:
    """Return whether the mesh is the even grid, and no series has two values at one time."""
    grid = problem.timeline.grid
    if len(problem.times) != len(grid):
        return False
    if np.abs(problem.times - grid).max() > problem.timeline.resolution:
        return False
    return np.isfinite(gridded_rows(problem)[0]).sum() == len(problem.reports)


def _adopt_data_checksums(contents: Contents, schema: Schema, designs: Sequence[Inputs]) -> None:
    """Give each design of a study today's checksum of its data, if it has the data of then."""
    array = contents.fixed["data_checksum"]
    stored = array.read_all()
    if len(designs) == len(stored):
        same = stored == [_data_checksum(design) for design in designs]
        array.stage(np.where(same, schema.constants["data_checksum"][1], stored))


def _data_checksum(design: Inputs) -> int:
    """Return the checksum that this format had for the numbers that a design took from files."""
    problem = design.problem
    layout = Layout(problem)
    guess = np.full(layout.size, np.nan) if problem.guess is None else layout.vector(problem.guess)
    arrays = gridded_rows(problem) if design.twin is None else ()
    return zlib.crc32(b"".join(values.tobytes() for values in (*arrays, guess)))
