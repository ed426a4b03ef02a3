"""What each design of a study achieves, and which are the smallest that achieve enough."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import softmax

from hpcva.arrays import Floats
from hpcva.store.reader import Store

OF_STATIC = ("estimate", "truth", "sd", "lower", "upper", "identifiable")
OF_QUANTITY = ("error", "coverage")


def summarize_study(store: Store) -> dict[str, Any]:
    study, status = store.document.table("study"), store.read("status")
    precision = {name: study.table("precision").positive(name) for name in study.table("precision")}
    fields = {name: store.read(name) for name in OF_STATIC + OF_QUANTITY}
    static, quantities = store.labels("static"), store.labels("quantity")
    designs: list[dict[str, Any]] = []
    described = (store.labels(key) for key in ("design", "design_setting", "design_measured"))
    for row, (label, setting, measured) in enumerate(zip(*described, strict=True)):
        usable = (
            store.done[row] & ~np.isnan(fields["sd"][row]).all(axis=1)
            if static
            else store.done[row]
        )
        of = {name: values[row, usable] for name, values in fields.items()}
        entry = {
            "design": label,
            "setting": setting,
            "measured": measured.splitlines(),
            "replicates": int(usable.sum()),
            "unconverged": int((status[row, store.done[row]] > 0).sum()),
            "static": {
                name: _static({key: of[key][:, i] for key in OF_STATIC})
                for i, name in enumerate(static)
                if not np.isnan(of["sd"][:, i]).all()
            },
            "bands": {
                name: {key: _mean(of[key][:, i]) for key in OF_QUANTITY}
                for i, name in enumerate(quantities)
                if not np.isnan(of["error"][:, i]).all()
            },
        }
        designs.append(entry)
    for entry in designs:
        entry["sufficient"] = _shortfall(entry, precision) <= 1 if precision else None
    return {
        "kind": "study",
        "complete": bool(store.done.all()),
        "quick": study.flag("quick"),
        "precision": precision,
        "failures": store.causes,
        "cautions": store.attrs.get("cautions", []),
        "designs": designs,
        "ranking": [
            entry["design"] for entry in sorted(designs, key=lambda d: _rank(d, precision))
        ],
        "smallest": _smallest(designs) if precision else {},
        "rivals": _rivals(store) if "log_marginal" in store else [],
    }


def _rivals(store: Store) -> list[list[dict[str, Any]]]:
    """For each set of designs that fit the same data: their scores, the most probable first.

    Each score is a mean over the replicates that all of them have.
    """
    marks, labels, sets = store.read("data_mark"), store.labels("design"), list[list[int]]()
    for row in np.flatnonzero(np.isfinite(marks).any(axis=1)).tolist():
        for rows in sets:
            apart = np.abs(marks[row] / marks[rows[0]] - 1)
            if np.isfinite(apart).any() and np.nanmax(apart) < 1e-7:
                rows.append(row)
                break
        else:
            sets.append([row])
    scores, found = (
        {key: store.read(key) for key in ("log_marginal", "aic", "nll", "poor_fit", "loose")},
        [],
    )
    for rows in sets:
        shared = ~np.isnan(scores["log_marginal"][rows]).any(axis=0)
        if len(rows) > 1 and shared.any():
            of = {key: values[rows][:, shared] for key, values in scores.items()}
            of["probability"] = softmax(of["log_marginal"].clip(-1e300), axis=0)
            entries: list[dict[str, Any]] = [
                {"design": labels[row]}
                | {key: float(values[i].mean()) for key, values in of.items()}
                for i, row in enumerate(rows)
            ]
            found.append(sorted(entries, key=lambda entry: -entry["log_marginal"]))
    return found


def _static(of: dict[str, Floats]) -> dict[str, Any]:
    miss = of["estimate"] - of["truth"]
    inside = np.where(
        np.isnan(miss), np.nan, (of["lower"] <= of["truth"]) & (of["truth"] <= of["upper"])
    )
    square = _mean(miss**2)
    return {
        "estimate": _mean(of["estimate"]),
        "bias": _mean(miss),
        "error": None if square is None else square**0.5,
        "sd": _mean(of["sd"]),
        "coverage": _mean(inside),
        "identifiable": bool(of["identifiable"].mean() > 0.5),
    }


def _mean(values: Floats) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmean(values))


def _shortfall(design: dict[str, Any], precision: Mapping[str, float]) -> float:
    """The largest error or SD, in units of the precision asked; infinite if one is undetermined."""
    worst = 0.0
    for name, wanted in precision.items():
        each = [of for n, of in design["static"].items() if name in (n, n.partition("[")[0])]
        if not (each and all(of["identifiable"] for of in each)):
            return np.inf
        worst = max(worst, *(max(of["sd"], of["error"] or 0) / wanted for of in each))
    return worst


def _rank(design: dict[str, Any], precision: Mapping[str, float]) -> tuple[float, int, float]:
    """Best first: by the precision asked, then by how many unknowns are determined, how well."""
    determined = [unknown["sd"] for unknown in design["static"].values() if unknown["identifiable"]]
    return _shortfall(design, precision), -len(determined), float(np.prod(determined))


def _smallest(designs: list[dict[str, Any]]) -> dict[str, list[list[str]]]:
    """For each setting, the sufficient sets of measurements from which none can be dropped."""
    enough: dict[str, list[list[str]]] = {design["setting"]: [] for design in designs}
    for design in designs:
        if design["sufficient"]:
            enough[design["setting"]].append(design["measured"])
    return {
        setting: sorted(
            (s for s in sets if not any(set(other) < set(s) for other in sets)), key=len
        )
        for setting, sets in enough.items()
    }
