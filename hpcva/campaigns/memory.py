"""How much memory a rank needs, counted from the shapes of a problem's arrays.

The whole numbers in the sums are how many arrays of each shape are alive at the peak.
`tools/benchmark.py --only memory` sets the result against real runs.
"""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcva.campaigns.planning import Plan
from hpcva.forecast.initial_ensemble import FUTURES
from hpcva.formats.toml.inputs import Inputs
from hpcva.formats.toml.model.workload import ranks_per_path
from hpcva.inference.random.below_zero import may_fall_below_zero
from hpcva.inference.random.smoothing import path_values
from hpcva.kernels.machine import has_compiled
from hpcva.launch.loading import collecting_rarely
from hpcva.posterior.posterior import Posterior
from hpcva.problem.ladder import Ladder
from hpcva.problem.problem import Problem
from hpcva.search.random.trials import block_count
from hpcva.search.shooting import fits_quickly
from hpcva.simulate.layout import Layout
from hpcva.simulate.random.parameters import Parameters
from hpcva.solvers.team_factor import LEAST_TEAM_IN_CORE
from hpcva.store.schema import Schema

_NUMBER_BYTES = 8
_LIBRARY_BYTES = 200e6  # what the libraries take, where that cannot be measured
_START_BYTES = 40e6  # what MPI, BLAS and Zarr add to a process that has the libraries
_COMPILER_BYTES = 40e6  # what LLVM adds to a run that finds no machine code in the cache
_INTEGRATOR_BYTES = 40_000_000  # what SciPy's solvers and the integrator's code add
_PETSC_BYTES = 40e6  # what PETSc and MUMPS add in a team
_FOLLOWER_BYTES = 100e6  # what the libraries take on a rank that knows no model
_IPOPT_VECTORS = 110  # with a number for each unknown, in Ipopt and its linear solver
_BANDED_VECTORS = 50  # and in the banded solver
_DIRECT_FIT_COPIES = 18  # of a local model's Jacobian: its other posteriors' graphs and values
_STEP_VECTORS = 30  # with a number for each state, for each future that the integrator runs
_PARTICLES = 20_000  # in a large filter, unless the input gives their number
_CLOUD_COPIES = 6  # of their states and parameters, as they are moved and resampled
_SLOPE_COPIES = 10  # of the reports' slopes, as they are differenced and factorised
_GAUSSIAN_AT_ONCE = 32  # points, in one pass of the Gaussian filter
_TRIALS = 12_000  # of a long random fit, which rank 0 holds
_TRIAL_OVERHEAD = 60  # numbers' worth of Python's objects in each
_PATH_COPIES = 4  # of the values on a smoother's paths, as they are drawn and joined
_MARGIN = 1.15  # for the allocator's slack


@dataclass(frozen=True)
class _Counts:
    """How many numbers there are in each kind of array.

    Attributes:
        unknowns: The entries of the vector.
        columns: The columns of all blocks.
        nonzeros: The entries of the Jacobian, without its zeros.
        jacobian: Those of integrated steps, which are dense.
        curvatures: The residuals' second derivatives, for an exact Hessian.
        entries: The entries that the blocks add to the Hessian.
        places: The distinct places that those go to.
        factor: The entries in the tiles of the Cholesky factor.
        front: The unknowns in its largest front.
        window: The unknowns at the nodes that one block spans, and in the border.
        sensitivities: Those of a shooting fit, where one is made as a matter of course.
        solvers: The solvers that are alive at once.
    """

    unknowns: int
    columns: int
    nonzeros: int
    jacobian: int
    curvatures: int
    entries: int
    places: int
    factor: int
    front: int
    window: int
    sensitivities: int
    solvers: int


