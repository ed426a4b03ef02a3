"""What an input will ask of the ranks, as far as that shows before the numerics are loaded."""

from hpcva.errors import InputError
from hpcva.formats.toml.model.workload import kind_of, least_tasks, may_be_random, ranks_per_path
from hpcva.formats.toml.syntax.section import Section

_MODULES = {
    "anneal": "hpcva.campaigns.paths",
    "random": "hpcva.campaigns.random",
    "study": "hpcva.campaigns.study",
    "backtest": "hpcva.campaigns.backtest",
}


def module_of(document: Section) -> str:
    """Return the name of the module that holds an input's tasks."""
    return _MODULES["random" if may_be_random(document) else kind_of(document)]


def fewest_tasks(document: Section) -> int:
    """Return how many ranks are sure of a task of a new store. A team's followers never get one.

    A mistake is left for the reader to tell.
    """
    try:
        return least_tasks(document) if ranks_per_path(document) == 1 else 0
    except InputError:
        return 0
