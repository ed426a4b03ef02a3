"""The keys of a measurement that describe its noise."""

import math
from dataclasses import replace
from typing import Any

import sympy

from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.families import FAMILIES, SIGMA_KEYS, Family, Normal, PseudoHuber, RoundedNormal
from hpcva.problem.functions import Larger
from hpcva.problem.measurements import LEVEL, SINCE_PREVIOUS, Measurement
from hpcva.problem.model import exact

ESTIMATE = "estimate"
MOST_TRIALS = 10**12  # of one report, beyond which its density loses too many digits
_SCALE_KEYS = tuple(dict.fromkeys(key for family in FAMILIES.values() for key in family.keys))
_ESTIMABLE_KEYS = (*SIGMA_KEYS, "dispersion")
_LEAST_VARIANCE = 1e-100  # which keeps the slope of a sigma finite where the level is zero
# The keys that cannot go with each of these, and what to do about it.
_EXCLUDED = {
    "rounded": (("robust",), "Remove one of the two."),
    "correlation": (
        ("robust", "rounded", "censored", "steady", "cumulative", "closed"),
        "Remove one of the two. If it is the model that strays, give it a [model] diffusion.",
    ),
    "trials": (
        ("over", "cumulative", "completeness", "weekday", "closed"),
        'Give the successes among each row\'s own trials, or use noise = "negative-binomial".',
    ),
}
NOISE_KEYS = ("noise", *_SCALE_KEYS, "cumulative", "censored", "completeness")


def read_scale(entry: Section, key: str) -> float:
    """Read a positive number, or "estimate", for which 1 stands until there are data."""
    if not isinstance(text := entry.values[key], str):
        return entry.positive(key)
    if text != ESTIMATE:
        raise entry.error(key, f'must be a number or "{ESTIMATE}", not {text!r:.60}.')
    return 1.0


