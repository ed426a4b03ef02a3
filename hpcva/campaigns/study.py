"""A study: one task for each design and noise replicate, which keeps only its scores."""

import zlib
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hpcva.analysis.scores import coverage, relative_error
from hpcva.analysis.study import OF_QUANTITY, OF_STATIC
from hpcva.arrays import Floats
from hpcva.campaigns.campaign import Index, Problem, Results, Work, each_missing, searched
from hpcva.errors import suggest
from hpcva.formats.toml.document import to_text
from hpcva.formats.toml.inputs import Inputs
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.study import read_study
from hpcva.search.anneal import Rung, Search
from hpcva.solvers.protocol import Status, Tick
from hpcva.store.reader import Store
from hpcva.store.schema import OUTCOME, Field, Schema, outcome


class StudyCampaign:
    pending = staticmethod(each_missing)

    def __init__(self, name: str, document: Section, read: Callable[[Section], Inputs]) -> None:
        study, section = read_study(document), document.table("study")
        self.designs, self._quick = [read(design.document) for design in study.designs], study.quick
        measured = any(design.twin is None for design in self.designs)
        if measured and (study.quick or study.replicates > 1):
            key = "quick" if study.quick else "replicates"
            raise section.error(key, "needs a [twin] to simulate. With measured data, remove it.")
        models = [design.setup.model for design in self.designs]
        self._static = list(dict.fromkeys(name for model in models for name in model.static))
        self._quantities = list(
            dict.fromkeys(n for m in models for n in (*m.dynamic, *m.definitions))
        )
        for key in study.precision:
            if key not in self._static:
                raise section.table("precision").error(
                    key, f"is not a static unknown. {suggest(key, self._static)}"
                )
        described = {
            "design_setting": [design.setting for design in study.designs],
            "design_measured": [
                "\n".join(m.name for m in d.setup.measurements) for d in self.designs
            ],
            "design_input": [to_text(design.document) for design in self.designs],
            "data_checksum": [_checksum(design) for design in self.designs],
        }
        self.schema = Schema(
            kind="study",
            name=name,
            input=to_text(document),
            index=("design", "replicate"),
            coords={
                "design": np.array([design.label for design in study.designs]),
                "replicate": np.arange(study.replicates),
                "static": np.array(self._static, dtype=str),
                "quantity": np.array(self._quantities),
            },
            fields=OUTCOME
            | dict.fromkeys(OF_STATIC, Field(("static",)))
            | dict.fromkeys(OF_QUANTITY, Field(("quantity",))),
            constants={key: (("design",), np.array(values)) for key, values in described.items()},
            attrs={"solver": self.designs[0].setup.ladder.solver},
        )

    def work(self, store: Store, first: Index) -> Work:
        design = self.designs[first[0]]
        data, truth = design.replicate(first[1])
        vector = None if truth is None else truth.vector
        problem, so_far = Problem.of(design.document, data), store.checkpoint(first)
        return partial(_trial, problem, so_far, vector, self._quick, self._static, self._quantities)


def _checksum(design: Inputs) -> int:
    """Of the numbers that came from files. A twin's data follow from its input."""
    arrays = vars(design.data).values() if design.twin is None else [design.data.guess]
    return zlib.crc32(b"".join(values.tobytes() for values in arrays))


def _trial(
    problem: Problem,
    so_far: Search,
    truth: Floats | None,
    quick: bool,
    static: Sequence[str],
    quantities: Sequence[str],
    tick: Tick,
) -> Results:
    """Estimate and then score; or if `quick`, only ask how sharp the action is at the truth."""
    setup, ladder = problem.setup, problem.setup.ladder
    if quick and truth is not None:
        rung = Rung(len(ladder.betas) - 1, truth, Status.NOT_RUN)
    else:
        rung = yield from searched(problem.annealer, tick, so_far)
    scores = {name: np.full(len(static), np.nan) for name in OF_STATIC}
    scores |= {name: np.full(len(quantities), np.nan) for name in OF_QUANTITY}
    if rung.status is not Status.FAILED:
        laplace = problem.laplace(rung)
        whole, last = laplace.unknowns, slice(laplace.layout.path_size, None)
        vectors = {"sd": whole.sd, "identifiable": laplace.determined, "truth": truth}
        if not quick:
            vectors |= {"estimate": whole.estimate, "lower": whole.lower, "upper": whole.upper}
        for key, vector in vectors.items():
            if vector is not None:
                scores[key][[static.index(name) for name in setup.model.static]] = vector[last]
        tick()
        if truth is not None and not quick:
            for name, values in laplace.quantities(truth).items():
                band, at = laplace.bands[name], quantities.index(name)
                if (error := relative_error(band.estimate, values)) is not None:
                    scores["error"][at], scores["coverage"][at] = error, coverage(band, values)
    yield {**outcome(rung), **scores}
