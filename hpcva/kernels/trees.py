"""Cut a graph into trees, and gather the trees of one shape into loops.

An equation that holds for a thousand labels leaves a thousand trees that differ only in what their
leaves read. Finding them again is loop rerolling, and needs no word of how the model was written.
A node that is used once joins the tree of its user, and any other is a root, which has a slot.

The shapes stay few however large or ragged the graph is. A tree has a greatest size, the operands
of a sum or a product are put in the order of their shapes, and a long sum is taken in pieces.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial, reduce
from itertools import chain, groupby
from operator import attrgetter
from typing import NamedTuple

from hpcva.kernels.graph import (
    INPUTS,
    Operation,
    dependencies,
    input_slots,
    operands,
    value_operands,
)

_MAX_SIZE = 48  # nodes of a tree, with its leaves: most equations fit, and so does a sum's piece
_PIECE = 8  # terms of a long sum that are added in one tree
_ORDERED_TERMS = 3  # up to which a sum keeps its order, as x₁ − x₀ − h f must to round least
_COMMUTATIVE = ("add", "mul")

# A formula is an operation's name and then its operands' formulas, or else a literal or a leaf.
Formula = tuple
ACTIVE: Formula = ("variable",)  # a leaf that depends on a variable by which derivatives are taken
PASSIVE: Formula = ("known",)


class Shape(NamedTuple):
    """What the trees of a loop have in common.

    Active leaves that read one slot are one variable. `variables` has the number of each in turn.
    """

    formula: Formula
    variables: tuple[int, ...]


class _Tree(NamedTuple):
    formula: Formula
    size: int
    leaves: tuple[int, ...]  # the slots that they read, from left to right


_by_formula = attrgetter("formula")
_ZERO = _Tree(("literal", 0.0), 1, ())


class Forest:
    """The trees that compute some outputs, whose derivatives by the first variables are wanted.

    Attributes:
        slots: The slot of each output.
        size: The number of slots, of which the graph's inputs have the first.
    """

    def __init__(
        self, operations: Sequence[Operation], outputs: Sequence[int], variable_count: int
    ) -> None:
        inputs = input_slots(operations)
        self._levels = [0] * len(inputs)
        self._active = [slot < variable_count for slot in range(len(inputs))]
        self._loops: dict[tuple[int, Shape], list[list[int]]] = defaultdict(list)

        reads = operands if variable_count else value_operands
        needed = dependencies(operations, outputs, reads)
        uses = Counter(chain(outputs, outputs, *(reads(operations[index]) for index in needed)))
        terms: dict[int, list[_Tree]] = {}  # each node as a sum, which its user may lengthen
        for index in needed:
            operation = operations[index]
            if operation[0] in INPUTS:
                terms[index] = [self._leaf(inputs[index])]
            elif operation[0] == "literal":
                terms[index] = [self._cut(_Tree(operation, 1, ()))]
            else:
                arguments = [terms[operand] for operand in reads(operation)]
                terms[index] = self._terms(operation[0], arguments, shared=uses[index] > 1)
        self.slots = [self._cut(self._sum(terms[index])).leaves[0] for index in outputs]
        self.size = len(self._levels)

    def loops(self) -> list[tuple[Shape, list[list[int]]]]:
        """Return the shape of each loop and its table. A loop reads only what earlier ones write.

        A table's row has the slots of one tree: its variables, its passive leaves and its root.
        """
        return [(shape, self._loops[level, shape]) for level, shape in sorted(self._loops)]

    def _terms(self, name: str, arguments: list[list[_Tree]], shared: bool) -> list[_Tree]:
        """Return an operation as the terms of a sum, given its operands as such."""
        if name == "neg" and shared:  # which costs less to repeat than to store
            return [self._join(name, self._cut(self._sum(arguments[0])))]
        if name == "add":
            terms = _concatenated(*arguments)
        elif name == "given":  # its value, and a zero that has each of its derivatives
            value, *pairs = map(self._sum, arguments)
            terms = [self._join(name, value)]
            terms += [self._join(name, _ZERO, *pair) for pair in _batched(pairs, 2)]
        else:
            terms = [self._join(name, *map(self._sum, arguments))]
        return [self._cut(self._sum(terms))] if shared else terms

    def _sum(self, terms: list[_Tree]) -> _Tree:
        """Return the tree of a sum. If it is long, like terms are first added in pieces."""
        if len(terms) == 1:
            return terms[0]
        add = partial(self._join, "add")
        if len(terms) > _ORDERED_TERMS:
            terms = sorted(terms, key=_by_formula)
        if len(terms) <= _PIECE:
            return reduce(add, terms)
        pieces = [
            piece for _, like in groupby(terms, _by_formula) for piece in _batched([*like], _PIECE)
        ]
        return self._sum([self._cut(reduce(add, piece)) for piece in pieces])

    def _join(self, name: str, *branches: _Tree) -> _Tree:
        """Return the tree of an operation. If that is too large, its largest branch is cut off."""
        if name in _COMMUTATIVE and branches[0].formula > branches[1].formula:
            branches = branches[::-1]
        formulas, sizes, leaves = zip(*branches, strict=True)
        size = 1 + sum(sizes)
        if size <= _MAX_SIZE:
            return _Tree((name, *formulas), size, sum(leaves, ()))
        kept = list(branches)
        largest = sizes.index(max(sizes))
        kept[largest] = self._cut(kept[largest])
        return self._join(name, *kept)

    def _cut(self, tree: _Tree) -> _Tree:
        """Put a tree in its loop, and return a leaf that reads its root."""
        if tree.formula in (ACTIVE, PASSIVE):
            return tree
        variables: dict[int, int] = {}
        numbers = []
        passive = []
        for slot in tree.leaves:
            if self._active[slot]:
                numbers.append(variables.setdefault(slot, len(variables)))
            else:
                passive.append(slot)
        root = len(self._levels)
        level = 1 + max(map(self._levels.__getitem__, tree.leaves), default=0)
        self._levels.append(level)
        self._active.append(bool(variables))
        self._loops[level, Shape(tree.formula, tuple(numbers))].append([*variables, *passive, root])
        return self._leaf(root)

    def _leaf(self, slot: int) -> _Tree:
        return _Tree(ACTIVE if self._active[slot] else PASSIVE, 1, (slot,))


def _batched(trees: list[_Tree], size: int) -> list[list[_Tree]]:
    return [trees[start : start + size] for start in range(0, len(trees), size)]


def _concatenated(first: list[_Tree], second: list[_Tree]) -> list[_Tree]:
    """Return the terms of two sums, with the longer's first, so that a chain keeps its order."""
    if len(first) < len(second):
        first, second = second, first
    if len(first) == 1:
        return first + second
    first += second  # A sum of several terms has no other user, and copies would take n² steps.
    return first
