"""What a summary says of each series' noise, and of the scales that were estimated."""

from typing import Any

import numpy as np

from hpcva.action.readout import formula_at
from hpcva.analysis.laplace import Z95, Laplace
from hpcva.problem.running_totals import corrections

_KEYS = ("sigma", "sigma_relative", "sigma_count", "dispersion")


def noise_of(laplace: Laplace) -> dict[str, Any]:
    """A scale that is an expression is given by its median over the series."""
    problem, found = laplace.problem, {}
    for series, measurement in enumerate(problem.measurements):
        rows = problem.observations.of(series)
        own: dict[str, Any] = {key: getattr(measurement, key) or None for key in _KEYS}
        if (values := formula_at(measurement, laplace.layout, rows, laplace.z)) is not None:
            own[measurement.scale_key] = float(np.median(np.abs(values)))
        totals = problem.reports.of(series).by_group() if measurement.cumulative else []
        found[measurement.name] = {
            "family": measurement.family,
            **own,
            "estimated": list(measurement.estimated),
            "limits": int(np.count_nonzero(rows.side)),
            "corrections": sum(int(corrections(measurement, of.value).sum()) for of in totals),
        }
    return found


def scales_of(laplace: Laplace) -> dict[str, Any]:
    if (doubt := laplace.scale_doubt) is None:
        return {}
    each = zip(laplace.problem.scales, laplace.problem.scale_values, doubt.sd, strict=True)
    return {
        scale.label: {
            "estimate": value,
            "interval": (value * np.exp([-Z95 * sd, Z95 * sd]))
            .clip(scale.low, scale.high)
            .tolist(),
            "at_limit": "lower"
            if value < 1.05 * scale.low
            else "upper"
            if value > scale.high / 1.05
            else None,
        }
        for scale, value, sd in each
    }
