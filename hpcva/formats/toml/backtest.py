"""The [backtest] table, and what is known on each of its forecast dates."""

from dataclasses import dataclass

import numpy as np

from hpcva.arrays import Floats
from hpcva.errors import suggest
from hpcva.formats.toml.data import Data
from hpcva.formats.toml.document import override
from hpcva.formats.toml.inputs import Inputs
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.setup import Setup


@dataclass(frozen=True)
class Backtest:
    origins: range  # rows of the grid
    horizon: int  # steps
    targets: tuple[str, ...]
    cumulative: tuple[str, ...]


def read_backtest(document: Section, setup: Setup, observed: Floats) -> Backtest:
    section, grid = document.table("backtest"), setup.grid
    section.allow("from", "until", "every", "horizon", "targets", "cumulative")
    first, last = (
        round((grid.read_time(section, key) - grid.start) / grid.step) for key in ("from", "until")
    )
    section.duration("horizon")
    horizon = grid.read_steps(section, "horizon", 0)
    earliest = max(2, int(np.isnan(observed).argmin(axis=0).max()))  # every series has begun
    if not earliest <= first <= last < grid.count - horizon:
        raise section.error(
            None,
            f"from and until must be in order, from {grid.label(grid.times[earliest])} to one "
            "horizon before [time] stop. Move them, or move stop.",
        )
    origins = range(first, last + 1, grid.read_steps(section, "every", 1))
    if setup.ladder.scheme == "simpson-hermite" and any(origin % 2 for origin in origins):
        raise section.error("from", "simpson-hermite needs an even number of steps to each date.")
    for name, constraint in document.table("constraints").tables():
        if constraint.text("at", None) == "end":
            raise constraint.error(
                "at", f"it would move to each forecast date. Set {name} = false."
            )
    measured = [measurement.name for measurement in setup.measurements]
    for key in ("targets", "cumulative"):
        for name in section.texts(key):
            if name not in measured:
                raise section.error(
                    key, f"{name!r} is not a measurement. {suggest(name, measured)}"
                )
    targets = dict.fromkeys(section.texts("targets") or measured)
    return Backtest(origins, horizon, tuple(targets), section.texts("cumulative"))


def known_at(inputs: Inputs, origin: int) -> tuple[Section, Data]:
    """The problem that ends at row `origin`. A given start goes too: it may know later data."""
    setup, data, rows = inputs.setup, inputs.data, slice(origin + 1)
    stop = setup.grid.cell(setup.grid.times[origin])
    document = override(inputs.document, [(("time", "stop"), stop)], inputs.document.origin())
    guess = np.full((origin + 1) * len(setup.dynamic) + len(setup.static), np.nan)
    known = data.observed[rows], data.stated_sigma[rows], data.inputs[: 2 * origin + 1]
    return document, Data(*known, guess)
