"""What scores, tables and figures need of an estimate along time, whatever its kind of fit."""

from typing import Protocol

from hpcva.arrays import Floats
from hpcva.inference.identifiability import Information
from hpcva.inference.intervals import Band
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem


class EstimatedPaths(Protocol):
    """The states, time-varying unknowns and definitions of a fit, by name, at all points."""

    @property
    def problem(self) -> Problem: ...

    @property
    def bands(self) -> dict[str, Band]: ...

    @property
    def truths(self) -> dict[str, Floats]:
        """A twin's true values. Measured data have none."""

    @property
    def information(self) -> dict[str, Information]:
        """The points at which the data inform each time-varying unknown."""

    @property
    def fitted(self) -> dict[str, tuple[Observations, Floats]]:
        """The rows of each measurement, and the model's values for them."""
