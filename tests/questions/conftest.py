import pytest

from hpcva.inference.sampler_choice import Method
from hpcva.questions import prediction


@pytest.fixture
def few_draws(monkeypatch):
    """Predict from one small round, as a fit with next to no doubt allows."""
    monkeypatch.setattr(prediction, "_BUNDLES", dict.fromkeys(Method, 4))
    monkeypatch.setattr(prediction, "_FIRST_ROUND", 1)
    monkeypatch.setattr(prediction, "PRECISION", 10.0)
    monkeypatch.setattr("hpcva.inference.sampling.incremental_mixture._FEWEST_STAGES", 1)
    monkeypatch.setattr("hpcva.inference.sampling.incremental_mixture._EVEN", 0.05)
