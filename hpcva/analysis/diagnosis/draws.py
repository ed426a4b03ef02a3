"""The rules that judge posterior draws."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from hpcva.analysis.diagnosis.finding import Finding
from hpcva.analysis.draws import DrawBias, DrawsSummary
from hpcva.inference.sampling.convergence import AGREEING
from hpcva.problem.name_patterns import MANY

ENOUGH_DRAWS = 100  # effective draws, of which two or three lie beyond each end of a 95% interval
_BIASED = 0.25  # SDs by which a mean must be off, beyond its Monte Carlo error, to matter
_MOST_UNCONVERGED = 0.1  # of the draws: more could shift a quantile
_LEAST_EFFECTIVE = 0.1  # of the draws: fewer show a proposal that misses part of the posterior


@dataclass(frozen=True, kw_only=True)
class FewDraws(Finding):
    """The effective sample size is too small for 95% intervals."""

    code = "few-draws"
    effective: float


@dataclass(frozen=True, kw_only=True)
class InaccurateDraws(Finding):
    """The draws may differ from the posterior. Each field is empty unless it is a sign of that."""

    code = "draws-off"
    bias: DrawBias | None
    piled_on_bounds: list[str]
    unconverged: int
    uneven_weights: bool
    r_hat: float | None


def check_draws(draws: DrawsSummary | None) -> Iterator[Finding]:
    """Find draws that are too few, or that may not follow the posterior."""
    if draws is None:
        return
    if draws.effective < ENOUGH_DRAWS:
        yield FewDraws(effective=draws.effective)
    biased = draws.bias is not None and abs(draws.bias.sds) - _by_chance(draws.bias) > _BIASED
    unconverged = draws.unconverged > _MOST_UNCONVERGED * draws.count
    uneven_weights = draws.r_hat is None and draws.effective < _LEAST_EFFECTIVE * draws.count
    unmixed = draws.r_hat is not None and draws.r_hat > AGREEING
    if biased or draws.piled_on_bounds or unconverged or uneven_weights or unmixed:
        yield InaccurateDraws(
            bias=draws.bias if biased else None,
            piled_on_bounds=draws.piled_on_bounds,
            unconverged=draws.unconverged if unconverged else 0,
            uneven_weights=uneven_weights,
            r_hat=draws.r_hat if unmixed else None,
        )


def _by_chance(bias: DrawBias) -> float:
    """Return the bias that chance would show. The largest of n errors is about √(2 log n) SDs."""
    return bias.error * (math.sqrt(2 * math.log(bias.among)) if bias.among > MANY else 1)
