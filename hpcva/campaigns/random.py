"""The fit of a random model: a plan, whose jobs are tasks and whose trials are the results.

A plan sees only the problem and the trials. So a store is resumed by making the plan again, and
sending it the trials that are stored.
"""

import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial

import numpy as np

from hpcva.analysis.random.estimate import RandomEstimate
from hpcva.analysis.random.faults import below_zero_message, failure_message, unexplained_message
from hpcva.campaigns.campaign import PickledProblem, Round
from hpcva.formats.toml.inputs import Inputs
from hpcva.inference.random.below_zero import describe_below_zero, may_fall_below_zero
from hpcva.inference.random.fit import RandomFit
from hpcva.inference.random.plan import draw_rounds, fit_rounds
from hpcva.inference.random.unexplained import report_behind
from hpcva.libraries.blas import dense_algebra
from hpcva.problem.problem import Problem
from hpcva.search.random.trials import Job, Posteriors, Rounds, Trial
from hpcva.simulate.random.parameters import Parameters
from hpcva.solvers.protocol import Tick
from hpcva.store.random import (
    StoredFit,
    failure_of,
    schema_of_fit,
    schema_of_more_draws,
    write_failure,
    write_fit,
)
from hpcva.store.reader import Store
from hpcva.store.trials import TrialLog
from hpcva.store.writer import Writer

_KEPT_PROBLEMS = 32  # whose compiled filters a rank keeps, since their rounds take turns


class RandomCampaign:
    """The `Planned` campaign that fits one random model."""

    def __init__(self, inputs: Inputs) -> None:
        self.schema = schema_of_fit(inputs)
        self._inputs = inputs

    def rounds(self, writer: Writer) -> Iterator[Round]:
        return _Replay(StoredFit(writer.store).problem, writer).rounds(fit_rounds)

    def fault(self, store: Store) -> str | None:
        """Return the message about a fit that failed, or that shows its input to be at fault."""
        if cause := failure_of(store):
            return f"{store.path}: {failure_message(cause)}"
        message = self._below_zero(store) or self._unexplained(store)
        return message and f"{message} The fit is kept in {store.path}."

    def _below_zero(self, store: Store) -> str | None:
        if not may_fall_below_zero(self._inputs.problem):  # which spares the smoothing
            return None
        estimate = RandomEstimate(StoredFit(store))
        fault = describe_below_zero(estimate.problem, estimate.smoothed.below_zero)
        return fault and f"{self._inputs.name}: {below_zero_message(fault)}"

    def _unexplained(self, store: Store) -> str | None:
        row = store.attrs["conclusion"]["fit"]["unexplained"]
        if row is None:
            return None
        inputs = self._inputs
        place = str(store.path)
        if inputs.lines is not None:
            place = f"{inputs.source}: line {inputs.lines[report_behind(inputs.problem, row)]}"
        return f"{place}: {unexplained_message(inputs.problem, row)}"


class MoreDrawsCampaign:
    """The `Planned` campaign that takes a fresh and larger sample for a finished fit."""

    def __init__(self, stored: StoredFit, draws: int) -> None:
        self.schema = schema_of_more_draws(stored, draws)
        self._stored = stored

    def rounds(self, writer: Writer) -> Iterator[Round]:
        fit = self._stored.own_fit
        assert fit is not None
        plan = partial(draw_rounds, fit=fit, wanted=writer.store.attrs["asked"])
        return _Replay(self._stored.problem, writer).rounds(plan)

    def fault(self, store: Store) -> str | None:
        cause = failure_of(store)
        return cause and f"{store.path}: the draws have failed ({cause}). The fit keeps its own."


class _Replay:
    """A plan on its way through a store. The jobs whose trials are not stored become tasks."""

    def __init__(self, problem: Problem, writer: Writer) -> None:
        self._problem = PickledProblem.of(problem)
        self._parameters = Parameters(problem)
        self._writer = writer
        self._log = TrialLog(writer, self._parameters)
        self._count = 0  # of the trials that the plan has asked for

    def rounds(self, make_plan: Callable[[Posteriors], Rounds[RandomFit]]) -> Iterator[Round]:
        """Yield the rounds that remain of a plan, and store what it comes to."""
        plan = make_plan(posteriors_of(self._problem))
        trials = None
        while True:
            try:
                with repeatable():
                    jobs = next(plan) if trials is None else plan.send(trials)
            except StopIteration as end:
                write_fit(self._writer, self._count, end.value, self._parameters)
                return
            except (FloatingPointError, np.linalg.LinAlgError) as error:
                write_failure(self._writer, self._count, str(error))
                return
            trials = yield from self._trials(jobs)

    def _trials(self, jobs: Sequence[Job]) -> Generator[Round, None, list[list[Trial]]]:
        """Return the trials of some jobs, after a round of those that the store lacks."""
        firsts = []
        found = {}
        missing = {}
        for job in jobs:
            firsts.append(self._count)
            if trials := self._log.recall(job, self._count):
                found[self._count] = trials
            else:
                missing[self._count] = job
            self._count += job.count

        def take(first: int, trials: list[Trial]) -> None:
            self._log.write(missing[first], first, trials)
            found[first] = trials

        if missing:
            self._log.reserve(self._count)
            yield Round(
                stage=jobs[0].stage,
                tasks={first: partial(_do, self._problem, job) for first, job in missing.items()},
                size=sum(job.count for job in missing.values()),
                take=take,
            )
        return [found[first] for first in firsts]


def _do(problem: PickledProblem, job: Job, tick: Tick) -> Iterator[list[Trial]]:
    """Yield all of a job's trials at once, since none can be computed without those before it."""
    with repeatable():
        trials = list(job.trials(posteriors_of(problem).at(job.cuts), tick))
    yield trials


@lru_cache(maxsize=_KEPT_PROBLEMS)
def posteriors_of(problem: PickledProblem) -> Posteriors:
    return Posteriors(pickle.loads(problem.pickled))


@contextmanager
def repeatable() -> Iterator[None]:
    """Compute with one thread, and whatever the caller's settings for floating-point errors."""
    with dense_algebra(), np.errstate(all="ignore"):
        yield
