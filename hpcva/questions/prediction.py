"""A prediction: rounds of draws under every scenario, until the intervals are precise enough."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.errors import HpcvaError
from hpcva.inference.laplace import Laplace
from hpcva.inference.random.fit import RandomFit
from hpcva.inference.sampler_choice import Method, choose_sampling
from hpcva.inference.sampling.draw import Draw
from hpcva.inference.workers import Workers
from hpcva.posterior.forms import Form
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Question
from hpcva.questions.batches import Batch, ExactPredictor, Job, RandomPredictor
from hpcva.questions.exact_runs import ExactFit
from hpcva.questions.quantiles import Quantiles, quantiles_of
from hpcva.questions.random_runs import RandomRuns
from hpcva.search.rung import Rung

PRECISION = 0.025  # of an interval's width, so that a tenth of it is four standard errors
_FIRST_ROUND = 8  # tasks, which are always done
_MOST_GROWTH = 4  # times as many tasks as there were before a round
_MARGIN = 1.15  # on the number of tasks that seems to be needed, so that one more round is enough
_USUAL_SECONDS = 600.0  # of all the tasks, as they are counted, unless a precision is stated
_USUAL_MEMBERS = 60_000  # likewise
_MOST_MEMBERS = 1_000_000
_MOST_VALUES = 50_000_000  # of all the outcomes, which take 800 MB with their changes
_FINE = 1e-4  # of the least relative sigma: an error of the integrator that no interval would show
_TOLERANCES = (1e-10, 1e-7)  # the loosest still suits a change that is a small part of its outcome
_EXACT = 1e-6  # of an outcome: an interval so narrow is the integrator's error

# So many of the sampler's tasks make one of a prediction, which then takes about a second or more.
_BUNDLES = {Method.IMPORTANCE: 32, Method.CHAINS: 1, Method.RANDOMISED: 16}


class StoredDraws(NamedTuple):
    """The draws of some `tasks` of an exact `method`, and how many `asked` for in all."""

    method: Method
    tasks: Sequence[Sequence[Draw]]
    asked: int


@dataclass(frozen=True)
class Predicted:
    """The batches so far, as one sample.

    Attributes:
        method: How their draws were taken, or None if they are those of a random model's fit.
        batches: What each task found.
        precision: The largest standard error that is wanted, as a share of an interval's width.
    """

    method: Method | None
    batches: Sequence[Batch]
    precision: float

    def joined(self, field: str) -> np.ndarray:
        """Return one of the batches' fields that has a value for each member."""
        return np.concatenate([getattr(batch, field) for batch in self.batches], axis=-1)

    @cached_property
    def weights(self) -> Floats:
        method = self.method or Method.RANDOMISED  # whose draws have equal weights too
        return method.weights(self.joined("log_weights"), self.joined("minima"))

    @cached_property
    def outcomes(self) -> Quantiles:
        """The quantiles (scenarios, outcomes, levels)."""
        return quantiles_of(self.joined("values"), self.weights, self.joined("units"))

    @cached_property
    def changes(self) -> Quantiles:
        return quantiles_of(self.joined("changes"), self.weights, self.joined("units"))

    @property
    def errors(self) -> Floats:
        """The precision (scenarios, outcomes) of each outcome, or of its change if worse."""
        least = _EXACT * np.abs(self.outcomes.values).max(axis=-1) + 1e-300
        shares = [
            each.error / np.maximum(each.width, least) for each in (self.outcomes, self.changes)
        ]
        return np.nan_to_num(np.maximum(*shares))

    @property
    def is_precise(self) -> bool:
        return bool(self.errors.max() <= self.precision)

    def fans(self) -> tuple[Floats, Floats, Floats]:
        """Return the `times`, the `courses` and the weights of the members that kept theirs."""
        starts = np.cumsum([0, *(len(batch.units) for batch in self.batches)])
        kept = [(x.fans, start) for x, start in zip(self.batches, starts, strict=False) if x.fans]
        members: Indices = np.concatenate([start + fans.members for fans, start in kept])
        courses = np.concatenate([fans.courses for fans, _ in kept], axis=-1)
        return kept[0][0].times, courses, self.weights[members] / self.weights[members].sum()


