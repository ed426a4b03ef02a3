"""Groups that each take a parameter from another unknown, on a lean mesh."""

import numpy as np
import pandas as pd
import pytest

from hpcva.errors import InputError
from hpcva.posterior.shooting import Shooting
from tests.support import inputs

TIMES = np.array([0.01, 1.0, 2.5, 4.0])
GROUPS = {"a": ("k1", "lag1"), "b": ("k2", "lag2"), "c": ("k1", 0.5), "d": (0.3, "lag1")}
VALUES = {"k1": 0.4, "k2": 0.9, "lag1": 0.7, "lag2": 1.8, "x0": 2.0}
FRAME = pd.DataFrame([{"g": label, "t": t, "x": 0.0} for label in GROUPS for t in TIMES])
SOURCE = {
    "model": {"equations": {"x": "-k * x * step(t - lag)"}},
    "time": {"start": 0, "stop": 4, "fewest_steps": 4},
    "states": {"x": {"initial": "x0"}},
    "unknowns": {name: {"bounds": [0, 3]} for name in VALUES},
    "measurements": {"x": {"sigma": 1}},
    "groups": {"by": "g"},
    "group": {label: {"parameters": {"k": k, "lag": lag}} for label, (k, lag) in GROUPS.items()},
}


def closed_form(values):
    courses = []
    for k, lag in GROUPS.values():
        age = np.maximum(TIMES - values.get(lag, lag), 0)
        courses.append(values["x0"] * np.exp(-values.get(k, k) * age))
    return np.concatenate(courses)


def test_a_step_reads_its_own_group_s_unknowns_and_has_the_right_slopes():
    posterior = Shooting.of(inputs(SOURCE, frame=FRAME).problem)
    layout = posterior.layout
    assert layout.rate_places.keys() == {"k1", "k2", "lag1", "lag2"}
    z = np.zeros(layout.size)
    z[layout.static] = list(VALUES.values())
    at = posterior.simulate(z)
    slopes = [
        (closed_form(VALUES | {name: value + 1e-7}) - closed_form(VALUES)) / 1e-7
        for name, value in VALUES.items()
    ]
    np.testing.assert_allclose(at.flat, closed_form(VALUES), rtol=1e-6)
    np.testing.assert_allclose(posterior.jacobian(at), np.transpose(slopes), atol=1e-5)


def test_a_lean_mesh_keeps_every_sample_where_it_is():
    mesh = inputs(SOURCE, frame=FRAME).problem.groups[0].times
    np.testing.assert_allclose(mesh, [0, 0.01, 1, 1.75, 2.5, 3.25, 4])
    with pytest.raises(InputError, match="fewest_steps"):
        inputs(SOURCE, {"time.step": 1}, FRAME)
