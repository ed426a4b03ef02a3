"""The summary of a random model's fit: all that its verdict, its tables and summary.json say.

The fields are the keys of the JSON summary, in their order. docs/results.md lists those that an
anneal's summary lacks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcva.analysis.draws import MarginalSummary
from hpcva.analysis.fit_summary import FitSummary
from hpcva.analysis.noise import (
    NoiseSummary,
    ScaleSummary,
    stated_noise,
    time_labels,
    with_correlations,
)
from hpcva.analysis.random.calibration import Calibration, calibration
from hpcva.analysis.random.estimate import RandomEstimate, RandomResults
from hpcva.analysis.random.faults import unexplained_message
from hpcva.analysis.random.marginals import Marginals, ParameterMarginal
from hpcva.analysis.random.profile import read_random_profiles
from hpcva.analysis.sample import describe_draws
from hpcva.analysis.serialise import INTERNAL, serialise
from hpcva.analysis.unknowns import (
    BandScore,
    StaticSummary,
    VaryingSummary,
    score_states,
    static_correlations,
    summarize_varying,
)
from hpcva.arrays import Floats
from hpcva.inference.correlations import correlation
from hpcva.simulate.random.parameters import INITIAL, Role
from hpcva.store.random import StoredFit, failure_of


@dataclass(frozen=True, kw_only=True)
class LikelihoodSummary:
    """How the path was integrated out, and how the estimate was found."""

    method: str  # "gaussian", "particles" or "unchecked"
    noiseless: bool  # whether nothing in the model is random, so that the likelihood is exact
    particles: int
    discrepancy: float | None  # between the two likelihoods, unless the Gaussian one is exact
    bias: float | None  # of an unchecked estimate, in SDs, as an ensemble shows it
    survivors: float  # the effective particles that three reports in four leave at least
    step: float  # the longest that the filters take
    cuts: int  # of each step of the mesh
    steps_matter: bool  # whether shorter ones would change the answer
    fewest_individuals: float | None  # in a state that a demographic flow drains, at any report
    searches: int  # that were followed to their end
    repeats: int  # how many of those ended about as high as the best


@dataclass(frozen=True, kw_only=True)
class RandomDrawsSummary:
    """The draws from which all the intervals come."""

    method: str  # "weighed", or "gaussian" if they are an approximation's
    count: int
    effective: float | None  # the effective size of a weighted sample


@dataclass(frozen=True, kw_only=True)
class RandomProgress(FitSummary):
    """How far a random fit has come. This is its whole summary until it has ended well.

    The fields that have defaults are there so that every summary has those keys.
    """

    complete: bool
    paths: int
    trials: int  # that are stored
    failure: str | None  # why the fit came to nothing, if it did
    log_marginal: float | None = None
    log_marginal_error: float | None = None
    nll: float | None = None
    noise: dict[str, NoiseSummary] = field(default_factory=dict)
    static: dict[str, StaticSummary] = field(default_factory=dict)
    initial: dict[str, StaticSummary] = field(default_factory=dict)  # the free initial values
    scales: dict[str, ScaleSummary] = field(default_factory=dict)
    correlation: dict[str, dict[str, float]] = field(default_factory=dict)
    varying: dict[str, VaryingSummary] = field(default_factory=dict)
    states: dict[str, BandScore] = field(default_factory=dict)  # against a twin's truth
    solver: str
    groups: list[str]  # their labels
    cautions: list[str]  # about the input
    unused_rows: Sequence[Mapping[str, Any]]
    releases: list[str]  # of hpcva, that wrote to the store

    def as_dict(self) -> dict[str, Any]:
        return serialise(self)


@dataclass(frozen=True, kw_only=True)
class RandomSummary(RandomProgress):
    """The summary of a random fit that has a result."""

    log_marginal: float  # the log-likelihood at the estimate, with the path integrated out
    log_marginal_error: float  # its Monte Carlo standard error
    nll: float  # minus `log_marginal`

    converged: bool
    likelihood: LikelihoodSummary
    draws: RandomDrawsSummary
    rivals: list[dict[str, float]]  # the other modes that fit about as well
    fit: Calibration
    unexplained: str | None  # the message about a report that no particle explains
    negative_flows: dict[str, str]  # the first time at which each such flow's rate is below zero
    negative_states: dict[str, str]  # the same for the states that flows drain or fill

    marginals: Marginals = field(metadata=INTERNAL)
    results: RandomResults = field(metadata=INTERNAL)


def summarize_random_progress(stored: StoredFit) -> RandomProgress:
    """Summarize the state of a random fit's store, which need not hold a fit."""
    store = stored.store
    return RandomProgress(
        complete=bool(store.attrs["conclusion"]),
        paths=stored.problem.ladder.paths,
        trials=int(store.done.sum()),
        failure=failure_of(store),
        solver=store.attrs["solver"],
        groups=[group.label for group in stored.problem.groups if group.label],
        cautions=stored.cautions,
        unused_rows=store.attrs["unused_rows"],
        releases=store.releases,
    )


