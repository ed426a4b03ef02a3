"""Where a profile likelihood is taken, and where it is cut to give an interval.

A profile is the lowest action with one static unknown held at each of several values. Its interval
holds the values at which it rises by less than half the square of a critical value (Venzon and
Moolgavkar, 1988).
"""

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.intervals import MOST_FREEDOM, student_critical_value
from hpcva.inference.laplace import Laplace

_FURTHEST = 12  # SDs, which leaves room for a profile that is much flatter than its parabola
JUMP = 3  # times the critical value: about twice what a parabola reaches at the next value
_EACH_SIDE = 8  # values, each of which costs an anneal


def profile_values(laplace: Laplace, label: str) -> Floats:
    """Return ascending values on both sides of an estimate, which lie closest together near it.

    They go out to the bounds if the data do not determine the unknown.
    """
    layout = laplace.layout
    labels = laplace.problem.static_labels
    place = layout.static[list(labels).index(label)]
    estimate = laplace.z[place]
    furthest = _FURTHEST * laplace.sd[place] if laplace.determined[place] else np.inf
    low = max(estimate - furthest, layout.lower[place])
    high = min(estimate + furthest, layout.upper[place])
    shares = (np.arange(1, _EACH_SIDE + 1) / _EACH_SIDE) ** 2
    below = estimate * (1 - shares) + low * shares
    above = estimate * (1 - shares) + high * shares
    values = np.concatenate([below[::-1], above])
    if not layout.logged[place]:
        return values
    unknown, _ = labels[label]
    on_bounds = [values == layout.lower[place], values == layout.upper[place]]
    return np.select(on_bounds, list(unknown.bounds), np.exp(values))


def critical_values(laplace: Laplace) -> Floats:
    """Return, for each static unknown, the root of twice the rise at which its profile is cut.

    Estimated scales are held in a profile, so it is a parabola, and is cut at Student's interval.
    A sigma that is an unknown follows. With n points and ν degrees of freedom, the rise at
    Student's t is then n log(1 + t² / ν) / 2, where n / ν is the ratio of the two variances.
    """
    intervals = laplace.intervals.at(laplace.layout.static)
    t = student_critical_value(intervals.freedom)
    widening = intervals.sd / np.maximum(laplace.static_sd, 1e-300)
    if laplace.restricted_noise is not None:
        widening[np.isin(laplace.layout.static, laplace.restricted_noise.places)] = 1
        freedom = np.minimum(intervals.freedom, MOST_FREEDOM)
        return widening * np.sqrt(freedom * np.log1p(t**2 / freedom))
    if laplace.problem.variance_parameters:
        return widening * t
    return t


def interval_end(
    values: Floats, rise: Floats, bound: float, critical: float, may_jump: bool = False
) -> float | None:
    """Return where a profile first falls to within `critical`² / 2 of its lowest point.

    The values run inward from the side of the `bound`. The root of the rise is interpolated, which
    is exact for a parabola. The end is None if the first value is within the interval already, and
    is not that bound. A profile that `may_jump`, and seems to, is cut at its last value outside.
    """
    root = np.sqrt(2 * (rise - rise.min()))
    first_inside = int(np.argmax(root <= critical))
    if first_inside == 0:
        return bound if values[0] == bound else None
    if may_jump and root[first_inside - 1] > JUMP * critical:
        return float(values[first_inside - 1])
    pair = [first_inside, first_inside - 1]
    return float(np.interp(critical, root[pair], values[pair]))
