"""Priors and bounds as randomised maximum likelihood takes them: penalties with random targets.

Such a penalty is an *anchor*. It acts on the prior's own variate, so the scale of the search does
not change it. Where the prior says more than the data, its target is a draw from the prior. Then an
unknown of which the data say nothing follows its prior exactly. Elsewhere it is the parabola that
has the prior's slope at the estimate, and its target is normal. That is exact for a normal or a
lognormal prior.
"""

import enum
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from hpcva.arrays import Floats, Indices
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.graph import Graph
from hpcva.posterior.path_priors import of_valued_paths
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.priors import with_priors
from hpcva.posterior.square_root_factor import FAINT
from hpcva.posterior.term import Term, TermKind, is_evidence
from hpcva.problem.priors import Interval, Prior, UniformPrior
from hpcva.simulate.layout import Layout

DEVIATES = np.linspace(-4, 4, 81)  # of the standard normal, at which quantiles are tabulated
NEAR_BOUND = 4.0  # SDs from a bound, within which a draw may pass it
_EVEN_SHARES = (np.arange(200) + 0.5) / 200  # whose quantiles give an SD
_FLAT = 0.1 / FAINT  # ranges: an SD that only the factor's own faint prior keeps finite


class Link(enum.Enum):
    """The function that turns an entry of the vector into a prior's variate."""

    IDENTITY = "identity"
    EXP = "exp"
    LOG = "log"

    @classmethod
    def between(cls, entry_is_log: bool, variate_is_log: bool) -> "Link":
        if entry_is_log == variate_is_log:
            return cls.IDENTITY
        return cls.EXP if entry_is_log else cls.LOG

    def __call__(self, entry: Any) -> Any:
        if self is Link.IDENTITY:
            return entry
        return np.exp(entry) if self is Link.EXP else np.log(entry)

    def derivative(self, entry: np.float64) -> float:
        if self is Link.IDENTITY:
            return 1.0
        return float(np.exp(entry) if self is Link.EXP else 1 / entry)


@dataclass(frozen=True)
class Anchor:
    """The residual (link(z[place]) − centre) / sd. Its target has `quantiles` at `DEVIATES`."""

    place: int
    link: Link
    centre: float
    sd: float
    quantiles: Floats

    @classmethod
    def drawn_from(cls, prior: Prior, bounds: Interval, place: int, link: Link) -> "Anchor":
        """Return the anchor whose target follows a prior, as the bounds cut it off."""
        typical = prior.quantiles(_EVEN_SHARES, bounds)
        centre = float(np.median(typical))
        sd = min(float(typical.std()) or np.inf, prior.sd(bounds))
        quantiles = (prior.quantiles(ndtr(DEVIATES), bounds) - centre) / sd
        return cls(place=place, link=link, centre=centre, sd=sd, quantiles=quantiles)

    def tangent(self, prior: Prior, bounds: Interval, z: Floats) -> "Anchor":
        """Return this anchor with the prior's slope at z, and with a normal target."""
        sd = prior.sd(bounds)
        variate = self.link(z[self.place])
        centre = float(variate - prior.gradient(variate) * sd**2)
        return replace(self, centre=centre, sd=sd, quantiles=DEVIATES)

    def derivative(self, z: Floats) -> float:
        """Return the variate's derivative by the vector's entry."""
        return self.link.derivative(z[self.place])

    def linearised_bounds(self, layout: Layout, z: Floats) -> Floats:
        """Return the entries at which the variate would reach its bounds, were it linear at z."""
        entry = z[self.place]
        bounds = np.array([layout.lower[self.place], layout.upper[self.place]])
        return entry + (self.link(bounds) - self.link(entry)) / self.derivative(z)


