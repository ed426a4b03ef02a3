"""The warnings that an anneal's estimates cannot be taken as they stand."""

from collections.abc import Iterator

from hpcva.analysis.summary import Summary
from hpcva.report.remarks import Remark, listed, of_interest
from hpcva.report.table import percent

_COARSE = 1e-3  # a step's error, over a state's peak
_BIASED = 0.5  # SDs, by which the steps' errors move an estimate
_SLACK = 1.25  # an SD, over what it would be at a far higher R_f
_AS_GOOD = 2.0  # a difference in the action that a 95% test would not reject


def doubts(summary: Summary) -> Iterator[Remark]:
    """Whatever undermines all the estimates at once."""
    for check in (_of_the_anneal, _of_the_fit, _of_other_minima):
        yield from check(summary)


def _of_the_anneal(summary: Summary) -> Iterator[Remark]:
    if not summary["converged"]:
        yield Remark("The reported rung did not converge, so no estimate is final.", True)
    if not summary["plateau"]["reached"]:
        yield Remark(
            f"No plateau: the action, {summary['action']:.6g} at β = {summary['beta']}, has not "
            "levelled off. Raise anneal.beta_max; if it keeps rising, the model cannot fit the "
            "data to within their sigmas.",
            True,
        )
    elif (step := summary["step_error"])["error"] > _COARSE:
        size = f"by {percent(step['error'])} of its peak" if step["error"] < 1 else "wildly"
        yield Remark(
            f"The step is too long for these estimates: in one step {step['state']} departs {size} "
            "from the equations' true solution. Give [time] a shorter step, or tighten the bounds "
            "to rule out such fast rates.",
            True,
        )
    elif (bias := summary["step_bias"]) and bias["sds"] > _BIASED:
        yield Remark(
            "The steps are too long for data this precise: their errors add up to move "
            f"{bias['unknown']} by about {bias['sds']:.2g} SDs. Give [time] a step of half the "
            "longest that hpcva check shows, or less.",
            True,
        )
    slack = summary["model_slack"]
    if summary["plateau"]["reached"] and slack and slack["ratio"] > _SLACK:
        yield Remark(
            "The action is level, but the model is still held too loosely: with a higher R_f, "
            f"the SD of {slack['unknown']} would be {slack['ratio']:.3g} times smaller, and "
            "estimates may move. Raise anneal.beta_max by 20.",
            True,
        )


def _of_the_fit(summary: Summary) -> Iterator[Remark]:
    poor = not summary["plateau"]["reached"] or summary["fit"]["verdict"] == "sigma too small"
    if poor and summary["unbounded"]:
        yield Remark(
            f"The size of {listed(summary['unbounded'])} was guessed, for want of bounds, and "
            "that may be the cause. Give bounds near the real size, from 0 where a state cannot "
            "be negative.",
            True,
        )
    narrow = "the model misses something, or sigma is too small. Intervals are too narrow"
    yield from misfits(summary, "sigma too small", narrow)
    groups = summary["fit"]["groups"].items()
    poor_fits = {label: fit for label, fit in groups if fit["verdict"] == "sigma too small"}
    if off := [f"{label} ({fit['ratio']:.2g})" for label, fit in poor_fits.items()]:
        yield Remark(
            f"Residuals over sigma are too large in the groups {listed(off)}. Check their data "
            "and their known values, or give each group its own unknowns.",
            True,
        )
    if places := summary["false_steady_states"]:
        yield Remark(
            f"The steady state at the {listed(places)} is not where the equations come to rest: "
            "it is unstable, or depends on the way there, so no estimate can be trusted. Exclude "
            "it with bounds on the states, or let [time] cover the approach instead.",
            True,
        )
    if free := [name for name, fit in summary["fit"]["series"].items() if fit["ratio"] is None]:
        yield Remark(
            f"The fit can pass through every point of {listed(free)}, so nothing checks it. If "
            "there are points to spare, the model is held too loosely: bring each state's bounds "
            "near its real size, or raise its rf0.",
            True,
        )
    if states := summary["states_on_bounds"]:
        yield Remark(
            f"A bound is in the way of {listed(states)}. Widen it unless it is a physical limit.",
            True,
        )


def _of_other_minima(summary: Summary) -> Iterator[Remark]:
    lowest, *others = summary["minima"]
    for rival in others[:1]:
        apart = [
            f"{name} = {rival['static'][name]:.4g}"
            for name, of in of_interest(summary)
            if of["identifiable"] and abs(rival["static"][name] - of["estimate"]) > 2 * of["sd"]
        ]
        if apart and rival["action"] < lowest["action"] + _AS_GOOD:
            yield Remark(
                f"Another minimum fits as well, with {listed(apart)}. The intervals describe one "
                "of them alone: choose by what else you know, and exclude the other with bounds.",
                True,
            )


def misfits(summary: Summary, verdict: str, upshot: str) -> Iterator[Remark]:
    series = summary["fit"]["series"].items()
    if off := [f"{name} ({fit['ratio']:.2g})" for name, fit in series if fit["verdict"] == verdict]:
        ratios = f"Residuals over sigma should be near 1, but are not for {listed(off)}"
        yield Remark(f"{ratios}: {upshot}.", True)
