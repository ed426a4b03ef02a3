"""Read the fit's input again: over a longer time, with a question's series, and as a scenario."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import sympy

from hpcva.errors import InputError
from hpcva.formats.toml.forecast.knowledge import read_knowledge
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.model.checks import check_events
from hpcva.formats.toml.model.problem import read_changed_problem, with_derived_states
from hpcva.formats.toml.model.random_checks import check_random, check_random_events
from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.questions.changes import read_changes
from hpcva.formats.toml.questions.events import ScenarioEvents
from hpcva.formats.toml.questions.grafting import with_table
from hpcva.formats.toml.questions.input_files import read_input_file
from hpcva.formats.toml.questions.outcomes import Outcomes
from hpcva.formats.toml.syntax.document import read_toml
from hpcva.formats.toml.syntax.merging import as_section
from hpcva.formats.toml.syntax.section import Origin, Section
from hpcva.formats.toml.syntax.timeline import read_time
from hpcva.problem.added_states import with_totals_held
from hpcva.problem.problem import Problem
from hpcva.problem.questions import BASELINE, Change, Question, Scenario, as_replaced
from hpcva.problem.timeline import Timeline

MAX_STEPS = 100_000  # of the fit's, from its start to `until`
_SWITCH = "_in_scenario_"
_STEP_ROUNDING = 1e-6
_UNUSED_TABLES = ("anneal", "constraints", "start", "study", "backtest")

Source = Path | Mapping[str, Any]


def question_file(source: Source, label: str) -> Section:
    """Return a question's keys. Given as a mapping, they are known by this `label`."""
    return read_toml(source) if isinstance(source, Path) else as_section(source, Origin(label))


def read_span(section: Section, fit: Problem) -> Timeline:
    """Return the time from the fit's start to `until`, which by default is its stop."""
    timeline = fit.timeline
    if "until" not in section:
        return timeline
    span = replace(timeline, stop=read_time(timeline, section, "until"))
    if span.length <= timeline.rounding:
        start = timeline.label(timeline.start)
        raise section.error("until", f"must be later than the fit's start, which is {start}.")
    step = fit.model.euler or timeline.step
    if span.length > MAX_STEPS * (step or timeline.length / 10):
        raise section.error("until", f"lies over {MAX_STEPS:,} steps ahead. Move it earlier.")
    steps = span.length / (timeline.step or 1)
    if fit.model.discrete and abs(steps - round(steps)) > _STEP_ROUNDING:
        raise section.error("until", "must fall on one of the map's steps. Move it.")
    return span


