"""Poisson and binomial draws for a batch of particles.

Chances and deviations from the mean are computed in single precision, and the mean itself in
double. A count's distribution function is everywhere within 2e-4 of the exact one, and up to a mean
of 1e6 so is its distribution in total variation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from hpcva.kernels import singles
from hpcva.kernels.batches import Argument, TileBatch, TileSet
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


class _CountLaw(NamedTuple):
    """A binomial distribution, or with infinite trials and a chance of 0 Poisson's.

    Attributes:
        rare_chance: In single precision, the lesser of the chances of success and of failure.
        rare_mean: Likewise, the mean number of that outcome.
        invalid: NaN where an argument is not finite, and otherwise 0.
    """

    trials: Value
    chance: Value
    mean: Value
    rare_chance: Value
    rare_mean: Value
    invalid: Value


def poisson(batch: TileBatch, random: LaneGenerators, means: Argument) -> None:
    """Draw Poisson deviates. A mean below 0 counts as 0."""
    code = batch.code

    def law(tile: Value) -> _CountLaw:
        mean = means.at(tile)
        return _CountLaw(
            trials=code.literal(VECTOR, math.inf),
            chance=code.literal(VECTOR, 0),
            mean=mean,
            rare_chance=code.literal(SINGLES, 0),
            rare_mean=code.cast(mean, SINGLES),
            invalid=mean * 0,
        )

    _Counts(batch, random, law).draw()


def binomial(batch: TileBatch, random: LaneGenerators, trials: Argument, chances: Argument) -> None:
    """Draw binomial deviates of whole trials.

    Trials below 0 count as none, and a chance beyond 0 or 1 as that end.
    """
    code = batch.code

    def law(tile: Value) -> _CountLaw:
        n = trials.at(tile)
        p = chances.at(tile)
        rare_chance = code.cast(p.smaller(1 - p), SINGLES).larger(0)
        return _CountLaw(
            trials=n,
            chance=p,
            mean=n * p,
            rare_chance=rare_chance,
            rare_mean=code.cast(n, SINGLES) * rare_chance,
            invalid=(n + p) * 0,
        )

    _Counts(batch, random, law).draw()


class _Counts:
    """The draws of a count from each tile's law, by an expansion or else by search."""

    def __init__(
        self, batch: TileBatch, random: LaneGenerators, law: Callable[[Value], _CountLaw]
    ) -> None:
        self._batch = batch
        self._code = batch.code
        self._random = random
        self._law = law
        self._means = batch.scratch()  # of the rarer outcome, as are the chances
        self._chances = batch.scratch()
        self._search = _Search(batch, self._means, self._chances)

    def draw(self) -> None:
        """Fill the batch's results. A tile may have lanes of both kinds."""
        small = TileSet(self._code)
        large = TileSet(self._code)
        unfinished = TileSet(self._code)
        for tile in self._batch.tiles():
            law = self._law(tile)
            self._means[tile] = law.rare_mean
            self._chances[tile] = law.rare_chance
            self._search.found[tile] = 0
        for tile in self._batch.tiles():  # in the same loop, LLVM would compare them as doubles
            mean = self._means[tile]
            small.add(tile, (mean > 0) & (mean < SEARCHED_MEAN))
            large.add(tile, mean >= SEARCHED_MEAN)
            unfinished.add(tile, ~(mean >= SEARCHED_MEAN))
        self._expand(large)
        self._search.run(small, self._random)
        self._finish(unfinished)

    def _expand(self, large: TileSet) -> None:
        code = self._code
        deviates = self._random.normals(large.size)
        for rank, tile in large.drain():
            law = self._law(tile)
            variance = self._means[tile].smaller(singles.HUGE) * (1 - self._chances[tile])
            sd = code.intrinsic("sqrt", variance)
            deviation = count_deviation(deviates[rank], sd, code.cast(law.chance, SINGLES))
            count = code.intrinsic("floor", law.mean + deviation)
            self._batch.results[tile] = code.fma(law.mean, 0, count.larger(0).smaller(law.trials))

    def _finish(self, unfinished: TileSet) -> None:
        """Put what the search has found in the lanes whose means are too small to be expanded."""
        results = self._batch.results
        for tile in unfinished:
            law = self._law(tile)
            trials = law.trials.larger(0)
            rare = self._code.cast(self._search.found[tile], VECTOR).smaller(trials)
            searched = (law.chance > 0.5).choose(trials - rare, rare) + law.invalid
            results[tile] = (self._means[tile] >= SEARCHED_MEAN).choose(results[tile], searched)


