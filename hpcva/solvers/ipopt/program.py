"""The action as Ipopt sees it: a function of the free unknowns, scaled by their ranges.

Ipopt could scale them itself, but version 3.11 then misreads a warm start's multipliers. It could
leave the fixed ones out too, but would then copy every array once more.
"""

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.compiled import CompiledTerms
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.posterior import Posterior
from hpcva.solvers.box import Box
from hpcva.solvers.incumbent import offer
from hpcva.solvers.ipopt.assembly import SparseHessian
from hpcva.solvers.ipopt.barrier import Iterate
from hpcva.solvers.ipopt.binding import IterationReport
from hpcva.solvers.ipopt.descent import Descent
from hpcva.solvers.protocol import Tick, final_barrier, is_above_final

_SHORT_STEP = 0.3  # of a Newton step: once Ipopt takes less, its own strategy has begun to creep


class ScaledUnknowns:
    """The free unknowns times `scaling`, with their `bounds` (2, n) and the Hessian in them."""

    def __init__(self, compiled: CompiledTerms) -> None:
        layout = compiled.layout
        self._box = Box(layout)
        self._fixed = layout.lower
        # Powers of two lose no digits.
        self._scaling: Floats = np.exp2(-np.round(np.log2(layout.range[layout.free])))
        self.bounds = np.stack([self.scaled(layout.lower), self.scaled(layout.upper)])
        place = np.where(layout.free, np.cumsum(layout.free) - 1, -1).astype(np.int32)
        rows, columns = compiled.sparsity()
        self.matrix = SparseHessian(place[rows], place[columns], len(self._scaling))
        self._factors = 1 / (self._scaling[self.matrix.rows] * self._scaling[self.matrix.columns])
        self._unbounded = np.isinf(self.bounds).any(axis=0)

    def scaled(self, z: Floats) -> Floats:
        """Return the x of a vector z."""
        return z[self._box.free] * self._scaling

    def inside(self, z: Floats) -> Floats:
        """Return z, moved off any bound that it is on by the least amount."""
        return self._box.moved(z, np.zeros_like(self._scaling), to_boundary=0.0)[0]

    def whole(self, x: Floats) -> Floats:
        """Return the vector z of an x."""
        return self._box.embed(x / self._scaling, self._fixed)

    def iterate(self, at: Linearisation) -> Iterate:
        return Iterate(self.scaled(at.z), at.value, at.gradient[self._box.free] / self._scaling)

    def hessian(self, at: Linearisation, exact: bool) -> Floats:
        """Return the entries of the Hessian by x, in the pattern of `matrix`."""
        entries = self.matrix.assemble(at.hessian(exact))
        entries *= self._factors
        # This holds a flat direction still, as a bound's barrier would.
        entries[self.matrix.diagonal] += final_barrier(at.value) * self._unbounded
        return entries


class ScaledAction:
    """A posterior's action by x. `latest` is the last point at which it was linearised."""

    def __init__(
        self, posterior: Posterior, unknowns: ScaledUnknowns, exact: bool, start: Floats
    ) -> None:
        self._posterior = posterior
        self.unknowns = unknowns
        self.exact = exact
        self._linearise(unknowns.inside(start))

    def value(self, x: Floats) -> float:
        if np.array_equal(x, self.latest.x):
            return self.latest.value
        return self._posterior.evaluate(self.unknowns.whole(x)).value

    def at(self, x: Floats) -> Iterate:
        if not np.array_equal(x, self.latest.x):
            self._linearise(self.unknowns.whole(x))
        return self.latest

    def hessian(self, x: Floats, exact: bool) -> Floats:
        self.at(x)
        return self.unknowns.hessian(self._linearisation, exact)

    def offer_to(self, tick: Tick) -> None:
        if self.latest.finite:
            offer(tick, self._posterior, self._linearisation)

    def _linearise(self, z: Floats) -> None:
        self._linearisation = self._posterior.linearise(z)
        self.latest = self.unknowns.iterate(self._linearisation)


def _finite(hessian: Floats) -> Floats:
    if not np.isfinite(hessian).all():  # MUMPS can crash on these
        raise FloatingPointError("the Hessian is not finite")
    return hessian


class _Program:
    """What the two programs share: the bounds, the pattern and the count of iterations."""

    def __init__(self, action: ScaledAction, tick: Tick) -> None:
        self._action = action
        self._tick = tick
        self._matrix = action.unknowns.matrix
        self.lower, self.upper = action.unknowns.bounds
        self.structure = self._matrix.rows, self._matrix.columns
        self.iterations = 0

    def _count(self, report: IterationReport) -> None:
        self._action.offer_to(self._tick)
        self._tick()
        self.iterations = report.iteration


class ColdProgram(_Program):
    """The program of a cold start, in which Ipopt chooses the steps and the `barrier` parameter.

    It stops at the iterate `reached`, once a step is much shortened or the parameter is final.
    """

    def __init__(self, action: ScaledAction, barrier: float, tick: Tick) -> None:
        super().__init__(action, tick)
        self.barrier = barrier
        self.reached = action.latest

    def objective(self, x: Floats) -> float:
        return self._action.value(x)

    def gradient(self, x: Floats) -> Floats:
        return self._action.at(x).gradient

    def hessian(self, x: Floats) -> Floats:
        return _finite(self._action.hessian(x, self._action.exact))

    def proceed(self, report: IterationReport) -> bool:
        self._count(report)
        if report.iteration == 0:
            return True
        self.barrier = report.barrier
        self.reached = self._action.latest
        shortened = report.trials > 1 or report.length < _SHORT_STEP
        return not shortened and is_above_final(self.barrier, self.reached.value)


class SteeredProgram(_Program):
    """The program in which a `Descent` chooses among Ipopt's trial points and adds to the Hessian.

    The action is divided by the barrier parameter, so that Ipopt's own is 1. With a small one,
    Ipopt would let a step go all but that share of the way to a bound, and be slow to come back.
    """

    def __init__(self, action: ScaledAction, descent: Descent, tick: Tick) -> None:
        super().__init__(action, tick)
        self._descent = descent
        self._weight = 1 / descent.barrier.parameter
        self._started = False

    def objective(self, x: Floats) -> float:
        value = self._action.value(x)
        if self._started and not (self._descent.admits(x, value) and self._action.at(x).finite):
            return np.nan  # at which Ipopt halves its step
        return self._weight * value

    def gradient(self, x: Floats) -> Floats:
        return self._weight * self._action.at(x).gradient

    def hessian(self, x: Floats) -> Floats:
        entries = self._action.hessian(x, self._descent.exact)
        entries[self._matrix.diagonal] += self._descent.diagonal()
        entries *= self._weight
        return _finite(entries)

    def proceed(self, report: IterationReport) -> bool:
        self._count(report)
        self._started = True
        return self._descent.proceed(self._action.latest, report)
