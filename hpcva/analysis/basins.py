"""The minima that have a share of the posterior."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from hpcva.action.marginal import Marginal
from hpcva.analysis.estimate import Estimate
from hpcva.analysis.laplace import Laplace
from hpcva.analysis.obstacles import slack_ratios
from hpcva.arrays import Indices
from hpcva.problem.problem import Problem
from hpcva.sampling.perturbed import DEVIATES, Basin
from hpcva.search.rung import Rung

_MATTERS = 12.0  # a rise in the action beyond which a minimum has no share
_MOST, _LOOKED_AT = 12, 200  # minima, and paths
_NEAR = 4.0  # SDs from a bound, within which a draw may pass it
_FIRM = 0.05  # a model error, or a share of an SD, below which the model has no noise to speak of


def that_matter(estimate: Estimate, distinct: bool = False) -> list[Rung]:
    """Lowest first. If `distinct`, without those that lie in the valley of a lower one.

    Initial values tell them apart too, as far as the data determine those.
    """
    laplace, index, kept = estimate.laplace, estimate.rung.index, list[Rung]()
    merits, at = estimate.paths.contenders(index), _deciding(laplace)
    at = at[laplace.determined[at]]
    unit = laplace.sd[at] + 1e-6 * np.abs(laplace.z[at]) + 1e-300

    def apart(rung: Rung, lower: Rung) -> bool:
        rise, parabola = rung.merit - lower.merit, ((rung.z - lower.z)[at] / unit) ** 2 / 2
        return bool((parabola > rise + 2).any() or (rise > 0.1 and not distinct))

    for path in np.argsort(merits, kind="stable")[:_LOOKED_AT].tolist():
        if merits[path] < estimate.rung.merit + _MATTERS and len(kept) < _MOST:
            rung = estimate.paths.rung(path, index)
            kept += [rung] * all(apart(rung, lower) for lower in kept)
    return kept


def _deciding(laplace: Laplace) -> Indices:
    """The places of the free static unknowns and initial values."""
    layout = laplace.layout
    first = layout.positions(laplace.problem.model.dynamic, layout.nodes.first).ravel()
    at = np.union1d(first, layout.static)
    return at[layout.free[at]]


def basin_of(laplace: Laplace, rung: Rung) -> Basin:
    """Its scales' logarithms are taken as normal."""
    doubt, layout, at = laplace.scale_doubt, laplace.layout, _deciding(laplace)
    root = np.empty((0, 0)) if doubt is None else doubt.root
    slack = np.minimum(laplace.z - layout.lower, layout.upper - laplace.z)[at]
    near = at[(slack < _NEAR * laplace.sd[at]) & (laplace.bounds_prior[at] == 0)]
    loose = rung.model_error > _FIRM or slack_ratios(laplace).max(initial=1) > 1 + _FIRM
    sds = np.linalg.norm(root, axis=1, keepdims=True)
    return Basin(
        rung, 1, np.flatnonzero(laplace.bounds_prior), near, loose, root / sds, sds * DEVIATES
    )


def with_true_scales(problem: Problem, basin: Basin) -> Basin:
    """With each scale's own distribution, which is often far from normal."""
    if not basin.rung.scales:
        return basin
    laplace = Laplace.at_rung(problem, basin.rung)
    assert laplace.scale_doubt is not None
    return replace(basin, scale_quantiles=laplace.scale_doubt.quantiles(DEVIATES))


def basins_of(estimate: Estimate) -> list[Basin]:
    """Each has the share that Laplace's method gives it."""
    rungs, basins, costs = that_matter(estimate, distinct=True), list[Basin](), []
    if len(rungs) == 1:
        return [basin_of(estimate.laplace, estimate.rung)]
    for rung in rungs:
        laplace = Laplace.at_rung(estimate.problem, rung)
        basins.append(basin_of(laplace, rung))
        if rung.scales:  # its score has the rest of the volume
            laplace.action.rescale([scale.start for scale in estimate.problem.scales])
        costs.append(rung.merit + Marginal(laplace.action, rung.z, rung.stiffness).narrowing)
    shares = softmax(np.negative(costs)).tolist()
    return [replace(basin, share=share) for basin, share in zip(basins, shares, strict=True)]
