"""The Gaussian picture of the action around one estimate, with and without the penalties."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcva.action.action import Action
from hpcva.action.readout import Probe
from hpcva.action.term import Kind
from hpcva.analysis.square_root_factor import FAINT, Rows, SquareRootFactor
from hpcva.arrays import Floats, Mask
from hpcva.formats.toml.data import Data
from hpcva.formats.toml.setup import Setup

Z95 = 1.959963984540054
# The data determine an unknown if they narrow its 95% interval to half its range; or, where the
# bounds are tight, to within that range and to half its value.
DETERMINED = 1 / (4 * Z95)


@dataclass(frozen=True)
class Band:
    """A quantity along the grid."""

    estimate: Floats
    sd: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def around(cls, estimate: Floats, sd: Floats, low: Floats, high: Floats) -> "Band":
        """The 95% interval, cut off at the bounds."""
        limits = np.maximum(estimate - Z95 * sd, low), np.minimum(estimate + Z95 * sd, high)
        return cls(estimate, sd, *limits)


class Laplace:
    def __init__(self, setup: Setup, data: Data, z: Floats, stiffness: float) -> None:
        self.setup, self.data, self.z, self.stiffness = setup, data, z, stiffness
        self.action = Action(setup, data)
        self.layout = self.action.layout
        self.range = self.layout.upper - self.layout.lower
        with np.errstate(all="ignore"):
            self.at = self.action.linearise(z, stiffness)

    def jacobian(self, penalties: float = 1.0) -> list[Rows]:
        """The weighted Jacobian, with the rows of the penalties scaled by `penalties`."""
        terms = zip(self.action.terms, self.at.weights, self.at.jacobians, strict=True)
        return [
            (term.columns, rows * (penalties if term.kind is Kind.PENALTY else np.sqrt(weight)))
            for term, weight, rows in terms
            if penalties or term.kind is not Kind.PENALTY
        ]

    @cached_property
    def data_root(self) -> SquareRootFactor:
        """What the measurements, the model and its constraints say, with no penalty or bound."""
        return SquareRootFactor(self.layout, self.jacobian(penalties=0))

    @cached_property
    def data_sd(self) -> Floats:
        return self.data_root.deviations()[0]

    @cached_property
    def determined(self) -> Mask:
        """(n,): which unknowns the data alone determine. A fixed one is not among them."""
        scale = np.clip(np.abs(self.z), self.range, 2 * self.range)
        narrow = self.layout.free & (self.data_sd <= DETERMINED * scale)
        # Along a flat direction the SD is finite only by the faint prior, and shrinks with it.
        firmer = SquareRootFactor(self.layout, self.jacobian(penalties=0), 100 * FAINT).static_sd
        narrow[self.layout.path_size :] &= 10 * firmer > self.data_root.static_sd
        return narrow

    @cached_property
    def bounds_prior(self) -> Floats:
        """(n,): the range over the SD that the bounds allow, where the data leave an unknown open.

        That SD is the RMS distance from the estimate to the points between the bounds. Along a
        path the bounds count once, at its first time, unless nothing ties its values together.
        """
        once = np.ones(self.layout.size, dtype=bool)
        states, varying, _ = self.layout.split(once)
        states[1:] = False
        varying[1:] = [not (v.slope or v.curvature) for v in self.setup.varying]
        middle = (self.layout.lower + self.layout.upper) / 2
        off_centre = (self.z - middle) / np.where(self.layout.free, self.range, 1)
        return (once & ~self.determined) / np.sqrt(1 / 12 + off_centre**2)

    @cached_property
    def root(self) -> SquareRootFactor:
        return SquareRootFactor(self.layout, self.jacobian(), self.bounds_prior)

    @property
    def unknowns(self) -> Band:
        """Every entry of the unknown vector."""
        return Band.around(self.z, self._spread[0], self.layout.lower, self.layout.upper)

    def quantities(self, z: Floats) -> dict[str, Floats]:
        """Every state, time-varying unknown and definition along any path z."""
        with np.errstate(all="ignore"):
            return self._dynamic(z) | {name: p.values(z) for name, p in self._definitions.items()}

    @cached_property
    def bands(self) -> dict[str, Band]:
        """Every state, time-varying unknown and definition."""
        sd = self._dynamic(self._spread[0]) | dict(
            zip(self._definitions, self._spread[1], strict=False)
        )
        low, high = self._dynamic(self.layout.lower), self._dynamic(self.layout.upper)
        for name, probe in self._definitions.items():
            low[name], high[name] = self._limits(probe)
        return {
            name: Band.around(values, sd[name], low[name], high[name])
            for name, values in self.quantities(self.z).items()
        }

    @property
    def leverages(self) -> list[Floats]:
        """For each measurement, how far each of its values pulls the fit toward itself: 0 to 1."""
        return [sd**2 for sd in self._spread[1][len(self._definitions) :]]

    @property
    def correlation(self) -> Floats:
        """(s, s), among the static unknowns."""
        return correlation(self.root.static_root)

    @cached_property
    def _definitions(self) -> dict[str, Probe]:
        rows = np.arange(self.layout.times)
        definitions = self.setup.model.definitions.items()
        return {name: self.action.probes.probe(of, rows) for name, of in definitions}

    @cached_property
    def _spread(self) -> tuple[Floats, list[Floats]]:
        with np.errstate(all="ignore"):
            rows = [(p.columns, p.gradient(self.z)[:, None]) for p in self._definitions.values()]
            return self.root.deviations(rows + self.jacobian()[: len(self.setup.measurements)])

    def _dynamic(self, z: Floats) -> dict[str, Floats]:
        path = z[: self.layout.path_size].reshape(self.layout.times, -1)
        return dict(zip(self.setup.model.dynamic, path.T, strict=True))

    def _limits(self, probe: Probe) -> tuple[Floats, Floats]:
        """The values that the bounds allow a definition: exact if it is linear, else unlimited."""
        if not probe.linear:
            return np.full(self.layout.times, -np.inf), np.full(self.layout.times, np.inf)
        room = np.stack([self.layout.lower - self.z, self.layout.upper - self.z])[:, probe.columns]
        reach, value = room * probe.gradient(self.z), probe.values(self.z)
        return value + reach.min(axis=0).sum(axis=1), value + reach.max(axis=0).sum(axis=1)


def correlation(root: Floats) -> Floats:
    """The correlations of a covariance's square root. A fixed unknown has none."""
    unit = root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    return np.clip(unit @ unit.T, -1, 1)
