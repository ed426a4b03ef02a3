"""The scores of a backtest's forecasts, beside those of other forecasters and of the baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hpcva.analysis.baselines import baseline_quantiles
from hpcva.analysis.scores import interval_score
from hpcva.analysis.serialise import INLINE, INTERNAL, OPTIONAL
from hpcva.arrays import Floats, Mask
from hpcva.problem.forecast import BASELINES, shared_levels
from hpcva.solvers.protocol import Status
from hpcva.store.problems import stored_backtest
from hpcva.store.reader import Store

MODEL = "model"  # the name of our own forecasts, among the forecasters
ALL = slice(None)  # of the targets, or of the steps

_INDEX_DECIMALS = 9  # to which a level's place is rounded, so that one of the levels is met exactly


@dataclass(frozen=True, kw_only=True)
class ForecastScore:
    """One forecaster's means over some forecasts. If there are no forecasts, each is None."""

    wis: float | None = None  # the weighted interval score
    coverage_50: float | None = None  # the share of outcomes within the central 50% interval
    coverage_90: float | None = None


@dataclass(frozen=True, kw_only=True)
class OverallScore(ForecastScore):
    """One forecaster's means over several targets, whose scores may differ in size."""

    relative_wis: float | None  # the geometric mean of the targets' scores over the baseline's


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Every forecaster's scores on the same forecasts."""

    horizon: float | None = field(default=None, metadata=OPTIONAL)  # in a list by horizon
    dates: int | None = field(default=None, metadata=OPTIONAL)  # if they are of one backtest
    count: int  # of the forecasts, each of which is of one date, target and step
    scores: Mapping[str, ForecastScore] = field(metadata=INLINE)
    baseline: str = field(metadata=INTERNAL)  # the forecaster that scores are relative to

    def relative_wis(self, forecaster: str) -> float | None:
        """Return a forecaster's score over the baseline's, or None if the baseline has none."""
        score = self.scores[forecaster]
        if isinstance(score, OverallScore):
            return score.relative_wis
        unit = self.scores[self.baseline].wis
        return score.wis / unit if unit and score.wis is not None else None

    def across_targets(self, targets: Sequence["Comparison"]) -> "Comparison":
        """Return this comparison of several targets, with relative scores from those of each."""
        scores = {}
        for name, score in self.scores.items():
            ratios = [target.relative_wis(name) for target in targets]
            relative_wis = _geometric_mean([ratio for ratio in ratios if ratio is not None])
            scores[name] = OverallScore(**vars(score), relative_wis=relative_wis)
        return replace(self, scores=scores)


def pooled(parts: Sequence[Comparison]) -> Comparison:
    """Return the comparison on all the forecasts of some others, which share their forecasters."""
    count = sum(part.count for part in parts)

    def mean(forecaster: str, key: str) -> float | None:
        if not count:
            return None
        scored = [part for part in parts if part.count]
        return sum(getattr(part.scores[forecaster], key) * part.count / count for part in scored)

    scores = {
        name: ForecastScore(
            wis=mean(name, "wis"),
            coverage_50=mean(name, "coverage_50"),
            coverage_90=mean(name, "coverage_90"),
        )
        for name in parts[0].scores
    }
    return Comparison(count=count, scores=scores, baseline=parts[0].baseline)


