"""The problems that the benchmark runs, and the timing of one path."""

from pathlib import Path
from typing import Any, NamedTuple

from hpcva.arrays import Floats
from hpcva.formats.toml.inputs import Inputs, read_inputs
from hpcva.formats.toml.syntax.document import override, read_document
from hpcva.formats.toml.syntax.dotted_keys import parse_key
from hpcva.formats.toml.syntax.section import Section

INPUTS = Path(__file__).resolve().parents[2] / "inputs"

Source = Path | dict[str, Any]  # an input file, or its contents
Changes = dict[str, Any]  # values by their dotted keys


def lorenz96(size: int) -> dict[str, Any]:
    """Return the chaotic ring of Lorenz (1996), with every other state measured with noise."""
    noise = {f"x[{i}]": {"sigma": 1} for i in range(0, size, 2)}
    return {
        "model": {
            "indices": {"i": {"count": size, "cyclic": True}},
            "equations": {"x[i]": "x[i - 1] * (x[i + 1] - x[i - 2]) - x[i] + F"},
        },
        "time": {"start": 0, "stop": 1.6, "step": 0.02},
        "states": {"*": {"bounds": [-20, 20]}},
        "unknowns": {"F": {"bounds": [0, 20]}},
        "measurements": noise,
        "twin": {
            "initial": {"x[i]": "2 + 5 * sin(i**2)"},
            "truth": {"F": 8.17},
            "noise": noise,
        },
        "anneal": {"rf0": 0.01, "beta_max": 29},
    }


def regions(count: int, own: bool) -> dict[str, Any]:
    """Return epidemics of different sizes, whose three rates are shared or each region's own."""
    labels = [f"region {i}" for i in range(count)]
    noise = {"cases": {"sigma": 20}}
    return {
        "model": {
            "equations": {"S": "-new", "E": "new - E / 3", "I": "E / 3 - gamma * I"},
            "definitions": {"new": "beta * S * I / N"},
        },
        "time": {"start": 0, "stop": 100, "step": 0.5},
        "states": {"*": {"bounds": [0, 2e4], "initial": 10}, "S": {"initial": "N - 20"}},
        "unknowns": {name: {"bounds": [0, 1], "each": own} for name in ("beta", "gamma", "seen")},
        "measurements": {"cases": {"of": "seen * I", "sigma": 20}},
        "groups": {"labels": labels},
        "group": {
            label: {"parameters": {"N": 1e4 + 5e3 * i / count}} for i, label in enumerate(labels)
        },
        "twin": {"every": 1, "truth": {"beta": 0.5, "gamma": 0.15, "seen": 0.6}, "noise": noise},
        "anneal": {"beta_max": 30},
    }


TENFOLD = {"time.stop": 1000, "twin.truth": {"d_Sym": "t / 1000", "d_Sys": "(t / 1000)**2"}}
PROBLEMS: dict[str, tuple[Source, Changes]] = {
    **{f"exp_{n}": (INPUTS / f"exp_{n}.toml", {}) for n in ("i", "ii", "iii", "iv")},
    "lorenz_10": (lorenz96(10), {}),
    "lorenz_100": (lorenz96(100), {}),
    "lorenz_1000": (lorenz96(1000), {}),
    "exp_i_tenfold": (INPUTS / "exp_i.toml", TENFOLD),
}
_REGIONS: dict[str, tuple[Source, Changes]] = {
    f"{kind}_{count}": (regions(count, kind == "own"), {})
    for kind in ("shared", "own")
    for count in (1, 50)
}


def changed_document(source: Source, changes: Changes) -> Section:
    """Return an input's document with some changes, as `--set` makes them."""
    document = read_document(source)
    keys = [(parse_key(key), value) for key, value in changes.items()]
    return override(document, keys, document.origin())


def problem(name: str, solver: str) -> Inputs:
    """Read a problem by its name here or by its path, for a plain anneal as the baseline's is."""
    source, changes = (PROBLEMS | _REGIONS).get(name, (Path(name), {}))
    plain = {"anneal.solver": solver, "anneal.starts": "uniform", "anneal.finish": "none"}
    return read_inputs(name, changed_document(source, changes | plain))


class PathTiming(NamedTuple):
    """What annealing one path took, with its last action and its last point."""

    seconds: float
    iterations: int
    action: float
    z: Floats
