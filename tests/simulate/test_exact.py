"""Twins of random models, against closed forms."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats

from hpcva.errors import InputError
from hpcva.simulate.layout import Layout
from tests.support import INPUTS, inputs, truth

LEVEL = 1e-3  # of each statistical test
RUNS = 600
DEATH = {"death": {"from": "x", "rate": "k * x"}}
BIRTH = {"birth": {"to": "x", "rate": "k * x"}}
OUTBREAK = INPUTS / "outbreak.toml"


def keys(model, initial, stop=2):
    """A twin with k = 0.5, which reports x without noise every two units of time."""
    return {
        "model": model,
        "time": {"start": 0, "stop": stop, "step": 1},
        "states": {name: {"initial": value} for name, value in initial.items()},
        "unknowns": {"k": {"bounds": [0, 10]}},
        "measurements": {"x": {"sigma": 1, "before_events": True}},
        "twin": {"truth": {"k": 0.5}, "every": 2},
    }


def individuals(flows, **more):
    return {"flows": flows, "demographic": True, **more}


def runs(model, initial, changes=None, count=RUNS):
    """Each series after two units of time, in runs that an event starts afresh."""
    again = {"at": 2, "every": 2, "count": count, "set": initial}
    read = inputs(keys(model, initial, 2 * count) | {"events": {"again": again}}, changes)
    rows = read.problem.reports
    return rows.value[rows.time > 0].reshape(-1, count).squeeze()


def assert_distributed(counts, distribution):
    """Pearson's test, in bins of about equal chance."""
    edges = np.unique(distribution.ppf(np.arange(1, 8) / 8))
    seen = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
    chances = np.diff(distribution.cdf(edges), prepend=0, append=1)
    assert (counts == counts.round()).all()
    assert stats.chisquare(seen, chances * len(counts)).pvalue > LEVEL


def assert_moments(values, mean, variance):
    assert stats.ttest_1samp(values, mean).pvalue > LEVEL
    assert stats.ttest_1samp((values - mean) ** 2, variance).pvalue > LEVEL


@pytest.mark.parametrize("euler", [False, 1])
def test_pure_death_is_binomial(euler):
    left = runs(individuals(DEATH, euler=euler), {"x": 40})
    assert_distributed(left, stats.binom(40, np.exp(-1)))


def test_a_yule_process_is_negative_binomial():
    assert_distributed(runs(individuals(BIRTH), {"x": 5}), stats.nbinom(5, np.exp(-1), loc=5))


@pytest.mark.parametrize(("euler", "mean"), [(False, 40 - 40 / np.e), (1, 20 + 20 / np.e**0.5)])
def test_immigration_and_death_are_poisson(euler, mean):
    model = individuals(DEATH | {"arrival": {"to": "x", "rate": 20}}, euler=euler)
    assert_distributed(runs(model, {"x": 0}), stats.poisson(mean))


def test_birth_and_death_die_out_as_often_as_kendall_found():
    model = individuals(DEATH | {"birth": {"to": "x", "rate": "x"}})
    chance = (0.5 * (np.e - 1) / (np.e - 0.5)) ** 2
    extinct = (runs(model, {"x": 2}) == 0).sum()
    assert stats.binomtest(extinct, RUNS, chance).pvalue > LEVEL


@pytest.mark.parametrize("euler", [False, 1])
def test_totals_count_who_really_moved_by_each_of_two_competing_flows(euler):
    model = individuals(DEATH | {"cure": {"from": "x", "rate": "x / 4"}}, euler=euler)
    totals = {f"measurements.{name}": {"over": 2, "sigma": 1} for name in ("death", "cure")}
    left, dead, cured = runs(model, {"x": 60}, totals)
    np.testing.assert_array_equal(left + dead + cured, 60)
    assert_distributed(cured, stats.binom(60, -np.expm1(-1.5) / 3))


