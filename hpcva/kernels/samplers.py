"""The random draws for a batch of particles. Those of counts are in `counts`.

An argument that is NaN or infinite gives NaN, in its own lane alone.
"""

import math
from collections.abc import Callable

from hpcva.kernels import singles
from hpcva.kernels.batches import Argument, TileBatch, TileSet
from hpcva.kernels.counts import binomial, poisson
from hpcva.kernels.generator import LaneGenerators
from hpcva.kernels.ir import SINGLES, VECTOR, SingleVectors

_SURE_SHAPE = 1e4  # above which a gamma proposal is not tested, as fewer than 3e-6 would fail


def _normal(batch: TileBatch, random: LaneGenerators) -> None:
    deviates = random.normals(batch.size)
    for tile in batch.tiles():
        batch.results[tile] = deviates[tile]


def _gamma(batch: TileBatch, random: LaneGenerators, shapes: Argument) -> None:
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
        shape = code.cast(shapes.at(tile), SINGLES).larger(1 / singles.HUGE)
        logs[tile] = singles.log(random.uniform()) / shape
    for tile in boosted:
        batch.results[tile] *= (shapes.at(tile) < 1).choose(singles.exp(logs[tile]), 1)


def _accept_offsets(batch: TileBatch, random: LaneGenerators, offsets: SingleVectors) -> None:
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
        ds[tile] = (d < singles.HUGE).choose(d, singles.HUGE)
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
            log_chance = 3 * d * (singles.log(root.larger(1 / singles.HUGE)) - cubic)
            accepted = (thresholds[rank] < log_chance) | (d > _SURE_SHAPE)
            earlier = offsets[tile]
            offsets[tile] = earlier.finite().choose(earlier, accepted.choose(proposal, math.nan))
            waiting.add(tile, ~offsets[tile].finite())


SAMPLERS: dict[str, Callable[..., None]] = {
    "normal": _normal,
    "gamma": _gamma,
    "poisson": poisson,
    "binomial": binomial,
}


def apply_sampler(name: str, batch: TileBatch, *arguments: Argument) -> None:
    """Fill a batch's results with draws from one of the `SAMPLERS`."""
    random = LaneGenerators(batch)
    SAMPLERS[name](batch, random, *arguments)
    random.save()
