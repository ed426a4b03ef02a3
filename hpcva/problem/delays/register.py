"""Shift registers, whose cells hold a signal's past a step apart.

A map shifts its registers as a part of its own step. Any other model does so by events, and a cell
then holds the signal's mean over one step, or a sample of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.memory import Memory
from hpcva.problem.delays.weights import Weights
from hpcva.problem.model import TIME, Shift, exact, substituted


@dataclass(frozen=True)
class Register:
    """The register of one delay. Each method returns it as another kind of memory.

    Attributes:
        delay: The delay.
        name: What the names of its states begin with.
        step: The time from one shift to the next.
        lags: The age of the signal itself, which is 0, and then that of each cell after a shift.
        weights: The weights of those lags.
        order: Its number of cells, unless it is exact.
    """

    delay: Delay
    name: str
    step: float
    lags: Sequence[float]
    weights: Weights
    order: int | None

    def of_map(self) -> Memory:
        """Return the memory whose cell k holds the signal of k steps ago."""
        return Memory(
            readout=self._weighted([self.delay.signal, *self._cells]),
            rates=self._shifted(self.delay.signal),
            initial=self._history,
            order=self.order,
        )

    def of_means(self) -> Memory:
        """Return the memory whose cells hold the means of whole steps, and are read as they are.

        The readout jumps at each shift. But for delays of whole steps, its integral over a step
        is exact.
        """
        return self._with_gatherer(self._weighted([self.delay.signal, *self._cells]), {})

    def of_moving_means(self) -> Memory:
        """Return the memory whose cells hold those means, and are read between two shifts.

        A clock gives the share of the step that has passed, by which each cell has become what the
        next shift will make it. So the readout is continuous, and never leaves the signal's range.
        """
        clock = sympy.Symbol(f"{self.name} clock")
        _, *coming = self._shifted(sympy.S.Zero).values()
        arrived = [self._gatherer, *(clock * value for value in coming)]
        moving = [new + (1 - clock) * cell for new, cell in zip(arrived, self._cells, strict=True)]
        readout = self._weighted([self.delay.signal, *moving])
        return self._with_gatherer(readout, {clock.name: exact(1 / self.step)})

    def of_samples(self) -> Memory:
        """Return the memory that samples the signal at each shift, and is exact just after one.

        Only a reporting delay has one, so nothing comes before the start.
        """
        newest = sympy.Symbol(f"{self.name} 0")
        changes = {newest.name: self.delay.signal} | self._shifted(newest)
        zeros = dict.fromkeys(changes, sympy.S.Zero)
        return Memory(
            readout=self._weighted([newest, *self._cells]),
            rates=zeros,
            initial=zeros,
            shift=Shift(self.step, changes, at_start=True),
        )

    def _with_gatherer(self, readout: sympy.Expr, further: dict[str, sympy.Expr]) -> Memory:
        """Return a memory with a state that gathers the next mean, and any `further` rates.

        Each shift empties those states.
        """
        running = {self._gatherer.name: self.delay.signal / exact(self.step)} | further
        emptied = dict.fromkeys(running, sympy.S.Zero)
        shifted = self._shifted(self._gatherer)
        return Memory(
            readout=readout,
            rates=running | dict.fromkeys(shifted, sympy.S.Zero),
            initial=emptied | self._history,
            shift=Shift(self.step, emptied | shifted),
            order=self.order,
        )

    @property
    def _gatherer(self) -> sympy.Symbol:
        return sympy.Symbol(f"{self.name} 0")

    @property
    def _cells(self) -> list[sympy.Symbol]:
        return [sympy.Symbol(f"{self.name} {k}") for k in range(1, len(self.lags))]

    def _shifted(self, newest: sympy.Expr) -> dict[str, sympy.Expr]:
        """Return each cell after a shift. The last one retains a share of itself, as the tail."""
        *values, last = newest, *self._cells
        retention = self.weights.retention
        values[-1] = retention * last + (1 - retention) * values[-1]
        return {cell.name: value for cell, value in zip(self._cells, values, strict=True)}

    def _weighted(self, values: Sequence[sympy.Expr]) -> sympy.Expr:
        return sympy.Add(*(w * x for w, x in zip(self.weights.values, values, strict=True)))

    @property
    def _history(self) -> dict[str, sympy.Expr]:
        """Each cell at the start. The tail is read at its mean age."""
        retention = self.weights.retention
        ages = list(map(exact, self.lags[1:]))
        ages[-1] += self.step * retention / (1 - retention)
        earlier = (
            substituted(self.delay.history, {TIME: sympy.Symbol(TIME) - age}) for age in ages
        )
        return {cell.name: value for cell, value in zip(self._cells, earlier, strict=True)}
