"""A sigma that is an unknown gives the intervals of one that is estimated, and its own maximum."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import codes_in, fit, noisy

TIMES = np.arange(5.0)
FRAME = pd.DataFrame({"t": TIMES, "x": noisy(5 + 2 * TIMES, 0.5), "y": noisy(5 + 2 * TIMES, 1, 1)})
LINE = {
    "model": {"equations": {"x": "k"}},
    "time": {"start": 0, "stop": 4, "step": 1},
    "states": {"x": {"bounds": [-99, 99]}},
    "unknowns": {"k": {"bounds": [-20, 20]}, "s": {"bounds": [0, 10]}},
    "measurements": {"x": {"sigma": "s"}},
    "anneal": {"paths": 1, "solver": "banded"},
}


def students(times, values):
    line = stats.linregress(times, values)
    return stats.t.interval(0.95, len(times) - 2, line.slope, line.stderr)


@pytest.mark.parametrize(
    ("changes", "columns"),
    [
        ({"anneal.solver": "ipopt"}, ["x"]),
        ({"unknowns.s": {"bounds": [1e-5, 1e3], "log": True}}, ["x"]),
        ({"measurements.y": {"of": "x", "sigma": "s"}}, ["x", "y"]),
    ],
    ids=["linear", "log", "two series"],
)
def test_a_line_has_students_interval_and_the_greatest_likelihood(tmp_path, changes, columns):
    result = fit(tmp_path, LINE, changes, FRAME)
    times = np.tile(TIMES, len(columns))
    values = FRAME[columns].to_numpy().T.ravel()
    summary = result.summary()
    assert summary["static"]["k"]["interval"] == pytest.approx(students(times, values), abs=2e-3)
    residuals = values - np.polyval(np.polyfit(times, values, 1), times)
    assert summary["static"]["s"]["estimate"] == pytest.approx(residuals.std(), rel=0.01)
    best = -stats.norm.logpdf(residuals, 0, residuals.std()).sum()
    assert summary["nll"] == pytest.approx(best, abs=1e-3)
    if "unknowns.s" in changes:
        profile = result.profile(["k"])["k"]["interval"]
        assert profile == pytest.approx(students(times, values), abs=0.01)


def test_each_of_many_groups_has_students_interval_from_its_own_sigma(tmp_path):
    groups = [noisy(5 + 2 * TIMES, 0.3 + 0.1 * group, group) for group in range(14)]
    frame = pd.concat(pd.DataFrame({"g": g, "t": TIMES, "x": x}) for g, x in enumerate(groups))
    per_group = {"groups.by": "g", "unknowns.k.each": True, "unknowns.s.each": True}
    result = fit(tmp_path, LINE, per_group, frame)
    summary = result.summary()
    static = summary["static"]
    found = [static[f"k[{group}]"]["interval"] for group in range(len(groups))]
    np.testing.assert_allclose(found, [students(TIMES, values) for values in groups], atol=0.01)
    assert "poor-fit" not in codes_in(summary)


def test_a_formula_of_two_unknowns_is_as_two_estimated_scales(tmp_path):
    times = np.arange(12.0)
    level = 100 * np.exp(-0.4 * times)
    frame = pd.DataFrame({"t": times, "x": noisy(level, np.hypot(1, 0.1 * level), 2)})
    decay = {"model.equations.x": "-k * x", "time": {"stop": 11}, "states.x.bounds": [0, 999]}
    decay |= {"unknowns.k.bounds": [0, 3]}
    formula = {"measurements.x.sigma": "sqrt(s**2 + (b * x)**2)", "unknowns.b.bounds": [0, 10]}
    scales = {"measurements.x": {"sigma": "estimate", "sigma_relative": "estimate"}}
    by_formula = fit(tmp_path, LINE, decay | formula, frame).summary()["static"]
    known = fit(tmp_path, LINE, decay | scales | {"unknowns.s": False}, frame).summary()
    assert by_formula["k"]["interval"] == pytest.approx(known["static"]["k"]["interval"], abs=1e-3)
    for name, label in {"s": "x.sigma", "b": "x.sigma_relative"}.items():
        assert by_formula[name]["interval"] == pytest.approx(
            known["scales"][label]["interval"], rel=0.03
        )
