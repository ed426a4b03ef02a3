"""Markov chains on the model manifold, which are exact where importance weights fail.

Each move is a preconditioned Crank-Nicolson Langevin step (Cotter, Roberts, Stuart and White, 2013)
in the tangent plane. With the energy's gradient g, an angle α and standard normal deviates ξ,

    v = (cos α − 1) g + sin α ξ

Metropolis and Hastings's rule then accepts or refuses it. If the model is linear, every move is
accepted, and a right angle gives independent draws.

Where the data bound a rate on one side only, the surface all but ends, and the posterior goes on
as a plateau that such steps seldom reach. So single unknowns try long leaps before each move.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.sampling.draw import Draw
from hpcva.inference.sampling.manifold import Embedding, Manifold, Place
from hpcva.inference.sampling.target import ShootingTarget
from hpcva.problem.problem import Problem
from hpcva.solvers.protocol import Tick

CHAIN_LENGTH = 50  # draws, so that a thousand give work to twenty ranks
BURN_IN = 8  # draws that are dropped, since several chains begin at one place
FAILURES = (FloatingPointError, np.linalg.LinAlgError)  # of a move, which is then refused

_JITTER = (0.6, 1.4)  # the range of the factor by which each move's angle differs from the usual
_SHORT_SHARE = 0.1  # of the moves, which are shorter, to leave places where the surface bends more
_SHORT = 0.25  # times the angle
_LEAPS = 2  # before each move. Most are refused, and then cost a twentieth of it.
_LEAP = 3.0  # their SD, in the logarithm of the distance to a bound


class Chain:
    """One chain.

    Attributes:
        place: Where it is.
    """

    def __init__(self, target: ShootingTarget, embedding: Embedding, y: Floats) -> None:
        self._runs = target.posterior.runs
        self._manifold = Manifold(target, embedding)
        self._leaping = target.reported[embedding.unbounding.bounded[target.reported]]
        self.place = self._manifold.at(y)

    def move(self, angle: float, random: np.random.Generator) -> bool:
        """Try one move by about this angle, and return whether it was accepted."""
        for entry in random.permutation(self._leaping)[:_LEAPS]:
            self._leap(entry, random)
        factor = _SHORT if random.random() < _SHORT_SHARE else random.uniform(*_JITTER)
        angle = min(factor * angle, math.pi / 2)
        here = self.place
        length = math.sin(angle)
        step = _drift(here, angle) + length * random.standard_normal(len(here.y))
        threshold = -random.exponential()
        try:
            there = self._manifold.stepped(here, step, length)
            log_ratio = _log_flow(there, here, angle) - _log_flow(here, there, angle)
            if not (log_ratio > threshold and self._runs.within_bounds(there.z)):
                return False
            if not self._manifold.leads_back(there, here, length):
                return False
        except FAILURES:
            return False
        self.place = there
        return True

    def _leap(self, entry: int, random: np.random.Generator) -> None:
        y = self.place.y.copy()
        y[entry] += _LEAP * random.standard_normal()
        with suppress(*FAILURES):
            there = self._manifold.above(y, self.place.log_density - random.exponential())
            if there is not None and self._runs.within_bounds(there.z):
                self.place = there


def _drift(place: Place, angle: float) -> Floats:
    return (math.cos(angle) - 1) * place.gradient


def _log_flow(origin: Place, end: Place, angle: float) -> float:
    """Return the log of the density at the origin, times that of proposing the end from there."""
    deviates = (origin.tangent(end.residuals) - _drift(origin, angle)) / math.sin(angle)
    return -origin.energy - float(deviates @ deviates) / 2


class ChainTuning(NamedTuple):
    """How the chains about one minimum are run.

    Attributes:
        embedding: Their surface.
        share: That minimum's share of the posterior.
        angle: The usual angle of a move.
        thinning: The number of moves from one draw to the next.
        starts: The coordinates (chains, d) of some draws, at which they begin.
    """

    embedding: Embedding
    share: float
    angle: float
    thinning: int
    starts: Floats


@dataclass
class ChainSampler:
    """The sampler whose every task is one short chain, about one of the minima."""

    problem: Problem
    tunings: Sequence[ChainTuning]

    def __post_init__(self) -> None:
        self._target = ShootingTarget(self.problem, self.tunings[0].embedding.minimum.z)

    def draws(self, number: int, random: np.random.Generator, tick: Tick) -> Iterator[Draw]:
        """Yield a chain's draws. The weight of each is its minimum's share."""
        minimum, turn = dealt([tuning.share for tuning in self.tunings], number)
        tuning = self.tunings[minimum]
        chain = Chain(self._target, tuning.embedding, tuning.starts[turn % len(tuning.starts)])
        for index in range(-BURN_IN, CHAIN_LENGTH):
            for _ in range(tuning.thinning):
                tick()
                chain.move(tuning.angle, random)
            if index >= 0:
                yield Draw(
                    z=chain.place.z[None],
                    variances=np.array([chain.place.variances]),
                    log_weight=math.log(tuning.share),
                    minimum=minimum,
                )


def dealt(shares: Sequence[float], number: int) -> tuple[int, int]:
    """Return the minimum to which a task goes, and how many have gone to it before.

    Each gets one, the largest first, and then they are dealt by their shares (Adams's method).
    """
    counts = np.zeros(len(shares), dtype=int)
    for _ in range(number + 1):
        minimum = int(np.argmin((counts + 1e-9) / shares))
        counts[minimum] += 1
    return minimum, int(counts[minimum]) - 1
