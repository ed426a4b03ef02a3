"""Check a quantile submission against a hubverse hub's tasks.json, as the hub would.

It shares no code with hpcva, so that it is a second opinion on `hpcva forecast --hub`.
"""

import argparse
import csv
import datetime
import json
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def listed(rule: dict[str, Any], *kinds: str) -> set[str]:
    return {
        str(value) for kind in kinds or ("required", "optional") for value in rule.get(kind) or []
    }


def faults(submission: Path, rules: Path, period: int = 7) -> Iterator[str]:
    with submission.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    named = re.fullmatch(r"(\d{4}-\d\d-\d\d)-\w+-\w+\.csv", submission.name)
    if not named or {row.get("reference_date") for row in rows} != {named[1]}:
        yield "the file's name is not <reference_date>-<team>-<model>.csv"
        return
    rounds = json.loads(rules.read_text(encoding="utf-8"))["rounds"]
    tasks = [task for each in rounds for task in each["model_tasks"]]
    forecasts = defaultdict(list)
    for row in rows:
        ids = {
            key: row[key] for key in row if key not in ("output_type", "output_type_id", "value")
        }
        forecasts[tuple(ids.items()), row["output_type"]].append(row)
    for (pairs, kind), own in forecasts.items():
        ids = dict(pairs)
        matching = [
            task["output_type"][kind]
            for task in tasks
            if kind in task["output_type"]
            and set(ids) == set(task["task_ids"])
            and all(ids[key] in listed(task["task_ids"][key]) for key in ids)
        ]
        if not matching:
            yield f"no task takes {kind} for {ids}"
            continue
        yield from (f"{ids}: {fault}" for fault in _of_quantiles(own, matching[0]))
        first, last = (
            datetime.date.fromisoformat(ids[key]) for key in ("reference_date", "target_end_date")
        )
        if (last - first).days != period * int(ids["horizon"]):
            yield f"{ids}: the end date is not that horizon's"


def _of_quantiles(rows: list[dict[str, str]], rule: dict[str, Any]) -> Iterator[str]:
    levels = [row["output_type_id"] for row in rows]
    needed, allowed = listed(rule["output_type_id"], "required"), listed(rule["output_type_id"])
    if len(set(levels)) < len(levels) or not needed <= set(levels) <= allowed:
        yield "the levels are not the hub's, each once"
    values = [
        float(row["value"]) for row in sorted(rows, key=lambda row: float(row["output_type_id"]))
    ]
    if values != sorted(values):
        yield "the quantiles do not rise"
    if not all(
        rule["value"].get("minimum", -1e300) <= v <= rule["value"].get("maximum", 1e300)
        for v in values
    ):
        yield "a value is out of range"
    counts = rule["value"].get("type") == "integer" or "maximum" not in rule["value"]
    if counts and not all(row["value"].isdecimal() for row in rows):
        yield "a count is no whole number"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("submission", type=Path)
    parser.add_argument("tasks", type=Path)
    options = parser.parse_args()
    found = list(faults(options.submission, options.tasks))
    print(*found[:20] or ["The submission keeps the hub's rules."], sep="\n")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
