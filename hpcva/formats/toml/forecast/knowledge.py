"""The keys of [forecast] that say what is known of the time after the fit.

An input's later rows are written out under [forecast] in the resolved input. So a store needs no
file for its forecast, and rows that change or are added there leave its fit valid.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcva.errors import suggest
from hpcva.formats.toml.data.gaps import worst_gap
from hpcva.formats.toml.data.meshes import Sampled
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.syntax.merging import with_changes
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_time
from hpcva.formats.toml.twin.truth import Truth
from hpcva.problem.forecast import Knowledge, LaterInput
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import Timeline

_KEYS = ("drift", "hub", "planned", "keep_reports", "later", "completeness_sd")
_MOST_ROWS = 100_000  # of all inputs and groups, since they are parsed whenever a store is opened
_LEAST_ROWS = 1_000  # that one input of one group may keep, however many there are

_LaterInputs = dict[tuple[str, int], LaterInput]  # by an input's name and group


def check_forecast_table(document: Section, problem: Problem) -> None:
    """Check the keys of [forecast] as the input is read, so that no fit is made in vain."""
    section = document.table("forecast").allow(*_KEYS)
    section.flag("keep_reports")
    measured = [measurement.name for measurement in problem.measurements]
    section.table("completeness_sd").allow(*measured)
    plannable = list(document.table("events"))
    for _, group in document.table("group").tables():
        plannable += group.table("events")
    plannable += problem.model.given_inputs
    for name in section.texts("planned"):
        if name not in plannable:
            raise section.error(
                "planned", f"{name!r} is not an event or an input. {suggest(name, plannable)}"
            )


def check_random_forecast(document: Section, problem: Problem) -> None:
    """Refuse what a random model's forecast cannot carry, though its fit needs none of it."""
    section = document.table("forecast")
    if problem.model.process and section.table("completeness_sd").values:
        raise section.error(
            "completeness_sd",
            "a random model's forecast cannot carry the doubt of a completeness. Remove this, and "
            'give the shares as numbers in place of "estimate"; or stop before the incomplete '
            "reports.",
        )


def with_later_rows(
    document: Section, problem: Problem, signals: Mapping[str, list[Sampled]]
) -> Section:
    """Return the document with what each input does after the fit, as far as that is known.

    `signals` has each input in each group, as it was read with the data.
    """
    most = max(_MOST_ROWS // (len(signals) * len(problem.groups)), _LEAST_ROWS)
    elements = with_elements(document)
    filled = elements.table("data").texts("fill")
    entries = []
    for name, by_group in signals.items():
        for group, signal in zip(problem.groups, by_group, strict=True):
            keys = _rows_from(signal, problem.timeline.stop, most)
            listed = name in elements.table("group").table(group.label).table("inputs")
            if (
                not listed
                and name not in filled
                and (hole := _first_hole(signal, problem.timeline))
            ):
                keys["hole"] = hole
            if keys:
                entries.append({"input": name, "group": group.label, **keys})
    return with_changes(document, [(("forecast", "later"), entries)], document.origin())


def _rows_from(signal: Sampled, first: float, most: int) -> dict[str, Any]:
    """Return an input's rows from a time on as keys, or none if it stays level.

    If there are more than `most`, the rest are dropped, and the key `cut` says so.
    """
    corners = signal.corners
    times = np.r_[first, corners[corners > first]]
    values = signal(times)
    if not np.ptp(values):
        return {}
    return {"at": times[:most], "values": values[:most], "cut": len(times) > most}


def _first_hole(signal: Sampled, timeline: Timeline) -> list[float] | None:
    """Return the ends of the first gap after the fit across which an input cannot be guessed.

    Only a forecast that reaches into it is refused.
    """
    hole = None
    until = signal.times[-1]
    while until > timeline.stop + timeline.resolution:
        gap = worst_gap(signal, np.empty(0), replace(timeline, start=timeline.stop, stop=until))
        if gap is None:
            break
        hole = [float(gap.since), float(gap.until)]
        until = gap.since
    return hole


def lacks_later_rows(document: Section, problem: Problem) -> bool:
    """Return whether a store was written without saying what its inputs do after the fit."""
    has_measured_inputs = "twin" not in document and bool(problem.model.given_inputs)
    return has_measured_inputs and "later" not in document.table("forecast")


def read_knowledge(
    document: Section, problem: Problem, length: float, date: float | None = None
) -> Knowledge:
    """Read what a forecast of this length knows. A backtest gives the `date` of its data."""
    document = with_elements(document)
    section = document.table("forecast")
    planned = frozenset(section.texts("planned"))
    end = problem.timeline.stop + length
    if "twin" in document:
        names = [name for name in problem.model.given_inputs if date is None or name in planned]
        inputs = _twin_inputs(document, problem, names, end)
    else:
        inputs = _measured_inputs(section, problem, end)
    if date is None and "known_on" in document.table("data"):
        date = read_time(problem.timeline, document.table("data"), "known_on")
    check_random_forecast(document, problem)
    sds = section.table("completeness_sd")
    return Knowledge(
        inputs=inputs,
        known_on=np.inf if date is None else date,
        planned=planned,
        completeness_sd={name: tuple(sd.number(name) for sd in sds.items(name)) for name in sds},
        keep_reports=section.flag("keep_reports"),
    )


def _twin_inputs(document: Section, problem: Problem, names: list[str], end: float) -> _LaterInputs:
    """Return some of a twin's inputs as their formulas give them, up to the time `end`."""
    if not names:
        return {}
    longer = replace(problem, timeline=replace(problem.timeline, stop=end))
    inputs = {}
    for group, signals in enumerate(Truth(document, longer).signals):
        for name, signal in zip(problem.model.given_inputs, signals, strict=True):
            if name in names:
                inputs[name, group] = LaterInput(signal, signal.corners)
    return inputs


def _measured_inputs(section: Section, problem: Problem, end: float) -> _LaterInputs:
    """Read the rows that `with_later_rows` wrote. Raise InputError if they fail before `end`."""
    timeline = problem.timeline
    labels = [group.label for group in problem.groups]
    inputs = {}
    for item in section.items("later"):
        entry = item.table("later")
        name = entry.text("input")
        group = labels.index(entry.text("group"))
        if "hole" in entry and end > entry.array("hole")[0] + timeline.resolution:
            since, until = map(timeline.label, entry.array("hole"))
            raise section.error(
                None,
                f"the input {problem.groups[group].labelled(name)} has no value between {since} "
                f"and {until}, and varies too much to guess it. Fill it in, or set [data] fill = "
                f'["{name}"], and run the input again, which keeps the fit.',
            )
        if "at" not in entry:
            continue
        times = np.array(entry.array("at"), dtype=float)
        if entry.flag("cut") and end > times[-1]:
            raise section.error(
                None,
                f"the rows of the input {name} are kept up to {timeline.label(times[-1])} only. "
                "Shorten the horizon, or give the input fewer rows.",
            )
        held = timeline.resolution if name in problem.model.held else None
        signal = Sampled(times, np.array(entry.array("values"), dtype=float), held)
        inputs[name, group] = LaterInput(signal, signal.corners)
    return inputs
