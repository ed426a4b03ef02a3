"""Which candidates to buy: the best within a budget, or the cheapest that meet some goals.

A set is built greedily, and then improved by exchanges (Fedorov, 1972). Those can end in a local
optimum, so they begin at several sets. One of them is evenly spaced, so no plan is worse than that.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.questions.beliefs import Beliefs

Loss = Callable[[Floats], Floats]  # of the targets' covariances (..., targets, targets)

_COLLINEAR = 1e-3  # of each variance, which is added so that like targets do not make a volume of 0
_TIE_BREAK = 1e-3  # the weight of the volume beside any shortfall
_LEAST_GAIN = 1e-7  # in a loss, below which a measurement or an exchange is not worth making
_ROUNDING = 1e-9  # of a budget, by which a sum of costs may pass it
_MOST_EVEN = 20  # options, each of which is tried evenly spaced by itself
_PROMISING = 10  # candidates, each of which begins a search, and is given room by an exchange
_OVERHEAD = 100_000  # numbers, that take as long to read as the Python of one update does
_PER_PAIR = 20  # numbers, likewise, for a candidate and a pair of draws that may be aliases
_MOST_WORK = 4e9  # the numbers that are read, in about five seconds, before the search is cut short


def log_volume(covariances: Floats) -> Floats:
    """Return log det, which is least for the Dₛ-optimal design of the targets."""
    variances = np.maximum(np.diagonal(covariances, axis1=-2, axis2=-1), 1e-300)
    sds = np.sqrt(variances)
    correlations = covariances / sds[..., None] / sds[..., None, :]
    np.einsum("...ii->...i", correlations)[:] = 1 + _COLLINEAR
    return np.linalg.slogdet(correlations)[1] + np.log(variances).sum(axis=-1)


@dataclass(frozen=True)
class Shortfall:
    """The loss that counts how far each target's variance is above that of its goal, in logarithms.

    A goal that is NaN does not count.
    """

    goals: Floats

    def __call__(self, covariances: Floats) -> Floats:
        stated = np.flatnonzero(np.isfinite(self.goals))
        volume = log_volume(covariances[..., stated[:, None], stated])
        return self.excess(covariances) + _TIE_BREAK * volume

    def excess(self, covariances: Floats) -> Floats:
        ratios = np.diagonal(covariances, axis1=-2, axis2=-1) / self.goals**2
        return np.log(np.fmax(ratios, 1)).sum(axis=-1)


class Design(NamedTuple):
    """Some `chosen` candidates, their `cost`, and the `beliefs` once they are measured."""

    chosen: tuple[int, ...]
    cost: float
    beliefs: Beliefs


class Selection:
    """The search among candidates that have these `costs`, and are of these `options`."""

    def __init__(self, beliefs: Beliefs, costs: Floats, options: Indices) -> None:
        self._beliefs = beliefs
        self._costs = costs
        self._options = options
        self._work = 0.0

    def design(self, chosen: Indices | Sequence[int]) -> Design:
        """Return the design of some candidates, computed afresh."""
        chosen = tuple(map(int, chosen))
        return Design(
            chosen, float(self._costs[list(chosen)].sum()), self._beliefs.given_all(chosen)
        )

    def best_within(self, budget: float, loss: Loss, *starts: Design) -> Design:
        """Return the design of least loss that costs no more than a budget."""
        nothing = self.design([])
        begun = [self._trimmed(design, budget, loss) for design in starts]
        begun.append(self._filled(nothing, budget, loss))
        begun.append(self._filled(self.evenly_spaced(budget, loss), budget, loss))
        if np.ptp(self._costs) and self._work < _MOST_WORK:
            begun.append(self._filled(nothing, budget, loss, by_cost=False))
        for first in self._promising(nothing, budget, loss):
            if self._work < _MOST_WORK / 4:
                begun.append(self._filled(self._with(nothing, first), budget, loss))
        distinct = {frozenset(design.chosen): design for design in begun}.values()
        by_loss = partial(_loss_of, loss=loss)
        improved = (self._exchanged(x, budget, loss) for x in sorted(distinct, key=by_loss))
        return min(improved, key=by_loss)

    def cheapest(self, shortfall: Shortfall, budget: float) -> Design:
        """Return the cheapest design that meets some goals, or else the nearest within a budget."""

        def meets(design: Design) -> bool:
            return not shortfall.excess(design.beliefs.covariance)

        best = self._filled(self.design([]), budget, shortfall, enough=meets)
        if not meets(best):
            best = self.best_within(budget, shortfall, best)
        while meets(best) and best.chosen:
            best = self._pruned(best, shortfall)
            if self._work > _MOST_WORK:
                break
            less = best.cost * (1 - 3 * _ROUNDING)
            if not meets(cheaper := self.best_within(less, shortfall, best)):
                break
            best = cheaper
        return best

    def evenly_spaced(self, budget: float, loss: Loss) -> Design:
        """Return the best evenly spaced design for a budget: of one option, or a share of each."""
        by_option = [np.flatnonzero(self._options == x) for x in np.unique(self._options)]
        kinds = [by_option, *([rows] for rows in by_option[:_MOST_EVEN])]
        designs = (self.design(self._spread(options, budget)) for options in kinds)
        return min(designs, key=partial(_loss_of, loss=loss))

    def _spread(self, options: Sequence[Indices], budget: float) -> Indices:
        """Return like shares of some options' candidates, which spend all they can of a budget."""
        candidates = np.concatenate(options)
        shares = np.concatenate([(np.arange(len(rows)) + 0.5) / len(rows) for rows in options])
        left = budget * (1 + _ROUNDING)
        counts: Counter[int] = Counter()
        for candidate in candidates[np.argsort(shares, kind="stable")]:
            if self._costs[candidate] <= left:
                left -= self._costs[candidate]
                counts[self._options[candidate]] += 1
        picks = []
        for rows in options:
            count = counts[self._options[rows[0]]]
            picks.append(rows[(2 * np.arange(count) + 1) * len(rows) // max(2 * count, 1)])
        return np.concatenate(picks)

    def in_order(self, design: Design, candidates: Indices, loss: Loss) -> Iterator[Design]:
        """Yield a design, and then add some candidates one by one, the best for its cost first."""
        yield design
        while len(rest := np.setdiff1d(candidates, design.chosen).astype(np.intp)):
            gains = _loss_of(design, loss) - loss(design.beliefs.covariances(rest))
            design = self._with(design, int(rest[np.argmax(gains / self._costs[rest])]))
            yield design

    def _filled(
        self,
        design: Design,
        budget: float,
        loss: Loss,
        by_cost: bool = True,
        enough: Callable[[Design], bool] = lambda _: False,
        barred: int | None = None,
    ) -> Design:
        """Add the candidate of the greatest gain, for as long as any is of use and can be paid."""
        while not enough(design):
            affordable = self._costs <= budget * (1 + _ROUNDING) - design.cost
            affordable[[*design.chosen, *([] if barred is None else [barred])]] = False
            if not len(rest := np.flatnonzero(affordable)):
                break
            gains = _loss_of(design, loss) - loss(self._covariances(design, rest))
            if not (gains > _LEAST_GAIN).any():
                break
            scores = np.where(gains > _LEAST_GAIN, gains / self._costs[rest] ** by_cost, 0)
            design = self._with(design, int(rest[scores.argmax()]))
        return design

    def _exchanged(self, design: Design, budget: float, loss: Loss) -> Design:
        """Make exchanges for as long as any helps, and the work allows."""
        improved = True
        while improved:
            improved = False
            for candidate in [*design.chosen, *self._promising(design, budget, loss)]:
                if self._work > _MOST_WORK:
                    break
                other = self._toggled(design, candidate, budget, loss)
                if _loss_of(other, loss) < _loss_of(design, loss) - _LEAST_GAIN:
                    design = other
                    improved = True
            design = self.design(design.chosen)  # which sheds the rounding errors
        return design

    def _toggled(self, design: Design, candidate: int, budget: float, loss: Loss) -> Design:
        """Give a chosen candidate up for what its cost can buy, or make room for any other."""
        if candidate in design.chosen:
            return self._filled(self._with(design, candidate, -1), budget, loss, barred=candidate)
        return self._trimmed(self._with(design, candidate), budget, loss, kept=candidate)

    def _promising(self, design: Design, budget: float, loss: Loss) -> list[int]:
        """Return the candidates of greatest gain that a design lacks, and a budget could buy."""
        rest = np.setdiff1d(np.flatnonzero(self._costs <= budget), design.chosen).astype(np.intp)
        if not len(rest):
            return []
        return rest[np.argsort(loss(self._covariances(design, rest)))[:_PROMISING]].tolist()

    def _trimmed(self, design: Design, budget: float, loss: Loss, kept: int = -1) -> Design:
        """Drop the candidates that matter least for their cost, and spend what is left over."""
        while design.cost > budget * (1 + _ROUNDING):
            chosen = np.setdiff1d(design.chosen, [kept])
            losses = loss(self._covariances(design, chosen, -1)) - _loss_of(design, loss)
            design = self._with(design, int(chosen[np.argmin(losses / self._costs[chosen])]), -1)
        return self._filled(design, budget, loss)

    def _pruned(self, design: Design, shortfall: Shortfall) -> Design:
        """Drop the dearest candidate that the goals do not need, for as long as there is one."""
        while design.chosen:
            chosen = np.array(design.chosen)
            covariances = self._covariances(design, chosen, -1)
            spare = np.flatnonzero(shortfall.excess(covariances) == 0)
            if not len(spare):
                break
            order = np.lexsort((shortfall(covariances[spare]), -self._costs[chosen[spare]]))
            design = self._with(design, int(chosen[spare[order[0]]]), -1)
        return design

    def _covariances(self, design: Design, candidates: Indices, sign: int = 1) -> Floats:
        self._work += _OVERHEAD + design.beliefs.roots.size
        if aliases := design.beliefs.aliases:
            self._work += _PER_PAIR * len(aliases.pairs(sign)[0]) * len(candidates)
        return design.beliefs.covariances(candidates, sign)

    def _with(self, design: Design, candidate: int, sign: int = 1) -> Design:
        self._work += _OVERHEAD + 2 * design.beliefs.roots.size
        chosen = (
            (*design.chosen, candidate)
            if sign > 0
            else tuple(x for x in design.chosen if x != candidate)
        )
        cost = float(self._costs[list(chosen)].sum())
        return Design(chosen, cost, design.beliefs.given(candidate, sign))


def _loss_of(design: Design, loss: Loss) -> float:
    return float(loss(design.beliefs.covariance))
