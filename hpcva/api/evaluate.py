"""The likelihood of an input's data, at its model's own values. A random path is integrated out."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from hpcva.formats.toml.inputs import Inputs
from hpcva.formats.toml.own_values import given_effects, own_inputs, own_run, prior_costs
from hpcva.formats.toml.syntax.section import Section
from hpcva.inference.fixed_run import SeriesLikelihood, likelihoods
from hpcva.problem.answer import Answer
from hpcva.simulate.layout import Layout
from hpcva.simulate.random.parameters import INITIAL

if TYPE_CHECKING:
    import pandas

    from hpcva.inference.random.given_values import MarginalLikelihood

log = logging.getLogger(__name__)

_LARGE_ERROR = 0.5  # of a random model's likelihood, beyond which its bias is as large


class Evaluated(NamedTuple):
    """The likelihood of an input's data at the input's own values.

    Attributes:
        overall: The sums over all the series.
        series: The sums over each.
        priors: Minus the logarithm of the density of the static unknowns' priors, if they have any.
        error: For a random model, the Monte Carlo standard error of the overall `nll`, if known.
    """

    overall: SeriesLikelihood
    series: dict[str, SeriesLikelihood]
    priors: float | None
    error: float | None

    @property
    def objective(self) -> float:
        """Minus the logarithm of the likelihood times the priors."""
        return self.overall.nll + (self.priors or 0)


def evaluate(name: str, document: Section, data: "pandas.DataFrame | None" = None) -> Evaluated:
    """Run an input's model at its own values, and return the likelihood of its data."""
    measured = data is not None or "data" in document
    effects: dict[str, float] = {}
    if measured:
        document, effects = given_effects(document)
    inputs = own_inputs(name, document, data)
    if not measured:  # a twin's truth has no weekday effects
        effects = dict.fromkeys(inputs.problem.weekday_effects, 0.0)
    if superfluous := effects.keys() - inputs.problem.weekday_effects:
        raise document.table("parameters").error(
            min(superfluous),
            "this day is closed, or its effect follows from the others'. Remove it.",
        )
    for caution in inputs.cautions:
        log.warning("%s: %s", name, caution)
    error = None
    if inputs.problem.model.process:
        series, error = _filtered(document, inputs, effects)
    else:
        series = likelihoods(inputs.problem, *own_run(inputs), effects)
    for label, likelihood in series.items():
        if not math.isfinite(likelihood.nll):
            raise document.table("measurements").error(
                label, "is not finite at the model's own values. Check them, and its expression."
            )
    overall = SeriesLikelihood(
        points=sum(part.points for part in series.values()),
        chi_square=sum(part.chi_square for part in series.values()),
        nll=sum(part.nll for part in series.values()),
    )
    costs = list(prior_costs(document, inputs))
    if math.inf in costs:
        log.warning(
            "%s: a value lies where its prior is zero, so only the likelihood itself is finite.",
            name,
        )
    return Evaluated(overall, series, priors=sum(costs) if costs else None, error=error)


def _filtered(
    document: Section, inputs: Inputs, effects: Mapping[str, float]
) -> "MarginalLikelihood":
    """Return a random model's likelihood. A twin's truth gives its values, but not its path."""
    from hpcva.inference.random.given_values import marginal_likelihood

    problem = replace(inputs.problem, pinned={**_true_values(inputs), **effects})
    try:
        found = marginal_likelihood(problem)
    except FloatingPointError as error:
        raise document.error(
            None, f"at the model's own values, {error}. Check those values, and the data."
        ) from None
    if found.error is None:
        log.warning(
            "%s: too few particles survive these reports, so this likelihood is a Gaussian "
            "approximation, whose error is not known. To try more, set anneal.particles.",
            inputs.name,
        )
    elif found.error > _LARGE_ERROR:
        log.warning(
            "%s: the filter's passes differ so much that the negative log-likelihood may be too "
            "high by more than its error. Raise anneal.particles.",
            inputs.name,
        )
    return found


def _true_values(inputs: Inputs) -> dict[str, float]:
    """Return a twin's true static unknowns and initial values, by label."""
    if inputs.truth is None:
        return {}
    problem = inputs.problem
    truth = Answer.from_values(problem, Layout(problem).values(inputs.truth))
    values = dict(truth.constants)
    for group in problem.groups:
        for name, course in truth.courses[group.label].items():
            values[group.labelled(INITIAL.format(name))] = float(course.values[0])
    return values
