"""Integrate an ensemble of trajectories over a stretch on which their rates are smooth."""

import itertools
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.integrate import LSODA

from hpcva.arrays import Floats

Rates = Callable[[float, Floats], Floats]  # from states (states, members) to (members, states)
_MAX_CALLS = 5_000  # of the rates, for each time


def integrate(
    rates: Rates,
    initial: Floats,
    times: Floats,
    tolerance: float,
    discrete: bool = False,
    first_step: float | None = None,
) -> Floats:
    """The states (times, states, members) of an ensemble that starts at (states, members).

    Raises FloatingPointError if a state stops being finite.
    """
    count, members = initial.shape
    calls = itertools.count()

    def checked(t: float, flat: Floats) -> Floats:
        if next(calls) > _MAX_CALLS * len(times):
            raise FloatingPointError(f"the equations switch or oscillate too fast at t = {t:g}")
        values = rates(t, flat.reshape(members, count).T).ravel()
        if not np.isfinite(values).all():
            raise FloatingPointError(f"the model's equations are not finite at t = {t:g}")
        return values

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # its failure is raised below
        if discrete:
            steps = [initial.T.ravel()]
            for t in times[:-1]:
                steps.append(checked(t, steps[-1]))
            path = np.array(steps)
        else:
            path = _lsoda(checked, initial.T.ravel(), times, tolerance, count - 1, first_step)
    return path.reshape(len(times), members, count).transpose(0, 2, 1)


def _lsoda(
    rates: Callable[[float, Floats], Floats],
    start: Floats,
    times: Floats,
    tolerance: float,
    band: int,
    first_step: float | None,
) -> Floats:
    """LSODA copes with stiff models. Members do not interact, so its Jacobian is banded."""
    limits = {"rtol": tolerance, "atol": tolerance, "max_step": np.diff(times).max()}
    solver = LSODA(
        rates,
        float(times[0]),
        start,
        float(times[-1]),
        lband=band,
        uband=band,
        first_step=first_step,
        **limits,
    )
    path, done = np.empty((len(times), len(start))), 0
    try:
        while solver.status == "running":
            message = solver.step()
            if solver.status == "failed":
                raise FloatingPointError(f"the integration failed: {message}")
            if (reached := int(np.searchsorted(times, solver.t, side="right"))) > done:
                path[done:reached], done = solver.dense_output()(times[done:reached]).T, reached
    finally:
        # SciPy 1.17 never frees the work array: for a forecast, megabytes at every step.
        with suppress(AttributeError):
            solver._lsoda_solver._integrator.rwork.resize(0, refcheck=False)
        vars(solver).clear()  # and the rest would wait for the garbage collector
    return path
