"""What `hpcva check` says that a rank needs, against what it takes; and a forecast's memory."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import tomli_w

from benchmarks.problems import (
    INPUTS,
    TENFOLD,
    Changes,
    Source,
    changed_document,
    lorenz96,
    regions,
)
from benchmarks.solving import SOLVERS
from hpcva.report.table import Cell, TextTable

_HOURLY = {"time": {"stop": 200, "step": "1/24"}, "twin.every": 1}
_WEEKS = {"measurements.ill": {"of": "beta * S * I / 1000", "over": 7, "sigma": 10}}
_SUMS = {"time.step": "1/24", "measurements": {n: {"over": 7} for n in ("R", "D", "Sym_det")}}
_STUDY = {"study.replicates": 1}
_EXACT = {"anneal.hessian": "exact"}
_SIR = {
    "model": {"equations": {"S": "-beta * S * I / 1000", "I": "(beta * S / 1000 - gamma) * I"}},
    "states": {"*": {"bounds": [0, 1000]}},
    "unknowns": {"beta": {"bounds": [0, 1]}, "gamma": {"bounds": [0, 1]}},
    "time": {"start": 0, "stop": 200, "step": 1},
    "measurements": {"ill": {"of": "I", "sigma": 10}},
    "twin": {"initial": {"S": 995, "I": 5}, "truth": {"beta": 0.2, "gamma": 0.1}},
}
_PATH = {"unknowns.beta": {"varying": True, "slope": 0.1}, "time.step": 1}
_SWITCHED = {
    "model.definitions.new": "beta * (1 - step(t - when) / 2) * S * I / N",
    "unknowns.when": {"bounds": [10, 90], "each": True},
    "twin.truth.when": 30,
}
_SHORT = {"paths": 1, "beta_max": 1, "max_iterations": 2, "finish": "none"}
_SEARCH = {"anneal": {"paths": 2, "beta_max": 30, "max_iterations": 30, "finish": "integrated"}}
_BACKTEST = {"backtest": {"from": 50, "until": 50, "horizon": 50}}
# With True, the twin's data are replaced by a file that has a value for every day.
_CASES: dict[str, tuple[Source, Changes, bool]] = {
    "two states": (_SIR, {}, False),
    "exp_iv": (INPUTS / "exp_iv.toml", {}, False),
    "exp_i over 1,001 days": (INPUTS / "exp_i.toml", TENFOLD, False),
    "the same, exact Hessian": (INPUTS / "exp_i.toml", TENFOLD | _EXACT, False),
    "the same, as a study": (INPUTS / "exp_i.toml", TENFOLD | _STUDY, False),
    "the same, trapezoid": (INPUTS / "exp_i.toml", TENFOLD | {"anneal.scheme": "trapezoid"}, False),
    "the same, Simpson-Hermite": (
        INPUTS / "exp_i.toml", TENFOLD | {"anneal.scheme": "simpson-hermite"}, False,
    ),
    "exp_i, as a backtest": (INPUTS / "exp_i.toml", _BACKTEST, False),
    "100 states": (lorenz96(100), {}, False),
    "200 states": (lorenz96(200), {}, False),
    "100 states, as a study": (lorenz96(100), _STUDY, False),
    "two states, 20,001 times": (_SIR, {"time.step": 0.01}, False),
    "daily 7-day sums, hourly": (_SIR, _HOURLY | _WEEKS, True),
    "the same sums over 30 days, as a study": (
        _SIR, _HOURLY | _WEEKS | _STUDY | {"time.stop": 30}, True,
    ),
    "the same sums, exact Hessian": (_SIR, _HOURLY | _WEEKS | _EXACT, True),
    "the same sums, exp_i over 12 days": (INPUTS / "exp_i.toml", _SUMS | {"time.stop": 12}, True),
    "200 groups": (regions(200, own=True), {}, False),
    "50 groups with a shared path, as a study": (regions(50, own=False), _STUDY | _PATH, False),
    "50 groups with unknown switch times": (regions(50, own=True), _SWITCHED, False),
    "two states, searched": (_SIR, _SEARCH, False),
    "50 groups, searched": (regions(50, own=True), _SEARCH, False),
    "100 states, searched": (lorenz96(100), _SEARCH, False),
    "400 states": (lorenz96(400), {}, False),
    "100 towns, searched": (INPUTS / "patches.toml", _SEARCH, False),
    "100 towns, as a study": (INPUTS / "patches.toml", _SEARCH | _STUDY, False),
    "a neuron": (INPUTS / "hodgkin_huxley.toml", {}, False),
}  # fmt: skip

_PASTS = (500, 5000)  # rows
_LEVEL = {
    "model": {"equations": {"x": "u - x / 10"}},
    "states": {"x": {"bounds": [0, 50]}},
    "unknowns": {"u": {"bounds": [0, 3]}},
    "time": {"start": 0, "step": 1},
    "measurements": {"y": {"of": "x", "sigma": 0.2}},
    "twin": {"initial": {"x": 5}, "truth": {"u": 1}},
    "anneal": {"paths": 1, "solver": "banded"},
}
_LONG_FITS: dict[str, Changes] = {
    "one state": {},
    "a time-varying unknown": {"unknowns.u": {"varying": True, "slope": 0.01}},
    "totals, and an estimate on its bound": {"measurements.y.over": 1, "unknowns.u.bounds": [0, 1]},
    "a delay": {"model.equations.x": "u - delay(x, 2) / 10"},
    "a random model": {"model.diffusion.x": 0.05},
}


def _write_input(name: str, solver: str, folder: Path) -> Path:
    """Write a case's input file, with a short anneal, and return its path."""
    source, changes, daily = _CASES[name]
    anneal = _SHORT | changes.get("anneal", {}) | {"solver": solver}
    values = dict(changed_document(source, changes | {"anneal": anneal}).values)
    if daily:
        names = list(values["measurements"])
        lines = [",".join(["t", *names])]
        for day in range(int(values["time"]["stop"]) + 1):
            lines.append(",".join([str(day)] + ["50" for _ in names]))
        (folder / "days.csv").write_text("\n".join(lines) + "\n")
        del values["twin"]
        values["data"] = {"file": "days.csv"}
    (folder / "case.toml").write_text(tomli_w.dumps(values))
    return folder / "case.toml"


