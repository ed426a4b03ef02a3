"""The refinement stage, against closed forms and SciPy."""

import numpy as np
import pandas
import pytest
from scipy import optimize, stats

import hpcva
from hpcva.posterior.variance_update import VarianceUpdate
from hpcva.search.anneal import Annealer
from hpcva.search.refine import Refiner, SecantAcceleration, _Progress
from hpcva.search.rung import Rung
from hpcva.search.tuning import TUNING
from hpcva.solvers.protocol import Status
from tests.examples.search_stages import Stages, tick
from tests.examples.straight_line import LINE, ON_LINE, TIMES
from tests.support import ROOT, codes_in, inputs


def surrogate_minimum(stages, as_run):
    if as_run:
        return stages.shooting.finish(stages.point(1), tick)
    return stages.climber.settle(stages.point(1), 30, tick)


@pytest.mark.parametrize("as_run", [True, False])
def test_an_estimated_sigma_allows_for_the_unknowns_that_were_fitted(as_run):
    stages = Stages(LINE, {"measurements.x.sigma": "estimate"}, ON_LINE)
    rung = surrogate_minimum(stages, as_run)
    refined = Refiner(stages.problem).refine(rung, tick)
    (slope, _), (squares,), *_ = np.polyfit(TIMES, ON_LINE.x, 1, full=True)
    assert refined.status is Status.CONVERGED
    assert refined.variances == pytest.approx([np.sqrt(squares / (len(TIMES) - 2))], rel=0.02)
    assert stages.static(refined.z) == pytest.approx([slope], rel=1e-4)
    assert (refined.action, refined.form, refined.refined) == (rung.action, rung.form, True)


@pytest.mark.parametrize("as_run", [True, False])
def test_the_true_likelihood_takes_the_place_of_its_surrogate(as_run):
    spoilt = ON_LINE.assign(x=ON_LINE.x + np.where(TIMES == 10, 5, 0))
    stages = Stages(LINE, {"measurements.x": {"noise": "student", "df": 4}}, spoilt)

    def nll(line):
        return -stats.t.logpdf(spoilt.x, 4, np.polyval(line, TIMES), 0.5).sum()

    slope, _ = optimize.minimize(nll, [2, -3]).x
    refined = Refiner(stages.problem).refine(surrogate_minimum(stages, as_run), tick)
    assert stages.static(refined.z) == pytest.approx([slope], abs=1e-3)


@pytest.mark.parametrize("rate", [0.15, 1.9], ids=["creeping", "oscillating"])
def test_secant_steps_reach_a_fixed_point_that_plain_ones_are_far_from(rate):
    acceleration = SecantAcceleration(1, TUNING.refinement)
    x = np.zeros(1)
    for _ in range(3):
        x = x + acceleration.step(x, rate * (1 - x))
        if x == pytest.approx(1):
            break
    assert x == pytest.approx(1)


POOLED_SUM = ROOT / "tests/cases/slow/pooled-sum/input.toml"
LINEAR_RATE = {"bounds": [0.1, 3], "log": False}
VALLEYS = {
    "sum": {},
    "product": {
        "model.equations.x": "a * b * x",
        "unknowns.a.log": False,
        "unknowns.b": LINEAR_RATE,
    },
    "three": {
        "model.equations.x": "(a + b + c) * x",
        "unknowns.c": {"bounds": [0.02, 1], "log": True, "spread": "estimate"},
    },
}


@pytest.fixture
def rounds(monkeypatch):
    """The updates of the variances so far."""
    made = []

    def counted(marginal):
        made.append(None)
        return VarianceUpdate(marginal)

    monkeypatch.setattr("hpcva.search.refine.VarianceUpdate", counted)
    return made


@pytest.mark.parametrize("changes", VALLEYS.values(), ids=VALLEYS)
def test_spreads_that_chase_each_other_along_a_valley_come_to_rest(changes, rounds):
    annealer = Annealer(inputs(POOLED_SUM, changes).problem)
    end = next(rung for rung in annealer.climb(1, tick) if rung.ended)
    assert end.status is Status.CONVERGED
    assert len(rounds) <= 16
    assert end.iterations < 400


def test_a_pooled_sum_is_not_identifiable_and_never_runs_out_of_iterations(tmp_path, solver):
    result = hpcva.run(hpcva.load(POOLED_SUM, {"anneal": {"paths": 3, "solver": solver}}), tmp_path)
    assert (result.dataset.status == Status.CONVERGED).all()
    summary = result.summary()
    assert "not-identifiable" in codes_in(summary)
    means = [summary["static"][name] for name in ("a.mean", "b.mean")]
    assert sum(mean["estimate"] for mean in means) == pytest.approx(0.3771, abs=0.005)
    assert not any(mean["identifiable"] for mean in means)


def test_slow_progress_is_no_setback():
    rung = Rung(0, np.zeros(1), Status.CONVERGED)
    progress = _Progress(rung)
    for step in range(20):  # The likelihood creeps up, and then the fixed point creeps nearer.
        progress.add(rung, cost=-1e-3 * step, gain=1)
    for step in range(20):
        progress.add(rung, cost=step, gain=0.99 ** (step + 1))
    assert progress.setbacks == 0


def test_many_sigmas_take_few_rounds(rounds):
    count = 30
    sigmas = np.geomspace(0.01, 3, count)
    values = 5 + sigmas * np.random.default_rng(0).standard_normal((12, count))
    frame = pandas.DataFrame(values).melt(var_name="i", value_name="y", ignore_index=False)
    source = {
        "time": {"start": 0, "stop": 11},
        "data": {},
        "model": {"indices": {"i": {"count": count}}, "equations": {"x[i]": "0"}},
        "states": {"x[i]": {"bounds": [0, 10]}},
        "measurements": {"y[i]": {"of": "x[i]", "sigma": "estimate"}},
    }
    stages = Stages(source, None, frame.reset_index(names="t"))
    refined = Refiner(stages.problem).refine(stages.shooting.finish(stages.point(), tick), tick)
    np.testing.assert_allclose(refined.variances, values.std(axis=0, ddof=1), rtol=0.02)
    assert len(rounds) <= 3
