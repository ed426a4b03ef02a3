"""The verdict on a summary in plain sentences, with what a user must not miss first."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.forecast import Futures
from hpcva.analysis.summary import Summary
from hpcva.report.table import percent
from hpcva.solvers.protocol import Status

_COARSE = 1e-3  # a step's error, over a state's peak
_BIASED = 0.5  # SDs, by which the steps' errors move an estimate
_SLACK = 1.25  # an SD, over what it would be at a far higher R_f
_FEW = 6  # remarks of one kind, beyond which those on groups are summed up
_AS_GOOD = 2.0  # a difference in the action that a 95% test would not reject


class Remark(NamedTuple):
    text: str
    warning: bool = False


def of_anneal(summary: Summary) -> Iterator[Remark]:
    yield from (Remark(caution, True) for caution in summary["cautions"])
    yield from _undetermined(summary)
    if not summary["complete"]:
        done, total = (n := sum(summary["rungs"].values())) - summary["rungs"]["not_run"], n
        yield Remark(f"This store is partial: {done} of {total} rungs are done.", True)
    if summary["failures"]:
        cause = summary["failures"][0]["cause"]
        yield Remark(
            f"{summary['failed_paths']} of {summary['paths']} paths failed. The first: {cause}.",
            True,
        )
    if summary["action"] is None:
        yield Remark("No path has a result.", True)
        return
    yield from _doubts(summary)
    yield from _determined(summary)
    yield from _ladder(summary)
    wide = "sigma overstates the noise, as it does for noiseless data. Intervals err wide"
    yield from _fit(summary, "sigma too large", wide)
    yield from _varying(summary)


def _varying(summary: Summary) -> Iterator[Remark]:
    varying = summary["varying"]
    if len(summary["groups"]) > 1 and len(varying) > _FEW:
        if blind := [name for name, of in varying.items() if of["informed"] == 0]:
            yield Remark(f"The data say little about {_listed(blind)} at any time.", True)
        shares = sorted(of["informed"] for of in varying.values())
        yield Remark(
            f"The data inform the time-varying unknowns at {shares[0]:.0%} to {shares[-1]:.0%} of "
            "the times, by group. The JSON summary says when."
        )
        return
    for name, of in varying.items():
        stretches = [
            first if first == last else f"{first} to {last}" for first, last in of["uninformed"]
        ]
        if of["informed"] == 0:
            yield Remark(f"The data say little about {name} at any time.", True)
        elif stretches:
            yield Remark(f"The data say little about {name} at times {_listed(stretches, 4)}.")
        else:
            yield Remark(f"The data inform {name} at all times.")


def of_study(summary: Summary) -> Iterator[Remark]:
    yield from _reservations(summary)
    designs = summary["designs"]
    if summary["quick"]:
        yield Remark(f"{len(designs)} designs, ranked by the linearised information at the truth.")
    else:
        most = max(design["replicates"] for design in designs)
        replicates = f", with up to {most} noise draws each" if most > 1 else ""
        yield Remark(f"{len(designs)} designs{replicates}.")
    if unconverged := sum(design["unconverged"] for design in designs):
        yield Remark(f"{unconverged} estimates did not converge on their last rung.", True)
    astray = [
        design["design"]
        for design in designs
        if design["replicates"] >= 4
        and any(
            of["identifiable"] and of["coverage"] is not None and of["coverage"] < 0.5
            for of in design["static"].values()
        )
    ]
    if astray:
        yield Remark(
            f"Most intervals miss the truth with {_listed(astray, 4)}. Paths may end in a wrong "
            "minimum (raise anneal.paths), or the step may be too long.",
            True,
        )
    aim = _listed([f"{name} to {value:g}" for name, value in summary["precision"].items()])
    for setting, sets in summary["smallest"].items():
        where = f" with {setting}" if setting else ""
        if sets:
            named = "; ".join(" + ".join(measured) for measured in sets)
            yield Remark(f"The smallest sets of measurements that give {aim}{where}: {named}.")
        else:
            yield Remark(f"No set of measurements gives {aim}{where}.", True)


def of_backtest(summary: Summary) -> Iterator[Remark]:
    yield from _reservations(summary)
    dates = summary["dates"]
    yield Remark(f"{len(dates)} forecasts, made from {dates[0]} to {dates[-1]}.")
    if summary["unconverged"]:
        yield Remark(
            f"{summary['unconverged']} estimates did not converge on their last rung.", True
        )
    for target, scores in summary["targets"].items():
        if not scores["dates"]:
            yield Remark(
                f"{target}: no forecast has a report at its horizon to be scored on.", True
            )
        if base := scores["last_value"]["wis"]:
            ratio, covered = scores["model"]["wis"] / base, scores["model"]["coverage_90"]
            yield Remark(
                f"{target}: the weighted interval score is {ratio:.2f} of the last-value "
                f"baseline's, and the 90% intervals held {covered:.0%} of the outcomes.",
                ratio > 1 or covered < 0.8,
            )


def of_forecast(estimate: Estimate, futures: Futures) -> Iterator[str]:
    """Why a forecast should not be taken as it stands."""
    yield from estimate.paths.cautions
    if not estimate.paths.store.done.all():
        yield f"the store is partial, and this forecast is from β = {estimate.beta}. Resume."
    elif estimate.plateau is None:
        yield "the action has no plateau, so the forecast depends on anneal.beta_max. Raise it."
    if estimate.rung.status is not Status.CONVERGED:
        yield f"the estimate's rung {estimate.rung.status.advice}."
    if undefined := sorted({*futures.modelled, *futures.reported} - set(futures.targets)):
        yield f"left out, as not finite in some futures: {_listed(undefined)}."


def with_error(value: float, sd: float) -> str:
    """A value to the digits that its SD justifies."""
    if not sd > 0:
        return f"{value:g}"
    places = 1 - math.floor(math.log10(sd))
    if abs(places) > 8:
        digits = math.floor(math.log10(max(abs(value), sd))) + places
        return f"{value:.{min(digits, 15)}e} ± {sd:.1e}"
    return " ± ".join(f"{round(number, places):.{max(places, 0)}f}" for number in (value, sd))


def _of_interest(summary: Summary) -> list[tuple[str, Summary]]:
    """The static unknowns, less the weekday effects, which are left to the tables."""
    return [(name, of) for name, of in summary["static"].items() if not of["weekday_effect"]]


def _undetermined(summary: Summary) -> Iterator[Remark]:
    for holder in ("bounds", "penalties"):
        if names := [name for name, of in _of_interest(summary) if of["held_by"] == holder]:
            finite = all(summary["static"][name]["sd_from_data"] for name in names)
            tight = (
                " The data give only a loose value (sd_from_data): are the bounds too tight?"
                * finite
            )
            them = "it" if len(names) == 1 else "them"
            yield Remark(
                f"Not identifiable: {_listed(names)}. Only the {holder} hold {them} in place, not "
                f"the data, whatever the plateau and however well the paths agree.{tight}",
                True,
            )
    for tradeoff in summary.get("tradeoffs", [])[: _FEW if summary["groups"] else None]:
        (lead, _), *others = tradeoff["static"].items()
        moves = [f"{ratio:.3g} times that change in {name}" for name, ratio in others]
        if tradeoff["along_with"]:
            moves.append(f"changes in {_listed(tradeoff['along_with'], 4)}")
        if moves:
            yield Remark(
                f"These cannot be told apart: a change in {lead} fits the data as well, "
                f"together with {_listed(moves)}.",
                True,
            )


def _determined(summary: Summary) -> Iterator[Remark]:
    static = _of_interest(summary)
    found = [
        f"{name} = {with_error(of['estimate'], of['sd'])}"
        for name, of in sorted(static, key=lambda pair: pair[0].endswith("]"))  # shared ones first
        if of["identifiable"]
    ]
    if found:
        most = 10 if summary["groups"] else 20
        yield Remark(f"Identifiable, with standard deviations: {_listed(found, most)}.")
    for side in ("lower", "upper"):
        if names := [name for name, of in static if of["on_bound"] == side and of["sd"]]:
            subject = names[0] if len(names) == 1 else f"Each of {_listed(names)}"
            yield Remark(
                f"{subject} sits on its {side} bound, so its interval is one-sided. "
                "Widen the bound unless it is a physical limit.",
                True,
            )


def _doubts(summary: Summary) -> Iterator[Remark]:
    """Whatever undermines all the estimates at once."""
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
    poor = not summary["plateau"]["reached"] or summary["fit"]["verdict"] == "sigma too small"
    if poor and summary["unbounded"]:
        yield Remark(
            f"The size of {_listed(summary['unbounded'])} was guessed, for want of bounds, and "
            "that may be the cause. Give bounds near the real size, from 0 where a state cannot "
            "be negative.",
            True,
        )
    narrow = "the model misses something, or sigma is too small. Intervals are too narrow"
    yield from _fit(summary, "sigma too small", narrow)
    groups = summary["fit"]["groups"].items()
    if off := [
        f"{label} ({fit['ratio']:.2g})"
        for label, fit in groups
        if fit["verdict"] == "sigma too small"
    ]:
        yield Remark(
            f"Residuals over sigma are too large in the groups {_listed(off)}. Check their data "
            "and their known values, or give each group its own unknowns.",
            True,
        )
    if places := summary["false_steady_states"]:
        yield Remark(
            f"The steady state at the {_listed(places)} is not where the equations come to rest: "
            "it is unstable, or depends on the way there, so no estimate can be trusted. Exclude "
            "it with bounds on the states, or let [time] cover the approach instead.",
            True,
        )
    if free := [name for name, fit in summary["fit"]["series"].items() if fit["ratio"] is None]:
        yield Remark(
            f"The fit can pass through every point of {_listed(free)}, so nothing checks it. If "
            "there are points to spare, the model is held too loosely: bring each state's bounds "
            "near its real size, or raise its rf0.",
            True,
        )
    if states := summary["states_on_bounds"]:
        yield Remark(
            f"A bound is in the way of {_listed(states)}. Widen it unless it is a physical limit.",
            True,
        )
    lowest, *others = summary["minima"]
    for rival in others[:1]:
        apart = [
            f"{name} = {rival['static'][name]:.4g}"
            for name, of in _of_interest(summary)
            if of["identifiable"] and abs(rival["static"][name] - of["estimate"]) > 2 * of["sd"]
        ]
        if apart and rival["action"] < lowest["action"] + _AS_GOOD:
            yield Remark(
                f"Another minimum fits as well, with {_listed(apart)}. The intervals describe one "
                "of them alone: choose by what else you know, and exclude the other with bounds.",
                True,
            )


def _ladder(summary: Summary) -> Iterator[Remark]:
    if summary["plateau"]["reached"]:
        yield Remark(
            f"The action reaches a plateau from β = {summary['plateau']['beta']}, and is "
            f"{summary['action']:.6g} at β = {summary['beta']}."
        )
    first, *others = summary["minima"]
    reached = first["paths"] + sum(other["paths"] for other in others)
    if others:
        yield Remark(
            f"The paths found {len(others) + 1} distinct minima; {first['paths']} of {reached} "
            f"reached the lowest, and the next has action {others[0]['action']:.6g}."
        )
    elif reached > 1:
        merged = ", but had merged on the first rung: that does not rule out another"
        yield Remark(
            f"All {reached} paths reached one minimum{merged * summary['merged_at_once']}."
        )
    for status in (Status.ITERATION_LIMIT, Status.STALLED):
        if count := summary["rungs"][status.name.lower()]:
            total = sum(summary["rungs"].values())
            yield Remark(f"{count} of {total} rungs did not converge: they {status.advice}.", True)


def _fit(summary: Summary, verdict: str, upshot: str) -> Iterator[Remark]:
    series = summary["fit"]["series"].items()
    if off := [f"{name} ({fit['ratio']:.2g})" for name, fit in series if fit["verdict"] == verdict]:
        ratios = f"Residuals over sigma should be near 1, but are not for {_listed(off)}"
        yield Remark(f"{ratios}: {upshot}.", True)


def _reservations(summary: Summary) -> Iterator[Remark]:
    yield from (Remark(caution, True) for caution in summary["cautions"])
    if not summary["complete"]:
        yield Remark("This store is partial: some tasks are not done.", True)
    if summary["failures"]:
        yield Remark(f"Some tasks failed. The first cause: {summary['failures'][0]}.", True)


def _listed(items: Sequence[str], most: int = 8) -> str:
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
