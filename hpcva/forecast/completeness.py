"""What an error in the estimated completeness of the last reports does to a forecast."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats
from hpcva.forecast.initial_ensemble import (
    InitialEnsemble,
    antithetic_normals,
    drawn_names,
    last_nodes,
    within_bounds,
)
from hpcva.inference.laplace import Laplace
from hpcva.posterior.posterior import Posterior
from hpcva.problem.problem import Problem

_STEP = 0.01  # in ε, for a difference quotient: small enough to be linear, and far above rounding

ShareSDs = Mapping[str, tuple[float, ...]]  # for a measurement, the SD of each share's logarithm


class CompletenessEnsemble(InitialEnsemble):
    """An initial ensemble that also varies with the shares that the last reports hold.

    The fit takes each share s as known. A future takes it to be s exp(σ ε), with one standard
    normal ε for each series, since a delay affects all its recent reports. The future's beginning
    moves as the minimum would, by −H⁻¹ (∂g/∂ε) ε, where g and H are the action's gradient and
    Hessian. If no share is uncertain, the given ensemble is unchanged.
    """

    def __init__(self, given: InitialEnsemble, sds: ShareSDs, random: np.random.Generator) -> None:
        super().__init__(given.laplace, given.variances)
        self._given = given
        self._rows = self.laplace.problem.observations
        self._row_sds = _row_sds(self.laplace.problem, sds)
        uncertain = np.unique(self._rows.series[self._row_sds > 0]).tolist()
        self._deviates = {series: antithetic_normals(random) for series in uncertain}
        self._sensitivities = {series: self._sensitivity(series) for series in uncertain}

    def at(self, group: int, past: int) -> Floats:
        members = self._given.at(group, past)
        if not self._deviates:
            return members
        laplace = self.laplace
        names = drawn_names(laplace.problem)
        nodes = last_nodes(laplace.layout, group, past)
        estimate = laplace.layout.natural(laplace.z, names, nodes)
        for series, sensitivity in self._sensitivities.items():
            moved = laplace.layout.natural(laplace.z + _STEP * sensitivity, names, nodes)
            members = members + (moved - estimate)[..., None] / _STEP * self._deviates[series]
        return within_bounds(laplace.problem, group, members)

    def unreported(self, series: int, group: int) -> Floats | float:
        """Return how much more a series' last reports lack in each future than in the fit."""
        if series not in self._deviates:
            return 0.0
        rows = self._rows
        chosen = (rows.series == series) & (rows.group == group)
        excess = np.expm1(-np.outer(self._row_sds[chosen], self._deviates[series]))
        return (rows.value / rows.share)[chosen] @ excess

    def _sensitivity(self, series: int) -> Floats:
        """Return the derivative (n,) of the minimum by a series' ε."""
        laplace = self.laplace
        sds = np.where(self._rows.series == series, self._row_sds, 0)
        rows = replace(self._rows, share=self._rows.share * np.exp(_STEP * sds))
        problem = replace(laplace.problem, observations=rows)
        changed = Laplace(Posterior.collocation(problem, laplace.model_precision), laplace.z)
        return -laplace.factor.solve(changed.at.gradient - laplace.at.gradient) / _STEP


def _row_sds(problem: Problem, sds: ShareSDs) -> Floats:
    """Return σ for each of the problem's observations. That of a complete report is zero."""
    rows = problem.observations
    row_sds = np.zeros(len(rows))
    for series, measurement in enumerate(problem.measurements):
        for share, sd in zip(measurement.completeness, sds.get(measurement.name, ()), strict=False):
            if share != 1:
                row_sds[(rows.series == series) & np.isclose(rows.share, share)] = sd
    return row_sds
