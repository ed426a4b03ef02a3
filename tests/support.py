"""Small problems, and ways to run them, that the tests share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import tomli_w
import xarray
from scipy import optimize

import hpcva
from hpcva.formats.toml.inputs import read_inputs
from hpcva.formats.toml.syntax.document import override, read_document
from hpcva.formats.toml.syntax.dotted_keys import parse_key
from hpcva.launch.tasks import LiveCheckpoint
from hpcva.search.anneal import Annealer
from hpcva.simulate.layout import Layout
from hpcva.store.rows import gridded_rows

ROOT = Path(__file__).parents[1]
INPUTS = ROOT / "inputs"
SOLVERS = ["banded", "ipopt"]
MPIRUN = shutil.which(
    "mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)

# Open MPI needs leave to run as root, and on more ranks than cores.
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}

SIR = {
    "model": {
        "equations": {"S": "-infection", "I": "infection - gamma * I", "R": "gamma * I"},
        "definitions": {"infection": "beta * S * I / N"},
        "parameters": {"N": 1000},
    },
    "time": {"start": 0, "stop": 30, "step": 0.5},
    "states": {"*": {"bounds": [0, 1000]}, "S": {"initial": 995}, "R": {"initial": 0}},
    "unknowns": {"beta": {"bounds": [0, 3]}, "gamma": {"bounds": [0, 1]}},
    "measurements": {"ill": {"of": "I", "sigma": 10}},
    "twin": {
        "every": 1,
        "initial": {"S": 995, "I": 5},
        "truth": {"beta": 0.8, "gamma": 0.25},
        "noise": {"ill": {"sigma": 10}},
    },
    "anneal": {"beta_max": 30, "paths": 2, "solver": "banded"},
}


def document(source, changes=None):
    """An input file or a dictionary of keys, with dotted keys changed."""
    base = read_document(source)
    return override(base, [(parse_key(k), v) for k, v in (changes or {}).items()], base.origin())


def keys(source, changes=None):
    return document(source, changes).values


def inputs(source, changes=None, frame=None):
    return read_inputs("test", document(source, changes), frame)


def values(annealer, z):
    """A vector's states, time-varying unknowns and static ones."""
    return tuple(vars(annealer.layout.values(z)).values())


def truth(read):
    return Layout(read.problem).values(read.truth)


def observed(read):
    """(points, measurements)."""
    return gridded_rows(read.problem)[0]


def write_input(path, source, changes=None):
    path.write_text(tomli_w.dumps(keys(source, changes)))
    return path


def climb(read, path=0):
    """The annealer of some inputs, and the rungs of one path."""
    annealer = Annealer(read.problem)
    return annealer, list(annealer.climb(annealer.start(path), lambda: None))


def run(out, changes=None, frame=None, **options):
    """The result of SIR, in `out`/sir.zarr."""
    return hpcva.run(hpcva.build(keys(SIR, changes), data=frame, name="sir"), out, **options)


def fit(out, source, changes=None, frame=None):
    """The result of any keys, by default from two paths of the banded solver."""
    changed = keys({"anneal": {"paths": 2, "solver": "banded"}} | source, changes)
    return hpcva.run(hpcva.build(changed, data=frame), out, overwrite=True)


def only_method(monkeypatch, method):
    """Take draws by this method, though an earlier one would serve."""
    if method != "weighed":
        monkeypatch.setattr("hpcva.inference.sampler_choice._importance", lambda *_: None)
    if method == "perturbed":
        monkeypatch.setattr("hpcva.inference.sampler_choice._chains", lambda *_: None)


def least_squares(model, data, sigma, start):
    """SciPy's estimates and SDs, for a model that is a function of its unknowns."""
    found = optimize.least_squares(
        lambda p: (model(*p) - data) / sigma, start, "3-point", x_scale="jac", xtol=1e-12
    )
    return found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def assert_matches(result, names, known):
    """The estimates lie within a fiftieth of an SD of known ones, and the SDs within 2%.

    Returns the summary, which takes about as long to make as a small fit does.
    """
    summary = result.summary()
    static = summary["static"]
    estimates, sds = known
    np.testing.assert_allclose([static[name]["sd"] for name in names], sds, rtol=0.02)
    found = np.array([static[name]["estimate"] for name in names])
    np.testing.assert_allclose((found - estimates) / sds, 0, atol=0.02)
    return summary


def sd_tolerance(case):
    """SciPy's SDs of these cases come from the observed information, and ours from the expected."""
    return 0.05 if case in ("below-limit", "poisson-counts", "positives-of-n") else 0.01


def warnings_of(result):
    return [warning["text"] for warning in result.summary()["warnings"]]


def codes_of(result):
    return codes_in(result.summary())


def codes_in(summary):
    return [warning["code"] for warning in summary["warnings"]]


def noisy(values, sigma, seed=0):
    return values + np.random.default_rng(seed).normal(0, sigma, np.shape(values))


def assert_same(first, second):
    xarray.testing.assert_equal(
        *(result.dataset.drop_vars("seconds") for result in (first, second))
    )


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def command_line(*arguments, ranks=None):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, "-m", "hpcva", *map(str, arguments)]


def command(*arguments, ranks=None, cwd=None, env=None):
    """Run hpcva as a user would."""
    return subprocess.run(
        command_line(*arguments, ranks=ranks),
        cwd=cwd,
        env=ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
    )


def path_records(campaign, store, first):
    """Yield the records that a path's task makes, without its checkpoints."""
    results = campaign.work(store, first)(lambda: None)
    return (result for result in results if not isinstance(result, LiveCheckpoint))
