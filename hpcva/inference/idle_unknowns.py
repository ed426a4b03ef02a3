"""The static unknowns of a hybrid model that a run ignores, such as a level that it never reaches.

The data have no slope by such an *idle* unknown, and yet rule out the values at which it would act.
"""

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.posterior.shooting import Shooting
from hpcva.posterior.term import TermKind
from hpcva.problem.priors import Interval
from hpcva.search.shooting import ignoring_failed_fits

_NO_EFFECT = 1e-6  # sigmas by which an unknown's whole range moves a run that ignores it
_RULED_OUT = np.log(2)  # a rise in the action at which the likelihood has fallen by half
_BISECTIONS = 12  # which find an edge to within 1/4000 of the range


def idle_unknowns(posterior: Shooting, z: Floats) -> Mask:
    """Return the free static unknowns (k,) on which the fit of the run z does not depend."""
    layout = posterior.layout
    at = posterior.at_states(z)
    rows = sum(part.size for part in at.residuals[: len(posterior.likelihoods)])
    slopes = np.full(layout.size, np.nan)
    with ignoring_failed_fits():
        slopes[layout.deciding] = np.linalg.norm(posterior.jacobian(at)[:rows], axis=0)
    return (slopes * layout.range < _NO_EFFECT)[layout.static]


def idle_ranges(posterior: Shooting, z: Floats) -> dict[int, Interval]:
    """Return, by its place, the entries between which the data allow each idle unknown."""
    layout = posterior.layout
    highest = posterior.at_states(z).part(TermKind.MEASUREMENT) + _RULED_OUT

    def allowed(place: int, entry: float) -> bool:
        moved = z.copy()
        moved[place] = entry
        run = posterior.simulate_observed(moved, posterior.runs.fine)
        return run is not None and run.part(TermKind.MEASUREMENT) < highest

    def edge(place: int, outer: float) -> float:
        if allowed(place, outer):
            return outer
        inner = z[place]
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if allowed(place, middle) else (inner, middle)
        return outer

    places = layout.static[idle_unknowns(posterior, z)].tolist()
    return {at: (edge(at, layout.lower[at]), edge(at, layout.upper[at])) for at in places}
