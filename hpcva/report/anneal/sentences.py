"""A sentence for each finding on an anneal, with its cause and its remedy."""

import math
from functools import singledispatch

from hpcva.analysis.checks import OverallFit
from hpcva.analysis.diagnosis import anneal, draws, fit
from hpcva.analysis.diagnosis.finding import Finding
from hpcva.analysis.summary import ProgressSummary
from hpcva.inference.checks.goodness_of_fit import SIGMA_TOO_SMALL
from hpcva.inference.identifiability import Tradeoff
from hpcva.problem.families import FAMILIES
from hpcva.report.remarks import FEW, listed, named, them
from hpcva.report.table import percent

_CAUSES_OF_MISFIT: dict[fit.Cause, str] = {
    "bound": "the bound that is in the way is the likely cause",
    "steps": "the length of the steps is the likely cause",
    "delay": "the approximation of a delay is the likely cause",
    "search": "the search may have missed the lowest minimum, or else sigma is too small",
    "model": "the model misses something, or sigma is too small",
}
_OTHER_CAUSES_OF_ERROR: dict[fit.Cause, str] = {
    "bound": "First see to the bound that is in the way, which may be the cause. ",
    "search": "First raise anneal.paths, since a missed minimum may be the cause. ",
}


def describe_failures(summary: ProgressSummary) -> str:
    cause = summary.failures[0].cause
    return f"{summary.failed_paths} of {summary.paths} paths failed. The first: {cause}."


def describe_misfit(overall: OverallFit, verdict: str) -> str:
    """Name the series that have a verdict, or else all of them together, with their ratios."""
    fits = list((overall.series_with(verdict) or {"all series together": overall}).items())
    if len(fits) > FEW:  # the worst first, since not all may be listed
        fits.sort(key=lambda item: item[1].ratio or 0, reverse=verdict == SIGMA_TOO_SMALL)
    ratios = []
    for name, series in fits:
        digits = 3 if 1 < (series.ratio or 0) < 2 else 2
        ratios.append(f"{name} ({series.ratio:.{digits}g})")
    return f"Residuals over sigma should be near 1, but are not for {listed(ratios)}"


def describe_tradeoff(tradeoff: Tradeoff) -> str:
    """Say which changes make up for a change in the first unknown of a trade-off."""
    first, *others = tradeoff.static
    changes = [f"{tradeoff.static[name]:.3g} times that change in {name}" for name in others]
    if tradeoff.along_with:
        changes.append(f"changes in {named(tradeoff.along_with, 4)}")
    return (
        f"These cannot be told apart: a change in {first} fits the data as well, "
        f"together with {listed(changes)}."
    )


@singledispatch
def sentence(finding: Finding) -> str:
    """Put a finding into words. Each kind of finding registers its own function below."""
    raise TypeError(f"{type(finding).__name__} has no sentence")


@sentence.register
def _no_result(_: anneal.NoResult) -> str:
    return "No path has a result."


@sentence.register
def _cut_short(_: anneal.CutShort) -> str:
    return (
        "The search was cut short, and has not converged. These values are only the best so far, "
        "and have no intervals. Run the input again, with time enough for a path to end."
    )


@sentence.register
def _partial_store(finding: anneal.PartialStore) -> str:
    return (
        f"This store is partial: {finding.done} of {finding.rungs} rungs are done. Run its input "
        "again to resume."
    )


@sentence.register
def _surrogate_noise(_: anneal.SurrogateNoise) -> str:
    return (
        "No path has ended by this rung, so the noise is still taken as normal, with scales "
        "guessed from the data. Report the last rung of a finished run."
    )


@sentence.register
def _failed_paths(finding: anneal.FailedPaths) -> str:
    return describe_failures(finding.progress)


@sentence.register
def _input_caution(finding: anneal.InputCaution) -> str:
    return finding.text


@sentence.register
def _impossible_data(finding: anneal.ImpossibleData) -> str:
    if FAMILIES[finding.family].has_trials:
        return (
            f"The model's chance for {named(finding.names)} is not between 0 and 1 at "
            f"{listed(finding.times, 4)}, which rules out what was reported. Check that `of` is a "
            "chance, and let it allow for false results, or leave those values out."
        )
    return (
        f"The model gives next to nothing for {named(finding.names)} at "
        f"{listed(finding.times, 4)}, where {finding.family} noise rules out what was reported. "
        "That can throw the whole fit off. Add a small background to what is measured, or leave "
        "those values out."
    )


