"""One task of a prediction: some draws of the posterior, run under every scenario."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, nearest
from hpcva.inference.random.fit import RandomFit
from hpcva.inference.sampler_choice import task_draws
from hpcva.inference.sampling.draw import Draw, Sampler
from hpcva.problem.mesh import subdivided
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Feature, Question, Reduction
from hpcva.questions.courses import Courses
from hpcva.questions.exact_runs import ExactFit, ExactRuns, RunDraws
from hpcva.questions.random_runs import RandomRuns
from hpcva.solvers.protocol import Status, Tick

MOST_PANELS = 12  # of a figure of fans
_FAN_TIMES = 241
_FAN_MEMBERS = 64  # of each task that keeps its courses
_PARTS = (4, 16, 64)  # into which each step is cut, until that no longer matters
_MOST_TIMES = 40_000  # in the runs, beyond which no finer ones are tried
_SPACING_ERROR = 0.02  # SDs, by which twice the spacing may move an outcome or a change
_EXACT = 1e-5  # of an outcome: an error that no table shows
_TYPICAL = 0.9  # of the members, whose errors count. A few may have two peaks of one height.
_ROUNDING = 1e-10  # of an outcome, below which a change is zero
_STREAM = 2**43  # sets the futures' random numbers apart from all others


class Job(NamedTuple):
    """What one task is to do.

    Attributes:
        numbers: Those of the sampler's tasks. A random model takes the first for its own.
        with_fans: Whether it keeps some courses for a figure.
        stored: The draws of each of those tasks, if they have been made before.
    """

    numbers: range
    with_fans: bool
    stored: Sequence[Sequence[Draw]] = ()


class Panel(NamedTuple):
    """The quantity of a `feature` in one `group`, whose course a figure shows."""

    feature: Feature
    group: int


class Fans(NamedTuple):
    """The `courses` (scenarios, panels, times, m) of some `members`, at `times` (panels, times)."""

    members: Indices
    times: Floats
    courses: Floats


class Batch(NamedTuple):
    """What a task found for its m members.

    Attributes:
        values: The outcomes (scenarios, outcomes, m).
        changes: Those, less the baseline's in the same draw.
        units: The number of each member's chain or draw. Those are independent of one another.
        log_weights: As for a `Draw`. `minima` are that too.
        unconverged: How many of the draws' solvers did not converge.
        spacing_errors: How far (scenarios, outcomes) twice the spacing of the times moves them.
        overdrawn: For each scenario and member, what `Courses.overdrawn` finds in any group.
        fans: Some courses, if they were asked for.
    """

    values: Floats
    changes: Floats
    units: Indices
    log_weights: Floats
    minima: Indices
    unconverged: int
    spacing_errors: Floats
    overdrawn: Floats
    fans: Fans | None


def panels_of(question: Question) -> list[Panel]:
    """Return the distinct quantities that the first outcomes follow."""
    panels = {}
    formulas = question.scenarios[0].formulas
    for outcome in question.outcomes:
        for symbol in sorted(map(str, formulas[outcome.name].free_symbols)):
            if feature := question.features.get(symbol):
                key = feature.quantity, feature.reduction is Reduction.TOTAL, outcome.group
                if key not in panels or feature.level:
                    panels[key] = Panel(feature, outcome.group)
    return list(panels.values())[:MOST_PANELS]


class _Reading:
    """The rows that are read from one group's courses, in the order of `_Table.enter`."""

    def __init__(self, question: Question, group: int, panels: Sequence[Panel]) -> None:
        self._question = question
        self.outcomes = [i for i, each in enumerate(question.outcomes) if each.group == group]
        self.panels = [i for i, each in enumerate(panels) if each.group == group]
        self._names = [question.outcomes[index].name for index in self.outcomes]
        self._features = [panels[index].feature for index in self.panels]

    def rows(self, fan_times: Floats, courses: Courses) -> Floats:
        fine = courses.outcomes(self._question, self._names)
        coarse = courses.coarser().outcomes(self._question, self._names) if courses.smooth else fine
        fans = [courses.followed(feature, fan_times) for feature in self._features]
        return np.vstack([courses.overdrawn(), fine, coarse, *fans])


