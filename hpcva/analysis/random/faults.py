"""The messages for an input that only its fit shows to be at fault."""

from hpcva.inference.random.unexplained import describe_report
from hpcva.problem.problem import Problem


def unexplained_message(problem: Problem, row: int) -> str:
    """Name an observation that no particle explains, and the remedy."""
    return (
        f"No particle can explain {describe_report(problem, row)}: even at the best estimate, the "
        "model rules it out. Correct that row or leave it blank; or let the model reach it, with "
        "wider noise, a small background in what is measured, or a flow of imported cases."
    )


def below_zero_message(fault: str) -> str:
    """Add the remedy to the words of `describe_below_zero`."""
    return (
        f"In this fit, {fault}. Correct the model, or narrow the unknowns' bounds. A rate or an "
        "event that is meant to stop at zero needs max(..., 0)."
    )


def failure_message(cause: str) -> str:
    return (
        f"The fit of this random model has failed: {cause}. Check that every rate, size of noise "
        "and measured level is a finite number within the unknowns' bounds, and narrow those."
    )
