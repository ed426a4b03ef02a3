"""Load or build an experiment, and run it.

The numerics are imported on first use, so that rank 0 can set other ranks going before it has them.
"""

import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcva.campaigns.outlook import fewest_tasks, module_of
from hpcva.errors import InputError
from hpcva.files import nameable
from hpcva.formats.toml.model.workload import ranks_per_path
from hpcva.formats.toml.syntax.document import override, read_document
from hpcva.formats.toml.syntax.dotted_keys import parse_key
from hpcva.formats.toml.syntax.section import Origin, Section
from hpcva.launch.dispatcher import Dispatcher
from hpcva.launch.job import run_job
from hpcva.launch.loading import loading_numerics
from hpcva.launch.request import Request
from hpcva.libraries.environment import launched_rank

if TYPE_CHECKING:
    import pandas

    from hpcva.api.result import Result
    from hpcva.campaigns.planning import Plan

_CHECKSUM_DIGITS = 8  # enough to tell two experiments apart in a message
log = logging.getLogger(__name__)


class Experiment:
    """A validated input with its data. Make one with `load` or `build`."""

    def __init__(self, plan: "Plan") -> None:
        self._plan = plan
        if not launched_rank():  # every rank of a script loads it
            for caution in plan.campaign.schema.attrs["cautions"]:
                log.warning("%s: %s", self.name, caution)

    @property
    def name(self) -> str:
        """The name of the experiment. Its store is called `<name>.zarr`."""
        return self._plan.campaign.schema.name

    @property
    def input(self) -> str:
        """The input as TOML, with its model and all that it extends written out."""
        return self._plan.campaign.schema.input

    @property
    def data(self) -> "pandas.DataFrame":
        """The measured or simulated series and the inputs, after the time and any group."""
        from hpcva.api.frames import as_frame

        return as_frame(self._plan.design(0))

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
    return _planned(Path(path).stem, input_document(path, overrides), data)


def load_on(
    dispatcher: Dispatcher, paths: Sequence[Path], overrides: Mapping[str, Any], out: Path | None
) -> list[Experiment]:
    """Load a command's inputs on rank 0. They are to resume any stores that `out` has.

    The ranks that are sure of a task import the numerics while it does.
    """
    documents = [(path.stem, input_document(path, overrides)) for path in paths]
    new = [
        document
        for name, document in documents
        if out is None or not os.path.lexists(_store_path(out, name))
    ]
    dispatcher.prepare(sum(map(fewest_tasks, new)), dict.fromkeys(map(module_of, new)))
    with loading_numerics():
        import_module("hpcva.campaigns.planning")
        for _, document in documents:
            import_module(module_of(document))
    return [_planned(name, document, dispatcher=dispatcher) for name, document in documents]


def _planned(
    name: str,
    document: Section,
    data: "pandas.DataFrame | None" = None,
    dispatcher: Dispatcher | None = None,
) -> Experiment:
    from hpcva.campaigns.planning import plan

    return Experiment(plan(name, document, data, dispatcher))


def _store_path(out: Path, name: str) -> Path:
    return out / nameable(f"{name}.zarr")


def input_document(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None) -> Section:
    """Return the document of an input file, with some dotted keys changed."""
    changes = [(parse_key(key), value) for key, value in (overrides or {}).items()]
    return override(read_document(Path(path)), changes, Origin(f"{path} (overridden)"))


def build(
    keys: Mapping[str, Any], *, data: "pandas.DataFrame | None" = None, name: str = "experiment"
) -> Experiment:
    """Make an experiment from the keys of an input file, given as nested dictionaries."""
    if not isinstance(keys, Mapping):
        raise InputError("build takes a dictionary of keys. For an input file, use hpcva.load.")
    if not name or name != Path(name).name or not name.isprintable():
        raise InputError(f"name {name!r}: it becomes a file's name. Give one with no folder in it.")
    return _planned(name, read_document(keys, name), data)


def run(
    experiment: Experiment,
    out: str | os.PathLike[str] = "results",
    *,
    overwrite: bool = False,
    walltime: float | None = None,
) -> "Result":
    """Run an experiment into `<out>/<name>.zarr`, resuming what is there.

    Under mpirun, call it on every rank: they share the work, and each gets the result. Raises
    Stopped after `walltime` seconds or on a signal.
    """
    from hpcva.api.result import Result

    if not isinstance(experiment, Experiment):
        raise InputError("run takes an Experiment. Make one with hpcva.load or hpcva.build.")
    return run_job(
        lambda dispatcher: Result(*run_on(dispatcher, [experiment], Path(out), overwrite)),
        walltime,
        request=partial(_request, experiment),
    )


def _request(experiment: Experiment) -> Request:
    """Return what all ranks must agree on.

    The data count to six digits, as two kinds of processor may simulate a twin differently.
    """
    content = experiment.input + experiment.data.to_csv(float_format="%.6g")
    checksum = hashlib.sha256(content.encode(errors="replace")).hexdigest()[:_CHECKSUM_DIGITS]
    return Request(f"the experiment {experiment.name} (checksum {checksum})")


def run_on(
    dispatcher: Dispatcher, experiments: Sequence[Experiment], out: Path, overwrite: bool
) -> list[Path]:
    """Run some experiments together from rank 0, and return the paths of their stores."""
    from hpcva.campaigns.campaign import forget_annealer
    from hpcva.campaigns.execution import execute
    from hpcva.campaigns.planning import note_fallbacks

    plans = {_store_path(out, experiment.name): experiment._plan for experiment in experiments}
    if len(plans) < len(experiments):
        names = [experiment.name for experiment in experiments]
        name = max(names, key=names.count)
        raise InputError(
            f"{out / name}.zarr: two inputs are called {name}, and would share this store. "
            "Run them with different --out folders."
        )
    note_fallbacks(list(plans.values()), dispatcher.size)
    if not overwrite:
        plans = {path: plan.resuming(path) for path, plan in plans.items()}
    campaigns = {path: plan.campaign for path, plan in plans.items()}
    execute(
        dispatcher,
        campaigns,
        overwrite,
        lambda path: plans[path].designs,
        lambda path: ranks_per_path(plans[path].document),
    )
    if any(plan.design(0).problem.model.is_large for plan in plans.values()):
        forget_annealer()  # to make room for a summary
    return list(plans)