class _Search:
    """Inversion of a distribution function: it counts the k for which P(count > k) exceeds u.

    Attributes:
        found: The count so far, which must start at 0.
    """

    def __init__(self, batch: TileBatch, means: SingleVectors, chances: SingleVectors) -> None:
        self._code = batch.code
        self._means = means
        self._chances = chances
        self.found = batch.scratch()
        self._margins = batch.scratch()  # P(count > k) − u, for the latest k
        self._terms = batch.scratch()  # P(count = k)
        self._odds = batch.scratch()  # p / q
        self._tops = batch.scratch()  # (n + 1) p / q

    def run(self, searching: TileSet, random: LaneGenerators) -> None:
        """Search some tiles in rounds, each of which leaves out those that have ended."""
        code = self._code
        self._start(searching, random)
        k = code.variable(1, REAL)
        with code.while_loop(lambda: searching.any() & (k.value < _LONGEST_SEARCH)):
            reciprocals = [code.cast(1 / (k.value + n), SINGLES) for n in range(_ROUND)]
            for _, tile in searching.drain():
                self._advance(tile, reciprocals)
                searching.add(tile, self._margins[tile] > 0)
            k.value += _ROUND

    def _start(self, searching: TileSet, random: LaneGenerators) -> None:
        """Draw each uniform u. As P(count > 0) is at most the mean, many tiles end at once."""
        for _, tile in searching.drain():
            mean = self._means[tile]
            u = (mean < SEARCHED_MEAN).choose(random.uniform(), 1)
            self._margins[tile] = -u
            searching.add(tile, u < mean.smaller(1))
        for tile in searching:
            p = self._chances[tile]
            mean = self._means[tile].larger(0).smaller(SEARCHED_MEAN)
            self._terms[tile] = _log_chance_of_none(mean, p)
            self._odds[tile] = p / (1 - p)
            self._tops[tile] = (mean + p) / (1 - p)
        for tile in searching:
            log_none = self._terms[tile]
            self._terms[tile] = singles.exp(log_none)
            self._margins[tile] -= singles.expm1(log_none) * (1 - _SHORTFALL)

    def _advance(self, tile: Value, reciprocals: list[Value]) -> None:
        """Try the next few k, given each 1 / k. Each is (n + 1 − k) p / (k q) times as likely."""
        code = self._code
        margin = self._margins[tile]
        term = self._terms[tile]
        found = self.found[tile]
        for reciprocal in reciprocals:
            found += (margin > 0).choose(code.literal(SINGLES, 1), 0)
            term *= code.fma(self._tops[tile], reciprocal, -self._odds[tile])
            margin -= term
        self._margins[tile] = margin
        self._terms[tile] = term
        self.found[tile] = found


def _log_chance_of_none(mean: Value, p: Value) -> Value:
    """Return n log(1 − p) for a mean of n p. It is −2 n artanh s, where s = p / (2 − p)."""
    reciprocal = 1 / (2 - p)
    s = p * reciprocal
    return -2 * mean * reciprocal * polynomial(s * s, _ARTANH)


def count_deviation(w: Value, sd: Value, p: Value) -> Value:
    """Return the x for which the floor of mean + x is a count's quantile at the normal deviate w.

    This is the asymptotic expansion in 1 / sd of Giles (2016) for Poisson's distribution, at p = 0,
    and its binomial form. With q = 1 − p, x is the sum of

        sd w + 1 / 2 + (q − p) (w² − 1) / 6
        w (14 p q − 2 − (1 + 2 p q) w²) / (72 sd)
        (q − p) (2 + p q) (3 w⁴ + 7 w² − 16) / (1620 sd²)
    """
    fma = w.code.fma
    pq = fma(-p, p, p)
    skew = fma(p, -2, 1)
    square = w * w
    first = fma(skew, fma(square, 1 / 6, -1 / 6), 1 / 2)
    second = w * fma(fma(pq, -2 / 72, -1 / 72), square, fma(pq, 14 / 72, -2 / 72))
    third = skew * (2 + pq) * fma(square, fma(square, 3 / 1620, 7 / 1620), -16 / 1620)
    inverse = 1 / sd
    return fma(sd, w, fma(inverse, fma(inverse, third, second), first))
