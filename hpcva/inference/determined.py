"""The rule by which the data alone are said to determine an unknown.

They do so if they narrow its 95% interval to half its range. Where the bounds are tight, it is
enough that they narrow it to within that range and to half its value. An unknown on a log scale
must also be known to within a factor of ten each way.
"""

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.inference.intervals import Z95
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.square_root_factor import FAINT
from hpcva.posterior.term import is_evidence
from hpcva.simulate.layout import Layout

DETERMINED = 1 / (4 * Z95)  # of a range: the SD at which a 95% interval is half as wide as that
_DECADE = np.log(10) / Z95  # the SD of a logarithm whose interval is a factor of ten each way
_LESS_FAINT = 100 * FAINT  # a prior that still leaves alone the SD of all that the data inform
_SHRINKS = 10  # the factor by which that prior must shrink an SD, for its direction to be flat


def determined_by_data(layout: Layout, at: Linearisation, data_sd: Floats) -> Mask:
    """Return the free unknowns (n,) that are determined, given their SDs from the data alone."""
    determined = layout.free & (data_sd <= largest_sds(at.z, layout.range, layout.logged))
    # Along a flat direction an SD is finite only by the factor's faint prior, and shrinks with it.
    # No SD can shrink so much unless the variances, which bound that direction's, add up to this.
    spread = np.square(data_sd / np.maximum(layout.range, 1e-300)).sum()
    if not _LESS_FAINT**2 * spread < _SHRINKS**2 - 1:
        firmer = at.factor(scale=is_evidence, faint=_LESS_FAINT)
        determined[layout.static] &= _SHRINKS * firmer.static_sd > data_sd[layout.static]
    return determined


def largest_sds(estimates: Floats, ranges: Floats, logged: Mask) -> Floats:
    """Return the SD up to which each unknown counts as determined, on its searched scale."""
    sizes = np.where(logged, 1, np.abs(estimates))
    sds = DETERMINED * np.clip(sizes, ranges, 2 * ranges)
    return np.where(logged, np.minimum(sds, _DECADE), sds)
