"""A minAone problem as the text of an input and of its CSV files."""

import math
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.minaone.equations import Equations
from hpcva.formats.minaone.specs import Specs
from hpcva.formats.minaone.weights import Weighted
from hpcva.formats.toml.writing import comment, table
from hpcva.problem.model import TIME

PATHS = 20  # where specs.txt does not say how many starts to make


@dataclass(frozen=True)
class Job:
    """What differs between the inputs of one problem."""

    input: Path
    data: Path
    weighted: Weighted
    start: Path | None
    guesses: Mapping[str, float]  # of the parameters


def csv_text(specs: Specs, columns: Mapping[str, Floats]) -> str:
    rows = (
        ",".join([f"{index * specs.step:.15g}", *("" if math.isnan(v) else repr(v) for v in row)])
        for index, row in enumerate(np.column_stack(list(columns.values())).tolist())
    )
    return "\n".join([",".join([TIME, *columns]), *rows, ""])


def input_text(specs: Specs, job: Job, remarks: Sequence[str]) -> str:
    equations = job.weighted.equations
    blocks = [
        _header(equations, specs, job, remarks),
        *_model(equations, specs, job),
        table(
            "time",
            {"start": 0, "stop": float(f"{(specs.count - 1) * specs.step:.15g}")}
            | {"step": specs.step},
            f"minAone's 2T + 1 = {specs.count} points"
            + (f", after {specs.skip} skipped rows" if specs.skip else ""),
        ),
        _states(specs, job),
        _unknowns(equations, specs, job),
        table("data", {"file": job.data.name, "time": TIME}),
        _measurements(job.weighted),
        _constraints(job.weighted),
        table("start", {"file": job.start.name} if job.start else {}, "the states' initial guess"),
        _anneal(equations, specs, job),
    ]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _header(equations: Equations, specs: Specs, job: Job, remarks: Sequence[str]) -> str:
    store = shlex.quote(f"results/{job.input.stem}.zarr")
    form = (
        f" --minaone-format={specs.output_format}" if specs.output_format in (-2, -1, 1, 2) else ""
    )
    program = "minAzero" if equations.layout.minazero else "minAone"
    lines = [
        f"{equations.title[:200]}, imported from {program}.",
        f"  hpcva {shlex.quote(job.input.name)}",
        f"  hpcva summarize {store} --minaone{form}",
        f"{program}'s action is the one reported here times 2/{specs.count}.",
    ]
    return comment([*lines, *(f"Note: {remark}" for remark in remarks)])


def _model(equations: Equations, specs: Specs, job: Job) -> Iterator[str]:
    used = equations.used
    inputs = [name for name in equations.data + equations.stimuli if name in used]
    inputs += job.weighted.controls.values()
    yield table("model", {"inputs": inputs} if inputs else {}, "inputs are columns of the data")
    yield table("model.equations", dict(zip(equations.states, equations.rates, strict=True)))
    idle = [name for name in equations.controls + equations.parameters if name not in used]
    yield table(
        "model.parameters",
        {name: specs.bounds[name][0] for name in idle},
        "no equation uses these; they stay so that result files keep their columns",
    )


def _states(specs: Specs, job: Job) -> str:
    entries: dict[str, dict[str, object]] = {}
    for name, rf0 in specs.rf0.items():
        low, high = specs.bounds[name]
        entries[name] = {"bounds": (low, high), "rf0": rf0}
        if name in specs.guesses and not job.start:
            entries[name]["guess"] = min(max(specs.guesses[name], low), high)
    return table("states", entries)


def _unknowns(equations: Equations, specs: Specs, job: Job) -> str:
    entries: dict[str, dict[str, object]] = {}
    guesses = {**specs.guesses, **job.guesses}
    for name in equations.controls + equations.parameters:
        low, high = specs.bounds[name]
        entries[name] = {"bounds": (low, high)}
        if name in equations.controls:
            entries[name]["varying"] = True
        if name in guesses:
            entries[name]["guess"] = min(max(guesses[name], low), high)
        if isinstance(weight := equations.cost.controls.get(name), float):
            entries[name]["prior"] = {"mean": 0, "sigma": math.sqrt(specs.step / weight)}
    remark = "a control's cost c*u**2 is a prior with sigma = sqrt(step / c)"
    return table("unknowns", entries, remark if any("prior" in e for e in entries.values()) else "")


def _measurements(weighted: Weighted) -> str:
    entries: dict[str, dict[str, object]] = {}
    seen: Counter[str] = Counter()
    for square in weighted.equations.cost.measured:
        seen[square.column] += 1
        name = square.column + (f" ({seen[square.column]})" if seen[square.column] > 1 else "")
        entry = entries.setdefault(name, {"of": square.of})
        if isinstance(square.weight, float):
            column, entry["sigma"] = square.column, square.weight**-0.5
        else:
            column, entry["sigma_column"] = weighted.measured[square]
        if column != name:
            entry["column"] = column
    gaps = ", and a gap where c is 0" if weighted.measured else ""
    return table("measurements", entries, f"a cost c*(data - of)**2 has sigma = 1 / sqrt(c){gaps}")


def _constraints(weighted: Weighted) -> str:
    entries = {
        f"{name}_cost": {"of": f"{root} * {name}", "equals": 0, "sigma": 1}
        for name, root in weighted.controls.items()
    }
    return table("constraints", entries, "a control's cost c*u**2 where c varies in time")


def _anneal(equations: Equations, specs: Specs, job: Job) -> str:
    guessed = {*specs.guesses, *job.guesses, *(equations.states if job.start else ())}
    alike = guessed == specs.bounds.keys()
    entries = {
        "scheme": "simpson-hermite",
        "alpha": specs.alpha,
        "beta_step": specs.betas.step,
        "beta_max": specs.betas[-1],
        "paths": 1 if alike else specs.sources.starts or PATHS,
    }
    why = "; every path would start at the guess, so one is enough" if alike else ""
    return table("anneal", entries, f"beta_max is the last rung{why}")
