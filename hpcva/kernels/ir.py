"""Write LLVM's intermediate representation (IR) as if it were Python.

Arithmetic on a `Value` computes nothing: it adds an instruction to the function being written.
So `for i in code.range(n)` writes a loop, where `for i in range(8)` writes its body eight times.
Instructions are written in the order in which Python evaluates them, loads and stores included.
Only numbers and the names in this package get into the text, never anything of a user's.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from ctypes import c_float
from itertools import count
from typing import ClassVar, Self, Union

# The doubles in a vector, which fill an AVX-512 register. LLVM splits it for narrower registers.
LANES = 8

# The kinds of value, as LLVM spells their types.
INT = "i64"
OFFSET = "i32"
REAL = "double"
FLAG = "i1"
VECTOR = f"<{LANES} x {REAL}>"
FLAGS = f"<{LANES} x {FLAG}>"
SINGLES = f"<{LANES} x float>"  # in single precision, which takes half of the registers and time
WORDS = f"<{LANES} x {OFFSET}>"
BUNDLE_SIZE = 4 * LANES  # four sums at once hide the latency of each, and share their factors
BUNDLE = f"<{BUNDLE_SIZE} x {REAL}>"

# The kinds of real, with their suffixes in an intrinsic's name.
_FLOATING = {REAL: "f64", VECTOR: f"v{LANES}f64", SINGLES: f"v{LANES}f32"}
_FLOATING[BUNDLE] = f"v{BUNDLE_SIZE}f64"
_LANE_KINDS = {VECTOR: REAL, BUNDLE: REAL, FLAGS: FLAG, WORDS: OFFSET}

Operand = Union["Value", float]


def _operator(integer: str, floating: str, reflected: bool = False) -> Callable[..., "Value"]:
    """Return the method for a binary operator, given its instruction for each kind of operand."""

    def apply(self: "Value", other: Operand) -> "Value":
        if not isinstance(other, Value | int | float):
            return NotImplemented  # a NumPy array of values then applies it to each
        operands = (other, self) if reflected else (self, other)
        a, b = self.code.promote(*operands)
        instruction = floating if a.kind in _FLOATING else integer
        kind = a.kind
        if "cmp" in instruction:
            kind = FLAGS if kind in (VECTOR, SINGLES) else FLAG
        return self.code.emit(kind, f"{instruction} {a}, {b.name}")

    return apply


class Value:
    """An integer, a real, a flag, or a vector of reals or of flags, in the code being written."""

    def __init__(self, code: "Code", kind: str, name: str) -> None:
        self.code = code
        self.kind = kind
        self.name = name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__ = _operator("sub", "fsub")
    __rsub__ = _operator("sub", "fsub", reflected=True)
    __truediv__ = _operator("sdiv", "fdiv")  # which truncates, between integers
    __rtruediv__ = _operator("sdiv", "fdiv", reflected=True)
    __lt__ = _operator("icmp slt", "fcmp olt")
    __le__ = _operator("icmp sle", "fcmp ole")
    __gt__ = _operator("icmp sgt", "fcmp ogt")
    __ge__ = _operator("icmp sge", "fcmp oge")
    __and__ = _operator("and", "")
    __or__ = _operator("or", "")
    __xor__ = _operator("xor", "")
    __lshift__ = _operator("shl", "")
    __rshift__ = _operator("lshr", "")

    def __invert__(self) -> "Value":
        return self.code.emit(self.kind, f"xor {self}, {self.code.literal(self.kind, 1).name}")

    def __neg__(self) -> "Value":
        return self.code.emit(self.kind, f"fneg {self}")

    def __abs__(self) -> "Value":
        return self.code.intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("its value is known only when the code runs: use Code.when or .choose")

    def __getitem__(self, lane: Operand) -> "Value":
        return self.code.emit(REAL, f"extractelement {self}, {self.code.cast(lane, INT)}")

    def choose(self, if_set: Operand, otherwise: Operand) -> "Value":
        """Return the first operand where this flag is set and the second elsewhere."""
        single = any(isinstance(x, Value) and x.kind == SINGLES for x in (if_set, otherwise))
        kind = VECTOR if self.kind == FLAGS and not single else None
        a, b = self.code.promote(if_set, otherwise, kind=kind)
        return self.code.emit(a.kind, f"select {self}, {a}, {b}")

    def converted(self, instruction: str, kind: str) -> "Value":
        """Return this value as another kind, by one of LLVM's conversions, such as `bitcast`."""
        return self.code.emit(kind, f"{instruction} {self} to {kind}")

    def larger(self, other: Operand) -> "Value":
        """Return the maximum of the two, or this value if either is NaN."""
        return (self < other).choose(other, self)

    def smaller(self, other: Operand) -> "Value":
        """Return the minimum of the two, or this value if either is NaN."""
        return (self > other).choose(other, self)

    def finite(self) -> "Value":
        """Return a flag that is set where this value is neither infinite nor NaN."""
        return abs(self) < float("inf")

    def any(self) -> "Value":
        """Return a flag that is set if any lane of this vector of flags is."""
        bits = self.code.emit(f"i{LANES}", f"bitcast {self} to i{LANES}")
        return self.code.emit(FLAG, f"icmp ne {bits}, 0")

    def shuffle(self, other: "Value", lanes: Sequence[int]) -> "Value":
        """Return a vector of chosen lanes, where the other's are numbered after this one's."""
        mask = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.code.emit(VECTOR, f"shufflevector {self}, {other}, <{LANES} x i32> <{mask}>")

    def reduce(self, combine: Callable[["Value", "Value"], "Value"] = __add__) -> "Value":
        """Combine a vector's lanes into one real, pairwise and alike on every processor."""
        vector = self
        for distance in (4, 2, 1):
            partners = vector.shuffle(vector, [lane ^ distance for lane in range(LANES)])
            vector = combine(vector, partners)
        return vector[0]


