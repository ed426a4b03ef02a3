"""The parameters of a random model: all that is estimated, once its path is integrated out."""

import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcva.arrays import Floats
from hpcva.problem.groups import Group
from hpcva.problem.priors import Prior
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Interval, Variable
from hpcva.problem.variance_parameters import VarianceParameter

INITIAL = "{}.initial"  # the name of a free initial value

_BEYOND_SPAN = 2.0  # widths, by which an initial value with no bound may lie outside its range
# A size of noise that is estimated lies between these multiples of its natural size.
_FAINTEST = 1e-4  # at which no data could show it
_STRONGEST = 30.0  # at which it swamps the equations within one step
_FIRST_SIZE = 0.1  # where a search starts it
_AMPLE = 0.1  # of a series' size: a range that its state's own range reflects well enough
_SPELLS = 10  # in the fitted time, in each of which a flow's natural noise could double it


class Role(enum.Enum):
    """What a parameter is to the user."""

    UNKNOWN = enum.auto()  # a static unknown
    INITIAL = enum.auto()  # the initial value of a state or of a time-varying unknown
    SCALE = enum.auto()  # a size of noise that the input leaves to be estimated


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """One estimated number.

    Attributes:
        label: The name by which it is reported, with its group's if it is not shared.
        role: What it is to the user.
        bounds: Its limits, in its own units.
        log: Whether a point holds its logarithm.
        guess: Where a search may start it.
        prior: What was known of an unknown beforehand.
        variance: A scale's description, which has its prior.
    """

    label: str
    role: Role
    bounds: Interval
    log: bool = False
    guess: float | None = None
    prior: Prior | None = None
    variance: VarianceParameter | None = None


class Parameters:
    """The free parameters of a problem. A *point* has a value for each, or its logarithm.

    Attributes:
        fixed: The values of those that are pinned or have equal bounds, by label.
        labels: The labels of the free ones, in the order of a point.
        logged: Which entries of a point are logarithms.
        lower: The least point. `upper` is the greatest, and `range` is their difference.
    """

    def __init__(self, problem: Problem) -> None:
        every = [*_unknowns(problem), *_initial_values(problem), *_scales(problem)]
        self.fixed = {p.label: p.bounds[0] for p in every if p.bounds[0] == p.bounds[1]}
        self.fixed |= problem.pinned
        self._free = [parameter for parameter in every if parameter.label not in self.fixed]
        self.labels = [parameter.label for parameter in self._free]
        self.logged = np.array([parameter.log for parameter in self._free], dtype=bool)
        bounds = np.reshape([parameter.bounds for parameter in self._free], (-1, 2))
        self.lower, self.upper = self.point(bounds.T)
        self.range = self.upper - self.lower

    def __len__(self) -> int:
        return len(self._free)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._free)

    def with_role(self, role: Role) -> set[str]:
        """Return the labels of the free parameters that have a role."""
        return {parameter.label for parameter in self._free if parameter.role is role}

    def values(self, points: Floats) -> Floats:
        """Return points (..., k) in the parameters' own units."""
        return np.exp(points, where=self.logged, out=np.array(points, dtype=float))

    def point(self, values: Floats) -> Floats:
        """Return the points (..., k) of some values."""
        return np.log(values, where=self.logged, out=np.array(values, dtype=float))

    def in_group(self, points: Floats, group: Group) -> dict[str, Floats | float]:
        """Return what each constant's name stands for in one group, at some points (m, k)."""
        values = self.fixed | dict(zip(self.labels, self.values(points).T, strict=True))
        own = group.labelled("")
        by_name = {label.removesuffix(own): value for label, value in values.items()}
        return {**by_name, **group.values}

    def inside(self, points: Floats) -> Floats:
        """Return the nearest points within the bounds."""
        return points.clip(self.lower, self.upper)


def _unknowns(problem: Problem) -> Iterator[Parameter]:
    for label, (unknown, _) in problem.static_labels.items():
        yield Parameter(
            label=label,
            role=Role.UNKNOWN,
            bounds=unknown.bounds,
            log=unknown.log,
            guess=unknown.guess,
            prior=unknown.prior,
        )


def _initial_values(problem: Problem) -> Iterator[Parameter]:
    for group in problem.groups:
        for variable in (*group.states, *problem.varying):
            if variable.formula is None:
                yield Parameter(
                    label=group.labelled(INITIAL.format(variable.name)),
                    role=Role.INITIAL,
                    bounds=_finite_initial(variable),
                    log=variable.log,
                    guess=variable.guess,
                )


def _finite_initial(variable: Variable) -> Interval:
    """Return the limits of an initial value. An infinite one lies well beyond the typical range."""
    low, high = variable.initial
    margin = _BEYOND_SPAN * variable.width
    if math.isinf(low):
        low = min(variable.span[0], high) - margin
    if math.isinf(high):
        high = max(variable.span[1], low) + margin
    return low, high


def _scales(problem: Problem) -> Iterator[Parameter]:
    """The process's noise could take up the measurements' or the reverse, so each avoids zero."""
    for variance in (*problem.variance_parameters, *_noise_sizes(problem)):
        yield Parameter(
            label=variance.label,
            role=Role.SCALE,
            bounds=(variance.low, variance.high),
            log=True,
            guess=variance.start,
            variance=variance._replace(avoids_zero=True),
        )


def _noise_sizes(problem: Problem) -> Iterator[VarianceParameter]:
    """Yield the estimated sizes of the process's noise.

    At its natural size, a diffusion carries its state across its range in the fitted time, and a
    flow's noise doubles the flow or stops it in a tenth of that time.
    """
    process = problem.process
    duration = problem.timeline.length
    for label in process.estimated:
        owner, key = label.rsplit(".", 1)
        if key == "diffusion":
            states = [s for group in problem.groups for s in group.states if s.name == owner]
            size = max(state.width for state in states) / math.sqrt(duration)
            least = _FAINTEST * size * _variation(problem)
            most = _STRONGEST * size * math.sqrt(len(problem.times))
        else:
            size = math.sqrt(duration / _SPELLS)
            least = _FAINTEST * size
            most = math.sqrt(duration)
        yield VarianceParameter(
            owner=owner, key=key, start=_FIRST_SIZE * size, low=least, high=most
        )


def _variation(problem: Problem) -> float:
    """Return 1, or less where a series varies so little about its level that faint noise shows."""
    rows = problem.observations
    series = (rows.value[rows.series == index] for index in np.unique(rows.series))
    shares = [np.ptp(values) / np.abs(values).max() for values in series if np.ptp(values)]
    return float(min([_AMPLE, *shares]) / _AMPLE)
