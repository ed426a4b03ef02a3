"""Normal, gamma, Poisson and binomial draws for a batch of particles.

Chances and deviations from the mean are computed in single precision, and the mean itself in
double. So a count's distribution function is everywhere within 2e-4 of the exact one, and up to a
mean of 1e6 so is its distribution in total variation. A NaN or infinite argument gives NaN.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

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


def _poisson(batch: Batch, random: LaneGenerators, means: Argument) -> None:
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


def _binomial(batch: Batch, random: LaneGenerators, trials: Argument, chances: Argument) -> None:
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
        self, batch: Batch, random: LaneGenerators, law: Callable[[Value], _CountLaw]
    ) -> None:
        self._batch = batch
        self._code = batch.code
        self._random = random
        self._law = law
        self._means = batch.scratch()  # of the rarer outcome, as are the next two
        self._chances = batch.scratch()
        self._found = batch.scratch()

    def draw(self) -> None:
        small, large, unfinished = (TileSet(self._code) for _ in range(3))
        for tile in self._batch.tiles():
            law = self._law(tile)
            self._means[tile] = law.rare_mean
            self._chances[tile] = law.rare_chance
            self._found[tile] = 0
        for tile in self._batch.tiles():
            mean = self._means[tile]
            small.add(tile, (mean > 0) & (mean < SEARCHED_MEAN))
            large.add(tile, mean >= SEARCHED_MEAN)
            unfinished.add(tile, ~(mean >= SEARCHED_MEAN))
        self._expand(large)
        self._search(small)
        self._finish(unfinished)

    def _expand(self, large: TileSet) -> None:
        code = self._code
        deviates = self._random.normals(large.size)
        for rank, tile in large.drain():
            law = self._law(tile)
            variance = self._means[tile].smaller(_HUGE) * (1 - self._chances[tile])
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
            rare = self._code.cast(self._found[tile], VECTOR).smaller(trials)
            searched = (law.chance > 0.5).choose(trials - rare, rare) + law.invalid
            results[tile] = (self._means[tile] >= SEARCHED_MEAN).choose(results[tile], searched)

    def _search(self, searching: TileSet) -> None:
        """Invert the distribution function: count the k for which P(count > k) exceeds a uniform u.

        A count k is (n + 1 − k) p / (k q) times as likely as the one before.
        """
        code = self._code
        margins, terms, odds, tops = (self._batch.scratch() for _ in range(4))
        for _, tile in searching.drain():
            mean = self._means[tile]
            u = (mean < SEARCHED_MEAN).choose(self._random.uniform(), 1)
            margins[tile] = u
            searching.add(tile, u < mean.smaller(1))  # since P(count > 0) is at most the mean
        for tile in searching:
            p = self._chances[tile]
            mean = self._means[tile].larger(0).smaller(SEARCHED_MEAN)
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
                    term *= code.fma(tops[tile], reciprocal, -odds[tile])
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