@collecting_rarely()
def memory_needed(plan: Plan, problem: Problem) -> float:
    """Return the most bytes that any rank needs for a plan's largest problem.

    Some arrays last through a task. The others are temporary, and only their largest stage counts.
    """
    fixed_bytes = _resident_bytes() + _START_BYTES  # before the counting adds to it
    if not has_compiled():
        fixed_bytes += _COMPILER_BYTES
    schema = plan.campaign.schema
    if problem.model.process:
        return _MARGIN * (fixed_bytes + _NUMBER_BYTES * _filter_numbers(problem))
    counts = _foresee(problem) if problem.model.is_large else _count(problem)
    lasting, temporary = _solver_numbers(problem.ladder, counts)
    if (team := ranks_per_path(plan.document)) > 1:
        fixed_bytes += _PETSC_BYTES
        lasting, temporary = _leader_numbers(team, counts)
    if _integrates(problem.ladder):
        fixed_bytes += _INTEGRATOR_BYTES
        if problem.is_local:
            lasting += _DIRECT_FIT_COPIES * counts.nonzeros
            if problem.ladder.solver == "ipopt":  # whose factor a direct fit cannot share
                lasting += counts.factor
        else:
            lasting += counts.jacobian
            shooting = 3 * counts.sensitivities + 4 * counts.jacobian
            temporary = max(temporary, shooting, _uncertainty_numbers(counts))
    if schema.kind != "anneal":  # its tasks go on to the uncertainty, and perhaps to a forecast
        analysis = _uncertainty_numbers(counts)
        if schema.kind == "backtest":
            analysis += _forecast_numbers(problem, schema, counts)
        temporary = max(temporary, analysis)
    marks = 2 * (len(schema.fields) + 2) * math.prod(schema.grid)  # and checksums
    needed = fixed_bytes + _NUMBER_BYTES * (lasting + temporary + marks)
    return _MARGIN * (max(needed, _follower_bytes(team, counts)) if team > 1 else needed)


def _filter_numbers(problem: Problem) -> int:
    """Count the numbers of a random fit: its particles, its Gaussian slopes and its trials.

    Paths are drawn during the run only to see whether they fall below zero.
    """
    parameters = len(Parameters(problem))
    reports = len(problem.observations)
    cloud = (problem.ladder.particles or _PARTICLES) * (len(problem.model.dynamic) + parameters)
    slopes = reports * (parameters + _GAUSSIAN_AT_ONCE)
    trials = _TRIALS * (block_count(reports, parameters) + 3 * parameters + _TRIAL_OVERHEAD)
    paths = path_values(problem) if may_fall_below_zero(problem) else 0
    return _CLOUD_COPIES * cloud + _SLOPE_COPIES * slopes + trials + _PATH_COPIES * paths


def largest_problem(designs: list[Inputs]) -> Problem:
    """Return the problem that has the largest Hessian, and then the most data."""
    return max((design.problem for design in designs), key=_size)


def _size(problem: Problem) -> tuple[int, int]:
    rows = problem.observations
    steps = problem.point_at(rows.group, rows.time) - problem.point_at(rows.group, rows.since)
    band = max(3, np.abs(steps).max() + 1)
    return len(problem.times) * len(problem.model.dynamic) ** 2 * band, len(rows)


def _count(problem: Problem) -> _Counts:
    """Count a problem's arrays, term by term."""
    compiled = Posterior.collocation(problem).terms.whole
    layout = compiled.layout
    totals = dict.fromkeys(["columns", "nonzeros", "curvatures", "places"], 0)
    longest_span = 1
    for term, plan in zip(compiled.terms, compiled.gram.plans, strict=True):
        blocks, width = term.columns.shape
        nodes = term.columns[:, term.columns[0] < layout.path_size] // layout.width
        span = int(np.ptp(nodes, axis=1).max()) + 1 if nodes.size else 1
        longest_span = max(longest_span, span)
        totals["columns"] += blocks * width
        totals["nonzeros"] += blocks * len(term.blocks.program(1).derivatives)
        totals["places"] += plan.own_count * min(
            blocks, 2 * layout.nodes.count // span
        )  # they overlap
        if problem.ladder.exact_hessian:
            totals["curvatures"] += blocks * len(plan.rows)
    return _Counts(
        unknowns=layout.size,
        jacobian=_dense_steps(layout),
        entries=compiled.gram.count,
        factor=compiled.tiling().size,
        front=int(compiled.elimination.fronts(compiled.pattern())[1].max()),
        window=longest_span * layout.width + layout.own + layout.size - layout.shared_start,
        sensitivities=_sensitivities(layout),
        solvers=3 if layout.nodes.moving else 1,
        **totals,
    )


