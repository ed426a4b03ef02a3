"""The verdict on an anneal: its answer and whether that can be used, its warnings, then notes."""

from collections.abc import Iterator
from statistics import median

from hpcva.analysis.cut_short import CutShortSummary
from hpcva.analysis.diagnosis.anneal import FailedPaths, harmless_tradeoffs, open_offsets
from hpcva.analysis.diagnosis.fit import chance_that_matters
from hpcva.analysis.fit_summary import FitSummary
from hpcva.analysis.summary import AnnealSummary
from hpcva.analysis.unknowns import StaticSummary
from hpcva.inference.checks.goodness_of_fit import SIGMA_TOO_LARGE
from hpcva.problem.name_patterns import crowds, pattern_of
from hpcva.report.anneal.sentences import describe_failures, describe_misfit, describe_tradeoff
from hpcva.report.anneal.warnings import anneal_warnings
from hpcva.report.record import provenance_notes
from hpcva.report.remarks import FEW, Remark, listed, named, with_error
from hpcva.solvers.protocol import UNCONVERGED

_MOST_UNKNOWNS = 20  # that the answer lists
_MOST_UNKNOWNS_OF_GROUPS = 10  # fewer, since their labels are long and much alike
_WHY_UNTESTED = {
    "unfinished": "the fit has not come to its end",
    "coarse": "the steps are too long",
    "noiseless": "the fit meets the data to within the solver's own error",
    "few-points": "the fit leaves too few values over",
    "too-large": "the model is too large",
    "unseen": "no error in them would show in these data",
    "rounding": "rounding would decide the answer",
}


def anneal_verdict(summary: AnnealSummary) -> list[Remark]:
    """Return the remarks on an anneal that has a result."""
    warnings = anneal_warnings(summary)
    remarks = [Remark(answer(summary, len(warnings))), *warnings]
    remarks += map(Remark, _chance(summary))
    remarks += map(Remark, _unchecked(summary))
    remarks += map(Remark, _draws(summary))
    remarks += provenance_notes(summary.unused_rows, summary.releases)
    remarks += map(Remark, noise_notes(summary))
    remarks.append(Remark(_search(summary)))
    if summary.failures and all(warning.code != FailedPaths.code for warning in warnings):
        remarks.append(Remark(describe_failures(summary)))
    for notes in (_ladder, _equations, _harmless, varying_notes):
        remarks += map(Remark, notes(summary))
    return remarks


def cut_short_verdict(summary: CutShortSummary) -> list[Remark]:
    """Return the remarks on an anneal whose best point is on a path that has not ended."""
    values = [f"{name} = {unknown.estimate:.4g}" for name, unknown in summary.static.items()]
    where = f", at {listed(values, _MOST_UNKNOWNS_OF_GROUPS)}" if values else ""
    text = (
        f"The best point so far has a negative log-likelihood of {summary.nll:.3f}{where}. "
        "Do not use this result as it stands: the search was cut short."
    )
    notes = provenance_notes(summary.unused_rows, summary.releases)
    return [Remark(text), *anneal_warnings(summary), *notes]


def answer(summary: FitSummary, warnings: int) -> str:
    """State the static unknowns, with the shared ones first, and whether they can be used."""
    unknowns = sorted(summary.of_interest.items(), key=lambda item: item[0].endswith("]"))
    most = _MOST_UNKNOWNS_OF_GROUPS if summary.groups else _MOST_UNKNOWNS
    known = {name: unknown for name, unknown in unknowns if unknown.identifiable}
    identifiable = _values(known, most, with_sd=not summary.intervals_fail)
    undetermined = [
        _with_alternatives(name, unknown)
        for name, unknown in unknowns
        if unknown.undetermined and not unknown.nuisance
    ]
    sentences = []
    if undetermined:
        sentences.append(f"Not identifiable: {named(undetermined, most)}.")
    if identifiable and summary.intervals_fail:
        sentences.append(f"Estimates, with no usable intervals: {listed(identifiable, most)}.")
    elif identifiable:
        sentences.append(f"Identifiable, with standard deviations: {listed(identifiable, most)}.")
    if warnings:
        count = "the warning" if warnings == 1 else f"the {warnings} warnings"
        sentences.append(f"Do not use this result as it stands: see {count}.")
    elif isinstance(summary, AnnealSummary) and chance_that_matters(summary.model_test):
        sentences.append(
            "This result can be used as it stands, unless the states count individuals."
        )
    else:
        sentences.append("This result can be used as it stands.")
    return " ".join(sentences)


