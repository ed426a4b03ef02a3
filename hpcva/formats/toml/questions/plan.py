"""The file of `hpcva plan`: what is to be known, what could be measured, and at what cost."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.toml.model.noise import ESTIMATE
from hpcva.formats.toml.questions.grafting import origin_in
from hpcva.formats.toml.questions.outcomes import Outcomes, as_measurements, chosen_groups
from hpcva.formats.toml.questions.scenarios import ScenarioReader, read_span
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_time
from hpcva.problem.families import SIGMA_KEYS
from hpcva.problem.measurements import Measurement
from hpcva.problem.model import names_in
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Brief, Candidates, Question
from hpcva.problem.timeline import Timeline

MAX_CANDIDATES = 5_000
MAX_TARGETS = 50
_OFFER_KEYS = ("times", "cost", "groups")
_SERIES_KEYS = (
    *("of", "noise", *SIGMA_KEYS, "dispersion", "df", "trials", "rounded"),
    *("over", "delay", "before_events"),
)
_SERIES = "option {}"  # the name of an option's measurement, which no other has
_ROUNDING = 1e-9  # of `every`, by which its last time may pass the end
_TIMES = "a list of times, or a table such as { every = 7 }"


def read_plan(section: Section, document: Section, fit: Problem) -> tuple[Question, Brief]:
    """Return the question that a plan's file asks of a fit and its input, and what to achieve."""
    section.allow("until", "budget", "targets", "options")
    span = read_span(section, fit)
    targets = Outcomes(_as_table(section), document, fit, "sd")
    options = section.table("options")
    if not list(options):
        raise section.error(
            "options", "is missing. Offer one, as in x = { sigma = 1, times = [1, 2], cost = 1 }."
        )
    entries = {name: _series_keys(entry) for name, entry in options.tables()}
    series = as_measurements(document, options, entries)
    grafts = {
        _SERIES.format(name): ({"of": name, **entry.values}, origin_in(series, name))
        for name, entry in series.tables()
    }
    question = ScenarioReader(document, fit, span, targets, grafts).question({})
    candidates: list[Candidates] = []
    for name in series:
        entry = options.table(series.written_key(name))
        measurement = question.scenarios[0].series(_SERIES.format(name))
        candidates += _candidates(name, entry, measurement, fit, span)
        if sum(len(each.times) for each in candidates) > MAX_CANDIDATES:
            raise entry.error("times", f"this makes over {MAX_CANDIDATES:,} choices. Offer fewer.")
    question = replace(question, candidates=tuple(candidates))
    return question, _read_brief(section, targets, question, fit)


def _as_table(section: Section) -> Section:
    """Return [targets]. With a budget, a list of names will do."""
    if not isinstance(section.values.get("targets"), list):
        return section.table("targets", "{ beta = { sd = 0.01 } }")
    names = section.texts("targets")
    return replace(section, values={name: {} for name in names}, path=("targets",))


def _series_keys(entry: Section) -> dict[str, object]:
    """Return the keys by which an option is a measurement, all of whose noise must be known."""
    entry.allow(*_SERIES_KEYS, *_OFFER_KEYS)
    for key in (*SIGMA_KEYS, "dispersion"):
        if entry.values.get(key) == ESTIMATE:
            raise entry.error(key, "cannot be estimated before there are data. Give a number.")
    for key in ("trials", "over"):
        if key in entry:
            entry.positive(key)
    return entry.without(*_OFFER_KEYS)


def _candidates(
    name: str, entry: Section, measurement: Measurement, fit: Problem, span: Timeline
) -> Iterator[Candidates]:
    if measurement.estimated:
        raise entry.error(measurement.estimated[0], "is missing. Give a number.")
    times = _read_times(entry, replace(span, start=span.start + float(measurement.over)))
    steps = (times - span.start) / (span.step or 1)
    if fit.model.discrete and np.abs(steps - steps.round()).max() > span.rounding:
        raise entry.error("times", "must fall on the map's steps. Move them.")
    cost = entry.positive("cost", 1.0)
    for index in chosen_groups(entry, fit):
        yield Candidates(fit.groups[index].labelled(name), measurement.name, index, times, cost)


def _read_times(entry: Section, span: Timeline) -> Floats:
    """Read an option's times, which must lie within a span. One that is repeated is a replicate."""
    if isinstance(entry.values.get("times"), dict):
        table = entry.table("times").allow("every", "from", "until")
        every = table.duration("every")
        first = read_time(span, table, "from") if "from" in table else span.start
        last = read_time(span, table, "until") if "until" in table else span.stop
        count = math.floor((last - first) / every + _ROUNDING) + 1
        if count > MAX_CANDIDATES:
            raise table.error("every", f"gives over {MAX_CANDIDATES:,} times. Lengthen it.")
        times = first + every * np.arange(count)
    else:
        times = np.sort([read_time(span, item, "times") for item in entry.items("times")])
    if not len(times):
        raise entry.error("times", f"has none. Give {_TIMES}.")
    if len(outside := times[~span.covers(times)]):
        raise entry.error(
            "times",
            f"{span.label(outside[0])} is outside the time span, which for this option runs from "
            f"{span.label(span.start)} to {span.label(span.stop)}. Leave it out, or set a later "
            "until at the top of the file.",
        )
    return times.clip(span.start, span.stop)


def _read_brief(section: Section, targets: Outcomes, question: Question, fit: Problem) -> Brief:
    if len(question.outcomes) > MAX_TARGETS:
        raise section.error("targets", f"these make over {MAX_TARGETS}. Name fewer, or their sum.")
    budget = section.positive("budget", math.inf)
    scales = set(fit.noise_only_unknowns(fit.measurements))
    goals = []
    for outcome in question.outcomes:
        entry = targets.entry(outcome.name)
        if "sd" not in entry and "budget" not in section:
            raise entry.error("sd", "is missing. Give the SD that is wanted, or a budget.")
        if noise := names_in([question.scenarios[0].formulas[outcome.name]]) & scales:
            raise entry.error(
                None, f"{min(noise)} only sets the size of noise, which is not planned. Remove it."
            )
        goals.append(entry.positive("sd", math.nan))
    return Brief(np.array(goals), budget)