def _foresee(problem: Problem) -> _Counts:
    """Estimate the arrays of a large model, whose terms take too long to count."""
    from hpcva.campaigns.outline import Outline  # its libraries are slow to import

    layout = Layout(problem)
    outline = Outline(layout)
    return _Counts(
        unknowns=layout.size,
        columns=outline.nonzeros // 3,  # since several rows of a block share each
        nonzeros=outline.nonzeros,
        jacobian=0 if problem.is_local else _dense_steps(layout),
        curvatures=outline.entries if problem.ladder.exact_hessian else 0,
        entries=outline.entries,
        places=outline.entries * 2 // 3,  # since neighbouring blocks overlap
        factor=outline.factor,
        front=outline.front,
        window=2 * layout.width,
        sensitivities=_sensitivities(layout),
        solvers=3 if layout.nodes.moving else 1,
    )


def _dense_steps(layout: Layout) -> int:
    return layout.path_size * (layout.width + len(layout.problem.model.static))


def _sensitivities(layout: Layout) -> int:
    return len(layout.deciding) * layout.size if fits_quickly(layout) else 0


def _solver_numbers(ladder: Ladder, counts: _Counts) -> tuple[int, int]:
    """Return the numbers that the solvers keep, and those that one iteration needs besides."""
    if ladder.solver == "ipopt":
        lasting = 3 * counts.entries + 3 * counts.places
        temporary = 2 * counts.entries + 7 * counts.places + counts.factor
        temporary += _IPOPT_VECTORS * counts.unknowns
    else:
        lasting = counts.entries + counts.factor
        temporary = counts.entries // 2 + _BANDED_VECTORS * counts.unknowns
    lasting = lasting * counts.solvers + 3 * counts.columns
    temporary += 2 * counts.nonzeros + 4 * counts.curvatures
    return lasting, temporary


def _leader_numbers(team: int, counts: _Counts) -> tuple[int, int]:
    """Return the same for the leader of a team of some size."""
    lasting = _factor_share(team, counts) + 2 * counts.nonzeros + 3 * counts.columns
    return lasting, 2 * counts.nonzeros + _BANDED_VECTORS * counts.unknowns


def _follower_bytes(team: int, counts: _Counts) -> float:
    """Return what a follower needs for its rows, its share of the factor and MUMPS's ordering."""
    numbers = 4 * counts.places // (team - 1) + _factor_share(team, counts) + 2 * counts.places
    return _FOLLOWER_BYTES + _NUMBER_BYTES * numbers


def _factor_share(team: int, counts: _Counts) -> int:
    """Count MUMPS's numbers on a rank. With the factor on disk, they are as in a larger team."""
    return counts.factor // max(team, LEAST_TEAM_IN_CORE)


def _integrates(ladder: Ladder) -> bool:
    """Return whether any path starts by shooting, or is finished on the integrator."""
    shoots = ladder.starts == "direct" or (ladder.starts == "varied" and ladder.paths > 1)
    return shoots or (ladder.finish and len(ladder.betas) > 1)


def _uncertainty_numbers(counts: _Counts) -> int:
    """Count the numbers of the QR factors, of their largest fronts, and of the Jacobian's rows."""
    return 3 * counts.factor + 8 * counts.front**2 + 12 * counts.nonzeros + 2 * counts.jacobian


def _forecast_numbers(problem: Problem, schema: Schema, counts: _Counts) -> int:
    model = problem.model
    states = len(model.states)
    steps = len(schema.coords["horizon"])
    period = counts.window // len(model.dynamic)
    quantities = states + len(model.drivers) + len(model.definitions)
    courses = 3 * (steps + period + 3) * quantities + 2 * steps * period
    other_groups = steps * quantities * (len(problem.groups) - 1) // 2
    integrator = states * (3 * states + _STEP_VECTORS)
    return FUTURES * (courses + other_groups + integrator)


def _resident_bytes() -> float:
    """Return what this process holds now: the libraries as they are here, and the inputs."""
    try:
        pages = int(Path("/proc/self/statm").read_bytes().split()[1])
    except OSError:
        return _LIBRARY_BYTES
    return pages * os.sysconf("SC_PAGE_SIZE")
