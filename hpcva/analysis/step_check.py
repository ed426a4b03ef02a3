"""Signs that the set-up, not the data, shaped a path: a step too long, or a bound in the way."""

from dataclasses import replace
from functools import partial

import numpy as np

from hpcva.action.steps import Steps, parabola
from hpcva.analysis.laplace import Laplace
from hpcva.arrays import Floats
from hpcva.kernels.conservation import conserved
from hpcva.kernels.forward import ForwardRun
from hpcva.kernels.integrate import integrate
from hpcva.kernels.kernel import Kernel
from hpcva.problem.model import TIME

_WORKSPACE = 10_000_000  # numbers that the integrator may hold at once
_TOUCHING = 1e-6  # of a range
_NUDGE = 1e-3  # of a range: enough to leave a steady state that is unstable
_ELSEWHERE = 1e-2  # of a state's peak


def step_errors(laplace: Laplace) -> dict[str, float]:
    """For each state, the most by which a step departs from the true solution, over its peak.

    Departures that the last R_f tolerates anyway do not count. Infinite if the equations cannot
    be integrated from the path.
    """
    model, steps = laplace.problem.model, Steps(laplace.layout, 2)
    arguments, d = steps.sampler.arguments(laplace.z), len(model.states)
    samples = np.stack([steps.within(arguments, share) for share in (0, 0.5, 1)])
    h = np.ones_like(steps.h) if model.discrete else steps.h
    errors, batch = np.empty((len(h), d)), max(_WORKSPACE // (3 * d**2), 1)
    for first in range(0, len(h), batch):
        rows = slice(first, first + batch)
        rates = partial(_rates, steps.sampler.kernel, samples[:, d:, rows], h[rows, None])
        try:
            ends = integrate(
                rates, samples[0, :d, rows], np.array([0.0, 1.0]), 1e-8, model.discrete
            )
        except FloatingPointError:
            return dict.fromkeys(model.states, np.inf)
        errors[rows] = np.abs(ends[-1] - samples[2, :d, rows]).T
    errors = np.maximum(errors - 3 / (steps.weights * np.sqrt(laplace.stiffness)) - 1e-7, 0)
    errors /= _peaks(laplace)[laplace.layout.nodes.group[steps.nodes[:, 0]]]
    return dict(zip(model.states, errors.max(axis=0).tolist(), strict=True))


def states_on_bounds(laplace: Laplace) -> list[str]:
    """The states that run into a bound after the first time. Zero is a natural place to rest."""
    problem, states = laplace.problem, laplace.layout.values(laplace.z).states
    found = set()
    for group, points in zip(problem.groups, problem.points, strict=True):
        for state, path in zip(group.states, states[points][1:].T, strict=True):
            slacks = path.min() - state.bounds[0], state.bounds[1] - path.max()
            for bound, slack in zip(state.bounds, slacks, strict=True):
                # A state that jumps at an unknown time is not held to its bounds, and may pass one.
                if slack < (_TOUCHING if bound else -_NUDGE) * state.width:
                    found.add(state.name)
    return [name for name in problem.model.states if name in found]


def false_steady_states(laplace: Laplace) -> list[str]:
    """The steady states of a path that are not where its equations would come to rest.

    Vanishing rates alone also hold at an unstable state, or at one that is never reached.
    """
    problem, layout, nodes = laplace.problem, laplace.layout, laplace.layout.nodes
    model, peaks, found = problem.model, _peaks(laplace), []
    resting = [
        ("start", node + 1, model.resting_rates) for node in nodes.first if model.resting_rates
    ]
    for when, node, rates in [*resting, *(("end", node, model.rates) for node in nodes.settled)]:
        group, names = problem.groups[nodes.group[node]], (*model.dynamic, *model.static)
        before, after = layout.natural(laplace.z, names, np.array([node - 1, node]))
        knowns = np.array([layout.knowns[name][node - 1] for name in (TIME, *model.inputs)])
        d, widths = len(model.states), np.array([state.width for state in group.states])
        start = before[:d]
        if when == "start":  # a value that was left open is arbitrary: begin near the answer
            known = [s.formula is not None or s.initial[0] == s.initial[1] for s in group.states]
            in_totals = np.abs(conserved(problem, group, rates, knowns)).sum(axis=0) > 1e-9
            start = np.where(known | in_totals, start, after[:d] + _NUDGE * widths)
        static = dict(zip(model.static, before[len(model.dynamic) :].tolist(), strict=True))
        forward = ForwardRun(
            replace(model, switches=()), group, problem.timeline, static, None, 1e-8
        )
        try:
            reached = forward.at_rest(rates, start[:, None], np.r_[before[d:], knowns][:, None])[
                :, 0
            ]
        except FloatingPointError:
            reached = np.full(d, np.inf)
        if (
            np.abs(reached - after[:d]) > _ELSEWHERE * peaks[nodes.group[node]] + _NUDGE * widths
        ).any():
            found.append(group.labelled(when))
    return found


def _peaks(laplace: Laplace) -> Floats:
    """(G, d)."""
    states = np.abs(laplace.layout.values(laplace.z).states)
    return np.maximum([states[points].max(axis=0) for points in laplace.problem.points], 1e-300)


def _rates(kernel: Kernel, samples: Floats, h: Floats, share: float, states: Floats) -> Floats:
    return h * kernel.values(np.concatenate([states, parabola(samples, share)]))
