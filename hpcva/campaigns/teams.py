"""How many ranks share each of a campaign's tasks."""

import logging
from pathlib import Path

from hpcva.errors import HpcvaError
from hpcva.libraries.petsc import TEAM_REMEDY, unfit_for_teams

log = logging.getLogger(__name__)


def team_size(store: Path, ranks_per_path: int, ranks: int) -> int:
    """Return the size of a store's teams. A job with too few ranks makes do with those it has."""
    size = min(ranks_per_path, ranks)
    if size < ranks_per_path:
        log.warning(
            "%s: anneal.ranks_per_path is %d, but this job has only %d, so each needs more memory. "
            "The answer is the same. For a whole team, start it with mpirun -n %d.",
            store,
            ranks_per_path,
            ranks,
            ranks_per_path,
        )
    if size > 1 and (reason := unfit_for_teams()):
        raise HpcvaError(
            f"{store}: anneal.ranks_per_path is {ranks_per_path}, but {reason}. {TEAM_REMEDY}, or "
            "set ranks_per_path to 1."
        )
    return size
