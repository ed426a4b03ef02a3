"""The pilot of the Markov chains, which finds how long their moves can be, and how many they need.

Four chains begin at the centre of each basin. They go on in rounds, each twice as long as the last,
until they agree and have mixed often enough to show how fast they do.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.laplace import Laplace
from hpcva.inference.sampling.chains import CHAIN_LENGTH, FAILURES, Chain, ChainTuning
from hpcva.inference.sampling.convergence import AGREEING, convergence_of
from hpcva.inference.sampling.manifold import Embedding, Manifold, Place, embedding_about
from hpcva.inference.sampling.randomised import Basin
from hpcva.inference.sampling.target import ShootingTarget
from hpcva.inference.workers import Workers
from hpcva.problem.problem import Problem
from hpcva.simulate.runs import OPERATIONS_PER_SECOND
from hpcva.solvers.protocol import Tick

_CHAINS = 4
_FIRST_ROUND = 40  # moves, which only adapt the angle
_ENOUGH = 50  # effective draws in a round, which show the speed of mixing to within a third
_STREAM = 2**42  # sets the pilot's random numbers apart from all others

_FIRST_ANGLE = 0.6
_ACCEPTANCE = 0.55  # about the best for Langevin moves (Roberts and Rosenthal, 1998)
_LEAST_ANGLE = 0.03  # at which a chain would need thousands of moves to forget where it was

_CENTRING_STEPS = 60
_CENTRING_SHARES = (1, 0.3, 0.1, 0.03, 0.01, 0.003)  # of the Newton step, tried in turn
_CENTRED = 1.0  # the length of the gradient at which a start needs no more steps
_STRANDED = 3.0  # times a typical draw's gradient: a start from which no move would be accepted

# These limit the effort, in the nominal seconds of `move_seconds`.
_SLOWEST_MOVE = 0.6
_PILOT_SECONDS = 25.0  # for one chain, once it has had two rounds
_CHAIN_SECONDS = 60.0
_LEAST_THINNING = 8  # moves for each draw, that are allowed however slow they are
_DISPENSABLE = 0.005  # of the posterior: minima with no chains then hardly move a 95% interval

_RUNS_PER_MOVE = 20  # with the Jacobian's counted as runs
_OVERHEAD = 1e-3  # seconds of Python in a move for each variance parameter, and thrice that besides


def move_seconds(target: ShootingTarget) -> float:
    """Return about how long a move takes. It is counted and not timed, so that draws repeat."""
    posterior = target.posterior
    size = len(target.ranges)
    rows = len(posterior.terms.without_model.term_of_residual) + size
    algebra = 6 * rows * size**2 / OPERATIONS_PER_SECOND
    runs = _RUNS_PER_MOVE * posterior.runs.seconds
    return algebra + runs + _OVERHEAD * (3 + len(posterior.variances))


def tune_chains(
    problem: Problem, target: ShootingTarget, basins: Sequence[Basin], workers: Workers
) -> list[ChainTuning] | None:
    """Return how to run the chains of each basin, or None if those that matter could not mix."""
    if problem.is_local or not len(target.ranges) or any(basin.noisy_steps for basin in basins):
        return None
    if (seconds := move_seconds(target)) > _SLOWEST_MOVE:
        return None
    tunings = []
    lost = 0.0
    for number, basin in enumerate(basins):
        found = None
        with suppress(*FAILURES):
            embedding = embedding_about(target, Laplace.at_rung(problem, basin.rung), basin.rung)
            centre = _centre(Manifold(target, embedding), embedding.start)
            pilot = partial(_Pilot, problem, embedding, number)
            found = _in_rounds(partial(workers, "pilot chains", pilot), target, centre, seconds)
        if found is not None:
            tunings.append(ChainTuning(embedding, basin.share, *found))
        elif (lost := lost + basin.share) > _DISPENSABLE:
            return None
    return tunings


def _centre(manifold: Manifold, y: Floats) -> Floats:
    """Return a point near which the gradient vanishes, by damped Newton steps on the surface."""
    place = manifold.at(y)
    for _ in range(_CENTRING_STEPS):
        if _steepness(place) < _CENTRED or (nearer := _descended(manifold, place)) is None:
            break
        place = nearer
    if _steepness(place) > _STRANDED * math.sqrt(len(y) + 1):
        raise FloatingPointError("no run of the model comes near the fit")
    return place.y


def _descended(manifold: Manifold, place: Place) -> Place | None:
    for share in _CENTRING_SHARES:
        with suppress(*FAILURES):
            end = manifold.stepped(place, -share * place.gradient, 1.0)
            if _steepness(end) < _steepness(place):
                return end
    return None


def _steepness(place: Place) -> float:
    return float(np.linalg.norm(place.gradient))


class _Leg(NamedTuple):
    """One round of one chain: its number, where it begins, its first angle, and its moves."""

    chain: int
    y: Floats
    angle: float
    moves: int


class _Pilot:
    """Runs the legs of the chains about the minimum of some `number`."""

    def __init__(self, problem: Problem, embedding: Embedding, number: int) -> None:
        self._target = ShootingTarget(problem, embedding.minimum.z)
        self._embedding = embedding
        self._seed = [problem.ladder.seed, _STREAM, number]

    def __call__(self, leg: _Leg, tick: Tick) -> tuple[Floats, float]:
        """Return the coordinates after each move, and the angle that the leg has come to.

        The angle adapts by the rule of Robbins and Monro (1951), more slowly in a longer leg.
        """
        random = np.random.default_rng([*self._seed, leg.chain, leg.moves])
        chain = Chain(self._target, self._embedding, leg.y)
        angle = leg.angle
        gain = 0.5 * _FIRST_ROUND / leg.moves
        path = []
        for _ in range(leg.moves):
            tick()
            accepted = chain.move(angle, random)
            angle = min(angle * math.exp(gain * (accepted - _ACCEPTANCE) / 2), math.pi)
            path.append(chain.place.y)
        return np.array(path), angle


def _in_rounds(
    run_legs: "partial[list[tuple[Floats, float]]]",
    target: ShootingTarget,
    centre: Floats,
    seconds: float,
) -> tuple[float, int, Floats] | None:
    """Return the angle, the thinning and the starts of a basin's chains, unless they are stuck."""
    ends = np.tile(centre, (_CHAINS, 1))
    angle = _FIRST_ANGLE
    moves = _FIRST_ROUND
    while True:
        legs = [_Leg(chain, y, angle, moves) for chain, y in enumerate(ends)]
        paths, angles = map(np.array, zip(*run_legs(legs), strict=True))
        ends = paths[:, -1]
        angle = float(np.exp(np.log(angles).mean()))
        if moves > _FIRST_ROUND:
            if angle < _LEAST_ANGLE:
                return None
            r_hat, effective = convergence_of(paths, target.reported)
            mixed = r_hat < AGREEING and effective > _ENOUGH
            if mixed or 4 * moves * seconds > _PILOT_SECONDS:
                break
        moves *= 2
    affordable = max(_CHAIN_SECONDS / (CHAIN_LENGTH * seconds), _LEAST_THINNING)
    thinning = math.ceil(min(_CHAINS * moves / effective, affordable))
    return angle, thinning, np.vstack([ends, paths[:, moves // 2]])
