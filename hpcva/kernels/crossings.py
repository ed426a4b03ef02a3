"""Find where switching functions cross zero, so that a step ends there.

Along a step, each function is taken to follow the cubic through its values and slopes at the two
ends (Shampine and Thompson, 2000, Event location for ordinary differential equations). If that
crosses zero, the step is tried again to end at the root. If it only dips across and returns, the
step is tried again to end at the bottom of the dip. Each new cubic is far closer than the last, so
a few tries put the step's end on the surface.
"""

from typing import NamedTuple, Self

from hpcva.kernels.esdirk import STAGES, IntegratorRecord
from hpcva.kernels.hybrid import HybridRecord, evaluate
from hpcva.kernels.ir import Code, Operand, Value

_BISECTIONS = 52  # which find a root to the last bit
_EARLIEST_DIP = 0.1  # of a step: one that seems earlier may be the cubic's own error
_PROBE = 0.382  # of a step: the golden section, which no round period divides
_SHORTEST_PROBED = 1e-6  # of a run: a function that needs shorter steps has a pole or a cusp
_NEVER = float("inf")


class _Cubic(NamedTuple):
    """The polynomial a + b θ + c θ² + d θ³ in the share θ of a step."""

    a: Value
    b: Value
    c: Value
    d: Value

    @classmethod
    def hermite(cls, first: Value, last: Value, first_slope: Value, last_slope: Value) -> Self:
        """Return the cubic that has these values and slopes at 0 and at 1."""
        rise = last - first
        slopes = first_slope + last_slope
        return cls(first, first_slope, 3 * rise - first_slope - slopes, slopes - 2 * rise)

    def __call__(self, share: Operand) -> Value:
        return self.a + share * (self.b + share * (self.c + share * self.d))

    def lowest(self, code: Code) -> Value:
        """Return where it has its local minimum, or NaN if it has none."""
        root = code.intrinsic("sqrt", self.c * self.c - 3 * self.b * self.d)
        return (self.c > 0).choose(-self.b / (self.c + root), (root - self.c) / (3 * self.d))

    def root(self, code: Code) -> Value:
        """Return where it becomes negative, given that it is so at 1 and not at 0."""
        low = code.variable(0)
        high = code.variable(1)
        for _ in code.range(_BISECTIONS):
            middle = (low.value + high.value) / 2
            negative = self(middle) < 0
            low.value = negative.choose(low.value, middle)
            high.value = negative.choose(middle, high.value)
        return high.value


class CrossingFinder:
    """Writes the code that cuts the steps of one run short at the crossings."""

    def __init__(
        self, code: Code, system: IntegratorRecord, hybrid: HybridRecord, tolerance: Value
    ) -> None:
        self._code = code
        self._system = system
        self._hybrid = hybrid
        self._tolerance = tolerance
        self._aim = code.variable(_NEVER)  # the length of the next try
        self._uncut = code.variable(0)  # the longest step that was cut since the last crossing

    def limit(self, length: Value) -> Value:
        """Return the length of the next step, which ends at any crossing that the last passed."""
        return length.smaller(self._aim.value)

    def overshoots(self, end: Value, length: Value, shortest: Value, accurate: Value) -> Value:
        """Return whether the step in `stage` has passed a crossing. Only `accurate` lanes can."""
        code = self._code
        system = self._system
        hybrid = self._hybrid
        evaluate(code, system, hybrid.switching, system.stage, end)
        earliest = code.variable(_NEVER)
        for j in code.range(hybrid.count):
            earliest.value = earliest.value.smaller(self._share_to_cut(j, length))
        overshot = accurate & (earliest.value <= 1) & (length > shortest)
        self._aim.value = overshot.choose((earliest.value * length).larger(shortest), _NEVER)
        self._uncut.value = overshot.choose(self._uncut.value.larger(length), self._uncut.value)
        return overshot

    def interpolation_error(self, t: Value, length: Value) -> Value:
        """Return the squared error of the cubics of the step that `overshoots` has just seen.

        A function may wind where the states do not, as sin(t) does. So each curved one is compared
        with its cubic at a point within the step. The error is in units of what is tolerated.
        """
        code = self._code
        system = self._system
        hybrid = self._hybrid
        error = code.variable(0)
        with code.when(hybrid.curved > 0):
            last_rates = system.stage_rates + (STAGES - 1) * system.length
            for i in code.range(system.state_count):
                slopes = length * system.stage_rates[i], length * last_rates[i]
                path = _Cubic.hermite(system.current[i], system.stage[i], *slopes)
                system.explicit[i] = path(_PROBE)
            evaluate(code, system, hybrid.switching, system.explicit, t + _PROBE * length)
            share = code.intrinsic("sqrt", self._tolerance)
            for j in code.range(hybrid.curved):
                probed = hybrid.evaluated(system.work, j)
                distance = abs(probed.value).larger(abs(hybrid.values[j]))
                tolerated = share * distance + self._tolerance * probed.size
                miss = (probed.value - hybrid.predictions[j]) / tolerated
                error.value = error.value.larger(miss * miss)
        return (length > _SHORTEST_PROBED).choose(error.value, 0)

    def resumed(self, length: Value, crossed: Value) -> Value:
        """Return the next step's length, which after a crossing is that from before the search."""
        resumed = crossed.choose(length.larger(self._uncut.value), length)
        self._uncut.value = crossed.choose(0, self._uncut.value)
        return resumed

    def _share_to_cut(self, j: Value, length: Value) -> Value:
        """Return the share of the step at which one function would have it end, or infinity."""
        code = self._code
        hybrid = self._hybrid
        branch = self._system.work[hybrid.branch_slot + j]
        first = hybrid.held(j).toward(branch)
        last = hybrid.evaluated(self._system.work, j).toward(branch)
        cubic = _Cubic.hermite(first.value, last.value, length * first.slope, length * last.slope)
        hybrid.predictions[j] = (2 * branch - 1) * cubic(_PROBE)

        # It may begin on its surface, a rounding error to the wrong side.
        offset = first.value.smaller(0)
        cubic = cubic._replace(a=first.value - offset)
        lowest = cubic.lowest(code)
        dips = (lowest > 0) & (lowest < 1) & (cubic(lowest) < -last.band)
        crosses = last.value - offset < -last.band
        share = code.variable(dips.choose(lowest.larger(_EARLIEST_DIP), _NEVER))
        with code.when(crosses.any()):
            share.value = crosses.choose(cubic.root(code), share.value)
        return share.value
