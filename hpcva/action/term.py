"""What every term of the action provides."""

import enum
from typing import Protocol

from hpcva.arrays import Floats, Indices, Mask


class Kind(enum.Enum):
    MEASUREMENT = enum.auto()
    MODEL = enum.auto()  # the only kind that the anneal stiffens
    CONSTRAINT = enum.auto()
    PENALTY = enum.auto()  # smoothness and priors: beliefs, not evidence


class Term(Protocol):
    """B blocks of r weighted residuals. The term adds half the sum of their squares."""

    kind: Kind
    columns: Indices  # (B, c): the unknowns of each block, all of one group or shared
    pattern: Mask  # (r, c): where a block's Jacobian can be nonzero
    linear: bool

    def residuals(self, z: Floats) -> Floats:
        """(B, r)."""

    def linearise(self, z: Floats) -> tuple[Floats, Floats]:
        """The residuals (B, r) and their Jacobian (B, r, c)."""

    def hessian(self, z: Floats, weights: Floats) -> Floats:
        """(B, c, c): the Hessians of the residuals, summed with `weights` (B, r)."""
