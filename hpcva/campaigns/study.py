"""A study: one task for each design and noise replicate, which keeps only its scores."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hpcva.analysis.evidence import Evidence, evidence
from hpcva.analysis.laplace import Laplace
from hpcva.analysis.scores import coverage, relative_error
from hpcva.analysis.study import OF_QUANTITY, OF_STATIC
from hpcva.campaigns.campaign import Index, Results, Work, each_missing, searched
from hpcva.campaigns.designs import Design, unpickled
from hpcva.errors import suggest
from hpcva.formats.toml.document import to_text
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.study import read_study
from hpcva.search.anneal import Annealer
from hpcva.search.refine import Refiner
from hpcva.search.rung import Rung, Search
from hpcva.solvers.protocol import Status, Tick
from hpcva.store.reader import Store
from hpcva.store.schema import OUTCOME, Field, Schema, outcome


class StudyCampaign:
    pending = staticmethod(each_missing)

    def __init__(
        self, name: str, document: Section, read: Callable[[list[Section]], list[Design]]
    ) -> None:
        study, section = read_study(document), document.table("study")
        self.designs, self._quick = read([design.document for design in study.designs]), study.quick
        measured = not all(design.simulated for design in self.designs)
        if measured and (study.quick or study.replicates > 1):
            key = "quick" if study.quick else "replicates"
            raise section.error(key, "needs a [twin] to simulate. With measured data, remove it.")
        self._static = list(dict.fromkeys(n for d in self.designs for n in d.static))
        self._quantities = list(dict.fromkeys(n for d in self.designs for n in d.quantities))
        for key in study.precision:
            if not any(key in (label, label.partition("[")[0]) for label in self._static):
                raise section.table("precision").error(
                    key, f"is not a static unknown. {suggest(key, self._static)}"
                )
        described = {
            "design_setting": [design.setting for design in study.designs],
            "design_measured": ["\n".join(design.measured) for design in self.designs],
            "design_input": [design.input for design in self.designs],
            "data_checksum": [design.checksum for design in self.designs],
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
            | dict.fromkeys(OF_QUANTITY, Field(("quantity",)))
            | dict.fromkeys(Evidence._fields, Field(optional=True)),
            constants={key: (("design",), np.array(values)) for key, values in described.items()},
            attrs={
                "solver": self.designs[0].solver,
                "cautions": list(dict.fromkeys(c for d in self.designs for c in d.cautions)),
            },
        )

    def work(self, store: Store, first: Index) -> Work:
        design, so_far = self.designs[first[0]].pickled, store.checkpoint(first)
        labels = self._static, self._quantities
        return partial(
            _trial, design, first[1], so_far, self._quick, len(self.designs) > 1, *labels
        )


def _trial(
    design: bytes,
    replicate: int,
    so_far: Search,
    quick: bool,
    rivals: bool,
    static: Sequence[str],
    quantities: Sequence[str],
    tick: Tick,
) -> Results:
    """Estimate and then score; or if `quick`, only ask how sharp the action is at the truth."""
    problem, truth = unpickled(design).replicate(replicate)
    if quick and truth is not None:
        ladder = problem.ladder
        stiffness = np.inf if ladder.open_ended else ladder.stiffness(ladder.betas[-1])
        rung = Rung(len(ladder.betas) - 1, truth, Status.NOT_RUN, stiffness=stiffness)
        rung = rung if problem.plain else Refiner(problem).about(rung)
    else:
        rung = yield from searched(Annealer(problem), tick, so_far)
    scores = {name: np.full(len(static), np.nan) for name in OF_STATIC}
    scores |= {name: np.full(len(quantities), np.nan) for name in OF_QUANTITY}
    judged = dict.fromkeys(Evidence._fields, np.nan)
    if rung.status is not Status.FAILED:
        laplace = Laplace.at_rung(problem, rung)
        judged = evidence(laplace)._asdict() if rivals and not quick else judged
        at = laplace.layout.static
        whole = laplace.unknowns[at]
        found = {"identifiable": laplace.determined[at] * 1.0}
        found |= {"sd": whole.sd} if quick else vars(whole)
        if truth is not None:
            found["truth"] = laplace.layout.values(truth).static
        for key, values in found.items():
            scores[key][[static.index(label) for label in problem.static_labels]] = values
        tick()
        if truth is not None and not quick:
            for name, values in laplace.quantities(truth).items():
                band, column = laplace.bands[name], quantities.index(name)
                errors = [relative_error(band.estimate[own], values[own]) for own in problem.points]
                if errors := [error for error in errors if error is not None]:
                    scores["error"][column] = max(errors)  # in the worst group
                    scores["coverage"][column] = coverage(band, values)
    yield {**outcome(rung), **scores, **judged}
