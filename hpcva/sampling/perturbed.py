"""Draws for a problem of any size: add noise to the target of every residual, and minimise again.

They are exact where the model is linear. Where it is not, a weight says how far off they are: the
marginal likelihood of the model as it is linearised about a draw.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcva.action.action import Action, Linearisation
from hpcva.action.layout import Layout
from hpcva.action.marginal import RIGID, evidence_gradient
from hpcva.action.square_root_factor import SquareRootFactor
from hpcva.action.term import Kind, Term
from hpcva.arrays import Floats, Indices, summed
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.graph import Graph
from hpcva.problem.problem import Problem
from hpcva.sampling.draw import Draw
from hpcva.search.climber import Climber
from hpcva.search.direct import DirectFit
from hpcva.search.rung import Rung
from hpcva.solvers.protocol import Tick

_NEAR = 4.0  # SDs from a bound, within which a draw may pass it
_WEIGHED = 4  # one draw in so many gets its weight
_TRIES = 30  # to find noise that keeps within the bounds


@dataclass(frozen=True)
class Basin:
    rung: Rung
    share: float  # of the posterior
    open: Indices  # the places of the unknowns that their bounds hold, more than the data do
    scale_root: Floats  # of the covariance of the scales' logarithms


class Perturbed:
    def __init__(self, problem: Problem, basins: Sequence[Basin]) -> None:
        self._shares = [basin.share for basin in basins]
        self._near = [_Near(problem, basin) for basin in basins]

    def draw(self, number: int, random: np.random.Generator, tick: Tick) -> Draw:
        minimum = int(random.choice(len(self._near), p=self._shares))
        found = self._near[minimum].solved(random, tick)
        weight = np.nan if number % _WEIGHED else self._near[minimum].log_weight(found.z)
        return Draw(found.z[None], np.array([found.scales]), weight, minimum, found.status)


class _Near:
    """The draws about one minimum. Nothing is built until it is needed."""

    def __init__(self, problem: Problem, basin: Basin) -> None:
        self._problem = problem.integrated() if basin.rung.integrated else problem
        self._basin, self._rung, self._exact = basin, basin.rung, np.isinf(basin.rung.stiffness)
        self._stiffness = RIGID * problem.natural_stiffness if self._exact else self._rung.stiffness

    def solved(self, random: np.random.Generator, tick: Tick) -> Rung:
        rung, scales, root = self._rung, self._problem.scales, self._basin.scale_root
        values = np.array(rung.scales) * np.exp(root @ random.standard_normal(len(root)))
        values = values.clip([s.low for s in scales], [s.high for s in scales])
        targets = self._targets(values, random)
        action = self._direct.runs.evidence if self._exact else self._climber.action
        kept = [
            t
            for t, term in zip(targets, self._whole.terms, strict=True)
            if term.kind is not Kind.MODEL
        ]
        action.rescale(values)
        action.freeze(rung.z)
        action.shift(kept if self._exact else targets)
        if self._exact:
            found = self._direct.finish(rung.z, tick)
        else:
            start = action.layout.inside(rung.z, 1e-12)
            found = self._climber.settle(
                start, self._climber.index_of(rung.stiffness), tick, stride=4
            )
        return replace(found, scales=tuple(values))

    def _targets(self, scales: Floats, random: np.random.Generator) -> list[Floats]:
        """Noise that would carry an unknown past a bound is drawn again, so that none pile up."""
        self._whole.rescale(scales)
        at, best = self._whole.linearise(self._rung.z, self._stiffness), None
        layout, (factor, near) = self._whole.layout, self._at_minimum
        for _ in range(_TRIES):
            each = zip(at.residuals, at.weights, strict=True)
            targets = [random.standard_normal(of.shape) / np.sqrt(weight) for of, weight in each]
            if len(self._basin.open):
                targets[-1] = np.sqrt(3) * random.uniform(-1, 1, targets[-1].shape)
            if not len(near):
                return targets
            reached = (self._rung.z + factor.solve(self._force(at, targets)))[near]
            beyond = np.maximum(layout.lower[near] - reached, reached - layout.upper[near])
            if best is None or (beyond > 0).sum() < best[0]:
                best = (beyond > 0).sum(), targets
            if not best[0]:
                break
        assert best is not None
        return best[1]

    def _force(self, at: Linearisation, targets: list[Floats]) -> Floats:
        """(n,): what pulls the path toward those targets."""
        force = -(evidence_gradient(self._whole, at) if self._exact else at.gradient)
        for term, weight, target, slopes in zip(
            self._whole.terms, at.weights, targets, at.jacobians, strict=True
        ):
            if not (self._exact and term.kind is Kind.MODEL):
                pulls = weight * (target[:, None] @ slopes).ravel()
                force += summed(term.columns.ravel(), pulls, len(force))
        return force

    def log_weight(self, z: Floats) -> float:
        """At the estimate's scales."""
        self._whole.rescale(self._rung.scales)
        at = self._whole.linearise(z, self._stiffness)
        factor = SquareRootFactor(self._whole.layout, at.rows())
        pull = evidence_gradient(self._whole, at) if self._exact else at.gradient
        joint = (self._whole.evaluate(z, 0) if self._exact else at).joint
        return float(pull @ factor.solve(pull)) / 2 - joint - factor.log_determinant

    @cached_property
    def _at_minimum(self) -> tuple[SquareRootFactor, Indices]:
        """The factor, and the static unknowns that the data place near a bound."""
        layout, z = self._whole.layout, self._rung.z
        with_scales = self._whole.problem.scale_values
        self._whole.rescale(self._rung.scales)
        factor = SquareRootFactor(layout, self._whole.linearise(z, self._stiffness).rows())
        self._whole.rescale(with_scales)
        slack = np.minimum(z - layout.lower, layout.upper - z)[layout.static]
        near = layout.static[(slack < _NEAR * factor.static_sd) & layout.free[layout.static]]
        return factor, np.setdiff1d(near, self._basin.open)

    @cached_property
    def _anchors(self) -> list[Term]:
        """A penalty with the mean and SD that the bounds have, for each unknown that is open."""
        if not len(at := self._basin.open):
            return []
        graph, layout = Graph(), Layout(self._problem)
        own, centre, firmness = graph.input("variable"), graph.input("known"), graph.input("known")
        low, high = layout.lower[at], layout.upper[at]
        knowns = np.array([(low + high) / 2, np.sqrt(12) / (high - low)])
        return [Term(Kind.PENALTY, Blocks([(own - centre) * firmness], at[:, None], knowns))]

    @cached_property
    def _whole(self) -> Action:
        action = Action(self._problem, more=self._anchors)
        action.freeze(self._rung.z)
        return action

    @cached_property
    def _direct(self) -> DirectFit:
        return DirectFit(self._problem, self._anchors)

    @cached_property
    def _climber(self) -> Climber:
        return Climber(self._problem, self._anchors)
