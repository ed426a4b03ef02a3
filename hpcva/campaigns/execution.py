"""Run campaigns on all the ranks, and write their results as they come."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import compress
from pathlib import Path

from hpcva.campaigns.campaign import Campaign, InRounds, Planned
from hpcva.campaigns.intake import Intake, Writers, attend, record_progress
from hpcva.campaigns.rounds import follow_plans
from hpcva.campaigns.teams import team_size
from hpcva.errors import HpcvaError, InputError
from hpcva.formats.toml.inputs import Inputs
from hpcva.launch.dispatcher import Dispatcher
from hpcva.solvers.hessian_factor import release_factors
from hpcva.solvers.protocol import Status
from hpcva.store.opening import open_writer
from hpcva.store.reader import Store
from hpcva.store.writer import Writer

log = logging.getLogger(__name__)


def execute(
    dispatcher: Dispatcher,
    campaigns: Mapping[Path, Campaign | Planned],
    overwrite: bool,
    designs: Callable[[Path], Sequence[Inputs]] = lambda _: (),
    ranks_per_path: Callable[[Path], int] = lambda _: 1,
) -> None:
    """Compute whatever each campaign's store still lacks, and check the stores at the end.

    `designs` returns the inputs of the campaign at a path, should its store ask for them.
    Campaigns with the same `ranks_per_path` run together, and the others after them.
    """
    team_sizes = [team_size(path, ranks_per_path(path), dispatcher.size) for path in campaigns]
    with ExitStack() as stack:
        stack.callback(release_factors)
        writers: list[Writer] = []
        stack.callback(record_progress, writers, dispatcher.status)
        for path, campaign in campaigns.items():
            opening = open_writer(path, campaign.schema, overwrite, partial(designs, path))
            writers.append(stack.enter_context(opening))
        pairs = list(zip(campaigns.values(), writers, strict=True))
        stores = []
        for size in sorted(set(team_sizes)):
            alike = compress(pairs, (each == size for each in team_sizes))
            with dispatcher.in_teams(size):
                stores += _fill(
                    [(c, w) for c, w in alike if not isinstance(c, Planned)], dispatcher
                )
        planned = [(c, w) for c, w in pairs if isinstance(c, Planned)]
        follow_plans(planned, dispatcher, partial(attend, writers, dispatcher.status))
        faults = [fault for c, w in planned if (fault := c.fault(_verified(c, w)))]
    failures = []
    for store in stores:
        if _all_failed(store):
            failures.append(f"{store.path}: every task {Status.FAILED.advice}. {_cause(store)}")
        else:
            _warn_of_unconverged(store)
    if failures:
        raise HpcvaError("\n".join([*failures, *faults]))
    if faults:
        raise InputError("\n".join(faults))


def _fill(writers: Writers, dispatcher: Dispatcher) -> list[Store]:
    """Carry out the campaigns whose tasks are known beforehand, and return their stores."""
    if not writers:
        return []
    intake = Intake(writers, dispatcher)
    unfinished = sum(len(writer.store.unfinished) for _, writer in writers)
    _announce(intake, unfinished, dispatcher.size, dispatcher.leaders)
    intake.run()
    while _needs_another_round(writers):
        Intake(writers, dispatcher).run()
    return [_verified(campaign, writer) for campaign, writer in writers]


def _needs_another_round(writers: Writers) -> bool:
    """Return whether some tasks wait for another round, for which every store is read anew."""
    in_rounds = [
        (campaign, writer) for campaign, writer in writers if isinstance(campaign, InRounds)
    ]
    if not in_rounds:
        return False
    for _, writer in writers:
        writer.store = writer.verify()
    return any(campaign.waiting(writer.store) for campaign, writer in in_rounds)


def _verified(campaign: Campaign | Planned, writer: Writer) -> Store:
    """Return a store as it is read back from the disk, which must now lack nothing."""
    store = writer.verify()
    if isinstance(campaign, Planned):
        lost = int((~store.done).sum())
    else:
        lost = sum(campaign.pending(store.done[campaign.schema.region]).values())
    if lost:
        raise HpcvaError(store.complaint(f"while this job ran, {lost} of its results vanished"))
    return store


def _announce(intake: Intake, unfinished: int, ranks: int, leaders: range) -> None:
    """Say what there is to do, and whether some ranks will be idle."""
    tasks = len(intake.pending)
    if not tasks:
        log.info("All the %d results that were asked for are already stored.", intake.total)
        return
    work = f"{_counted(tasks, 'task')} on {_counted(ranks, 'rank')}"
    if leaders.step > 1:
        work += f", in {_counted(len(leaders), 'team')} of {leaders.step}"
    if intake.done or unfinished:
        work += f", resuming from {intake.done} of {intake.total} results"
    if unfinished:
        work += f" and {_counted(unfinished, 'unfinished task')}"
    log.info("%s.", work)
    if left_over := ranks % leaders.step:
        log.info(
            "No team has room for %s. Start a multiple of %d.",
            _counted(left_over, "rank"),
            leaders.step,
        )
    if len(leaders) > tasks:
        log.info(
            "%d of the ranks have no task and sleep. To use them, give several inputs "
            "(inputs/exp_*.toml fills 80), or --set anneal.paths=%d.",
            (len(leaders) - tasks) * leaders.step,
            len(leaders),
        )


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def _all_failed(store: Store) -> bool:
    """Return whether every task failed. A path has failed if its last rung has."""
    status = store.read("status")
    ends = status[:, -1] if store.kind == "anneal" else status[store.done]
    return bool((ends == Status.FAILED).all())


def _warn_of_unconverged(store: Store) -> None:
    if "finished" in store and store.read("finished").any():
        return  # among varied starts some get lost, and the summary says how many
    counts = Counter(map(Status, store.read("status")[store.done].tolist()))
    for status, count in sorted(counts.items()):
        if status.advice:
            cause = f" {_cause(store)}" if status is Status.FAILED else ""
            log.warning(
                "%s: %d of %d results %s.%s",
                store.path,
                count,
                counts.total(),
                status.advice,
                cause,
            )


def _cause(store: Store) -> str:
    return next(iter(store.causes), "")
