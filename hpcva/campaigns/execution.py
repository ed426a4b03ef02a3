"""Run campaigns on a crew, and write their results as they come."""

import logging
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from hpcva.campaigns.campaign import Campaign, Index
from hpcva.errors import HpcvaError, Stopped
from hpcva.launch.crew import Crew
from hpcva.launch.progress import Progress
from hpcva.launch.tasks import Batch, Task
from hpcva.solvers.protocol import Status
from hpcva.store.reader import Store
from hpcva.store.writer import open_writer

log = logging.getLogger(__name__)


def execute(crew: Crew, campaigns: Mapping[Path, Campaign], overwrite: bool) -> None:
    """Do whatever each store still lacks."""
    with ExitStack() as stack:
        writers = {
            path: stack.enter_context(open_writer(path, campaign.schema, overwrite))
            for path, campaign in campaigns.items()
        }
        pending: dict[tuple[Path, Index], int] = {}
        done = 0
        for path, campaign in campaigns.items():
            wanted = tuple(map(slice, campaign.schema.shape(campaign.schema.index)))
            marks = writers[path].store.done[wanted]
            pending |= {(path, first): count for first, count in campaign.pending(marks).items()}
            done += int(marks.sum())
        total = done + sum(pending.values())
        _announce(len(pending), crew.size, done, total)
        progress = stack.enter_context(closing(Progress(done, total)))

        def receive(batch: Batch) -> None:
            path, (*outer, inner) = batch.key
            writers[path].write((*outer, inner + batch.offset), batch.results)
            crew.status.record(Stopped.exit_status)
            progress.advance(len(batch.results))

        tasks = (
            Task((path, first), campaigns[path].work(writers[path].store, first))
            for path, first in pending
        )
        crew.run(tasks, receive)
    hopeless = [message for path in campaigns if (message := _review(Store(path)))]
    if hopeless:
        raise HpcvaError("\n".join(hopeless))


def _announce(tasks: int, ranks: int, done: int, total: int) -> None:
    if not tasks:
        log.info("All the %d results that were asked for are already stored.", total)
        return
    resumed = f", resuming from {done} of {total} results" if done else ""
    log.info(
        "%d task%s on %d rank%s%s.", tasks, "s" * (tasks > 1), ranks, "s" * (ranks > 1), resumed
    )
    if ranks > tasks:
        log.info(
            "%d of the ranks have no task and sleep. To use them, give several inputs "
            "(inputs/exp_*.toml fills 80), or --set anneal.paths=%d.",
            *(ranks - tasks, ranks),
        )


def _review(store: Store) -> str | None:
    """Warn of results that did not converge. If every task failed, return the reason."""
    status = store.read("status")
    counts = Counter(map(Status, status[store.done].tolist()))
    cause = next(iter(store.causes), "")
    ends = status[:, -1] if store.kind == "anneal" else status[store.done]
    if (ends == Status.FAILED).all():
        return f"{store.path}: every task {Status.FAILED.advice}. {cause}"
    for kind, count in sorted(counts.items()):
        if kind.advice:
            why = f" {cause}" if kind is Status.FAILED else ""
            log.warning(
                "%s: %d of %d results %s.%s", store.path, count, counts.total(), kind.advice, why
            )
    return None
