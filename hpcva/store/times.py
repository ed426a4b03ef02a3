"""Dates in a form that xarray shows as the user wrote them: 07:00, not 06:59:59.999999999."""

import datetime
from collections.abc import Sequence

import numpy as np

from hpcva.arrays import Floats

_PER_DAY = {"seconds": 86_400, "milliseconds": 86_400_000, "microseconds": 86_400_000_000}


def stored_times(
    axes: Sequence[Floats], origin: datetime.date | None
) -> tuple[list[np.ndarray], dict[str, str]]:
    """The values and the attributes of some axes of time, which with an `origin` are in days."""
    if origin is None:
        return list(axes), {}
    if not 1678 < origin.year < 2200:  # xarray could not turn `units` into dates
        return list(axes), {"long_name": f"days since {origin}"}
    days = np.concatenate(axes)
    if (days * 64 % 1 == 0).all():  # such fractions are exact in binary
        return list(axes), {"units": f"days since {origin}"}
    step = min(np.diff(np.unique(times)).min(initial=1) for times in axes)
    for unit, count in _PER_DAY.items():  # noqa: B007  (the finest, if none will do)
        if np.abs(np.round(days * count) - days * count).max() < 1e-3 * step * count:
            break
    whole = [np.round(times * count).astype(np.int64) for times in axes]
    return whole, {"units": f"{unit} since {origin}"}
