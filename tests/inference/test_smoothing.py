"""The smoothed states of random models, against exact smoothers."""

import numpy as np
import pandas
import pytest
from scipy.stats import norm, poisson

from hpcva.inference.random.smoothing import residuals_at_estimate, smooth
from tests.examples import known_paths as known

REPORTS = [14, 19, 9, 13, 6, 9, 12, 5, 7, 11, 4, 9]
COUNTED = pandas.DataFrame({"t": np.arange(1, 13), "y": REPORTS})


def smoothed(*arguments, **options):
    posterior, fit = known.fitted_at(*arguments, **options)
    given = posterior, fit, np.random.default_rng(0), lambda: None
    return posterior.problem, smooth(*given), residuals_at_estimate(*given).values


def assert_band(band, mean, sd):
    np.testing.assert_allclose((band.estimate - mean)[1:] / sd[1:], 0, atol=0.12)
    np.testing.assert_allclose(band.sd[1:], sd[1:], rtol=0.08)


@pytest.mark.parametrize(
    ("linear", "sigma", "correlation"), [(False, 0.5, 0), (True, 1e-4, 0), (True, 0.5, 0.6)]
)
def test_a_diffusion_is_smoothed_as_by_kalman(linear, sigma, correlation):
    def noise(times):
        return sigma**2 * correlation ** np.abs(times[:, None] - times)

    data = known.diffusion_data(noise)
    changes = {"measurements.y.sigma": sigma}
    if correlation:
        changes["measurements.y.correlation"] = correlation
    problem, found, residuals = smoothed(known.DIFFUSION, data, [[known.K]], changes, linear=linear)
    mean, covariance = known.diffusion_given(data, noise, problem.times)
    sd = np.sqrt(np.abs(np.diag(covariance)))
    assert_band(found.bands["x"], mean, sd)
    assert_band(found.bands["z"], known.K * mean, known.K * sd)
    at_reports = np.searchsorted(problem.times, data.t)
    np.testing.assert_allclose(found.reports, found.paths["x"][:, at_reports])

    steps = np.diff(np.eye(len(sd)), axis=0)
    step_sds = np.sqrt(np.diag(steps @ covariance @ steps.T))
    np.testing.assert_allclose(np.diff(found.paths["x"]).std(axis=0), step_sds, rtol=0.15)

    prior_mean, prior = known.diffusion_law(data.t.to_numpy())
    root = np.linalg.cholesky(prior + noise(data.t.to_numpy()))
    innovations = np.linalg.solve(root, data.y - prior_mean)
    np.testing.assert_allclose(residuals, innovations, atol=0.02 if linear else 0.35)


def test_counts_are_smoothed_as_by_the_forward_and_backward_sums():
    _, found, residuals = smoothed(known.IMMIGRATION, COUNTED, [[known.MU]])
    chances = known.immigration_given(REPORTS)
    mean = chances @ known.COUNTS
    assert_band(found.bands["n"], mean, np.sqrt(np.abs(chances @ known.COUNTS**2 - mean**2)))
    assert (found.paths["n"] % 1 == 0).all()
    assert not any(found.below_zero)

    for time, (report, residual) in enumerate(zip(REPORTS, residuals, strict=True)):
        filtered = known.immigration_given(REPORTS[:time])[-1] if time else known.COUNTS == 20
        predicted = filtered @ known.immigration_step(1)
        low, high = poisson.cdf([[report - 1], [report]], known.COUNTS) @ predicted
        assert low - 0.05 < norm.cdf(residual) < high + 0.05


def test_a_long_series_has_paths_that_join_up_and_go_with_their_parameters():
    data = pandas.DataFrame({"t": np.arange(1, 91), "y": np.round(20 * 0.97 ** np.arange(90))})
    rate = "(30 - t) / 100 + 10 * max(mu - 0.1, 0)"  # or the reader would refuse it as negative
    changes = {"time.stop": 90, "model.flows.arrival.rate": rate}
    _, found, _ = smoothed(known.IMMIGRATION, data, [[0.04], [0.06]], changes, cuts=1)
    assert (np.diff(found.paths["n"][:, 30:]) <= 0).all()
    np.testing.assert_allclose(found.paths["death"], found.points * found.paths["n"])
    assert set(found.points.ravel()) == {0.04, 0.06}
    assert found.below_zero.flows == {"arrival": 31}
