"""Find the pulses that expressions have in time, however brief, by interval arithmetic.

A step's error is judged from a few samples, all of which a pulse may fall between. But a pulse is
made by only a few kinds of operation: an exponential, a power, a quotient, a sigmoid or a switch.
Each of those gets a monitor, which bounds its change within an interval of time. An interval is
too long if a change exceeds a share of the monitor's size, both there and over the whole stretch of
time. So some step ends on the flank of every pulse, and from there the error control follows it.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, Mask, parabola
from hpcva.kernels.enclosures import Enclosure, Enclosures, hull, polynomial_degrees
from hpcva.kernels.graph import Graph, Node, Operation, dependencies
from hpcva.kernels.kernel import kernel_for, pointwise_batch
from hpcva.kernels.program import GraphProgram, program_for
from hpcva.problem.functions import Step
from hpcva.problem.model import TIME, names_in, substituted

MAX_CHANGE = 0.3  # of a monitor's size, within one step: a flank then takes four steps
MAX_PULSE_TIMES = 20_000  # that are added to one mesh, beyond which the anneal would be too slow
_MONITORED = ("exp", "pow", "div", "tanh", "atan", "step", "larger")
_BRIEF_HALVINGS = 3  # of a mesh's step: a pulse that needs so many gets mesh times of its own
_MAX_HALVINGS = 20  # which bring a step down to the resolution of times
_INTERPOLATION_TOLERANCE = 1e-4  # of a pulse's height: how closely the steps' parabolas follow it
_CHECKED_SHARES = np.linspace(0, 1, 5)  # of a step: three fix its parabola, and two test it


class _Monitor(NamedTuple):
    """A bound on the change of one operation within an interval, and a size to compare it with."""

    change: Node
    size: Node


def _monitor_outputs(graph: Graph, outputs: Sequence[int], time: int, stop: Node) -> list[Node]:
    """Add the monitors of some outputs to a graph, and return each one's change and size in turn.

    They are for the interval from the node `time` to `stop`.
    """
    operations = tuple(graph.operations)
    degrees = polynomial_degrees(operations, time)
    monitored = []
    signs = {}  # for a switch, a kink or a pole, the node that passes through zero there
    for index in dependencies(operations, outputs):
        name, *arguments = operations[index]
        if name not in _MONITORED or degrees[index] == 0:
            continue
        if name == "div" and degrees[arguments[1]] == 0:  # a constant divisor makes no pulse
            continue
        monitored.append(index)
        if name == "larger":
            signs[index] = (Node(graph, arguments[0]) - Node(graph, arguments[1])).index
        elif name in ("step", "div"):
            signs[index] = arguments[-1]

    bounds = Enclosures(graph, [*monitored, *signs.values()], time, Node(graph, time), stop)
    monitors = []
    for index in monitored:
        name = operations[index][0]
        if index in signs:
            monitors.append(_hidden_zero(bounds, signs[index]))
        else:
            monitors.append(_width(bounds[index]))
        if name == "div":
            monitors.append(_width(hull([1 / end for end in bounds[signs[index]]])))
        if name == "exp":  # whose bounds over the whole stretch may be far too wide to judge by
            monitors.append(_hidden_peak(bounds, index))
    return [node for monitor in monitors for node in monitor]


def _width(values: Enclosure) -> _Monitor:
    """Return the monitor of an enclosure's width against its magnitude."""
    return _Monitor(values.high - values.low, values.magnitude)


def _hidden_zero(bounds: Enclosures, index: int) -> _Monitor:
    """Return a monitor that is 1 if a node may change its sign, yet has one sign at both ends."""

    def straddles_zero(values: Enclosure) -> Node:
        return values.high.apply("step") - values.low.apply("step")

    at_ends = bounds.at_ends(index)
    hidden = straddles_zero(bounds[index]) - straddles_zero(at_ends)
    return _Monitor(hidden, hidden.graph.as_node(1))


def _hidden_peak(bounds: Enclosures, index: int) -> _Monitor:
    """Return a monitor that is 1 if a node may exceed twice its larger value at the two ends."""
    hidden = 1 - (2 * bounds.at_ends(index).high - bounds[index].high).apply("step")
    return _Monitor(hidden, hidden.graph.as_node(1))


@lru_cache(maxsize=256)
def monitor_program(
    operations: tuple[Operation, ...], outputs: tuple[int, ...], time: int
) -> GraphProgram | None:
    """Return a program whose values are each monitor's change and size, or None if there is none.

    It has the graph's inputs, and after them one more, which is the time at the interval's end.
    """
    if time not in dependencies(operations, outputs):
        return None
    graph = Graph(operations)
    nodes = _monitor_outputs(graph, outputs, time, graph.input("constant"))
    if not nodes:
        return None
    return program_for(tuple(graph.operations), tuple(node.index for node in nodes), 0, 0)


