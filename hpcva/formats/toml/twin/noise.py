"""The [twin.noise] table: the noise that a twin adds to each series."""

from dataclasses import replace

import numpy as np

from hpcva.errors import suggest
from hpcva.formats.toml.model.noise import read_correlation_time, read_family, read_trials
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.families import SIGMA_KEYS, Binomial, Normal, Poisson
from hpcva.problem.measurements import Measurement
from hpcva.problem.problem import Problem
from hpcva.simulate.twin_reports import TrueNoise

_SCALES = (*SIGMA_KEYS, "dispersion")
_SIZES = (*_SCALES, "sigma_of_mean")
_SHAPES = ("df", "correlation", "trials")


def read_true_noise(section: Section, entries: Section, problem: Problem) -> list[TrueNoise]:
    """Return the noise of each measurement. `entries` is the [measurements] table."""
    model = problem.model
    names = [measurement.name for measurement in problem.measurements]
    known = {*entries.values, *model.states, *model.definitions}
    for name, entry in section.tables():
        entry.allow("noise", *_SIZES, *_SHAPES, "below", "above", "shift_by_minimum")
        for key in _SIZES:
            if entry.number(key, 0.0) < 0:
                raise entry.error(key, "must be zero or positive.")
        if name not in known:
            raise section.error(name, f"is not a measurement. {suggest(name, names)}")
    for measurement in problem.measurements:
        if measurement.sigma_column:
            raise entries.error(
                measurement.name, "a twin has no sigma_column. Give a sigma instead."
            )
    streams = {name: stream for stream, name in enumerate(dict.fromkeys([*section, *names]))}
    return [_noise(section.table(m.name), m, streams[m.name]) for m in problem.measurements]


def _noise(entry: Section, measurement: Measurement, stream: int) -> TrueNoise:
    below = entry.number("below", -np.inf)
    above = entry.number("above", np.inf)
    for key in ("below", "above"):
        if key in entry and not (measurement.censored and below < above):
            raise entry.error(key, "needs censored = true in its measurement, and below < above.")
    true = _with_true_scales(entry, measurement)
    return TrueNoise(
        measurement=replace(
            true, correlation_time=_correlation_time(entry, true), trials=_trials(entry, true)
        ),
        stream=stream,
        share_of_mean=entry.number("sigma_of_mean", 0.0),
        shifted=entry.flag("shift_by_minimum"),
        limits=(below, above),
    )


def _with_true_scales(entry: Section, measurement: Measurement) -> Measurement:
    """What the entry leaves open is the measurement's, but normal noise is only what it states."""
    family = read_family(entry, measurement.family, (*_SCALES, *_SHAPES))
    if family.has_trials != measurement.family.has_trials:
        raise entry.error(
            "noise", "must be a kind of binomial if the measurement's is, and only then. Change it."
        )
    if "sigma_of_mean" in entry and "sigma_relative" not in family.keys:
        raise entry.error("sigma_of_mean", f"is not for {family.name} noise. Remove it.")
    true = replace(measurement, family=family)
    stated = any(key in entry for key in _SIZES)
    noiseless = isinstance(family, Normal) and true.formula is None
    if true.scale_key in family.keys and not (stated or noiseless):
        if family.name != measurement.family.name or set(measurement.estimated) & set(_SCALES):
            raise entry.error(true.scale_key, "is missing. Give its true value.")
        return true
    dispersion = entry.number("dispersion", 0.0)
    sigma_count = entry.number("sigma_count", 0.0)
    if family.discrete and not (dispersion or sigma_count):
        true = replace(true, family=Binomial() if family.has_trials else Poisson())
    return replace(
        true,
        sigma=entry.number("sigma", 0.0),
        sigma_relative=entry.number("sigma_relative", 0.0),
        sigma_count=sigma_count,
        dispersion=dispersion,
        formula=None,
        formula_guess=0.0,
    )


def _correlation_time(entry: Section, true: Measurement) -> float:
    """Return the entry's own, or else the measurement's if the true family can have one."""
    if "correlation" in entry:
        if true.family.whole:
            raise entry.error("correlation", "cannot go with rounded. Remove one of the two.")
        return read_correlation_time(entry)
    noisy = true.formula is not None or true.sigma or any(key in entry for key in _SIZES)
    if not noisy or "correlation" not in true.family.keys:
        return 0.0
    if "correlation_time" in true.estimated:
        raise entry.error("correlation", "is missing. Give its true value, which may be 0.")
    return true.correlation_time


def _trials(entry: Section, true: Measurement) -> float:
    """Return the entry's own, which stand for a column, or else the measurement's."""
    trials = read_trials(entry) if "trials" in entry else true.trials
    if isinstance(trials, str):
        raise entry.error("trials", f"must be a number, since a twin has no column {trials!r}.")
    if not isinstance(true.trials, str) and trials != true.trials:
        raise entry.error("trials", "differs from the measurement's. Remove it.")
    return trials
