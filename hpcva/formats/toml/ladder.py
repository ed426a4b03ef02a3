"""The [anneal] table: the ladder of model weights, and how each rung is solved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from hpcva.formats.toml.section import Section
from hpcva.formats.toml.variables import Variable

SCHEMES = ("lobatto", "trapezoid", "simpson-hermite")
SOLVERS = ("ipopt", "banded")
MAX_PATHS = 100_000
MAX_BETA = 2_000
_MAX_WEIGHT = 1e100


@dataclass(frozen=True)
class Ladder:
    """At each β, state a's defects weigh R_f = rf0[a] alpha^β."""

    rf0: tuple[float, ...]
    alpha: float
    betas: range
    paths: int
    seed: int
    scheme: str
    solver: str | None  # None leaves the choice to what is installed
    exact_hessian: bool
    max_iterations: int

    def stiffness(self, beta: int) -> float:
        return self.alpha**beta


def read_ladder(section: Section, states: Sequence[Variable]) -> Ladder:
    section.allow(
        *("rf0", "alpha", "beta_max", "beta_step", "paths", "seed"),
        *("scheme", "solver", "hessian", "max_iterations"),
    )
    common = section.positive("rf0", None)
    # By default the first rung tolerates defects of about a third of a state's range.
    rf0 = tuple(state.rf0 or common or 10 / max(state.width or 1, 1e-40) ** 2 for state in states)
    alpha = section.positive("alpha", 2.0)
    if alpha <= 1:
        raise section.error("alpha", "must be greater than 1, so that R_f grows. Try 2.")
    beta_max = section.integer("beta_max", 30, 0, MAX_BETA)
    highest = math.floor(math.log(_MAX_WEIGHT / max(*rf0, 1.0), alpha))
    if highest < 0:
        raise section.error("rf0", f"R_f overflows (it passes {_MAX_WEIGHT:g}). Lower rf0.")
    if beta_max > highest:
        raise section.error(
            "beta_max",
            f"R_f overflows (it passes {_MAX_WEIGHT:g}) after β = {highest}. "
            "Lower beta_max or alpha.",
        )
    return Ladder(
        rf0,
        alpha,
        betas=range(0, beta_max + 1, section.integer("beta_step", 1, 1, MAX_BETA)),
        paths=section.integer("paths", 20, 1, MAX_PATHS),
        seed=section.integer("seed", 0, 0, 2**63 - 1),
        scheme=section.choice("scheme", SCHEMES, "lobatto"),
        solver=section.choice("solver", SOLVERS, None),
        exact_hessian=section.choice("hessian", ("gauss-newton", "exact"), None) == "exact",
        max_iterations=section.integer("max_iterations", 200, 1, 1_000_000),
    )
