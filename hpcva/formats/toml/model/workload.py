"""The kind of campaign that an input describes, and its number of tasks.

This module imports none of the numerics, so rank 0 can set other ranks going before it has them.
"""

import math
import re

from hpcva.errors import InputError
from hpcva.formats.toml.syntax.section import Section

DEFAULT_PATHS = 20  # two rounds of the varied starts
MAX_PATHS = 100_000
_MANY_EQUATIONS = 100  # beyond which a path by Ipopt takes too long to wait for
_MAX_RANKS_PER_PATH = 10_000  # far more than one factorisation can keep busy
_ANY_COUNT = 2**62  # the study's own reader has the true limit


def kind_of(document: Section) -> str:
    """Return "study", "backtest" or "anneal"."""
    return next((kind for kind in ("study", "backtest") if kind in document), "anneal")


def may_be_random(document: Section) -> bool:
    """Return whether an input is one fit, and has a key that can make its model random."""
    try:
        model = document.table("model")
        noisy = any("noise" in flow for _, flow in model.table("flows").tables())
        abrupt = model.flag("discrete") and (has_when(document) or _calls_step(document))
    except InputError:  # which is left for the reader to tell
        return False
    keys = any(key in model for key in ("demographic", "diffusion", "euler"))
    return kind_of(document) == "anneal" and (noisy or keys or abrupt)


def has_when(document: Section) -> bool:
    """Return whether an event of any group has a condition."""
    owners = [document, *(entry for _, entry in document.table("group").tables())]
    return any("when" in event for owner in owners for _, event in owner.table("events").tables())


def _calls_step(document: Section) -> bool:
    return _calls("step", [document.table(name).values for name in ("model", "parameters")])


def _calls(function: str, value: object) -> bool:
    """Return whether any text in a value, however deeply it is held, calls a function."""
    if isinstance(value, str):
        return function in value and re.search(rf"\b{function}\s*\(", value) is not None
    if isinstance(value, dict):
        value = list(value.values())
    return isinstance(value, list) and any(_calls(function, item) for item in value)


def may_have_delay(document: Section) -> bool:
    """Return whether an input has a reporting delay, or a `delay()` in any expression."""
    series = document.table("measurements").tables()
    return any("delay" in entry for _, entry in series) or _calls("delay", document.values)


def outgrows_ipopt(document: Section) -> bool:
    """Return whether an input's model has indices, or many equations and flows."""
    model = document.table("model")
    count = len(model.table("equations").values) + len(model.table("flows").values)
    return "indices" in model or count > _MANY_EQUATIONS


def read_paths(anneal: Section) -> int:
    return anneal.integer("paths", DEFAULT_PATHS, 1, MAX_PATHS)


def ranks_per_path(document: Section) -> int:
    """Return how many ranks share each task. It is no part of the problem, or of its results."""
    return read_ranks_per_path(document.table("anneal"))


def read_ranks_per_path(anneal: Section) -> int:
    return anneal.integer("ranks_per_path", 1, 1, _MAX_RANKS_PER_PATH)


def least_tasks(document: Section) -> int:
    """Return a number of tasks that a new store of this input has at least."""
    kind = kind_of(document)
    if kind == "anneal":
        return read_paths(document.table("anneal"))
    if kind == "backtest":  # its dates are not known before its timeline is read
        return 1
    study = document.table("study")
    cases = max(len(list(study.table("cases").tables())), 1)
    subsets = max(2 ** len(study.texts("subsets")) - 1, 1)
    replicates = 1 if study.flag("quick") else study.integer("replicates", 1, 1, _ANY_COUNT)
    return cases * _combinations(study.table("vary")) * subsets * replicates


def _combinations(vary: Section) -> int:
    """Return the number of combinations of the values that are listed under a table."""
    return math.prod(
        _combinations(vary.table(key)) if isinstance(values, dict) else len(vary.array(key))
        for key, values in vary.values.items()
    )
