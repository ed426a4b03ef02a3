"""Scores of past forecasts, beside those of two forecasts that need no model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcva.analysis.forecast import LEVELS, at_level
from hpcva.analysis.scores import interval_score
from hpcva.arrays import Floats
from hpcva.store.problems import stored_backtest
from hpcva.store.reader import Store

Predictor = Callable[[Floats, int], float]  # from a series without gaps, and steps ahead


def last_value(history: Floats, steps: int) -> float:
    return float(history[-1])


def trend(history: Floats, steps: int) -> float:
    """A straight line through the logarithm of as many past steps as there are ahead."""
    recent = np.log1p(np.maximum(history[-max(steps, 2) :], 0))
    slope, level = np.polyfit(np.arange(1 - len(recent), 1), recent, 1)
    return float(np.expm1(min(level + slope * steps, 100)))


def accumulating(predictor: Predictor) -> Predictor:
    """For a running total: predict its increments, smoothed over half the horizon, and add them."""

    def predict(history: Floats, steps: int) -> float:
        span = max(min(steps // 2, len(history) - 2), 1)
        rate = (history[span:] - history[:-span]) / span
        ahead = predictor(rate, steps) if len(rate) > 1 else rate[-1]
        first, last = np.log1p(np.maximum([rate[-1], ahead], 0))
        rates = np.expm1(np.linspace(first, last, steps + 1))
        return float(history[-1] + rates[1:].sum())

    return predict


def baseline(predictor: Predictor, series: Floats, steps: int, relative: bool) -> Floats:
    """(levels,): a point forecast, spread by the predictor's own past errors in both signs."""
    known = np.flatnonzero(~np.isnan(series))
    if len(known) < 2:
        return np.full(len(LEVELS), np.nan)
    history = np.interp(np.arange(known[0], len(series)), known, series[known])
    counts = bool((history >= 0).all())
    to, back = (np.log1p, np.expm1) if relative and counts else (np.positive, np.positive)
    errors = [
        to(history[end + steps]) - to(predictor(history[: end + 1], steps))
        for end in range(1, len(history) - steps)
    ] or [to(history[-1]) - to(history[0])]
    quantiles = back(
        to(predictor(history, steps)) + np.quantile(np.r_[errors, np.negative(errors)], LEVELS)
    )
    return np.maximum(quantiles, 0) if counts else quantiles


def summarize_backtest(store: Store) -> dict[str, Any]:
    """Scores at the full horizon, over the dates on which all three forecasts can be scored."""
    problem, plan = stored_backtest(store)
    modelled, steps, timeline = store.read("quantiles"), plan.horizon.steps, problem.timeline
    targets = {}
    for index, target in enumerate(plan.targets):
        series = problem.on_grid(*problem.series_labels[target])
        total = target in plan.cumulative
        quantiles = {"model": modelled[:, index, -1]}
        for name, predictor in {"last_value": last_value, "trend": trend}.items():
            predict, relative = accumulating(predictor) if total else predictor, name == "trend"
            quantiles[name] = np.array(
                [
                    baseline(predict, series[: o + 1], steps, relative and not total)
                    for o in plan.origins
                ]
            )
        observed = series[np.array(plan.origins) + steps]
        scored = ~np.isnan(observed + np.sum(list(quantiles.values()), axis=(0, 2)))
        targets[target] = {
            "dates": int(scored.sum()),
            **{name: _scores(q[scored], observed[scored]) for name, q in quantiles.items()},
        }
    return {
        "kind": "backtest",
        "complete": bool(store.done.all()),
        "horizon": steps * plan.horizon.step,
        "dates": [timeline.label(time) for time in timeline.grid[plan.origins]],
        "unconverged": int((store.read("status")[store.done] > 0).sum()),
        "failures": store.causes,
        "cautions": store.attrs.get("cautions", []),
        "targets": targets,
    }


def _scores(quantiles: Floats, observed: Floats) -> dict[str, float | None]:
    def covered(outer: float) -> float:
        low, high = at_level(quantiles, outer), at_level(quantiles, 1 - outer)
        return float(np.mean((low <= observed) & (observed <= high)))

    if not len(observed):
        return dict.fromkeys(["wis", "coverage_50", "coverage_90"])
    wis = float(interval_score(LEVELS, quantiles, observed).mean())
    return {"wis": wis, "coverage_50": covered(0.25), "coverage_90": covered(0.05)}