class Anchors:
    """The anchors of the draws about a minimum z: for each prior, and each `undetermined` unknown.

    An undetermined unknown with no prior is uniform between its bounds. One that has an entry in
    `idle_ranges` is drawn within that.

    Attributes:
        near_bounds: The places whose draws may pass a bound.
        bounds: The entries (2, n) at which they would, in the linearised model.
    """

    def __init__(
        self,
        posterior: Posterior,
        z: Floats,
        undetermined: Indices,
        near_bounds: Indices,
        idle_ranges: Mapping[int, Interval],
    ) -> None:
        layout = posterior.layout
        self.bounds = np.array([layout.lower, layout.upper])
        self.near_bounds = near_bounds
        allowed = self.bounds.copy()
        for place, entries in idle_ranges.items():
            allowed[:, place] = entries
        anchors = {a.place: a for a in _uniform_anchors(layout, undetermined, allowed)}
        priors = list(with_priors(layout))
        data_sds = _data_sds(posterior, z) if priors else {}
        for place, unknown, prior in priors:
            link = Link.between(unknown.log, prior.logarithmic)
            bounds = unknown.bounds
            if place in idle_ranges:
                low, high = np.exp(allowed[:, place]) if unknown.log else allowed[:, place]
                bounds = low, high
            anchor = Anchor.drawn_from(prior, bounds, place, link)
            prior_leads = data_sds[place] * anchor.derivative(z) > anchor.sd
            is_parabola = prior.is_least_squares and not prior.uniform
            if not prior_leads or (is_parabola and place not in undetermined):
                anchor = anchor.tangent(prior, unknown.bounds, z)
                self.bounds[:, place] = anchor.linearised_bounds(layout, z)
                if np.abs(self.bounds[:, place] - z[place]).min() < NEAR_BOUND * data_sds[place]:
                    self.near_bounds = np.union1d(self.near_bounds, [place])
            anchors[place] = anchor
        self._by_term: dict[Term, list[Anchor]] = {}
        for link in Link:
            if alike := [anchor for anchor in anchors.values() if anchor.link is link]:
                self._by_term[_term(link, alike)] = alike

    @property
    def terms(self) -> list[Term]:
        return list(self._by_term)

    def targets(self, deviates: Mapping[Term, Floats]) -> dict[Term, Floats]:
        """Return the targets (B, 1) of the `terms`, given standard normal deviates for them."""
        targets = {}
        for term, anchors in self._by_term.items():
            pairs = zip(deviates[term], anchors, strict=True)
            targets[term] = np.array(
                [np.interp(x, DEVIATES, anchor.quantiles) for x, anchor in pairs]
            )
        return targets

    def log_det_jacobian(self, z: Floats) -> float:
        """Return the log determinant of the Jacobian of the anchors' variates by the vector."""
        anchors = [anchor for alike in self._by_term.values() for anchor in alike]
        return float(np.log([anchor.derivative(z) for anchor in anchors]).sum())


def _uniform_anchors(layout: Layout, places: Indices, allowed: Floats) -> Iterator[Anchor]:
    """Yield an anchor that is uniform between the `allowed` entries (2, n), at some places.

    A pooled unknown needs none if its mean has a prior, which holds it.
    """
    problem = layout.problem
    with_prior = {unknown.name for unknown in problem.static if unknown.prior}
    held_by_mean = [unknown.name for unknown in problem.static if unknown.mean_name in with_prior]
    places = np.setdiff1d(places, layout.positions(held_by_mean, layout.nodes.first))
    by_value = np.isin(places, of_valued_paths(layout))
    for place, uniform_in_value in zip(places.tolist(), by_value, strict=True):
        link = Link.EXP if uniform_in_value else Link.IDENTITY
        bounds = link(allowed[0, place]), link(allowed[1, place])
        yield Anchor.drawn_from(UniformPrior(), bounds, place, link)


def _data_sds(posterior: Posterior, z: Floats) -> dict[int, float]:
    """Return the SD that the data alone give each static place, which may be infinite."""
    layout = posterior.layout
    at = posterior.with_gaussian_about(z).linearise(z)
    sds = at.factor(scale=is_evidence).static_sd
    sds[sds > _FLAT * layout.range[layout.static]] = np.inf
    return dict(zip(layout.static.tolist(), sds.tolist(), strict=True))


def _term(link: Link, anchors: Sequence[Anchor]) -> Term:
    """Return the term of some anchors that share a link."""
    graph = Graph()
    entry = graph.input("variable")
    centre = graph.input("known")
    sd = graph.input("known")
    variate = entry if link is Link.IDENTITY else entry.apply(link.value)
    places = np.array([[anchor.place] for anchor in anchors])
    knowns = np.array([[anchor.centre for anchor in anchors], [anchor.sd for anchor in anchors]])
    return Term(TermKind.PENALTY, Blocks([(variate - centre) / sd], places, knowns))
