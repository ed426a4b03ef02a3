"""A submission beside the rules in a hubverse hub's tasks.json."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcva.errors import InputError

Row = Mapping[str, Any]
_OUTPUT = ("output_type", "output_type_id", "value")
_MOST_BYTES = 20_000_000


def check_submission(rows: Sequence[Row], path: Path) -> None:
    """Raises InputError with the first rule that the quantiles break."""
    try:
        with path.open("rb") as file:
            rounds = json.loads(file.read(_MOST_BYTES))["rounds"]
        tasks = [
            task for of in rounds for task in of["model_tasks"] if "quantile" in task["output_type"]
        ]
        fault = next(_faults(rows, tasks), None)
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. Correct [forecast.hub] tasks, or remove it."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{path}: this is no hub's tasks.json. Correct [forecast.hub] tasks."
        ) from None
    if fault:
        raise InputError(f"{path}: the hub would reject this forecast, since {fault}")


def _faults(rows: Sequence[Row], tasks: list[Any]) -> Iterator[str]:
    by_target = defaultdict(list)
    for row in rows:
        by_target[row["target"]].append(row)
    for target, own in by_target.items():
        rivals = [task for task in tasks if target in _allowed(task["task_ids"].get("target", {}))]
        if not rivals:
            offered = sorted(
                {name for t in tasks for name in _allowed(t["task_ids"].get("target", {}))}
            )
            yield f"it takes no quantiles of {target!r}. Let targets name one of {offered}."
        elif all(faults := [next(_of_task(own, task), "") for task in rivals]):
            yield faults[-1]
    for task in tasks:
        for target in task["task_ids"].get("target", {}).get("required") or []:
            if target not in by_target:
                yield f"it requires the target {target!r}. Add that to [forecast.hub] targets."


def _of_task(rows: list[Row], task: Any) -> Iterator[str]:
    ids, output = task["task_ids"], task["output_type"]["quantile"]
    if set(ids) != (columns := set(rows[0]) - set(_OUTPUT)):
        yield f"its columns are {sorted(ids)}, not {sorted(columns)}. Convert the plain forecast."
    remedies = {
        "reference_date": "Set [time] stop to the last date of data, or get the newest rules.",
        "location": "Leave it out with [groups] labels, or spell it as the hub does.",
        "output_type_id": "hpcva writes the usual 23 levels.",
    }
    for name, rule in [*ids.items(), ("output_type_id", output["output_type_id"])]:
        given, remedy = {row[name] for row in rows}, remedies.get(name, "Check [forecast.hub].")
        for value in sorted(given - set(_allowed(rule))):
            yield f"it has no {name} {value!r}. {remedy}"
        for value in sorted(set(rule.get("required") or []) - given) if name != "target" else ():
            yield f"it requires the {name} {value!r}. Check [forecast.hub] and the data."
    rule, values = output["value"], [row["value"] for row in rows]
    if rule.get("type") == "integer" and not all(isinstance(value, int) for value in values):
        yield "it takes whole numbers. Set [forecast.hub] whole = true."
    if (
        not rule.get("minimum", min(values))
        <= min(values)
        <= max(values)
        <= rule.get("maximum", max(values))
    ):
        yield f"values from {min(values):g} to {max(values):g} pass its limits. Check the units."


def _allowed(rule: Any) -> list[Any]:
    return [*(rule.get("required") or []), *(rule.get("optional") or [])]