def summarize_random(estimate: RandomEstimate) -> RandomSummary:
    """Summarize a stored random fit, with any profiles and further draws that belong to it."""
    stored = estimate.stored
    summary = _summarize_results(estimate, summarize_random_progress(stored))
    truths: dict[str, float] = {}
    if stored.truth is not None:
        truths = dict(zip(summary.static, stored.store.labels("static_truth"), strict=True))
    profiles = read_random_profiles(estimate)
    static = {
        label: replace(unknown, truth=truths.get(label), profile=profiles.get(label))
        for label, unknown in summary.static.items()
    }
    return replace(summary, static=static)


def summarize_unstored(estimate: RandomResults) -> RandomSummary:
    """Summarize a random fit that has no store of its own, as one of a study's has none."""
    problem = estimate.problem
    progress = RandomProgress(
        complete=True,
        paths=problem.ladder.paths,
        trials=0,
        failure=None,
        solver="",
        groups=[group.label for group in problem.groups if group.label],
        cautions=[],
        unused_rows=[],
        releases=[],
    )
    return _summarize_results(estimate, progress)


def _summarize_results(estimate: RandomResults, progress: RandomProgress) -> RandomSummary:
    fit = estimate.fit
    problem = estimate.problem
    marginals = Marginals(estimate)
    progress = replace(
        progress,
        log_marginal=fit.log_marginal,
        log_marginal_error=fit.log_marginal_error,
        nll=-fit.log_marginal,
        noise=_noise(estimate),
        static=_static(estimate, marginals),
        initial=_initial(estimate, marginals),
        scales=_scales(estimate, marginals),
        correlation=_correlations(estimate),
        varying=summarize_varying(estimate),
        states=score_states(estimate),
    )
    row = fit.unexplained
    negative_flows, negative_states = _below_zero(estimate)
    return RandomSummary(
        **vars(progress),
        converged=fit.converged,
        likelihood=_likelihood(estimate),
        draws=RandomDrawsSummary(
            method="gaussian" if fit.effective_draws is None else "weighed",
            count=len(fit.draws),
            effective=fit.effective_draws,
        ),
        rivals=[_rival(estimate, point) for point in fit.rivals],
        fit=calibration(problem, estimate.residuals.values),
        unexplained=None if row is None else unexplained_message(problem, row),
        negative_flows=negative_flows,
        negative_states=negative_states,
        marginals=marginals,
        results=estimate,
    )


def _likelihood(estimate: RandomResults) -> LikelihoodSummary:
    fit = estimate.fit
    longest = max(np.diff(group.times).max() for group in estimate.problem.groups)
    return LikelihoodSummary(
        method=fit.method.value,
        noiseless=estimate.problem.process.is_noiseless and not estimate.problem.varying,
        particles=fit.particles,
        discrepancy=fit.discrepancy,
        bias=estimate.gaussian_bias,
        survivors=estimate.residuals.filtered.survivors,
        step=float(longest / fit.cuts),
        cuts=fit.cuts,
        steps_matter=fit.steps_matter,
        fewest_individuals=_fewest_individuals(estimate),
        searches=fit.searches,
        repeats=fit.repeats,
    )


def _fewest_individuals(estimate: RandomResults) -> float | None:
    """A state that is empty throughout has no luck to speak of, and so does not count."""
    problem = estimate.problem
    process = problem.process
    if not process.demographic:
        return None
    points = problem.point_at(problem.observations.group, problem.observations.time)
    sources = {flow.source for flow in process.flows if flow.source}
    counts = [estimate.bands[name].estimate[points] for name in sources]
    return min((float(count.min()) for count in counts if count.any()), default=None)


