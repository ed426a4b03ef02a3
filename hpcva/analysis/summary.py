"""The summary of an anneal: all that its verdict, its tables and summary.json say.

The fields are the keys of the JSON summary, in their order. docs/results.md lists them for users.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcva.analysis.checks import BoundContact, FitChecks, OverallFit, largest
from hpcva.analysis.draws import DrawsSummary, summarize_draws
from hpcva.analysis.estimate import Estimate
from hpcva.analysis.fit_summary import FitSummary
from hpcva.analysis.minima import MinimumSummary, PathClusters
from hpcva.analysis.noise import NoiseSummary, ScaleSummary, summarize_noise, summarize_scales
from hpcva.analysis.serialise import INTERNAL, OPTIONAL, serialise
from hpcva.analysis.unknowns import (
    BandScore,
    Profiles,
    StaticSummary,
    VaryingSummary,
    score_states,
    static_correlations,
    summarize_static,
    summarize_varying,
)
from hpcva.inference.checks.model_error.verdict import ModelTest
from hpcva.inference.checks.obstacles import slack_ratios
from hpcva.inference.identifiability import Tradeoff, tradeoffs
from hpcva.problem.ladder import OPEN_LIMIT
from hpcva.problem.problem import Problem
from hpcva.search.shooting import fits_quickly
from hpcva.solvers.protocol import UNCONVERGED, Status
from hpcva.store.paths import Paths


@dataclass(frozen=True)
class Plateau:
    """Whether the action has levelled off, and from which β."""

    reached: bool = False
    beta: int | None = None


@dataclass(frozen=True)
class UnconvergedRung:
    """A rung that has a result, though its solver did not converge."""

    path: int
    beta: int
    status: str  # "iteration_limit", "stalled" or "out_of_bounds"


@dataclass(frozen=True)
class PathFailure:
    """A path that failed on some rung."""

    path: int
    cause: str


@dataclass(frozen=True)
class StepError:
    """The state whose steps depart most from the true solution."""

    state: str
    error: float  # in one step, over the state's peak


@dataclass(frozen=True)
class StepBias:
    """The static unknown that the errors of the steps move most."""

    unknown: str
    sds: float


@dataclass(frozen=True)
class ModelSlack:
    """The static unknown whose SD a far higher R_f would shrink most."""

    unknown: str
    ratio: float  # of its SD now to its SD then


@dataclass(frozen=True, kw_only=True)
class ProgressSummary:
    """How far an anneal has come. This is its whole summary while no path has a result.

    The fields that have defaults are there so that every summary has those keys.
    """

    complete: bool  # whether every rung of every path is done
    paths: int
    failed_paths: int
    beta: int | None = None
    best_path: int | None = None
    action: float | None = None
    nll: float | None = None
    noise: dict[str, NoiseSummary] = field(default_factory=dict)
    plateau: Plateau = Plateau()
    static: dict[str, StaticSummary] = field(default_factory=dict)
    solver: str
    groups: list[str]  # their labels
    cautions: list[str]  # about the input
    unused_rows: Sequence[Mapping[str, Any]]  # of the data, as the store records them
    releases: list[str]  # of hpcva, that wrote to the store
    rungs: dict[str, int]  # how many have each status
    unconverged: list[UnconvergedRung]
    failures: list[PathFailure]

    def as_dict(self) -> dict[str, Any]:
        return serialise(self)


@dataclass(frozen=True, kw_only=True)
class AnnealSummary(ProgressSummary, FitSummary):
    """The summary of an anneal that has a result. It describes the best path at one rung."""

    beta: int
    best_path: int
    action: float  # or the score, where paths have variances of their own
    nll: float  # the data's negative log-likelihood, with its constants

    ladder_action: float  # the action itself, where `action` is a score
    stand_in: bool  # whether normal noise still stands in for the stated noise
    measurement_error: float
    model_error: float
    converged: bool
    integrated: bool  # whether the steps are the integrator's
    ladder_exhausted: bool  # whether R_f can rise no further

    starts: str  # the input's choice of starts
    direct_fits: bool  # whether the problem is small enough for starts by single shooting
    minima: list[MinimumSummary]  # lowest first
    merged_at_once: bool  # whether all paths were at one minimum on the first rung

    step_error: StepError
    step_bias: StepBias | None
    total_errors: dict[str, float]  # of adding up each series of totals, in sigmas
    model_slack: ModelSlack | None
    unbounded: list[str]  # the states that lack a bound
    states_on_bounds: list[str]
    negative_amounts: list[str]
    initial_on_bounds: dict[str, BoundContact]
    false_steady_states: list[str]

    scales: dict[str, ScaleSummary]
    correlation: dict[str, dict[str, float]]
    tradeoffs: list[Tradeoff]
    varying: dict[str, VaryingSummary]
    states: dict[str, BandScore]  # against a twin's truth
    fit: OverallFit
    model_test: ModelTest
    draws: DrawsSummary | None = field(metadata=OPTIONAL)

    checks: FitChecks = field(metadata=INTERNAL)  # of the best path, for its diagnosis

    @property
    def intervals_fail(self) -> bool:
        return self.model_test.failed

    @property
    def is_scored(self) -> bool:
        """Whether `action` holds a score, and so differs from the ladder's action."""
        return self.action != self.ladder_action