class Int(Value):
    """The annotation of an integer that is passed to a routine or held in a record."""


class Real(Value):
    """The annotation of a real that is passed to a routine."""


class Array:
    """A pointer, as in C: indexing loads or stores an element, and adding moves it by elements."""

    element: ClassVar[str]

    def __init__(self, code: "Code", name: str) -> None:
        self.code = code
        self.name = name

    def __add__(self, index: Operand) -> Self:
        address = f"getelementptr {self.element}, ptr {self.name}, {self.code.cast(index, INT)}"
        return type(self)(self.code, self.code.emit("ptr", address).name)

    def __getitem__(self, index: Operand) -> Value:
        load = f"load {self.element}, ptr {(self + index).name}, align 4"
        value = self.code.emit(self.element, load)
        if self.element == OFFSET:
            return self.code.emit(INT, f"sext {value} to {INT}")
        return value

    def __setitem__(self, index: Operand, value: Operand) -> None:
        stored = self.code.cast(value, self.element)  # and LLVM checks that it is of that kind
        self.code.line(f"store {self.element} {stored.name}, ptr {(self + index).name}, align 4")


class Ints(Array):
    """An array of 64-bit integers."""

    element = INT


class Offsets(Array):
    """An array of 32-bit indices, which are widened to 64 bits as they are loaded."""

    element = OFFSET


class Reals(Array):
    """An array of doubles."""

    element = REAL

    @property
    def vectors(self) -> "Vectors":
        return Vectors(self.code, self.name)


class Vectors(Array):
    """An array of vectors, each of `LANES` doubles."""

    element = VECTOR

    @property
    def reals(self) -> Reals:
        return Reals(self.code, self.name)


class Lane:
    """One lane of an array of vectors, to be read as an array of reals."""

    def __init__(self, vectors: Vectors, lane: Operand) -> None:
        self._first = vectors.reals + lane

    def __getitem__(self, index: Value) -> Value:
        return self._first[index * LANES]


class Bundles(Array):
    """An array of bundles, each of `BUNDLE_SIZE` doubles. They have arithmetic, but no order."""

    element = BUNDLE


class SingleVectors(Array):
    """An array of vectors in single precision."""

    element = SINGLES


class LocalVariable:
    """A value that changes, such as a loop's running sum. LLVM keeps it in a register.

    Each read of `value` writes a load, and each assignment a store.
    """

    def __init__(self, initial: Value) -> None:
        self._code = initial.code
        self._kind = initial.kind
        self._address = initial.code.allocate(initial.kind)
        self.value = initial

    @property
    def value(self) -> Value:
        return self._code.emit(self._kind, f"load {self._kind}, ptr {self._address}")

    @value.setter
    def value(self, new: Operand) -> None:
        self._code.line(f"store {self._code.cast(new, self._kind)}, ptr {self._address}")


