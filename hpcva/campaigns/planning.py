"""From an input's document to the campaign that it describes.

The kinds of campaign that analyse their results are imported only when they are asked for.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from hpcva.campaigns.campaign import Campaign, Planned
from hpcva.campaigns.designs import PreparedDesign, read_designs, unpickled
from hpcva.campaigns.paths import PathsCampaign
from hpcva.errors import HpcvaError
from hpcva.formats.toml.inputs import Inputs, read_inputs
from hpcva.formats.toml.model.workload import (
    kind_of,
    may_be_random,
    may_have_delay,
    outgrows_ipopt,
    ranks_per_path,
)
from hpcva.formats.toml.syntax.document import override
from hpcva.formats.toml.syntax.section import Section
from hpcva.launch.dispatcher import Dispatcher
from hpcva.launch.loading import collecting_rarely
from hpcva.libraries.environment import among_ranks
from hpcva.libraries.ipopt import IPOPT_REMEDY, ipopt_hazard, ipopt_missing
from hpcva.libraries.mpi import mpi_missing
from hpcva.problem.ladder import SOLVERS
from hpcva.store.contents import is_store
from hpcva.store.legacy import conventions_of
from hpcva.store.paths import Paths, best_of_store
from hpcva.store.reader import Store

if TYPE_CHECKING:
    import pandas

    from hpcva.analysis.estimate import Estimate

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """A campaign, and what it was made from.

    Attributes:
        campaign: The campaign.
        sources: Its one input, or each design of a study.
        document: Its input as it was given.
        replan: Plans another document under the same name, and with the same data frame.
    """

    campaign: Campaign | Planned
    sources: Sequence[Inputs | PreparedDesign]
    document: Section
    replan: Callable[..., "Plan"]

    @cached_property
    def designs(self) -> list[Inputs]:
        return list(map(self.design, range(len(self.sources))))

    def design(self, number: int) -> Inputs:
        source = self.sources[number]
        return unpickled(source.pickled) if isinstance(source, PreparedDesign) else source

    def resuming(self, store: Path) -> "Plan":
        """Return the plan with the conventions under which a store was begun, if there is one."""
        if not is_store(store):
            return self
        conventions = conventions_of(store)
        document = conventions.spelt_out(self.document)
        if document is self.document and not conventions.thresholds_ignored:
            return self
        return self.replan(document, ignore_thresholds=conventions.thresholds_ignored)


@collecting_rarely()
def plan(
    name: str,
    document: Section,
    frame: "pandas.DataFrame | None" = None,
    dispatcher: Dispatcher | None = None,
    ignore_thresholds: bool = False,
) -> Plan:
    """Read and validate everything, so that no task can meet bad input.

    With a `dispatcher`, its ranks share the reading of a study.
    """
    if "study" in document and "backtest" in document:
        raise document.error("backtest", "an input is a study or a backtest. Remove one.")
    read = partial(
        read_inputs, name, frame=frame, earlier=best_of_store, ignore_thresholds=ignore_thresholds
    )
    campaign, sources = _campaign(name, document, read, dispatcher)
    return Plan(
        campaign=campaign,
        sources=sources,
        document=document,
        replan=partial(plan, name, frame=frame),
    )


def _campaign(
    name: str, document: Section, read: Callable[[Section], Inputs], dispatcher: Dispatcher | None
) -> tuple[Campaign | Planned, Sequence[Inputs | PreparedDesign]]:
    """Return the campaign of a document, and what it has read."""
    if may_be_random(document) and (inputs := read(document)).problem.model.process:
        from hpcva.campaigns.random import RandomCampaign

        return RandomCampaign(inputs), [inputs]  # which needs no solver
    document = with_solver(document)
    kind = kind_of(document)
    if kind == "study":
        from hpcva.campaigns.study import StudyCampaign

        def read_all(documents: list[Section]) -> list[PreparedDesign]:
            if any(ranks_per_path(design) != ranks_per_path(document) for design in documents):
                raise document.error(
                    "study",
                    "its designs cannot differ in ranks_per_path. Set it in [anneal].",
                )
            return read_designs(list(map(with_solver, documents)), read, dispatcher)

        if document.table("study").flag("quick"):
            name += "_quick"  # so that the full study's store can be kept beside it
        study = StudyCampaign(name, document, read_all)
        return study, study.designs
    inputs = read(document)
    if kind == "backtest":
        from hpcva.campaigns.backtest import BacktestCampaign

        return BacktestCampaign(inputs, document, read), [inputs]
    return PathsCampaign(inputs), [inputs]


def plan_profiles(store: Store, unknowns: Sequence[str]) -> Campaign:
    from hpcva.campaigns.profile import ProfileCampaign

    return ProfileCampaign(Paths(store), _with_installed_solver(store), unknowns)


def plan_draws(estimate: "Estimate", draws: int, dispatcher: Dispatcher, resume: bool) -> Campaign:
    """Plan so many draws. Those that `resume` a store are taken by its method."""
    from hpcva.campaigns.sample import SampleCampaign
    from hpcva.campaigns.workers import ranks_as_workers
    from hpcva.inference.sampler_choice import Method
    from hpcva.store.draws import stored_method

    solver = _with_installed_solver(estimate.paths.store).table("anneal").text("solver")
    begun = stored_method(estimate.paths) if resume else None
    with ranks_as_workers(dispatcher) as workers:
        return SampleCampaign(estimate, solver, draws, workers, [begun] if begun else list(Method))


def with_solver(document: Section) -> Section:
    """Return the document with its solver named. By default that is Ipopt, where it serves."""
    anneal = document.table("anneal")
    solver = anneal.choice("solver", SOLVERS, None)
    if solver is None:
        solver = "ipopt" if _suits_ipopt(document) and not ipopt_missing() else "banded"
        document = _naming_solver(document, solver)
    if solver == "ipopt":
        if reason := ipopt_missing():
            raise anneal.error(
                "solver",
                f'Ipopt is not installed ({reason}). {IPOPT_REMEDY}; or use solver = "banded".',
            )
        _refuse_hanging_ipopt()
    return document


def _suits_ipopt(document: Section) -> bool:
    """Return whether an input leaves its solver open, and Ipopt would be the choice.

    Ipopt's general factorisation takes several times as long over many states, such as those of a
    delay, and it cannot share a path among ranks.
    """
    if "solver" in document.table("anneal") or ranks_per_path(document) > 1:
        return False
    return not (outgrows_ipopt(document) or may_have_delay(document))


def _with_installed_solver(store: Store) -> Section:
    """Return a store's input, with the banded solver if its own is not installed here."""
    if store.attrs.get("solver") == "ipopt":
        if ipopt_missing():
            return _naming_solver(store.document, "banded")
        _refuse_hanging_ipopt()
    return store.document


def _naming_solver(document: Section, solver: str) -> Section:
    return override(document, [(("anneal", "solver"), solver)], document.origin())


def _refuse_hanging_ipopt() -> None:
    """Refuse an Ipopt that would hang among ranks. A store's solver must not depend on them."""
    if among_ranks() and (hazard := ipopt_hazard()):
        raise HpcvaError(hazard)


def note_fallbacks(plans: list[Plan], ranks: int) -> None:
    """Say in one line what a plain installation does without."""
    notes = []
    solved = [plan for plan in plans if not isinstance(plan.campaign, Planned)]
    if any(_suits_ipopt(plan.document) for plan in solved) and ipopt_missing():
        notes.append("Ipopt is not installed, so the banded solver is used")
    if ranks == 1 and mpi_missing():
        notes.append("no MPI library was found, so this runs in one process")
    if notes:
        log.info("%s.", "; ".join(notes))
