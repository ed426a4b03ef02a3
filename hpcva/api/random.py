"""What a `Result` and the commands do for a random model's fit, where an anneal's differs."""

from collections.abc import Sequence

from hpcva.analysis.random.estimate import RandomEstimate
from hpcva.analysis.random.summary import RandomSummary, summarize_random
from hpcva.campaigns.execution import execute
from hpcva.campaigns.random import MoreDrawsCampaign
from hpcva.campaigns.random_profile import RandomProfileCampaign
from hpcva.errors import InputError
from hpcva.launch.dispatcher import Dispatcher
from hpcva.report.anneal.tables import posterior_table, profile_table
from hpcva.report.anneal.warnings import log_warnings
from hpcva.report.random.tables import INTERVALS
from hpcva.report.random.warnings import random_warnings
from hpcva.report.table import TextTable
from hpcva.store.random import StoredFit
from hpcva.store.reader import Store, beside


def random_estimate(store: Store, beta: int | None = None) -> RandomEstimate:
    stored = StoredFit(store)
    stored.refuse_rung(beta)
    return RandomEstimate(stored)


def take_profiles(
    dispatcher: Dispatcher, store: Store, unknowns: Sequence[str], overwrite: bool
) -> None:
    campaign = RandomProfileCampaign(random_estimate(store), unknowns)
    execute(dispatcher, {beside(store.path, "profile"): campaign}, overwrite)


def take_draws(dispatcher: Dispatcher, store: Store, draws: int, overwrite: bool) -> None:
    """Do rank 0's part of a fresh sample, unless another fit's draws are in its place."""
    stored = StoredFit(store)
    stored.require_fit()
    destination = beside(store.path, "sample")
    if not overwrite and stored.has_outdated("sample"):
        raise InputError(
            f"{destination}: the fit has changed since these draws were taken. "
            "Use --overwrite to replace them."
        )
    execute(dispatcher, {destination: MoreDrawsCampaign(stored, draws)}, overwrite)


def profiles_table(store: Store) -> TextTable:
    """Log the warnings on a fit, and return the table of its profiles."""
    return profile_table(_summary(store), INTERVALS)


def draws_table(store: Store) -> TextTable:
    """Log the warnings on a fit, and return the table of its draws."""
    return posterior_table(_summary(store))


def _summary(store: Store) -> RandomSummary:
    summary = summarize_random(random_estimate(store))
    log_warnings(store.path, random_warnings(summary))
    return summary