def predict_exact(
    problem: Problem,
    laplace: Laplace,
    minima: Sequence[Rung],
    stored: StoredDraws | None,
    question: Question,
    precision: float | None,
    workers: Workers,
) -> Predicted:
    """Predict from the minima of exact equations. Any `stored` draws are used before new ones."""
    tolerance = float(np.clip(_FINE * problem.relative_noise(), *_TOLERANCES))
    fit = ExactFit(problem, minima[0].z, tolerance)
    so_far = Predicted(None, [], precision or PRECISION)
    methods = list(Method)
    if stored is not None:
        run = partial(workers, "stored draws", partial(ExactPredictor, fit, question, None))
        so_far = _with(replace(so_far, method=stored.method), run(_stored_jobs(stored)))
        if so_far.is_precise:
            return so_far
        methods = [stored.method]
    sampling = choose_sampling(problem, laplace, minima, workers, methods)
    if sampling.method is not so_far.method:
        so_far = replace(so_far, method=sampling.method, batches=[])
    if sampling.method is Method.RANDOMISED and minima[0].form is not Form.SHOOTING:
        fit = replace(fit, anchored_at=minima[0].model_precision)
    bundle = _BUNDLES[sampling.method]
    first = 0 if stored is None else math.ceil(stored.asked / sampling.length)
    return _until_precise(
        so_far,
        partial(workers, "scenarios", partial(ExactPredictor, fit, question, sampling.build)),
        numbers=lambda task: range(first + task * bundle, first + (task + 1) * bundle),
        most=_most_tasks(
            question,
            precision,
            bundle * sampling.seconds,
            bundle * sampling.length * sampling.picks,
        ),
    )


def predict_random(
    problem: Problem, fit: RandomFit, question: Question, precision: float | None, workers: Workers
) -> Predicted:
    """Predict from a random model's fit. More tasks than its draws can fill would add little."""
    runs = RandomRuns(problem, fit, question)
    most = _most_tasks(question, precision, runs.seconds * len(question.scenarios), runs.members)
    return _until_precise(
        Predicted(None, [], precision or PRECISION),
        partial(workers, "scenarios", partial(RandomPredictor, problem, fit, question)),
        numbers=lambda task: range(task, task + 1),
        most=min(most, 2 * runs.task_count),
    )


def _stored_jobs(stored: StoredDraws) -> list[Job]:
    bundle = _BUNDLES[stored.method]
    firsts = range(0, len(stored.tasks), bundle)
    parts = [stored.tasks[first : first + bundle] for first in firsts]
    return [
        Job(range(first, first + len(part)), first < _FIRST_ROUND * bundle, part)
        for first, part in zip(firsts, parts, strict=True)
    ]


def _most_tasks(question: Question, precision: float | None, seconds: float, members: int) -> int:
    """Return how many tasks may be done, if each takes so many seconds and has so many members."""
    room = _MOST_VALUES / (len(question.scenarios) * len(question.outcomes))
    most = min(room, _MOST_MEMBERS) / members
    if precision is None:
        most = min(most, _USUAL_SECONDS / seconds, _USUAL_MEMBERS / members)
    return int(most)


def _until_precise(
    so_far: Predicted,
    run: Callable[[Sequence[Job]], Sequence[Batch | None]],
    numbers: Callable[[int], range],
    most: int,
) -> Predicted:
    """Add rounds, of up to `most` tasks in all. Errors fall as the root of their number."""
    before = len(so_far.batches)
    most = max(most, _FIRST_ROUND)
    done = 0
    while done < most and not (so_far.batches and so_far.is_precise):
        wanted = _FIRST_ROUND
        if so_far.batches:
            growth = min(_MARGIN * (so_far.errors.max() / so_far.precision) ** 2, _MOST_GROWTH)
            wanted = max(math.ceil(growth * (before + done)) - before, wanted - before)
        tasks = range(done, min(wanted, most))
        so_far = _with(so_far, run([Job(numbers(x), before + x < _FIRST_ROUND) for x in tasks]))
        done = tasks.stop
    return so_far


def _with(so_far: Predicted, batches: Sequence[Batch | None]) -> Predicted:
    found = [batch for batch in batches if batch is not None]
    if 2 * len(found) < len(batches):
        raise HpcvaError(
            "most posterior draws failed. Tighten the bounds to where the equations are finite."
        )
    return replace(so_far, batches=[*so_far.batches, *found])
