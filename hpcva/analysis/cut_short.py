"""The best point of the paths that a stop cut short, and its summary.

It is no minimum, so it has no intervals, and none of the checks of a fit applies to it.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hpcva.analysis.summary import ProgressSummary, summarize_progress
from hpcva.posterior.marginal import Marginal
from hpcva.posterior.shooting import Shooting
from hpcva.search.refine import Refiner
from hpcva.search.rung import Rung
from hpcva.search.shooting import SingleShooting, ignoring_failed_fits
from hpcva.solvers.protocol import Status
from hpcva.store.paths import SAME_ACTION, Paths


class BestSoFar(NamedTuple):
    """The run of the model from an incumbent of some `path`, with the problem's own posterior."""

    path: int
    rung: Rung
    posterior: Shooting


@dataclass(frozen=True, kw_only=True)
class ValueSoFar:
    """The value that an unknown had reached, with the other keys of the main table."""

    estimate: float
    truth: float | None  # a twin's
    sd: None = None
    interval: tuple[None, None] = (None, None)
    identifiable: None = None


@dataclass(frozen=True, kw_only=True)
class CutShortSummary(ProgressSummary):
    """The summary of an anneal whose best point lies on a path that has not ended."""

    best_path: int
    action: float
    nll: float
    static: dict[str, ValueSoFar]  # type: ignore[assignment]
    scales: dict[str, ValueSoFar]
    converged: bool = False


def best_so_far(paths: Paths) -> BestSoFar | None:
    """Return the best run among the paths' incumbents, if it is lower than every stored rung."""
    runs = _runs_of_incumbents(paths)
    if not runs:
        return None
    best = min(runs, key=lambda run: run.rung.merit)
    if paths.best() is None:
        return best
    stored = paths.best_rung()
    merit = best.rung.merit if stored.refined else best.rung.action
    return best if merit < stored.merit - SAME_ACTION else None


def summarize_cut_short(paths: Paths, best: BestSoFar) -> CutShortSummary:
    """Summarize an anneal by its best point so far."""
    problem = paths.problem
    estimates = best.posterior.layout.values(best.rung.z).static.tolist()
    truths = [None] * len(estimates) if paths.truth is None else paths.store.labels("static_truth")
    static = zip(problem.static_labels, estimates, truths, strict=True)
    scales = zip(problem.variance_parameters, best.rung.variances, strict=True)
    found: dict[str, Any] = {
        "best_path": best.path,
        "action": best.rung.merit,
        "nll": best.posterior.nll(best.rung.z),
        "static": {name: ValueSoFar(estimate=value, truth=truth) for name, value, truth in static},
        "scales": {scale.label: ValueSoFar(estimate=value, truth=None) for scale, value in scales},
    }
    return CutShortSummary(**vars(summarize_progress(paths)) | found)


def _runs_of_incumbents(paths: Paths) -> list[BestSoFar]:
    """Return the runs of the lowest incumbents that are finite and within the states' bounds."""
    incumbents = paths.incumbents()
    if not incumbents:
        return []
    surrogate = SingleShooting(Shooting.of(paths.problem.gaussian_surrogate()))
    own = Shooting.of(paths.problem)
    runs = []
    for path, z in incumbents:
        with ignoring_failed_fits(), np.errstate(all="ignore"):
            rung = _scored(own, surrogate.run(z))
            if rung.status is not Status.OUT_OF_BOUNDS and np.isfinite(rung.merit):
                runs.append(BestSoFar(path, rung, own.with_variances(rung.variances)))
    return runs


def _scored(own: Shooting, rung: Rung) -> Rung:
    """Return a run with the variances that suit it and its score, as a refined path has them."""
    problem = own.problem
    if problem.is_least_squares:
        return rung
    rung = Refiner(problem).with_fitted_variances(rung)
    score = Marginal(own.with_variances(rung.variances), rung.z).score
    if not np.isfinite(score):
        raise FloatingPointError("the likelihood is not finite")
    return replace(rung, score=score)
