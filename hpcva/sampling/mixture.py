"""A mixture of Student's t distributions, whose heavy tails keep importance weights tame."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln, logsumexp

from hpcva.arrays import Floats, Mask

_DF = 5.0


@dataclass(frozen=True)
class Component:
    """Of the logarithms of the `logged` coordinates, and of the others as they are."""

    centre: Floats
    root: Floats  # upper triangular: its transpose times itself is the inverse of the spread
    logged: Mask

    def widened(self, factor: float) -> "Component":
        return replace(self, root=self.root / factor)

    def in_logarithms(self, logged: Mask) -> "Component":
        """The one that is like it near its centre. It can follow a ridge of constant product."""
        root = self.root * np.where(logged, self.centre, 1)
        return Component(np.where(logged, np.log(self.centre), self.centre), root, logged)

    def distances(self, points: Floats) -> Floats:
        """Squared, in units of its spread."""
        return np.square((self._own(points) - self.centre) @ self.root.T).sum(axis=1)

    def log_density(self, points: Floats) -> Floats:
        d, distances = len(self.centre), self.distances(points)
        peak = gammaln((_DF + d) / 2) - gammaln(_DF / 2) - d / 2 * np.log(_DF * np.pi)
        peak += np.log(np.abs(np.diag(self.root))).sum() - self._own(points) @ self.logged
        return np.where(
            np.isfinite(distances), peak - (_DF + d) / 2 * np.log1p(distances / _DF), -np.inf
        )

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        steps = solve_triangular(self.root, random.standard_normal((len(self.centre), count)))
        own = self.centre + (steps / np.sqrt(random.chisquare(_DF, count) / _DF)).T
        return np.where(self.logged, np.exp(own.clip(-300, 300)), own)

    def fitted(self, points: Floats, weights: Floats) -> "Component":
        """To weighted points. Where those are few, it stays much as it is."""
        kept = (weights > 0) & np.isfinite(self.distances(points))
        points, weights = self._own(points[kept]), weights[kept] / weights[kept].sum()
        trust = 1 / (1 + 2 * len(self.centre) * (weights @ weights))
        centre = self.centre + trust * (weights @ points - self.centre)
        apart = (points - centre) @ self.root.T
        spread = trust * (apart.T * weights) @ apart + (1 - trust) * np.eye(len(centre))
        root = np.linalg.cholesky(np.linalg.inv(spread)).T @ self.root
        return Component(centre, root, self.logged)

    def _own(self, points: Floats) -> Floats:
        return np.where(self.logged, np.log(points), points)


@dataclass(frozen=True)
class Mixture:
    components: tuple[Component, ...]
    shares: Floats

    def log_density(self, points: Floats) -> Floats:
        each = [component.log_density(points) for component in self.components]
        return logsumexp(each, b=self.shares[:, None], axis=0)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        counts = random.multinomial(count, self.shares)
        parts = zip(self.components, counts, strict=True)
        return np.vstack([component.draw(own, random) for component, own in parts if own])
