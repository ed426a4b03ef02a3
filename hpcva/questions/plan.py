"""A plan of measurements, by Bayesian optimal design (Chaloner and Verdinelli, 1995).

A target's promised SD is the root of its mean variance over draws of the posterior, where each
draw stands for a world in which the measurements might be taken.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, compress, islice
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.errors import HpcvaError, InputError
from hpcva.inference.basins import basins_among, weighty
from hpcva.inference.laplace import Laplace
from hpcva.inference.random.fit import RandomFit
from hpcva.inference.sampling.randomised import Basin
from hpcva.inference.workers import Workers
from hpcva.posterior.shooting import Shooting
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Brief, Question
from hpcva.questions.beliefs import Beliefs
from hpcva.questions.exact_runs import ExactFit, ExactRuns
from hpcva.questions.linearisation import ExactLineariser, Linearised, RandomRows, Rows
from hpcva.questions.random_runs import RandomRuns
from hpcva.questions.selection import Design, Loss, Selection, Shortfall, log_volume
from hpcva.search.rung import Rung

MAX_DIRECTIONS = 6000  # of a posterior's doubt, whose dense root takes 300 MB
MAX_ROOT = 2_000_000  # numbers in the root about one draw, so that all the draws' take 256 MB
_USUAL_ROOTS = 3_000_000  # numbers in all of them, which each step of the search reads
_DRAWS = (16, 200)  # the fewest and the most, which give a promise to within 5% or better
_SECONDS = 12.0  # of all the draws, as they are counted
_RUNS_PER_DRAW = 60  # that take as long as its minimisation and its root
_RUNS_PER_DIRECTION = 0.4  # since the runs to both its sides share vectors with others
_SECONDS_PER_GROUP = 0.008  # of Python in a draw
_TOLERANCE = 1e-9  # of the integrator, since differences are taken of its runs
_STRAYED = 0.01  # of a state's peak, by which a run from the start may miss the fit's own path
_RANDOM_TASKS = (8, 32)  # the fewest and the most, for a random model
_RANDOM_SECONDS = 120.0  # as they are counted
_NEARLY = 1.05  # times the least SD that can be had, which stands for a goal that cannot be met
_NO_GAIN = 0.9  # of an SD: if that much is left, the options say next to nothing of the target
_ALIASED = 1.05  # times an SD, from which on aliases must count in the search too
_PRIORITY = 1e3  # of a shortfall over the volume, where only some targets have goals
_CURVE_POINTS = 60  # of the best order beyond the plan, that a figure shows


class Curve(NamedTuple):
    """The `costs` of some ever larger designs, their `sds`, and the candidates of the `last`."""

    costs: Floats
    sds: Floats
    last: Indices

    @classmethod
    def through(cls, designs: Iterable[Design]) -> "Curve":
        points = [(design.cost, _sds(design), design.chosen) for design in designs]
        costs, sds, chosen = zip(*points, strict=True)
        return cls(np.array(costs), np.array(sds), np.array(chosen[-1], dtype=np.intp))


@dataclass(frozen=True, kw_only=True)
class Planned:
    """A plan, and what it promises. Each array of SDs ends in an axis of the targets.

    Attributes:
        steps: What no measurement gives, and then each of the plan's, the best for its cost first.
        further: The same for some more candidates beyond the plan, and last for all of them.
        values: The targets' means.
        least_sds: The SDs if every candidate were measured.
        even_sds: Those of the best evenly spaced design of the plan's cost.
        unidentified: The share of each least variance that bounds or rival minima account for.
        draws: How many draws it averages over.
        failed: How many more were tried.
    """

    steps: Curve
    further: Curve
    values: Floats
    least_sds: Floats
    even_sds: Floats
    unidentified: Floats
    draws: int
    failed: int = 0

    @property
    def is_unmoved(self) -> Mask:
        """Which targets all the candidates together would hardly narrow."""
        return _is_unmoved(self.least_sds, self.steps.sds[0])


def plan_exact(
    problem: Problem,
    laplace: Laplace,
    minima: Sequence[Rung],
    question: Question,
    brief: Brief,
    workers: Workers,
) -> Planned:
    """Plan from the minima of exact equations."""
    basins = weighty(basins_among(problem, laplace, minima))
    posterior = Shooting.of(problem)
    anchored_at = None if _is_a_run(posterior, basins) else minima[0].model_precision
    fit = ExactFit(problem, minima[0].z, _TOLERANCE, anchored_at)
    layout = laplace.layout
    directions = int(layout.free.sum()) if fit.anchored_at else len(layout.deciding)
    directions += ExactRuns(fit, question).deviate_count
    if not 0 < directions <= MAX_DIRECTIONS:
        raise InputError(
            f"this fit is uncertain in {directions:,} directions, and a plan takes 1 to "
            f"{MAX_DIRECTIONS:,}. Plan from a shorter time, or from fewer labels or groups."
        )
    offered = sum(len(each.times) for each in question.candidates)
    if (root := offered * min(offered, directions)) > MAX_ROOT:
        most = max(math.isqrt(MAX_ROOT), MAX_ROOT // directions)
        raise InputError(
            f"this fit is uncertain in {directions:,} directions, so a plan takes up to {most:,} "
            f"measurements on offer, and not {offered:,}. Offer fewer times."
        )
    runs = _RUNS_PER_DRAW + _RUNS_PER_DIRECTION * directions
    seconds = runs * posterior.runs.seconds + _SECONDS_PER_GROUP * len(problem.groups)
    count = np.clip(min(_SECONDS / seconds, _USUAL_ROOTS / root), *_DRAWS)
    jobs = []
    for minimum, basin in enumerate(basins):
        jobs += [(minimum, number) for number in range(2 * math.ceil(count * basin.share / 2))]
    lineariser = partial(ExactLineariser, fit, basins, question)
    with np.errstate(all="ignore"):
        at_minima = np.array(list(map(lineariser().at_minimum, basins)))
    found = workers("draws", lineariser, jobs)
    draws = [each for each in found if each]
    if not np.isfinite(at_minima).all() or 2 * len(draws) < count:
        raise HpcvaError(
            "a target or an option is not finite in most draws. Check their expressions, or "
            "tighten the bounds to where the equations are finite."
        )
    values = np.transpose([draw.values for draw in draws])
    Rows(question).refuse_impossible(values)
    owners = np.array([minimum for minimum, _ in compress(jobs, found)])
    shares = np.array([basin.share for basin in basins])
    beliefs = Beliefs.about(draws, owners, at_minima, shares)
    _refuse_steps(beliefs, question)
    planned = _chosen(beliefs, values @ beliefs.weights, len(draws), question, brief)
    return replace(planned, failed=len(jobs) - len(draws))


def plan_random(
    problem: Problem, fit: RandomFit, question: Question, brief: Brief, workers: Workers
) -> Planned:
    """Plan from a random model's paths, whose covariance holds the process's noise too.

    The promise is that of the best linear estimate from the measurements (Goldstein and Wooff,
    2007), which a new fit can only better.
    """
    runs = RandomRuns(problem, fit, question)
    tasks = int(np.clip(min(_RANDOM_SECONDS / runs.seconds, runs.task_count), *_RANDOM_TASKS))
    found = workers("draws", partial(RandomRows, problem, fit, question), range(tasks))
    rows, noise, units = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))
    if not np.isfinite(rows).all():
        raise HpcvaError(
            "a target or an option is not finite in some draws. Check their expressions."
        )
    Rows(question).refuse_impossible(rows)
    means = rows.mean(axis=1)
    noise = np.ma.masked_invalid(noise).mean(axis=1).filled(np.inf)
    root = (rows - means[:, None]) / math.sqrt(len(units) - 1)
    sample = Linearised(means, root, noise, np.empty((0, len(units))))
    beliefs = Beliefs.about([sample], np.zeros(1, dtype=np.intp), means[None], np.ones(1))
    beliefs = replace(beliefs, aliases=None, sample_size=len(np.unique(units)))
    return _chosen(beliefs, means, len(units), question, brief)


def _is_a_run(posterior: Shooting, basins: Sequence[Basin]) -> bool:
    """Return whether the equations hold, and a run from each minimum's start keeps to its path."""
    layout = posterior.layout
    problem = layout.problem
    for basin in basins:
        z = basin.rung.z
        if math.isinf(basin.rung.model_precision):
            continue
        if basin.noisy_steps or (run := posterior.simulate(z)) is None:
            return False
        own = [problem.model.places[name] for name in problem.own_states]
        misses = np.abs(layout.values(run.z).states - layout.values(z).states)[:, own]
        sizes = np.maximum(layout.peaks(z), layout.floors)[problem.group_of_point][:, own]
        if (misses > _STRAYED * sizes).any():
            return False
    return True


