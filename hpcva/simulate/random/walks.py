"""Time-varying unknowns as diffusing states, which a random model integrates out with the others.

The penalty ½ ∫ (u′ / slope)² + (u″ / curvature)² dt is the density of a process. With the first
term alone, u is a Brownian motion. With the second, its velocity v is one. With both, v is an
Ornstein-Uhlenbeck process of rate curvature / slope. All of that is on u's searched scale.
"""

import math

from hpcva.kernels.graph import Node
from hpcva.problem.variables import Variable
from hpcva.problem.variance_parameters import label_of
from hpcva.simulate.random.parameters import INITIAL
from hpcva.simulate.random.tracing import States, Trace

_VELOCITY = "{} velocity"
_CROSSINGS = 2.0  # of its range in the fitted time: the SD of a first velocity that has no penalty


class Walk:
    """The states that carry one time-varying unknown."""

    def __init__(self, unknown: Variable, duration: float) -> None:
        self._unknown = unknown
        self.name = unknown.name
        self._velocity = _VELOCITY.format(unknown.name)
        self.names = [self.name, self._velocity] if unknown.curvature else [self.name]
        low, high = map(math.log, unknown.bounds) if unknown.log else unknown.bounds
        self.bounds = low, high
        self._duration = duration

    def value(self, x: States) -> Node:
        """Return the unknown in its own units."""
        return x[self.name].apply("exp") if self._unknown.log else x[self.name]

    def start(self, trace: Trace) -> States:
        first = trace.parameter(INITIAL.format(self.name))
        states = {self.name: first.apply("log") if self._unknown.log else first}
        if not self._unknown.curvature:
            return states
        sd = trace.graph.as_node(_CROSSINGS * (self.bounds[1] - self.bounds[0]) / self._duration)
        if self._unknown.slope:
            sd = (self._scale(trace, "curvature") * self._scale(trace, "slope") * 0.5) ** 0.5
        return states | {self._velocity: sd * trace.noise.normal()}

    def step(self, trace: Trace, x: States, h: Node) -> States:
        """Return its states after a time h. It is reflected at its bounds."""
        if not self._unknown.curvature:
            change = self._scale(trace, "slope") * h**0.5 * trace.noise.normal()
            return {self.name: self._reflected(x[self.name] + change)}
        velocity = self._next_velocity(trace, x[self._velocity], h)
        moved = x[self.name] + h * 0.5 * (x[self._velocity] + velocity)
        low, high = self.bounds
        within = (moved - low).apply("step") * (high - moved).apply("step")
        return {self.name: self._reflected(moved), self._velocity: velocity * (2 * within - 1)}

    def diffusion(self, trace: Trace) -> Node:
        """Return the size of its diffusion, which is 0 if it has a velocity."""
        return trace.graph.as_node(0) if self._unknown.curvature else self._scale(trace, "slope")

    def _next_velocity(self, trace: Trace, velocity: Node, h: Node) -> Node:
        curvature = self._scale(trace, "curvature")
        if not self._unknown.slope:
            return velocity + curvature * h**0.5 * trace.noise.normal()
        rate = curvature / self._scale(trace, "slope")
        variance = -(-2 * rate * h).apply("expm1") / (2 * rate)
        return (
            velocity * (-rate * h).apply("exp") + curvature * variance**0.5 * trace.noise.normal()
        )

    def _scale(self, trace: Trace, key: str) -> Node:
        if key in self._unknown.estimated:
            return trace.parameter(label_of(self.name, key))
        return trace.graph.as_node(getattr(self._unknown, key))

    def _reflected(self, value: Node) -> Node:
        low, high = self.bounds
        above_low = low + abs(value - low)
        return high - abs(high - above_low)
