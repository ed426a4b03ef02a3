"""The exchange of answers among the designs of a study that fit the same data.

Each such design first searches by itself. Its task then ends at a checkpoint that holds its answer,
and in a second round it also starts from the answers of the others. Only first answers are passed
on, and a finished task keeps its own in the store. So no result depends on the order of the tasks.
"""

from collections.abc import Sequence

import numpy as np

from hpcva.analysis.ranking import same_data
from hpcva.campaigns.designs import PreparedDesign
from hpcva.formats.toml.study.design import known_parameters
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.answer import Answer, Course
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung
from hpcva.simulate.layout import Layout
from hpcva.solvers.protocol import Status
from hpcva.store.reader import Store

_MOST_DONORS = 16  # so that the cost of a long list of varied values does not grow as its square


class Rivals:
    """The designs that fit the same data, and the donors from whose answers each of them starts.

    Designs that differ only in how they search exchange nothing, or they could not be compared.
    Nor does a random model, whose search takes no start from outside.
    """

    def __init__(self, designs: Sequence[PreparedDesign]) -> None:
        self._donors: dict[int, list[int]] = {}
        self._same_data: dict[int, list[int]] = {}
        marks = np.array([design.data_mark for design in designs])
        for rows in same_data(marks[:, None]):
            exact = [row for row in rows if not designs[row].random]
            for row in rows:
                self._same_data[row] = rows
                problem = designs[row].problem_checksum
                others = [n for n in exact if designs[n].problem_checksum != problem]
                if others and row in exact:
                    self._donors[row] = _nearest(others, row)
        self._store: Store | None = None
        self._answers: dict[tuple[int, ...], str] = {}  # by design and replicate, in that store
        self._marks = np.empty((0, 0))  # likewise

    def exchange_answers(self, store: Store) -> bool:
        """Tell whether any answers are exchanged. A store with no field for them goes without."""
        return bool(self._donors) and "answer" in store

    def answers_for(self, store: Store, design: int, replicate: int) -> list[str] | None:
        """Return the answers that a task starts from, or None if some are still to be found.

        The answers of all designs with the same data are read before any of their tasks is handed
        out, because a task that finishes removes its checkpoint.
        """
        if design not in self._donors or not self.exchange_answers(store):
            return []
        self._read(store)
        for rival in self._same_data[design]:
            if (rival, replicate) not in self._answers:
                self._answers[rival, replicate] = store.checkpoint((rival, replicate)).answer
        answers = [self._answers[donor, replicate] for donor in self._donors[design]]
        return answers if all(answers) else None

    def stored_mark(self, store: Store, design: int, replicate: int) -> float | None:
        """Return the mark that a finished rival has for a task's data, if there is one.

        The task takes it over, since the release that began the store may mark data otherwise.
        """
        if design not in self._same_data or "data_mark" not in store:
            return None
        self._read(store)
        marks = self._marks[self._same_data[design], replicate]
        return next(iter(marks[np.isfinite(marks)].tolist()), None)

    def _read(self, store: Store) -> None:
        """Read the answers and the marks of the finished tasks, once in each round."""
        if store is self._store:
            return
        self._store = store
        self._marks = store.read("data_mark")
        if "answer" in store:
            stored = np.ndenumerate(store.read("answer"))
            self._answers = {index: text for index, text in stored if text}


def _nearest(rows: list[int], row: int) -> list[int]:
    """Return the designs nearest to one in the input, which are likely to be the most alike."""
    by_distance = sorted(rows, key=lambda other: abs(other - row))
    return sorted(by_distance[:_MOST_DONORS])


def answer_of(document: Section, problem: Problem, rung: Rung) -> Answer:
    """Return all that decides a rung's path: its unknowns, initial values and known parameters.

    Another design may estimate a parameter that is known in this one, and then starts at its value.
    """
    if rung.status is Status.FAILED:
        return Answer({}, {})
    layout = Layout(problem)
    states = problem.model.states
    unknowns = Answer.from_values(problem, layout.values(rung.z))
    initial = layout.natural(rung.z, states, layout.nodes.first)
    courses = {}
    for group, values in zip(problem.groups, initial, strict=True):
        first = {name: Course(group.times[:1], values[[i]]) for i, name in enumerate(states)}
        courses[group.label] = {**unknowns.courses[group.label], **first}
    return Answer(known_parameters(document) | dict(unknowns.constants), courses)
