"""The campaign of posterior draws. A task makes one draw, or the draws of one Markov chain."""

import pickle
import time
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.modes import significant_modes
from hpcva.arrays import Mask
from hpcva.campaigns.campaign import Index, Results, Work
from hpcva.inference.sampler_choice import Method, choose_sampling, task_draws
from hpcva.inference.sampling.draw import Draw, Sampler
from hpcva.inference.workers import Workers
from hpcva.launch.pickling import Payload
from hpcva.libraries.blas import dense_algebra
from hpcva.problem.problem import Problem
from hpcva.simulate.layout import Layout
from hpcva.solvers.protocol import Status, Tick
from hpcva.store.draws import schema_of_draws
from hpcva.store.reader import Store


class SampleCampaign:
    """Draws by the first of some `methods` that serves."""

    def __init__(
        self,
        estimate: Estimate,
        solver: str,
        draws: int,
        workers: Workers,
        methods: Sequence[Method],
    ) -> None:
        problem = estimate.problem_to_draw_from(solver)
        minima = significant_modes(estimate)
        sampling = choose_sampling(problem, estimate.laplace, minima, workers, methods)
        self._draws = draws
        self._length = sampling.length
        self._picks = sampling.picks
        self._payload = Payload(pickle.dumps((problem, sampling.build)))
        self.schema = schema_of_draws(estimate.paths, estimate.rung, sampling, draws)

    def pending(self, done: Mask) -> dict[Index, int]:
        firsts = range(0, len(done), self._length)
        lacking = {(first,): int((~done[first : first + self._length]).sum()) for first in firsts}
        return {first: count for first, count in lacking.items() if count}

    def work(self, store: Store, first: Index) -> Work:
        (draw,) = first
        done = store.done[draw : min(draw + self._length, self._draws)].tolist()
        return partial(_records, self._payload, draw // self._length, self._picks, done)


@lru_cache(maxsize=1)
def _unpack(payload: Payload) -> tuple[Problem, Layout, Sampler]:
    """Build a campaign's sampler, once on each rank."""
    problem, build = pickle.loads(payload)
    return problem, Layout(problem), build()


def _records(payload: Payload, number: int, picks: int, done: list[bool], tick: Tick) -> Results:
    """Yield the records of a task's draws. A numerical failure is a result too, with no weight.

    A chain that was cut short is run again from its start, and comes to the same draws.
    """
    problem, layout, sampler = _unpack(payload)
    draws = task_draws(sampler, problem.ladder.seed, number, tick)
    for is_stored in done:
        began = time.perf_counter()
        cause = ""
        try:
            with dense_algebra(), np.errstate(all="ignore"):
                draw = next(draws)
        except (ArithmeticError, np.linalg.LinAlgError, StopIteration) as error:
            cause = f"{type(error).__name__}: {error}"
            draw = Draw(
                z=np.full((picks, layout.size), np.nan),
                variances=np.full((picks, len(problem.variance_parameters)), np.nan),
                log_weight=np.nan,
                status=Status.FAILED,
            )
        record = {
            "vector": draw.z,
            "static_draw": [layout.values(z).static for z in draw.z],
            "scale_draw": draw.variances,
            "log_weight": draw.log_weight,
            "minimum": draw.minimum,
            "seconds": time.perf_counter() - began,
            "status": draw.status,
            "cause": cause,
        }
        yield None if is_stored else record