def _values(unknowns: dict[str, StaticSummary], most: int, with_sd: bool) -> list[str]:
    """State each unknown's value. If they are over `most`, the larger families are summed up."""
    families = crowds(unknowns, FEW) if len(unknowns) > most else {}
    items = [
        f"{name} = {_value(unknown, with_sd)}"
        for name, unknown in unknowns.items()
        if pattern_of(name) not in families
    ]
    sums = []
    for pattern, names in families.items():
        estimates = [unknowns[name].estimate for name in names]
        sd = f", typically ± {median(unknowns[name].sd for name in names):.2g}" if with_sd else ""
        sums.append(_range(pattern, estimates, f", median {median(estimates):.3g}{sd}"))
    room = max(most - len(sums) - 1, 0)  # so that a list which is cut short keeps the sums
    return items[:room] + sums + items[room:]


def _range(pattern: str, values: list[float], details: str = "") -> str:
    """Write "k[*] = 0.1 to 0.5 (100 values)", with any further details in the brackets."""
    return f"{pattern} = {min(values):.3g} to {max(values):.3g} ({len(values):,} values{details})"


def _value(unknown: StaticSummary, with_sd: bool) -> str:
    return with_error(unknown.estimate, unknown.sd) if with_sd else f"{unknown.estimate:.4g}"


def _unchecked(summary: AnnealSummary) -> list[str]:
    names = [name for name, unknown in summary.static.items() if unknown.unchecked]
    if not names:
        return []
    return [
        f"The intervals of {listed(names, FEW)} were not checked by refits, since the unknowns are "
        "too many. Thresholds can make such an interval too narrow: check it with `hpcva profile`."
    ]


def _chance(summary: AnnealSummary) -> Iterator[str]:
    if chance := chance_that_matters(summary.model_test):
        yield (
            "The data are counts. If the states count individuals, as in an outbreak that grows "
            f"from a handful, their luck scatters this estimate of {chance.unknown} about "
            f"{chance.ratio:.1f} times as widely as its SD says, and a test cannot rule that out. "
            "Write the model as flows, with demographic = true (docs/random.md)."
        )


def _equations(summary: AnnealSummary) -> Iterator[str]:
    """Say how the equations fared in their test, unless a warning does."""
    test = summary.model_test
    if test.untested:
        yield f"The equations were not tested for error, since {_WHY_UNTESTED[test.untested]}."
    elif not test.failed:
        whole = test.points == summary.fit.test.points
        part = "" if whole else f" in the first {test.points} values"
        yield f"The test of the equations finds no error{part} (p = {test.p_value:.2g})."


def _with_alternatives(name: str, unknown: StaticSummary) -> str:
    if not unknown.other_values:
        return name
    values = [f"{value:.4g}" for value in (unknown.estimate, *unknown.other_values[:2])]
    return f"{name} ({' or '.join(values)})"


def _draws(summary: AnnealSummary) -> Iterator[str]:
    if (draws := summary.draws) is None:
        return
    medians = []
    for name, unknown in summary.of_interest.items():
        if unknown.posterior and unknown.posterior.sd:
            lower, upper = unknown.posterior.interval
            medians.append(f"{name} = {unknown.posterior.median:.4g} ({lower:.4g} to {upper:.4g})")
    asked = "" if draws.complete else f" of the {draws.asked} asked for"
    text = (
        f"Bands and forecasts use {draws.count} posterior draws{asked}, which amount to "
        f"{draws.effective:.0f} independent ones."
    )
    if medians and not summary.model_test.failed:
        text += f" Medians and 95% intervals: {listed(medians)}."
    yield text


