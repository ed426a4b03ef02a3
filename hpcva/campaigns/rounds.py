"""Rank 0's work for planned campaigns, whose present rounds the ranks do together."""

import logging
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from itertools import zip_longest

from hpcva.campaigns.campaign import Planned, Round
from hpcva.launch.dispatcher import Dispatcher
from hpcva.launch.progress import RoundProgress
from hpcva.launch.tasks import Batch, Task
from hpcva.store.writer import Writer

log = logging.getLogger(__name__)


def follow_plans(
    writers: Sequence[tuple[Planned, Writer]], dispatcher: Dispatcher, chores: Callable[[], None]
) -> None:
    """Carry out rounds until every store is concluded. `chores` is called all the while."""
    plans = []
    for campaign, writer in writers:
        store = writer.store
        if store.attrs["conclusion"]:
            log.info("%s: all that was asked for is already stored.", store.path)
            continue
        resuming = f", resuming from {store.done.sum()} trials" if store.done.any() else ""
        ranks = "1 rank" if dispatcher.size == 1 else f"{dispatcher.size} ranks"
        log.info("%s: a random model, in rounds of tasks on %s%s.", store.name, ranks, resuming)
        plans.append(campaign.rounds(writer))
    if not plans:
        return
    with closing(RoundProgress("trials")) as progress:
        for rounds in zip_longest(*plans):
            _run(list(filter(None, rounds)), dispatcher, progress, chores)


def _run(
    rounds: list[Round], dispatcher: Dispatcher, progress: RoundProgress, chores: Callable[[], None]
) -> None:
    stages = dict.fromkeys(each.stage for each in rounds)
    progress.begin(", ".join(stages), sum(each.size for each in rounds))
    tasks = [
        Task((number, first), work)
        for number, each in enumerate(rounds)
        for first, work in each.tasks.items()
    ]
    dispatcher.run(tasks, partial(_receive, rounds, progress), partial(_attend, progress, chores))


def _receive(rounds: list[Round], progress: RoundProgress, batch: Batch) -> None:
    number, first = batch.key
    (results,) = batch.results
    rounds[number].take(first, results)
    progress.advance(len(results))


def _attend(progress: RoundProgress, chores: Callable[[], None]) -> None:
    progress.show()
    chores()
