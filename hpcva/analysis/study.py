"""The summary of a study: what each design achieves, and which are the smallest that suffice."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from hpcva.analysis.ranking import RivalSummary, rank_rivals
from hpcva.analysis.serialise import serialise
from hpcva.arrays import Floats
from hpcva.problem.indices import family_of
from hpcva.solvers.protocol import Status
from hpcva.store.reader import Store
from hpcva.store.study import stored_aims

# The store's fields that have a value for each static unknown, and those for each band.
STATIC_FIELDS = ("estimate", "truth", "sd", "lower", "upper", "identifiable")
BAND_FIELDS = ("error", "coverage")


@dataclass(frozen=True, kw_only=True)
class StaticScores:
    """How well one design estimates one static unknown, on average over its replicates.

    A quick study has no estimates, and a study of measured data has no truth to compare with.
    """

    estimate: float | None
    interval: list[float | None]  # of 95%
    bias: float | None
    error: float | None  # the RMS error
    sd: float  # as the fits state it
    coverage: float | None  # the share of the intervals that hold the truth
    identifiable: bool  # in most of the replicates


@dataclass(frozen=True)
class MeanBandScore:
    """How one design's band of a quantity compares with the truth, on average."""

    error: float  # the RMS error, over the truth's peak
    coverage: float  # the share of the times at which the band holds the truth


@dataclass(frozen=True)
class FaultCount:
    """How many of a design's fits have one warning, and the names that it concerns."""

    fits: int
    names: list[str]


@dataclass(frozen=True, kw_only=True)
class DesignSummary:
    """The scores of one design."""

    design: str  # its label
    setting: str  # the part of the label that gives its case and its varied values
    measured: list[str]
    replicates: int  # how many have a result
    unconverged: int
    faults: dict[str, FaultCount]  # by the warning's code
    static: dict[str, StaticScores]
    bands: dict[str, MeanBandScore]
    sufficient: bool | None  # whether it reaches the precision, if the study asks for one


@dataclass(frozen=True, kw_only=True)
class StudySummary:
    """All that the report says of a study. The fields are the keys of its JSON summary."""

    kind: str = "study"
    complete: bool
    quick: bool  # whether the designs were linearised at the truth, and not fitted
    precision: Mapping[str, float]  # the error and SD that would be enough, by static unknown
    failures: list[str]  # their distinct causes
    cautions: list[str]  # about the input
    unused_rows: Sequence[Mapping[str, Any]]  # of the data, as the store records them
    releases: list[str]  # of hpcva, that wrote to the store
    designs: list[DesignSummary]
    ranking: list[str]  # the designs' labels, best first
    smallest: dict[str, list[list[str]]]  # the least sets of measurements that suffice, by setting
    rivals: list[list[RivalSummary]]  # each set of designs that fit the same data

    def as_dict(self) -> dict[str, Any]:
        return serialise(self)

    def designs_in_order(self) -> list[DesignSummary]:
        """Return the designs best first if the study asks for a ranking, and else as given."""
        if not (self.quick or self.precision):
            return self.designs
        by_label = {design.design: design for design in self.designs}
        return [by_label[label] for label in self.ranking]


def summarize_study(store: Store) -> StudySummary:
    """Summarize a study's store, which need not be complete."""
    aims = stored_aims(store)
    designs = _summarize_designs(store, aims.precision)
    ranked = sorted(designs, key=lambda design: _rank(design, aims.precision))
    unknowns = [set(map(family_of, design.static)) for design in designs]
    return StudySummary(
        complete=bool(store.done.all()),
        quick=aims.quick,
        precision=aims.precision,
        failures=store.causes,
        cautions=store.attrs.get("cautions", []),
        unused_rows=store.attrs.get("unused_rows", []),
        releases=store.releases,
        designs=designs,
        ranking=[design.design for design in ranked],
        smallest=_smallest_sets(designs) if aims.precision else {},
        rivals=rank_rivals(store, unknowns),
    )


