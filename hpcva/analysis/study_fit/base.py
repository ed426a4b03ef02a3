"""What a study asks of a fit, whether its model is exact or random."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from hpcva.analysis.scores import coverage, relative_error
from hpcva.arrays import Floats
from hpcva.inference.evidence import Evidence
from hpcva.inference.extended_vector import ExtendedVector
from hpcva.inference.intervals import Band
from hpcva.problem.problem import Problem
from hpcva.simulate.layout import Layout


class StudyFit(ABC):
    """One fit of a study."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def static(self) -> dict[str, Floats]:
        """Return the estimate, SD, interval and identifiability of the static unknowns."""

    @abstractmethod
    def bands(self) -> dict[str, Band]:
        """Return the band of every state, time-varying unknown and definition."""

    @abstractmethod
    def faults(self) -> dict[str, list[str]]:
        """Return the codes of the warnings on this fit, each with the names that it concerns."""

    @abstractmethod
    def evidence(self) -> Evidence:
        """Return the scores by which it is compared with its rivals."""

    def band_scores(self, truth: Floats) -> Iterator[tuple[str, float, float]]:
        """Yield each quantity's name, its error in its worst group, and its band's coverage.

        A quantity whose truth is always zero has no relative error, and is left out.
        """
        groups = self.problem.points
        bands = self.bands()
        for name, values in ExtendedVector(Layout(self.problem)).quantities(truth).items():
            if name in self.problem.added_states:
                continue
            band = bands[name]
            errors = [relative_error(band.estimate[points], values[points]) for points in groups]
            if known := [error for error in errors if error is not None]:
                yield name, max(known), coverage(band, values)
