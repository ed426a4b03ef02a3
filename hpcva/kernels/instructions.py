"""The instructions that compute a graph's operations, on eight points at once."""

from collections.abc import Callable, Iterable, Sequence

from hpcva.kernels import elementary
from hpcva.kernels.graph import ELEMENTARY, Operation
from hpcva.kernels.ir import VECTOR, Code, Value

# Of a program's function. It computes `count` trees, whose slots are the rows of the table `slots`.
SIGNATURE = "void @main(ptr %work, i64 %count, ptr %slots)"
INSTRUCTIONS: dict[str, Callable[..., Value]] = {
    "add": lambda a, b: a + b,
    "neg": lambda a: -a,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "sqrt": lambda a: a.code.intrinsic("sqrt", a),
    "step": lambda a: (a >= 0).choose(1, (a < 0).choose(0, a)),  # NaN stays NaN
    "larger": lambda a, b: (a >= b).choose(a, (a < b).choose(b, a + b)),  # here too
    "when": lambda a, b: (abs(a) <= 0).choose(0, b),
    "finite": lambda a: a.finite().choose(a, 0),
    "floor": lambda a: a.code.intrinsic("floor", a),
    "given": lambda value: value,
}


def module_for(operations: Iterable[Operation]) -> Code:
    """Return a new module, with the elementary functions that some operations call."""
    code = Code()
    names = {operation[0] for operation in operations}
    for name in sorted(names & {"pow", "expm1", *ELEMENTARY}):
        elementary.define(code, name)
    return code


def write_operation(code: Code, operation: Operation, arguments: Sequence[Value]) -> Value:
    """Write an operation that is no input, given the values of its `value_operands`."""
    name = operation[0]
    if name == "literal":
        return code.literal(VECTOR, operation[1])
    if name in INSTRUCTIONS:
        return INSTRUCTIONS[name](*arguments)
    return elementary.call(code, name, list(arguments))
