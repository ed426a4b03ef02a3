"""Validate inputs and their data, and say what running them takes. Needs no MPI."""

import argparse

import numpy as np

from hpcva.campaigns.memory import largest, memory_needed
from hpcva.campaigns.planning import Plan
from hpcva.cli.options import add_inputs, load_inputs


def arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)


def main(options: argparse.Namespace) -> None:
    plans = [experiment._plan for experiment in load_inputs(options)]
    for path, plan in zip(options.inputs, plans, strict=True):
        print(f"{path}: a valid {plan.campaign.schema.kind}")
        for topic, fact in _facts(plan).items():
            print(f"  {topic:9}{fact}")
    if len(plans) > 1:
        print(f"Together they can use {sum(map(_tasks, plans)):,} ranks.")


def _facts(plan: Plan) -> dict[str, str]:
    inputs = largest(plan)
    setup, ladder, count = inputs.setup, inputs.setup.ladder, len(plan.problems)
    values = np.isfinite(inputs.data.observed).sum()
    return ({"designs": f"{count}, of which this is the largest"} if count > 1 else {}) | {
        "size": f"{setup.size:,} unknowns: {len(setup.states)} states and {len(setup.varying)} "
        f"time-varying at {setup.grid.count:,} times, and {len(setup.static)} static",
        "data": f"{values:,} values in {len(setup.measurements)} series",
        "ladder": f"{ladder.paths} paths of {len(ladder.betas)} rungs, solved by {ladder.solver}",
        "ranks": f"up to {_tasks(plan):,} are useful",
        "memory": f"about {_bytes(memory_needed(plan))} a rank",
        "disk": f"about {_bytes(plan.campaign.schema.disk_bytes)}",
    }


def _tasks(plan: Plan) -> int:
    schema = plan.campaign.schema
    return len(plan.campaign.pending(np.zeros(schema.shape(schema.index), dtype=bool)))


def _bytes(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 1):.0f} MB"
