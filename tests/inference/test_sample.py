"""Posterior draws, against quadrature and closed forms."""

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray
from chain_study import WALKS
from draws_study import SHAPES
from scipy import stats

import hpcva
from hpcva.inference.sampling.chains import Chain
from hpcva.inference.sampling.convergence import convergence_of
from tests.examples.noisy_line import LINE, ON_LINE, TIMES
from tests.support import MPIRUN, codes_in, codes_of, command, fit, noisy, only_method, run

WALK = {
    "time.stop": 29,
    "states.x.initial": 0,
    "unknowns.rate": {"varying": True, "slope": 0.2},
    "measurements.x": {"of": "rate", "sigma": 0.3},
}
DAYS = np.arange(30.0)
ON_WALK = pd.DataFrame({"t": DAYS, "x": noisy(3 + np.sin(DAYS / 4), 0.3)})


@pytest.fixture
def perturbed(monkeypatch):
    """Take draws by randomised maximum likelihood, though an exact method would serve."""
    only_method(monkeypatch, "perturbed")


@pytest.fixture(params=["weighed", "chains", "perturbed"])
def method(request, monkeypatch):
    only_method(monkeypatch, request.param)
    return request.param


def pooled(draws):
    return draws.stack(sample=("chain", "draw")).transpose("sample", ...)


@pytest.mark.parametrize("name", SHAPES)
def test_draws_have_the_quantiles_of_the_posterior(tmp_path, name):
    result = hpcva.run(SHAPES[name].experiment(0, paths=8 if name == "two modes" else 3), tmp_path)
    draws = result.sample(400)
    assert SHAPES[name].misses(0, result)[1] < 0.15
    for unknown, (low, high) in SHAPES[name].bounds.items():
        assert low <= draws[unknown].min() < draws[unknown].max() <= high
    assert not {"few-draws", "draws-off"} & set(codes_of(result))
    table = arviz.summary(draws, round_to="none")
    assert dict(draws.sizes) == {"chain": 4, "draw": 100}
    assert (table.r_hat < 1.03).all() and (table.ess_bulk > 200).all()


@pytest.mark.parametrize("method", ["chains", "perturbed"], indirect=True)
def test_a_paths_draws_are_exact_where_the_model_is_linear(tmp_path, method):
    result = fit(tmp_path, LINE, WALK, ON_WALK)
    before = result.bands().sel(quantity="rate")
    result.sample(300)
    steps = np.diff(np.eye(30), axis=0) / 0.2
    covariance = np.linalg.inv(np.eye(30) / 0.09 + steps.T @ steps)
    sds = np.sqrt(np.diag(covariance))
    paths = pooled(result.draws(paths=True))["rate"].values
    np.testing.assert_allclose(
        (paths.mean(axis=0) - covariance @ ON_WALK.x / 0.09) / sds, 0, atol=0.2
    )
    np.testing.assert_allclose(paths.std(axis=0), sds, rtol=0.15)
    after = result.bands().sel(quantity="rate")
    np.testing.assert_array_equal(after.estimate, before.estimate)
    np.testing.assert_allclose(after.upper, np.quantile(paths, 0.975, axis=0))
    summary = result.summary()
    assert (summary["draws"]["method"], codes_in(summary)) == (method, [])


@pytest.mark.parametrize("name", ["precise data", "two penalties"])
def test_chains_find_the_posterior_of_a_gain_on_a_walk(tmp_path, name):
    result = hpcva.run(WALKS[name].experiment(0), tmp_path)
    draws = result.sample(300)
    assert WALKS[name].worst_miss(0, result) < 0.35
    summary = result.summary()
    by_task = {name: (("chain", "draw"), x.values.reshape(6, 50)) for name, x in draws.items()}
    table = arviz.summary(xarray.Dataset(by_task), round_to="none")
    assert summary["draws"]["method"] == "chains"
    assert table.r_hat.max() <= summary["draws"]["r_hat"] + 1e-9 < 1.05
    assert 100 < summary["draws"]["effective"] <= table.ess_bulk.min() + 1e-9


