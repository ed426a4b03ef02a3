"""Flows and the keys of random models: what they mean, and what is refused."""

import numpy as np
import pandas
import pytest

from hpcva.api.evaluate import evaluate
from hpcva.errors import InputError
from tests.support import INPUTS, SIR, SOLVERS, document, fit, inputs, truth, write_input

FLOWS = {
    "infection": {"from": "S", "to": "I", "rate": "beta * S * I / N"},
    "recovery": {"from": "I", "to": "R", "rate": "gamma * I"},
}
FLOWING = SIR | {"model": {"flows": FLOWS, "parameters": {"N": 1000}}}
OUTBREAK = INPUTS / "outbreak.toml"
DAYS = np.arange(0.0, 29)
DRIVEN = {
    "model": {"flows": {"loss": {"from": "x", "rate": "k * u * x"}}, "inputs": ["u"]},
    "time": {"start": 0, "stop": 28},
    "states": {"x": {"initial": "50 * u"}},
    "unknowns": {"k": {"bounds": [0, 1]}},
    "measurements": {"x": {"sigma": 1}},
}
WALK = {
    "model": {"equations": {"x": 0}, "diffusion": {"x": 3}},
    "time": {"start": 0, "stop": 100},
    "states": {"x": {"initial": 0}},
    "unknowns": {"k": {"bounds": [0, 1]}},
    "measurements": {"y": {"of": "k * x", "sigma": 1}},
    "twin": {"truth": {"k": 0.5}, "every": 1},
}
TWO_GROUPS = {"groups.labels": ["a", "b"]}
VARYING = {"unknowns.R0.varying": True}


def driven(u=2.0):
    """Data of DRIVEN for k = 0.05, if its input is 2 throughout."""
    return pandas.DataFrame({"t": DAYS, "x": 100 * np.exp(-0.1 * DAYS), "u": u})


