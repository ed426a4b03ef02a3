"""Signs that the set-up, not the data, shaped a path: a loose model, a bound, a rough total."""

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.laplace import Laplace
from hpcva.posterior.term import TermKind
from hpcva.problem.measurements import Measurement, Observations
from hpcva.problem.model import substituted
from hpcva.simulate.probe import Probe, report_nodes

FIRMER = 1e5  # times the weight of a defect: 33 more doublings of R_f
_TOUCHING = 1e-4  # SDs. The barrier keeps a state further off, unless it is pressed.
_ON_BOUND = 0.01  # SDs, within which an estimate is reported as on its bound
_PRESSED = 1.5  # SDs, by which a state would pass zero
_PAST_ZERO = 1e-3  # of a range: further than rounding takes a state
_SPLINE_DEGREE = 5  # above that of any quadrature of a total


def slack_ratios(laplace: Laplace) -> Floats:
    """Return the factor by which each static unknown's SD exceeds what a far higher R_f would give.

    A level action does not show that: where a state is small beside its range, the model can still
    be loose, at no cost that the action would notice.
    """
    if laplace.posterior.model_holds_exactly:
        return np.ones(len(laplace.layout.static))
    sd = laplace.at.factor(
        laplace.bounds_prior, lambda term: FIRMER if term.kind is TermKind.MODEL else 1
    ).static_sd
    return laplace.static_sd / np.maximum(sd, 1e-300)


def active_bounds(laplace: Laplace) -> np.ndarray:
    """Return "lower" or "upper" for each free unknown (n,) that is on that bound, and else ""."""
    layout = laplace.layout
    on_lower = layout.free & (laplace.z - layout.lower <= _ON_BOUND * laplace.sd)
    on_upper = layout.free & (layout.upper - laplace.z <= _ON_BOUND * laplace.sd)
    return np.select([on_lower, on_upper], ["lower", "upper"], "")


def unbounded_steps(laplace: Laplace) -> Floats:
    """Return how many SDs each unknown (n,) would move if no bound held it: one Newton step."""
    gradient = laplace.at.gradient_without_model
    return -laplace.factor.solve(gradient) / np.maximum(laplace.sd, 1e-300)


def states_on_bounds(laplace: Laplace, steps: Floats) -> list[str]:
    """Return the states that run into a bound after the first time, given the `unbounded_steps`."""
    if laplace.posterior.model_holds_exactly:
        return []
    problem = laplace.problem
    groups = range(len(problem.groups))
    return [
        name
        for state, name in enumerate(problem.model.states)
        if name not in problem.added_states
        and any(_meets_bound(laplace, steps, state, group) for group in groups)
    ]


def _meets_bound(laplace: Laplace, steps: Floats, index: int, group: int) -> bool:
    """Return whether the state of this index runs into a bound in one group.

    Zero is a natural place to rest, unless the equations and the data both lead past it. A state
    that jumps at an unknown time is not held to its bounds, and may really pass one.
    """
    problem = laplace.problem
    layout = laplace.layout
    state = problem.groups[group].states[index]
    points = problem.points[group]
    nodes = layout.nodes.shown[points][1:]
    band = laplace.bands[state.name][points][1:]
    pressed = np.abs(steps[layout.positions([state.name], nodes)[:, 0]]) > _PRESSED
    for bound, inward in zip(state.bounds, (1, -1), strict=True):
        clearance = inward * (band.estimate - bound)
        least = _TOUCHING * band.sd if bound else -_PAST_ZERO * state.width
        if (clearance < least).any():
            return True
        resting = nodes[pressed & (clearance < _ON_BOUND * band.sd)]
        if bound == 0 and len(resting):
            rate = substituted(problem.model.rates[index], {state.name: 0})
            if (inward * Probe.at(rate, layout, resting).values(laplace.z) < 0).any():
                return True
    return False


def quadrature_errors(laplace: Laplace) -> dict[str, float]:
    """Return how far off the quadrature of each series of totals is, in sigmas, over all rows."""
    problem = laplace.problem
    errors = {}
    for series, measurement in enumerate(problem.measurements):
        if measurement.over and not measurement.total and not problem.model.discrete:
            rows = problem.observations.of_series(series)
            in_sigmas = _row_errors(laplace, measurement, rows) / measurement.sigmas(rows)
            errors[measurement.name] = float(np.linalg.norm(in_sigmas))
    return errors


def _row_errors(laplace: Laplace, measurement: Measurement, rows: Observations) -> Floats:
    """Return each row's quadrature, less the integral of a spline through the whole mesh."""
    from scipy.interpolate import make_interp_spline  # slow to import

    problem = laplace.problem
    layout = laplace.layout
    every_node = np.arange(layout.nodes.count)
    values = Probe.at(measurement.expression, layout, every_node).values(laplace.z)
    nodes, weights = report_nodes(measurement, layout, rows)
    errors = (weights * values[nodes]).sum(axis=1)
    for index, (group, points) in enumerate(zip(problem.groups, problem.points, strict=True)):
        degree = _SPLINE_DEGREE if len(group.times) > _SPLINE_DEGREE else 1
        on_mesh = values[layout.nodes.shown[points]]
        spline = make_interp_spline(group.times, on_mesh, degree, check_finite=False)
        integral = spline.antiderivative()
        in_group = rows.group == index
        totals = integral(rows.time[in_group]) - integral(rows.since[in_group])
        errors[in_group] -= rows.share[in_group] * totals
    return errors