def noise_notes(summary: FitSummary) -> Iterator[str]:
    scales = summary.scales.items()
    families = crowds(summary.scales)
    estimates = [
        _range(pattern, [summary.scales[label].estimate for label in labels])
        for pattern, labels in families.items()
    ]
    estimates += [
        f"{x} = {scale.estimate:.3g}" for x, scale in scales if pattern_of(x) not in families
    ]
    if estimates:
        yield f"Estimated scales, whose doubt the intervals include: {listed(estimates)}."
    if smallest := [label for label, scale in scales if scale.at_limit == "lower"]:
        yield f"As small as is allowed, since the data show none: {named(smallest)}."
    if largest := [label for label, scale in scales if scale.at_limit == "upper"]:
        yield f"As large as is allowed, since the data set no limit: {named(largest)}."
    series = summary.noise.items()
    if falls := [f"{name} ({noise.corrections})" for name, noise in series if noise.corrections]:
        yield f"Falls in a running total were taken as corrections: {listed(falls)}."


def _search(summary: AnnealSummary) -> str:
    """Say how many minima the paths found, and how well the lowest is borne out."""
    lowest, *others = summary.minima
    paths = sum(minimum.paths for minimum in summary.minima)
    if paths == 1:
        return "One path is no search for other minima. Raise anneal.paths to make one."
    support = ""
    if lowest.independent > 1:
        support = f", {lowest.independent} of them independently"
    elif lowest.paths > 1:
        when = "on the first rung" if summary.merged_at_once else "early"
        support = f", but had merged {when}: that does not rule out another"
    if others:
        return (
            f"The paths found {len(summary.minima)} distinct minima; {lowest.paths} of {paths} "
            f"reached the lowest{support}. The next has action {others[0].action:.6g}."
        )
    every = "Both" if paths == 2 else f"All {paths}"
    return f"{every} paths reached one minimum{support}."


def _ladder(summary: AnnealSummary) -> Iterator[str]:
    direct = summary.starts == "direct"
    if direct:
        yield "The estimate is a direct fit of the integrated model, whatever the mesh."
    elif summary.plateau.reached:
        yield _plateau(summary)
    total = sum(summary.rungs.values())
    solves = "paths" if direct else "rungs"
    for status in UNCONVERGED:
        if count := summary.rungs.get(status.name.lower()):
            yield f"{count} of {total} {solves} did not converge: they {status.advice}."


def _plateau(summary: AnnealSummary) -> str:
    text = f"The action reaches a plateau from β = {summary.plateau.beta}"
    if not summary.is_scored:
        text += f", and is {summary.action:.6g} at β = {summary.beta}"
    if summary.integrated:
        text += ". The estimate is of the integrated model, whatever the mesh"
    return f"{text}."


def _harmless(summary: AnnealSummary) -> Iterator[str]:
    """Yield what might look like a fault, and does no harm."""
    if summary.fit.shows(SIGMA_TOO_LARGE):
        misfit = describe_misfit(summary.fit, SIGMA_TOO_LARGE)
        text = f"{misfit}: sigma overstates the noise, as it does for noiseless data."
        patterns = [series.pattern for series in summary.fit.series.values()]
        patterned = any(pattern.correlated or pattern.running_total for pattern in patterns)
        if not (patterned or summary.model_test.failed):
            text += " Intervals err wide."
        yield text
    resting = {
        name for name, contact in summary.checks.static_on_bounds.items() if not contact.pressed
    }
    if names := [name for name in summary.of_interest if name in resting]:
        yield f"On a bound, so that the interval is one-sided: {named(names)}."
    if offsets := open_offsets(summary):
        shift = "shifts or starts" if len(offsets) == 1 else "shift or start"
        yield (
            f"The data leave open {named(offsets)}, which only {shift} a series. The other "
            "intervals allow for that."
        )
    yield from map(describe_tradeoff, harmless_tradeoffs(summary))


def varying_notes(summary: FitSummary) -> Iterator[str]:
    """Say when the data inform each time-varying unknown, or sum that up for many."""
    if len(summary.varying) > FEW and (len(summary.groups) > 1 or crowds(summary.varying, FEW)):
        kind = "group" if len(summary.groups) > 1 else "name"
        shares = [unknown.informed for unknown in summary.varying.values()]
        yield (
            f"The data inform the time-varying unknowns at {min(shares):.0%} to {max(shares):.0%} "
            f"of the times, by {kind}. The JSON summary says when."
        )
        return
    for name, unknown in summary.varying.items():
        if not unknown.uninformed:
            yield f"The data inform {name} at all times."
        elif unknown.seen:
            stretches = [_stretch(first, last) for first, last in unknown.uninformed]
            yield f"The data say little about {name} at times {listed(stretches, 4)}."


def _stretch(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"
