"""The verdict on a random fit: its answer and whether that can be used, its warnings, its notes."""

from collections.abc import Iterator

from hpcva.analysis.diagnosis.random import pressed_bounds
from hpcva.analysis.random.summary import RandomSummary
from hpcva.inference.checks.goodness_of_fit import SIGMA_TOO_LARGE
from hpcva.inference.random.fit import LikelihoodMethod
from hpcva.report.anneal.verdict import answer, noise_notes, varying_notes
from hpcva.report.random.warnings import random_warnings
from hpcva.report.record import provenance_notes
from hpcva.report.remarks import Remark, listed, with_error


def random_verdict(summary: RandomSummary) -> list[Remark]:
    """Return the remarks on a random fit that has a result."""
    warnings = random_warnings(summary)
    remarks = [Remark(answer(summary, len(warnings))), *warnings]
    remarks += map(Remark, [_likelihood(summary), _draws(summary)])
    remarks += provenance_notes(summary.unused_rows, summary.releases)
    for notes in (noise_notes, _search, _harmless, varying_notes):
        remarks += map(Remark, notes(summary))
    return remarks


def _likelihood(summary: RandomSummary) -> str:
    likelihood = summary.likelihood
    value = f"{summary.log_marginal:.2f}"
    if likelihood.noiseless:
        return f"The model's steps have no noise. The log-likelihood at the estimate is {value}."
    if likelihood.method == LikelihoodMethod.PARTICLES:
        source = f"particle filters, with about {likelihood.particles:,} particles"
        value = with_error(summary.log_marginal, summary.log_marginal_error)
    elif likelihood.method == LikelihoodMethod.UNCHECKED:
        source = (
            "a Gaussian filter. That is an approximation, and could not be checked: reports this "
            "precise leave too few particles"
        )
    elif likelihood.discrepancy is None:
        source = "Kalman's filter, which is exact for this model"
    else:
        source = "a Gaussian filter, which a particle filter bears out"
    return (
        f"The model is random, and its path is integrated out by {source}. The log-likelihood at "
        f"the estimate is {value}."
    )


def _draws(summary: RandomSummary) -> str:
    if summary.draws.effective is None:
        return (
            "The intervals carry the process noise, but come from a Gaussian approximation to the "
            "posterior, as a weighted sample would cost much or has failed. hpcva sample tries for "
            "one, and hpcva profile gives intervals that need none."
        )
    carried = "" if summary.likelihood.noiseless else "carry the process noise. They "
    return (
        f"The intervals {carried}come from a weighted sample of the "
        f"posterior, which amounts to {summary.draws.effective:.0f} independent draws."
    )


def _search(summary: RandomSummary) -> Iterator[str]:
    likelihood = summary.likelihood
    if summary.paths == 1:
        yield "One path is no search for other modes. Raise anneal.paths to make one."
    elif likelihood.repeats > 1:
        yield f"{likelihood.repeats} of {likelihood.searches} searches ended about as high."


def _harmless(summary: RandomSummary) -> Iterator[str]:
    """Yield what might look like a fault, and does little harm."""
    marginals = summary.marginals
    unknowns = summary.of_interest | summary.initial
    if faded := [name for name in summary.parameters if name in marginals.faded]:
        yield f"The data show no sign of the noise whose size is {listed(faded)}: it may be zero."
    others = {name: each for name, each in unknowns.items() if name not in marginals.faded}
    if names := [name for name, each in others.items() if each.nuisance and each.undetermined]:
        yield (
            f"The data leave open {listed(names)}, on which only an initial value or an offset "
            "depends. The other intervals allow for that."
        )
    pressed = pressed_bounds(summary.marginals)
    if names := [name for name, each in others.items() if each.on_bound and name not in pressed]:
        yield f"On a bound, so that the interval is one-sided: {listed(names)}."
    tests = summary.fit.series.items()
    if ratios := [f"{name} ({t.ratio:.2g})" for name, t in tests if t.verdict == SIGMA_TOO_LARGE]:
        yield (
            f"One-step-ahead errors are smaller than their SDs in {listed(ratios)}: the noise is "
            "overstated, and intervals err wide."
        )
