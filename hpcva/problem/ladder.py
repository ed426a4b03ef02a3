"""The ladder of model precisions, and how each rung is solved."""

from dataclasses import dataclass

SOLVERS = ("ipopt", "banded")
STARTS = ("varied", "uniform", "direct")
OPEN_LIMIT = 70  # doublings of R_f, at which a ladder with no beta_max ends


@dataclass(frozen=True)
class Ladder:
    """The settings of precision annealing (Ye and others, 2015).

    At each β, a state's defects have the precision R_f = rf0 alpha^β, where rf0 is the state's own
    weight. Nothing here changes the posterior: it only says how its minima are looked for.

    Attributes:
        alpha: The factor by which R_f grows when β grows by 1.
        betas: The β of each rung.
        paths: The number of independent starts.
        seed: The seed of the starts and of every draw.
        solver: One of `SOLVERS`, or None to leave the choice to what is installed.
        exact_hessian: Whether Newton's method is tried before that of Gauss and Newton.
        max_iterations: The most iterations that one rung may take.
        starts: One of `STARTS`.
        finish: Whether paths are checked against the integrator, and finished on it.
        open_ended: Whether a path ends where its model holds. `betas` then end at a limit.
        particles: The size of a random model's particle filters, or None to have it chosen.
    """

    alpha: float
    betas: range
    paths: int
    seed: int
    solver: str | None
    exact_hessian: bool
    max_iterations: int
    starts: str
    finish: bool
    open_ended: bool
    particles: int | None = None

    def model_precision(self, beta: int) -> float:
        """Return R_f over rf0."""
        return self.alpha**beta
