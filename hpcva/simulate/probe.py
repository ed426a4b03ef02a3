"""Read an expression: from given values, from a vector, or as a measurement would report it."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices, Rows, even_rows
from hpcva.kernels.blocks import BlockBatch
from hpcva.kernels.derivatives import Derivatives
from hpcva.kernels.graph import Node
from hpcva.kernels.kernel import Kernel
from hpcva.problem.measurements import LEVEL, WEEKDAY, Measurement, Observations
from hpcva.problem.model import names_in
from hpcva.simulate.builder import GraphBuilder
from hpcva.simulate.layout import Layout
from hpcva.simulate.quadrature import Stencil, report_stencil, stacked


def values_of(
    expressions: Sequence[sympy.Expr],
    arguments: Mapping[str, Floats | float],
    shape: tuple[int, ...] | None = None,
    looped: bool = False,
) -> Floats:
    """Evaluate expressions, which make a new first axis.

    The arguments are broadcast together, or to a given `shape`. Then only those that are used are
    looked at, so one short expression costs little however many names the model has. `looped` is as
    for a `Graph`.
    """
    if shape is None:
        shape = np.broadcast_shapes(*set(map(np.shape, arguments.values())))
    names, kernel = _kernel(tuple(expressions), looped)
    table = np.empty((len(names), *shape))
    for row, name in enumerate(names):
        table[row] = arguments[name]
    values = kernel.values(table.reshape(len(names), math.prod(shape)))
    return values.T.reshape(len(expressions), *shape)


@lru_cache(maxsize=256)
def _kernel(expressions: tuple[sympy.Expr, ...], looped: bool) -> tuple[list[str], Kernel]:
    """Return the names that some expressions use, and their kernel, which takes just those."""
    names = sorted(names_in(expressions))
    return names, Kernel(expressions, (), names, looped)


def report_nodes(measurement: Measurement, layout: Layout, rows: Observations) -> Stencil:
    """Return the nodes and weights that turn a measurement's expression into its reports."""
    problem = layout.problem
    nodes = layout.nodes
    ends = problem.point_at(rows.group, rows.time)
    stencils = []
    for index, group in enumerate(problem.groups):
        first = problem.points[index].start
        in_group = rows.group == index
        since = rows.since[in_group]
        points, weights = report_stencil(
            measurement, group.times, since, ends[in_group] - first, problem.model.discrete
        )
        stencils.append((first + points, weights))
    points, weights = stacked(stencils)
    before_events = measurement.before_events | (rows.before > 0)
    read = np.where(before_events[:, None], nodes.arrival[points], nodes.shown[points])
    read = np.where(np.isinf(rows.time)[:, None], nodes.last[rows.group, None], read)
    return read, weights * (rows.share * rows.trials)[:, None]


def last_nodes(measurement: Measurement, layout: Layout, rows: Observations) -> Indices:
    """Return the node at which each report is made."""
    return report_nodes(measurement, layout, rows)[0][:, -1]


def formula_probe(measurement: Measurement, layout: Layout, rows: Observations) -> "Probe":
    """Return a probe of the formula for a measurement's noise, at each of its reports."""
    if LEVEL not in names_in([measurement.formula]):
        return Probe.at(measurement.formula, layout, last_nodes(measurement, layout, rows))
    probe = Probe.reporting(measurement, layout, rows)
    probe.read(formula_node(probe, measurement, rows, probe.reading))
    return probe


def formula_node(
    probe: "Probe", measurement: Measurement, rows: Observations, values: Node
) -> Node:
    """Return the formula for a measurement's noise in a probe's graph, given the rows' values."""
    layout = probe.layout
    meanings = {}
    if LEVEL in names_in([measurement.formula]):
        meanings[LEVEL] = values / probe.builder.known(rows.periods)
    nodes = last_nodes(measurement, layout, rows)
    return probe.builder.trace([layout.searched(measurement.formula)], nodes, meanings)[0]


def formula_at(
    measurement: Measurement, layout: Layout, rows: Observations, z: Floats
) -> Floats | None:
    """Return any formula for a measurement's noise, in rows whose values are the model's."""
    if measurement.formula is None:
        return None
    probe = Probe.at(sympy.S.Zero, layout, last_nodes(measurement, layout, rows))
    probe.read(formula_node(probe, measurement, rows, probe.builder.changing(rows.value)))
    return probe.values(z)


class Probe:
    """Weighted sums of an expression: row b reads Σₖ weights[b, k] · expression(nodes[b, k]).

    The expression is in terms of what the vector holds. `weekdays` has a value for each row.

    Attributes:
        reading: The sum, as a node of the `builder`'s graph.
        columns: The places (B, c) of the vector that each row reads.
    """

    def __init__(
        self,
        expression: sympy.Expr,
        layout: Layout,
        stencil: Stencil,
        weekdays: Floats | None = None,
    ) -> None:
        self.builder = GraphBuilder(layout, len(stencil[0]))
        self.layout = layout
        self._expression = expression
        self._stencil = stencil
        self._weekdays = weekdays
        self.read(self.sums(slice(None)))

    def sums(self, rows: Indices | slice) -> Node:
        """Return a node in which each block has the sum of another of the rows."""
        builder = self.builder
        nodes, weights = self._stencil
        meanings = {}
        if self._weekdays is not None and sympy.Symbol(WEEKDAY) in self._expression.free_symbols:
            meanings[WEEKDAY] = builder.known(self._weekdays[rows])
        total = builder.graph.as_node(0)
        for at, weight in zip(nodes[rows].T, weights[rows].T, strict=True):
            total += builder.known(weight) * builder.trace([self._expression], at, meanings)[0]
        return total

    def read(self, reading: Node) -> None:
        """Make a node of the builder's graph what the probe reads."""
        self.reading = reading
        self._blocks, self._refresh = self.builder.blocks([reading])
        self.columns = self._blocks.columns

    @classmethod
    def at(cls, expression: sympy.Expr, layout: Layout, nodes: Indices) -> "Probe":
        """Return a probe of an expression of values in their own units, at some nodes."""
        return cls(layout.searched(expression), layout, (nodes[:, None], np.ones((len(nodes), 1))))

    @classmethod
    def reporting(cls, measurement: Measurement, layout: Layout, rows: Observations) -> "Probe":
        """Return a probe of what a measurement reports in some rows, which are in group order."""
        timeline = layout.problem.timeline
        stencil = report_nodes(measurement, layout, rows)
        weekdays = timeline.weekdays(np.minimum(rows.time, timeline.stop))
        return cls(layout.searched(measurement.reported), layout, stencil, weekdays)

    @property
    def linear(self) -> bool:
        """Whether the readings are linear in the vector."""
        differentiator = Derivatives(self.builder.graph, self.columns.shape[1])
        return not self._refresh and differentiator.linear([self.reading])

    def values(self, z: Floats) -> Floats:
        """Return each row's reading."""
        batch = self._batch(z, 0)
        return batch.values(0, batch(z).values)[:, 0]

    def gradient(self, z: Floats) -> Floats:
        """Return each row's derivatives (B, c) by its `columns`."""
        batch = self._batch(z, 1)
        return batch.jacobian(0, batch(z).derivatives)[:, 0]

    def jacobian(self, z: Floats) -> Rows:
        """Return the same derivatives as sparse rows."""
        return even_rows(self.gradient(z), self.columns, self.layout.size)

    def _batch(self, z: Floats, order: int) -> BlockBatch:
        if self._refresh:
            self._refresh(z, order)
        return BlockBatch([self._blocks], self.layout.size, order)
