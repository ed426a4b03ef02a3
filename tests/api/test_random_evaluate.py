"""`hpcva evaluate` on random models, against their exact likelihoods."""

import json

import numpy as np
import pandas
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal, poisson

from hpcva.api.evaluate import evaluate
from hpcva.cli.main import dispatch
from hpcva.errors import InputError
from tests.examples import known_paths as known
from tests.support import document, write_input

REPORTS = [14, 19, 9, 13, 6, 9]
COUNTED = pandas.DataFrame({"t": np.arange(1, 7), "y": REPORTS})
DIFFUSED = known.diffusion_data(lambda times: 0.25 * np.eye(len(times)))


def diffusion_nll(sigma):
    mean, covariance = known.diffusion_law(DIFFUSED.t.to_numpy())
    return -multivariate_normal(mean, covariance + sigma**2 * np.eye(30)).logpdf(DIFFUSED.y)


@pytest.mark.parametrize("sigma", [0.5, "estimate"])
def test_a_diffusion_has_kalmans_likelihood(sigma):
    changes = {"parameters.k": known.K, "data.time": "t", "measurements.y.sigma": sigma}
    found = evaluate("x", document(known.DIFFUSION, changes), DIFFUSED)
    assert found.error == 0
    if sigma == "estimate":
        least = minimize_scalar(diffusion_nll, bounds=(0, 2)).fun
        assert least - 0.01 < found.overall.nll < least + 0.3
    else:
        assert found.overall.nll == pytest.approx(diffusion_nll(sigma), abs=0.005)


def test_counts_have_the_forward_sums_likelihood_and_its_error(tmp_path, capsys):
    chances = 1.0 * (known.COUNTS == 20)
    for report in REPORTS:
        chances = chances @ known.immigration_step(1) * poisson.pmf(report, known.COUNTS)
    COUNTED.to_csv(tmp_path / "data.csv", index=False)
    changes = {"parameters.mu": known.MU, "time.stop": 6, "data.file": "data.csv"}
    path = write_input(tmp_path / "in.toml", known.IMMIGRATION, changes)
    dispatch(["evaluate", str(path), "--json"])
    found = json.loads(capsys.readouterr().out)
    assert 0 < found["nll_error"] < 0.02
    assert found["nll"] == pytest.approx(-np.log(chances.sum()), abs=0.005 + 4 * found["nll_error"])


def test_a_count_that_the_values_rule_out_is_named():
    changes = {"parameters.mu": 0.25, "time.stop": 6, "data.time": "t"}
    data = COUNTED.assign(y=[14, 19, 900, 13, 6, 9])
    with pytest.raises(InputError, match="no particle explains the value 900 of y at time 3"):
        evaluate("x", document(known.IMMIGRATION, changes), data)
