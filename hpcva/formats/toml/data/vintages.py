"""What a file's earlier versions show: when they came, and how complete the latest reports were.

A vintage is the data as they stood on one date. A report's age in a vintage is the number of
periods from its time to the latest time of that vintage.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.toml.data.data_file import DataFile
from hpcva.formats.toml.data.label_checks import typed_name
from hpcva.formats.toml.data.sources import Source
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.model.noise import ESTIMATE
from hpcva.formats.toml.model.problem import read_problem
from hpcva.formats.toml.syntax.merging import with_changes
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.problem import Problem

if TYPE_CHECKING:
    import pandas

_COMPLETE_AGE = 3  # periods, after which a report is taken as complete
_RECENT = 8  # of the complete reports, that show the shares: older ones may tell of other habits
_LARGEST_WEIGHT = 200  # a count beyond which a report's share is no better known
_FALSE_FACTOR = 3.0  # a report that is off by this factor from the usual share was false
_CHANCE_COUNT = 10  # a count that may be missing or in excess by chance
_LEAST_SHARE = 0.05  # since the fit divides a report by its share
_GREATEST_SHARE = 2.0  # revisions may lower a report, but hardly by half
_DECIMALS = 4  # with which a share and its SD are written into the input


def publication_times(document: Section, problem: Problem, source: Source) -> Floats:
    """Return the distinct times at which any measurement's rows were published, in order."""
    file = DataFile(document, problem, source)
    published = [file.vintages(series)[2] for series in range(len(problem.measurements))]
    return np.unique(np.concatenate(published))


def with_completeness(document: Section, source: Source) -> Section:
    """Return the document with numbers for each completeness that is to be estimated.

    How far each may be off is written under [forecast]. A backtest finds that anew on each date.
    """
    if "as_of" not in document.table("data"):
        return document
    elements = with_elements(document)
    keys = {
        name: typed_name(elements.indexing, name)
        for name, entry in elements.table("measurements").tables()
        if entry.values.get("completeness") == ESTIMATE
    }
    if not keys:
        return document
    unadjusted = with_elements(_with_shares(document, dict.fromkeys(keys.values(), False)))
    problem = read_problem(unadjusted)
    file = DataFile(unadjusted, problem, source)
    shares = {}
    sds = {}
    for series, measurement in enumerate(problem.measurements):
        if key := keys.get(measurement.name):
            revisions = _revisions(_versions(file, series), measurement.cumulative)
            by_age = [_estimate_share(*pair, measurement.family.discrete) for pair in revisions]
            shares[key] = [share for share, _ in by_age]
            sds[key] = [sd for _, sd in by_age]
    document = _with_shares(document, shares)
    if "backtest" in document:
        return document
    return with_changes(document, [(("forecast", "completeness_sd"), sds)], document.origin())


def _with_shares(document: Section, shares: Mapping[str, object]) -> Section:
    entries = {key: {"completeness": value} for key, value in shares.items()}
    return with_changes(document, [(("measurements",), entries)], document.origin())


def _versions(file: DataFile, series: int) -> "pandas.DataFrame":
    """Return every version of a series' rows: its `group`, `time`, `value` and time `published`."""
    import pandas

    table, times, published = file.vintages(series)
    values = table.columns[file.problem.measurements[series].column]
    columns = {"group": table.groups, "time": times, "published": published, "value": values}
    return pandas.DataFrame(columns)[np.isfinite(values + times)]


def _revisions(versions: "pandas.DataFrame", cumulative: bool) -> Iterator[tuple[Floats, Floats]]:
    """For each age from 0, yield recent complete reports as they stood at that age, and at last.

    Of a running total, those are its rises.
    """
    if versions.empty:
        return
    # The reporting triangle has a row for each vintage, and a column for each report.
    triangle = versions.groupby(["published", "group", "time"])["value"].sum()
    triangle = triangle.unstack(["group", "time"]).sort_index(axis=1).ffill()
    if cumulative:
        triangle = triangle.T.groupby(level="group").diff().T
    values = triangle.to_numpy()
    times = triangle.columns.get_level_values("time").to_numpy()
    period = np.median(np.diff(np.unique(times))) if np.ptp(times) else 1.0
    latest = versions.groupby("published")["time"].max().cummax().to_numpy()
    ages = np.round((latest[:, None] - times) / period)
    complete = ages[-1] >= _COMPLETE_AGE
    for age in range(_COMPLETE_AGE):
        vintages, reports = np.nonzero((ages == age) & complete & (values >= 0))
        early = values[vintages, reports]
        final = values[-1, reports]
        recent = np.isin(times[reports], np.unique(times[reports])[-_RECENT:])
        kept = recent & (final > 0)
        yield early[kept], final[kept]


def _estimate_share(early: Floats, final: Floats, counts: bool) -> tuple[float, float]:
    """Return the mean share s that early reports held, and the SD of a new report's share over s.

    Of n shares with the variance v, a new one differs from the mean as Student's t does, with the
    variance v (n + 1) / (n − 3). The binomial part of that, s (1 − s) / count, is taken off for
    counts, whose own noise holds it. A report that was false, and not just incomplete, is left out.
    With no reports, the share is 1.
    """
    if not len(final):
        return 1.0, 0.0
    usual = np.quantile(early / final, 0.5, method="lower") * final
    slack = _CHANCE_COUNT if counts else 0
    sound = (early <= _FALSE_FACTOR * usual + slack) & (usual <= _FALSE_FACTOR * early + slack)
    final = final[sound]
    shares = early[sound] / final
    weights = np.minimum(final, _LARGEST_WEIGHT)
    mean = np.average(shares, weights=weights)
    variance = np.average((shares - mean) ** 2, weights=weights)
    variance *= (len(shares) + 1) / max(len(shares) - 3, 1)
    if counts:
        variance -= max(mean * (1 - mean), 0) * np.average(1 / final, weights=weights)
    share = float(np.clip(mean, _LEAST_SHARE, _GREATEST_SHARE))
    relative_sd = float(np.sqrt(max(variance, 0))) / share
    return round(share, _DECIMALS), round(relative_sd, _DECIMALS)