class ScenarioReader:
    """A reader of scenarios over a `span` of time, for the input `document` of a `fit`.

    Each has the series of some `outcomes`, and those of any `options`.
    """

    def __init__(
        self,
        document: Section,
        fit: Problem,
        span: Timeline,
        outcomes: Outcomes,
        options: Mapping[str, tuple[Mapping[str, Any], Origin]] | None = None,
    ) -> None:
        options = options or {}
        self._document = document
        self._elements = with_elements(document)
        self._fit = fit
        self._span = span
        self._outcomes = outcomes
        self._series = outcomes.series | {name: entry for name, (entry, _) in options.items()}
        self._origins = outcomes.origins | {name: origin for name, (_, origin) in options.items()}
        self._switch = sympy.Symbol(_SWITCH) if fit.model.process else None

    def question(self, scenarios: Mapping[str, Section]) -> Question:
        """Return the question that has the baseline, and then these scenarios."""
        nothing = replace(self._document, values={})
        baseline = self._scenario(BASELINE, nothing)
        ahead = max(self._span.stop - self._fit.timeline.stop, 0)
        return Question(
            until=self._span.stop,
            scenarios=(baseline, *(self._scenario(*item) for item in scenarios.items())),
            features=self._outcomes.features,
            outcomes=self._outcomes.labelled(baseline.formulas),
            knowledge=read_knowledge(self._document, self._fit, ahead),
        )

    def _scenario(self, name: str, section: Section) -> Scenario:
        section.allow("changes", "events", "data")
        changes = read_changes(section, self._elements, self._fit, self._span)
        events = ScenarioEvents(section, self._document)
        inputs = read_input_file(section, self._elements, self._fit, self._span)
        document = self._extended(events.written_in(with_baseline=self._switch is not None))
        try:
            problem, formulas = self._read(document, changes, events, {x for x, _ in inputs})
        except InputError as error:
            if not changes or error.message.startswith(section.origin().label):
                raise
            remedy = "only for all the time, from the start"
            if self._switch is not None:
                remedy = "in a random model only if the event is given again"
            raise section.error(
                "changes",
                f"the model cannot take these. {error.message} What sets a time, a delay, a steady "
                f"dose's level or the length of an infusion can change {remedy}.",
            ) from None
        events.check_times(problem, self._span)
        return Scenario(
            name=name,
            problem=problem,
            formulas=formulas,
            inputs=inputs,
            own_events=events.own_names(problem),
            switch=None if self._switch is None else self._switch.name,
        )

    def _read(
        self, document: Section, changes: Sequence[Change], events: ScenarioEvents, inputs: set[str]
    ) -> tuple[Problem, dict[str, sympy.Expr]]:
        if self._switch is None:
            declared, scope = read_changed_problem(document, changes)
        else:
            declared, scope = _read_switched(document, changes, events, inputs, self._switch)
        problem = with_derived_states(document, declared)
        check_random(document, problem)
        check_events(document, problem)
        if not problem.model.discrete:
            own = (series for series in problem.measurements if series.name in self._series)
            problem = with_totals_held(problem, [x.name for x in own if x.over and not x.total])
        return problem, self._outcomes.formulas(scope, altered=bool(changes))

    def _extended(self, document: Section) -> Section:
        """Return an input with its elements, over the longer time, and with the question's series.

        Only a random model keeps its own series, since its paths are drawn with them.
        """
        elements = with_elements(replace(document, values=document.without(*_UNUSED_TABLES)))
        time = {**elements.table("time").values, "stop": self._span.moment(self._stop)}
        elements = with_table(elements, "time", time, {})
        series: dict[str, Any] = dict(self._series)
        if self._switch is not None:
            series = {**elements.table("measurements").values, **series}
            unknowns = {**elements.table("unknowns").values, _SWITCH: {"bounds": [0, 1]}}
            elements = with_table(elements, "unknowns", unknowns, {})
        nothing = {"nothing": {"of": 0, "sigma": 1}}
        return with_table(elements, "measurements", series or nothing, self._origins)

    @property
    def _stop(self) -> float:
        """The first time, from the later of `until` and the fit's stop on, that [time] can have."""
        timeline = self._fit.timeline
        step = timeline.step or (1.0 if timeline.whole_days else 0.0)
        if self._span.stop <= timeline.stop or not step:
            return max(self._span.stop, timeline.stop)
        return timeline.start + step * math.ceil(self._span.length / step - _STEP_ROUNDING)


def _read_switched(
    document: Section,
    changes: Sequence[Change],
    events: ScenarioEvents,
    inputs: set[str],
    switch: sympy.Symbol,
) -> tuple[Problem, Scope]:
    """Read a random model that is the scenario where a `switch` is 1, and else the baseline."""
    seconds = {name: as_replaced(name) for name in sorted(inputs)}
    gated = [Change(name, sympy.Symbol(second), False, switch) for name, second in seconds.items()]
    gated += [each._replace(acting=each.acting * switch) for each in changes]
    declared, scope = read_changed_problem(document, gated)
    check_random_events(document, declared)
    model = declared.model
    model = replace(
        model,
        inputs=(*model.inputs, *seconds.values()),
        held=(*model.held, *(seconds[name] for name in model.held if name in seconds)),
    )
    return events.switched(replace(declared, model=model), switch), scope
