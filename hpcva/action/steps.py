"""The steps of all groups, and the model's rates on them, with every switch held to one side."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy

from hpcva.action.layout import FOLLOWS, PASSED, TIME_OFFSET, Layout
from hpcva.action.nodes import STAGE
from hpcva.action.sampler import Sampler
from hpcva.arrays import Floats, Indices
from hpcva.problem.functions import Step
from hpcva.problem.model import TIME, Model, substituted

_MIDDLE, _SAMPLE = "{} in the middle", "{} at {}"
_SHARE, _FROM, _LENGTH = "share of the step", "time of the last point", "time between the points"


class Steps:
    """Blocks of `count` consecutive nodes, whose steps are `h` long.

    `ends[k]` picks each block's node k from among those of the sampler. Where some nodes are no
    points of the mesh, the rates are by the share of a step, and `h` is 1. A `count` of 2 passes
    over any stages.
    """

    def __init__(self, layout: Layout, count: int) -> None:
        self._layout, problem, nodes = layout, layout.problem, layout.nodes
        model, stride = problem.model, 2 if nodes.staged else count - 1
        begins = nodes.step_ends[::stride] - 1
        self.nodes = begins[:, None] + np.arange(0, stride + 1, stride // (count - 1))
        points = nodes.point[begins + 1]
        before, after = problem.times[points - 1], problem.times[points]
        self.h = problem.timeline.lengths(before, after)
        self.weights = layout.weights[nodes.group[begins]]  # (B, d)

        # (3, inputs, B): at the two points around each block's first step, and between them.
        inputs = np.concatenate([group.inputs for group in problem.groups]).T
        self._inputs = np.stack(
            [inputs[:, 2 * points - nodes.group[begins] + k] for k in (-2, -1, 0)]
        )
        held = np.isin(model.inputs, model.held)
        self._inputs[:, held] = self._inputs[1, held]

        rates = [layout.searched(_one_sided(rate, model)) for rate in model.rates]
        knowns = {_MIDDLE.format(TIME): (before + after) / 2}
        for name, samples in zip(model.inputs, self._inputs.swapaxes(0, 1), strict=True):
            knowns[_MIDDLE.format(name)] = samples[1]
            knowns |= {_SAMPLE.format(name, k): samples[k] for k in range(3)}
            if name in model.held:
                knowns[name] = samples[1]
        knowns = {name: np.tile(values, count) for name, values in knowns.items()}
        sampled = self.nodes.T.ravel()
        ends = np.arange(len(sampled)).reshape(count, -1)
        if nodes.moving or nodes.staged:
            self.sampler = self._by_share(rates, knowns, before)
            self.h = np.ones_like(self.h)
        elif model.switches or model.held:
            self.sampler = Sampler(rates, layout, sampled, knowns, required=model.dynamic)
        else:  # neighbours agree on the rates at the node between them
            self.sampler = Sampler(rates, layout, np.arange(nodes.count), required=model.dynamic)
            ends = self.nodes.T
        self.columns = self.sampler.columns(ends.T)
        self.ends = [_as_slice(end) for end in ends]
        names = self.sampler.names
        self._input_rows = {names.index(n): i for i, n in enumerate(model.inputs) if n in names}

    def halfway(self, arguments: Floats) -> Floats:
        """The kernel's arguments in the middle of each step, with the states on a line."""
        middle = (arguments[:, self.ends[0]] + arguments[:, self.ends[1]]) / 2
        for row, index in self._input_rows.items():
            middle[row] = self._inputs[1, index]
        return middle

    def _by_share(
        self, rates: list[sympy.Expr], knowns: dict[str, Floats], before: Floats
    ) -> Sampler:
        """The rates by the share of a step, whose ends may be expressions in static unknowns."""
        layout, nodes, model = self._layout, self._layout.nodes, self._layout.problem.model
        aliases: dict[str, tuple[str, Indices]] = {}
        count = self.nodes.shape[1]

        def alias(name: str, side: str, at: Indices) -> sympy.Expr:
            aliases[f"{name} {side}"] = name, np.tile(at, count)
            return sympy.Symbol(f"{name} {side}")

        first, last = (
            alias(TIME_OFFSET if nodes.moving else TIME, side, at)
            + sum(
                alias(FOLLOWS.format(index), side, at) * layout.searched(delay)
                for index, delay in enumerate(nodes.delays)
            )
            for side, at in zip(("before", "after"), self.nodes.T[:: count - 1], strict=True)
        )
        time = first + sympy.Symbol(_SHARE) * (last - first)
        along = (time - sympy.Symbol(_FROM)) / sympy.Symbol(_LENGTH)
        meanings = {TIME: time, _MIDDLE.format(TIME): (first + last) / 2}
        points = nodes.point[self.nodes[:, 1]]
        for name in model.varying:
            earlier = alias(name, "before", nodes.shown[points - 1])
            meanings[name] = earlier + along * (alias(name, "after", nodes.shown[points]) - earlier)
        for ordinal in layout.ordinals.values():  # a step that begins at an event comes after it
            meanings[PASSED.format(ordinal)] = alias(
                PASSED.format(ordinal), "after", self.nodes[:, 1]
            )
        for name in set(model.inputs) - set(model.held):
            samples = (sympy.Symbol(_SAMPLE.format(name, k)) for k in range(3))
            meanings[name] = parabola(samples, along)
        knowns |= {_FROM: np.tile(before, count), _LENGTH: np.tile(self.h, count)}
        knowns[_SHARE] = np.repeat([0, 1] if count == 2 else [0, STAGE, 1], len(before))
        rates = [(last - first) * substituted(rate, meanings) for rate in rates]
        return Sampler(rates, layout, self.nodes.T.ravel(), knowns, aliases, model.states)


def _one_sided(rate: sympy.Expr, model: Model) -> sympy.Expr:
    """With each switch decided in the middle of the step, for its ends too."""
    middle = {name: sympy.Symbol(_MIDDLE.format(name)) for name in (TIME, *model.inputs)}
    switched = (call for call in rate.atoms(Step) if call.args[0] in model.switches)
    return rate.xreplace({call: substituted(call, middle) for call in switched})


def parabola(samples: Iterable[Any], share: Any) -> Any:
    """Through three evenly spaced values, which may be numbers or symbols."""
    (first, middle, last), away = samples, 2 * share - 1
    return middle + away * (last - first) / 2 + away**2 * ((first + last) / 2 - middle)


def _as_slice(indices: Indices) -> slice | Indices:
    """A slice, where one will do: it saves a copy at every use."""
    strides = np.unique(np.diff(indices))
    if len(strides) != 1:
        return indices
    return slice(int(indices[0]), int(indices[-1]) + 1, int(strides[0]))
