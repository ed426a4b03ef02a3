"""What every term of the action is."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hpcva.arrays import Floats, Indices
from hpcva.kernels.blocks import Blocks

if TYPE_CHECKING:
    from hpcva.action.density import Density

Rows = tuple[Indices, Floats]  # columns (B, c), and the rows (B, r, c) of a Jacobian on them
Refresh = Callable[[Floats, int], None]  # given z, and the order of the slopes that are wanted


class Kind(enum.Enum):
    MEASUREMENT = enum.auto()
    MODEL = enum.auto()  # the only kind that the anneal stiffens
    CONSTRAINT = enum.auto()
    PENALTY = enum.auto()  # smoothness and priors: beliefs, not evidence


@dataclass(frozen=True)
class Term:
    """B blocks of r weighted residuals. The term adds half the sum of their squares.

    If some of the blocks' knowns depend on z, `refresh` brings them up to date.
    """

    kind: Kind
    blocks: Blocks
    refresh: Refresh | None = None
    density: "Density | None" = None  # if its residuals stand for one
    scale: str = ""  # the label of a slope, a curvature or a spread that divides its residuals

    @property
    def columns(self) -> Indices:
        """(B, c): the unknowns of each block, all of one group or shared."""
        return self.blocks.columns