class _Table:
    """The rows of all the groups, sorted into outcomes (2, scenarios, outcomes, m) and fans."""

    def __init__(self, question: Question, job: Job, members: int) -> None:
        panels = panels_of(question) if job.with_fans else []
        scenarios = len(question.scenarios)
        groups = {outcome.group for outcome in question.outcomes}
        self.readings = {group: _Reading(question, group, panels) for group in sorted(groups)}
        self.outcomes = np.empty((2, scenarios, len(question.outcomes), members))
        self.overdrawn = np.zeros((scenarios, members))
        shown = np.arange(0, members, -(-members // _FAN_MEMBERS))
        courses = np.empty((scenarios, len(panels), _FAN_TIMES, len(shown)))
        self._fans = Fans(shown, np.empty((len(panels), _FAN_TIMES)), courses)
        self.fans = self._fans if job.with_fans else None

    def enter(self, group: int, scenario: int, fan_times: Floats, rows: Floats) -> None:
        reading = self.readings[group]
        fine, coarse, fans = np.split(rows[1:], len(reading.outcomes) * np.array([1, 2]))
        self.overdrawn[scenario] = np.maximum(self.overdrawn[scenario], rows[0])
        self.outcomes[0, scenario, reading.outcomes] = fine
        self.outcomes[1, scenario, reading.outcomes] = coarse
        courses = fans.reshape(len(reading.panels), _FAN_TIMES, rows.shape[1])
        self._fans.courses[scenario, reading.panels] = courses[..., self._fans.members]
        self._fans.times[reading.panels] = fan_times


def _fan_times(times: Floats) -> Floats:
    return times[nearest(times, np.linspace(times[0], times[-1], _FAN_TIMES))]


def _changes(values: Floats, baseline: Floats) -> Floats:
    changes = values - baseline
    return np.where(np.abs(changes) <= _ROUNDING * np.abs(baseline), 0, changes)


class ExactPredictor:
    """Does the tasks of exact equations. Those with no stored draws need a sampler's `build`."""

    def __init__(
        self, fit: ExactFit, question: Question, build: Callable[[], Sampler] | None
    ) -> None:
        self._seed = fit.problem.ladder.seed
        self._parts = _PARTS if fit.problem.model.is_continuous else (1,)
        self._question = question
        self._runs = ExactRuns(fit, question)
        self._build = build

    def __call__(self, job: Job, tick: Tick) -> Batch | None:
        """Return a task's results, or None if all its draws have failed."""
        tasks = job.stored or [self._drawn(number, tick) for number in job.numbers]
        numbered = zip(job.numbers, tasks, strict=True)
        members = [each for number, task in numbered for each in _members(number, task)]
        if not members:
            return None
        units, vectors, variances, log_weights, minima, failed = map(
            np.array, zip(*members, strict=True)
        )
        random = np.random.default_rng([self._seed, _STREAM, job.numbers.start])
        deviates = random.standard_normal((self._runs.deviate_count, len(members)))
        table, errors = self._finely_enough(job, RunDraws(vectors.T, variances.T, deviates), tick)
        values = table.outcomes[0]
        return Batch(
            values=values,
            changes=_changes(values, values[0]),
            units=units,
            log_weights=log_weights,
            minima=minima,
            unconverged=int(failed.sum()),
            spacing_errors=errors,
            overdrawn=table.overdrawn,
            fans=table.fans,
        )

    @cached_property
    def _sampler(self) -> Sampler:
        assert self._build is not None
        return self._build()

    def _drawn(self, number: int, tick: Tick) -> list[Draw]:
        try:
            return list(task_draws(self._sampler, self._seed, number, tick))
        except (ArithmeticError, np.linalg.LinAlgError):
            return []

    def _finely_enough(self, job: Job, draws: RunDraws, tick: Tick) -> tuple[_Table, Floats]:
        """Run the draws on ever finer times, until twice the spacing gives the same outcomes."""
        steps = max(len(group.times) for group in self._runs.groups)
        first, *finer = self._parts
        for parts in [first, *(parts for parts in finer if parts * steps <= _MOST_TIMES)]:
            table = _Table(self._question, job, draws.vectors.shape[1])
            for index, reading in table.readings.items():
                group = self._runs.groups[index]
                times = _fan_times(subdivided(group.times, first))
                for scenario, rows in enumerate(
                    group.read(draws, parts, partial(reading.rows, times))
                ):
                    table.enter(index, scenario, times, rows)
                tick()
            fine, coarse = table.outcomes
            errors = _typical(fine - coarse)
            allowed = _EXACT * _typical(fine)
            too_coarse = errors > allowed + _SPACING_ERROR * fine.std(axis=-1)
            of_changes = _typical((fine - fine[0]) - (coarse - coarse[0]))
            too_coarse |= of_changes > allowed + _SPACING_ERROR * (fine - fine[0]).std(axis=-1)
            if not too_coarse.any():
                break
        return table, errors


def _members(number: int, task: Sequence[Draw]) -> Iterator[tuple[Any, ...]]:
    """Yield the distinct picks of a task's draws. One that repeats has so much more weight."""
    for draw in task:
        picks = np.hstack([draw.z, draw.variances])  # in which those that repeat are neighbours
        firsts = np.flatnonzero(np.r_[True, np.diff(picks, axis=0).any(axis=1)])
        counts = np.diff(firsts, append=len(picks))
        for pick, log_weight in zip(firsts, draw.log_weight + np.log(counts), strict=True):
            if log_weight != -np.inf:
                failed = draw.status is not Status.CONVERGED
                yield number, draw.z[pick], draw.variances[pick], log_weight, draw.minimum, failed


def _typical(values: Floats) -> Floats:
    return np.quantile(np.abs(values), _TYPICAL, axis=-1)


class RandomPredictor:
    """Does the tasks of a random model. Each scenario is compared with a baseline of its own."""

    def __init__(self, problem: Problem, fit: RandomFit, question: Question) -> None:
        self._seed = problem.ladder.seed
        self._question = question
        self._runs = RandomRuns(problem, fit, question)

    def __call__(self, job: Job, tick: Tick) -> Batch:
        own = _Table(self._question, job, RandomRuns.members)
        references = _Table(self._question, job._replace(with_fans=False), RandomRuns.members)
        task = job.numbers.start
        for index, scenario in enumerate(self._question.scenarios):
            random = np.random.default_rng([self._seed, _STREAM, task])
            units, pairs = self._runs.run(scenario, task, random, tick)
            for group in own.readings:
                times = _fan_times(pairs[group].scenario.times)
                for table, courses in zip((references, own), pairs[group], strict=True):
                    table.enter(group, index, times, table.readings[group].rows(times, courses))
        values = own.outcomes[0]
        return Batch(
            values=values,
            changes=_changes(values, references.outcomes[0]),
            units=units,
            log_weights=np.zeros(len(units)),
            minima=np.zeros(len(units), dtype=np.intp),
            unconverged=0,
            spacing_errors=np.zeros(values.shape[:-1]),
            overdrawn=own.overdrawn,
            fans=own.fans,
        )
