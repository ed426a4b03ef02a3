"""Posterior draws: one task for each."""

import pickle
import time
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy.special import softmax

from hpcva.action.layout import Layout
from hpcva.action.marginal import Marginal
from hpcva.analysis.estimate import Estimate, require_refined
from hpcva.analysis.fit import fits, overall
from hpcva.analysis.laplace import Laplace
from hpcva.analysis.minima import Minima, Minimum
from hpcva.campaigns.campaign import Index, Results, Work, each_missing
from hpcva.launch.cargo import Cargo
from hpcva.libraries.blas import dense_algebra
from hpcva.problem.problem import Problem
from hpcva.sampling.draw import Draw, Sampler
from hpcva.sampling.perturbed import Basin, Perturbed
from hpcva.sampling.weighed import Proposal, Target, Weighed, pilot
from hpcva.search.rung import Rung
from hpcva.solvers.protocol import Status, Tick
from hpcva.store.draws import schema_of_draws
from hpcva.store.reader import Store

_MATTERS = 12.0  # a rise in the action beyond which a minimum has no share of the posterior
_MOST_MINIMA = 12
_SAME_FIT = 0.5  # in the action: a run of the integrator bears the path out
_PICKS, _PICKED_BYTES = 8, 100_000  # the most that a task keeps
_STREAM = 2**40  # sets the draws' random numbers apart from the paths'


class SampleCampaign:
    pending = staticmethod(each_missing)

    def __init__(self, estimate: Estimate, solver: str, draws: int) -> None:
        require_refined(estimate)
        problem = estimate.problem
        problem = replace(problem, ladder=replace(problem.ladder, solver=solver), guess=None)
        found = Minima(estimate, overall(fits(estimate.laplace)).ratio or 1).found()
        minima = [of for of in found if of.action < found[0].action + _MATTERS][:_MOST_MINIMA]
        make: Callable[[], Sampler]
        with dense_algebra(), np.errstate(all="ignore"):
            if proposal := _proposal(estimate, minima):
                picks = int(np.clip(_PICKED_BYTES // estimate.rung.z.nbytes, 1, _PICKS))
                method, make = (
                    "weighed",
                    partial(Weighed, problem, estimate.rung.z, proposal, picks),
                )
            else:
                minima, picks = _distinct(estimate, minima), 1
                method, make = "perturbed", partial(Perturbed, problem, _basins(estimate, minima))
        self._cargo = Cargo(pickle.dumps((problem, make)))
        self.schema = schema_of_draws(
            estimate.paths, estimate.rung, draws, picks, method, len(minima)
        )

    def work(self, store: Store, first: Index) -> Work:
        return partial(_draw, self._cargo, first[0], len(self.schema.coords["pick"]))


def _rung(estimate: Estimate, minimum: Minimum) -> Rung:
    return estimate.paths.rung(minimum.paths[0], estimate.rung.index)


def _proposal(estimate: Estimate, minima: list[Minimum]) -> Proposal | None:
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
    doubt, rungs = laplace.scale_doubt, [_rung(estimate, minimum) for minimum in minima]
    sds = np.empty(0) if doubt is None else np.linalg.norm(doubt.root, axis=1)
    rungs = [rung for rung in rungs if np.isfinite(target(target.point(rung))[0])]
    random = np.random.default_rng([estimate.problem.ladder.seed, _STREAM])
    try:
        return pilot(target, rungs, sds, random) if rungs else None
    except (FloatingPointError, np.linalg.LinAlgError):
        return None


def _distinct(estimate: Estimate, minima: list[Minimum]) -> list[Minimum]:
    """Without those that lie in the valley of a lower one."""
    search, kept = Minima(estimate, 1), list[Minimum]()
    for minimum in minima:
        if all(search.apart(minimum, lower) for lower in kept):
            kept.append(minimum)
    return kept


def _basins(estimate: Estimate, minima: list[Minimum]) -> list[Basin]:
    """Each has the share that Laplace's method gives it."""
    basins, costs = list[Basin](), []
    for rung in (_rung(estimate, minimum) for minimum in minima):
        laplace = Laplace.at_rung(estimate.problem, rung) if basins else estimate.laplace
        root = np.empty((0, 0)) if laplace.scale_doubt is None else laplace.scale_doubt.root
        basins.append(Basin(rung, 1, np.flatnonzero(laplace.bounds_prior), root))
        if rung.scales:  # its score has the rest of the volume
            laplace.action.rescale([scale.start for scale in estimate.problem.scales])
        costs.append(rung.merit + Marginal(laplace.action, rung.z, rung.stiffness).narrowing)
        laplace.action.rescale(rung.scales)
    shares = softmax(np.negative(costs)).tolist()
    return [replace(basin, share=share) for basin, share in zip(basins, shares, strict=True)]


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