@sentence.register
def _negative_scale(finding: anneal.NegativeScale) -> str:
    return (
        f"The expression for the noise of {named(finding.names)} is negative at "
        f"{listed(finding.times, 4)}, where its size is used. Bound its unknowns, so that it stays "
        "positive."
    )


@sentence.register
def _false_steady_state(finding: fit.FalseSteadyState) -> str:
    return (
        f"The steady state at the {named(finding.names)} is not where the equations come to rest: "
        "it is unstable, or depends on the way there, so no estimate can be trusted. Exclude "
        "it with bounds on the states, or let [time] cover the approach instead."
    )


@sentence.register
def _not_converged(finding: anneal.NotConverged) -> str:
    return (
        f"The reported rung did not converge, so no estimate is final. It {finding.status.advice}."
    )


@sentence.register
def _no_plateau(finding: anneal.NoPlateau) -> str:
    return (
        f"No plateau: the action, {finding.action:.6g} at β = {finding.beta}, has not levelled "
        f"off, so the path does not yet obey the equations. {_tighten(finding.ladder_exhausted)}"
    )


@sentence.register
def _loose_model(finding: anneal.LooseModel) -> str:
    return (
        "The action is level, but the model is still held too loosely: with a higher R_f, "
        f"the SD of {finding.slack.unknown} would be {finding.slack.ratio:.3g} times smaller, and "
        f"estimates may move. {_tighten(finding.ladder_exhausted)}"
    )


def _tighten(ladder_exhausted: bool) -> str:
    """Return the advice for a path that does not obey the equations closely enough."""
    if ladder_exhausted:
        return (
            "A state may span too many orders of magnitude: begin [time] later, with an open "
            "initial value, or write the equations for its logarithm."
        )
    return "Remove anneal.beta_max, and the ladder goes on until the model holds."


@sentence.register
def _coarse_steps(finding: fit.CoarseSteps) -> str:
    size = f"by {percent(finding.error)} of its peak" if finding.error < 1 else "wildly"
    return (
        f"The step is too long for these estimates: in one step {finding.worst} departs {size} "
        "from the equations' true solution. Give [time] a shorter step, or tighten the bounds "
        "to rule out such fast rates."
    )


@sentence.register
def _biased_steps(finding: fit.BiasedSteps) -> str:
    return (
        "The steps are too long for data this precise: their errors add up to move "
        f"{finding.worst} by about {finding.sds:.2g} SDs. Give [time] a step of half the "
        "longest that hpcva check shows, or less."
    )


@sentence.register
def _coarse_linearisation(finding: fit.CoarseLinearisation) -> str:
    size = f"by {percent(finding.error)}" if finding.error < 1 else "wildly"
    return (
        f"The steps are too long for these intervals: they misjudge {size} how {finding.worst} "
        "responds to the unknowns. Give [time] a step of half the longest that hpcva check "
        "shows, or less."
    )


@sentence.register
def _coarse_memories(finding: fit.CoarseMemories) -> str:
    effect = f"a finer one moves {finding.worst} by about {finding.sds:.2g} SDs"
    if math.isinf(finding.sds):
        effect = "a run with a finer one fails"
    remedy = f"Set model.delay_order = {finding.better_order}."
    if finding.better_order is None:
        remedy = (
            "No higher order is allowed. Narrow the bounds of the delay; or if what is delayed "
            "jumps or swings fast, give it a wider SD."
        )
    return f"The approximation of the delay in {named(finding.names)} matters: {effect}. {remedy}"


@sentence.register
def _coarse_totals(finding: anneal.CoarseTotals) -> str:
    return (
        f"The steps are too long to add up the totals of {named(finding.names)} to within their "
        'noise. Give [time] a shorter step, or use anneal.scheme = "flow".'
    )