def may_change_sign(
    condition: sympy.Expr, names: Sequence[str], firsts: Floats, lasts: Floats
) -> Mask:
    """Return, for each of some intervals, whether a condition may change its sign within it.

    Every name goes on a line from its first value to its last. Those are (names, intervals).
    """
    graph = Graph()
    starts = [graph.input("variable") for _ in names]
    stops = [graph.input("variable") for _ in names]
    share = graph.input("known")
    lines = {name: a + share * (b - a) for name, a, b in zip(names, starts, stops, strict=True)}
    (node,) = graph.trace([condition], lines.__getitem__)
    bounds = Enclosures(graph, [node.index], share.index, graph.as_node(0), graph.as_node(1))[
        node.index
    ]
    low, high = _evaluate(bounds, np.vstack([firsts, lasts])).T
    return (low < 0) & (high >= 0)


def pulse_times(
    expressions: Sequence[sympy.Expr], values: Mapping[str, float], mesh: Floats
) -> Floats:
    """Return the times that a mesh lacks to follow the pulses that are far briefer than its steps.

    Only those pulses count whose course is known, given the `values` of some names. If they would
    take more than `MAX_PULSE_TIMES`, no times are returned.
    """
    parts: list[sympy.Expr] = []
    for expression in expressions:
        if TIME in names_in([expression]):
            parts += _functions_of_time(substituted(expression, values))
    times = mesh
    for part in dict.fromkeys(parts):
        refined, halvings = _refine_at_flanks(part, mesh)
        if halvings >= _BRIEF_HALVINGS:
            times = np.union1d(times, _refine_to_interpolate(part, refined))
    if len(times) > len(mesh) + MAX_PULSE_TIMES:
        return mesh[:0]
    return np.setdiff1d(times, mesh)


def _functions_of_time(expression: sympy.Expr) -> Iterator[sympy.Expr]:
    """Yield an expression's largest parts that depend on time alone, and have no jump."""
    names = names_in([expression])
    if names == {TIME} and not expression.has(Step):
        yield expression
    elif TIME in names:
        for argument in expression.args:
            yield from _functions_of_time(argument)


def _refine_at_flanks(part: sympy.Expr, mesh: Floats) -> tuple[Floats, int]:
    """Halve a mesh's steps until no monitor finds one too long. Return it, and how many times."""
    graph = Graph()
    start = graph.input("variable")
    stop = graph.input("variable")
    (node,) = graph.trace([part], {TIME: start}.__getitem__)
    outputs = _monitor_outputs(graph, [node.index], start.index, stop)
    if not outputs:
        return mesh, 0
    overall_sizes = _evaluate(outputs, mesh[[0, -1], None])[:, 1::2]
    for halvings in range(_MAX_HALVINGS):
        monitors = _evaluate(outputs, np.array([mesh[:-1], mesh[1:]]))
        changes = monitors[:, ::2]
        sizes = np.fmax(monitors[:, 1::2], overall_sizes)
        too_long = (changes > MAX_CHANGE * sizes).any(axis=1)
        if not too_long.any() or len(mesh) > MAX_PULSE_TIMES:
            return mesh, halvings
        mesh = _halve(mesh, too_long)
    return mesh, _MAX_HALVINGS


def _refine_to_interpolate(part: sympy.Expr, mesh: Floats) -> Floats:
    """Return a mesh with its steps halved until a parabola follows the part in each."""
    kernel = kernel_for((part,), (), (TIME,))
    shares = _CHECKED_SHARES[:, None]
    for _ in range(_MAX_HALVINGS):
        times = mesh[:-1] + shares * np.diff(mesh)
        values = kernel.values(times.reshape(1, -1)).reshape(times.shape)
        values[~np.isfinite(values)] = np.nan
        errors = np.abs(parabola(values[0], values[2], values[4], shares) - values)
        height = np.abs(np.nan_to_num(values)).max()
        too_long = (errors > _INTERPOLATION_TOLERANCE * height).any(axis=0)
        if not too_long.any() or len(mesh) > MAX_PULSE_TIMES:
            break
        mesh = _halve(mesh, too_long)
    return mesh


def _halve(mesh: Floats, steps: Mask) -> Floats:
    midpoints = (mesh[:-1] + mesh[1:]) / 2
    return np.union1d(mesh, midpoints[steps])


def _evaluate(outputs: Sequence[Node], variables: Floats) -> Floats:
    """Return the values (points, outputs), given the graph's variables (variables, points)."""
    batch = pointwise_batch(outputs, variables.shape, order=0)
    return batch.values(0, batch(variables.ravel()).values)
