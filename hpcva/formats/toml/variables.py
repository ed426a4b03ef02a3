"""The [states] and [unknowns] tables: what is estimated, and within which bounds."""

from dataclasses import dataclass
from fnmatch import fnmatchcase

from hpcva.errors import suggest
from hpcva.formats.toml.section import Section

_EXAMPLE = "{ bounds = [0, 1] }"


@dataclass(frozen=True)
class Variable:
    """A state, or a static or time-varying unknown."""

    name: str
    bounds: tuple[float, float]
    initial: tuple[float, float]  # the bounds at the first time
    guess: float | None = None
    rf0: float | None = None
    prior: tuple[float, float] | None = None  # mean and sigma
    slope: float | None = None
    curvature: float | None = None

    @property
    def width(self) -> float:
        return self.bounds[1] - self.bounds[0]


def read_states(section: Section, names: list[str]) -> tuple[Variable, ...]:
    """Keys are names or glob patterns; later ones override earlier ones field by field."""
    fields: dict[str, dict[str, Section]] = {name: {} for name in names}
    for pattern, entry in section.tables(_EXAMPLE):
        entry.allow("bounds", "initial", "guess", "rf0")
        matches = [name for name in names if fnmatchcase(name, pattern)]
        if not matches:
            raise section.error(pattern, f"matches no state. {suggest(pattern, names)}")
        for name in matches:
            fields[name] |= dict.fromkeys(entry, entry)
    for name in names:
        if "bounds" not in fields[name]:
            raise section.error(
                name, 'has no bounds. Give them, or for all states "*" = { bounds = [low, high] }.'
            )
    return tuple(_variable(name, fields[name]) for name in names)


def read_unknowns(section: Section) -> tuple[tuple[Variable, ...], tuple[Variable, ...]]:
    """The time-varying unknowns and the static ones."""
    varying: list[Variable] = []
    static: list[Variable] = []
    for name, entry in section.tables(f"{_EXAMPLE} (a known value goes in [parameters])"):
        entry.allow("bounds", "varying", "curvature", "slope", "initial", "prior", "guess")
        for key in ("curvature", "slope", "initial"):
            if key in entry and not entry.flag("varying"):
                other = ", or for a starting value use guess" * (key == "initial")
                raise entry.error(key, f"is for time-varying unknowns. Add varying = true{other}.")
        variable = _variable(name, dict.fromkeys(["bounds", *entry], entry))
        (varying if entry.flag("varying") else static).append(variable)
    return tuple(varying), tuple(static)


def _variable(name: str, fields: dict[str, Section]) -> Variable:
    """`fields` maps each key that is given to the entry that gives it."""
    bounds = initial = fields["bounds"].interval("bounds")

    def within_bounds(key: str, low: float, high: float) -> tuple[float, float]:
        if high < bounds[0] or low > bounds[1]:
            raise fields[key].error(
                key, f"lies outside {name}'s bounds [{bounds[0]:g}, {bounds[1]:g}]. Change either."
            )
        return max(low, bounds[0]), min(high, bounds[1])

    def fixed(key: str) -> tuple[float, float]:
        return within_bounds(key, fields[key].number(key), fields[key].number(key))

    def positive(key: str) -> float | None:
        return fields[key].positive(key) if key in fields else None

    if "initial" in fields:
        is_pair = isinstance(fields["initial"].values["initial"], list)
        initial = (
            within_bounds("initial", *fields["initial"].interval("initial"))
            if is_pair
            else fixed("initial")
        )
    prior = fields["prior"].table("prior").allow("mean", "sigma") if "prior" in fields else None
    return Variable(
        name,
        bounds,
        initial,
        guess=fixed("guess")[0] if "guess" in fields else None,
        rf0=positive("rf0"),
        prior=None if prior is None else (prior.number("mean"), prior.positive("sigma")),
        slope=positive("slope"),
        curvature=positive("curvature"),
    )