def _summarize_designs(store: Store, precision: Mapping[str, float]) -> list[DesignSummary]:
    stored = {key: store.read(key) for key in STATIC_FIELDS + BAND_FIELDS}
    unconverged = store.done & (store.read("status") > Status.CONVERGED)
    faults = store.read("faults") if "faults" in store else np.full(store.done.shape, "")
    static_labels = store.labels("static")
    quantities = store.labels("quantity")
    settings = store.labels("design_setting")
    measured = store.labels("design_measured")
    usable = store.done
    if static_labels:
        usable = usable & ~np.isnan(stored["sd"]).all(axis=2)
    estimated = ~np.isnan(stored["sd"]).all(axis=1)
    in_setting: dict[str, set[str]] = defaultdict(set)
    for setting, marks in zip(settings, estimated, strict=True):
        in_setting[setting].update(compress(static_labels, marks))
    designs = []
    for row, label in enumerate(store.labels("design")):
        results = {key: values[row, usable[row]] for key, values in stored.items()}
        static = _static_scores(static_labels, results)
        # With a label's series goes any unknown that only it used, which is then not determined.
        lost = in_setting[settings[row]] - static.keys()
        is_whole = not any(x in precision or family_of(x) in precision for x in lost)
        design = DesignSummary(
            design=label,
            setting=settings[row],
            measured=measured[row].splitlines(),
            replicates=int(usable[row].sum()),
            unconverged=int(unconverged[row].sum()),
            faults=_count_faults(faults[row].tolist()),
            static=static,
            bands=_band_scores(quantities, results),
            sufficient=is_whole and _shortfall(static, precision) <= 1 if precision else None,
        )
        designs.append(design)
    return designs


def _count_faults(texts: Iterable[str]) -> dict[str, FaultCount]:
    """Count the warnings of some fits, given each fit's as the JSON that the store holds."""
    counts: Counter[str] = Counter()
    names: dict[str, list[str]] = defaultdict(list)
    for text in filter(None, texts):
        for code, concerned in json.loads(text).items():
            counts[code] += 1
            names[code] += concerned
    return {code: FaultCount(counts[code], list(dict.fromkeys(names[code]))) for code in counts}


def _static_scores(labels: list[str], results: Mapping[str, Floats]) -> dict[str, StaticScores]:
    """Score the static unknowns that a design has. Each result has a row for each replicate."""
    scores = {}
    for column, label in enumerate(labels):
        estimate, truth, sd, lower, upper, identifiable = (
            results[key][:, column] for key in STATIC_FIELDS
        )
        if np.isnan(sd).all():
            continue
        errors = estimate - truth
        covered = np.where(np.isnan(errors), np.nan, (lower <= truth) & (truth <= upper))
        mean_square = _mean(errors**2)
        scores[label] = StaticScores(
            estimate=_mean(estimate),
            interval=[_mean(lower), _mean(upper)],
            bias=_mean(errors),
            error=None if mean_square is None else mean_square**0.5,
            sd=float(np.nanmean(sd)),
            coverage=_mean(covered),
            identifiable=bool(identifiable.mean() > 0.5),
        )
    return scores


def _band_scores(names: list[str], results: Mapping[str, Floats]) -> dict[str, MeanBandScore]:
    """Score the bands that a design has. Each result has a row for each replicate."""
    scores = {}
    for column, name in enumerate(names):
        error = _mean(results["error"][:, column])
        coverage = _mean(results["coverage"][:, column])
        if error is not None and coverage is not None:
            scores[name] = MeanBandScore(error, coverage)
    return scores


def _mean(values: Floats) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmean(values))


def _shortfall(static: Mapping[str, StaticScores], precision: Mapping[str, float]) -> float:
    """Return the largest error or SD over its precision; infinity if an unknown is undetermined."""
    worst = 0.0
    for name, wanted in precision.items():
        matches = [static[label] for label in static if name in (label, family_of(label))]
        if not matches or not all(scores.identifiable for scores in matches):
            return np.inf
        for scores in matches:
            worst = max(worst, scores.sd / wanted, (scores.error or 0) / wanted)
    return worst


def _rank(design: DesignSummary, precision: Mapping[str, float]) -> tuple[bool, float, int, float]:
    """Order designs by the precision asked, then by how many unknowns they determine how well."""
    sds = [scores.sd for scores in design.static.values() if scores.identifiable]
    return (
        not design.sufficient,
        _shortfall(design.static, precision),
        -len(sds),
        float(np.log(np.maximum(sds, 1e-300)).sum()),
    )


def _smallest_sets(designs: list[DesignSummary]) -> dict[str, list[list[str]]]:
    """Return each setting's sufficient sets of measurements from which none can be dropped."""
    sufficient: dict[str, list[list[str]]] = {design.setting: [] for design in designs}
    for design in designs:
        if design.sufficient:
            sufficient[design.setting].append(design.measured)
    return {setting: _minimal(sets) for setting, sets in sufficient.items()}


def _minimal(sets: list[list[str]]) -> list[list[str]]:
    """Return the sets that hold no other, smallest first."""
    minimal = [names for names in sets if not any(set(other) < set(names) for other in sets)]
    return sorted(minimal, key=len)
