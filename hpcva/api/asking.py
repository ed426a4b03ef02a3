"""Rank 0's part of `hpcva predict` and `hpcva plan`, which may have to fit an input first."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcva.api.experiment import input_document, load_on, run_on
from hpcva.api.questions import Answer
from hpcva.errors import InputError
from hpcva.formats.toml.model.workload import kind_of
from hpcva.launch.dispatcher import Dispatcher
from hpcva.store.reader import open_store

_RESULTS = Path("results")


def answer_on(
    dispatcher: Dispatcher,
    kind: type[Answer],
    fit: Path,
    questions: Path,
    overrides: Mapping[str, Any],
) -> tuple[Answer, Path | None]:
    """Return the answer of a store or of an input, and for an input where to save it.

    An input's fit is not kept. So it can be by the banded solver, which is the quickest, without
    standing in the way of the input's own run.
    """
    if fit.suffix != ".toml":
        if overrides:
            raise InputError(
                f"--set changes an input, and {fit} is a store. Name its input instead."
            )
        return kind(open_store(fit), questions, dispatcher), None
    document = input_document(fit, overrides)
    if "study" in document or "backtest" in document:
        raise document.error(
            kind_of(document), "a question is asked of one fit. Remove this table."
        )
    if "solver" not in document.table("anneal"):
        overrides = {**overrides, "anneal.solver": "banded"}
    with dispatcher.stop_request.interrupting():
        (experiment,) = load_on(dispatcher, [fit], overrides, None)
        inputs = experiment._plan.design(0)
        kind.check(inputs.document, inputs.problem, questions)
    with tempfile.TemporaryDirectory() as folder:
        (store,) = run_on(dispatcher, [experiment], Path(folder), overwrite=False)
        answer = kind(open_store(store), questions, dispatcher, label=fit)
    return answer, _RESULTS / f"{fit.stem}_{questions.stem}.csv"
