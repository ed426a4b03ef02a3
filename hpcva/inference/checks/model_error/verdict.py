"""Whether the equations fail their test, and if so which of them and when."""

from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.checks.model_error.contrasts import Contrasts
from hpcva.inference.checks.model_error.disturbances import Disturbance, Disturbances, Source
from hpcva.inference.checks.model_error.likelihood_ratio import LikelihoodRatio
from hpcva.inference.checks.model_error.linearised import LinearisedFit
from hpcva.inference.laplace import Laplace
from hpcva.problem.model import names_in
from hpcva.problem.problem import Problem

FALSE_ALARM_RATE = 0.02  # so that even a check on a hundred twins seldom finds over 5%
_FEWEST_CONTRASTS = 3  # with fewer, a pattern cannot be told from a size
_MOST_OF_SHAPE = 5  # disturbances. More equations are tested in bundles, which bounds the cost.
_UNSEEN = 1e-20  # of the largest effect of a source of its shape: so little is rounding
_MOST_POWER = 0.6  # of the estimated noise: the rest is mostly the fit's own answer to the error
_MOST_UNKNOWNS = 50  # whose widening by chance is found, with the shared ones first
_FEWEST_INDIVIDUALS = 20  # that the largest state must reach, if the states are to be counts


@dataclass(frozen=True)
class Chance:
    """The static unknown that luck would move most, if the states counted individuals."""

    unknown: str
    ratio: float  # of the estimate's scatter with that luck to its SD without


@dataclass(frozen=True, kw_only=True)
class ModelTest:
    """The test of a fit's equations against noise in them.

    Attributes:
        failed: Whether the data reject exact equations.
        p_value: The chance of so strong a sign of noise, were they exact.
        untested: Why there is no p-value: "unfinished", "coarse", "noiseless", "few-points",
            "too-large", "unseen" or "rounding".
        points: How many measured values were tested, which in a large problem are the first.
        equations: If it failed, the states in whose equations the noise is likeliest.
        group: The label of the group in which that noise is largest, if there are groups.
        times: The first and the last time of most of that noise.
        stretch: Those times as the user would write them.
        chance: What the luck of individuals would do to the intervals, if the data are counts.
    """

    failed: bool = False
    p_value: float | None = None
    untested: str | None = None
    points: int = 0
    equations: list[str] = field(default_factory=list)
    group: str | None = None
    times: list[float] = field(default_factory=list)
    stretch: list[str] = field(default_factory=list)
    chance: Chance | None = None


def model_test(laplace: Laplace, true_defects: Floats) -> ModelTest:
    """Test a fit's equations, given the defects that their true solution leaves in its steps."""
    if not _is_any_equation_seen(laplace.problem):
        return ModelTest(untested="unseen")
    try:
        with np.errstate(all="ignore"):
            fit = LinearisedFit(laplace, true_defects)
            disturbances = Disturbances(laplace.layout, laplace.z, fit.steps)
            return replace(_tested(fit, disturbances), chance=_chance(laplace, fit, disturbances))
    except (FloatingPointError, np.linalg.LinAlgError):
        return ModelTest(untested="rounding")


def _is_any_equation_seen(problem: Problem) -> bool:
    """Return whether a state that the user declared can act on the data, or on a memory.

    Beside a renewal equation, the only such state may be a counter that nothing reads. All that
    noise in it would show is rounding.
    """
    model = problem.model
    added = problem.added_states
    readers = [
        *(series.reported for series in problem.measurements),
        *(constraint.excess for constraint in problem.constraints),
        *(rate for name, rate in zip(model.states, model.rates, strict=True) if name in added),
        *(x for group in problem.groups for x in group.event_expressions),
        *(x for each in problem.triggers for x in each.expressions),
    ]
    return not names_in(readers).isdisjoint(set(model.states) - added)


