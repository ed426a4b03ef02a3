"""The `Result` of a run: a store, and all that can be had from it.

Matplotlib and xarray are slow to import, so each method imports them only if it needs them.
"""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcva.analysis.estimate import Estimate
from hpcva.campaigns.campaign import Campaign
from hpcva.campaigns.execution import execute
from hpcva.campaigns.planning import plan_draws, plan_profiles
from hpcva.errors import InputError
from hpcva.formats.toml.forecast.settings import Factors
from hpcva.formats.toml.model.workload import ranks_per_path
from hpcva.launch.dispatcher import Dispatcher
from hpcva.launch.job import run_job
from hpcva.launch.request import Request
from hpcva.store.contents import Contents
from hpcva.store.draws import outdated
from hpcva.store.folder import Folder
from hpcva.store.paths import Paths
from hpcva.store.problems import stored_indexing
from hpcva.store.reader import Store, beside, open_store

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from hpcva.analysis.random.estimate import RandomEstimate
    from hpcva.api.forecast import Capacity, Forecast
    from hpcva.api.questions import MeasurementPlan, Prediction, Questions
    from hpcva.report.chapter import Chapter
    from hpcva.report.table import TextTable

DRAWS = 1000  # by default, which puts 25 beyond each end of a 95% interval
_MOST_DRAWS = 1_000_000  # more is taken for a typing mistake


class Result:
    """The store of a run, finished or not. Each call reads it as it then stands.

    The store may be resumed or extended. Once it is replaced, calls raise InputError.
    A method that is given `beta` reports that rung, and not the highest.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._identity = _identity(Contents.open(path, Folder(path)))

    @property
    def dataset(self) -> "xarray.Dataset":
        """The whole store, read lazily, with a variable for each family of an indexed model."""
        from hpcva.api.families import with_families
        from hpcva.store.dataset import as_dataset

        store = self._store()
        return with_families(as_dataset(store), stored_indexing(store))

    def summary(self, *, beta: int | None = None) -> dict[str, Any]:
        """Return the dictionary that `hpcva summarize --json` prints for this store."""
        return self._chapter(beta).summary

    def verdict(self, *, beta: int | None = None) -> list[str]:
        """Return the answer, the warnings and the notes, in plain sentences."""
        return [remark.text for remark in self._chapter(beta).remarks]

    def bands(self, *, beta: int | None = None) -> "xarray.Dataset":
        """Return the `estimate`, `sd`, `lower` and `upper` (95%) of each quantity at each time.

        The quantities are the states, the time-varying unknowns and the definitions. With groups,
        `.sel(group=label)` picks one. A family `S` is also there by label, as `S`, `S_sd`,
        `S_lower` and `S_upper`.
        """
        import xarray

        from hpcva.api.families import with_families
        from hpcva.store.dataset import as_dataset

        store = self._store()
        estimate = _estimate(store, beta)
        bands = estimate.bands
        times = as_dataset(store)["time"]
        variables = {
            part: (("quantity", *times.dims), [getattr(band, part) for band in bands.values()])
            for part in ("estimate", "sd", "lower", "upper")
        }
        dataset = xarray.Dataset(variables, times.coords).assign_coords(quantity=list(bands))
        return with_families(dataset, estimate.problem.model.indexing).load()

    def figures(self, *, beta: int | None = None) -> dict[str, "Figure"]:
        """Draw the report's figures, and return them by name."""
        return self._chapter(beta).figures()

    def report(self, out: str | os.PathLike[str], *, beta: int | None = None) -> Path:
        """Write the tables, the figures and the page into a folder, and return the page's path."""
        from hpcva.report.report import write_report

        return write_report([self._chapter(beta)], Path(out))

    def forecast(
        self,
        horizon: float | None = None,
        *,
        scale: Factors | None = None,
        capacity: "Capacity | None" = None,
    ) -> "Forecast":
        """Run forward from the posterior, by default as far as the input's hub asks.

        `scale` is a scenario: for an unknown or an input, a factor, a factor and its first time,
        or a list of such pairs. `capacity` gives the level or levels whose passing is of interest.
        """
        from hpcva.api.forecast import Forecast

        return Forecast(self._store(), horizon, scale or {}, capacity or {})

    def predict(self, questions: "Questions", *, walltime: float | None = None) -> "Prediction":
        """Return the outcomes of some scenarios. Under mpirun, call it on every rank.

        `questions` is the file that `hpcva predict` takes, or its keys as a dictionary.
        """
        from hpcva.api.questions import Prediction

        return run_job(
            lambda dispatcher: Prediction(self._store(), questions, dispatcher),
            walltime,
            request=lambda: Request(f"a prediction from {self.path} for {questions}"),
        )

    def plan(self, plan: "Questions", *, walltime: float | None = None) -> "MeasurementPlan":
        """Return the measurements that are worth taking. Under mpirun, call it on every rank.

        `plan` is the file that `hpcva plan` takes, or its keys as a dictionary.
        """
        from hpcva.api.questions import MeasurementPlan

        return run_job(
            lambda dispatcher: MeasurementPlan(self._store(), plan, dispatcher),
            walltime,
            request=lambda: Request(f"a plan from {self.path} for {plan}"),
        )

    def profile(self, unknowns: Sequence[str] = (), *, overwrite: bool = False) -> dict[str, Any]:
        """Compute and return the profile likelihoods of some static unknowns, or of all.

        Later summaries include them. Under mpirun, call it on every rank.
        """
        unknowns = [unknowns] if isinstance(unknowns, str) else unknowns
        run_job(
            lambda dispatcher: _take_profiles(dispatcher, self._store(), unknowns, overwrite),
            request=lambda: Request(f"profiles of {list(unknowns)} in {self.path}"),
        )
        static = self.summary()["static"]
        return {
            name: unknown["profile"] for name, unknown in static.items() if "profile" in unknown
        }

    def sample(
        self, draws: int = DRAWS, *, overwrite: bool = False, walltime: float | None = None
    ) -> "xarray.Dataset":
        """Draw from the posterior, resuming what is there, and return `draws()`.

        Later summaries, bands and forecasts use them. Under mpirun, call it on every rank.
        """
        run_job(
            lambda dispatcher: _take_draws(dispatcher, self._store(), draws, overwrite),
            walltime,
            request=lambda: Request(f"{draws} draws from {self.path}"),
        )
        return self.draws()

    def draws(self, *, paths: bool = False) -> "xarray.Dataset":
        """Return the static unknowns and estimated scales by `chain` and `draw`, for ArviZ.

        All draws have equal weight. With `paths`, the dataset has the quantities of `bands` too.
        A random model's fit has draws of its own, and so needs no `sample`.
        """
        from hpcva.api.draws import as_draws, as_random_draws

        estimate = _estimate(self._store())
        if isinstance(estimate, Estimate):
            return as_draws(estimate, paths)
        return as_random_draws(estimate, paths)

    def __repr__(self) -> str:
        return f"<hpcva.Result {str(self.path)!r}>"

    def _store(self) -> Store:
        """Open the store as it now stands, unless it is no longer the same run's."""
        store = open_store(self.path)
        if _identity(store.contents) != self._identity:
            raise InputError(
                f"{self.path}: the store of this result has been replaced by another run's. Give "
                "each run its own name or out folder, or take what you need before the next."
            )
        return store

    def _chapter(self, beta: int | None) -> "Chapter":
        from hpcva.report.chapter import chapter_of

        store = self._store()
        return chapter_of(store.name, store, beta)


