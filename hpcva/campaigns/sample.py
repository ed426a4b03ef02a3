"""Posterior draws: one task for each."""

import pickle
import time
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from hpcva.action.layout import Layout
from hpcva.analysis.basins import basins_of, that_matter, with_true_scales
from hpcva.analysis.estimate import Estimate, require_refined
from hpcva.campaigns.campaign import Index, Results, Work, each_missing
from hpcva.launch.cargo import Cargo
from hpcva.libraries.blas import dense_algebra
from hpcva.problem.problem import Problem
from hpcva.sampling.draw import Draw, Sampler
from hpcva.sampling.perturbed import Perturbed
from hpcva.sampling.weighed import Proposal, Target, Weighed, pilot
from hpcva.search.rung import Rung
from hpcva.solvers.protocol import Status, Tick
from hpcva.store.draws import schema_of_draws
from hpcva.store.reader import Store

_SAME_FIT = 0.5  # in the action: a run of the integrator bears the path out
_PICKS, _PICKED_BYTES = 8, 100_000  # the most that a task keeps
_STREAM = 2**40  # sets the draws' random numbers apart from the paths'


class SampleCampaign:
    pending = staticmethod(each_missing)

    def __init__(self, estimate: Estimate, solver: str, draws: int) -> None:
        require_refined(estimate)
        problem = estimate.problem
        problem = replace(problem, ladder=replace(problem.ladder, solver=solver), guess=None)
        minima = that_matter(estimate)
        make: Callable[[], Sampler]
        with dense_algebra(), np.errstate(all="ignore"):
            if proposal := _proposal(estimate, minima):
                picks = int(np.clip(_PICKED_BYTES // estimate.rung.z.nbytes, 1, _PICKS))
                method, make = (
                    "weighed",
                    partial(Weighed, problem, estimate.rung.z, proposal, picks),
                )
            else:
                basins, picks = [with_true_scales(problem, of) for of in basins_of(estimate)], 1
                minima = [basin.rung for basin in basins]
                method, make = "perturbed", partial(Perturbed, problem, basins)
        self._cargo = Cargo(pickle.dumps((problem, make)))
        self.schema = schema_of_draws(
            estimate.paths, estimate.rung, draws, picks, method, len(minima)
        )

    def work(self, store: Store, first: Index) -> Work:
        return partial(_draw, self._cargo, first[0], len(self.schema.coords["pick"]))


def _proposal(estimate: Estimate, minima: list[Rung]) -> Proposal | None:
    """For exact draws, if a run from few unknowns is the whole path."""
    laplace, target = estimate.laplace, Target(estimate.problem, estimate.rung.z)
    if not target.feasible:
        return None
    runs = target.direct.runs
    runs.evidence.rescale(estimate.rung.scales)
    with laplace.action.frozen(None):
        path = laplace.action.evaluate(laplace.z, 0 if laplace.exact else laplace.stiffness)
    if (run := runs.made(laplace.z)) is None or run.value > path.value + _SAME_FIT:
        return None
    doubt = laplace.scale_doubt
    sds = np.empty(0) if doubt is None else np.linalg.norm(doubt.root, axis=1)
    rungs = [rung for rung in minima if np.isfinite(target(target.point(rung))[0])]
    random = np.random.default_rng([estimate.problem.ladder.seed, _STREAM])
    try:
        return pilot(target, rungs, sds, random) if rungs else None
    except (FloatingPointError, np.linalg.LinAlgError):
        return None


@lru_cache(maxsize=1)
def _unpacked(cargo: Cargo) -> tuple[Problem, Layout, Sampler]:
    problem, make = pickle.loads(cargo)
    return problem, Layout(problem), make()


def _draw(cargo: Cargo, number: int, picks: int, tick: Tick) -> Results:
    """A numerical failure is a result, and has no weight."""
    (problem, layout, sampler), began, cause = _unpacked(cargo), time.perf_counter(), ""
    random = np.random.default_rng([problem.ladder.seed, _STREAM, number + 1])
    try:
        with dense_algebra(), np.errstate(all="ignore"):
            draw = sampler.draw(number, random, tick)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        z, scales = (np.full((picks, size), np.nan) for size in (layout.size, len(problem.scales)))
        draw, cause = (
            Draw(z, scales, np.nan, status=Status.FAILED),
            f"{type(error).__name__}: {error}",
        )
    yield {
        "vector": draw.z,
        "static_draw": [layout.values(z).static for z in draw.z],
        "scale_draw": draw.scales,
        "log_weight": draw.log_weight,
        "minimum": draw.minimum,
        "seconds": time.perf_counter() - began,
        "status": draw.status,
        "cause": cause,
    }
