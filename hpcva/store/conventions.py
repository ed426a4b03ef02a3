"""How a store's input is read, where that is not as a new input would be."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from hpcva.formats.toml.model.noise import given_normal
from hpcva.formats.toml.model.problem import read_declared_problem, read_problem
from hpcva.formats.toml.syntax.document import override
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.measurements import Measurement
from hpcva.problem.problem import Problem

_ATTRIBUTE = "conventions"


@dataclass(frozen=True)
class Conventions:
    """The rules under which a store's results were computed. A new store has the defaults.

    A stored result is a minimum of the problem as it was posed then, and has to be analysed and
    continued as one. The rules are an attribute of the store, under the names of these fields.

    Attributes:
        anneal: Keys of [anneal] that stand wherever an input of this store leaves them out.
        exempt: Arrays and dotted keys in which an input may differ, and still resume the store.
        sigmas_from_data: Whether a given sigma takes its level from the data, not the model.
        totals_as_given: Whether totals count as independent even if they overlap, and a map's
            are read where each step ends.
        thresholds_ignored: Whether the crossings of a step() of a state go unlocated.
        switches_at_nodes: Whether step() is only evaluated at the nodes, and never located.
    """

    anneal: Mapping[str, Any] = field(default_factory=dict)
    exempt: Sequence[str] = ()
    sigmas_from_data: bool = False
    totals_as_given: bool = False
    thresholds_ignored: bool = False
    switches_at_nodes: bool = False

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> Self:
        return cls(**attributes.get(_ATTRIBUTE, {}))

    def as_attributes(self) -> dict[str, Any]:
        return {_ATTRIBUTE: asdict(self)}

    def spelt_out(self, document: Section) -> Section:
        """Return an input with the keys of `anneal` that it lacks, or itself if it lacks none."""
        given = document.table("anneal")
        missing = [
            (("anneal", key), value) for key, value in self.anneal.items() if key not in given
        ]
        return override(document, missing, document.origin()) if missing else document

    def read_problem(self, document: Section) -> Problem:
        """Return the problem of an input under these rules, without its data and its meshes."""
        if self.switches_at_nodes:
            problem = read_declared_problem(document)
        else:
            problem = read_problem(document, self.thresholds_ignored)
        return replace(problem, measurements=tuple(map(self._measurement, problem.measurements)))

    def _measurement(self, measurement: Measurement) -> Measurement:
        if self.sigmas_from_data:
            measurement = replace(measurement, is_least_squares=given_normal(measurement))
        if self.totals_as_given:
            measurement = replace(measurement, independent=True, flow=False)
        return measurement
