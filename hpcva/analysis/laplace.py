"""The Gaussian picture of the action around one estimate, with and without the penalties."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcva.action.action import Action
from hpcva.action.layout import Layout
from hpcva.action.marginal import RIGID
from hpcva.action.readout import Probe
from hpcva.action.square_root_factor import FAINT, SquareRootFactor
from hpcva.action.term import Rows
from hpcva.analysis.scale_doubt import ScaleDoubt
from hpcva.arrays import Floats, Indices, Mask
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung

Z95 = 1.959963984540054
# The data determine an unknown if they narrow its 95% interval to half its range; or, where the
# bounds are tight, to within that range and to half its value.
DETERMINED = 1 / (4 * Z95)
_DECADE = np.log(10) / Z95  # on a log scale, also to within a factor of ten each way


class Spread(NamedTuple):
    sd: Floats
    reach: Floats  # of a 95% interval, in SDs
    lean: Floats  # how far it would move if what the data leave open lay midway between its bounds


@dataclass(frozen=True)
class Band:
    """Some values, in their own units."""

    estimate: Floats
    sd: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def around(cls, estimate: Floats, spread: "Spread", low: Floats, high: Floats) -> "Band":
        """The 95% interval, cut off at the bounds."""
        sd, half = spread.sd.copy(), spread.sd * spread.reach
        lower, upper = (
            estimate - half + spread.lean.clip(max=0),
            estimate + half + spread.lean.clip(0),
        )
        return cls(estimate, sd, np.maximum(lower, low), np.minimum(upper, high))

    def __getitem__(self, rows: slice | Indices) -> "Band":
        return Band(*(values[rows] for values in vars(self).values()))


class Laplace:
    """With an infinite `stiffness`, of the model held exactly."""

    @classmethod
    def at_rung(cls, problem: Problem, rung: Rung) -> "Laplace":
        problem = problem.at_scales(rung.scales) if rung.refined else problem.stand_in()
        return cls(problem.integrated() if rung.integrated else problem, rung.z, rung.stiffness)

    def __init__(self, problem: Problem, z: Floats, stiffness: float) -> None:
        self.exact, problem = bool(np.isinf(stiffness)), _covering(problem, z)
        stiffness = RIGID * problem.natural_stiffness if self.exact else stiffness
        self.problem, self.z, self.stiffness = problem, z, stiffness
        self.action = Action(problem)
        self.layout = self.action.layout
        with np.errstate(all="ignore"):
            self.action.freeze(z)
            self.at = self.action.linearise(z, stiffness)

    @cached_property
    def data_factor(self) -> SquareRootFactor:
        """What the measurements, the model and its constraints say, with no penalty or bound."""
        return SquareRootFactor(self.layout, self.at.rows(penalties=0))

    @cached_property
    def data_sd(self) -> Floats:
        """(n,), on the scale of the search."""
        return self.data_factor.deviations()[0]

    @cached_property
    def determined(self) -> Mask:
        """(n,): which unknowns the data alone determine. A fixed one is not among them."""
        layout = self.layout
        linear = DETERMINED * np.clip(np.abs(self.z), layout.range, 2 * layout.range)
        logged = np.minimum(DETERMINED * np.clip(1, layout.range, 2 * layout.range), _DECADE)
        narrow = layout.free & (self.data_sd <= np.where(layout.logged, logged, linear))
        # Along a flat direction the SD is finite only by the faint prior, and shrinks with it.
        firmer = SquareRootFactor(layout, self.at.rows(penalties=0), 100 * FAINT).static_sd
        narrow[layout.static] &= 10 * firmer > self.data_factor.static_sd
        return narrow

    @cached_property
    def bounds_prior(self) -> Floats:
        """(n,): the range over the SD that the bounds allow, where the data leave an unknown open.

        That SD is the RMS distance from the estimate to the points between the bounds. Along a
        path the bounds count once, at its first time, unless nothing ties its values together.
        An infinite bound says nothing.
        """
        layout, nodes, model = self.layout, self.layout.nodes, self.problem.model
        loose = [v.name for v in self.problem.varying if not (v.slope or v.curvature)]
        once = np.zeros(layout.size, dtype=bool)
        once[layout.positions(model.dynamic, nodes.first)] = once[layout.static] = True
        once[layout.positions(loose, nodes.shown)] = True
        counted = once & ~self.determined & np.isfinite(layout.upper - layout.lower)
        width = np.where(counted & layout.free, layout.upper - layout.lower, 1)
        off_centre = np.where(counted, self.z - layout.lower, 0) / width - 1 / 2
        return counted * layout.range / width / np.sqrt(1 / 12 + off_centre**2)

    @cached_property
    def factor(self) -> SquareRootFactor:
        return SquareRootFactor(self.layout, self.at.rows(), self.bounds_prior)

    @property
    def sd(self) -> Floats:
        """(n,), on the scale of the search."""
        return self.spreads[0].sd

    @cached_property
    def unknowns(self) -> Band:
        """Every entry of the vector. A logarithm's is carried back to its own units."""
        layout = self.layout
        band = Band.around(self.z.copy(), self.spreads[0], layout.lower, layout.upper)
        for values in (band.estimate, band.lower, band.upper):
            np.exp(values, where=layout.logged, out=values)
        band.sd[layout.logged] *= band.estimate[layout.logged]
        return band

    def quantities(self, z: Floats) -> dict[str, Floats]:
        """Every state, time-varying unknown and definition, at all points of any path z."""
        names = self.problem.model.dynamic
        with np.errstate(all="ignore"):
            path = self.layout.natural(z, names, self.layout.nodes.shown)
            derived = {name: probe.values(z) for name, probe in self._derived.items()}
        return dict(zip(names, path.T, strict=True)) | derived

    @cached_property
    def bands(self) -> dict[str, Band]:
        """Every state, time-varying unknown and definition, at all points."""
        layout, names = self.layout, self.problem.model.dynamic
        at = layout.positions(names, layout.nodes.shown).T
        bands = {name: self.unknowns[positions] for name, positions in zip(names, at, strict=True)}
        with np.errstate(all="ignore"):
            for (name, probe), spread in zip(self._derived.items(), self.spreads[1:], strict=True):
                bands[name] = Band.around(probe.values(self.z), spread, *self._limits(probe))
        return bands

    @cached_property
    def residuals(self) -> list[Floats]:
        """For each measurement, as deviates that are standard normal if its noise is as stated."""
        measured = zip(
            self.problem.measurements, self.action.terms, self.at.residuals, strict=False
        )
        with np.errstate(all="ignore"):
            return [
                -of.noise.residuals(of.reading(self.z)) if (of := term.density) else errors[:, 0]
                for _, term, errors in measured
            ]

    @property
    def leverages(self) -> list[Floats]:
        """For each measurement, how far each of its values pulls the fit toward itself: 0 to 1."""
        each = zip(self._deviations[1][len(self._derived) :], self.at.residuals, strict=False)
        return [sd.reshape(residuals.shape)[:, 0] ** 2 for sd, residuals in each]

    @cached_property
    def spreads(self) -> list[Spread]:
        """Of the vector, and then of each derived quantity, with the doubt about the scales."""
        sds = [self._deviations[0], *self._deviations[1][: len(self._derived)]]
        leans = self._followed(self._lean)
        leans[0][self.layout.static] = 0
        if (doubt := self.scale_doubt) is None:
            return list(map(Spread, sds, (np.full(len(sd), Z95) for sd in sds), leans))
        each = self._followed(doubt.root.T @ doubt.moves)
        given, ends = np.concatenate(sds), np.cumsum([len(sd) for sd in sds])[:-1]
        whole = np.hypot(given, np.linalg.norm(np.hstack(each), axis=0))
        reach = doubt.reach((given / np.maximum(whole, 1e-300)) ** 2)
        return list(map(Spread, np.split(whole, ends), np.split(reach, ends), leans))

    def _followed(self, moves: Floats) -> list[Floats]:
        """Moves (..., n) of the vector, and then those of each derived quantity."""
        with np.errstate(all="ignore"):
            return [moves, *((moves[..., at] * of[:, 0]).sum(axis=-1) for at, of in self._probes)]

    @property
    def _lean(self) -> Floats:
        """Open unknowns often end at a bound, several at once, and their errors then add up."""
        layout, at = self.layout, np.flatnonzero(self.bounds_prior)
        pull = np.zeros(layout.size)
        middle = (layout.lower[at] + layout.upper[at]) / 2
        pull[at] = (self.bounds_prior[at] / layout.range[at]) ** 2 * (middle - self.z[at])
        return self.factor.solve(pull) if len(at) else pull

    @cached_property
    def scale_doubt(self) -> ScaleDoubt | None:
        def spread() -> Floats:
            rows = self.action.linearise(self.z, self.stiffness).rows()
            own, more = SquareRootFactor(self.layout, rows, self.bounds_prior).deviations(
                self._probes
            )
            return np.concatenate([own, *more])

        if not self.problem.scale_values:
            return None
        with np.errstate(all="ignore"):
            return ScaleDoubt(self.action, self.z, self.stiffness, spread)

    @property
    def correlation(self) -> Floats:
        """Among the reported static unknowns."""
        return correlation(self.factor.static_root)

    @cached_property
    def _derived(self) -> dict[str, Probe]:
        """The quantities that the vector does not hold as they are."""
        model, layout = self.problem.model, self.layout
        names = [*(state for _, state in layout.jumps), *model.definitions]
        return {name: Probe.at(model.quantity(name), layout, layout.nodes.shown) for name in names}

    @cached_property
    def _probes(self) -> list[Rows]:
        with np.errstate(all="ignore"):
            return [(p.columns, p.gradient(self.z)[:, None]) for p in self._derived.values()]

    @cached_property
    def _deviations(self) -> tuple[Floats, list[Floats]]:
        """With the scales taken as known."""
        measured = self.at.rows()[: len(self.problem.measurements)]
        with np.errstate(all="ignore"):
            return self.factor.deviations(self._probes + measured)

    def _limits(self, probe: Probe) -> tuple[Floats, Floats]:
        """The values that the bounds allow a definition: exact if it is linear, else unlimited."""
        value, slopes = probe.values(self.z), probe.gradient(self.z)
        if not probe.linear:
            return np.full_like(value, -np.inf), np.full_like(value, np.inf)
        slack = np.stack([self.layout.lower - self.z, self.layout.upper - self.z])[:, probe.columns]
        reach = np.where(slopes, slack * slopes, 0)
        return value + reach.min(axis=0).sum(axis=1), value + reach.max(axis=0).sum(axis=1)


def _covering(problem: Problem, z: Floats) -> Problem:
    """With the same R_f, but ranges that hold the path: a faint prior must be faint for it."""
    if not any(state.typical for group in problem.groups for state in group.states):
        return problem
    paths, groups = Layout(problem).values(z).states, []
    for group, points in zip(problem.groups, problem.points, strict=True):
        states = [
            replace(
                s, rf0=s.weight, typical=(min(s.span[0], path.min()), max(s.span[1], path.max()))
            )
            for s, path in zip(group.states, paths[points].T, strict=True)
        ]
        groups.append(replace(group, states=tuple(states)))
    return replace(problem, groups=tuple(groups))


def correlation(root: Floats) -> Floats:
    """The correlations of a covariance's square root. A fixed unknown has none."""
    unit = root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    return np.clip(unit @ unit.T, -1, 1)
