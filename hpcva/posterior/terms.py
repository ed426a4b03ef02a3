"""From a problem to the terms of its action."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy
from numpy.lib.stride_tricks import sliding_window_view

from hpcva.arrays import Floats
from hpcva.posterior.compiled import CompiledTerms
from hpcva.posterior.defects import model_term
from hpcva.posterior.likelihood import Likelihood
from hpcva.posterior.priors import prior_terms, variate_of
from hpcva.posterior.term import Term, TermKind, likelihood_term, squared_term
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Variable
from hpcva.problem.variance_parameters import label_of
from hpcva.simulate.layout import Layout
from hpcva.simulate.probe import Probe
from hpcva.simulate.relations import relations

SeriesTerms = Callable[[Layout], Iterable[Term]]


def likelihood_terms(layout: Layout) -> Iterator[Term]:
    """Yield the term of each measured series, in their order."""
    problem = layout.problem
    for series, measurement in enumerate(problem.measurements):
        rows = problem.observations.of_series(series)
        probe = Probe.reporting(measurement, layout, rows)
        yield likelihood_term(TermKind.MEASUREMENT, probe, Likelihood(measurement, rows))


class Terms:
    """A problem's terms, in order: the series, the model, the assumptions and any `extra` ones.

    Each part is traced and compiled when it is first needed. Every posterior that is derived from
    another shares its terms, and so that work is done once.
    """

    def __init__(
        self,
        problem: Problem,
        extra: Sequence[Term] = (),
        series: SeriesTerms = likelihood_terms,
        steps: Callable[[Layout], Term] = model_term,
    ) -> None:
        self.problem = problem
        self._extra = extra
        self._series = series
        self._steps = steps

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.problem)

    @cached_property
    def series(self) -> list[Term]:
        return list(self._series(self.layout))

    @cached_property
    def assumptions(self) -> list[Term]:
        """The constraints, the priors and the penalties."""
        layout = self.layout
        return [
            *_constraints(layout),
            *_static_beliefs(layout),
            *_path_beliefs(layout),
            *self._extra,
        ]

    @cached_property
    def whole(self) -> CompiledTerms:
        steps = self._steps(self.layout)
        others = [Term(TermKind.MODEL, r.blocks, r.refresh) for r in relations(self.layout)]
        return CompiledTerms(self.layout, [*self.series, steps, *others, *self.assumptions])

    @cached_property
    def without_model(self) -> CompiledTerms:
        return CompiledTerms(self.layout, [*self.series, *self.assumptions])

    def with_pinned(self, pinned: Mapping[str, float]) -> "Terms":
        """Return the same terms, on a layout that holds these static unknowns fixed."""
        whole = self.whole
        held = copy(self)
        held.problem = replace(self.problem, pinned=pinned)
        held.layout = Layout(held.problem)
        held.whole = whole.on(held.layout)
        held.without_model = self.without_model.on(held.layout)
        return held


def _constraints(layout: Layout) -> Iterator[Term]:
    problem = layout.problem
    for constraint in problem.constraints:
        nodes = [layout.nodes.shown[points][constraint.rows] for points in problem.points]
        probe = Probe.at(constraint.excess, layout, np.concatenate(nodes))
        yield squared_term(TermKind.CONSTRAINT, probe, 0.0, constraint.sigma)


def _static_beliefs(layout: Layout) -> Iterator[Term]:
    """Yield the terms that pool each group's unknown about a mean, and those of the priors."""
    problem = layout.problem
    for unknown in problem.static:
        nodes = layout.nodes.first[problem.owners(unknown)]
        if unknown.spread:
            apart = sympy.Symbol(unknown.name) - sympy.Symbol(unknown.mean_name)
            probe = Probe(apart, layout, (nodes[:, None], np.ones((len(nodes), 1))))
            pooling = squared_term(TermKind.CONSTRAINT, probe, 0.0, unknown.spread)
            yield replace(pooling, variance=label_of(unknown.name, "spread"))
        yield from prior_terms(layout, unknown, nodes)


def _path_beliefs(layout: Layout) -> Iterator[Term]:
    """Yield the penalties on each time-varying unknown's value, slope and curvature."""
    for unknown in layout.problem.varying:
        if unknown.prior:
            yield _roughness(layout, unknown, 0, unknown.prior.location, unknown.prior.scale)
        for order, key, sigma in [(1, "slope", unknown.slope), (2, "curvature", unknown.curvature)]:
            if sigma:
                penalty = _roughness(layout, unknown, order, 0.0, sigma)
                yield replace(penalty, variance=label_of(unknown.name, key))


def _roughness(layout: Layout, unknown: Variable, order: int, mean: float, sigma: float) -> Term:
    """Return the penalty ½ ∫ ((u⁽ᵒʳᵈᵉʳ⁾ − mean) / sigma)² dt on a time-varying unknown u."""
    problem = layout.problem
    parts = []
    for points in problem.points if unknown.each else problem.points[:1]:
        times = problem.times[points]
        steps = problem.timeline.lengths(times[:-1], times[1:])
        nodes = sliding_window_view(layout.nodes.shown[points], order + 1)
        parts.append((nodes, *_divided_differences(steps, order)))
    windows, weights, lengths = map(np.concatenate, zip(*parts, strict=True))
    penalised = sympy.Symbol(unknown.name) if order else variate_of(layout, unknown)
    probe = Probe(penalised, layout, (windows, weights))
    return squared_term(TermKind.PENALTY, probe, mean, sigma / np.sqrt(lengths))


def _divided_differences(h: Floats, order: int) -> tuple[Floats, Floats]:
    """Return the weights of each divided difference on steps h, and the time that it covers."""
    before = np.r_[h[0], h]
    after = np.r_[h, h[-1]]
    around = (before + after) / 2
    if order == 0:
        return np.ones((len(around), 1)), around
    if order == 1:
        return np.c_[-1 / h, 1 / h], h
    second = np.c_[1 / before, -1 / before - 1 / after, 1 / after] / around[:, None]
    return second[1:-1], around[1:-1]