class Code:
    """The text of one LLVM module, with the methods that write its instructions and its loops."""

    def __init__(self) -> None:
        self._numbers = count()
        self._definitions: dict[str, None] = {}  # an ordered set, which has declarations too
        self._allocations: list[str] = []
        self._lines: list[str] = []

    def __str__(self) -> str:
        return "\n".join(self._definitions)

    @contextmanager
    def function(self, signature: str) -> Iterator[None]:
        """Define a function, whose body is written meanwhile and has to end in a `ret`."""
        enclosing = (self._allocations, self._lines)
        self._allocations = []
        self._lines = []
        yield
        body = "\n".join(self._allocations + self._lines)
        self._definitions[f"define {signature} nounwind {{\n{body}\n}}"] = None
        self._allocations, self._lines = enclosing

    def line(self, text: str) -> None:
        """Write an instruction that has no result."""
        self._lines.append(text)

    def emit(self, kind: str, instruction: str) -> Value:
        """Write an instruction, and return its result."""
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return Value(self, kind, name)

    def allocate(self, kind: str) -> str:
        """Reserve room for one value at the function's entry, and return its address."""
        name = f"%v{next(self._numbers)}"
        self._allocations.append(f"{name} = alloca {kind}")
        return name

    def literal(self, kind: str, number: float) -> Value:
        """Return a constant. A real is written by its bits, so that nothing is rounded."""
        if kind in _LANE_KINDS:
            text = f"splat ({self.literal(_LANE_KINDS[kind], number)})"
        elif kind == SINGLES:
            text = f"splat (float {self.literal(REAL, c_float(number).value).name})"
        elif kind == REAL:
            text = f"0x{struct.pack('>d', number).hex()}"
        else:
            text = str(int(number))
        return Value(self, kind, text)

    def cast(self, operand: Operand, kind: str) -> Value:
        """Convert a number to a literal, an integer to a real, or a real to a vector of it.

        A vector is also converted from one precision to the other.
        """
        if not isinstance(operand, Value):
            return self.literal(kind, operand)
        if operand.kind == INT and kind == OFFSET:
            return self.emit(OFFSET, f"trunc {operand} to {OFFSET}")
        if operand.kind == INT and kind in _FLOATING:
            operand = self.emit(REAL, f"sitofp {operand} to {REAL}")
        if operand.kind == REAL and kind in (VECTOR, SINGLES):
            first = self.emit(VECTOR, f"insertelement {VECTOR} poison, {operand}, i64 0")
            operand = first.shuffle(first, [0] * LANES)
        if operand.kind == REAL and kind == BUNDLE:
            first = self.emit(BUNDLE, f"insertelement {BUNDLE} poison, {operand}, i64 0")
            mask = f"<{BUNDLE_SIZE} x i32> zeroinitializer"
            return self.emit(BUNDLE, f"shufflevector {first}, {first}, {mask}")
        if operand.kind == VECTOR and kind == SINGLES:
            return operand.converted("fptrunc", SINGLES)
        if operand.kind == SINGLES and kind == VECTOR:
            return operand.converted("fpext", VECTOR)
        return operand

    def promote(self, *operands: Operand, kind: str | None = None) -> list[Value]:
        """Cast the operands to one kind, which by default is the widest among them."""
        kinds = [operand.kind for operand in operands if isinstance(operand, Value)]
        kind = kind or next(widest for widest in (BUNDLE, VECTOR, REAL, *kinds) if widest in kinds)
        return [self.cast(operand, kind) for operand in operands]

    def variable(self, initial: Operand, kind: str = VECTOR) -> LocalVariable:
        return LocalVariable(self.cast(initial, kind))

    def vector(self, lanes: Sequence[Operand]) -> Value:
        """Return the vector that has these reals in its lanes."""
        vector = Value(self, VECTOR, "poison")
        for index, lane in enumerate(lanes):
            real = self.cast(lane, REAL)
            vector = self.emit(VECTOR, f"insertelement {vector}, {real}, i64 {index}")
        return vector

    def first_lanes(self, count: Value) -> Value:
        """Return flags that are set in the first `count` lanes."""
        return self.vector(range(LANES)) < count

    def call(self, name: str, *operands: Operand) -> Value:
        """Call a function of the C library or of LLVM, whose result is of its arguments' kind."""
        values = self.promote(*operands)
        kind = values[0].kind
        self._definitions[f"declare {kind} @{name}({', '.join([kind] * len(values))})"] = None
        return self.emit(kind, f"call {kind} @{name}({', '.join(map(str, values))})")

    def intrinsic(self, name: str, *operands: Operand) -> Value:
        """Call one of LLVM's own functions of reals or vectors, such as `sqrt`."""
        values = self.promote(*operands)
        return self.call(f"llvm.{name}.{_FLOATING[values[0].kind]}", *values)

    def fma(self, a: Operand, b: Operand, c: Operand) -> Value:
        """Return a b + c, with one rounding where the processor can fuse the two."""
        return self.intrinsic("fmuladd", a, b, c)

    @contextmanager
    def when(self, flag: Value) -> Iterator[None]:
        """Write an `if`, whose body is written meanwhile."""
        then = self._label()
        after = self._label()
        self.line(f"br {flag}, label %{then}, label %{after}\n{then}:")
        yield
        self.line(f"br label %{after}\n{after}:")

    @contextmanager
    def while_loop(self, condition: Callable[[], Value]) -> Iterator[None]:
        """Write a `while`, whose body is written meanwhile. `condition` writes its test."""
        test = self._label()
        body = self._label()
        after = self._label()
        self.line(f"br label %{test}\n{test}:")
        self.line(f"br {condition()}, label %{body}, label %{after}\n{body}:")
        yield
        self.line(f"br label %{test}\n{after}:")

    def range(self, start: Operand, stop: Operand | None = None) -> Iterator[Value]:
        """Write a `for` loop over a range as Python has it. It yields its index once."""
        if stop is None:
            stop = start
            start = 0
        index = self.variable(start, INT)
        with self.while_loop(lambda: index.value < stop):
            yield index.value
            index.value += 1

    def reversed_range(self, stop: Value) -> Iterator[Value]:
        """Write a `for` loop from stop − 1 down to zero."""
        for index in self.range(stop):
            yield stop - 1 - index

    def _label(self) -> str:
        return f"b{next(self._numbers)}"
