"""What stays random after a fit of exact equations: its time-varying unknowns, and its steps."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import exprel

from hpcva.arrays import Floats
from hpcva.forecast.initial_ensemble import antithetic_normals
from hpcva.problem.forecast import Horizon
from hpcva.problem.model import Model
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Variable
from hpcva.simulate.layout import Layout

_RECENT = 3  # horizons: the stretch of the fit whose changes count as recent
_LEAST_LAGS = 4  # that the fit must hold, for its changes over one lag to be a fair sample
_SHARED_STREAM = 2**41  # sets the walks that all groups share apart from other random numbers


def drifted(
    layout: Layout,
    estimate: Floats,
    group: int,
    horizon: Horizon,
    variances: Mapping[str, Floats],
    now: Floats,
    normals: Floats,
) -> Floats:
    """Return paths (steps, varying, members) of the time-varying unknowns, from `now` on.

    Each is an Ornstein-Uhlenbeck process on its search's scale. With mean m, rate of reversion θ
    and volatility σ, a step of length h is exact (Gillespie, 1996):

        x' = m + (x − m) exp(−θ h) + σ √((1 − exp(−2 θ h)) / (2 θ)) N(0, 1)

    `variances` has each member's value of the estimated variance parameters, and `normals` has
    the deviates, in the shape of the paths. The `estimate` is the fit's vector in this `layout`.
    """
    problem = layout.problem
    paths = np.empty(normals.shape)
    observed = _observed_volatility(layout, estimate, group, horizon.ahead[-1])
    for index, unknown in enumerate(problem.varying):
        slope = variances.get(f"{unknown.name}.slope", unknown.slope or 0.0)
        curvature = variances.get(f"{unknown.name}.curvature", unknown.curvature or 0.0)
        if unknown.name in problem.drift:
            volatility: Floats | float = problem.drift[unknown.name]
        elif unknown.slope:
            volatility = slope
        else:  # A curvature c lets it stray by c √(h³ / 3) in a time h, however still it has been.
            volatility = np.maximum(observed[index], curvature * horizon.ahead[-1] / np.sqrt(3))
        mean, reversion = _reversion(unknown, slope)
        step_sd = volatility * np.sqrt(horizon.step * exprel(-2 * reversion * horizon.step))
        value = np.log(now[index]) if unknown.log else now[index]
        for step, normal in enumerate(normals[:, index]):
            value = mean + (value - mean) * np.exp(-reversion * horizon.step) + step_sd * normal
            paths[step, index] = value
        if unknown.log:
            paths[:, index] = np.exp(paths[:, index])
        paths[:, index] = paths[:, index].clip(*unknown.bounds)
    return paths


def walk_normals(problem: Problem, steps: int, random: np.random.Generator) -> Floats:
    """Return the walks' increments. An unknown that the groups share has the same in each."""
    normals = antithetic_normals(random, steps, len(problem.varying))
    if problem.grouped:
        common = np.random.default_rng([problem.ladder.seed, _SHARED_STREAM])
        shared = [not unknown.each for unknown in problem.varying]
        normals[:, shared] = antithetic_normals(common, steps, sum(shared))
    return normals


def step_error_sds(model: Model, states: Sequence[Variable], model_precision: float) -> Floats:
    """Return 1 / √R_f for each state. An infusion, a memory or a fixed state has no error."""
    sds = np.zeros(len(states))
    exact = {*model.infusions, *model.memory_states}
    for row, state in enumerate(states):
        if state.bounds[0] < state.bounds[1] and state.name not in exact:
            sds[row] = 1 / np.sqrt(state.weight * model_precision)
    return sds


def _observed_volatility(layout: Layout, z: Floats, group: int, duration: float) -> Floats:
    """Return for each time-varying unknown the volatility of a walk that changes as it did.

    That comes from its RMS change over `duration`, either recently or in the whole fit, whichever
    is larger: a quiet spell may end.
    """
    problem = layout.problem
    times = problem.groups[group].times
    nodes = layout.nodes.shown[problem.points[group]]
    even = np.linspace(times[0], times[-1], len(times))
    paths = z[layout.positions(problem.model.varying, nodes)].T
    varying = np.transpose([np.interp(even, times, path) for path in paths])
    step = even[1] - even[0]
    lag = max(min(round(duration / step), len(even) // _LEAST_LAGS), 1)
    squares = (varying[lag:] - varying[:-lag]) ** 2
    variance = np.maximum(squares[-_RECENT * lag :].mean(axis=0), squares.mean(axis=0))
    return np.sqrt(variance / (lag * step))


def _reversion(unknown: Variable, slope: Floats | float) -> tuple[float, Floats | float]:
    """Return the mean to which an unknown returns, on its search's scale, and at what rate.

    A slope penalty and a prior together are the action of an Ornstein-Uhlenbeck process.
    """
    if not (unknown.slope and unknown.prior):
        return 0.0, 0.0
    mean, sigma = unknown.prior_bell
    if not unknown.log:
        return mean, slope / sigma
    if mean <= 0:
        return 0.0, 0.0
    return np.log(mean), slope * mean / sigma