@sentence.register
def _pressed_initial_values(finding: fit.PressedInitialValues) -> str:
    return (
        f"The {finding.side} bound on the initial value of {named(finding.names)} is in the way: "
        "the data pull beyond it, and other estimates make up for that. Widen initial, or the "
        "bounds, unless it is a physical limit."
    )


@sentence.register
def _pressed_unknowns(finding: fit.PressedUnknowns) -> str:
    each = "Each of " if len(finding.names) > 1 else ""
    return (
        f"{each}{named(finding.names)} sits on its {finding.side} bound, and the data pull beyond "
        "it. Widen the bound unless it is a physical limit."
    )


@sentence.register
def _pressed_states(finding: fit.PressedStates) -> str:
    return (
        f"A bound is in the way of {named(finding.names)}. Widen it unless it is a physical limit."
    )


@sentence.register
def _negative_amounts(finding: fit.NegativeAmounts) -> str:
    return (
        f"The initial value of {named(finding.names)} is estimated below zero, since no bound "
        'forbids that. If the states are amounts, give [states] "*" = { bounds = [0, inf] }.'
    )


@sentence.register
def _poor_fit(finding: fit.PoorFit) -> str:
    misfit = describe_misfit(finding.fit, SIGMA_TOO_SMALL)
    text = f"{misfit}: {_CAUSES_OF_MISFIT[finding.cause]}. Intervals are too narrow."
    if finding.overdispersed:
        text += ' Counts that vary more than Poisson\'s need noise = "negative-binomial", '
        text += 'or "beta-binomial" if they have trials.'
    return text


@sentence.register
def _too_large_for_crossings(_: anneal.TooLargeForCrossings) -> str:
    return (
        "A model with thresholds seldom converges without direct fits, and this one is too large "
        "for those. Fit a shorter time, or fewer groups or time-varying unknowns."
    )


@sentence.register
def _chatter_avoided(finding: anneal.ChatterAvoided) -> str:
    return (
        "The search passed over values at which the model cannot be run, and a better fit may lie "
        f"among them. At some, {finding.fault}."
    )


@sentence.register
def _poor_group_fit(finding: anneal.PoorGroupFit) -> str:
    pairs = zip(finding.names, finding.ratios, strict=True)
    groups = [f"{label} ({ratio:.2g})" for label, ratio in pairs]
    return (
        f"Residuals over sigma are too large in the groups {listed(groups)}. Check their data "
        "and their known values, or give each group its own unknowns."
    )


@sentence.register
def _undeclared_totals(finding: fit.UndeclaredTotals) -> str:
    look = "looks" if len(finding.names) == 1 else "look"
    return (
        f"{named(finding.names)} {look} like a running total: the values only rise, and each "
        "error may be carried forward, which would make the intervals far too narrow. Which is it? "
        f"For a running total, give {them(finding.names)} cumulative = true; if each value was "
        "measured afresh, cumulative = false."
    )


@sentence.register
def _correlated_residuals(finding: fit.CorrelatedResiduals) -> str:
    pairs = zip(finding.names, finding.correlations, strict=True)
    series = [f"{name} ({correlation:.2f})" for name, correlation in pairs]
    return (
        f"Each residual is correlated with the next in {listed(series)}, so intervals are too "
        "narrow. The model misses something, the search missed the lowest minimum, or the "
        "series was smoothed. Look at the fit, and give the values as they were measured. If it is "
        'a reading whose errors drift, give it correlation = "estimate".'
    )


@sentence.register
def _uneven_noise(finding: fit.UnevenNoise) -> str:
    if finding.family in ("normal", "student"):
        remedy = "Estimate both sigma and sigma_relative, or choose another noise"
    elif finding.family == "negative-binomial" and finding.ratio < 1:
        remedy = 'If reports come in batches, add sigma_count = "estimate". Or else mend the model'
    else:
        remedy = "See where the fit misses, and mend the model or choose another noise"
    return (
        f"The residuals of {named(finding.names)} are {finding.ratio:.2g} times as large at its "
        f"high values as at its low ones, which its noise does not allow for. {remedy}."
    )