def test_a_true_formula_in_time_drives_the_hazard():
    changes = {"unknowns.k.varying": True, "unknowns.k.slope": 1}
    changes["twin.truth.k"] = "0.5 + 0.5 * sin(pi * t / 2)^2"
    assert_distributed(runs(individuals(DEATH), {"x": 40}, changes), stats.binom(40, np.exp(-1.5)))


def test_a_continuous_state_drives_a_flow():
    model = individuals({"arrival": {"to": "x", "rate": "y"}}, equations={"y": "-k * y"})
    assert_distributed(runs(model, {"x": 0, "y": 30}), stats.poisson(60 * -np.expm1(-1)))


@pytest.mark.parametrize(("demographic", "euler"), [(True, 1), (True, False), (False, False)])
def test_death_with_gamma_noise_has_the_moments_of_its_laplace_transform(demographic, euler):
    flows = {"death": DEATH["death"] | {"noise": "estimate"}}
    model = {"flows": flows, "demographic": demographic, "euler": euler}
    left = runs(model, {"x": 50}, {"twin.truth.death.noise": 0.8}, count=200)
    one, both = (1 + np.array([0.5, 1]) * 0.64) ** (-2 / 0.64)  # chances of surviving
    assert_moments(left, 50 * one, 2500 * (both - one**2) + demographic * 50 * (one - both))


def test_a_crowd_leaps_with_the_right_moments():
    left = runs(individuals(DEATH), {"x": 10**9}, count=60)
    assert (left == left.round()).all()
    assert_moments(left, *stats.binom(10**9, np.exp(-1)).stats())


def test_a_few_among_a_crowd_never_go_below_zero():
    flows = DEATH | {"rare": {"to": "y", "rate": 20}, "gone": {"from": "y", "rate": "5 * y"}}
    read = inputs(keys(individuals(flows), {"x": 10**9, "y": 0}), {"time.step": 0.01})
    few = truth(read).states[:, 1]
    assert few.min() == 0
    assert 2 < few.mean() < 6


def test_an_ornstein_uhlenbeck_process_has_its_moments():
    model = {"equations": {"x": "-k * x"}, "diffusion": {"x": "estimate"}}
    x = runs(model, {"x": 3}, {'twin.truth."x.diffusion"': 2}, count=1500)
    assert_moments(x, 3 / np.e, 4 * -np.expm1(-2))


def test_geometric_brownian_motion_is_itos():
    x = runs({"equations": {"x": "k * x"}, "diffusion": {"x": "0.6 * x"}}, {"x": 1})
    assert_moments(np.log(x), 2 * (0.5 - 0.18), 2 * 0.36)


def test_euler_steps_of_a_diffusion_are_maruyamas():
    x = runs({"equations": {"x": "-k * x"}, "diffusion": {"x": 2}, "euler": 1}, {"x": 8})
    assert_moments(x, 2, 5)


def test_a_map_diffuses_in_each_step():
    x = runs({"equations": {"x": "k * x"}, "diffusion": {"x": 2}, "discrete": True}, {"x": 8})
    assert_moments(x, 2, 5)


@pytest.mark.parametrize("euler", [False, 0.5])
def test_a_diffusing_state_stops_at_its_bounds(euler):
    model = {"equations": {"x": "-k"}, "diffusion": {"x": 2}, "euler": euler}
    x = runs(model, {"x": 1}, {"states.x.bounds": [0, 2]}, count=100)
    assert x.min() == 0
    assert 1.5 < x.max() <= 2


def test_a_stiff_drift_is_followed_closely():
    model = {"equations": {"x": "2000 * (k * sin(t) - x)", "y": 0}, "diffusion": {"y": 1}}
    exact = integrate.quad(lambda s: 0.5 * np.sin(2 - s / 2000) * np.exp(-s), 0, 40)[0]
    assert truth(inputs(keys(model, {"x": 0, "y": 0}))).states[-1, 0] == pytest.approx(exact, 1e-5)