def _below_zero(estimate: RandomResults) -> list[dict[str, str]]:
    problem = estimate.problem
    if not problem.process.flows:  # which spares the smoothing
        return [{}, {}]
    return [
        {name: problem.timeline.label(time) for name, time in times.items()}
        for times in estimate.smoothed.below_zero
    ]


def _rival(estimate: RandomResults, point: Floats) -> dict[str, float]:
    return {label: float(value) for label, value in estimate.by_label(point).items()}


def _noise(estimate: RandomResults) -> dict[str, NoiseSummary]:
    problem = estimate.problem
    values = estimate.parameters.fixed | estimate.values
    fitted = problem.with_variances([values[each.label] for each in problem.variance_parameters])
    rows = problem.observations
    noise = {}
    for series, measurement in enumerate(problem.measurements):
        noise[measurement.name] = stated_noise(fitted, series)
        if measurement.formula is not None:
            negative = rows[estimate.smoothed.negative_scales & (rows.series == series)]
            times = time_labels(problem, negative)
            noise[measurement.name] = replace(noise[measurement.name], negative_at=times)
    return noise


def _static(estimate: RandomResults, marginals: Marginals) -> dict[str, StaticSummary]:
    return {
        label: _unknown(estimate, marginals, label, unknown.log)
        for label, (unknown, _) in estimate.problem.static_labels.items()
    }


def _initial(estimate: RandomResults, marginals: Marginals) -> dict[str, StaticSummary]:
    problem = estimate.problem
    truths = {
        group.labelled(INITIAL.format(name)): float(path[points.start])
        for name, path in estimate.truths.items()
        for group, points in zip(problem.groups, problem.points, strict=True)
    }
    return {
        p.label: replace(_unknown(estimate, marginals, p.label, p.log), truth=truths.get(p.label))
        for p in estimate.parameters
        if p.role is Role.INITIAL
    }


def _unknown(estimate: RandomResults, marginals: Marginals, label: str, log: bool) -> StaticSummary:
    """Summarize an unknown, free or fixed. Its `mean` and `variance` are those of the draws."""
    marginal = marginals.by_label.get(label)
    if marginal is None:
        value = estimate.parameters.fixed[label]
        marginal = ParameterMarginal.fixed(value)
        posterior = MarginalSummary(**describe_draws(np.full(2, value)))
    else:
        value = estimate.values[label]
        posterior = _posterior(estimate, marginal, label)
    contact = marginal.contact
    return StaticSummary(
        estimate=value,
        mean=posterior.mean,
        variance=posterior.sd**2,
        truth=None,
        sd=posterior.sd,
        interval=marginal.interval,
        log=log,
        identifiable=marginal.identifiable,
        other_values=marginal.other_values,
        held_by=marginal.held_by,
        weekday_effect=label in estimate.problem.weekday_effects,
        nuisance=label in marginals.nuisances,
        sd_from_data=marginal.sd_from_data,
        on_bound=contact.on_bound if contact else None,
        pull=contact.pull if contact else None,
        posterior=posterior,
        profile=None,
    )


def _posterior(estimate: RandomResults, marginal: ParameterMarginal, label: str) -> MarginalSummary:
    central = MarginalSummary(**describe_draws(estimate.draws[label]))
    return replace(central, interval=marginal.interval)


def _scales(estimate: RandomResults, marginals: Marginals) -> dict[str, ScaleSummary]:
    scales = {}
    for label in (p.label for p in estimate.parameters if p.role is Role.SCALE):
        marginal = marginals.by_label[label]
        scales[label] = ScaleSummary(
            estimate=estimate.values[label],
            interval=marginal.interval,
            at_limit=marginal.piled[0] if len(marginal.piled) == 1 else None,
            posterior=_posterior(estimate, marginal, label),
        )
    return with_correlations(scales)


def _correlations(estimate: RandomResults) -> dict[str, dict[str, float]]:
    """They are taken on the searched scales, as an anneal's are. A fixed unknown has none."""
    draws = estimate.fit.draws
    deviations = dict(zip(estimate.parameters.labels, (draws - draws.mean(axis=0)).T, strict=True))
    root = [deviations.get(label, np.zeros(len(draws))) for label in estimate.problem.static_labels]
    return static_correlations(estimate.problem, correlation(np.reshape(root, (-1, len(draws)))))
