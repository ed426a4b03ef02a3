"""What the action does as β rises: whether it levels off, and at how many levels."""

import numpy as np

from hpcva.arrays import Floats

_SPAN = 8.0  # the factor in R_f over which the action must have levelled off
_NOTHING = 1e-6  # an action this small is an exact fit, and what is left of it is rounding
_SAME_MINIMUM = 1e-3


def plateau_start(action: Floats, stiffness: Floats) -> int | None:
    """The rung from which the action stays level; None if it has no plateau.

    Level is within 0.05 of its last value, which no test could tell from it, though never less
    than 0.1% or more than 2%. That stretch must span a factor of 8 in R_f. The foot of a ladder
    can look as flat, but there the action's rises grow, so they must not be growing.
    """
    if len(action) < 3 or not np.isfinite(action).all():
        return None
    last = action[-1]
    level = np.clip(0.05, 0.001 * last, 0.02 * last) + _NOTHING
    astray = np.flatnonzero(np.abs(action - last) > level)
    start = int(astray[-1]) + 1 if len(astray) else 0
    before, after = np.diff(action[-3:])
    gathering = after > 1.1 * abs(before) and after > (1e-4 if last > _NOTHING else 0.1) * last
    return None if gathering or stiffness[-1] < (_SPAN - 1e-9) * stiffness[start] else start


def minima(action: Floats, places: Floats) -> list[list[int]]:
    """The paths, grouped by minimum, lowest first. Paths without an action are left out.

    Two are at one minimum if their actions agree to 0.1% or to 0.001, and their `places`
    (path, k) to within 1.
    """
    groups: list[list[int]] = []
    for path in np.argsort(action, kind="stable")[: np.isfinite(action).sum()].tolist():
        for group in reversed(groups):
            level = action[path] <= action[group[0]] + _SAME_MINIMUM * max(action[group[0]], 1)
            if level and (np.abs(places[path] - places[group[0]]) <= 1).all():
                group.append(path)
                break
        else:
            groups.append([path])
    return groups
