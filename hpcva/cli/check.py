"""Validate inputs and their data, and say what running them takes. Needs no MPI."""

import argparse
from itertools import pairwise

from hpcva.api.needs import Needs, needs_of
from hpcva.cli.options import add_inputs, load_inputs


def arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)


def main(options: argparse.Namespace) -> None:
    every = list(map(needs_of, load_inputs(options)))
    for path, needs in zip(options.inputs, every, strict=True):
        print(f"{path}: a valid {needs.kind}")
        for topic, fact in _facts(needs).items():
            print(f"  {topic:9}{fact}")
    if len(every) > 1:
        print(f"Together they can use {sum(needs.tasks for needs in every):,} ranks.")


def _facts(needs: Needs) -> dict[str, str]:
    problem, model, ladder = needs.problem, needs.problem.model, needs.problem.ladder
    labels, events = [g.label for g in problem.groups], sum(len(g.events) for g in problem.groups)
    steps = [after - before for g in problem.groups for before, after in pairwise(g.times)]
    lengths = " to ".join(dict.fromkeys(f"{length:.3g}" for length in (min(steps), max(steps))))
    facts = {
        "designs": needs.designs > 1 and f"{needs.designs}, of which this is the largest",
        "groups": problem.grouped
        and f"{len(labels)}: {', '.join(labels[:8])}{', ...' * (len(labels) > 8)}",
        "size": f"{needs.unknowns:,} values to solve for: {len(model.states)} states and "
        f"{len(model.varying)} time-varying at {len(problem.times):,} times, and "
        f"{len(problem.static_labels)} static",
        "mesh": f"steps of {lengths}"
        + f", with {events:,} event{'s' * (events > 1)}" * bool(events),
        "data": f"{len(problem.observations):,} values in {len(problem.measurements)} series",
        "ladder": f"{ladder.paths} paths of {len(ladder.betas)} rungs, solved by {ladder.solver}",
        "ranks": f"up to {needs.tasks:,} are useful",
        "memory": f"about {_bytes(needs.memory)} a rank",
        "disk": f"about {_bytes(needs.disk)}",
    }
    return {topic: fact for topic, fact in facts.items() if fact}


def _bytes(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 1):.0f} MB"