def flow(source, rate):
    return {"model.flows.extra": {"from": source, "rate": rate}}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        TWO_GROUPS | {"group.b.parameters.N": 1500},
        {"events.dose": {"at": 5, "add": {"I": 20}, "rate": 10}},
        {"measurements.new": {"of": "infection", "over": 2, "sigma": 5}},
        {"steady_state.parameters.beta": 0},
    ],
)
def test_flows_without_noise_are_the_same_equations(changes):
    written, flowing = (inputs(source, changes) for source in (SIR, FLOWING))
    assert flowing.problem.model.process is None
    assert flowing.problem.model.states == written.problem.model.states
    np.testing.assert_allclose(flowing.truth, written.truth, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(flowing.problem.reports.value, written.problem.reports.value, 1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_initial_value_uses_an_input_in_a_fit_and_its_forecast(tmp_path, solver):
    changes = {"anneal.solver": solver, "anneal.paths": 1, "model.held": ["u"]}
    result = fit(tmp_path, DRIVEN, changes, driven())
    assert result.summary()["static"]["k"]["estimate"] == pytest.approx(0.05, rel=1e-3)
    ahead = result.forecast(2).quantiles.query("target == 'x' and output_type_id == 0.5")
    assert ahead["value"].iloc[-1] == pytest.approx(100 * np.exp(-3), abs=0.5)


def test_an_initial_value_uses_an_input_in_a_twin_its_range_and_an_evaluation():
    twin = inputs(DRIVEN, {"twin": {"truth": {"k": 0.05, "u": "2 + t"}, "every": 1}})
    assert truth(twin).states[0, 0] == 100
    assert 100 <= twin.problem.groups[0].states[0].width <= 400
    known = document(DRIVEN, {"parameters.k": 0.05})
    assert evaluate("known", known, driven()).overall.chi_square < 1e-10


def test_flows_add_to_a_built_in_model_and_can_be_dropped_again(tmp_path):
    jab = {"flows": {"jab": {"from": "S", "to": "R", "rate": "S"}}}
    added = {"extends": str(INPUTS / "exp_i.toml"), "model": {"extends": "covid"} | jab}
    path = write_input(tmp_path / "jab.toml", added)
    short = {"time.stop": 2}
    jabbed = truth(inputs(path, short)).states[:, 0]
    plain = truth(inputs(path, short | {"model.flows.jab": False})).states[:, 0]
    assert jabbed[-1] / plain[-1] == pytest.approx(np.exp(-2), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (flow("S", 5), "extra.rate: is not zero when S is"),
        (flow("S", "1e-12 * I"), "extra.rate: is not zero when S is"),
        (flow("S", "S + R0"), "extra.rate: is not zero when S is"),
        (flow("S", "1000 * step(S)"), "extra.rate: is not zero when S is"),
        (flow("S", "S + step(t - 5) * step(6 - t)"), "extra.rate: is not zero when S is"),
        (flow("S", "S - I"), "extra.rate: is negative when S is empty"),
        (flow("S", "-S"), "extra.rate: is negative. Correct"),
        (flow("S", "S * (49 - t)"), "extra.rate: is negative in the step from t = 49"),
        ({"model.flows.onset.rate": False}, "onset.rate: is missing"),
        ({"model.flows.onset.rates": 1}, "Did you mean 'rate'"),
        ({"model.flows.onset.to": "E"}, "onset: must leave one state or enter another"),
        ({"model.flows.extra": {"rate": 1}}, "extra: must leave one state or enter another"),
        ({"model.flows.extra": "S"}, "extra: must be a table"),
        ({"model.flows.onset.to": "Ii"}, "onset.to: 'Ii' is not a state. Did you mean 'I'"),
        ({"model.flows.onset.to": "i", 'states."*".initial': 1}, "'i' is not a state"),
        (flow("SS", "S") | {'states."*".initial': 1}, "extra.from: 'SS' is not a state"),
        ({"model.flows.onset.to": "R0"}, "onset.to: 'R0' is already a parameter"),
        ({"model.flows.onset.to": "recovery"}, "onset.to: 'recovery' is already a flow"),
        ({"model.flows.onset.to": "I x"}, "onset.to: a name is"),
        ({"model.definitions.onset": "E"}, "'onset' is already a flow"),
        ({"model.flows.onset.rate": "onset * E"}, "circular definition"),
        ({"model.flows.onset.noise": -0.1}, "onset.noise: is negative"),
        ({"model.flows.onset.noise": "-R0"}, "onset.noise: is negative"),
        ({"model.flows.onset.noise": "estimate"}, "onset.noise: is missing"),
        ({"model.diffusion.E": -1}, r"\[model.diffusion\] E: is negative"),
        ({"model.diffusion.X": 1}, r"\[model.diffusion\] X: unknown key"),
        ({"model.euler": -1}, "euler: must be"),
        ({"model.euler": 0}, "euler: must be"),
        ({"model.euler": 1e-6}, "euler: makes over 2,000,000 steps"),
        ({"model.discrete": True}, "flows: a map has none"),
        ({"measurements.cases.of": "sqrt(onset)"}, "must be linear"),
        ({"measurements.cases.of": "onset * recovery"}, "must be linear"),
        ({"model.equations.C": "min(onset, 5)"}, "C: counts those who move by the flow onset"),
        ({"measurements.y": {"of": "I", "over": 7, "sigma_count": "1 - R0"}}, "negative variance"),
        ({"states.I.initial": 10.5}, "I.initial: is 10.5, but .* counts individuals"),
        ({"twin.initial.I": 0.01}, "initial.I: is 0.01, but .* counts individuals"),
        ({"states.I.initial": "1 / 100"}, "I: starts at 0.01, but"),
        ({"states.I.initial": "R0 / 100", "states.S.initial": "1 - I"}, "starts at 1 or less"),
        ({"states.I.initial": [0, 0.1], "states.S.initial": 1}, "I: starts at 1 or less"),
        ({"events.seed": {"at": 5, "add": {"I": 0.01}}}, "seed: gives I 0.01, but"),
        ({"events.cull": {"at": 5, "add": {"I": -3}}}, "cull: would empty I below zero"),
        ({"events.seed": {"at": "R0", "add": {"I": 1}}}, "seed: an unknown time is not supported"),
        ({"events.seed": {"at": 0, "every": 7, "steady": 1, "add": {"I": 1}}}, "steady dosing"),
        ({"steady_state.parameters.R0": 0}, "steady_state.*not supported in a random model"),
        ({"measurements.y": {"of": "I", "sigma": 1, "steady": True}}, "a steady state is not"),
        ({"constraints.c": {"of": "I", "equals": 1, "sigma": 1}}, "constraints.*not supported"),
        ({"start.at_data": True}, "at_data: is not supported in a random model"),
        (VARYING, "R0: in a random model it needs a slope"),
        (TWO_GROUPS | {"unknowns.R0.spread": "estimate"}, 'R0.spread: "estimate" is not'),
        (TWO_GROUPS | VARYING | {"unknowns.R0.slope": 1, "unknowns.R0.shared": True}, "shared: is"),
        ({"groups.labels": list(range(201)), "unknowns.R0.each": True}, "at most 200"),
        ({f"model.equations.x{n}": 0 for n in range(98)}, "at most 100 states"),
        ({"model.demographic": False, "anneal.particles": 100}, "particles: is for a random model"),
    ],
)
def test_what_an_outbreak_cannot_have_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        inputs(OUTBREAK, changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.demographic": True}, "demographic: needs flows"),
        ({"model.discrete": True, "model.euler": 1}, "euler: a map has its own steps"),
    ],
)
def test_what_a_model_without_flows_cannot_have_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        inputs(WALK, changes)