def _refuse_steps(beliefs: Beliefs, question: Question) -> None:
    """Refuse a target that differs between the draws of a minimum, and has a slope at none."""
    assert beliefs.aliases is not None
    between = beliefs.aliases.variances(beliefs.variances)
    for outcome in compress(question.outcomes, ~beliefs.variances.any(axis=0) & (between > 0)):
        raise InputError(
            f"[targets] {outcome.label}: moves only in steps, as step() does and a time in a map. "
            "A plan needs one that moves smoothly, such as an unknown, a peak or a total."
        )


def _is_unmoved(least: Floats, before: Floats) -> Mask:
    return least > _NO_GAIN * before


def _chosen(
    beliefs: Beliefs, means: Floats, draws: int, question: Question, brief: Brief
) -> Planned:
    """Search without aliases, which is far quicker, and again if they alter what is promised."""
    linear = replace(beliefs, aliases=None)
    planned, designs = _searched(linear, means, draws, question, brief)
    for design in designs:
        variances = beliefs.given_all(design.chosen).covariance.diagonal()
        if (np.sqrt(variances) > _ALIASED * _sds(design)).any():
            return _searched(beliefs, means, draws, question, brief)[0]
    return planned


def _searched(
    beliefs: Beliefs, means: Floats, draws: int, question: Question, brief: Brief
) -> tuple[Planned, list[Design]]:
    """Return a plan, and the designs whose SDs it states."""
    counts = [len(each.times) for each in question.candidates]
    costs = np.repeat([each.cost for each in question.candidates], counts)
    options = np.repeat(np.arange(len(counts)), counts)
    selection = Selection(beliefs, costs, options)
    every = np.arange(len(costs))
    everything = selection.design(every)
    nothing = selection.design([])
    least = _sds(everything)

    # A goal that is out of reach gives way to nearly all that can be had, if that is anything.
    goals = np.where(least > brief.goals, _NEARLY * least, brief.goals)
    goals[(least > brief.goals) & _is_unmoved(least, _sds(nothing))] = np.inf
    loss: Loss = Shortfall(goals)
    if np.isnan(brief.goals).all():
        loss = log_volume
        design = selection.best_within(brief.budget, loss)
    elif np.isnan(brief.goals).any():
        needed = selection.cheapest(Shortfall(goals), brief.budget)
        loss = partial(_goals_first, Shortfall(goals))
        design = selection.best_within(brief.budget, loss, needed)
    else:
        design = selection.cheapest(Shortfall(goals), brief.budget)

    steps = selection.in_order(nothing, np.array(design.chosen), loss)
    further = islice(selection.in_order(design, every, log_volume), _CURVE_POINTS)
    even = selection.evenly_spaced(design.cost, loss)
    planned = Planned(
        steps=Curve.through(steps),
        further=Curve.through(chain(further, [everything])),
        values=means[: beliefs.targets],
        least_sds=np.minimum(least, _sds(design)),
        even_sds=_sds(even),
        unidentified=everything.beliefs.unidentified,
        draws=draws,
    )
    return planned, [nothing, design, even, everything]


def _goals_first(shortfall: Shortfall, covariances: Floats) -> Floats:
    """Return the loss where only some targets have goals: what the budget has left is for all."""
    return _PRIORITY * shortfall.excess(covariances) + log_volume(covariances)


def _sds(design: Design) -> Floats:
    return np.sqrt(design.beliefs.covariance.diagonal())
