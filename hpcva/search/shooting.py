"""Direct fits, or single shooting, as rungs: which problems can afford them, and their results.

The path is then one run of the integrator, and obeys the equations however small a state becomes.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.forms import Form
from hpcva.posterior.shooting import Shooting
from hpcva.posterior.term import TermKind
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung
from hpcva.search.tuning import TUNING, StartTuning, Tuning
from hpcva.simulate.flow import has_sweeps
from hpcva.simulate.layout import Layout
from hpcva.solvers.choice import shooting_solver
from hpcva.solvers.protocol import Status, Tick
from hpcva.solvers.shooting import ShootingSolution, whole_run


def ignoring_failed_fits() -> suppress:
    """Return a context that is left quietly if a direct fit meets numbers that are not finite."""
    return suppress(FloatingPointError, np.linalg.LinAlgError)


def outgrows_ladder(problem: Problem, tuning: StartTuning) -> bool:
    """Return whether a model has so many states that direct fits should come before any ladder.

    Sparse equations with an unknown start do not: a ladder is cheap for them, and follows chaos.
    """
    model = problem.model
    if len(model.states) - len(model.memory_states) < tuning.many_states:
        return False
    return model.is_dense or problem.has_known_start


def fits_quickly(layout: Layout, tuning: Tuning = TUNING) -> bool:
    """Return whether direct fits by a full Jacobian are cheap enough to be a matter of course."""
    problem = layout.problem
    if problem.is_local:
        return False
    # A hybrid model's ladder gets stuck where a crossing meets a node.
    if problem.model.is_hybrid or outgrows_ladder(problem, tuning.starts):
        return _can_afford(layout, tuning.shooting.possible_unknowns, tuning)
    return not problem.varying and _can_afford(layout, tuning.shooting.quick_unknowns, tuning)


def _can_afford(layout: Layout, most_unknowns: int, tuning: Tuning) -> bool:
    """Return whether no state is pinned, and one group's run depends on few enough unknowns."""
    groups = layout.problem.groups
    count = len(layout.deciding)
    shared = int((layout.deciding >= layout.shared_start).sum())
    return (
        _has_no_pinned_state(layout)
        and shared + (count - shared) / len(groups) <= most_unknowns
        and count * layout.size <= tuning.shooting.most_sensitivities
    )


def _has_no_pinned_state(layout: Layout) -> bool:
    return all(state.width for group in layout.problem.groups for state in group.states)


class SingleShooting:
    """The direct fits of one posterior. Each is a finished rung, at an infinite R_f."""

    def __init__(self, posterior: Shooting, tuning: Tuning = TUNING) -> None:
        self.posterior = posterior
        self._tuning = tuning

    @cached_property
    def quick(self) -> bool:
        """Whether they are cheap enough to be a matter of course."""
        layout = self.posterior.layout
        problem = layout.problem
        # A local model's direct fit costs what one rung does. Adjoints serve any number of
        # unknowns, but creep along the valleys that a time-varying one has.
        by_adjoints = has_sweeps(problem.model) and not problem.varying
        if problem.is_local or (by_adjoints and outgrows_ladder(problem, self._tuning.starts)):
            return _has_no_pinned_state(layout)
        return fits_quickly(layout, self._tuning)

    @cached_property
    def possible(self) -> bool:
        """Whether they can be afforded as a last resort."""
        most_unknowns = self._tuning.shooting.possible_unknowns
        return self.quick or _can_afford(self.posterior.layout, most_unknowns, self._tuning)

    def finish(self, z: Floats, tick: Tick) -> Rung:
        """Return the minimum near z. Raises FloatingPointError if the run of z is not finite."""
        return _as_rung(shooting_solver(self.posterior).minimise(self.posterior, z, None, tick))

    def run(self, z: Floats) -> Rung:
        """Return the run of z as it is, where z is a minimum that a refinement is to finish."""
        return _as_rung(whole_run(self.posterior, z, Status.CONVERGED, iterations=0))


def _as_rung(solution: ShootingSolution) -> Rung:
    return Rung(
        index=0,
        z=solution.z,
        status=solution.status,
        action=solution.run.value,
        measurement_error=solution.run.part(TermKind.MEASUREMENT),
        model_error=0.0,
        iterations=solution.iterations,
        model_precision=np.inf,
        form=Form.SHOOTING,
        finished=True,
    )
