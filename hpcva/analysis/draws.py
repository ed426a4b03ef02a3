"""What the summary of an anneal says of its posterior draws."""

from dataclasses import dataclass, field

from hpcva.analysis.sample import StoredSample
from hpcva.analysis.serialise import INTERNAL


@dataclass(frozen=True, kw_only=True)
class MarginalSummary:
    """The marginal posterior of one static unknown or estimated scale, according to the draws."""

    mean: float
    sd: float
    interval: list[float]  # of 95%
    median: float
    quantiles: dict[str, float]  # by level


@dataclass(frozen=True, kw_only=True)
class DrawBias:
    """The unknown whose mean would move most if the draws were given their importance weights."""

    unknown: str
    sds: float  # how far it would rise
    error: float  # the Monte Carlo error of `sds`
    among: int = field(default=1, metadata=INTERNAL)  # how many unknowns it was the worst of


@dataclass(frozen=True, kw_only=True)
class DrawsSummary:
    """How many draws there are, and how far they can be trusted."""

    method: str
    count: int
    asked: int  # how many were asked for
    complete: bool
    minima: int  # how many minima they cover
    effective: float  # the effective sample size
    r_hat: float | None = None  # of Markov chains
    unconverged: int
    seconds: float  # for one draw
    bias: DrawBias | None
    piled_on_bounds: list[str]  # the unknowns of which many draws lie on a bound


def summarize_draws(sample: StoredSample | None) -> DrawsSummary | None:
    if sample is None:
        return None
    diagnostics = sample.diagnostics()
    bias = diagnostics.pop("bias")
    return DrawsSummary(**diagnostics, bias=DrawBias(**bias) if bias else None)


def summarize_marginal(sample: StoredSample | None, label: str) -> MarginalSummary | None:
    return None if sample is None else MarginalSummary(**sample.described(label))
