"""The [data] table: measured series and inputs from a file, at the times when they were taken."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcva.arrays import Indices
from hpcva.formats.toml.data.data_file import DataFile
from hpcva.formats.toml.data.input_rows import InputRows
from hpcva.formats.toml.data.label_checks import check_labels
from hpcva.formats.toml.data.measured_rows import MeasuredRows
from hpcva.formats.toml.data.meshes import Sampled, meshed, unresolved
from hpcva.formats.toml.data.nonmem import Records
from hpcva.formats.toml.data.sources import times_of
from hpcva.formats.toml.data.suitability import check_rises, restatements
from hpcva.formats.toml.model.checks import check_early_events
from hpcva.formats.toml.model.map_totals import check_flows
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem

_LABELS_SHOWN = 200  # characters of the labels of groups, in one caution


@dataclass(frozen=True, kw_only=True)
class FileData:
    """What a data file gives a problem."""

    problem: Problem  # with its data and its meshes
    source: str  # as messages name it
    lines: Indices  # of the problem's reports there
    cautions: list[str]
    unused_rows: list[dict[str, Any]]
    signals: dict[str, list[Sampled]]  # each input in each group, with its rows after the fit too


def read_data(file: DataFile) -> FileData:
    """Read a problem's measurements and inputs, and lay its meshes."""
    document = file.document
    problem = file.problem
    check_early_events(document, problem)
    check_flows(document, problem)
    check_labels(file)
    measured = MeasuredRows(file)
    inputs = InputRows(file)
    rows = Observations.joined([measured.observations(i) for i in range(len(problem.measurements))])
    signals = {name: inputs.signals(name) for name in problem.model.given_inputs}
    by_group = [[signals[name][group] for name in signals] for group in range(len(problem.groups))]
    cautions = [
        *file.cautions,
        *measured.cautions,
        *inputs.cautions,
        *_doses_without_events(file),
        *_groups_without_data(file, rows),
    ]
    problem = meshed(document, problem, rows, by_group)
    with np.errstate(all="ignore"):  # for rises that the check then refuses
        problem = problem.given(problem.observations)
    check_rises(document.table("measurements"), problem)
    measured.unused.add_unfitted(problem)
    cautions += [*restatements(problem), *unresolved(problem, by_group)]
    return FileData(
        problem=problem,
        source=file.reader.source,
        lines=np.concatenate(measured.lines),
        cautions=cautions,
        unused_rows=measured.unused.listed(),
        signals=signals,
    )


def _doses_without_events(file: DataFile) -> Iterator[str]:
    """Yield a caution if the input has no events, and the table has more than a first bolus."""
    if "AMT" not in file.reserved or any(g.declared_events for g in file.problem.groups):
        return
    table = file.reader.table(file.reserved_columns(["AMT", "RATE", "ADDL"]), groups=file.groups)
    records = Records(file.reader, table, file.reserved)
    times = times_of(table, file.timeline)
    later = (times > file.timeline.start) | (records["RATE"] != 0) | (records["ADDL"] != 0)
    lines = table.lines[(records["AMT"] != 0) & later & file.timeline.covers(times)]
    if len(lines):
        yield (
            f"{table.source}: line {lines[0]} has a dose (AMT), but the input has no [events], so "
            'it is not given. Add an event with columns = ["AMT"].'
        )


def _groups_without_data(file: DataFile, rows: Observations) -> Iterator[str]:
    groups = enumerate(file.problem.groups)
    if labels := [group.label for index, group in groups if index not in rows.group]:
        listed = ", ".join(labels)[:_LABELS_SHOWN]
        yield f"{file.reader.source}: these groups have no data: {listed}."
