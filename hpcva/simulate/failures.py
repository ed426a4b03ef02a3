"""Why a run has failed, and when."""

from collections.abc import Sequence

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.hybrid import Outcome
from hpcva.kernels.integrate import FlowMap
from hpcva.simulate.flow import StepFlow
from hpcva.simulate.layout import Layout
from hpcva.simulate.relations import explicit_relations
from hpcva.simulate.simulator import Accuracy, RunFailure, Simulator
from hpcva.simulate.steps import Steps

_NOT_FINITE = "the model's equations are not finite"
_STUCK = (Outcome.CHATTERS, Outcome.QUEUE_FULL)


class Chattering(FloatingPointError):
    """A run cannot get past some moment, because of an event or a threshold."""


def failure_of(layout: Layout, run: Floats, accuracy: Accuracy) -> FloatingPointError:
    """Return the error that explains a failed run or ensemble, by taking its last step again."""
    nodes = layout.nodes
    model = layout.problem.model
    run = run.reshape(layout.size, -1)
    places = layout.positions(model.states, np.arange(nodes.count))
    node, member = np.argwhere(~np.isfinite(run[places]).all(axis=1))[0]
    z = run[:, member].copy()
    times = layout.node_times(z)
    if node not in nodes.step_ends:
        return _error(layout, _cascade_at(layout, z, node), node, times[node])
    start = times[node - 1]
    if model.discrete:
        return _error(layout, None, node, start)
    step = StepFlow(Steps(layout, 2, np.array([[node - 1, node]])))
    flow = step.run(step.integrator(accuracy.tolerance, (1, accuracy.most_steps)), z)
    return _error(layout, flow, node, start + flow.times[0] * (times[node] - start))


def chattering_of(
    layout: Layout, starts: Sequence[Floats], accuracy: Accuracy
) -> Chattering | None:
    """Return the error of the first run from some vectors, if it chatters and all the runs fail."""
    simulator = Simulator(layout)
    failed = []
    for z in starts:
        try:
            simulator(z, accuracy)
        except RunFailure as failure:
            failed.append(failure.run)
        else:
            return None
    error = failure_of(layout, failed[0], accuracy)
    return error if isinstance(error, Chattering) else None


class ChatterCheck:
    """A check of the steps of paths, each from the states at which the path begins it."""

    def __init__(self, layout: Layout, accuracy: Accuracy) -> None:
        self._layout = layout
        self._steps = Steps(layout, 2)
        self._flow = StepFlow(self._steps)
        self._integrator = self._flow.integrator(accuracy.tolerance, (1, accuracy.most_steps))

    def __call__(self, z: Floats) -> None:
        """Raise Chattering if any step does so."""
        flow = self._flow.run(self._integrator, z)
        for step in np.flatnonzero(np.isin(flow.outcomes, _STUCK)):
            first, last = self._steps.nodes[step]
            time = np.interp(flow.times[step], [0, 1], self._layout.node_times(z)[[first, last]])
            raise _error(self._layout, FlowMap(*(part[[step]] for part in flow)), last, time)


def _cascade_at(layout: Layout, z: Floats, node: int) -> FlowMap | None:
    """Return how the triggered events at a node have ended, if it has any."""
    for relation in explicit_relations(layout) if layout.problem.model.queues else ():
        if relation.cascade and relation.refresh and node in relation.nodes:
            relation.refresh(z, 0)
            assert relation.cascade.latest is not None
            return FlowMap(*(part[relation.nodes == node] for part in relation.cascade.latest))
    return None


def _error(layout: Layout, flow: FlowMap | None, node: int, time: float) -> FloatingPointError:
    label = layout.problem.groups[layout.nodes.group[node]].label
    place = f"at t = {time:g}"
    outcome = Outcome(int(flow.outcomes[0])) if flow else Outcome.NOT_FINITE
    if flow and outcome in _STUCK:
        whose = f" in group {label!r}" if label else ""
        return Chattering(layout.hybrid.fault(outcome, int(flow.culprits[0]), place + whose))
    if outcome is Outcome.TOO_MANY_STEPS:
        return FloatingPointError(f"the equations switch or oscillate too fast {place}")
    return FloatingPointError(f"{_NOT_FINITE} {place}")
