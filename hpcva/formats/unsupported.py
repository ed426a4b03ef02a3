"""Advice on what people write in equations that hpcva cannot solve."""

from collections.abc import Sequence

_DELAY = "For an earlier value, write delay(x, tau), or delay(x, mean, sd) for an average."
_CONDITION = "For a condition, use step(), as in step(t - 5)."
_DERIVATIVE = (
    "Derivatives cannot be written. Use the state's own right-hand side, as a definition; for a "
    "second derivative, add the first as a state."
)
_FUNCTIONS = {
    "lag past": _DELAY,
    "if ifelse piecewise where heaviside sign": _CONDITION,
    "d diff der deriv derivative rateof": _DERIVATIVE,
    "int integral integrate cumsum": "Integrals cannot be written. Add a state whose rate is the "
    "integrand, or give a measurement the key over.",
    "sum": "A sum runs over an index of [model.indices], as in sum(j, x[j]).",
    "floor ceil round mod": "Staircases are not supported. For repeated doses use [events] with "
    "every and count; for a cycle, step(sin(2 * pi * t / period)); or give a held input.",
    "rand random randn normal noise wiener": "Random terms cannot be written. Give the size of a "
    'state\'s noise in [model.diffusion], as in x = "s"; or write [model.flows], with noise on a '
    "rate or with demographic = true.",
}
SYMBOLS = {
    **dict.fromkeys(["<", ">", "<=", ">=", "==", "!=", "=>", "=<", "<>", "if", "?"], _CONDITION),
    "'": _DERIVATIVE,
    "=": "Algebraic equations are not supported. Solve for the quantity in [model.definitions], or "
    "make it a time-varying unknown that [constraints] holds to the equation.",
    "[": "Square brackets hold a name's subscripts, as in x[i + 1] or C[age, '65+'].",
}
UNDECLARED_INDEX = (
    "Subscripts need [model.indices]. One group cannot see another: where groups interact, make "
    f"them the labels of an index. {_DELAY}"
)


def unsupported_function(name: str) -> str | None:
    """Return advice on a function that other programs have, or None if the name is unknown."""
    for names, advice in _FUNCTIONS.items():
        if name.casefold() in names.split():
            return f"{name!r} is not a function. {advice}"
    return None


def called_name(name: str, following: Sequence[str]) -> str:
    """Return advice on a model's name that is called, given the tokens after its bracket."""
    if following[:2] == ["t", ")"]:
        return f"{name!r} is not a function. Write {name}, not {name}(t)."
    product = f"For a product, write {name} * (...)."
    if following[0] == "t":
        return f"{name}(t ...) asks for {name} at another time. {_DELAY} {product}"
    return f"{name!r} is not a function. {product} For an initial value, make that an unknown."
