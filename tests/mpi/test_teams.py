"""Teams of real ranks that share a path. Every rank runs each test."""

import logging
import os
import signal
from functools import partial

import numpy as np
import pytest

import hpcva
from hpcva.api.experiment import run_on
from hpcva.launch.job import run_job
from hpcva.launch.tasks import Task
from hpcva.libraries.environment import launched_rank, launched_size
from hpcva.libraries.petsc import unfit_for_teams
from hpcva.libraries.team import current_team, leader_in
from hpcva.posterior.posterior import Posterior
from hpcva.solvers.hessian_factor import hessian_factor
from tests.examples.every_term import COUNTS, dense, posterior_and_point
from tests.support import SIR, inputs, keys

pytestmark = pytest.mark.mpi(min_size=2)
RANKS = launched_size() or 1
QUICK = {"anneal": {"paths": 1, "beta_max": 30, "beta_step": 10}, "time.step": 1}


@pytest.fixture(autouse=True)
def _needs_mumps():
    if reason := unfit_for_teams():
        pytest.skip(reason)


@pytest.fixture
def out(tmp_path):
    """Rank 0's folder, which it keeps until all ranks are done with it."""
    yield run_job(lambda dispatcher: tmp_path)
    run_job(lambda dispatcher: None)


def in_team(size, work):
    """Return what some work yields on the leader of the first team."""

    def job(dispatcher):
        results = []
        with dispatcher.in_teams(size):
            dispatcher.run([Task(0, work)], lambda batch: results.extend(batch.results))
        return results

    return run_job(job)


def experiment(team, changes=None, name="sir"):
    settings = keys(keys(SIR, QUICK), {"anneal.ranks_per_path": team} | (changes or {}))
    return hpcva.build(settings, name=name)


@pytest.mark.parametrize(("size", "large"), [(2, True), (RANKS, False), (RANKS, True)])
def test_a_team_solves_as_dense_algebra_does(monkeypatch, tmp_path, size, large):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    if large:  # in many strips, and on disk
        monkeypatch.setattr("hpcva.solvers.team_factor._MANY_ENTRIES", 0)

    def work(tick):
        posterior, z = posterior_and_point(COUNTS | {"states.y.initial": 1})
        free = posterior.layout.free
        at = posterior.with_precision(7.0).linearise(z)
        diagonal, right = np.random.default_rng(0).uniform(size=(2, free.sum()))
        factor = hessian_factor(posterior.terms.whole)
        assert factor.factorise(at, diagonal, 0.0)
        assert not {"gram", "places"} & set(vars(posterior.terms.whole))
        assert any(tmp_path.glob("*/mumps*")) == (large and size < 4)

        hessian = dense(posterior, at.hessian(exact=False))[free][:, free]
        least = np.linalg.eigvalsh(hessian)[0]
        assert not factor.factorise(at, np.full(len(right), -least - 1e-6), 0.0)
        assert not factor.factorise(at, diagonal * np.nan, 0.0)
        assert not factor.factorise(at, diagonal * 0, -1.0)  # whose first pivot is zero
        assert factor.factorise(at, np.full(len(right), -least + 1e-6), 0.0)
        assert factor.factorise(at, diagonal, 0.1)
        matrix = hessian + np.diag(diagonal + 0.1 * np.diag(hessian))
        yield np.abs(matrix @ factor.solve(right) - right).max()

    (error,) = in_team(size, work)
    assert error < 1e-9
    assert not any(tmp_path.iterdir())


def test_terms_that_share_a_factor_may_differ_in_their_constant_residuals():
    def work(tick):
        counts = {"measurements.ill": {"sigma": False, "noise": "poisson"}, "twin.noise": False}
        first, second = (Posterior.collocation(inputs(SIR, c).problem) for c in ({}, counts))
        z = np.random.default_rng(0).uniform(*first.layout.span)
        ones = np.ones(first.layout.free.sum())
        factor = hessian_factor(first.terms.whole)
        assert factor is hessian_factor(second.terms.whole)
        assert len(first.evaluate(z).flat) < len(second.evaluate(z).flat)
        for posterior in first, second:
            at = posterior.linearise(z)
            assert factor.factorise(at, ones, 0.0)
            jacobian = at.jacobian.toarray()[:, posterior.layout.free]
            solution = factor.solve(ones)
            yield np.abs(jacobian.T @ jacobian @ solution + solution - 1).max()

    assert max(in_team(2, work)) < 1e-8


def test_a_team_gives_one_ranks_answer_and_any_other_may_go_on(out, caplog):
    alone = hpcva.run(experiment(1, {"anneal.paths": 3}, "alone"), out).dataset
    with caplog.at_level(logging.INFO):
        hpcva.run(experiment(2), out)
    hpcva.run(experiment(1, {"anneal.paths": 2}), out)
    shared = hpcva.run(experiment(RANKS + 1, {"anneal.paths": 3}), out).dataset
    np.testing.assert_allclose(shared.action, alone.action, rtol=1e-6)
    np.testing.assert_allclose(shared.static_estimate, alone.static_estimate, rtol=1e-5)
    if launched_rank() == 0:
        assert f"in {RANKS // 2} team" in caplog.text
        assert ("No team has room for 1 rank" in caplog.text) == bool(RANKS % 2)
        assert f"this job has only {RANKS}" in caplog.text


def test_inputs_with_different_teams_and_solvers_run_in_one_job(out):
    both = [experiment(2, name="team"), experiment(1, {"anneal.solver": "ipopt"}, "ipopt")]
    stores = run_job(partial(run_on, experiments=both, out=out, overwrite=False))
    shared, alone = (hpcva.open_result(store).dataset.static_estimate[0, -1] for store in stores)
    np.testing.assert_allclose(shared, alone, rtol=1e-4)


class Signalled:
    """A shared object whose follower gets a signal."""

    def __init__(self, comm):
        if comm.rank != leader_in(comm):
            os.kill(os.getpid(), signal.SIGTERM)

    def close(self):
        pass


def test_a_signal_to_a_follower_stops_the_job():
    def work(tick):
        current_team.get().share(Signalled)
        while True:
            yield tick()

    with pytest.raises(hpcva.Stopped, match="SIGTERM"):
        in_team(2, work)


def test_a_leaders_failure_ends_all_ranks():
    def work(tick):
        posterior, z = posterior_and_point({})
        factor = hessian_factor(posterior.terms.whole)
        factor.factorise(posterior.linearise(z), np.ones(len(z)), 0.0)
        yield 1 / 0

    with pytest.raises(hpcva.HpcvaError, match="ZeroDivisionError"):
        in_team(2, work)
    assert current_team.get() is None
