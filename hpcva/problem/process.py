"""The randomness of a model's own course, as opposed to that of its measurements."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import sympy

from hpcva.problem.functions import Larger, When

MOVED = "{} moved"  # the rate at which a flow really moves, of which its `rate` is the mean
MAX_RANDOM_STATES = 100  # whose covariance a filter carries through every step


@dataclass(frozen=True)
class Flow:
    """So many in a unit of time leave one state and enter another. Either may be None.

    Attributes:
        name: Its name in the input.
        source: The state that it drains. The rate is zero when that state is.
        target: The state that it fills.
        rate: The expected number that move in a unit of time.
        noise: An s for which the rate is multiplied by gamma white noise, with mean 1 and
            variance s² / dt (Bretó and others, 2009).
    """

    name: str
    source: str | None
    target: str | None
    rate: sympy.Expr
    noise: sympy.Expr = sympy.S.Zero

    @property
    def moved(self) -> sympy.Symbol:
        return sympy.Symbol(MOVED.format(self.name))


@dataclass(frozen=True)
class Process:
    """What makes a model random. The model's `rates` are then only the mean field.

    Attributes:
        flows: The flows.
        equations: Each state's rate apart from its flows, or in a map its next value. It may be
            linear in what the flows have `moved`, as a state that counts them is.
        totals: The integrand of each series that is a total over a period, in the same terms.
        diffusion: The s of each state that has one, in Itô's dx = f dt + s dW.
        demographic: Whether the flows move whole individuals at random.
        euler: The length of the Euler-multinomial steps that define the model, or None if its
            time is continuous.
        estimated: The names of the sizes that the input leaves to be estimated, such as
            `x.diffusion` and `infection.noise`. Each is its state's or flow's whole expression.
    """

    flows: tuple[Flow, ...]
    equations: Mapping[str, sympy.Expr]
    totals: Mapping[str, sympy.Expr]
    diffusion: Mapping[str, sympy.Expr]
    demographic: bool
    euler: float | None
    estimated: tuple[str, ...] = ()

    def with_rates(self, rewritten: Callable[[sympy.Expr], sympy.Expr]) -> Self:
        """Return the process with its flows' rates and its equations rewritten."""
        flows = tuple(replace(flow, rate=rewritten(flow.rate)) for flow in self.flows)
        equations = {name: rewritten(rate) for name, rate in self.equations.items()}
        return replace(self, flows=flows, equations=equations)

    @property
    def is_noiseless(self) -> bool:
        """Whether nothing in it is random, as in exact steps that are fitted by the filters."""
        return not self.demographic and all(size.is_zero for size in self.sizes)

    @property
    def sizes(self) -> list[sympy.Expr]:
        """The sizes of its noises."""
        return [*self.diffusion.values(), *(flow.noise for flow in self.flows)]

    @property
    def drift(self) -> dict[str, sympy.Expr]:
        """The `equations` while nobody moves."""
        at_rest = {flow.moved: sympy.S.Zero for flow in self.flows}
        return {name: equation.xreplace(at_rest) for name, equation in self.equations.items()}

    def stopping_rate(self, flow: Flow) -> sympy.Expr:
        """Return a flow's rate, which is zero where its own last move has taken it below that.

        Individuals overshoot a limit that is not whole, as births do the K of r N (1 − N / K).
        """
        ends = {flow.source: 1, flow.target: -1}
        undone = {sympy.Symbol(name): sympy.Symbol(name) + n for name, n in ends.items() if name}
        if not self.demographic or not any(x.has(*undone) for x in flow.rate.atoms(sympy.Add)):
            return flow.rate
        earlier = flow.rate.xreplace(undone)
        return flow.rate + When(Larger(earlier, 0), Larger(-flow.rate, 0))

    @property
    def flowing(self) -> set[str]:
        """The states that some flow drains or fills."""
        return {state for flow in self.flows for state in (flow.source, flow.target) if state}

    @property
    def whole(self) -> set[str]:
        """The states that are always whole numbers, as nothing but individuals moves them."""
        if not self.demographic:
            return set()
        return {s for s in self.flowing if self.equations[s].is_zero and s not in self.diffusion}


def nonlinear_flow(expression: sympy.Expr, flows: Collection[Flow]) -> Flow | None:
    """Return a flow whose moves an expression uses in any way but linearly, if there is one."""
    moved = {flow.moved for flow in flows}
    for flow in flows:
        if expression.has(flow.moved):
            within_call = any(call.has(flow.moved) for call in expression.atoms(sympy.Function))
            if within_call or expression.diff(flow.moved).free_symbols & moved:
                return flow
    return None


def nearest_whole(number: Any) -> Any:
    """Return the nearest whole number of individuals. A half counts as one, as in the filters."""
    return np.floor(number + 0.5)
