"""The level of a test that is made many times, such as once for each of a thousand towns."""

from collections.abc import Sequence

import numpy as np
from scipy.special import bdtrc

from hpcva.problem.name_patterns import MANY


def shared_level(p_values: Sequence[float], level: float) -> float:
    """Return the p-value below which each of some tests fails, if one alone would at `level`.

    Many tests share that chance of a false alarm, by Bonferroni's rule, so that only a gross fault
    stands out. A mild one that is widespread shows in another way: of the other tests, more fail at
    `level` than the binomial distribution allows, which is Tukey's higher criticism (Donoho and
    Jin, 2004). Each is then judged as if it were alone.
    """
    count = len(p_values)
    if count <= MANY:
        return level
    strict = level / count
    chances = np.asarray(p_values)
    doubtful = np.count_nonzero((strict <= chances) & (chances < level))
    widespread = doubtful and bdtrc(doubtful - 1, count, level) < level
    return level if widespread else strict
