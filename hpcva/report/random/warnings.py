"""The warnings on a random fit: a sentence for each finding, with its cause and its remedy."""

from hpcva.analysis.diagnosis import random
from hpcva.analysis.random.faults import failure_message
from hpcva.analysis.random.summary import RandomProgress
from hpcva.report.anneal.sentences import sentence
from hpcva.report.anneal.warnings import as_warnings
from hpcva.report.remarks import Remark, listed, named, them


def random_warnings(summary: RandomProgress) -> list[Remark]:
    """Return the warnings on a random fit, worst first."""
    return as_warnings(random.diagnose_random(summary))


@sentence.register
def _failed_fit(finding: random.FailedFit) -> str:
    return failure_message(finding.cause)


@sentence.register
def _partial_fit(finding: random.PartialFit) -> str:
    return (
        f"This store is partial: it has {finding.trials:,} trials of the likelihood, and no "
        "estimate yet. Run its input again to resume."
    )


@sentence.register
def _unexplained_report(finding: random.UnexplainedReport) -> str:
    return finding.text


@sentence.register
def _wild_reports(finding: random.WildReports) -> str:
    return (
        f"Given the earlier reports, the model all but rules out {named(finding.names)} at "
        f"{listed(finding.times, 4)}. That can throw the whole fit off. Correct those values or "
        "leave them out, or give the series a noise with wider tails."
    )


@sentence.register
def _negative_flow(finding: random.NegativeFlow) -> str:
    return (
        f"The rate of the flow {named(finding.names)} is below zero at {finding.time}, where it "
        "is taken as zero. Bound its unknowns, or write a second flow for the other direction."
    )


@sentence.register
def _overdrawn_state(finding: random.OverdrawnState) -> str:
    return (
        f"The state {named(finding.names)} is below zero at {finding.time}: an equation or an "
        "event takes more than it holds. Write that as a flow, or stop it with max(..., 0)."
    )


@sentence.register
def _lost_paths(finding: random.LostPaths) -> str:
    return (
        f"At the estimate, {finding.share:.0%} of the paths fail, the first by {finding.time}. "
        "They get no weight, which biases the fit. Check whether an event "
        f"({named(finding.names)}) needs a higher pending, has a negative lag, or triggers "
        "another without end."
    )


@sentence.register
def _unsettled_fit(_: random.UnsettledFit) -> str:
    return (
        "The steps toward the estimate did not come to rest, or the posterior about it could not "
        "be sampled, so no estimate is final. Narrow the unknowns' bounds, fix those that the data "
        "say little about, or raise anneal.particles."
    )


@sentence.register
def _steps_matter(finding: random.StepsMatter) -> str:
    return (
        f"The steps of {finding.step:.3g} are too long for these estimates: shorter ones would "
        "change the answer. Give [time] a shorter step or fit a shorter time, or tighten the "
        "bounds to rule out such fast rates."
    )


@sentence.register
def _unchecked_small_counts(finding: random.UncheckedSmallCounts) -> str:
    return (
        "The reports are too precise for a particle filter, so the likelihood is a Gaussian "
        f"approximation. That may be far off here, where a state falls to {finding.fewest:.2g} "
        "individuals. Raise anneal.particles, or check that the reports' noise is not understated."
    )


@sentence.register
def _biased_likelihood(finding: random.BiasedLikelihood) -> str:
    return (
        "The reports are too precise for a particle filter, so the likelihood is a Gaussian "
        f"approximation. Runs of the model itself show that it is off by {finding.bias:.2g} SDs or "
        "more. Limits of detection do that, and so do equations or reports that are far from "
        "linear. Raise anneal.particles, or the reports' noise until particles survive them."
    )


@sentence.register
def _starved_particles(finding: random.StarvedParticles) -> str:
    return (
        "The reports are so precise that few particles survive them, so the estimate may be off "
        "and the intervals too narrow. Run again with anneal.particles = "
        f"{finding.advised_particles} and --overwrite, or raise the reports' noise."
    )


@sentence.register
def _noisy_likelihood(finding: random.NoisyLikelihood) -> str:
    return (
        f"The log-likelihood has a Monte Carlo error of {finding.error:.2g}, so the estimate and "
        "its intervals may be off by chance. Run again with anneal.particles = "
        f"{finding.advised_particles} and --overwrite, and see in the figure `filter` which "
        "reports leave few particles."
    )


@sentence.register
def _overconfident_predictions(finding: random.OverconfidentPredictions) -> str:
    pairs = zip(finding.names, finding.series, strict=True)
    ratios = [f"{name} ({test.ratio:.3g})" for name, test in pairs]
    return (
        "The errors of one-step-ahead predictions, over their SDs, should be near 1, but are not "
        f"for {listed(ratios)}. Intervals are too narrow. The model misses something or has too "
        "little noise: estimate the size of the reports' noise, or of a flow's or a diffusion."
    )


@sentence.register
def _correlated_predictions(finding: random.CorrelatedPredictions) -> str:
    pairs = zip(finding.names, finding.series, strict=True)
    series = [f"{name} ({test.correlation:.2f} with the next)" for name, test in pairs]
    return (
        f"The errors of one-step-ahead predictions are correlated in {listed(series)}, so the "
        "intervals cannot be trusted. The model misses something, such as a season, a trend or a "
        "delay, or the series was smoothed. Look at the residuals in the figure `filter`."
    )


@sentence.register
def _lone_search(finding: random.LoneSearch) -> str:
    return (
        f"Only one search of {finding.searches} reached the estimate, so a better one may be "
        f"unfound. Run again with anneal.paths = {finding.advised_paths}, and narrow the unknowns' "
        "bounds if you can."
    )


@sentence.register
def _rival_mode(finding: random.RivalMode) -> str:
    pairs = zip(finding.names, finding.values, strict=True)
    values = [f"{name} = {value:.4g}" for name, value in pairs]
    cover = "span both, each by its mass" if finding.sampled else "describe the first alone"
    return (
        f"Another mode fits about as well, with {listed(values)}. The intervals {cover}: choose by "
        "what else you know, and exclude the other with bounds."
    )


@sentence.register
def _undetermined(finding: random.Undetermined) -> str:
    holder = "priors" if finding.holder == "penalties" else "bounds"
    return (
        f"Not identifiable: {named(finding.names)}. The {holder} hold {them(finding.names)} in "
        "place, more than the data do. Fix what is known, or measure something else."
    )