def promised(path: Path) -> float:
    """Return the bytes that `hpcva check` says that a rank needs for an input."""
    command = [sys.executable, "-m", "hpcva", "check", str(path)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    ((amount, unit),) = re.findall(r"memory +about ([0-9.]+) ([MG])B", output)
    return float(amount) * {"M": 1e6, "G": 1e9}[unit]


def peak(path: Path) -> float:
    """Return the peak bytes of an input's first run, which compiles."""
    return _command_peak(path.parent, path.name, "--overwrite")


def _command_peak(folder: Path, *arguments: str) -> float:
    """Return a command's peak bytes. A small process starts it, as a child's count its parent's."""
    script = (
        "import os, subprocess, sys; "
        "_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0); "
        "print(usage.ru_maxrss); sys.exit(bool(status))"
    )
    run = [sys.executable, "-m", "hpcva", *arguments]
    with tempfile.TemporaryDirectory() as cache:
        process = subprocess.run(
            [sys.executable, "-S", "-c", script, *run],
            cwd=folder,
            env=os.environ | {"HPCVA_CACHE": cache},
            capture_output=True,
            text=True,
        )
    if process.returncode:
        sys.exit(f"this failed: {process.stderr}")
    return 1024 * float(process.stdout.split()[-1])


def against_check() -> TextTable:
    """Measure each case's peak memory with each solver, beside the estimate."""
    rows: list[list[Cell]] = []
    for name in _CASES:
        row: list[Cell] = [name]
        for solver in SOLVERS:
            with tempfile.TemporaryDirectory() as folder:
                path = _write_input(name, solver, Path(folder))
                estimate = promised(path)
                taken = peak(path)
            row += [round(taken / 1e6), round(estimate / taken, 2)]
        rows.append(row)
    header = [f"{solver}: {what}" for solver in SOLVERS for what in ("MB", "check / taken")]
    return TextTable("A rank's peak memory", ["problem", *header], rows)


def forecasts() -> TextTable:
    """Measure a forecast's peak memory after a short past and a long one, beside its fit's."""
    rows: list[list[Cell]] = []
    for name, changes in _LONG_FITS.items():
        peaks = []
        for past in _PASTS:
            document = changed_document(_LEVEL, changes | {"time.stop": past - 1})
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "case.toml")
                path.write_text(tomli_w.dumps(dict(document.values)))
                peaks += [peak(path), _command_peak(path.parent, "forecast", "results/case.zarr")]
        rows.append([name, *(round(x / 1e6) for x in peaks), round(peaks[-1] / peaks[1], 2)])
    header = [f"{past:,} rows: {what}, MB" for past in _PASTS for what in ("fit", "forecast")]
    return TextTable("A forecast's peak memory", ["problem", *header, "long / short"], rows)