def _estimate(store: Store, beta: int | None = None) -> "Estimate | RandomEstimate":
    if store.kind == "random":
        from hpcva.api.random import random_estimate

        return random_estimate(store, beta)
    return Estimate(Paths(store), beta)


def _identity(contents: Contents) -> int | None:
    """Return the salt of a store's checksums, which is drawn when it is created and then kept."""
    return contents.checks["salt"] if contents.checks else None


def open_result(path: str | os.PathLike[str]) -> Result:
    """Open a store that a run wrote."""
    return Result(open_store(Path(path)).path)


def profile_on(
    dispatcher: Dispatcher, store: Path, unknowns: Sequence[str], overwrite: bool
) -> "TextTable":
    """Do rank 0's part of `hpcva profile`, and return the table that it prints."""
    from hpcva.analysis.profile import read_profiles
    from hpcva.analysis.summary import summarize_anneal
    from hpcva.report.anneal.tables import profile_table

    opened = open_store(store)
    _take_profiles(dispatcher, opened, unknowns, overwrite)
    if opened.kind == "random":
        from hpcva.api.random import profiles_table

        return profiles_table(opened)
    estimate = Estimate(Paths(opened))
    return profile_table(summarize_anneal(estimate, read_profiles(estimate)))


def sample_on(dispatcher: Dispatcher, store: Path, draws: int, overwrite: bool) -> "TextTable":
    """Do rank 0's part of `hpcva sample`, log the warnings, and return the table that it prints."""
    from hpcva.analysis.summary import summarize_anneal
    from hpcva.report.anneal.tables import posterior_table
    from hpcva.report.anneal.warnings import anneal_warnings, log_warnings

    opened = open_store(store)
    _take_draws(dispatcher, opened, draws, overwrite)
    if opened.kind == "random":
        from hpcva.api.random import draws_table

        return draws_table(opened)
    summary = summarize_anneal(Estimate(Paths(opened)), profiles={})
    log_warnings(store, anneal_warnings(summary))
    return posterior_table(summary)


def _take_profiles(
    dispatcher: Dispatcher, store: Store, unknowns: Sequence[str], overwrite: bool
) -> None:
    from hpcva.api.fit_warnings import warned_fit

    if store.kind == "random":
        from hpcva.api.random import take_profiles

        take_profiles(dispatcher, store, unknowns, overwrite)
        return
    campaign = plan_profiles(store, unknowns)
    warned_fit(Paths(store))
    _execute_as(store, dispatcher, beside(store.path, "profile"), campaign, overwrite)


def _take_draws(dispatcher: Dispatcher, store: Store, draws: int, overwrite: bool) -> None:
    if not isinstance(draws, Integral) or not 2 <= draws <= _MOST_DRAWS:
        raise InputError(
            f"draws: give a whole number from 2 to {_MOST_DRAWS:,}, not {draws!r:.40}."
        )
    if store.kind == "random":
        from hpcva.api.random import take_draws

        take_draws(dispatcher, store, int(draws), overwrite)
        return
    estimate = Estimate(Paths(store))
    destination = beside(store.path, "sample")
    if not overwrite and outdated(estimate.paths, estimate.rung):
        raise InputError(
            f"{destination}: the anneal has changed since these draws were taken. "
            "Use --overwrite to replace them."
        )
    campaign = plan_draws(estimate, int(draws), dispatcher, resume=not overwrite)
    _execute_as(store, dispatcher, destination, campaign, overwrite)


def _execute_as(
    fit: Store, dispatcher: Dispatcher, path: Path, campaign: Campaign, overwrite: bool
) -> None:
    """Carry out a campaign that follows a fit, in teams like the fit's own."""
    team = ranks_per_path(fit.document)
    execute(dispatcher, {path: campaign}, overwrite, ranks_per_path=lambda _: team)
