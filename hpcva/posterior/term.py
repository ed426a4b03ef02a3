"""What every term of the action is, and the two ways in which a probe becomes one."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace

from hpcva.arrays import Floats, Indices
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.graph import Node
from hpcva.posterior.density import Density
from hpcva.posterior.likelihood import Likelihood, Reading
from hpcva.problem.families import Normal
from hpcva.problem.measurements import Measurement, Observations
from hpcva.simulate.builder import Refresh
from hpcva.simulate.probe import Probe, formula_node

_SQUARE = Normal()


class TermKind(enum.Enum):
    """What a term's residuals stand for."""

    MEASUREMENT = enum.auto()
    MODEL = enum.auto()  # the only kind that the model precision weights
    CONSTRAINT = enum.auto()
    PENALTY = enum.auto()  # smoothness and priors, which are beliefs and not evidence


@dataclass(frozen=True, eq=False)
class Term:
    """B blocks of r weighted residuals. The term adds half the sum of their squares to the action.

    Attributes:
        kind: What the residuals stand for.
        blocks: Their formula, and where each block finds its unknowns.
        refresh: Brings those of the blocks' knowns that depend on z up to date.
        variance: The label of the variance parameter that divides the residuals, if there is one.
        likelihood: The density that the residuals stand for, at the problem's own variances.
        read: Gives the model's values for the rows of that likelihood.
        density: Turns the likelihood into residuals, if it is no sum of squares.
    """

    kind: TermKind
    blocks: Blocks
    refresh: Refresh | None = None
    variance: str = ""
    likelihood: Likelihood | None = None
    read: Callable[[Floats], Reading] | None = None
    density: Density | None = None

    @property
    def columns(self) -> Indices:
        """The unknowns (B, c) of each block, which are all of one group or shared."""
        return self.blocks.columns


def is_evidence(term: Term) -> bool:
    """Return whether a term is of the data, the model or a constraint, and so is no penalty."""
    return term.kind is not TermKind.PENALTY


def is_belief(term: Term) -> bool:
    """Return whether a term would hold without any data."""
    return term.kind is not TermKind.MEASUREMENT


def squared_term(
    kind: TermKind,
    probe: Probe,
    target: Floats | float,
    sigma: Floats | float,
    loss: Normal = _SQUARE,
) -> Term:
    """Return the term of the errors (reading − target) / sigma, each under a `loss`."""
    builder = probe.builder
    error = (probe.reading - builder.known(target)) * builder.known(1 / sigma)
    return Term(kind, *builder.blocks([loss.residual(error)]))


def likelihood_term(kind: TermKind, probe: Probe, likelihood: Likelihood) -> Term:
    """Return the term of a likelihood whose rows are those that the probe reads."""
    measurement = likelihood.measurement
    rows = likelihood.rows
    if measurement.is_least_squares:
        term = squared_term(
            kind, probe, rows.value, likelihood.sigmas, measurement.family.surrogate
        )
        return replace(term, likelihood=likelihood, read=lambda z: Reading(probe.values(z)))
    parts = _parts(probe, measurement, rows, probe.reading)
    previous = []
    if likelihood.is_correlated:
        previous = _parts(probe, measurement, rows[rows.previous], probe.sums(rows.previous))
    size = probe.layout.size
    density = Density(probe.builder, parts, previous, size, likelihood.scale_follows_path)
    return Term(
        kind,
        density.blocks,
        density.refresh,
        likelihood=likelihood,
        read=density.reading,
        density=density,
    )


def _parts(probe: Probe, measurement: Measurement, rows: Observations, values: Node) -> list[Node]:
    """Return the nodes for the fields of the `Reading` of some rows."""
    if measurement.formula is None:
        return [values]
    return [values, formula_node(probe, measurement, rows, values)]
