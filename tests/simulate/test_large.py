"""Twins, typical ranges and probes of a model that is large enough to run as loops."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpcva.simulate.layout import Layout
from hpcva.simulate.probe import Probe
from tests.support import inputs, truth

SIZE = 101  # places, each with two states
PLACES = np.arange(SIZE)
STORES = 10.0 ** (PLACES % 5)  # the hidden states' sizes


@pytest.fixture(scope="module")
def ring():
    """Return a ring of measured states x, each of which a hidden one h feeds, at a rate to suit."""
    equations = {f"h{i}": f"-k * h{i}" for i in PLACES}
    equations |= {f"x{i}": f"h{i} / {STORES[i]} - x{i} * x{(i + 1) % SIZE}" for i in PLACES}
    initial = {f"h{i}": STORES[i] for i in PLACES} | {f"x{i}": 1 + i / SIZE for i in PLACES}
    document = {
        "model": {"equations": equations},
        "time": {"start": 0, "stop": 2},
        "states": {"*": {"bounds": [0, 1e9]}},
        "unknowns": {"k": {"bounds": [0, 1]}},
        "measurements": {f"x{i}": {"sigma": 0.01} for i in PLACES},
        "twin": {"every": 0.5, "truth": {"k": 0.3}, "initial": initial},
    }
    return inputs(document)


def test_the_truth_is_scipys_run(ring):
    def rates(t, x):
        return np.exp(-0.3 * t) - x * np.roll(x, -1)

    run = solve_ivp(rates, (0, 2), 1 + PLACES / SIZE, "DOP853", rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(truth(ring).states[-1, SIZE:], run.y[:, -1], rtol=1e-10)


def test_each_hidden_state_gets_the_size_at_which_it_moves_its_own_place(ring):
    widths = np.array([state.width for state in ring.problem.groups[0].states[:SIZE]])
    assert (widths > STORES / 2).all()
    assert (widths < STORES * 40).all()  # while the sizes span four decades


def test_series_of_one_form_share_one_program(ring):
    problem = ring.problem
    layout = Layout(problem)
    programs = set()
    for series, measurement in enumerate(problem.measurements):
        probe = Probe.reporting(measurement, layout, problem.observations.of_series(series))
        programs.add(probe.builder.blocks([probe.reading])[0].program(1))
    assert len(programs) == 1