@sentence.register
def _inexact_equations(finding: fit.InexactEquations) -> str:
    test = finding.test
    equations = "equation" if len(finding.names) == 1 else "equations"
    group = f" in group {test.group}" if test.group else ""
    return (
        f"The data reject exact equations (p = {test.p_value:.2g}), so the intervals and bands are "
        f"too narrow, and the estimates may be off. The error is likeliest in the {equations} of "
        f"{named(finding.names)}, at times {' to '.join(test.stretch)}{group}. "
        f"{_OTHER_CAUSES_OF_ERROR.get(finding.cause, '')}Mend what is missing there, or let the "
        "model be random (docs/random.md): write flows with demographic = true if the states count "
        "individuals, or else give a diffusion. If it is the measurement that drifts, give it a "
        "correlation."
    )


@sentence.register
def _uniform_starts(_: anneal.UniformStarts) -> str:
    return (
        "The paths that found the lowest minimum amount to one search, so a lower one may be "
        'unfound. Remove anneal.starts = "uniform": varied starts search more widely.'
    )


@sentence.register
def _unconfirmed_minimum(finding: anneal.UnconfirmedMinimum) -> str:
    return (
        f"Only one independent path of {finding.paths} found the lowest minimum, so a lower "
        f"one may be unfound. Run again with anneal.paths = {finding.advised_paths}, "
        "which keeps what is done; and narrow the unknowns' bounds if you can."
    )


@sentence.register
def _other_minimum(finding: anneal.OtherMinimum) -> str:
    rival = finding.minimum
    values = [f"{name} = {rival.static[name]:.4g}" for name in rival.differs_in]
    values += [f"the initial {name} = {value:.4g}" for name, value in rival.other_initial.items()]
    covered = ", though the draws cover both" if finding.sampled else ""
    return (
        f"Another minimum fits as well, with {listed(values)}; its action is higher by "
        f"{finding.rise:.2f}. The intervals describe the first alone{covered}: choose by what "
        "else you know, and exclude the other with bounds."
    )


@sentence.register
def _not_identifiable(finding: fit.NotIdentifiable) -> str:
    text = (
        f"Not identifiable: {named(finding.names)}. Only the {finding.holder} hold "
        f"{them(finding.names)} in place, not the data, whatever the plateau and however well the "
        "paths agree."
    )
    if finding.weakly_determined:
        text += " The data give only a loose value (sd_from_data): are the bounds too tight?"
    return text


@sentence.register
def _confounded(finding: anneal.Confounded) -> str:
    return describe_tradeoff(finding.tradeoff)


@sentence.register
def _uninformed(finding: anneal.Uninformed) -> str:
    return (
        f"The data say little about {named(finding.names)} at any time. Measure something that "
        f"depends on {them(finding.names)}, or give {them(finding.names)} a known value."
    )


@sentence.register
def _untested_fit(finding: anneal.UntestedFit) -> str:
    cause = "is too free" if finding.model_holds else "is held too loosely"
    return (
        f"The fit can pass through every point of {named(finding.names)}, so nothing checks it: "
        f"the model {cause} for so few."
    )


@sentence.register
def _few_draws(finding: draws.FewDraws) -> str:
    return (
        f"The draws amount to only {finding.effective:.0f} independent ones, too few for 95% "
        "intervals. Run hpcva sample with more --draws, which keeps those that are done."
    )


@sentence.register
def _inaccurate_draws(finding: draws.InaccurateDraws) -> str:
    reasons = []
    if bias := finding.bias:
        side = "low" if bias.sds > 0 else "high"
        size = f"about {abs(bias.sds):.1f}" if abs(bias.sds) < 2 else "two or more"
        reasons.append(
            "they scatter about the most probable path, and beside the whole posterior their "
            f"{bias.unknown} may be {size} SDs too {side}"
        )
    if finding.piled_on_bounds:
        reasons.append(f"they pile up on a bound of {listed(finding.piled_on_bounds)}")
    if finding.unconverged:
        reasons.append(f"{finding.unconverged} of them did not converge")
    if finding.uneven_weights:
        reasons.append("a few have most of the weight, so a tail may be missed")
    if finding.r_hat:
        reasons.append(f"their chains do not agree (R-hat is {finding.r_hat:.2f})")
    return (
        f"The draws are off: {listed(reasons)}. Compare hpcva profile's intervals. Priors, "
        "estimated smoothness or log = true may bring the model nearer to linear."
    )
