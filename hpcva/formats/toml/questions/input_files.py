"""A scenario's `data`: a file whose columns take the place of some of the model's inputs."""

from dataclasses import replace

import numpy as np

from hpcva.formats.tables import TableReader
from hpcva.formats.toml.data.data_file import DataFile
from hpcva.formats.toml.data.input_rows import InputRows
from hpcva.formats.toml.data.sources import FILE_KEYS, TIME_KEYS, table_options
from hpcva.formats.toml.syntax.locations import locate
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.forecast import LaterInput
from hpcva.problem.indices import family_of
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import Timeline


def read_input_file(
    scenario: Section, document: Section, fit: Problem, span: Timeline
) -> dict[tuple[str, int], LaterInput]:
    """Return the inputs that a scenario's file has, by name and group.

    The file is read as the fit's own is, and by default has the same columns of time. Without the
    column of the groups' labels, it holds for every group.
    """
    if "data" not in scenario:
        return {}
    section = _reading_keys(scenario, document.table("data"))
    path = locate(section, "file")
    columns = list(dict.fromkeys(map(family_of, fit.model.given_inputs)))
    if not columns:
        raise scenario.error("data", "gives inputs, and the model has none. Use changes or events.")
    by = document.table("groups").text("by", "")
    header = TableReader(path, [], [], table_options(section, span), [*columns, by]).present
    names = [name for name in fit.model.given_inputs if family_of(name) in header]
    if not names:
        listed = ", ".join(columns)
        raise scenario.error("data", f"{path} has no column of an input. Name one after {listed}.")

    is_grouped = bool(by) and by in header
    dropped = ("group", "forecast", *(() if is_grouped else ("groups",)))
    values = document.without(*dropped) | {"data": section.values}
    origin = replace(scenario.origin(), table=section.path)
    origins = {key: each for key, each in document.origins.items() if key[:1] != ("data",)}
    model = replace(fit.model, inputs=tuple(names), lagged={})
    problem = replace(fit, model=model, timeline=span, measurements=())
    reading = replace(document, values=values, origins=origins | {("data",): origin})
    rows = InputRows(DataFile(reading, problem, path))

    inputs = {}
    for name in names:
        signals = rows.column(name)
        for index, group in enumerate(fit.groups):
            signal = signals[group.label if is_grouped else ""]
            if len(signal.times) and signal.times[0] < span.stop:
                inputs[name, index] = LaterInput(signal, np.r_[signal.times[0], signal.corners])
    if not inputs:
        raise scenario.error(
            "data",
            f"{path} has no value within the time span, which ends at "
            f"{span.label(span.stop)}. Give one, or set a later until at the top of the file.",
        )
    return inputs


def _reading_keys(scenario: Section, fitted: Section) -> Section:
    """Return `data` as a table, though it may be just a file's name."""
    given = scenario.values["data"]
    section = replace(scenario, values={"data": {"file": given}} if isinstance(given, str) else {})
    section = (section if section.values else scenario).table("data", '{ file = "inputs.csv" }')
    section.allow(*FILE_KEYS, *TIME_KEYS, "repeats", "fill")
    usual = {key: fitted.values[key] for key in TIME_KEYS if key in fitted}
    return section if "time" in section else replace(section, values=usual | {**section.values})