class Scoreboard:
    """Every forecaster's quantiles in a backtest's store, and what then happened.

    A forecast is scored only where all the other forecasters have one, so that they share their
    cases. Where ours failed, it has the baseline's score and its intervals count as misses.
    Otherwise failing on the hard dates would improve it.

    Attributes:
        problem: The problem with all its data, as they stand at last.
        plan: The dates, targets and horizon.
        levels: The levels that every forecaster gives.
        quantiles: Each forecaster's quantiles (origins, targets, steps, levels), with ours first.
        observed: The outcomes (origins, targets, steps).
        scored: Which of the outcomes are scored.
        failed: Which of the scored outcomes have no forecast of ours.
    """

    def __init__(self, store: Store) -> None:
        self.problem, self.plan = stored_backtest(store)
        final = self._final_series()
        ends = np.add.outer(self.plan.origins, np.arange(1, self.plan.horizon.steps + 1))
        self.observed = final[:, ends].swapaxes(0, 1)

        outside = {}
        if "outside" in store:
            outside = dict(zip(store.labels("forecaster"), store.read("outside"), strict=True))
        shared = shared_levels(store.read("level"), list(outside.values()))
        self.levels = store.read("level")[shared]
        known = _known_series(store, final)
        others = {name: self._baseline(name, known) for name in BASELINES}
        others |= {name: quantiles[..., shared] for name, quantiles in outside.items()}
        self.quantiles = {MODEL: store.read("quantiles")[..., shared], **others}

        tried = store.done & (store.read("status") != Status.NOT_RUN)
        others_lack = np.isnan(list(others.values())).any(axis=(0, -1))
        self.scored = tried[:, None, None] & ~np.isnan(self.observed) & ~others_lack
        self.failed = self.scored & np.isnan(self.quantiles[MODEL]).any(axis=-1)

    def compare(self, target: int | slice, step: int | slice) -> Comparison:
        """Return each forecaster's scores over the dates, for one or `ALL` targets and steps."""
        chosen = np.zeros_like(self.scored)
        chosen[:, target, step] = self.scored[:, target, step]
        return Comparison(
            dates=int(chosen.any(axis=(1, 2)).sum()),
            count=int(chosen.sum()),
            scores={name: self._score(name, chosen) for name in self.quantiles},
            baseline=self.plan.baseline,
        )

    def compare_across_targets(self, step: int | slice) -> Comparison:
        """Return each forecaster's scores over all dates and targets, for one or `ALL` steps."""
        targets = [self.compare(target, step) for target in range(len(self.plan.targets))]
        return self.compare(ALL, step).across_targets(targets)

    def calibration(self) -> dict[str, list[float] | None]:
        """Return the share of outcomes below each quantile. One that equals it counts half."""
        made = self.scored & ~self.failed
        if not made.any():
            return dict.fromkeys(self.quantiles)
        observed = self.observed[made][:, None]
        return {
            name: np.heaviside(quantiles[made] - observed, 0.5).mean(axis=0).tolist()
            for name, quantiles in self.quantiles.items()
        }

    def _final_series(self) -> Floats:
        """Return the latest reports (targets, times) on the even grid."""
        labels = self.problem.series_labels
        series = [labels[target] for target in self.plan.targets]
        return np.array([self.problem.on_grid(index, group) for index, group in series])

    def _baseline(self, name: str, known: Floats) -> Floats:
        """Return a baseline's quantiles, from the series as they were `known` on each date.

        Where the trials vary, it follows the share of successes, and is scaled to each outcome's.
        """
        plan = self.plan
        steps = plan.horizon.steps
        quantiles = np.empty((*self.observed.shape, len(self.levels)))
        for index, target in enumerate(plan.targets):
            trials = self.problem.on_grid(*self.problem.series_labels[target], "trials")
            for date, origin in enumerate(plan.origins):
                usual = np.nanmax(trials[: origin + 1], initial=1)
                exposures = np.nan_to_num(trials[: origin + 1 + steps] / usual, nan=1.0)
                history = known[date, index, : origin + 1] / exposures[: origin + 1]
                cumulative = target in plan.cumulative
                in_usual = baseline_quantiles(name, history, steps, cumulative, self.levels)
                quantiles[date, index] = in_usual * exposures[origin + 1 :, None]
        return quantiles

    def _score(self, forecaster: str, chosen: Mask) -> ForecastScore:
        if not chosen.any():
            return ForecastScore()
        quantiles = self.quantiles[forecaster][chosen]
        observed = self.observed[chosen]
        fallback = self.quantiles[self.plan.baseline][chosen]
        filled = np.where(np.isnan(quantiles), fallback, quantiles)

        def coverage(tail: float) -> float:
            low = _at_level(self.levels, quantiles, tail)
            high = _at_level(self.levels, quantiles, 1 - tail)
            return float(np.mean((low <= observed) & (observed <= high)))

        return ForecastScore(
            wis=float(interval_score(self.levels, filled, observed).mean()),
            coverage_50=coverage(tail=0.25),
            coverage_90=coverage(tail=0.05),
        )


def _known_series(store: Store, final: Floats) -> Floats:
    """Return the series (origins, targets, times) as they were known on each date.

    The `final` ones stand in if there are no vintages, or if a date's could not be read.
    """
    if "known" not in store:
        return np.broadcast_to(final, (len(store.done), *final.shape))
    known = store.read("known")
    unread = (store.read("status") == Status.FAILED) & np.isnan(known).all(axis=(1, 2))
    return np.where(unread[:, None, None], final, known)


def _at_level(levels: Floats, quantiles: Floats, level: float) -> Floats:
    """Return one level of quantiles (forecasts, levels), interpolated if it is not among them."""
    place = np.round(np.interp(level, levels, np.arange(len(levels))), _INDEX_DECIMALS)
    below = quantiles[:, int(np.floor(place))]
    above = quantiles[:, int(np.ceil(place))]
    return below + place % 1 * (above - below)


def _geometric_mean(ratios: list[float]) -> float | None:
    if not ratios:
        return None
    return float(np.exp(np.mean(np.log(np.maximum(ratios, 1e-300)))))
