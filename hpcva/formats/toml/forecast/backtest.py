"""The [backtest] table, and the input of each of its dates."""

import math
from dataclasses import replace

import numpy as np

from hpcva.arrays import nearest
from hpcva.errors import suggest
from hpcva.formats.subscripts import name_or_family
from hpcva.formats.toml.forecast.knowledge import check_random_forecast
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.model.report_grids import step_of_reports
from hpcva.formats.toml.model.reporting_delays import delay_moments
from hpcva.formats.toml.syntax.document import override
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_steps, read_time
from hpcva.problem.forecast import BASELINES, Backtest, Horizon
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import Timeline

_BACKTEST_KEYS = (
    "from",
    "until",
    "every",
    "horizon",
    "targets",
    "cumulative",
    "window",
    "delay",
    "compare",
    "baseline",
)
_RESERVED_NAMES = ("model", "dates", "count", "horizon", *BASELINES)  # keys beside a forecaster's
_FEWEST_STEPS = 2  # of the fit before the first forecast date
_RUN_IN_SDS = 3  # past the mean of a reporting delay, beyond which about 1% of it lies
_WRITTEN_OUT = ("groups", "group", "events")  # the tables that reading an input fills from files


def read_backtest(document: Section, problem: Problem) -> Backtest:
    """Read the [backtest] table. The files of other forecasters are not opened."""
    section = document.table("backtest").allow(*_BACKTEST_KEYS)
    step = problem.timeline.step
    if step is None:
        raise section.error(
            None, "forecasts are made and scored on an even grid. Give [time] a step."
        )
    _check_backtest(document, problem)
    if (needed := step_of_reports(section, "horizon", problem, step)) != step:
        raise document.table("time").error(
            "step", f"must be whole steps of a delay's weights in a backtest. Make it {needed:g}."
        )
    horizon = Horizon(step, read_steps(step, section, "horizon"))
    labels = problem.series_labels
    declared = [
        label for label, (series, _) in labels.items() if problem.measurements[series].cumulative
    ]
    origins = _origins(section, problem, horizon)
    if problem.model.process:
        _check_random(document, problem, origins)
    return Backtest(
        origins=origins,
        horizon=horizon,
        targets=_series_labels(section, "targets", problem) or tuple(labels),
        cumulative=tuple(
            dict.fromkeys([*_series_labels(section, "cumulative", problem), *declared])
        ),
        window=step * read_steps(step, section, "window") if "window" in section else None,
        run_in=_run_in(problem, step),
        delay=section.positive("delay") if section.number("delay", 0) else 0.0,
        baseline=section.choice("baseline", [*BASELINES, *section.table("compare")], BASELINES[0]),
    )


def input_on_date(
    given: Section, resolved: Section, timeline: Timeline, plan: Backtest, origin: float
) -> Section:
    """Return the input of one date's fit, which reads only what was known on that date.

    It is the backtest's input as it was `given`, with the groups and events of the `resolved` one.
    So what is estimated while an input is read, such as a completeness, is estimated anew.
    """
    written_out = {key: resolved.values[key] for key in _WRITTEN_OUT if key in resolved}
    document = replace(given, values={**given.values, **written_out})
    first = origin - (plan.window or np.inf)
    start = max(timeline.start, first - plan.run_in)
    changes = [
        (("time", "start"), timeline.moment(start)),
        (("time", "stop"), timeline.moment(origin)),
        (("data", "known_on"), timeline.moment(origin + plan.delay)),
        (("backtest",), False),
        (("start", "file"), False),
        (("start", "store"), False),
    ]
    data = given.table("data")
    own_first = read_time(timeline, data, "from") if "from" in data else timeline.start
    if plan.run_in and first > max(own_first, timeline.start):
        changes.append((("data", "from"), timeline.moment(first)))
    return override(document, changes, document.origin())


def _run_in(problem: Problem, step: float) -> float:
    """Return how long before a window its fit begins, since its reports count what came earlier.

    It is an even number of steps, as the scheme "simpson-hermite" needs.
    """
    longest = 0.0
    for measurement in problem.measurements:
        (_, mean), (_, sd) = delay_moments(problem, measurement, problem.groups)
        longest = max(longest, mean + _RUN_IN_SDS * sd)
    return 2 * step * math.ceil(min(longest, problem.timeline.length) / (2 * step))


def _check_random(document: Section, problem: Problem, origins: range) -> None:
    """Check that a random model can be stopped on each date, and run on by the grid's steps."""
    check_random_forecast(document, problem)
    timeline = problem.timeline
    dates = timeline.grid[origins]
    misses = [group.times[nearest(group.times, dates)] - dates for group in problem.groups]
    too_long = (problem.model.euler or 0) > (timeline.step or 0) + timeline.resolution
    if too_long or np.abs(misses).max() > timeline.resolution:
        raise document.table("model").error(
            "euler", "in a backtest, [time] step must be a whole number of these. Change either."
        )


def _check_backtest(document: Section, problem: Problem) -> None:
    """Check that the rest of an input suits a backtest, and that no reserved name is used."""
    section = document.table("backtest")
    if np.isinf(problem.observations.time).any():
        raise section.error(None, "a steady state is known on no date. Leave its measurements out.")
    for name, constraint in with_elements(document).table("constraints").tables():
        if constraint.text("at", None) == "end":
            raise constraint.error(
                "at", f"it would move to each forecast date. Set {name} = false."
            )
    compare = section.table("compare")
    for name in compare:
        if name in _RESERVED_NAMES:
            raise compare.error(name, "is a name of hpcva's own. Choose another.")
    for key in ("window", "delay"):
        if key in section and "twin" in document:
            raise section.error(key, "is for measured data. Remove it.")


def _origins(section: Section, problem: Problem, horizon: Horizon) -> range:
    """Read the forecast dates, as rows of the even grid. By the first, every series has begun."""
    timeline = problem.timeline
    first = round((read_time(timeline, section, "from") - timeline.start) / horizon.step)
    last = round((read_time(timeline, section, "until") - timeline.start) / horizon.step)
    rows = problem.observations
    begun = max(rows.of_series(series).time.min() for series in range(len(problem.measurements)))
    earliest = max(_FEWEST_STEPS, int(np.searchsorted(timeline.grid, begun - timeline.resolution)))
    if not earliest <= first <= last < len(timeline.grid) - horizon.steps:
        raise section.error(
            None,
            f"from and until must be in order, from {timeline.label(timeline.grid[earliest])} to "
            "one horizon before [time] stop. Move them, or move stop.",
        )
    every = read_steps(horizon.step, section, "every") if "every" in section else 1
    origins = range(first, last + 1, every)
    if problem.scheme == "simpson-hermite" and any(origin % 2 for origin in origins):
        raise section.error("from", "simpson-hermite needs an even number of steps to each date.")
    return origins


def _series_labels(section: Section, key: str, problem: Problem) -> tuple[str, ...]:
    """Read a list of series. A name stands for those of every group, and of a whole family."""
    names = {
        label: problem.measurements[series].name
        for label, (series, _) in problem.series_labels.items()
    }
    indexing = problem.model.indexing
    families = {name: element.family for name, element in indexing.elements.items()}
    labels = []
    for text in section.texts(key):
        wanted = name_or_family(text, indexing.labels)
        matches = [x for x, name in names.items() if wanted in (x, name, families.get(name))]
        if not matches:
            raise section.error(key, f"{text!r} is not a measurement. {suggest(text, names)}")
        labels += matches
    return tuple(dict.fromkeys(labels))
