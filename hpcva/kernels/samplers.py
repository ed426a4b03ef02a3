"""Normal, gamma, Poisson and binomial draws for a batch of particles.

Chances and deviations from the mean are computed in single precision, and the mean itself in
double. So a count's distribution function is everywhere within 2e-4 of the exact one, and up to a
mean of 1e7 so is its distribution in total variation. A NaN or infinite argument gives NaN.
"""

import math
from collections.abc import Callable
from typing import Any

from hpcva.kernels import singles
from hpcva.kernels.batches import Argument, Batch, TileSet
from hpcva.kernels.elementary import polynomial
from hpcva.kernels.generator import LaneGenerators
from hpcva.kernels.ir import REAL, SINGLES, VECTOR, SingleVectors, Value

SEARCHED_MEAN = 10.0  # below which a count is found by search, and from which by its expansion
_LONGEST_SEARCH = 48  # counts, beyond which so small a mean leaves a chance below the rounding
_ROUND = 4  # counts that a search tries in each tile, before it drops the tiles that have ended
# The chance of a count above 0 is lowered by this share, which exceeds the rounding of the chances
# that a search takes from it. A search could otherwise run past all the likely counts.
_SHORTFALL = 4e-6
_ARTANH = [1 / (2 * n + 1) for n in range(7)]  # artanh(s) / s in s², to 2e-8 for s up to 1/3
_SURE_SHAPE = 1e4  # above which a gamma proposal is not tested, as fewer than 3e-6 would fail
_HUGE = 1e30  # which keeps a number, or its reciprocal, within single precision


def _normal(batch: Batch, random: LaneGenerators) -> None:
    deviates = random.normals(batch.size)
    for tile in batch.tiles():
        batch.results[tile] = deviates[tile]


def _gamma(batch: Batch, random: LaneGenerators, shapes: Argument) -> None:
    """Draw gamma deviates of scale 1 as d (1 + t)³, by the method of Marsaglia and Tsang (2000).

    A shape a below 1 is drawn as a + 1, and multiplied by a uniform deviate to the power 1 / a.
    That factor is never below about 1e-38.
    """
    code = batch.code
    offsets = batch.scratch()
    boosted = TileSet(code)
    for tile in batch.tiles():
        shape = shapes.at(tile)
        d = shape + (shape < 1).choose(2 / 3, -1 / 3)
        batch.results[tile] = ((shape >= 0) & (shape < math.inf)).choose(d, math.nan)
        boosted.add(tile, shape < 1)
    _accept_offsets(batch, random, offsets)
    for tile in batch.tiles():
        root = code.cast(offsets[tile], VECTOR) + 1
        batch.results[tile] *= root * root * root
    logs = batch.scratch()
    for tile in boosted:
        shape = code.cast(shapes.at(tile), SINGLES).larger(1 / _HUGE)
        logs[tile] = singles.log(random.uniform()) / shape
    for tile in boosted:
        batch.results[tile] *= (shapes.at(tile) < 1).choose(singles.exp(logs[tile]), 1)


def _accept_offsets(batch: Batch, random: LaneGenerators, offsets: SingleVectors) -> None:
    """Draw each t of a gamma deviate, given its d in the batch's results.

    A normal t of variance 1 / (9 d) is accepted with the chance
    exp(3 d (log(1 + t) − t + t² / 2 − t³ / 3)).
    """
    code = batch.code
    ds = batch.scratch()
    sds = batch.scratch()
    waiting = TileSet(code)
    for tile in batch.tiles():
        d = code.cast(batch.results[tile], SINGLES)
        ds[tile] = (d < _HUGE).choose(d, _HUGE)
        sds[tile] = (1 / 3) / code.intrinsic("sqrt", ds[tile])
        offsets[tile] = math.nan
        waiting.add(tile, d > 0)
    thresholds = batch.scratch()
    with code.while_loop(waiting.any):
        deviates = random.normals(waiting.size)
        for rank in code.range(waiting.size):
            thresholds[rank] = singles.log(random.uniform())
        for rank, tile in waiting.drain():
            d = ds[tile]
            proposal = sds[tile] * deviates[rank]
            root = proposal + 1
            t = root - 1  # as it was rounded
            cubic = t * code.fma(t, code.fma(t, 1 / 3, -1 / 2), 1)
            log_chance = 3 * d * (singles.log(root.larger(1 / _HUGE)) - cubic)
            accepted = (thresholds[rank] < log_chance) | (d > _SURE_SHAPE)
            earlier = offsets[tile]
            offsets[tile] = earlier.finite().choose(earlier, accepted.choose(proposal, math.nan))
            waiting.add(tile, ~offsets[tile].finite())


def _poisson(batch: Batch, random: LaneGenerators, means: Argument) -> None:
    """Draw Poisson deviates. A mean below 0 counts as 0."""
    counts = _Counts(batch, random)
    for tile in batch.tiles():
        counts.ask(tile, means.at(tile).larger(0), batch.code.literal(VECTOR, 0))
    counts.draw()
    for tile in batch.tiles():
        batch.results[tile] = batch.code.fma(means.at(tile), 0, counts.at(tile))


