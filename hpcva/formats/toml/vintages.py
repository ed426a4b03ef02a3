"""What a file's earlier versions show: when they came, and how complete the latest reports were."""

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.formats.toml.data import DataFile
from hpcva.formats.toml.document import override
from hpcva.formats.toml.noise import ESTIMATE
from hpcva.formats.toml.problem import read_problem
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.sources import Source
from hpcva.problem.problem import Problem

_AGES = 3  # periods, after which a report is taken as complete
_RECENT = 8  # the last so many of the reports that are that old show the shares
_SURE = 200  # a count beyond which a report's share is no better known


def publication_times(document: Section, problem: Problem, source: Source) -> Floats:
    file = DataFile(document, problem, source)
    return np.unique(
        np.concatenate([file.vintages(i)[2] for i in range(len(problem.measurements))])
    )


def with_completeness(document: Section, source: Source) -> Section:
    """The document with numbers for each completeness that is to be estimated."""
    entries = document.table("measurements").tables()
    keys = [
        ("measurements", name, "completeness")
        for name, entry in entries
        if entry.values.get("completeness") == ESTIMATE
    ]
    if not keys or "as_of" not in document.table("data"):
        return document
    plain = override(document, [(key, False) for key in keys], document.origin())
    problem = read_problem(plain)
    file, found = DataFile(plain, problem, source), []
    for index, measurement in enumerate(problem.measurements):
        if (key := ("measurements", measurement.name, "completeness")) in keys:
            table, times, published = file.vintages(index)
            values = table.columns[measurement.column]
            kept = np.isfinite(values + times)
            rows = table.groups[kept], times[kept], published[kept], values[kept]
            found.append((key, _shares(*rows, measurement.cumulative, problem.timeline.stop)))
    return override(document, found, document.origin())


def _shares(
    groups: Indices, times: Floats, published: Floats, values: Floats, cumulative: bool, stop: float
) -> list[float]:
    """Of the report at `stop`, the one before, and so on: those of earlier reports at the same age.

    A report's age is its vintage's latest time less its own. Without any evidence the share is 1.
    """
    import pandas

    period = np.median(np.diff(np.unique(times))) if np.ptp(times) else 1.0
    frame = pandas.DataFrame({"group": groups, "time": times, "published": published, "x": values})
    table = frame.groupby(["published", "group", "time"]).x.sum().unstack(["group", "time"])
    table, shares = table.sort_index(axis=1).ffill(), []
    if cumulative:
        table = table.T.groupby(level="group").diff().T
    columns = table.columns.get_level_values("time").to_numpy()
    newest = frame.groupby("published").time.max().cummax().to_numpy()
    ages, final = np.round((newest[:, None] - columns) / period), table.to_numpy()[-1]
    for age in range(round((newest[-1] - stop) / period), _AGES):
        vintage, report = np.nonzero((ages == age) & (ages[-1] >= _AGES) & (table.to_numpy() >= 0))
        recent = np.isin(columns[report], np.unique(columns[report])[-_RECENT:]) & (
            final[report] > 0
        )
        first, whole = table.to_numpy()[vintage, report][recent], final[report][recent]
        share = np.average(first / whole, weights=np.minimum(whole, _SURE)) if len(whole) else 1
        shares.append(round(float(np.clip(share, 0.05, 2)), 4))
    return shares or [1.0]
