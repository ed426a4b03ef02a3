"""The [anneal] table."""

import math
from collections.abc import Iterable
from dataclasses import replace

from hpcva.formats.toml.model.workload import read_paths, read_ranks_per_path
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.ladder import OPEN_LIMIT, SOLVERS, STARTS, Ladder
from hpcva.problem.mesh import SCHEMES
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Variable

DEFAULT_CHOICES = {"starts": "varied", "finish": "integrated", "mesh": "refined"}
_KEYS = (
    "rf0",
    "alpha",
    "beta_max",
    "beta_step",
    "paths",
    "ranks_per_path",
    "seed",
    "scheme",
    "solver",
    "hessian",
    "max_iterations",
    "starts",
    "finish",
    "mesh",
    "particles",
)
_DEFAULT_SCHEME = "lobatto"
_DEFAULT_ITERATIONS = 200  # of one rung; nearly all take far fewer
_MAX_ITERATIONS = 1_000_000
_PARTICLES = 16, 1_000_000
_LONG_STRIDE = 5  # doublings of R_f: as many as lie between two attempts to finish a path
_MAX_BETA = 2_000
_MAX_SEED = 2**63 - 1  # the largest whole number of TOML
_MAX_PRECISION = 1e100  # of R_f, so that its products with squared defects stay finite


def read_ladder(section: Section, states: Iterable[Variable]) -> Ladder:
    """Read the ladder for these states, whose weights decide how high it may go."""
    section.allow(*_KEYS)
    alpha = section.positive("alpha", 2.0)
    if alpha <= 1:
        raise section.error("alpha", "must be greater than 1, so that R_f grows. Try 2.")
    starts = section.choice("starts", STARTS, DEFAULT_CHOICES["starts"])
    beta_max = _read_beta_max(section, alpha, starts, states)
    exact_hessian = section.choice("hessian", ("gauss-newton", "exact"), None) == "exact"
    if exact_hessian and read_scheme(section) == "flow":
        raise section.error(
            "hessian", 'the scheme "flow" has no second derivatives. Remove this, or use "radau".'
        )
    if read_ranks_per_path(section) > 1:
        _check_shared_path(section, exact_hessian)
    finish = section.choice("finish", ("integrated", "none"), DEFAULT_CHOICES["finish"])
    return Ladder(
        alpha=alpha,
        betas=range(0, beta_max + 1, section.integer("beta_step", 1, 1, _MAX_BETA)),
        paths=read_paths(section),
        seed=section.integer("seed", 0, 0, _MAX_SEED),
        solver=section.choice("solver", SOLVERS, None),
        exact_hessian=exact_hessian,
        max_iterations=section.integer("max_iterations", _DEFAULT_ITERATIONS, 1, _MAX_ITERATIONS),
        starts=starts,
        finish=finish != "none",
        open_ended="beta_max" not in section,
        particles=section.integer("particles", 0, *_PARTICLES) if "particles" in section else None,
    )


def _check_shared_path(section: Section, exact_hessian: bool) -> None:
    """Refuse what a team of ranks cannot do."""
    if section.choice("solver", SOLVERS, None) == "ipopt":
        raise section.error(
            "solver", 'Ipopt cannot share a path among ranks. Use "banded", or ranks_per_path = 1.'
        )
    if exact_hessian:
        raise section.error(
            "hessian",
            "ranks share only the Hessian of Gauss and Newton. Remove this, or ranks_per_path.",
        )


def with_long_strides(section: Section, problem: Problem) -> Problem:
    """Give a local model with indices fewer rungs, unless its input shapes the ladder itself.

    From a known start it needs no gentle climb, and each stored rung takes megabytes.
    """
    shaped = any(key in section for key in ("alpha", "beta_step", "beta_max", "finish"))
    indexed = problem.model.indexing.families
    if shaped or not (indexed and problem.is_local and problem.has_known_start):
        return problem
    return replace(
        problem, ladder=replace(problem.ladder, betas=problem.ladder.betas[::_LONG_STRIDE])
    )


def read_scheme(section: Section, random: bool = False) -> str:
    """Return the scheme. A `random` model has no defects, and keeps the default's nodes."""
    scheme = section.choice("scheme", SCHEMES, _DEFAULT_SCHEME)
    return _DEFAULT_SCHEME if random else scheme


def refines_mesh(section: Section) -> bool:
    return section.choice("mesh", ("refined", "plain"), DEFAULT_CHOICES["mesh"]) == "refined"


def with_default_rf0(section: Section, state: Variable) -> Variable:
    """Return a state with the table's `rf0`, unless it has its own.

    With "bounds", that is the natural weight of the state's bounds, whatever the data show.
    """
    if section.values.get("rf0") == "bounds":
        default = state.natural_weight if state.bounded else None
    else:
        default = section.positive("rf0", None)
    return replace(state, rf0=state.rf0 or default)


def _read_beta_max(section: Section, alpha: float, starts: str, states: Iterable[Variable]) -> int:
    """Return the last β, which for an open ladder is the limit at which it ends."""
    heaviest = max(1.0, *(state.weight for state in states))
    highest = math.floor(math.log(_MAX_PRECISION / heaviest, alpha))
    overflow = f"R_f overflows (it passes {_MAX_PRECISION:g})"
    if highest < 0:
        raise section.error("rf0", f"{overflow}. Lower rf0.")
    if "beta_max" not in section:
        if starts == "direct":  # such a path ends on its first rung
            return 0
        return min(math.ceil(OPEN_LIMIT / math.log2(alpha)), _MAX_BETA, highest)
    beta_max = section.integer("beta_max", 0, 0, _MAX_BETA)
    if beta_max > highest:
        raise section.error("beta_max", f"{overflow} after β = {highest}. Lower beta_max or alpha.")
    return beta_max
