"""The answers of a stored fit to its questions."""

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.modes import significant_modes
from hpcva.inference.sampler_choice import Method
from hpcva.inference.workers import Workers
from hpcva.problem.questions import Brief, Question
from hpcva.questions.plan import Planned, plan_exact, plan_random
from hpcva.questions.prediction import Predicted, StoredDraws, predict_exact, predict_random
from hpcva.store.random import StoredFit

_SOLVER = "banded"  # of any further minimisation, so that a question never needs Ipopt
_MOST_STORED = 10_000  # draws that are read. Any more that are needed are quicker to make.

Fit = Estimate | StoredFit


def predict(fit: Fit, question: Question, precision: float | None, workers: Workers) -> Predicted:
    """Predict from a fit, and from any exact draws that lie beside it."""
    if isinstance(fit, StoredFit):
        return predict_random(fit.problem, fit.require_fit(), question, precision, workers)
    sample = fit.sample
    stored = None
    if sample is not None and sample.method is not Method.RANDOMISED:
        stored = StoredDraws(sample.method, sample.tasks(_MOST_STORED), sample.asked)
    minima = significant_modes(fit)
    problem = fit.problem_to_draw_from(_SOLVER)
    return predict_exact(problem, fit.laplace, minima, stored, question, precision, workers)


def plan(fit: Fit, question: Question, brief: Brief, workers: Workers) -> Planned:
    if isinstance(fit, StoredFit):
        return plan_random(fit.problem, fit.require_fit(), question, brief, workers)
    minima = significant_modes(fit, distinct=True)
    problem = fit.problem_to_draw_from(_SOLVER)
    return plan_exact(problem, fit.laplace, minima, question, brief, workers)
