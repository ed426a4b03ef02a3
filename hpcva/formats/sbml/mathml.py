"""Translate libSBML's trees of MathML into formulas."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cache
from itertools import count
from typing import Any

from hpcva.formats.expressions import ExpressionError
from hpcva.formats.sbml.formulas import Formula, apply, numeral
from hpcva.problem.model import TIME

_MAX_NODES = 100_000  # of one formula, which nested functions can double without making it longer
_NODE_TYPE = re.compile(
    r"AST_(?:(?:FUNCTION|LOGICAL|RELATIONAL)_(\w+)|(PLUS|MINUS|TIMES|DIVIDE|POWER))"
)


@dataclass(frozen=True)
class Vocabulary:
    """What the names and the symbols of a tree stand for.

    Attributes:
        meaning: Gives the formula for a name.
        functions: The model's functions, which are written out.
        apply: Applies an operator or a symbol such as `rateOf`, by its name.
        nodes: Counts the nodes that have been translated, with the functions written out.
    """

    meaning: Callable[[str], Formula]
    functions: Any = None
    apply: Callable[..., Formula] = apply
    nodes: Iterator[int] = field(default_factory=count)

    def with_names(self, formulas: Mapping[str, Formula]) -> "Vocabulary":
        """Return the vocabulary in which some local names hide the others."""
        return replace(self, meaning=lambda name: formulas.get(name) or self.meaning(name))


def from_mathml(node: Any, vocabulary: Vocabulary) -> Formula:
    """Translate a tree."""
    import libsbml

    if node is None:
        raise ExpressionError("it has no formula. Add one.")
    if next(vocabulary.nodes) > _MAX_NODES:
        raise ExpressionError(f"written out, it has over {_MAX_NODES:,} parts. Simplify it.")
    kind = node.getType()
    if kind == libsbml.AST_NAME_TIME:
        return Formula(TIME)
    if kind == libsbml.AST_NAME:
        return vocabulary.meaning(node.getName())
    if node.isNumber() or node.isConstant() or kind == libsbml.AST_NAME_AVOGADRO:
        return numeral(_constant(node))
    operands = children(node)
    arguments = [from_mathml(operand, vocabulary) for operand in operands]
    if kind == libsbml.AST_FUNCTION:
        return _inline(node.getName(), arguments, vocabulary)
    if kind == libsbml.AST_FUNCTION_PIECEWISE and len(operands) % 2 == 0:
        # Pieces such as time < 5 and time > 5 leave out one instant, which the first then takes.
        for value, condition in zip(arguments[::2], operands[1::2], strict=True):
            closed = condition.deepCopy()
            if _close_time_comparisons(closed):
                arguments += [value, from_mathml(closed, vocabulary)]
    # An operator is known by its type, since a symbol such as `rateOf` may bear any label.
    operator = _operator_names().get(kind) or f"the symbol {node.getDefinitionURLString()}"
    return vocabulary.apply(operator, *arguments)


def children(node: Any) -> list[Any]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


def _inline(name: str, arguments: list[Formula], vocabulary: Vocabulary) -> Formula:
    function = vocabulary.functions.get(name)
    if function is None or function.getNumArguments() != len(arguments):
        raise ExpressionError(f"{name} is no function of {len(arguments)} arguments. Define it.")
    bound = {function.getArgument(index).getName(): value for index, value in enumerate(arguments)}
    return from_mathml(function.getBody(), vocabulary.with_names(bound))


def _close_time_comparisons(node: Any) -> bool:
    """Let a tree's strict comparisons with time hold at equality, and return whether it had any."""
    import libsbml

    closed = {
        libsbml.AST_RELATIONAL_LT: libsbml.AST_RELATIONAL_LEQ,
        libsbml.AST_RELATIONAL_GT: libsbml.AST_RELATIONAL_GEQ,
    }
    operands = children(node)
    compares_time = any(operand.getType() == libsbml.AST_NAME_TIME for operand in operands)
    if node.getType() in closed and compares_time:
        node.setType(closed[node.getType()])
        return True
    changed = [_close_time_comparisons(operand) for operand in operands]
    return any(changed)


def _constant(node: Any) -> float:
    """Return a number's value, to full precision where libSBML would round it."""
    import libsbml

    if node.getType() == libsbml.AST_REAL_E:
        return float(f"{Decimal(repr(node.getMantissa())):f}e{node.getExponent()}")
    exact = {libsbml.AST_CONSTANT_PI: math.pi, libsbml.AST_CONSTANT_E: math.e}
    return exact.get(node.getType(), node.getValue())


@cache
def _operator_names() -> dict[int, str]:
    """Return the name that `apply` has for each of libSBML's types of node."""
    import libsbml

    names = {}
    for match in filter(None, map(_NODE_TYPE.fullmatch, dir(libsbml))):
        names[getattr(libsbml, match[0])] = (match[1] or match[2]).lower().replace("arc", "a")
    return names | {libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
