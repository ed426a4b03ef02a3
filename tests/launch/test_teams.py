"""What anneal.ranks_per_path refuses, and how a job of teams ends when a rank fails."""

import json
import time

import pytest

import hpcva
from hpcva.api.needs import needs_of
from hpcva.campaigns.teams import team_size
from hpcva.libraries import petsc
from tests.support import INPUTS, ROOT, SIR, command, keys, run, write_input

TEAM = {"anneal.ranks_per_path": 2}
SHORT = {"anneal": {"beta_max": 2, "paths": 1}}

# The follower runs out of memory once the factor is on disk. It first lists its modules.
FAILING = """
import json, os, sys
if os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK")) == "1":
    from hpcva.solvers.distributed import DistributedGram

    def solve(self):
        with open("modules.json", "w") as file:
            json.dump(list(sys.modules), file)
        raise MemoryError

    DistributedGram.solve = solve
elif "hpcva" in sys.orig_argv:
    from hpcva.solvers import team_factor

    team_factor._MANY_ENTRIES = 0
"""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"anneal.ranks_per_path": 0}, "ranks_per_path: must be from 1"),
        ({"anneal.solver": "ipopt"}, "solver: Ipopt cannot share a path"),
        ({"anneal.hessian": "exact"}, "hessian: ranks share only"),
        ({"model.diffusion.I": 1}, "ranks_per_path: is not supported in a random model"),
        ({"study.vary.anneal.ranks_per_path": [1, 2]}, "cannot differ in ranks_per_path"),
    ],
)
def test_what_a_team_cannot_do_is_refused_by_name(changes, message):
    with pytest.raises(hpcva.InputError, match=message):
        hpcva.build(keys(SIR, TEAM | changes))


def test_one_process_does_a_teams_work_and_takes_over_from_ipopt(tmp_path, caplog):
    run(tmp_path, SHORT | {"anneal.solver": "ipopt"})
    result = run(tmp_path, SHORT | TEAM | {"anneal.paths": 2})
    assert result.dataset.done.all()
    assert "ranks_per_path is 2, but this job has only 1" in caplog.text


def test_check_counts_a_teams_ranks_and_less_memory_for_each(monkeypatch):
    monkeypatch.setattr("hpcva.campaigns.memory._resident_bytes", lambda: 0)
    monkeypatch.setattr("hpcva.campaigns.memory.has_compiled", lambda: True)
    settings = {"model.indices.i.count": 70, "anneal.paths": 3, "anneal.ranks_per_path": 8}
    large = needs_of(hpcva.load(INPUTS / "patches.toml", settings))
    small = needs_of(hpcva.load(INPUTS / "patches.toml", settings | TEAM))
    assert (small.ranks, large.ranks) == (6, 24)
    assert large.memory < small.memory


def test_a_petsc_without_mpi_is_refused_with_the_remedy(monkeypatch, tmp_path):
    monkeypatch.setattr(petsc, "linked_mpi", lambda file: None)
    with pytest.raises(hpcva.HpcvaError, match=r"built without MPI.*docs/install\.md"):
        team_size(tmp_path, 2, 4)


def test_a_follower_without_memory_ends_the_job_and_leaves_no_files(tmp_path):
    if reason := petsc.unfit_for_teams():
        pytest.skip(reason)
    (tmp_path / "sitecustomize.py").write_text(FAILING)
    write_input(tmp_path / "sir.toml", SIR, SHORT | TEAM)
    settings = {"PYTHONPATH": f"{tmp_path}:{ROOT}", "TMPDIR": str(tmp_path)}
    job = command("sir.toml", ranks=2, cwd=tmp_path, env=settings)
    assert job.returncode == 1
    assert "rank 1 on" in job.stderr
    assert "ran out of memory" in job.stderr
    assert not {"sympy", "llvmlite"} & set(json.loads((tmp_path / "modules.json").read_text()))
    for _ in range(100):
        if list(tmp_path.glob("hpcva-*")):
            time.sleep(0.1)
    assert not list(tmp_path.glob("hpcva-*"))
    assert run(tmp_path / "results", SHORT).dataset.done.all()
