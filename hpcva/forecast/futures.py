"""The futures of a forecast, their quantiles, and their chance of passing a capacity."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.errors import InputError, suggest
from hpcva.problem.forecast import LEVELS, Horizon
from hpcva.problem.indices import family_of
from hpcva.problem.timeline import Timeline

_ROUNDING = 1e-6  # of a step, within which a time counts as a whole number
_DATE_LEVELS = (0.5, 0.05, 0.95)  # the median and the 90% interval of the date of passing


@dataclass(frozen=True)
class Futures:
    """The draws (steps, futures) of each quantity of each group, by its label.

    Attributes:
        timeline: The time of the fit, at whose stop the futures begin.
        horizon: The steps that follow.
        modelled: The states, the time-varying unknowns and the definitions.
        reported: The measurements, with their noise.
        sources: The quantity's name and the group's index, for each label.
    """

    timeline: Timeline
    horizon: Horizon
    modelled: Mapping[str, Floats]
    reported: Mapping[str, Floats]
    sources: Mapping[str, tuple[str, int]]

    @cached_property
    def targets(self) -> dict[str, Floats]:
        """The quantities that are finite in every future, with the measurements first.

        A measurement replaces a modelled quantity of the same name.
        """
        quantities = dict(self.reported)
        for label, draws in self.modelled.items():
            quantities.setdefault(label, draws)
        return {label: draws for label, draws in quantities.items() if np.isfinite(draws).all()}

    @property
    def undefined(self) -> list[str]:
        """The labels of the quantities that are not finite in some future."""
        return sorted(self.sources.keys() - self.targets.keys())

    @property
    def listed_steps(self) -> Indices:
        """The steps that a table lists: those at whole units of time, and the last.

        If the steps do not divide a unit of time, all of them are listed.
        """
        ahead = self.horizon.ahead
        step = self.horizon.step
        listed = np.abs(ahead - np.round(ahead)) < _ROUNDING * step
        if step > 1 or not listed[: round(1 / step)].any():
            return np.arange(self.horizon.steps)
        listed[-1] = True
        return np.flatnonzero(listed)

    def quantiles(self, target: str, levels: Floats = LEVELS) -> Floats:
        """Return a target's quantiles (steps, levels)."""
        return np.quantile(self.targets[target], levels, axis=1).T

    def chances(self, target: str, capacity: float) -> list[dict[str, Any]]:
        """Return the chance that a quantity passes a capacity, and if it does, when it first will.

        A name without a group's label stands for the quantity in each group, and a family's for
        each element. A modelled quantity goes before a measurement of the same name, since
        reporting noise fills no capacity.
        """
        if not isinstance(capacity, Real) or not np.isfinite(float(capacity)):
            raise InputError(f"capacity: that of {target!r} is {capacity}. Give a finite number.")
        labels = [x for x, (name, _) in self.sources.items() if target in (x, name)]
        labels = labels or [x for x, (name, _) in self.sources.items() if target == family_of(name)]
        if not labels:
            raise InputError(
                f"capacity: {target!r} is not forecast. {suggest(target, self._filling)}"
            )
        return [self._passing(label, capacity) for label in labels]

    def chance(self, label: str, capacity: float) -> float:
        """Return the probability alone, for one label."""
        return float((self._filling[label] > capacity).any(axis=0).mean())

    @cached_property
    def _filling(self) -> dict[str, Floats]:
        """The draws that are compared with a capacity."""
        return {**self.reported, **self.modelled}

    def _passing(self, label: str, capacity: float) -> dict[str, Any]:
        over = self._filling[label] > capacity
        passes = over.any(axis=0)
        date = None
        interval = None
        if passes.any():
            first_times = self.timeline.stop + self.horizon.ahead[over.argmax(axis=0)[passes]]
            times = np.quantile(first_times, _DATE_LEVELS, method="nearest")
            date, *interval = map(self.timeline.label, times)
        return {
            "target": label,
            "capacity": capacity,
            "probability": self.chance(label, capacity),
            "date": date,
            "interval": interval,
        }
