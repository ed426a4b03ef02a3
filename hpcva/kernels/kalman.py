"""The extended Kalman filter as machine code, for eight sets of parameters at once.

A *stage* is a graph x′ = F(x, ξ) of the d states and of some standard normal noises. With the
Jacobians A and B of F by those, it moves the mean m and the covariance P to

    m′ = F(m, 0),   P′ = A P Aᵀ + B Bᵀ

Its graph may also read the variances on the diagonal of P, as knowns that follow the parameters.
A stage with one more output predicts a report, and the states are then conditioned on its value
(Jazwinski, 1970).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.kernels.graph import Node
from hpcva.kernels.ir import LANES, Code, Int, Ints, Offsets, Reals, Value, Vectors
from hpcva.kernels.machine import Record, Routine, aligned, offsets, pack_list, pointer
from hpcva.kernels.program import ProgramRecord, program_for


class KalmanStage(NamedTuple):
    """The outputs of a graph, and the table (uses, K) of its knowns that follow the variances."""

    outputs: Sequence[Node]
    knowns: Floats


class KalmanFilter:
    """A fixed sequence of stages.

    Args:
        stages: The distinct stages.
        sequence: A row for each use, with the stage's index and the row of its knowns.
        reports: The value of each report, in the order of the sequence.
        bounds: The limits (2, d) within which the mean is kept when it is conditioned.
    """

    def __init__(
        self, stages: Sequence[KalmanStage], sequence: Indices, reports: Floats, bounds: Floats
    ) -> None:
        d = bounds.shape[1]
        self._reports = len(reports)
        self._programs = []  # which keep the code alive
        records = []
        for outputs, knowns in stages:
            graph = outputs[0].graph
            indices = tuple(node.index for node in outputs)
            program = program_for(tuple(graph.operations), indices, 1, graph.counts["variable"])
            self._programs.append(program)
            record = _StageRecord.pack(
                program=program.packed,
                variable_count=graph.counts["variable"],
                known_count=knowns.shape[1],
                knowns=knowns,
                constant_count=len(graph.constants),
                constants=np.array(graph.constants, dtype=float),
            )
            records.append(record)
        widest = max(outputs[0].graph.counts["variable"] for outputs, _ in stages)
        self._record = _FilterRecord.pack(
            state_count=d,
            stages=pack_list(records),
            use_count=len(sequence),
            sequence=offsets(sequence),
            reports=np.ascontiguousarray(reports, dtype=float),
            bounds=np.ascontiguousarray(bounds, dtype=float),
            work=aligned(LANES * max(program.workspace_size for program in self._programs)),
            mean=aligned(LANES * (d + 1)),
            covariance=aligned(LANES * (d + 1) ** 2),
            product=aligned(LANES * (d + 1) * widest),
        )

    def __call__(self, parameters: Floats) -> Floats:
        """Return each report's predicted mean and variance (2, sets, reports).

        `parameters` has a row for each set, with a value for each of the graphs' first knowns.
        """
        predictions = np.empty((2, len(parameters), self._reports))
        tile = np.empty((self._reports, 2, LANES))
        for first in range(0, len(parameters), LANES):
            sets = parameters[first : first + LANES]
            lanes = sets[np.minimum(np.arange(LANES), len(sets) - 1)].T.copy()
            _filter(self._record, len(lanes), lanes, tile)
            predictions[:, first : first + LANES] = tile[..., : len(sets)].transpose(1, 2, 0)
        return predictions


class _StageRecord(Record):
    """A stage as the routine sees it."""

    program: ProgramRecord
    variable_count: Int
    known_count: Int
    knowns: Reals
    constant_count: Int
    constants: Reals


class _FilterRecord(Record):
    """A filter as its routine sees it. The covariance has a row and a column for a report too."""

    state_count: Int
    stages: Ints
    use_count: Int
    sequence: Offsets
    reports: Reals
    bounds: Reals
    work: Vectors
    mean: Vectors
    covariance: Vectors
    product: Vectors

    def row(self, index: Value) -> Vectors:
        return self.covariance + index * (self.state_count + 1)

    def propagate(self, code: Code, stage: _StageRecord) -> None:
        """Write the update of the mean and the covariance, once the stage has been evaluated.

        The `product` is [A P, B], which the sparse Jacobian [A, B] then multiplies.
        """
        program = stage.program
        d = self.state_count
        width = stage.variable_count
        for output in code.range(program.value_count):
            self.mean[output] = self.work[program.values[output]]
        _clear(code, self.product, program.value_count * width)
        for entry in code.range(program.derivative_count):
            derivative = self.work[program.derivatives[entry]]
            column = program.columns[entry]
            product = self.product + program.rows[entry] * width
            with code.when(column < d):
                source = self.row(column)
                for index in code.range(d):
                    product[index] = code.fma(derivative, source[index], product[index])
            with code.when(column >= d):
                product[column] = derivative
        _clear(code, self.covariance, (d + 1) * (d + 1))
        for entry in code.range(program.derivative_count):
            derivative = self.work[program.derivatives[entry]]
            row = program.rows[entry]
            target = self.row(row)
            product = self.product + program.columns[entry]
            for index in code.range(row + 1):
                target[index] = code.fma(derivative, product[index * width], target[index])
        for row in code.range(d + 1):  # Any lack of symmetry would grow, so one half is copied.
            for column in code.range(row):
                self.row(column)[row] = self.row(row)[column]

    def condition(self, code: Code, report: Value) -> None:
        """Write the conditioning of the states on the report's value."""
        d = self.state_count
        with_report = self.row(d)
        precision = 1 / with_report[d]
        innovation = report - self.mean[d]
        for state in code.range(d):
            gain = with_report[state] * precision
            mean = code.fma(gain, innovation, self.mean[state])
            self.mean[state] = mean.larger(self.bounds[state]).smaller(self.bounds[d + state])
            row = self.row(state)
            for other in code.range(d):
                row[other] = row[other] - with_report[state] * with_report[other] * precision


