"""The incumbents of a solve: the lowest points so far, which are stored if it is cut short.

Solvers `offer` their points to their `Tick`. That changes nothing in the solve itself.
"""

from collections.abc import Mapping
from typing import NamedTuple

from hpcva.arrays import Floats
from hpcva.posterior.evaluation import Evaluation
from hpcva.posterior.posterior import Posterior
from hpcva.solvers.protocol import Tick


class Incumbent(NamedTuple):
    """The lowest value of one objective, at z. Only the unknowns and initial values in z count."""

    value: float
    z: Floats


class IncumbentKeeper:
    """A `Tick` that keeps the lowest point of each objective, since their values do not compare.

    Attributes:
        incumbents: Those points, by the objectives' names.
    """

    def __init__(self, tick: Tick, earlier: Mapping[str, Incumbent]) -> None:
        self._tick = tick
        self.incumbents = dict(earlier)

    def __call__(self) -> None:
        self._tick()

    def offer(self, objective: str, z: Floats, value: float) -> None:
        if objective not in self.incumbents or value < self.incumbents[objective].value:
            self.incumbents[objective] = Incumbent(value, z.copy())


def offer(tick: Tick, posterior: Posterior, at: Evaluation) -> None:
    """Show a finite evaluation of a posterior to a tick, if that keeps incumbents."""
    if isinstance(tick, IncumbentKeeper):
        path = "run" if posterior.model_holds_exactly else "path"
        noise = "normal" if posterior.problem.is_least_squares else "stated"
        tick.offer(f"{path} with {noise} noise", at.z, at.value)
