"""An input, read whole and validated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from hpcva.arrays import Floats, Indices
from hpcva.formats.toml.data.clocks import on_data_clock
from hpcva.formats.toml.data.data_file import DataFile
from hpcva.formats.toml.data.label_checks import blank_elements
from hpcva.formats.toml.data.reading import read_data
from hpcva.formats.toml.data.repeated_cautions import merged
from hpcva.formats.toml.data.sources import Source
from hpcva.formats.toml.data.vintages import publication_times, with_completeness
from hpcva.formats.toml.expansion.group_tables import written_out
from hpcva.formats.toml.expansion.index_tables import with_index_tables
from hpcva.formats.toml.forecast.hub import read_hub, with_rules_located
from hpcva.formats.toml.forecast.knowledge import check_forecast_table, with_later_rows
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.model.checks import check_steady_states, check_troughs, switch_cautions
from hpcva.formats.toml.model.flow_checks import flow_cautions
from hpcva.formats.toml.model.problem import check_tables, read_problem
from hpcva.formats.toml.model.random_checks import check_random_data
from hpcva.formats.toml.model.reporting_checks import reporting_cautions
from hpcva.formats.toml.model.workload import kind_of
from hpcva.formats.toml.start import Earlier, read_guess
from hpcva.formats.toml.syntax.locations import locate
from hpcva.formats.toml.syntax.merging import with_changes
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import aligned
from hpcva.formats.toml.twin.reports import Twin
from hpcva.problem.problem import Problem
from hpcva.simulate.ranges import with_ranges
from hpcva.simulate.twin import with_memories_filled

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class Inputs:
    """What an input comes to. The estimator gets `problem`, and never `twin` or `truth`.

    Attributes:
        name: The experiment's name.
        document: The input, with what its files say of indices, groups and events written out.
        problem: The problem, with its data and its meshes.
        twin: What simulated its data, unless they were measured.
        cautions: What was assumed in reading it, and what may be wrong with it.
        truth: A twin's true vector.
        vintages: For a backtest, the times at which its data were published.
        unused_rows: The series, the reason and the count of the rows that are left out.
        source: How a message names the file or frame of its data.
        lines: The line of each report there, unless the data are simulated.
    """

    name: str
    document: Section
    problem: Problem
    twin: Twin | None
    cautions: list[str]
    truth: Floats | None = None
    vintages: Floats | None = None
    unused_rows: Sequence[Mapping[str, Any]] = ()
    source: str = ""
    lines: Indices | None = None

    def replicate(self, number: int) -> tuple[Problem, Floats | None]:
        """Return the problem with a draw of a twin's noise, and its true vector. Its own is 0."""
        if self.twin is None or number == 0:
            return self.problem, self.truth
        drawn, truth = self.twin.draw(self.twin.seed + number)
        problem = with_ranges(self.problem.given(drawn.reports))
        return problem, with_memories_filled(problem, truth)


def read_inputs(
    name: str,
    document: Section,
    frame: "pandas.DataFrame | None" = None,
    earlier: Earlier | None = None,
    ignore_thresholds: bool = False,
) -> Inputs:
    """Read an input with its data, and check all of it.

    A `frame` stands in for the data file, and `earlier` reads the store that [start] may name.
    `ignore_thresholds` is a convention of the store that the input is to resume.
    """
    written, source, cautions = with_groups(document, frame)
    document = with_elements(written)
    problem = read_problem(document, ignore_thresholds)
    if ("data" in document) == ("twin" in document):
        raise document.error(None, "give either [data] with a file, or [twin] to simulate data.")
    twin = None
    truth = None
    data_source = ""
    lines = None
    unused_rows: list[dict[str, Any]] = []
    if source is None:
        twin = Twin(document, problem)
        problem, truth = twin.draw(twin.seed)
        data_cautions = twin.cautions
    else:
        file = DataFile(document, problem, source)
        if blank := blank_elements(file):  # so that no later step meets a series with no values
            dropped = ("measurements",), dict.fromkeys(blank, False)
            written = with_changes(written, [dropped], written.origin())
            inputs = read_inputs(name, written, frame, earlier, ignore_thresholds)
            reason = "all blank, so that the series is not fitted"
            unused_rows = [{"series": x, "reason": reason, "rows": n} for x, n in blank.items()]
            return replace(
                inputs,
                cautions=[*dict.fromkeys(cautions + inputs.cautions)],
                unused_rows=[*unused_rows, *inputs.unused_rows],
            )
        data = read_data(file)
        problem = data.problem
        data_cautions = data.cautions
        unused_rows = data.unused_rows
        data_source = data.source
        lines = data.lines
    problem = with_ranges(replace(problem, guess=read_guess(document, problem, earlier)))
    check_random_data(document, problem)
    check_steady_states(document, problem)
    check_troughs(document, problem)
    read_hub(document, problem)  # for its checks
    check_forecast_table(document, problem)
    cautions += [*data_cautions, *switch_cautions(problem), *flow_cautions(document, problem.model)]
    cautions += [*reporting_cautions(problem), *document.cautions()]
    vintages = None
    if source is not None:
        kind = kind_of(document)
        if kind == "anneal" and problem.model.inputs:
            written = with_later_rows(written, problem, data.signals)
        if kind == "backtest" and "as_of" in document.table("data"):
            vintages = publication_times(document, problem, source)
    return Inputs(
        name=name,
        document=written,
        problem=problem,
        twin=twin,
        cautions=merged(cautions) if problem.model.indexing.labels else [*dict.fromkeys(cautions)],
        truth=None if truth is None else with_memories_filled(problem, truth),
        vintages=vintages,
        unused_rows=unused_rows,
        source=data_source,
        lines=lines,
    )


def with_groups(
    document: Section, frame: "pandas.DataFrame | None"
) -> tuple[Section, "Source | None", list[str]]:
    """Return the document with what its files say written out, its data's source, and cautions."""
    check_tables(document)
    source: Source | None = frame
    if frame is not None:
        document = _for_frame(document, frame)
    elif "data" in document:
        source = locate(document.table("data"), "file")
    document = aligned(document)
    if source is not None:
        document = on_data_clock(document, source)
    document, index_cautions = with_index_tables(document)
    document, cautions = written_out(with_rules_located(document), source)
    if source is not None:
        document = with_completeness(document, source)
    return document, source, index_cautions + cautions


def _for_frame(document: Section, frame: Any) -> Section:
    """Return the document with a [data] table, and without the twin that the frame replaces."""
    if not hasattr(frame, "iloc") or frame.ndim != 2:
        raise document.error(None, "data must be a pandas DataFrame. For a file, set data.file.")
    kept = {key: document.values[key] for key in document if key != "twin"}
    return replace(document, values={"data": {}} | kept)
