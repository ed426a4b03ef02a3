"""The parameter table: nominal values, and the unknowns with their scales and priors."""

import math
from dataclasses import dataclass, field
from typing import Any

from hpcva.formats.petab.formulas import numeral, our_name
from hpcva.formats.petab.tables import Row, Tables

_WIDE = 100  # the ratio of two bounds from which a parameter with no scale is searched on a log one
_REACH = {"normal": 10, "lognormal": 10, "laplace": 50}  # a prior's scales, for a missing bound
_BASES = {"lin": None, "log": math.e, "log10": 10.0}


@dataclass
class Parameters:
    names: set[str] = field(default_factory=set)
    nominal: dict[str, str] = field(default_factory=dict)
    unknowns: dict[str, dict[str, Any]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


def read_parameters(tables: Tables) -> Parameters:
    found, rows = Parameters(), tables.by_name("parameter")
    for identifier, row in rows.items():
        found.names.add(name := our_name(identifier))
        flag = row["estimate"].casefold().removesuffix(".0")
        if flag not in ("0", "1", "false", "true"):
            raise row.error("estimate", f"{flag[:40]!r} is neither 1 nor 0. Give one of them.")
        if flag in ("1", "true"):
            found.unknowns[name] = _unknown(row, tables.version)
        if row["nominalValue"] or name not in found.unknowns:
            if not math.isfinite(value := row.number("nominalValue")):
                raise row.error("nominalValue", "an infinite value is not supported. Use 1e100.")
            found.nominal[name] = numeral(value).text
    if guided := [name for name, row in rows.items() if row["initializationPriorParameters"]]:
        found.remarks.append(
            "hpcva draws its own starts, so it has no use for the initialization priors of "
            f"{', '.join(guided)[:200]}."
        )
    return found


def _unknown(row: Row, version: int) -> dict[str, Any]:
    low, high = row.number("lowerBound"), row.number("upperBound")
    base = _BASES[row.choice("parameterScale", _BASES, "lin")]
    column = "objectivePrior" if version == 1 else "prior"
    kind = row["objectivePriorType" if version == 1 else "priorDistribution"]
    numbers = _numbers(row, f"{column}Parameters")
    if numbers and not kind and version == 1:
        kind = "parameterScaleUniform"
    if kind.startswith("parameterScale") and base is None:
        kind = kind.removeprefix("parameterScale").lower()
    log = bool(base) if version == 1 else kind == "log-uniform" or high >= _WIDE * low > 0
    prior: dict[str, Any] = {}
    match kind, numbers:
        case ("" | "uniform" | "parameterScaleUniform", []):
            pass
        case "uniform", [first, last]:
            low, high = max(low, first), min(high, last)
        case "parameterScaleUniform", [first, last] if base:
            low, high = max(low, _power(base, first)), min(high, _power(base, last))
        case _, [_, scale] if not 0 < scale < math.inf:
            raise row.error(
                f"{column}Parameters", "the prior's scale must be positive. Correct it."
            )
        case "normal", [mean, sigma]:
            prior = {"mean": mean, "sigma": sigma}
        case "laplace", [mean, scale]:
            prior = {"family": "laplace", "mean": mean, "scale": scale}
        case ("logNormal" | "log-normal", [mean, sigma]):
            # PEtab's estimate is at its mode, and ours on a log scale at the median.
            median = _power(math.e, mean - (sigma * sigma if log and low > 0 else 0))
            prior = {"family": "lognormal", "median": median, "sigma": sigma}
        case "parameterScaleNormal", [mean, sigma] if base and low > 0:
            prior = {"family": "lognormal", "median": _power(base, mean), "sigma": sigma}
            prior |= {"base": 10} if base == 10 else {}
        case _:
            raise row.error(
                f"{column}Parameters",
                f"the prior {kind[:40]} with {len(numbers)} parameter(s) is not supported. Use a "
                "uniform, normal, log-normal or Laplace one.",
            )
    low, high = _finite(row, low, high, prior)
    unknown: dict[str, Any] = {"bounds": [low, high]}
    return (
        unknown | ({"log": True} if log and low > 0 else {}) | ({"prior": prior} if prior else {})
    )


def _finite(row: Row, low: float, high: float, prior: dict[str, Any]) -> tuple[float, float]:
    """Where a bound is infinite, the place at which the prior has all but vanished."""
    if prior:
        reach = _REACH[prior.get("family", "normal")] * (prior.get("sigma") or prior["scale"])
        if "mean" in prior:
            least, most = prior["mean"] - reach, prior["mean"] + reach
        else:
            least, most = 0.0, prior["median"] * _power(prior.get("base", math.e), reach)
        low = max(low, least) if low == -math.inf or "median" in prior else low
        high = most if high == math.inf else high
    if not math.isfinite(high - low):
        raise row.error("upperBound", "an infinite bound needs a prior. Give finite ones.")
    if low > high:
        raise row.error("upperBound", "the bounds and the prior leave no value. Widen them.")
    return low, high


def _numbers(row: Row, column: str) -> list[float]:
    return [Row(row.path, row.line, {column: part}).number(column) for part in row.parts(column)]


def _power(base: float, exponent: float) -> float:
    return base ** min(exponent, 300)
