"""Two copies of a random graph, whose draws share all the randomness that they can.

This is the split coupling of Anderson (2012). What both copies would draw is drawn once, and what
one has beyond the other is drawn apart. So each copy keeps its own distribution, and the two stay
equal for as long as their rates do.
"""

from collections.abc import Callable, Sequence

from hpcva.kernels.graph import LEAVES, Graph, Node, chosen
from hpcva.kernels.particles import Draws

_TINY = 1e-300  # added to a chance of failure, which may be zero, before it divides

_Pair = tuple[Node, Node]


def coupled(outputs: Sequence[Node], state_count: int, switch: int) -> list[Node]:
    """Return the outputs of a graph that carries two copies of another's states.

    They are the next states of the first copy, those of the second, and any further outputs of the
    first. The parameter of the number `switch` is 0 in the first copy, and 1 in the second.
    """
    single = outputs[0].graph
    graph = Graph()
    draws = Draws(graph)
    first, second = ([graph.input("variable") for _ in range(state_count)] for _ in range(2))
    shared = [graph.input("variable") for _ in range(single.counts["variable"] - state_count)]
    variables = [*zip(first, second, strict=True), *zip(shared, shared, strict=True)]
    variables[state_count + switch] = graph.as_node(0), graph.as_node(1)
    knowns = [graph.input("known") for _ in range(single.counts["known"])]

    def leaf(kind: str, number: float) -> _Pair:
        if kind == "variable":
            return variables[int(number)]
        if kind == "known":
            node = knowns[int(number)]
        elif kind == "constant":
            node = graph.as_node(single.constants[int(number)])
        else:
            node = graph.as_node(max(number, 0))  # A negative one only numbers a draw.
        return node, node

    pairs: list[_Pair] = []
    for name, *operands in single.operations:
        if name in LEAVES:
            pairs.append(leaf(name, *operands))
        elif name in _COUPLINGS:
            pairs.append(_COUPLINGS[name](draws, *(pairs[index] for index in operands[1:])))
        else:
            one, other = (
                graph.node(name, *(pairs[i][side].index for i in operands)) for side in (0, 1)
            )
            pairs.append((one, other))
    states = [pairs[node.index][side] for side in (0, 1) for node in outputs[:state_count]]
    return states + [pairs[node.index][0] for node in outputs[state_count:]]


def _normal(draws: Draws) -> _Pair:
    deviate = draws.normal()
    return deviate, deviate


def _additive(draw: Callable[[Node], Node], sizes: _Pair) -> _Pair:
    """Couple two draws of a family that is closed under sums, as Poisson's and the gamma are."""
    one, other = sizes
    common = draw(one.smaller(other))
    if one.index == other.index:
        return common, common
    excess = abs(one - other)
    return _with_extra((common, common), excess.apply("when", draw(excess)), sizes)


def _binomial(draws: Draws, trials: _Pair, chances: _Pair) -> _Pair:
    """Those whom both copies have share their luck. The rest of the larger copy have their own."""
    both = trials[0].smaller(trials[1])
    lower = chances[0].smaller(chances[1])
    common = draws.binomial(both, lower)
    gap = (abs(chances[0] - chances[1]) / (1 - lower + _TINY)).smaller(1)
    counts = _with_extra((common, common), draws.binomial(both - common, gap), chances)
    own_chance = chosen((trials[0] - trials[1]).apply("step"), *chances)
    return _with_extra(counts, draws.binomial(abs(trials[0] - trials[1]), own_chance), trials)


def _with_extra(counts: _Pair, extra: Node, sizes: _Pair) -> _Pair:
    """Add to the count of whichever copy has the larger size."""
    first_is_larger = (sizes[0] - sizes[1]).apply("step")
    return counts[0] + first_is_larger * extra, counts[1] + (1 - first_is_larger) * extra


_COUPLINGS: dict[str, Callable[..., _Pair]] = {
    "normal": _normal,
    "gamma": lambda draws, shapes: _additive(draws.gamma, shapes),
    "poisson": lambda draws, means: _additive(draws.poisson, means),
    "binomial": _binomial,
}
