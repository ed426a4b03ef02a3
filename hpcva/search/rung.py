"""The result of one step of the ladder, and how far a search has come."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.forms import Form
from hpcva.solvers.incumbent import Incumbent
from hpcva.solvers.protocol import Status


@dataclass(frozen=True)
class Rung:
    """A path's result at one β.

    A path that enters higher up waits there for the ladder, and one that has finished stays where
    it ended. If a problem is no sum of squares, the ladder is that of its Gaussian surrogate, and
    the end of a path is refined.

    Attributes:
        index: Its place on the ladder.
        z: The vector of the path and the unknowns.
        status: How the solve ended.
        action: The action at z, with this β's R_f. The next two are parts of it.
        measurement_error: The part that comes from the data.
        model_error: The part that comes from the equations.
        iterations: The solvers' iterations for this rung.
        seconds: The time that this rung took.
        cause: Why it failed, if it did.
        model_precision: The R_f at which it was solved, which need not be this β's.
        form: How the path is held to the model.
        finished: Whether the model holds, so that no higher rung is needed.
        variances: The estimates of the variance parameters, once it is refined.
        score: What takes the action's place once it is refined, when each path has its own weights.
    """

    index: int
    z: Floats
    status: Status
    action: float = np.nan
    measurement_error: float = np.nan
    model_error: float = np.nan
    iterations: int = 0
    seconds: float = 0.0
    cause: str = ""
    model_precision: float = np.nan
    form: Form = Form.COLLOCATION
    finished: bool = False
    variances: tuple[float, ...] = ()
    score: float = np.nan

    @property
    def ended(self) -> bool:
        """Whether the path's later rungs only repeat this one."""
        return self.finished or self.status is Status.FAILED

    @property
    def integrated(self) -> bool:
        """Whether its steps are the integrator's, whatever the scheme."""
        return self.form is not Form.COLLOCATION

    @property
    def refined(self) -> bool:
        return not np.isnan(self.score)

    @property
    def merit(self) -> float:
        """What its minimum is compared by. Lower is better."""
        return self.score if self.refined else self.action

    def after(self, earlier: Self) -> Self:
        """Return this rung, counting also the iterations of an `earlier` one that led to it."""
        return replace(self, iterations=earlier.iterations + self.iterations)


@dataclass(frozen=True)
class Search:
    """How far a search over several paths has come, which is all that it needs to go on.

    Attributes:
        path: The number of the path in hand.
        recent: That path's last few rungs.
        best: The lowest end of the earlier paths.
        others: The other places at which they ended, lowest first.
        repeats: How many more of them ended as low as the best.
        answer: In a study, once its own paths have all ended, what its rivals start from.
        incumbents: In an anneal, the lowest points of the rung in hand, which only reports use.
    """

    path: int = 0
    recent: tuple[Rung, ...] = ()
    best: Rung | None = None
    others: tuple[Rung, ...] = ()
    repeats: int = 0
    answer: str = ""
    incumbents: Mapping[str, Incumbent] = field(default_factory=dict)

    @property
    def lowest(self) -> Rung:
        """The lowest end, once at least one path has ended."""
        assert self.best is not None
        return self.best

    @property
    def minima(self) -> tuple[Rung, ...]:
        """The distinct ends of the paths so far, lowest first."""
        return () if self.best is None else (self.best, *self.others)

    @property
    def lucky(self) -> bool:
        """Whether one path alone found the lowest minimum, while others found higher ones."""
        return bool(self.others) and not self.repeats
