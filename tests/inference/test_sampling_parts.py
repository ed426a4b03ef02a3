"""The parts of the samplers, against SciPy and closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from hpcva.inference.sampling.bijectors import Exp, Identity, Log, NonCentred
from hpcva.inference.sampling.resampling import systematic_resample
from hpcva.inference.sampling.student_mixture import Component
from hpcva.inference.sampling.truncation import Truncation

ENTRIES = np.array([True, False, True])
BIJECTORS = [
    Identity(),
    Exp(ENTRIES),
    Log(ENTRIES),
    NonCentred(members=np.array([0]), means=np.array([1]), log_spreads=np.array([2])),
]


def truncated(covariance, lower):
    """The Gaussian about the origin, cut off at some lower bounds."""
    factor = SimpleNamespace(
        solve=lambda force: covariance @ force, covariance_at=lambda places: covariance
    )
    bounds = np.array([lower, np.full(len(lower), np.inf)])
    origin = np.zeros(len(lower))
    return Truncation(bounds, factor, origin, origin, np.arange(len(lower)))


@pytest.mark.parametrize("correlation", [0, 0.8, 1])
def test_the_mass_within_bounds_is_that_of_a_gaussians_quadrant(correlation):
    quadrant = truncated(np.array([[1, correlation], [correlation, 1]]), [0, 0])
    exact = 1 / 4 + np.arcsin(correlation) / (2 * np.pi)
    assert np.exp(quadrant.log_mass) == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("bound", [-1, 50])
def test_a_truncated_draw_follows_its_distribution_however_far_out_the_bound(bound):
    tail = truncated(np.eye(1), [bound])
    random = np.random.default_rng(0)
    draws = [x + tail.correction(x, random) for x in random.standard_normal((300, 1))]
    assert stats.kstest(np.ravel(draws), stats.truncnorm(bound, np.inf).cdf).pvalue > 0.01
    assert tail.log_mass == pytest.approx(stats.norm.logsf(bound), rel=1e-5)


@pytest.mark.parametrize("bijector", BIJECTORS, ids=lambda bijector: type(bijector).__name__)
def test_a_components_density_is_students_through_its_bijector(bijector):
    root = np.array([[2, 0.5, -1], [0, 1, 0.3], [0, 0, 3]])
    centre = np.array([1.0, 0.5, 0.8])
    coordinates = np.array([[0.7, 0.4, 1.3]])
    steps = 1e-6 * np.eye(3)
    jacobian = (
        bijector.forward(coordinates + steps) - bijector.forward(coordinates - steps)
    ) / 2e-6
    student = stats.multivariate_t(centre, np.linalg.inv(root.T @ root), df=5)
    exact = student.logpdf(coordinates[0]) - np.linalg.slogdet(jacobian)[1]
    density = Component(centre, root, bijector).log_density(bijector.forward(coordinates))
    assert density == pytest.approx([exact])


def test_systematic_resampling_gives_each_point_its_share():
    chosen = systematic_resample(np.array([1.0, 0, 6, 3]), count=20)
    assert np.bincount(chosen).tolist() == [2, 0, 12, 6]