def _binomial(batch: Batch, random: LaneGenerators, trials: Argument, chances: Argument) -> None:
    """Draw binomial deviates. Where failures are the rarer, it is they that are drawn.

    Trials below 0 count as none, and a chance beyond 0 or 1 as that end.
    """
    counts = _Counts(batch, random)
    for tile in batch.tiles():
        p = chances.at(tile)
        rarer = p.smaller(1 - p).larger(0)
        counts.ask(tile, trials.at(tile).larger(0) * rarer, rarer)
    counts.draw()
    for tile in batch.tiles():
        p = chances.at(tile)
        n = trials.at(tile).larger(0)
        drawn = counts.at(tile).smaller(n)
        successes = (p > 0.5).choose(n - drawn, drawn)
        batch.results[tile] = batch.code.fma(trials.at(tile) + p, 0, successes)


class _Counts:
    """Binomial deviates for a chance p of at most ½, which for a chance of 0 are Poisson's.

    Until they are drawn, the batch's results hold the means.
    """

    def __init__(self, batch: Batch, random: LaneGenerators) -> None:
        self._batch = batch
        self._code = batch.code
        self._random = random
        self._means = batch.scratch()
        self._chances = batch.scratch()
        self._found = batch.scratch()  # by search, and 0 for a large mean
        self._small = TileSet(batch.code)
        self._large = TileSet(batch.code)

    def ask(self, tile: Value, mean: Value, chance: Value) -> None:
        single = self._code.cast(mean, SINGLES)
        self._means[tile] = single
        self._chances[tile] = chance
        self._found[tile] = 0
        self._batch.results[tile] = mean
        self._small.add(tile, (single > 0) & (single < SEARCHED_MEAN))
        self._large.add(tile, single >= SEARCHED_MEAN)

    def draw(self) -> None:
        self._expand()
        self._search()

    def at(self, tile: Value) -> Value:
        large = self._means[tile] >= SEARCHED_MEAN
        return large.choose(self._batch.results[tile], self._found[tile])

    def _expand(self) -> None:
        code = self._code
        results = self._batch.results
        deviates = self._random.normals(self._large.size)
        for rank, tile in self._large.drain():
            p = self._chances[tile]
            sd = code.intrinsic("sqrt", self._means[tile].smaller(_HUGE) * (1 - p))
            quantile = results[tile] + count_deviation(deviates[rank], sd, p)
            results[tile] = code.intrinsic("floor", quantile).larger(0)

    def _search(self) -> None:
        """Invert the distribution function: count the k for which P(count > k) exceeds a uniform u.

        A count k is (n + 1 − k) p / (k q) times as likely as the one before.
        """
        code = self._code
        searching = self._small
        margins, terms, odds, tops = (self._batch.scratch() for _ in range(4))
        for _, tile in searching.drain():
            mean = self._means[tile]
            u = (mean < SEARCHED_MEAN).choose(self._random.uniform(), 1)
            margins[tile] = u
            searching.add(tile, u < mean.smaller(1))  # since P(count > 0) is at most the mean
        for tile in searching:
            p = self._chances[tile]
            mean = self._means[tile].smaller(SEARCHED_MEAN)
            terms[tile] = _log_chance_of_none(mean, p)
            odds[tile] = p / (1 - p)
            tops[tile] = (mean + p) / (1 - p)
        for tile in searching:
            log_none = terms[tile]
            terms[tile] = singles.exp(log_none)
            margins[tile] = singles.expm1(log_none) * (_SHORTFALL - 1) - margins[tile]
        first = code.variable(1, REAL)
        with code.while_loop(lambda: searching.any() & (first.value < _LONGEST_SEARCH)):
            reciprocals = [code.cast(1 / (first.value + k), SINGLES) for k in range(_ROUND)]
            for _, tile in searching.drain():
                margin = margins[tile]
                term = terms[tile]
                found = self._found[tile]
                for reciprocal in reciprocals:
                    found += (margin > 0).choose(code.literal(SINGLES, 1), 0)
                    term *= code.fma(tops[tile], reciprocal, -odds[tile]).larger(0)
                    margin -= term
                margins[tile] = margin
                terms[tile] = term
                self._found[tile] = found
                searching.add(tile, margin > 0)
            first.value += _ROUND


def _log_chance_of_none(mean: Value, p: Value) -> Value:
    """Return n log(1 − p) for a mean of n p. It is −2 n artanh s, where s = p / (2 − p)."""
    reciprocal = 1 / (2 - p)
    s = p * reciprocal
    return -2 * mean * reciprocal * polynomial(s * s, _ARTANH)


def count_deviation(w: Any, sd: Any, p: Any) -> Any:
    """Return the x for which the floor of mean + x is a count's quantile at the normal deviate w.

    This is the asymptotic expansion in 1 / sd of Giles (2016) for Poisson's distribution, at p = 0,
    and its binomial form. The arguments may be arrays too.
    """
    pq = p * (1 - p)
    skew = 1 - 2 * p
    square = w * w
    inverse = 1 / sd
    first = (2 + 2 * p + skew * square) * (1 / 6)
    second = w * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72)
    third = skew * (2 + pq) * (square * (7 + 3 * square) - 16) * (1 / 1620)
    return sd * w + (first + inverse * (second + inverse * third))


SAMPLERS: dict[str, Callable[..., None]] = {
    "normal": _normal,
    "gamma": _gamma,
    "poisson": _poisson,
    "binomial": _binomial,
}


def apply_sampler(name: str, batch: Batch, *arguments: Argument) -> None:
    """Fill a batch's results with draws from one of the `SAMPLERS`."""
    random = LaneGenerators(batch)
    SAMPLERS[name](batch, random, *arguments)
    random.save()