def estimated_in(entry: Section, keys: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(key for key in keys if entry.values.get(key) == ESTIMATE)


def read_family(entry: Section, default: Family, keys: tuple[str, ...] = _SCALE_KEYS) -> Family:
    """Return the family that an entry names, with its shape. It must own any of `keys` that is set.

    Whatever the entry leaves open is the `default`'s.
    """
    name = entry.choice("noise", list(FAMILIES), default.name)
    for key in keys:
        if key in entry and key not in FAMILIES[name].keys:
            owners = " or ".join(f'"{f.name}"' for f in FAMILIES.values() if key in f.keys)
            raise entry.error(key, f"is not for {name} noise. Remove it, or set noise = {owners}.")
    if entry.flag("rounded"):
        return RoundedNormal()
    if "robust" in entry:
        return PseudoHuber(entry.positive("robust"))
    family: Any = default if name == default.name else FAMILIES[name]()
    shape_keys = [key for key in vars(family) if key in family.keys and key in entry]
    return replace(family, **{key: entry.positive(key) for key in shape_keys})


def with_noise(measurement: Measurement, entry: Section, scope: Scope) -> Measurement:
    """Return the measurement with the family, the scales and the flags that its entry gives."""
    family = read_family(entry, Normal())
    if "sigma" in family.keys and not any(key in entry for key in (*SIGMA_KEYS, "sigma_column")):
        raise entry.error(
            "sigma",
            f'is missing. Give the standard deviation of the series\' noise, or "{ESTIMATE}".',
        )
    if "dispersion" in family.keys and "dispersion" not in entry:
        entry = replace(entry, values={**entry.values, "dispersion": ESTIMATE})
    measurement = replace(
        measurement,
        family=family,
        sigma_column=entry.text("sigma_column", None),
        estimated=estimated_in(entry, _ESTIMABLE_KEYS),
        cumulative=entry.flag("cumulative"),
        not_cumulative=entry.values.get("cumulative") is False,
        censored=entry.flag("censored"),
        completeness=_completeness(entry),
    )
    measurement = replace(measurement, **_scales(entry, scope, measurement))
    if "correlation" in entry:
        measurement = _with_correlation(measurement, entry)
    if family.has_trials:
        measurement = replace(measurement, trials=read_trials(entry))
    _check_together(measurement, entry)
    follows_level = measurement.sigma_relative or measurement.sigma_count
    plain = not (follows_level or measurement.correlation_time)
    return replace(measurement, is_least_squares=given_normal(measurement) and plain)


def given_normal(measurement: Measurement) -> bool:
    """Return whether the noise is normal, with sigmas given as numbers, and with no limits."""
    given = not measurement.estimated and measurement.formula is None
    return isinstance(measurement.family, Normal) and given and not measurement.censored


def _scales(entry: Section, scope: Scope, measurement: Measurement) -> dict[str, Any]:
    """Read the scales as fields of a measurement. Those that are expressions make one formula."""
    fields: dict[str, Any] = {}
    formulas = {}
    for key in _ESTIMABLE_KEYS:
        if key not in entry:
            continue
        text = entry.values[key]
        if not isinstance(text, str) or text == ESTIMATE:
            fields[key] = read_scale(entry, key)
        elif text.casefold().startswith("estim") and text not in scope:
            raise entry.error(key, f"{text!r:.60} is not offered. Did you mean '{ESTIMATE}'?")
        elif not (formula := scope.expression(entry, key)).is_number:
            formulas[key] = formula
        else:
            number = float(formula) if formula.is_real else 0
            fields[key] = replace(entry, values={key: number}).positive(key)
    if not formulas:
        return fields
    formula = formulas.get(measurement.scale_key)
    if formulas.keys() - {measurement.scale_key}:
        given = {key: exact(fields.pop(key)) for key in fields.keys() - set(measurement.estimated)}
        if measurement.family.discrete:
            formula = _whole_dispersion(given | formulas)
        else:
            formula = _whole_sigma(given | formulas, measurement)
    return fields | {"formula": formula, "formula_guess": 1.0}


def _whole_dispersion(parts: dict[str, sympy.Expr]) -> sympy.Expr:
    """Return the dispersion that a count's parts give, as `Measurement.scale` does for numbers."""
    return parts.get("dispersion", 0) + parts["sigma_count"] / Larger(sympy.Symbol(LEVEL), 1)


def _whole_sigma(parts: dict[str, sympy.Expr], measurement: Measurement) -> sympy.Expr:
    """Return the sigma that some of its parts give, as `Measurement.scale` does for numbers.

    It has the sign of the variance, so that a fit can point out where that is negative.
    """
    level = sympy.Symbol(LEVEL)
    size = Larger(level, -level)
    counted = size if measurement.family.whole else Larger(size, 1)
    constant, relative, count = (parts.get(key, sympy.S.Zero) for key in SIGMA_KEYS)
    variance = constant**2 + (relative * level) ** 2 + count * counted
    return variance / sympy.sqrt(Larger(variance, -variance) + _LEAST_VARIANCE)


def read_correlation_time(entry: Section) -> float:
    """Read a correlation of errors one unit of time apart, as the time in which it falls by e."""
    correlation = entry.number("correlation")
    if not 0 <= correlation < 1:
        raise entry.error("correlation", f"must be from 0 to below 1, not {correlation:g}.")
    return -1 / math.log(correlation) if correlation else 0.0


def _with_correlation(measurement: Measurement, entry: Section) -> Measurement:
    if not isinstance(entry.values["correlation"], str):
        return replace(measurement, correlation_time=read_correlation_time(entry))
    return replace(
        measurement,
        correlation_time=read_scale(entry, "correlation"),
        estimated=(*measurement.estimated, "correlation_time"),
    )


def read_trials(entry: Section) -> float | str:
    """Read the number of a binomial report's trials, or the name of the column that has it."""
    if "trials" not in entry:
        raise entry.error(
            "trials", "is missing. Give the number tested, or the column that has it."
        )
    if isinstance(entry.values["trials"], str):
        return entry.text("trials")
    return float(entry.integer("trials", 1, 1, MOST_TRIALS))


def _completeness(entry: Section) -> tuple[float, ...]:
    """Read the share of the truth that the newest report holds, then the one before, and so on."""
    if entry.values.get("completeness") == ESTIMATE:  # where it can be, it is written out by now
        raise entry.error(
            "completeness", "is estimated from vintages. Set [data] as_of, or give it: [0.9, 0.98]."
        )
    shares = tuple(item.positive("completeness") for item in entry.items("completeness"))
    if max(shares, default=1) > 2:
        raise entry.error("completeness", "is a share, such as 0.9, and not a percentage.")
    return shares


def _check_together(measurement: Measurement, entry: Section) -> None:
    """Refuse keys of the noise that cannot go together."""
    for key, (others, remedy) in _EXCLUDED.items():
        for other in others:
            if entry.values.get(key) and entry.values.get(other):
                raise entry.error(key, f"cannot go with {other}. {remedy}")
    if "robust" in entry and not given_normal(measurement):
        raise entry.error(
            "robust", 'needs sigmas that are given, and no limits. Use noise = "student" instead.'
        )
    if not measurement.cumulative:
        return
    for key in ("censored", "steady"):
        if entry.flag(key):
            raise entry.error(key, "cannot be a running total's. Remove it, or cumulative.")
    if measurement.over not in (0, SINCE_PREVIOUS):
        raise entry.error(
            "over",
            "a running total has no period. Let `of` be the total itself and remove over, or let "
            f'it be a rate and set over = "{SINCE_PREVIOUS}".',
        )
