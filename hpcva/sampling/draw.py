"""One draw, and what makes them."""

from typing import NamedTuple, Protocol

import numpy as np

from hpcva.arrays import Floats
from hpcva.solvers.protocol import Status, Tick

PICKS = 8  # in a draw that has several candidates


class Draw(NamedTuple):
    """Its first pick is the draw itself. Any others are as likely, and sharpen the summary."""

    z: Floats  # (picks, n)
    scales: Floats  # (picks, scales)
    log_weight: float  # apart from a constant that the draws of one minimum share
    minimum: int = 0  # near which it was taken, if the method tells them apart
    status: Status = Status.CONVERGED


class Sampler(Protocol):
    def draw(self, random: np.random.Generator, tick: Tick) -> Draw: ...
