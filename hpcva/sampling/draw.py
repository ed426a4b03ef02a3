"""One draw, and what makes them."""

from typing import NamedTuple, Protocol

import numpy as np

from hpcva.arrays import Floats
from hpcva.solvers.protocol import Status, Tick


class Draw(NamedTuple):
    z: Floats
    scales: Floats
    log_weight: float  # apart from a constant that the draws of one minimum share
    minimum: int = 0  # near which it was taken, if the method tells them apart
    status: Status = Status.CONVERGED


class Sampler(Protocol):
    def draw(self, random: np.random.Generator, tick: Tick) -> Draw: ...