def _clear(code: Code, vectors: Vectors, count: Value) -> None:
    for index in code.range(count):
        vectors[index] = 0


def _copy(code: Code, source: Reals | Vectors, target: Vectors, count: Value) -> Vectors:
    """Write a copy of so many values, and return the place that follows them in the target."""
    for index in code.range(count):
        target[index] = source[index]
    return target + count


@Routine
def _filter(
    code: Code, kalman: _FilterRecord, count: Int, parameters: Vectors, predictions: Vectors
) -> None:
    d = kalman.state_count
    _clear(code, kalman.mean, d + 1)
    _clear(code, kalman.covariance, (d + 1) * (d + 1))
    reports = code.variable(0, d.kind)
    for use in code.range(kalman.use_count):
        stage = _StageRecord(code, pointer(kalman.stages[1 + kalman.sequence[2 * use]]))
        knowns = stage.knowns + kalman.sequence[2 * use + 1] * stage.known_count
        _clear(code, _copy(code, kalman.mean, kalman.work, d), stage.variable_count - d)
        rest = _copy(code, parameters, kalman.work + stage.variable_count, count)
        for state in code.range(d):
            rest[state] = kalman.row(state)[state]
        rest = _copy(code, knowns, rest + d, stage.known_count)
        _copy(code, stage.constants, rest, stage.constant_count)
        stage.program.evaluate(code, kalman.work)
        stage.program.apply_chain_rule(code, kalman.work)
        kalman.propagate(code, stage)
        with code.when(stage.program.value_count > d):
            predictions[2 * reports.value] = kalman.mean[d]
            predictions[2 * reports.value + 1] = kalman.row(d)[d]
            kalman.condition(code, kalman.reports[reports.value])
            reports.value += 1