def test_chains_that_have_not_mixed_are_warned_of(tmp_path, monkeypatch):
    result = fit(tmp_path, LINE, WALK, ON_WALK)
    move = Chain.move
    monkeypatch.setattr(Chain, "move", lambda chain, angle, random: move(chain, 0.03, random))
    monkeypatch.setattr("hpcva.inference.sampling.pilot._PILOT_SECONDS", 0)
    monkeypatch.setattr("hpcva.inference.sampling.pilot._CHAIN_SECONDS", 0)
    monkeypatch.setattr("hpcva.inference.sampling.pilot._LEAST_THINNING", 1)
    result.sample(200)
    assert {"few-draws", "draws-off"} <= set(codes_of(result))
    result.sample(2400)
    assert "chains do not agree" in " ".join(result.verdict())


def test_one_stuck_unknown_among_many_counts():
    chains = np.random.default_rng(0).normal(size=(4, 250, 30))
    chains[..., 0] += 3 * np.arange(4)[:, None]
    assert convergence_of(chains, np.arange(30)).r_hat > 2


def test_chains_give_rival_minima_their_shares_however_few_they_are(tmp_path):
    """a² is 4, and one report of 1 ± 1 leaves a = −2 the odds exp(−4)."""
    changes = WALK | {
        "unknowns.a.bounds": [-4, 4],
        "measurements.square": {"of": "a * a", "sigma": 0.1},
        "measurements.a.sigma": 1,
        "anneal.paths": 8,
    }
    result = fit(tmp_path, LINE, changes, ON_WALK.assign(square=4.0, a=pd.Series([1.0])))
    assert (result.sample(200)["a"] < 0).mean() == pytest.approx(1 / (1 + np.exp(4)), abs=0.006)


def test_chains_reach_the_plateau_of_a_rate_that_has_no_upper_limit(tmp_path, monkeypatch):
    only_method(monkeypatch, "chains")
    times = np.arange(6.0)
    values = -np.expm1(-1.3 * times)
    source = {
        "model": {"equations": {"x": 1}},
        "time": {"start": 0, "stop": 5, "step": 1},
        "states": {"x": {"initial": 0}},
        "unknowns": {"k": {"bounds": [0.05, 100], "guess": 1}},
        "measurements": {"y": {"of": "1 - exp(-k * x)", "sigma": 0.08}},
    }
    result = fit(tmp_path, source, {"anneal.paths": 1}, pd.DataFrame({"t": times, "y": values}))
    rates = np.linspace(0.05, 100, 10_000)
    density = stats.norm.pdf(values, -np.expm1(-np.outer(rates, times)), 0.08).prod(axis=1)
    plateau = density[rates > 5].sum() / density.sum()
    assert (result.sample(600)["k"] > 5).mean() == pytest.approx(plateau, rel=0.4)


def test_draws_are_added_by_the_method_that_began_them(tmp_path, monkeypatch):
    result = fit(tmp_path, LINE, WALK, ON_WALK)
    with monkeypatch.context() as earlier:
        only_method(earlier, "perturbed")
        result.sample(4)
    result.sample(8)
    assert result.summary()["draws"]["method"] == "perturbed"
    result.sample(8, overwrite=True)
    assert result.summary()["draws"]["method"] == "chains"