@pytest.mark.parametrize(
    ("changes", "u", "message"),
    [
        ({}, np.where(DAYS == 9, -0.1, 2), "is negative in the step from t = 9, given .* of u"),
        ({"model.flows.loss.rate": "k * x / u"}, np.where(DAYS == 9, 0, 2), "is not finite in"),
        ({"model.flows.loss.rate": "k * u"}, 0.0, "is not zero when x is"),
        ({"model.flows.loss.rate": "k * x + u"}, np.where(DAYS == 9, 2, 0), "is not zero when"),
        ({"events.again": {"at": 5, "reset": True}}, 2.0, "unknowns but no inputs"),
    ],
)
def test_what_an_input_makes_wrong_is_refused(changes, u, message):
    with pytest.raises(InputError, match=message):
        inputs(DRIVEN, changes, driven(u))


@pytest.mark.parametrize(
    "changes",
    [
        flow("S", "100 * step(S - 1)"),
        flow("S", "min(S, 100)"),
        flow("S", "S * sin(pi * t / 112) / 100"),
        flow("S", "0.01 * S / sqrt(t)"),
        flow("I", "1e-4 * I * (I - 1)"),
        {"model.flows.recovery.to": "R", 'states."R*".initial': 0},
        {"states.I.initial": "0.07 * 150", "anneal.solver": "banded", "anneal.scheme": "radau"},
        {"measurements.cases.of": "I / 8"},
        {"measurements.cases.of": "0.5 * E"},
        {"model.equations.W": "I / 5 - W", "states.W.initial": 0},
    ],
)
def test_what_is_sound_is_read_without_a_caution(changes):
    assert inputs(OUTBREAK, changes).cautions == []


@pytest.mark.parametrize(
    ("changes", "caution"),
    [
        ({"measurements.cases.of": "0.5 * E / 8 + 1"}, "the mean rate of the flow onset"),
        ({"model.definitions.new": "E / 8.0", "measurements.cases.of": "new"}, "cases adds up"),
        ({"model.equations.C": "I / 5", "states.C.initial": 0}, "The state C adds up the mean"),
        ({"model.equations.I": "onset"}, "so it counts twice"),
        ({"model.euler": 5}, "steps are 3.5 long on average"),
    ],
)
def test_what_is_likely_a_mistake_gets_a_caution(changes, caution):
    (given,) = inputs(OUTBREAK, changes).cautions
    assert caution in given


@pytest.mark.parametrize("step", [False, 0.5, 7])
def test_euler_steps_divide_the_gaps_between_reports_whatever_the_step_of_time(step):
    changes = {"model.euler": 1, "time.stop": 21, "time.step": step, "twin.times": [7, 16.5]}
    expected = np.r_[np.arange(7), np.linspace(7, 9.5, 4), np.arange(10.5, 16.5)]
    expected = np.r_[expected, np.linspace(16.5, 21, 6)]
    np.testing.assert_allclose(inputs(OUTBREAK, changes).problem.times, expected)


def test_an_euler_step_holds_an_input_at_the_value_of_its_start():
    frame = pandas.DataFrame({"t": [0, 0.25, 28], "x": [100, None, 5], "u": [2, 3, 3]})
    (group,) = inputs(DRIVEN, {"model.euler": 1, "model.held": ["u"]}, frame).problem.groups
    assert group.inputs_at(np.array([0.5, 1.5]), np.array([True])).ravel().tolist() == [2, 3]


@pytest.mark.parametrize(("reports", "steps"), [(100, 200), (1000, 1000)])
def test_many_reports_need_at_most_two_steps_each(reports, steps):
    assert len(inputs(WALK, {"time.stop": reports}).problem.times) == steps + 1


def test_a_pure_diffusion_gets_the_range_that_it_walks():
    changes = {"model.equations.z": 0, "states.z.initial": 1, "measurements.y.of": "k * x * z"}
    low, high = inputs(WALK, changes).problem.groups[0].states[0].span
    assert -300 < low < -30
    assert 30 < high < 300
