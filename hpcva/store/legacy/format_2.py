"""The translation of format 2, which has today's layout and checksums, but other conventions."""

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.toml.model.problem import read_problem
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.writing import from_text
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem
from hpcva.problem.running_totals import usual_period
from hpcva.simulate.switches import thresholds_in
from hpcva.store.contents import Contents
from hpcva.store.conventions import Conventions
from hpcva.store.legacy.additions import with_additions
from hpcva.store.legacy.misreadings import misreading_cautions
from hpcva.store.rows import read_rows
from hpcva.store.schema import FixedArray

_UNLOCATED = (
    "The release that began this store did not locate the crossings of a step() of a state, as "
    "this one does: run its input again with --overwrite."
)


def conventions(document: Section) -> Conventions:
    """Return the conventions of a store that has this input.

    Its mesh has no times for brief pulses. It has no score if its sigmas are given, and its shares
    of incomplete reports stand, though a completeness that comes from vintages is now another.
    """
    exempt = ["score", "observation_share"]
    if "as_of" in document.table("data"):
        exempt += [f"measurements.{name}.completeness" for name in document.table("measurements")]
    return Conventions(
        anneal={"mesh": "plain"},
        exempt=exempt,
        sigmas_from_data=True,
        totals_as_given=True,
        thresholds_ignored=True,
    )


def translated(contents: Contents) -> Contents:
    """Add the shares of incomplete reports, and an anneal's cautions about its conventions."""
    if "observation" not in contents.fixed:
        return contents
    document = from_text(contents.attrs["input"], str(contents.path))
    problem = read_problem(document, ignore_thresholds=True)
    reports = read_rows(contents.fixed, lambda name: contents.fixed[name].read_all())
    attributes = {}
    if contents.attrs["kind"] == "anneal":
        cautions = list(misreading_cautions(document, problem, reports))
        if not problem.model.discrete and thresholds_in(problem.model):
            cautions.append(_UNLOCATED)
        attributes["cautions"] = [*contents.attrs["cautions"], *cautions]
    arrays = {}
    if any(measurement.completeness for measurement in problem.measurements):
        arrays["observation_share"] = FixedArray(("observation",), _shares(problem, reports))
    return with_additions(contents, attributes, arrays)


def _shares(problem: Problem, reports: Observations) -> Floats:
    """Return each report's share of its final value, with ages counted back from [time] stop."""
    shares = []
    for series, measurement in enumerate(problem.measurements):
        rows = reports.of_series(series)
        shares.append(measurement.incomplete(rows, problem.timeline.stop, usual_period(rows)).share)
    return np.concatenate(shares)