def test_euler_steps_without_noise_move_the_mean_fractions():
    read = inputs(keys({"flows": DEATH | BIRTH, "euler": 1}, {"x": 10}))
    assert truth(read).states[-1, 0] == pytest.approx(10 * (np.exp(-0.5) + 0.5) ** 2)


def test_initial_formulas_and_events_are_rounded():
    dose = {"events.dose": {"at": 2, "set": {"x": "100.9 * k"}}}
    read = inputs(keys(individuals(DEATH), {"x": "21.4 * k"}), dose)
    assert truth(read).states[[0, -1], 0].tolist() == [11, 50]


def test_each_replicate_has_its_own_path_and_its_seed_repeats_it():
    read = inputs(OUTBREAK)
    paths = [Layout(read.problem).values(read.replicate(n)[1]).states for n in (0, 1, 1)]
    assert (paths[0] != paths[1]).any()
    np.testing.assert_array_equal(paths[1], paths[2])
    np.testing.assert_array_equal(paths[1], truth(inputs(OUTBREAK, {"twin.seed": 1})).states)


def test_a_twin_that_is_sent_to_another_rank_draws_the_same():
    read = inputs(OUTBREAK)
    sent = pickle.loads(pickle.dumps(read))
    np.testing.assert_array_equal(sent.replicate(1)[1], read.replicate(1)[1])


def test_groups_have_their_own_paths_and_values():
    groups = {"groups.labels": ["a", "b", "c"], "group.c.parameters.k": 2}
    left = inputs(keys(individuals(DEATH), {"x": 10_000}), groups).problem.reports.value[1::2]
    assert left[0] != left[1]
    np.testing.assert_allclose(left, 10_000 * np.exp([-1, -1, -4]), atol=150)


def test_an_outbreak_that_dies_out_is_a_replicate():
    read = inputs(OUTBREAK, {"states.I.initial": 1, "twin.truth.R0": 0.5})
    totals = [read.replicate(number)[0].reports.value.sum() for number in range(4)]
    assert 0 in totals


def test_a_random_truth_can_be_fitted_with_exact_equations():
    flows = {"death": DEATH["death"] | {"noise": "s"}}
    changes = {
        "parameters.s": 0,
        "twin.truth.s": 0.5,
        "measurements.death": {"over": 2, "sigma": 1},
    }
    read = inputs(keys({"flows": flows}, {"x": 100}), changes)
    first, last, dead = read.problem.reports.value
    assert read.problem.model.process is None
    assert abs(last - 100 / np.e) > 0.1
    assert dead == pytest.approx(first - last)


@pytest.mark.parametrize("model", [{"demographic": True}, {"euler": 0.25}, {"diffusion": {"x": 1}}])
@pytest.mark.parametrize(
    ("rate", "fault"), [("k * (1 - y)", "negative"), ("k * acos(y)", "not finite")]
)
def test_a_bad_rate_is_an_error_that_names_the_flow_and_the_time(model, rate, fault):
    flows = {"arrival": {"to": "x", "rate": rate}}
    with pytest.raises(InputError, match=rf"the flow arrival is {fault} at t = 1\.(1|25)"):
        inputs(keys({"flows": flows, "equations": {"y": 1}, **model}, {"x": 5, "y": -0.1}))


def test_an_event_that_empties_a_state_below_zero_is_an_error():
    cull = {"events.cull": {"at": 1, "add": {"x": "-100 * k"}}}
    with pytest.raises(InputError, match="the event cull empties x below zero at t = 1"):
        inputs(keys(individuals(DEATH), {"x": 5}), cull)


@pytest.mark.parametrize("euler", [False, 0.01])
def test_an_explosion_is_an_error(euler):
    flows = {"birth": {"to": "x", "rate": "k * x^2"}}
    with pytest.raises(InputError, match=r"the flow birth moves too (many|often) to count"):
        inputs(keys(individuals(flows, euler=euler), {"x": 100}))
