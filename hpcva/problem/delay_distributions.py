"""The distributions of a delay's length.

Each is a SymPy expression, so that substitutions reach its parameters. Those may be expressions in
static unknowns and in the values of groups.
"""

import sympy

from hpcva.problem.functions import WholeExp
from hpcva.problem.model import TIME, substituted
from hpcva.problem.shortfalls import log_gamma

_T = sympy.Symbol(TIME)


class DelayError(ValueError):
    """A delay that cannot be followed. The reader adds the file and the `key` to its message."""

    def __init__(self, message: str, key: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.key = key


class Unevaluated(sympy.Function):
    """A function that stays as it is written, even if all its arguments are numbers."""

    is_number = False

    @classmethod
    def _should_evalf(cls, arg: sympy.Expr) -> int:
        return -1


class Distribution(Unevaluated):
    """The distribution of a delay, with the density g. Most are given by their mean and SD."""

    @property
    def mean(self) -> sympy.Expr:
        return self.args[0]

    @property
    def sd(self) -> sympy.Expr:
        return self.args[1]

    def laplace_transform(self, s: sympy.Expr) -> sympy.Expr | None:
        """Return ∫ g(a) exp(−s a) da, or None if that has no closed form."""
        return sympy.S.One if s.is_zero else None

    def average(self, history: sympy.Expr) -> sympy.Expr:
        """Return ∫ g(a) h(t − a) da for a history h that is a sum of exponentials in time."""
        exponentials, rest = exponential_terms(history)
        factors = {rate: self.laplace_transform(rate) for rate in exponentials}
        if rest != 0 or None in factors.values():
            raise DelayError(
                "needs a distributed delay's value before the start, which is known only for a "
                "constant or exponential history. Simplify the history, or give the delayed "
                "quantity its own in [model.history]."
            )
        return sympy.Add(*(factors[rate] * term for rate, term in exponentials.items()))


class Fixed(Distribution):
    """A delay of exactly its one argument."""

    @property
    def sd(self) -> sympy.Expr:
        return sympy.S.Zero

    def average(self, history: sympy.Expr) -> sympy.Expr:
        return substituted(history, {TIME: _T - self.mean})


class Gamma(Distribution):
    """The gamma distribution with a mean and an SD. Its shape is k = (mean / SD)²."""

    @classmethod
    def eval(cls, mean: sympy.Expr, sd: sympy.Expr) -> Fixed | None:
        return Fixed(mean) if sd.is_zero or mean.is_zero else None

    @property
    def shape(self) -> sympy.Expr:
        return (self.mean / self.sd) ** 2

    @property
    def scale(self) -> sympy.Expr:
        return self.sd**2 / self.mean

    def laplace_transform(self, s: sympy.Expr) -> sympy.Expr:
        return (1 + s * self.scale) ** -self.shape

    def density(self, age: sympy.Expr) -> sympy.Expr:
        shape = self.shape
        scaled = age / self.scale
        return WholeExp(shape * sympy.log(scaled) - scaled - log_gamma(shape, sympy.log)) / age


class Lognormal(Distribution):
    """The lognormal distribution with a mean and an SD, which are not those of its logarithm."""

    @classmethod
    def eval(cls, mean: sympy.Expr, sd: sympy.Expr) -> Fixed | None:
        return Fixed(mean) if sd.is_zero or mean.is_zero else None


class Convolution(Distribution):
    """The sum of independent delays, whose distributions are its arguments."""

    @property
    def mean(self) -> sympy.Expr:
        return sympy.Add(*(part.mean for part in self.args))

    @property
    def sd(self) -> sympy.Expr:
        return sympy.sqrt(sympy.Add(*(part.sd**2 for part in self.args)))


class Tabulated(Distribution):
    """Delays of 0, 1, 2, ... steps. Its arguments are a step's length, and then their weights."""

    @property
    def step(self) -> sympy.Expr:
        return self.args[0]

    @property
    def weights(self) -> list[sympy.Expr]:
        """The chance of each number of steps: the weights as given, scaled to add up to 1."""
        total = sympy.Add(*self.args[1:])
        return [weight / total for weight in self.args[1:]]

    @property
    def mean(self) -> sympy.Expr:
        return self._moment(1)

    @property
    def sd(self) -> sympy.Expr:
        return sympy.sqrt(self._moment(2) - self.mean**2)

    def _moment(self, power: int) -> sympy.Expr:
        return sympy.Add(*(w * (k * self.step) ** power for k, w in enumerate(self.weights)))


def exponential_terms(history: sympy.Expr) -> tuple[dict[sympy.Expr, sympy.Expr], sympy.Expr]:
    """Split a history into terms c exp(r t), by their rates r, and the rest. A constant has 0."""
    exponentials: dict[sympy.Expr, sympy.Expr] = {}
    rest = sympy.S.Zero
    for term in sympy.Add.make_args(sympy.expand_mul(history, deep=False)):
        in_time = [factor for factor in sympy.Mul.make_args(term) if factor.has(_T)]
        powers = [factor.as_base_exp() for factor in in_time]
        rate = sympy.Add(*(sympy.log(base) * exponent.diff(_T) for base, exponent in powers))
        if any(base.has(_T) or _bends(exponent) for base, exponent in powers):
            rest += term
        else:
            exponentials[rate] = exponentials.get(rate, 0) + term
    return exponentials, rest


def _bends(expression: sympy.Expr) -> bool:
    """Return whether an expression is anything but linear in time."""
    calls = expression.atoms(sympy.Function)
    return expression.diff(_T).has(_T) or any(call.has(_T) for call in calls)