def test_the_diagnostic_says_how_far_off_perturbed_draws_are(tmp_path, perturbed):
    """A gain on a random walk. Given the gain the model is linear, so its posterior is known."""
    frame = ON_WALK.assign(y=noisy(ON_WALK.x.to_numpy(), 0.5, seed=1))
    changes = {
        "unknowns.gain": {"bounds": [0.2, 3]},
        "measurements.x.of": "gain * rate",
        "measurements.y": {"of": "rate", "sigma": 0.7},
    }
    result = fit(tmp_path, LINE, WALK | {"unknowns.rate.slope": 0.5} | changes, frame)
    draws = result.sample(400)["gain"].values
    steps = np.diff(np.eye(30), axis=0) / 0.5
    gains = np.linspace(0.2, 3, 500)
    logs = []
    for gain in gains:
        information = np.eye(30) * (gain**2 / 0.09 + 1 / 0.49) + steps.T @ steps
        score = (gain * frame.x / 0.09 + frame.y / 0.49).to_numpy()
        explained = score @ np.linalg.solve(information, score)
        logs.append((explained - np.linalg.slogdet(information)[1]) / 2)
    mean = np.average(gains, weights=np.exp(logs - np.max(logs)))
    off = (mean - draws.mean()) / draws.std()
    assert abs(off) > 0.5
    summary = result.summary()
    assert summary["draws"]["bias"]["sds"] == pytest.approx(off, rel=0.35)
    assert "draws-off" in codes_in(summary)


def test_perturbed_draws_are_cut_off_at_a_bound_and_fill_an_open_range(tmp_path, perturbed):
    known = stats.linregress(TIMES, ON_LINE.x)
    changes = {
        "unknowns.rate.bounds": [known.slope, 5],
        "unknowns.idle": {"bounds": [2, 6]},
        "model.equations.y": "idle",
        "states.y.initial": 0,
        "measurements.x.sigma": 0.3,
    }
    draws = pooled(fit(tmp_path, LINE, changes, ON_LINE).sample(150))
    half = stats.halfnorm(known.slope, 0.3 / np.sqrt(8 * TIMES.var()))
    assert stats.kstest(draws["rate"], half.cdf).pvalue > 0.01
    assert stats.kstest(draws["idle"], stats.uniform(2, 4).cdf).pvalue > 0.01


def test_perturbed_draws_give_each_minimum_its_share(tmp_path, perturbed):
    shape = SHAPES["two modes"]
    result = hpcva.run(shape.experiment(0), tmp_path)
    draws = result.sample(150)
    # The rate has the slopes 2 a − 0.3 a² at the two, and the shares go as one over those.
    a = np.array([minimum["static"]["a"] for minimum in result.summary()["minima"][:2]])
    slopes = np.abs(2 * a - 0.3 * a**2)
    assert (draws["a"] > 0).mean() == pytest.approx(max(slopes) / sum(slopes), abs=0.1)
    assert draws["x.sigma"].std() > 0.03


def test_a_forecast_starts_from_the_draws(tmp_path):
    result = fit(tmp_path, LINE, {"model.definitions.twice": "2 * x"}, ON_LINE)
    result.sample(40)
    draws = pooled(result.draws(paths=True))
    ahead = np.repeat(2 * (draws["x"][:, -1] + 10 * draws["rate"]).values, 25)  # 1,000 futures
    table = result.forecast(10).quantiles.query("target == 'twice' and horizon == 10")
    np.testing.assert_allclose(table.value, np.quantile(ahead, table.output_type_id), rtol=0.01)
    assert "pairs" in result.figures()


@pytest.mark.skipif(not MPIRUN, reason="needs MPI")
@pytest.mark.parametrize(
    ("changes", "frame"), [({}, ON_LINE), (WALK, ON_WALK)], ids=["few", "many"]
)
def test_draws_are_the_same_on_any_ranks_and_when_resumed(tmp_path, changes, frame):
    first, second = (fit(tmp_path / name, LINE, changes, frame) for name in "ab")
    first.sample(24)
    second.sample(7)
    done = command("sample", second.path, "--draws", 24, ranks=2)
    assert done.returncode == 0, done.stderr
    assert "resuming from 7 of 24" in done.stderr
    assert "[few-draws]" in done.stderr
    xarray.testing.assert_identical(first.draws(paths=True), second.draws(paths=True))


