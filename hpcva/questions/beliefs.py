"""What is known of the targets once some of the candidates are measured, averaged over the draws.

About each draw, targets and candidates are jointly Gaussian. What a measurement teaches then does
not depend on its result, and is one step of Potter's square-root filter (Bierman, 1977). The same
step with the opposite sign takes a measurement back.

Rival minima add their own doubt. Two that have the shares a and b, and whose targets differ by δ,
add a b δ δᵀ exp(−d² / 8). There d is the Mahalanobis distance between what they predict for the
measurements, so the last factor is Bhattacharyya's bound on mistaking one for the other.
Within one minimum, `aliases` may add more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.questions.aliases import Aliases
from hpcva.questions.linearisation import Linearised

_LEAST_NOISE = 1e-11  # of a candidate's variance: any less would trust the differences' own errors
_NEGLIGIBLE = 1e-7  # of a row's size, below which a direction is dropped


@dataclass(frozen=True, kw_only=True)
class Beliefs:
    """The joint distributions about D draws, in k directions. Each candidate has a noise of 1.

    Attributes:
        weights: Those (D,) of the draws.
        roots: The rows (D, rows, k) of the targets, the priors for bounds, and the candidates.
        targets: How many of those are targets.
        first: The row of the first candidate.
        gaps: The rows' values (D, rivals, rows) at each draw's own minimum, less those at a rival.
        distances: The d² (D, rivals) of the measurements so far.
        shares: Each rival's share of the posterior.
        aliases: The pairs of draws that the measurements would confuse, if those count.
        sample_size: For a sample's covariance, how many independent draws it is worth.
        freedom: How many of those the measurements have fitted. A regression on a sample explains
            that many by chance.
    """

    weights: Floats
    roots: Floats
    targets: int
    first: int
    gaps: Floats
    distances: Floats
    shares: Floats
    aliases: Aliases | None
    sample_size: float = np.inf
    freedom: float = 0.0

    @classmethod
    def about(
        cls, draws: Sequence[Linearised], minima: Indices, values: Floats, shares: Floats
    ) -> Self:
        """Return the beliefs about some draws of some `minima`, which have these `values`."""
        targets = len(draws[0].values) - len(draws[0].noise)
        held = max(len(draw.bounds) for draw in draws)
        roots = []
        gaps = []
        noise = []
        for draw, minimum in zip(draws, minima, strict=True):
            variances = np.square(draw.root[targets:]).sum(axis=1)
            floored = np.maximum(draw.noise, _LEAST_NOISE * variances) + 1e-300
            noise.append(np.where(np.isnan(floored), np.inf, floored))
            units = np.r_[np.ones(targets), np.sqrt(noise[-1])]
            bounds = np.pad(draw.bounds, ((0, held - len(draw.bounds)), (0, 0)))
            roots.append(
                _compressed(np.insert(draw.root / units[:, None], [targets], bounds, axis=0))
            )
            gaps.append(np.insert((values[minimum] - values) / units, [targets] * held, 0, axis=1))
        width = max(root.shape[1] for root in roots)
        weights = (shares / np.bincount(minima, minlength=len(shares)).clip(min=1))[minima]
        weights /= weights.sum()
        at_draws = np.array([draw.values for draw in draws])
        return cls(
            weights=weights,
            roots=np.array([np.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in roots]),
            targets=targets,
            first=targets + held,
            gaps=np.array(gaps),
            distances=np.zeros((len(draws), len(shares))),
            shares=shares,
            aliases=Aliases(
                weights=weights,
                targets=at_draws[:, :targets],
                levels=at_draws[:, targets:],
                noise=np.array(noise),
                distances=np.where(minima[:, None] == minima, 0, np.inf),
            ),
        )

    @property
    def covariance(self) -> Floats:
        """The targets' mean covariance (targets, targets)."""
        covariance = self._within * self._inflation(self.freedom) + self._between
        if self.aliases:
            covariance += np.diag(self.aliases.variances(self.variances))
        return covariance

    @property
    def variances(self) -> Floats:
        """The targets' variances (D, targets) about each draw."""
        return np.square(self.roots[:, : self.targets]).sum(axis=2)

    @property
    def unidentified(self) -> Floats:
        """The share of each target's variance that only bounds limit, or that rivals add."""
        targets = self.roots[:, : self.targets]
        held = targets @ self.roots[:, self.targets : self.first].swapaxes(1, 2)
        by_bounds = self.weights @ np.square(held).sum(axis=2)
        return (by_bounds + self._between.diagonal()) / (self.covariance.diagonal() + 1e-300)

    def covariances(self, candidates: Indices, sign: int = 1) -> Floats:
        """Return the `covariance` after each of some candidates alone is added, or taken back."""
        rows = self.roots[:, self.first + candidates]
        sizes = np.einsum("djk,djk->dj", rows, rows)
        spreads = np.maximum(1 + sign * sizes, 1e-300)
        crossed = rows @ self.roots[:, : self.targets].swapaxes(1, 2)
        gains = sign * crossed / spreads[..., None]
        within = self._within - _mean_outer(self.weights[:, None, None] * gains, crossed)
        freedom = self.freedom + self.weights @ _freedom_gained(sizes, sign)
        covariances = within * self._inflation(freedom)[:, None, None]
        if self.aliases:
            left = self.variances[:, None] - gains * crossed
            added = self.aliases.variances_after(candidates, sign, left)
            covariances += added[..., None] * np.eye(self.targets)
        for rival in np.flatnonzero(self.gaps.any(axis=(0, 2))):
            own = self.gaps[:, rival, self.first + candidates]
            gaps = self.gaps[:, rival, None, : self.targets] - gains * own[..., None]
            distances = self.distances[:, rival, None] + sign * own**2 / spreads
            weights = self.weights[:, None] * self.shares[rival] * _confusion(distances)
            covariances += _mean_outer(weights[..., None] * gaps, gaps)
        return covariances

    def given(self, candidate: int, sign: int = 1) -> Self:
        """Return the beliefs with a candidate measured, or with −1 no longer measured."""
        row = self.roots[:, self.first + candidate]
        size = np.square(row).sum(axis=1)
        spread = np.maximum(1 + sign * size, 1e-300)
        crossed = np.einsum("drk,dk->dr", self.roots, row)
        shrinking = sign * row / (spread + np.sqrt(spread))[:, None]
        own = self.gaps[:, :, self.first + candidate]
        innovations = sign * own / spread[:, None]
        return replace(
            self,
            roots=self.roots - crossed[:, :, None] * shrinking[:, None],
            gaps=self.gaps - innovations[:, :, None] * crossed[:, None],
            distances=self.distances + innovations * own,
            aliases=self.aliases and self.aliases.given(np.array([candidate]), sign),
            freedom=self.freedom + float(self.weights @ _freedom_gained(size, sign)),
        )

    def given_all(self, candidates: Sequence[int] | Indices) -> Self:
        """Return the beliefs with several candidates measured at once, by one QR factorisation."""
        rows = self.first + np.asarray(candidates, dtype=np.intp)
        measured = self.roots[:, rows]
        width = measured.shape[2]
        identity = np.broadcast_to(np.eye(width), (len(measured), width, width))
        inverse = np.linalg.inv(np.linalg.qr(np.concatenate([measured, identity], axis=1), "r"))
        roots = self.roots @ inverse
        own = self.gaps[:, :, rows]
        explained = own @ roots[:, rows]
        gaps = self.gaps - explained @ roots.swapaxes(1, 2)
        shifts = explained @ inverse.swapaxes(1, 2)
        added = np.square(gaps[:, :, rows]).sum(axis=2) + np.square(shifts).sum(axis=2)
        return replace(
            self,
            roots=roots,
            gaps=gaps,
            distances=self.distances + added,
            aliases=self.aliases and self.aliases.given(rows - self.first),
            freedom=self.freedom + float(self.weights @ np.square(roots[:, rows]).sum(axis=(1, 2))),
        )

    @property
    def _within(self) -> Floats:
        targets = self.roots[:, : self.targets]
        return np.einsum("d,dsk,dtk->st", self.weights, targets, targets)

    @property
    def _between(self) -> Floats:
        weights = self.weights[:, None] * self.shares * _confusion(self.distances)
        gaps = self.gaps[:, :, : self.targets]
        return np.einsum("dr,drs,drt->st", weights, gaps, gaps)

    def _inflation(self, freedom: Floats | float) -> Floats:
        """Return the factor that makes up for what a regression explains of a sample by chance."""
        return 1 / np.maximum(1 - np.asarray(freedom) / self.sample_size, 0.01)


def _freedom_gained(sizes: Floats, sign: int) -> Floats:
    """Return a measurement's leverage, which is the variance of its level once it is measured."""
    return sizes / (1 + sizes) if sign > 0 else -sizes


def _confusion(distances: Floats) -> Floats:
    """Return half the overlap of two minima, since each pair is met from both its sides."""
    return np.exp(-distances.clip(min=0) / 8) / 2


def _mean_outer(left: Floats, right: Floats) -> Floats:
    """Return the sum over the draws of the outer products of two arrays (D, j, targets)."""
    return left.transpose(1, 2, 0) @ right.swapaxes(0, 1)


def _compressed(root: Floats) -> Floats:
    """Return a root of the same covariance that has no more columns than it needs."""
    sizes = np.linalg.norm(root, axis=1, keepdims=True)
    _, singular, directions = np.linalg.svd(root / np.maximum(sizes, 1e-300), full_matrices=False)
    return root @ directions[: max(np.count_nonzero(singular > _NEGLIGIBLE), 1)].T