def summarize_progress(paths: Paths) -> ProgressSummary:
    """Summarize the state of an anneal's store, which need not hold any result."""
    store = paths.store
    status = paths.scalars["status"]
    failures = [
        PathFailure(path, str(max(paths.scalars["cause"][path])))
        for path in np.flatnonzero((status == Status.FAILED).any(axis=1)).tolist()
    ]
    unconverged = [
        UnconvergedRung(path, paths.betas[rung], Status(status[path, rung]).name.lower())
        for path, rung in np.argwhere(np.isin(status, UNCONVERGED)).tolist()
    ]
    rungs = {kind.name.lower(): int((status == kind).sum()) for kind in Status}
    if not rungs["out_of_bounds"]:  # only a direct fit can end so
        del rungs["out_of_bounds"]
    return ProgressSummary(
        complete=bool(store.done.all()),
        paths=len(store.done),
        failed_paths=len(failures),
        solver=store.attrs["solver"],
        groups=[group.label for group in paths.problem.groups if group.label],
        cautions=paths.cautions,
        unused_rows=store.attrs.get("unused_rows", []),
        releases=store.releases,
        rungs=rungs,
        unconverged=unconverged,
        failures=failures,
    )


def summarize_anneal(estimate: Estimate, profiles: Profiles) -> AnnealSummary:
    """Summarize an anneal at an estimate's rung, with any profiles that were taken about it."""
    problem = estimate.problem
    laplace = estimate.laplace
    rung = estimate.rung
    checks = FitChecks(laplace)
    clusters = PathClusters(estimate)
    minima = clusters.minima()
    first_sizes = [len(members) for members in clusters.at_rung(0)]
    slack = checks.by_label(slack_ratios(laplace))
    stand_in = not (problem.is_least_squares or rung.refined)
    finished = estimate.plateau is not None and not stand_in
    progress = replace(
        summarize_progress(estimate.paths),
        beta=estimate.beta,
        best_path=int(np.nanargmin(estimate.paths.contenders(rung.index))),
        action=rung.merit,
        nll=laplace.posterior.nll(laplace.z),
        noise=summarize_noise(laplace),
        plateau=Plateau(estimate.plateau is not None, estimate.plateau),
        static=summarize_static(estimate, checks, minima, profiles),
    )
    return AnnealSummary(
        **vars(progress),
        ladder_action=rung.action,
        stand_in=stand_in,
        measurement_error=rung.measurement_error,
        model_error=rung.model_error,
        converged=rung.status is Status.CONVERGED,
        integrated=laplace.problem.exact_steps and not problem.model.discrete,
        ladder_exhausted=_ladder_is_exhausted(estimate),
        starts=problem.ladder.starts,
        direct_fits=problem.ladder.starts == "direct" or fits_quickly(laplace.layout),
        minima=minima,
        merged_at_once=first_sizes == [sum(minimum.paths for minimum in minima)],
        step_error=StepError(*largest(checks.step_errors)),
        step_bias=StepBias(*largest(checks.step_biases)) if problem.static_labels else None,
        total_errors=checks.total_errors,
        model_slack=ModelSlack(*largest(slack)) if problem.static_labels else None,
        unbounded=_unbounded_states(problem),
        states_on_bounds=checks.states_on_bounds,
        negative_amounts=checks.negative_amounts,
        initial_on_bounds=checks.initial_on_bounds,
        false_steady_states=checks.false_steady_states,
        scales=summarize_scales(estimate),
        correlation=static_correlations(problem, laplace.correlations()),
        tradeoffs=tradeoffs(laplace),
        varying=summarize_varying(estimate),
        states=score_states(estimate),
        fit=checks.fit,
        model_test=checks.model_test if finished else ModelTest(untested="unfinished"),
        draws=summarize_draws(estimate.sample),
        checks=checks,
    )


def _ladder_is_exhausted(estimate: Estimate) -> bool:
    ladder = estimate.problem.ladder
    at_top = ladder.open_ended and 0 < estimate.beta == ladder.betas[-1]
    return at_top or estimate.rung.model_precision >= 2.0**OPEN_LIMIT


def _unbounded_states(problem: Problem) -> list[str]:
    names = [state.name for state in problem.groups[0].states if not state.bounded]
    return [name for name in names if name not in problem.added_states]
