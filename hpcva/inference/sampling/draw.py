"""A draw from the posterior, and what every sampler offers."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from hpcva.arrays import Floats
from hpcva.solvers.protocol import Status, Tick


class Draw(NamedTuple):
    """Some equally likely *picks*, of which a sample takes one on average.

    Attributes:
        z: The vector (picks, n) of each.
        variances: Their variance parameters (picks, k).
        log_weight: The log of its importance weight less a constant, or NaN if that was not found.
            In a chain, it is that of its minimum's share.
        minimum: The number of the minimum near which it was taken, if the method tells them apart.
        status: How its solver ended.
    """

    z: Floats
    variances: Floats
    log_weight: float
    minimum: int = 0
    status: Status = Status.CONVERGED


class Sampler(Protocol):
    """A source of draws, in tasks that are independent of one another."""

    def draws(self, number: int, random: np.random.Generator, tick: Tick) -> Iterator[Draw]:
        """Yield the draws of the task of this number, and call `tick` often meanwhile."""
