import gc
import os
import shutil
from pathlib import Path

for library in ("OMP", "OPENBLAS"):
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ.setdefault("OMPI_MCA_btl", "^ofi")  # which takes Open MPI a second to start
os.environ.setdefault("HPCVA_CACHE", str(Path(__file__).parents[1] / ".code_cache"))

# With so many libraries loaded, collecting garbage at the usual pace is much of the tests' time.
gc.set_threshold(50_000, 20, 20)

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from tests.support import ROOT, SOLVERS  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_wait_for_the_disk(monkeypatch):
    """Only a loss of power could tell. The test that simulates one has an fsync of its own."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture(scope="session")
def public_data():
    """The folder of published data files."""
    if not os.environ.get("HPCVA_DATA"):
        pytest.skip("HPCVA_DATA is not set to the folder of public data")
    return Path(os.environ["HPCVA_DATA"]).resolve()


@pytest.fixture
def pinned(tmp_path):
    """Stores of every kind, as format 1 first wrote them. Never write these again."""
    shutil.unpack_archive(ROOT / "tests/stores/format_1.zip", tmp_path)
    return tmp_path


@pytest.fixture(params=SOLVERS)
def solver(request):
    return request.param


@pytest.fixture
def few_pairs(monkeypatch):
    """Begin a forecast from a fifth of its usual draws, each of which costs a minimisation."""
    monkeypatch.setattr("hpcva.forecast.initialisation._PAIRS", 10)


@pytest.fixture
def rough_figures(monkeypatch):
    """Draw all of a figure, but small and not laid out, which would take most of the time."""
    monkeypatch.setattr("hpcva.report.report._DPI", 30)
    monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)


@pytest.fixture
def few_draws(monkeypatch):
    """Answer a question from a few draws, as a fit with next to no doubt allows."""
    bundles = dict.fromkeys(("weighed", "chains", "perturbed"), 4)
    monkeypatch.setattr("hpcva.questions.prediction._BUNDLES", bundles)
    monkeypatch.setattr("hpcva.questions.prediction._FIRST_ROUND", 1)
    monkeypatch.setattr("hpcva.questions.prediction.PRECISION", 10.0)
    monkeypatch.setattr("hpcva.questions.plan._DRAWS", (2, 2))
    monkeypatch.setattr("hpcva.inference.sampling.incremental_mixture._FEWEST_STAGES", 1)
    monkeypatch.setattr("hpcva.inference.sampling.incremental_mixture._EVEN", 0.05)
