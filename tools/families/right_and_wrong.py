"""Twins whose equations are those that are fitted, and twins whose equations are not."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import hpcva

Keys = Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Twin:
    """An input that is fitted, and how its data arise.

    Attributes:
        keys: The input, without its twin.
        twin: The twin's table.
        really: The tables in which the truth differs from the input.
    """

    keys: Keys
    twin: Keys
    really: Keys = field(default_factory=dict)

    def experiment(self, seed: int, search: Keys) -> hpcva.Experiment:
        """Return the input with one seed's data, and with these keys in [anneal]."""
        fitted = {**self.keys, "anneal": {**search, **self.keys.get("anneal", {})}}
        twin = {"twin": {**self.twin, "seed": seed}}
        if not self.really:
            return hpcva.build(fitted | twin)
        return hpcva.build(fitted, data=hpcva.build({**self.keys, **self.really, **twin}).data)


def _outbreak(noise: str, true_noise: Keys | None = None, really: Keys | None = None) -> Twin:
    """Return the weekly counts of an outbreak from ten cases, of which half are reported."""
    infection = "R0 / 5 * S * I / 1e5"
    equations = {"S": f"-{infection}", "E": f"{infection} - E / 8", "I": "E / 8 - I / 5"}
    keys = {
        "model": {"equations": equations},
        "time": {"start": 0, "stop": 112, "step": 1},
        "states": {"S": {"initial": 99_990}, "E": {"initial": 0}, "I": {"initial": 10}},
        "unknowns": {"R0": {"bounds": [0.5, 6]}},
        "measurements": {"cases": {"of": "0.5 * E / 8", "over": 7, "noise": noise}},
    }
    twin: dict[str, Any] = {"truth": {"R0": 1.8}, "every": 7}
    if true_noise:
        twin["noise"] = {"cases": true_noise}
    return Twin(keys=keys, twin=twin, really=really or {})


def _growth(
    series: Keys, noise: Keys | None = None, really: Keys | None = None, **tables: Any
) -> Twin:
    """Return logistic growth from 5 to 100, measured 41 times unless other `tables` say so."""
    keys = {
        "model": {"equations": {"x": _LOGISTIC}},
        "time": {"start": 0, "stop": 20, "step": 0.5},
        "states": {"x": {"bounds": [0, 300], "initial": [0.1, 30]}},
        "unknowns": {"r": {"bounds": [0.05, 2]}, "K": {"bounds": [20, 300]}},
        "measurements": {"y": {"of": "x", **series}},
    }
    twin: dict[str, Any] = {"initial": {"x": 5}, "truth": {"r": 0.4, "K": 100}}
    if noise:
        twin["noise"] = {"y": noise}
    twin |= tables.pop("twin", {})
    return Twin(keys=keys | tables, twin=twin, really=really or {})


_LOGISTIC = "r * x * (1 - x / K)"
_THREE = {"sigma": 3}
_ESTIMATED = {"sigma": "estimate"}
_SPARSE = {"of": "x / 150", "noise": "poisson"}
_DEMOGRAPHIC = {
    "model": {
        "demographic": True,
        "flows": {
            "infection": {"from": "S", "to": "E", "rate": "R0 / 5 * S * I / 1e5"},
            "onset": {"from": "E", "to": "I", "rate": "E / 8"},
            "recovery": {"from": "I", "rate": "I / 5"},
        },
    },
    "measurements": {"cases": {"of": "0.5 * onset", "over": 7, "noise": "poisson"}},
}

EXACT_OUTBREAKS = {
    "exact outbreak, Poisson as negative binomial": _outbreak(
        "negative-binomial", {"noise": "poisson"}
    ),
    "exact outbreak, negative binomial": _outbreak("negative-binomial", {"dispersion": 0.05}),
    "exact outbreak, Poisson": _outbreak("poisson"),
}

RIGHT = {
    "estimated sigma": _growth(_ESTIMATED, _THREE),
    "sigma given too small": _growth({"sigma": 1}, _THREE),
    "relative sigma": _growth({"sigma_relative": "estimate"}, {"sigma_relative": 0.1}),
    "relative noise as level": _growth(_ESTIMATED, {"sigma_relative": 0.1}),
    "lognormal": _growth({**_ESTIMATED, "noise": "lognormal"}, {"sigma": 0.3}),
    "Student": _growth({**_ESTIMATED, "noise": "student", "df": 3}, _THREE),
    "robust": _growth({"sigma": 3, "robust": 2}, {"noise": "student", "df": 3, "sigma": 3}),
    "censored": _growth({**_ESTIMATED, "censored": True}, {"sigma": 8, "below": 40}),
    "rounded": _growth({"of": "x / 20", "sigma": 0.5, "rounded": True}, {"sigma": 0.5}),
    "binomial": _growth({"of": "x / 300", "noise": "binomial", "trials": 30}),
    "correlated": _growth(
        {**_ESTIMATED, "correlation": "estimate"}, {"sigma": 3, "correlation": 0.4}
    ),
    "two sparse counts": _growth({}, measurements={"y": _SPARSE, "z": _SPARSE}),
    "eight values": _growth(_ESTIMATED, _THREE, twin={"times": list(range(1, 17, 2))}),
    "2,001 values": _growth(_ESTIMATED, _THREE, time={"start": 0, "stop": 20, "step": 0.01}),
    "precise, on long steps": _growth(
        _ESTIMATED, {"sigma": 0.02}, time={"start": 0, "stop": 20, "step": 2}
    ),
    "map": _growth(
        _ESTIMATED,
        _THREE,
        model={"discrete": True, "equations": {"x": f"x + {_LOGISTIC}"}},
        time={"start": 0, "stop": 25, "step": 1},
    ),
    "event": _growth(_ESTIMATED, _THREE, events={"harvest": {"at": 12, "set": {"x": "x / 2"}}}),
    "groups": _growth(
        _ESTIMATED,
        _THREE,
        group={label: {} for label in "abcd"},
        unknowns={"r": {"bounds": [0.05, 2]}, "K": {"bounds": [20, 300], "each": True}},
    ),
    "varying rate": _growth(
        _ESTIMATED,
        _THREE,
        unknowns={
            "r": {"bounds": [0.05, 2]},
            "K": {"bounds": [20, 300], "varying": True, "curvature": "estimate"},
        },
        twin={"truth": {"r": 0.4, "K": "100 + 30 * sin(t / 3)"}},
        anneal={"starts": "varied"},
    ),
}

RANDOM_OUTBREAKS = {
    "demographic outbreak, negative binomial": _outbreak("negative-binomial", None, _DEMOGRAPHIC),
}

WRONG = {
    "demographic outbreak, Poisson": _outbreak("poisson", None, _DEMOGRAPHIC),
    "missing term": _growth(
        _ESTIMATED, _THREE, {"model": {"equations": {"x": f"{_LOGISTIC} - 0.01 * t * x"}}}
    ),
    "diffusion": _growth(
        _ESTIMATED,
        _THREE,
        {"model": {"equations": {"x": _LOGISTIC}, "diffusion": {"x": "0.1 * x"}}},
    ),
}
