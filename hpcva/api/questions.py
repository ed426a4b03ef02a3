"""The answers to a fit's questions: a `Prediction`, and a `MeasurementPlan`."""

import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from hpcva.analysis import questions
from hpcva.analysis.diagnosis.finding import Finding
from hpcva.analysis.diagnosis.questions import diagnose_plan, diagnose_prediction, draws_of
from hpcva.api.fit_warnings import warned_fit
from hpcva.campaigns.workers import ranks_as_workers
from hpcva.errors import HpcvaError, InputError, Stopped
from hpcva.files import Output, is_stream, write_outputs
from hpcva.formats.toml.questions.plan import read_plan
from hpcva.formats.toml.questions.prediction import read_prediction
from hpcva.formats.toml.questions.scenarios import question_file
from hpcva.formats.toml.syntax.section import Section
from hpcva.inference.workers import Workers
from hpcva.launch.dispatcher import Dispatcher
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Brief, Question
from hpcva.report import style
from hpcva.report.anneal.warnings import log_warnings
from hpcva.report.questions import plan, prediction
from hpcva.report.questions.warnings import question_warnings
from hpcva.report.remarks import coded
from hpcva.report.report import as_png
from hpcva.report.table import TextTable, as_csv, as_text
from hpcva.store.paths import Paths
from hpcva.store.random import StoredFit
from hpcva.store.reader import Store

if TYPE_CHECKING:
    import pandas
    import xarray

log = logging.getLogger(__name__)

Questions = str | os.PathLike[str] | Mapping[str, Any]  # a file, or the same keys


