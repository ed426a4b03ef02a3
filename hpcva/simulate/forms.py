"""Expressions without their numbers, so that those of one form can share their machine code."""

import sympy

NUMBER = "number {}"


def abstracted(expression: sympy.Expr, numbers: list[float]) -> sympy.Expr:
    """Put a name in place of each floating-point number, and append its value to `numbers`."""
    if expression.is_Float:
        numbers.append(float(expression))
        return sympy.Symbol(NUMBER.format(len(numbers) - 1))
    if not expression.args:
        return expression
    return expression.func(*(abstracted(part, numbers) for part in expression.args))
