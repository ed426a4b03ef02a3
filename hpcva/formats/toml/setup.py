"""All that the estimator is told, apart from the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

from hpcva.errors import suggest
from hpcva.formats.toml.grid import Grid, read_grid
from hpcva.formats.toml.ladder import Ladder, read_ladder
from hpcva.formats.toml.measurements import (
    Constraint,
    Measurement,
    read_constraints,
    read_measurements,
)
from hpcva.formats.toml.scope import read_model, read_scope
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.variables import Variable, read_states, read_unknowns
from hpcva.problem.model import Model

TABLES = (
    *("model", "parameters", "time", "states", "unknowns", "measurements", "constraints"),
    *("data", "twin", "start", "anneal", "units", "forecast", "study", "backtest"),
)
MAX_RUNGS = 10_000_000
MAX_HESSIAN = 2_000_000_000  # entries of the band: 16 GB


@dataclass(frozen=True)
class Setup:
    model: Model
    grid: Grid
    states: tuple[Variable, ...]
    varying: tuple[Variable, ...]
    static: tuple[Variable, ...]
    measurements: tuple[Measurement, ...]
    constraints: tuple[Constraint, ...]
    ladder: Ladder
    start_at_data: bool
    drift: Mapping[str, float]  # of time-varying unknowns in a forecast, where the input states it
    units: Mapping[str, str]  # by glob pattern, later ones overriding earlier ones
    mentioned: frozenset[str]  # every name that some expression uses

    @property
    def dynamic(self) -> tuple[Variable, ...]:
        return self.states + self.varying

    @property
    def weekday_effects(self) -> set[str]:
        return {effect.name for measurement in self.measurements for effect in measurement.effects}

    @property
    def size(self) -> int:
        """The length of the unknown vector."""
        return self.grid.count * len(self.dynamic) + len(self.static)

    @property
    def hessian_size(self) -> int:
        """An upper bound on the entries of the Hessian's band and border."""
        span = max(3, *(measurement.period + 1 for measurement in self.measurements))
        return self.size * (span * len(self.dynamic) + len(self.static))

    def unit(self, name: str) -> str:
        """The unit of a named quantity, or an empty string."""
        matches = [unit for pattern, unit in self.units.items() if fnmatchcase(name, pattern)]
        return matches[-1] if matches else ""


def read_setup(document: Section) -> Setup:
    for key in set(document) & {"paths", "beta_max", "seed", "solver", "scheme", "rf0", "alpha"}:
        raise document.error(key, f"belongs in [anneal]. Write anneal.{key}.")
    document.allow(*TABLES, "extends")
    scope = read_scope(document)
    grid = read_grid(document.table("time"))
    states = read_states(document.table("states"), list(document.table("model").table("equations")))
    varying, static = read_unknowns(document.table("unknowns"))
    measurements = read_measurements(document.table("measurements"), scope, grid)
    static += tuple(effect for measurement in measurements for effect in measurement.effects)
    model = read_model(
        document,
        scope,
        [unknown.name for unknown in varying],
        [unknown.name for unknown in static],
        document.table("model").texts("inputs"),
    )
    constraints = read_constraints(document.table("constraints"), scope)
    units = document.table("model").table("units"), document.table("units")
    drift = document.table("forecast").allow("drift").table("drift").allow(*model.varying)
    setup = Setup(
        model,
        grid,
        states,
        varying,
        static,
        measurements,
        constraints,
        read_ladder(document.table("anneal"), states),
        document.table("start")
        .allow("at_data", "file", "time", "columns", "store")
        .flag("at_data"),
        {name: abs(drift.number(name)) for name in drift},
        {pattern: table.text(pattern) for table in units for pattern in table},
        frozenset(scope.used),
    )
    _check_fit(document, setup)
    return setup


def check_all_used(document: Section, setup: Setup) -> None:
    """Refuse a parameter or an unknown that nothing else mentions: it is most likely misspelt."""
    declared = list(document.table("model").table("parameters"))
    known = {*setup.mentioned, *declared, *document.table("twin").table("truth")}
    for table in (document.table("parameters"), document.table("unknowns")):
        for name in table:
            if name not in known:
                raise table.error(
                    name,
                    f"no expression uses it. {suggest(name, declared, 'Use it or remove it.')}",
                )


def _check_fit(document: Section, setup: Setup) -> None:
    """Check the tables against one another."""
    time = document.table("time")
    if setup.model.discrete and "scheme" in document.table("anneal"):
        raise document.table("anneal").error("scheme", "a discrete map needs no scheme. Remove it.")
    if setup.ladder.scheme == "simpson-hermite" and setup.grid.count % 2 == 0:
        raise time.error(
            "stop",
            f"simpson-hermite needs an even number of steps, not {setup.grid.count - 1}. "
            'Move stop by one step, or use scheme = "lobatto".',
        )
    if not any(variable.width for variable in setup.dynamic + setup.static):
        raise document.error("states", "every bound is closed, so nothing is unknown. Widen some.")
    if setup.ladder.paths * len(setup.ladder.betas) > MAX_RUNGS:
        raise document.table("anneal").error(
            "paths", f"this makes over {MAX_RUNGS:,} rungs in all. Lower paths or beta_max."
        )
    if setup.hessian_size > MAX_HESSIAN:
        raise time.error(
            "step",
            f"the problem is too large: {setup.size:,} unknowns, whose Hessian has over "
            f"{MAX_HESSIAN:,} entries. Take a longer step, a shorter baseline or fewer states.",
        )
