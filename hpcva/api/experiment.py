"""Load or build an experiment, and run it."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcva.api.frames import as_frame
from hpcva.api.result import Result
from hpcva.campaigns.execution import execute
from hpcva.campaigns.planning import Plan, note_fallbacks, plan
from hpcva.errors import InputError
from hpcva.files import nameable
from hpcva.formats.toml.document import override, parse_key, read_document
from hpcva.formats.toml.section import Origin, Section
from hpcva.launch.dispatcher import Dispatcher, run_job
from hpcva.libraries.environment import launched_rank
from hpcva.store.contents import attributes, is_store

if TYPE_CHECKING:
    import pandas

log = logging.getLogger(__name__)


class Experiment:
    """A validated input with its data. Make one with `load` or `build`."""

    def __init__(self, planned: Plan) -> None:
        self._plan = planned
        if not launched_rank():  # every rank of a script loads it
            for caution in planned.campaign.schema.attrs["cautions"]:
                log.warning("%s: %s", self.name, caution)

    @property
    def name(self) -> str:
        """Its store is called `<name>.zarr`."""
        return self._plan.campaign.schema.name

    @property
    def input(self) -> str:
        """The input as TOML, with its model and all that it extends written out."""
        return self._plan.campaign.schema.input

    @property
    def data(self) -> "pandas.DataFrame":
        """The measured or simulated series and the inputs, after the time and any group."""
        return as_frame(self._plan.designs[0])

    def __repr__(self) -> str:
        return f"<hpcva.Experiment {self.name!r}>"


def load(
    path: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    data: "pandas.DataFrame | None" = None,
) -> Experiment:
    """Read an input file.

    `overrides` maps dotted keys to values, as --set does. `data` stands in for the data file.
    """
    return Experiment(plan(Path(path).stem, _document(path, overrides), data))


def load_to_resume(path: Path, overrides: Mapping[str, Any], out: Path) -> Experiment:
    """As `load`, but an input that is now refused still serves for its store of format 1."""
    try:
        return load(path, overrides)
    except InputError:
        store = out / nameable(f"{path.stem}.zarr")
        if not is_store(store) or attributes(store)["format_version"] > 1:
            raise
    return Experiment(plan(path.stem, _document(path, overrides), format_1=True))


def _document(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None) -> Section:
    changes = [(parse_key(key), value) for key, value in (overrides or {}).items()]
    return override(read_document(Path(path)), changes, Origin(f"{path} (overridden)"))


def build(
    keys: Mapping[str, Any], *, data: "pandas.DataFrame | None" = None, name: str = "experiment"
) -> Experiment:
    """An experiment from the keys of an input file, as nested dictionaries."""
    if not isinstance(keys, Mapping):
        raise InputError("build takes a dictionary of keys. For an input file, use hpcva.load.")
    if not name or name != Path(name).name or not name.isprintable():
        raise InputError(f"name {name!r}: it becomes a file's name. Give one with no folder in it.")
    return Experiment(plan(name, read_document(keys, name), data))


def run(
    experiment: Experiment,
    out: str | os.PathLike[str] = "results",
    *,
    overwrite: bool = False,
    walltime: float | None = None,
) -> Result:
    """Run an experiment into `<out>/<name>.zarr`, resuming what is there.

    Under mpirun, call it on every rank: they share the work, and each gets the result. Raises
    Stopped after `walltime` seconds or on a signal.
    """
    if not isinstance(experiment, Experiment):
        raise InputError("run takes an Experiment. Make one with hpcva.load or hpcva.build.")
    return run_job(
        lambda dispatcher: Result(*run_on(dispatcher, [experiment], Path(out), overwrite)), walltime
    )


def run_on(
    dispatcher: Dispatcher, experiments: Sequence[Experiment], out: Path, overwrite: bool
) -> list[Path]:
    """What rank 0 does for `run`, and for the command with its several inputs."""
    plans = {
        out / nameable(f"{experiment.name}.zarr"): experiment._plan for experiment in experiments
    }
    if len(plans) < len(experiments):
        names = [experiment.name for experiment in experiments]
        name = max(names, key=names.count)
        raise InputError(
            f"{out / name}.zarr: two inputs are called {name}, and would share this store. "
            "Run them with different --out folders."
        )
    note_fallbacks(list(plans.values()), dispatcher.size)
    execute(
        dispatcher,
        {path: planned.campaign_for(path, overwrite) for path, planned in plans.items()},
        overwrite,
    )
    return list(plans)