def _tested(fit: LinearisedFit, disturbances: Disturbances) -> ModelTest:
    shapes = disturbances.by_shape()
    contrasts = Contrasts(fit, list(chain(*shapes)))
    candidates = [bundle for sources in shapes for bundle in _bundles(contrasts, sources)]
    if len(contrasts.values) < _FEWEST_CONTRASTS:
        return ModelTest(untested="few-points" if fit.projection.kept.all() else "too-large")
    if not candidates:
        return ModelTest(untested="unseen")
    if contrasts.covariance(disturbances.demographic).any():
        candidates.append(disturbances.demographic)
    ratio = LikelihoodRatio(
        contrasts.noises(), np.array(list(map(contrasts.covariance, candidates)))
    )
    p_value = ratio.p_value(contrasts.values)
    test = ModelTest(p_value=p_value, points=len(fit.points))
    if p_value > FALSE_ALARM_RATE:
        return test
    likeliest = ratio.likeliest(contrasts.values)
    sources = candidates[likeliest.disturbance]
    powers = np.square([contrasts.loadings(source) @ likeliest.weights for source in sources])
    strongest = powers.sum(axis=1).argmax()
    return _failed(test, fit, sources[strongest], powers[strongest])


def _bundles(contrasts: Contrasts, sources: list[Source]) -> list[Disturbance]:
    """Return the sources that the data can see, alone or in bundles in which each counts alike."""
    effects = np.array([np.linalg.norm(contrasts.loadings(source)) for source in sources])
    seen = [
        replace(source, sds=source.sds / effect)
        for source, effect in zip(sources, effects, strict=True)
        if effect > _UNSEEN * effects.max()
    ]
    size = max(-(-len(seen) // _MOST_OF_SHAPE), 1)
    return [seen[first : first + size] for first in range(0, len(seen), size)]


def _failed(test: ModelTest, fit: LinearisedFit, source: Source, powers: Floats) -> ModelTest:
    """Return the test as failed, given the squares (B,) of a source's estimated deviates."""
    problem = fit.layout.problem
    nodes = fit.layout.nodes
    groups = nodes.group[fit.steps[:, 0]]
    group = int(np.bincount(groups, powers).argmax())
    first, last = _shortest_stretch(np.where(groups == group, powers, 0))
    times = _widened_to_reports(
        problem, group, nodes.times[[fit.steps[first, 0], fit.steps[last, 1]]]
    )
    return replace(
        test,
        failed=True,
        equations=[problem.model.states[state] for state in source.states],
        group=problem.groups[group].label or None,
        times=times.tolist(),
        stretch=[problem.timeline.label(time) for time in times],
    )


def _shortest_stretch(powers: Floats) -> tuple[int, int]:
    """Return the first and the last of the fewest consecutive steps that hold most of the power."""
    totals = np.cumsum(powers)
    lasts = np.searchsorted(totals, totals - powers + _MOST_POWER * totals[-1])
    lengths = np.where(lasts < len(powers), lasts - np.arange(len(powers)), np.inf)
    first = int(lengths.argmin())
    return first, int(lasts[first])


def _widened_to_reports(problem: Problem, group: int, ends: Floats) -> Floats:
    """Return a stretch's ends, moved out to times of a group's data, which resolve no finer."""
    rows = problem.observations
    reported = rows.time[(rows.group == group) & np.isfinite(rows.time)]
    mesh = problem.groups[group].times
    first = reported[reported <= ends[0]].max(initial=mesh[0])
    last = reported[reported >= ends[1]].min(initial=mesh[-1])
    return np.array([first, last])


def _chance(laplace: Laplace, fit: LinearisedFit, disturbances: Disturbances) -> Chance | None:
    """Return what demographic noise would add to the SDs of the unknowns that the data determine.

    A test cannot see that part of the noise, since the fit has taken it up.
    """
    layout = laplace.layout
    labels = dict(zip(layout.static.tolist(), layout.problem.static_labels, strict=True))
    places = np.sort(layout.static[laplace.determined[layout.static]])[::-1][:_MOST_UNKNOWNS]
    if not len(places) or not _may_count_individuals(laplace):
        return None
    influences = fit.projection.influences(places)
    slopes = fit.by_kicks(influences)
    added = sum(
        np.square(source.loadings(slopes)).sum(axis=0) for source in disturbances.demographic
    )
    ratios = np.sqrt(1 + np.nan_to_num(added / np.square(influences).sum(axis=0)))
    return Chance(labels[places[ratios.argmax()]], float(ratios.max()))


def _may_count_individuals(laplace: Laplace) -> bool:
    """Return whether some series has only whole numbers, and the states could be numbers too."""
    series = [likelihood.rows.value for likelihood in laplace.posterior.likelihoods]
    counted = any(
        values.any() and (values % 1 == 0).all() and values.min() >= 0 for values in series
    )
    return counted and bool(laplace.layout.peaks(laplace.z).max() >= _FEWEST_INDIVIDUALS)
