"""The solver for a posterior in its shooting form, where the path is one run of the model."""

from dataclasses import dataclass, replace
from functools import partial

from hpcva.arrays import Floats, Indices, Mask
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.shooting import Shooting
from hpcva.solvers.incumbent import offer
from hpcva.solvers.levenberg_marquardt import LowestPoint, Termination, levenberg_marquardt
from hpcva.solvers.parametrisation import Parametrisation
from hpcva.solvers.protocol import Solution, Status, Tick, no_tick, tolerance
from hpcva.solvers.quasi_newton import quasi_newton
from hpcva.solvers.walls import AsPoint, Run, WallSearch

_LEAST_SIZE = 1e-4  # of an unknown's range, so that one which starts at zero can move
_UNIT = 0.25  # of an unknown's size: the start is near the minimum, so first steps are modest
_RUNS_PER_ITERATION = 2  # a trial may take a second run, so it counts as two iterations
_TERMINATION = Termination(
    window=6,  # long enough for the radius to recover from a few poor steps
    max_trials=100,  # whatever lower limit the ladder sets: these trials are cheap
    relative=3e-4,  # an action below 1 shows that the sigmas overstate the noise
    cap=3e-4,  # a fortieth of an SD
)
_BRIEF = Termination(
    window=3,  # it begins near its end, or else is far too high to matter
    max_trials=20,  # the second kind is not worth following further
    absolute=0.01,  # which moves the end of a 95% interval by 0.3%
)


@dataclass(frozen=True)
class ShootingSolution(Solution):
    """A solution whose states are a whole run, with the residuals of that run."""

    run: Linearisation


class ShootingSolver:
    """Levenberg-Marquardt over the unknowns and the initial values, or L-BFGS-B if they are many.

    It keeps those within their bounds. The states follow from them, so their bounds can only be
    checked at the end. It has no barrier, and may start on a bound.
    """

    def __init__(self, max_iterations: int) -> None:
        trials = max(max_iterations // _RUNS_PER_ITERATION, _TERMINATION.max_trials)
        self._termination = replace(_TERMINATION, max_trials=trials)

    def minimise(
        self, posterior: Posterior, start: Floats, barrier: float | None, tick: Tick
    ) -> ShootingSolution:
        """Return the whole run at the minimum near `start`."""
        assert isinstance(posterior, Shooting)
        descend = partial(_descend, posterior, posterior.layout.deciding, self._termination, tick)
        lowest = descend(start, partial(Run, posterior))
        if posterior.problem.model.is_hybrid:
            lowest = WallSearch(posterior, descend).improved(lowest)
        return whole_run(posterior, lowest.point.at.z, lowest.status, lowest.iterations)


def fit_holding(posterior: Shooting, start: Floats, held: int) -> Linearisation:
    """Return a brief fit of all but the unknown at one place. Raises FloatingPointError."""
    deciding = posterior.layout.deciding
    moving = deciding != held
    as_point = partial(_HeldRun, posterior, moving=moving)
    return _descend(posterior, deciding[moving], _BRIEF, no_tick, start, as_point).point.at


class _HeldRun(Run):
    """A run in which only some of the deciding unknowns are `moving`."""

    def __init__(
        self, posterior: Shooting, at: Linearisation, scaling: Floats, moving: Mask
    ) -> None:
        super().__init__(posterior, at, scaling)
        self._moving = moving

    def jacobian(self) -> Floats:
        return self._posterior.jacobian(self.at)[:, self._moving] * self._scaling

    def pulled_back(self, values: Floats) -> Floats:
        return self._posterior.pulled_back(self.at, values)[self._moving] * self._scaling


def _descend(
    posterior: Shooting,
    places: Indices,
    termination: Termination,
    tick: Tick,
    start: Floats,
    as_point: AsPoint,
) -> LowestPoint[Run]:
    """Minimise over the entries at some `places`."""
    layout = posterior.layout

    def objective(z: Floats, scaling: Floats) -> Run | None:
        at = posterior.simulate_observed(z, posterior.runs.fine)
        if at is None:
            return None
        offer(tick, posterior, at)
        return as_point(at, scaling)

    least_size = _LEAST_SIZE * layout.range[places]
    parametrisation = Parametrisation(layout, start, places, least_size, unit=_UNIT)
    minimise = quasi_newton if posterior.needs_adjoints else levenberg_marquardt
    return minimise(objective, parametrisation, termination, tick)


def whole_run(posterior: Shooting, z: Floats, status: Status, iterations: int) -> ShootingSolution:
    """Return a solution with its states at every node, and with the status that they call for.

    An action that is too small for any gain to matter has converged, however the solve ended.
    """
    run = posterior.simulate(z)
    if run is None:
        raise FloatingPointError("the run is not finite")
    if not posterior.runs.within_bounds(run.z):
        status = Status.OUT_OF_BOUNDS
    elif run.value < tolerance(0.0):
        status = Status.CONVERGED
    return ShootingSolution(z=run.z, status=status, iterations=iterations, run=run)