class Answer(ABC):
    """What a fit says to a file of questions.

    Attributes:
        warnings: Those of the fit and of the answer, each with its `code` and its `text`.
    """

    _kind: str

    def __init__(
        self, store: Store, source: Questions, dispatcher: Dispatcher, label: Path | None = None
    ) -> None:
        """Answer on all the ranks. Warnings name the fit by its `label`, if not by its store."""
        keys = self._keys(source)
        stored = StoredFit(store) if store.kind == "random" else Paths(store)
        self._fit = stored.problem
        self._question, asked = self._read(keys, store.document, self._fit)
        self._asked = self._kind if isinstance(source, Mapping) else Path(source).stem
        self._name = store.name
        self._path = store.path.resolve()
        fit, self.warnings = warned_fit(stored, label)
        try:
            with _working(dispatcher) as workers:
                warnings = question_warnings(self._work_out(fit, asked, workers))
        except InputError as error:  # Some faults of a file show only in the draws.
            raise InputError(f"{keys.origin().label}: {error.message}") from None
        log_warnings(Path(keys.origin().label), warnings)
        self.warnings += coded(warnings)

    @classmethod
    def check(cls, document: Section, problem: Problem, source: Questions) -> None:
        """Raise InputError if the questions do not suit an input, before that is fitted in vain."""
        cls._read(cls._keys(source), document, problem)

    @property
    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """The dictionary that the command prints with --json."""

    @property
    def table(self) -> "pandas.DataFrame":
        """The table that `save` writes."""
        import pandas

        table = self._table()
        return pandas.DataFrame(table.rows, columns=table.header)

    def figure(self) -> Figure:
        with style.styled():
            return self._figure()

    def save(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write the table and, beside it, the figure. Return the table's path.

        By default they lie beside the store, under its name and that of the questions. They replace
        nothing but unedited answers to questions of the same name.
        """
        store = self._path
        path = store.with_name(f"{store.stem}_{self._asked}.csv") if path is None else Path(path)
        if path.suffix == ".png":
            raise InputError(
                f"{path}: that is the figure's name. Name the table, as in answer.csv."
            )
        purpose = f"the answer to {self._asked}"
        outputs = [Output(path, as_csv(self._table()), purpose)]
        if not is_stream(path):
            figure = as_png(self.figure())
            outputs.append(Output(path.with_suffix(".png"), figure, f"the figure of {purpose}"))
        write_outputs(outputs)
        log.info("Wrote %s.", " and ".join(str(output.path) for output in outputs))
        return path

    @classmethod
    def _keys(cls, source: Questions) -> Section:
        if not isinstance(source, str | os.PathLike | Mapping):
            raise InputError(f"{cls._kind}: give a file's path, or its keys as a dictionary.")
        return question_file(source if isinstance(source, Mapping) else Path(source), cls._kind)

    @staticmethod
    @abstractmethod
    def _read(section: Section, document: Section, fit: Problem) -> tuple[Question, Any]:
        """Return the question, and what else the keys ask."""

    @abstractmethod
    def _work_out(self, fit: questions.Fit, asked: Any, workers: Workers) -> Iterable[Finding]:
        """Find the answer, and return what is wrong with it."""

    @abstractmethod
    def _table(self) -> TextTable: ...

    @abstractmethod
    def _figure(self) -> Figure: ...


class Prediction(Answer):
    """The outcomes of some scenarios, which `Result.predict` makes."""

    _kind = "questions"
    _read = staticmethod(read_prediction)

    @property
    def summary(self) -> dict[str, Any]:
        return prediction.prediction_summary(self._question, self._predicted)

    @property
    def sampling(self) -> dict[str, Any]:
        """How the draws were taken: `method`, `count`, `effective`, `r_hat` and `precision`."""
        facts = {key: getattr(self._draws, key) for key in ("count", "effective", "r_hat")}
        return {
            "method": str(self._draws.method),
            **facts,
            "precision": float(self._predicted.errors.max()),
        }

    def draws(self) -> "xarray.Dataset":
        """Return each `value` and `change` by scenario, outcome and draw, with its `weight`."""
        import xarray

        dims = ("scenario", "outcome", "draw")
        variables = {
            "value": (dims, self._predicted.joined("values")),
            "change": (dims, self._predicted.joined("changes")),
            "weight": (dims[-1:], self._predicted.weights),
        }
        labels = {
            "scenario": [scenario.name for scenario in self._question.scenarios],
            "outcome": [outcome.label for outcome in self._question.outcomes],
        }
        return xarray.Dataset(variables, labels)

    def __str__(self) -> str:
        table = prediction.prediction_table(self._fit, self._question, self._predicted, dated=True)
        facts = self.sampling
        return (
            f"{as_text(table)}\nFrom {facts['count']:,} draws ({facts['method']}). Chance moves "
            f"each number by about {facts['precision']:.1%} of its interval's width, or less.\n"
        )

    def _work_out(
        self, fit: questions.Fit, asked: float | None, workers: Workers
    ) -> Iterable[Finding]:
        self._predicted = questions.predict(fit, self._question, asked, workers)
        self._draws = draws_of(self._question, self._predicted)
        return diagnose_prediction(self._question, self._predicted, self._draws)

    def _table(self) -> TextTable:
        return prediction.prediction_table(self._fit, self._question, self._predicted, dated=False)

    def _figure(self) -> Figure:
        return prediction.prediction_figure(self._name, self._fit, self._question, self._predicted)


class MeasurementPlan(Answer):
    """The measurements that are worth taking, which `Result.plan` chooses."""

    _kind = "plan"
    _read = staticmethod(read_plan)

    @property
    def summary(self) -> dict[str, Any]:
        return plan.plan_summary(self._fit, self._question, self._planned)

    def __str__(self) -> str:
        measurements = self._table()
        targets = plan.targets_table(self._fit, self._question, self._brief, self._planned)
        first = as_text(measurements) if measurements.rows else "No measurement is worth taking.\n"
        return f"{first}\n{as_text(targets)}"

    def _work_out(self, fit: questions.Fit, asked: Brief, workers: Workers) -> Iterable[Finding]:
        self._brief = asked
        self._planned = questions.plan(fit, self._question, asked, workers)
        return diagnose_plan(self._question, asked, self._planned)

    def _table(self) -> TextTable:
        return plan.measurements_table(self._fit, self._question, self._planned)

    def _figure(self) -> Figure:
        return plan.plan_figure(self._name, self._fit, self._question, self._brief, self._planned)


@contextmanager
def _working(dispatcher: Dispatcher) -> Iterator[Workers]:
    """Share the enclosed work among the ranks. If it is stopped, there is nothing to resume."""
    try:
        with ranks_as_workers(dispatcher) as workers:
            yield workers
    except Stopped as stop:
        raise HpcvaError(
            f"Stopped early by {stop.reason}, with no answer. Allow more time or more ranks. For a "
            "prediction, hpcva sample can take the draws first, and resumes."
        ) from None
