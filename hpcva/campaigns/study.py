"""The campaign of a study: a task for each design and replicate, which keeps only its scores."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from hpcva.analysis.study import BAND_FIELDS, STATIC_FIELDS
from hpcva.analysis.study_fit.base import StudyFit
from hpcva.analysis.study_fit.exact import ExactStudyFit
from hpcva.arrays import Floats
from hpcva.campaigns.campaign import Index, Results, Work, each_missing, search_to_end
from hpcva.campaigns.designs import PreparedDesign, unpickled
from hpcva.campaigns.rivals import Rivals, answer_of
from hpcva.formats.toml.study.design import check_precision, refuse_quick, refuse_simulation
from hpcva.formats.toml.study.variants import Study, read_study
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.writing import to_text
from hpcva.inference.evidence import Evidence
from hpcva.launch.tasks import Checkpoint
from hpcva.posterior.forms import Form
from hpcva.problem.answer import Answer
from hpcva.problem.problem import Problem
from hpcva.search.anneal import Annealer, Origin
from hpcva.search.refine import Refiner
from hpcva.search.rung import Rung, Search
from hpcva.simulate.layout import Layout
from hpcva.solvers.protocol import Status, Tick
from hpcva.store.reader import Store
from hpcva.store.schema import OUTCOME, Field, Schema, outcome, outcome_without_rung

_JSON_FIELDS = ("faults", "answer")


class StudyCampaign:
    """The campaign of an input that has a [study] table. `read` reads its designs' inputs."""

    pending = staticmethod(each_missing)

    def __init__(
        self, name: str, document: Section, read: Callable[[list[Section]], list[PreparedDesign]]
    ) -> None:
        study = read_study(document)
        self.designs = read([design.document for design in study.designs])
        if not all(design.simulated for design in self.designs):
            refuse_simulation(document, study.quick, study.replicates)
        if study.quick and any(design.random for design in self.designs):
            refuse_quick(document)
        self._scorer = _Scorer(
            static=_union(design.static for design in self.designs),
            quantities=_union(design.quantities for design in self.designs),
            quick=study.quick,
            compared=len(self.designs) > 1,
        )
        check_precision(document, self._scorer.static)
        self._rivals = Rivals([] if study.quick else self.designs)
        self.schema = self._schema(name, document, study)

    def work(self, store: Store, first: Index) -> Work:
        design, replicate = first
        answers = self._rivals.answers_for(store, design, replicate)
        scorer = replace(self._scorer, data_mark=self._rivals.stored_mark(store, design, replicate))
        pickled = self.designs[design].pickled
        if self.designs[design].random:
            return partial(_fit_random_design, pickled, replicate, scorer)
        return partial(_fit_design, pickled, replicate, scorer, store.checkpoint(first), answers)

    def waiting(self, store: Store) -> bool:
        """Tell whether some tasks wait for their rivals' answers, and so need another round."""
        asked = store.done[:, : len(self.schema.coords["replicate"])]
        return self._rivals.exchange_answers(store) and not asked.all()

    def _schema(self, name: str, document: Section, study: Study) -> Schema:
        designs = self.designs
        by_design = {
            "design_setting": [design.setting for design in study.designs],
            "design_measured": ["\n".join(design.measured) for design in designs],
            "design_input": [design.input for design in designs],
            "data_checksum": [design.data_checksum for design in designs],
        }
        unused_rows = {str(entry): entry for design in designs for entry in design.unused_rows}
        return Schema(
            kind="study",
            name=name,
            input=to_text(document),
            index=("design", "replicate"),
            coords={
                "design": np.array([design.label for design in study.designs]),
                "replicate": np.arange(study.replicates),
                "static": np.array(self._scorer.static, dtype=str),
                "quantity": np.array(self._scorer.quantities),
            },
            fields=OUTCOME
            | dict.fromkeys(STATIC_FIELDS, Field(("static",)))
            | dict.fromkeys(BAND_FIELDS, Field(("quantity",)))
            | dict.fromkeys(Evidence._fields, Field(optional=True))
            | dict.fromkeys(_JSON_FIELDS, Field(dtype="str", fill="", optional=True)),
            constants={key: (("design",), np.array(values)) for key, values in by_design.items()},
            attrs={
                "solver": designs[0].solver,
                "cautions": _union(design.cautions for design in designs),
                "unused_rows": list(unused_rows.values()),
            },
        )


def _union(lists: Iterable[list[str]]) -> list[str]:
    """Return the distinct items of some lists, in the order in which they first appear."""
    return list(dict.fromkeys(chain.from_iterable(lists)))


