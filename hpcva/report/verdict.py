"""The verdict on a summary in plain sentences, with what a user must not miss first."""

from collections.abc import Iterator

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.forecast import Futures
from hpcva.analysis.summary import Summary
from hpcva.report.doubts import doubts, misfits
from hpcva.report.remarks import Remark, listed, of_interest, with_error
from hpcva.solvers.protocol import Status

_FEW = 6  # remarks of one kind, beyond which those on groups are summed up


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
    yield from doubts(summary)
    yield from _determined(summary)
    yield from _ladder(summary)
    wide = "sigma overstates the noise, as it does for noiseless data. Intervals err wide"
    yield from misfits(summary, "sigma too large", wide)
    yield from _varying(summary)


def _varying(summary: Summary) -> Iterator[Remark]:
    varying = summary["varying"]
    if len(summary["groups"]) > 1 and len(varying) > _FEW:
        if blind := [name for name, of in varying.items() if of["informed"] == 0]:
            yield Remark(f"The data say little about {listed(blind)} at any time.", True)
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
            yield Remark(f"The data say little about {name} at times {listed(stretches, 4)}.")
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
            f"Most intervals miss the truth with {listed(astray, 4)}. Paths may end in a wrong "
            "minimum (raise anneal.paths), or the step may be too long.",
            True,
        )
    aim = listed([f"{name} to {value:g}" for name, value in summary["precision"].items()])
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
        yield f"left out, as not finite in some futures: {listed(undefined)}."


def _undetermined(summary: Summary) -> Iterator[Remark]:
    for holder in ("bounds", "penalties"):
        if names := [name for name, of in of_interest(summary) if of["held_by"] == holder]:
            finite = all(summary["static"][name]["sd_from_data"] for name in names)
            tight = (
                " The data give only a loose value (sd_from_data): are the bounds too tight?"
                * finite
            )
            them = "it" if len(names) == 1 else "them"
            yield Remark(
                f"Not identifiable: {listed(names)}. Only the {holder} hold {them} in place, not "
                f"the data, whatever the plateau and however well the paths agree.{tight}",
                True,
            )
    for tradeoff in summary.get("tradeoffs", [])[: _FEW if summary["groups"] else None]:
        (lead, _), *others = tradeoff["static"].items()
        moves = [f"{ratio:.3g} times that change in {name}" for name, ratio in others]
        if tradeoff["along_with"]:
            moves.append(f"changes in {listed(tradeoff['along_with'], 4)}")
        if moves:
            yield Remark(
                f"These cannot be told apart: a change in {lead} fits the data as well, "
                f"together with {listed(moves)}.",
                True,
            )


def _determined(summary: Summary) -> Iterator[Remark]:
    static = of_interest(summary)
    found = [
        f"{name} = {with_error(of['estimate'], of['sd'])}"
        for name, of in sorted(static, key=lambda pair: pair[0].endswith("]"))  # shared ones first
        if of["identifiable"]
    ]
    if found:
        most = 10 if summary["groups"] else 20
        yield Remark(f"Identifiable, with standard deviations: {listed(found, most)}.")
    for side in ("lower", "upper"):
        if names := [name for name, of in static if of["on_bound"] == side and of["sd"]]:
            subject = names[0] if len(names) == 1 else f"Each of {listed(names)}"
            yield Remark(
                f"{subject} sits on its {side} bound, so its interval is one-sided. "
                "Widen the bound unless it is a physical limit.",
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


def _reservations(summary: Summary) -> Iterator[Remark]:
    yield from (Remark(caution, True) for caution in summary["cautions"])
    if not summary["complete"]:
        yield Remark("This store is partial: some tasks are not done.", True)
    if summary["failures"]:
        yield Remark(f"Some tasks failed. The first cause: {summary['failures'][0]}.", True)
