"""One path: from a random start, up the ladder of β, with one result for each rung."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from hpcva.action.action import Action
from hpcva.action.term import Kind
from hpcva.arrays import Floats
from hpcva.reading.data import Data
from hpcva.reading.setup import Setup
from hpcva.solvers.box import Box, barrier_change
from hpcva.solvers.choice import make_solver
from hpcva.solvers.protocol import Status, Tick, final_barrier

MEMORY = 3  # how many earlier rungs the next one depends on


@dataclass(frozen=True)
class Rung:
    index: int  # on the ladder
    z: Floats
    status: Status
    action: float = np.nan
    measurement_error: float = np.nan
    model_error: float = np.nan
    iterations: int = 0
    seconds: float = 0.0
    cause: str = ""  # of a failure


class Annealer:
    """Anneals any number of paths of one problem."""

    def __init__(self, setup: Setup, data: Data) -> None:
        self.setup, self.action = setup, Action(setup, data)
        self._box = Box(self.action.layout)
        self._solver = make_solver(setup.ladder, self.action)
        self._guess = _guess(setup, data, self.action)

    def start(self, path: int) -> Floats:
        """Uniform within the bounds, where no guess is given. It depends on seed and path alone."""
        lower, upper = self.action.layout.lower, self.action.layout.upper
        z = np.random.default_rng([self.setup.ladder.seed, path]).uniform(lower, upper)
        margin = 1e-9 * (upper - lower)
        z = np.where(np.isnan(self._guess), z, self._guess)
        return np.clip(z, lower + margin, upper - margin)

    def climb(self, start: Floats, tick: Tick, done: Sequence[Rung] = ()) -> Iterator[Rung]:
        """The rungs after those `done`, of which the last few are enough.

        A failure is a result: that rung and all the later ones carry its cause.
        """
        recent = list(done[-MEMORY:])
        for index in range(done[-1].index + 1 if done else 0, len(self.setup.ladder.betas)):
            if recent and recent[-1].status is Status.FAILED:
                rung = Rung(index, recent[-1].z, Status.FAILED, cause=recent[-1].cause)
            else:
                rung = self._attempt(index, start, recent, tick)
            recent = [*recent, rung][-MEMORY:]
            yield rung

    def best(self, tick: Tick) -> Rung:
        """The last rung of whichever of the ladder's paths ends lowest."""
        ends = []
        for path in range(self.setup.ladder.paths):
            for rung in self.climb(self.start(path), tick):
                end = rung
            ends.append(end)
        return min(ends, key=lambda end: (end.status is Status.FAILED, end.action))

    def _attempt(self, index: int, start: Floats, recent: Sequence[Rung], tick: Tick) -> Rung:
        began, beta = time.perf_counter(), self.setup.ladder.betas[index]
        stiffness = self.setup.ladder.stiffness(beta)
        try:
            with np.errstate(all="ignore"):  # a trial step may overflow; solvers then shorten it
                barrier = None
                if recent:
                    barrier = final_barrier(recent[-1].action)
                    start = self._predict(recent, stiffness, barrier)
                solution = self._solver.minimise(stiffness, start, barrier, tick)
                reached = self.action.evaluate(solution.z, stiffness)
            if not np.isfinite(reached.value):
                raise FloatingPointError("the action is not finite")
        except Exception as error:
            cause = f"{type(error).__name__} at β = {beta}: {error}"
            return Rung(index, np.full_like(start, np.nan), Status.FAILED, cause=cause)
        return Rung(
            index,
            solution.z,
            solution.status,
            reached.value,
            reached.part(Kind.MEASUREMENT),
            reached.part(Kind.MODEL),
            solution.iterations,
            time.perf_counter() - began,
        )

    def _predict(self, recent: Sequence[Rung], stiffness: float, barrier: float) -> Floats:
        """The last point, moved on as the last moves suggest if that lowers the action."""
        box, z = self._box, recent[-1].z
        if len(recent) < MEMORY:
            return z
        earlier, later = np.diff([rung.z[box.free] for rung in recent], axis=0)
        weighted = earlier / box.slack(z).sum(axis=0) ** 2
        ratio = np.clip(weighted @ later / (weighted @ earlier), 0, self.setup.ladder.alpha)
        ahead = box.moved(z, ratio * later, reach=0.7)
        change = self.action.evaluate(ahead, stiffness).value - self.action.evaluate(z, stiffness).value
        return ahead if change + barrier_change(box.slack(z), box.slack(ahead), barrier) < 0 else z


def _guess(setup: Setup, data: Data, action: Action) -> Floats:
    """Given paths come first, then the data of measured states, then constant guesses."""
    constants = [np.nan if v.guess is None else v.guess for v in setup.dynamic + setup.static]
    width, rows = len(setup.dynamic), np.arange(setup.grid.count)
    guess = np.concatenate([np.tile(constants[:width], len(rows)), constants[width:]])
    for index, measurement in enumerate(setup.measurements if setup.start_at_data else ()):
        if isinstance(measurement.of, sympy.Symbol) and not measurement.period:
            measured, values, _ = data.series(setup, index)
            if measurement.of.name in setup.model.dynamic:
                positions = action.layout.positions([measurement.of.name], rows)[:, 0]
                guess[positions] = np.interp(rows, measured, values)
    return np.where(np.isnan(data.guess), guess, data.guess)