@dataclass(frozen=True, kw_only=True)
class _Scorer:
    """The maker of each fit's record, whose arrays have a place for the names of all designs."""

    static: list[str]
    quantities: list[str]
    quick: bool
    compared: bool  # whether there are other designs, which may be rivals
    data_mark: float | None = None  # the mark that the store already has for these data

    def record(self, fit: StudyFit, truth: Floats | None, tick: Tick) -> dict[str, Any]:
        """Return the scores of a fit. What does not apply to it stays blank."""
        record = self.blank()
        places = [self.static.index(label) for label in fit.problem.static_labels]
        for key, values in self._static_values(fit, truth).items():
            record[key][places] = values
        if self.quick:
            return record
        tick()
        record["faults"] = json.dumps(fit.faults())
        if truth is not None:
            for name, error, coverage in fit.band_scores(truth):
                record["error"][self.quantities.index(name)] = error
                record["coverage"][self.quantities.index(name)] = coverage
        if self.compared:
            record |= fit.evidence()._asdict()
            if self.data_mark is not None:
                record["data_mark"] = self.data_mark
        return record

    def record_search(
        self, problem: Problem, search: Search, truth: Floats | None, tick: Tick
    ) -> dict[str, Any]:
        """Return the whole record of a finished search."""
        ending = outcome(search.lowest) | {"answer": search.answer}
        if search.lowest.status is Status.FAILED:
            return self.blank() | ending
        return self.record(ExactStudyFit(problem, search), truth, tick) | ending

    def blank(self) -> dict[str, Any]:
        record: dict[str, Any] = dict.fromkeys(Evidence._fields, np.nan)
        record |= {key: np.full(len(self.static), np.nan) for key in STATIC_FIELDS}
        record |= {key: np.full(len(self.quantities), np.nan) for key in BAND_FIELDS}
        return record | dict.fromkeys(_JSON_FIELDS, "")

    def _static_values(self, fit: StudyFit, truth: Floats | None) -> dict[str, Floats]:
        values = fit.static()
        if self.quick:  # its estimate is the truth itself
            values = {key: values[key] for key in ("sd", "identifiable")}
        if truth is not None:
            values["truth"] = Layout(fit.problem).values(truth).static
        return values


def _fit_design(
    pickled: bytes,
    replicate: int,
    scorer: _Scorer,
    so_far: Search,
    answers: Sequence[str] | None,
    tick: Tick,
) -> Results:
    """Fit one replicate of a design, from its own starts and its rivals' `answers`, and score it.

    If the answers are None, they are not all known yet, and the task ends at a checkpoint.
    """
    inputs = unpickled(pickled)
    problem, truth = inputs.replicate(replicate)
    if scorer.quick and truth is not None:
        yield scorer.record_search(
            problem, Search(best=_rung_at_truth(problem, truth)), truth, tick
        )
        return
    annealer = Annealer(problem)
    search = yield from search_to_end(annealer, tick, so_far)
    has_rivals = answers is None or len(answers) > 0
    if has_rivals and not search.answer:
        answer = answer_of(inputs.document, problem, search.lowest)
        search = replace(search, answer=answer.as_text())
    if answers is None:
        yield Checkpoint(search)
        return
    borrowed = [Answer.from_text(text) for text in answers]
    starts: list[Origin] = list(range(problem.ladder.paths))
    starts += [answer.values_in(problem) for answer in borrowed if answer.courses]
    search = yield from search_to_end(annealer, tick, search, starts)
    yield scorer.record_search(problem, search, truth, tick)


def _fit_random_design(pickled: bytes, replicate: int, scorer: _Scorer, tick: Tick) -> Results:
    """Fit one replicate of a random model, and score it. If it is stopped, it begins anew."""
    from hpcva.analysis.study_fit.random import RandomStudyFit  # which no other study needs
    from hpcva.inference.random.alone import fit_alone

    try:
        problem, truth = unpickled(pickled).replicate(replicate)
        fitted = fit_alone(problem, tick)
    except FloatingPointError as error:
        yield scorer.blank() | outcome_without_rung(Status.FAILED, str(error))
        return
    with np.errstate(all="ignore"):
        record = scorer.record(RandomStudyFit(fitted, tick), truth, tick)
    yield record | outcome_without_rung(fitted.status, action=fitted.cost)


def _rung_at_truth(problem: Problem, truth: Floats) -> Rung:
    """Return the truth as the ladder's last rung. A quick study needs only its curvature."""
    ladder = problem.ladder
    rung = Rung(len(ladder.betas) - 1, truth, Status.NOT_RUN)
    if ladder.open_ended:
        rung = replace(rung, model_precision=np.inf, form=Form.SHOOTING)
    else:
        rung = replace(rung, model_precision=ladder.model_precision(ladder.betas[-1]))
    return rung if problem.is_least_squares else Refiner(problem).with_fitted_variances(rung)