def test_draws_outlive_more_paths_but_not_a_new_fit(tmp_path, caplog):
    draws = run(tmp_path).sample(5)
    xarray.testing.assert_equal(run(tmp_path, {"anneal.paths": 3}).draws(), draws)
    result = run(tmp_path, {"twin.seed": 1}, overwrite=True)
    assert "draws" not in result.summary()
    assert "--overwrite" in caplog.text
    with pytest.raises(hpcva.InputError, match="has no draws"):
        result.draws()
    with pytest.raises(hpcva.InputError, match="overwrite=True"):
        result.sample(5)
    with pytest.raises(hpcva.InputError, match="from 2 to"):
        result.sample(0)
    assert result.sample(5, overwrite=True).sizes == {"chain": 1, "draw": 5}


def test_draws_cover_minima_that_differ_in_an_initial_value_alone(tmp_path, method):
    """The data fix (x - 1)², so x begins at 6 or at -4. A bound cuts the first in half."""
    changes = {
        "model.equations.x": "rate * (1 - x)",
        "unknowns.rate.bounds": [0, 1],
        "states.x": {"bounds": [-10, 10], "initial": [-10, 6]},
        "measurements.x": {"of": "(x - 1)**2", "sigma": 1},
        "anneal.paths": 8,
    }
    frame = pd.DataFrame({"t": TIMES, "x": 25 * np.exp(-0.6 * TIMES)})
    result = fit(tmp_path, LINE, changes, frame)
    result.sample(160)
    initial = result.draws(paths=True)["x"][:, :, 0]
    assert result.summary()["draws"]["method"] == method
    assert initial.max() <= 6
    assert (initial < 0).mean() == pytest.approx(2 / 3, abs=0.1)


def test_draws_of_a_spread_reach_down_to_where_groups_hardly_differ(tmp_path, method):
    values = noisy(np.full(6, 2.0), 0.5)
    frame = pd.DataFrame({"who": range(6), "t": 1, "x": values})
    changes = {
        "groups.by": "who",
        "states.x.initial": 0,
        "measurements.x.sigma": 0.5,
        "time.stop": 2,
    }
    result = fit(tmp_path, LINE, changes | {"unknowns.rate.spread": "estimate"}, frame)
    logs = np.log(25) + np.linspace(np.log(1e-6), np.log(4), 4000)
    variances = np.exp(2 * logs) + 0.25
    density = -2.5 * np.log(variances) - 3 * values.var() / variances + logs / 2
    mass = np.exp(density - (logs - np.log(25)) ** 2 / 200).cumsum()
    draws = result.sample(120)["rate.spread"].values.ravel()
    assert (
        stats.kstest(np.log(draws), lambda at: np.interp(at, logs, mass / mass[-1])).pvalue > 0.01
    )
    assert result.summary()["draws"]["method"] == method


@pytest.mark.parametrize("stop", [8, 100])
def test_a_state_that_vanishes_biases_neither_perturbed_draws_nor_their_diagnostic(
    tmp_path, perturbed, stop
):
    changes = {"model.equations.x": "-rate * x", "unknowns.rate.bounds": [0, 2], "time.stop": stop}
    changes |= {"states.x": {"bounds": [0, 11], "initial": 10}, "measurements.x.sigma": 0.3}
    frame = pd.DataFrame({"t": TIMES, "x": 10 * np.exp(-0.5 * TIMES)})
    result = fit(tmp_path, LINE, changes | {"anneal.finish": "none"}, frame)
    rate = result.sample(100)["rate"]
    assert rate.mean() == pytest.approx(0.5, abs=0.3 * rate.std().item())
    assert abs(result.summary()["draws"]["bias"]["sds"]) < 0.1


def test_perturbed_draws_leave_an_initial_values_bound(tmp_path, perturbed):
    changes = {"states.x.initial": [2.2, 10], "measurements.x.sigma": 0.3, "anneal.finish": "none"}
    result = fit(tmp_path, LINE, changes, ON_LINE)
    result.sample(120)
    centre = stats.linregress(TIMES, ON_LINE.x).intercept
    sd = 0.3 * np.sqrt(1 / 8 + 3.5**2 / 42)
    known = stats.truncnorm((2.2 - centre) / sd, np.inf, centre, sd)
    assert stats.kstest(pooled(result.draws(paths=True))["x"][:, 0], known.cdf).pvalue > 0.01
