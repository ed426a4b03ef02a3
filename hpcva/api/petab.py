"""Import a PEtab problem, and write its fit back as PEtab tables."""

import logging
import os
from functools import partial
from pathlib import Path

from hpcva.files import Output, input_to_write, write_new_files
from hpcva.formats.petab.translation import translate

log = logging.getLogger(__name__)


def import_petab(
    problem: str | os.PathLike[str], out: str | os.PathLike[str], *, overwrite: bool = False
) -> Path:
    """Write a PEtab problem as the input `out`, with its data beside it, and return that path."""
    out = input_to_write(Path(out))
    translation = translate(Path(problem))
    write_new_files(translation.files(out), overwrite)
    for remark in translation.remarks:
        log.warning("%s: %s", problem, remark)
    return out


def petab_outputs(store: Path, problem: Path, folder: Path, beta: int | None) -> list[Output]:
    """Return the fit of an imported problem as a simulation table and a parameter table."""
    import numpy as np

    from hpcva.analysis.cut_short import best_so_far
    from hpcva.analysis.estimate import Estimate
    from hpcva.formats.petab.results import parameter_table, simulation_table
    from hpcva.posterior.posterior import Posterior
    from hpcva.store.paths import Paths
    from hpcva.store.reader import open_store

    translation = translate(problem)
    paths = Paths(open_store(store))
    posterior: Posterior
    if beta is None and (best := best_so_far(paths)):
        posterior, z = best.posterior, best.rung.z
    else:
        laplace = Estimate(paths, beta).laplace
        posterior, z = laplace.posterior, laplace.z
    fitted = posterior.problem
    series = range(len(fitted.measurements))
    reports = np.concatenate([posterior.reading(index, z).values for index in series])
    # A logarithm on its bound comes back a rounding beyond it, which PEtab's own checks refuse.
    unknowns = zip(fitted.static_labels.items(), posterior.layout.values(z).static, strict=True)
    estimates = {
        label: np.clip(value, *unknown.bounds) for (label, (unknown, _)), value in unknowns
    }
    tables = {
        "simulations": simulation_table(translation, fitted, reports),
        "parameters": parameter_table(translation, estimates),
    }
    name = store.resolve().stem
    return [
        Output(
            path=folder / f"{name}_{kind}.tsv",
            content=text,
            purpose=f"the PEtab table of the {kind} of {name}",
            recognise=partial(_has_header_of, text),
        )
        for kind, text in tables.items()
    ]


def _has_header_of(table: str, existing: bytes) -> bool:
    header = table.partition("\n")[0]
    return existing.startswith(f"{header}\n".encode(errors="replace"))
