"""Validate inputs and their data, and say what running them takes. Needs no MPI."""

import argparse
from itertools import pairwise

from hpcva.api.needs import Needs, needs_of
from hpcva.cli.options import add_inputs, load_inputs
from hpcva.cli.streams import counted

_LISTED_NAMES = 8  # which fit on a line
_MEGABYTE = 1e6
_GIGABYTE = 1e9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)


def main(options: argparse.Namespace) -> None:
    all_needs = [needs_of(experiment) for experiment in load_inputs(options)]
    for path, needs in zip(options.inputs, all_needs, strict=True):
        kind = "random model" if needs.kind == "random" else needs.kind
        print(f"{path}: a valid {kind}")
        for topic, fact in _facts(needs).items():
            print(f"  {topic:9}{fact}")
    if len(all_needs) > 1:
        print(f"Together they can use {sum(needs.ranks for needs in all_needs):,} ranks.")


def _facts(needs: Needs) -> dict[str, str]:
    problem = needs.problem
    ladder = problem.ladder
    facts = {}
    if needs.designs > 1:
        facts["designs"] = f"{needs.designs}, of which this is the largest"
    if problem.grouped:
        facts["groups"] = _describe_groups([group.label for group in problem.groups])
    if indices := problem.model.indexing.labels:
        sizes = [
            f"{index} with {counted(len(labels), 'label')}" for index, labels in indices.items()
        ]
        facts["indices"] = ", ".join(sizes)
    facts |= {
        "size": _describe_size(needs),
        "mesh": _describe_mesh(needs),
        "data": f"{len(problem.observations):,} values in {len(problem.measurements)} series",
        "ladder": f"{ladder.paths} paths of {len(ladder.betas)} rungs, solved by {ladder.solver}",
        "ranks": f"up to {needs.ranks:,} are useful",
        "memory": f"about {_describe_bytes(needs.memory)} a rank",
        "disk": f"about {_describe_bytes(needs.disk)}",
    }
    if needs.ranks_per_path > 1:
        facts["ranks"] += f", in teams of {needs.ranks_per_path:,}"
    if problem.model.is_large and not problem.is_local:
        facts["time"] = "it is not local, so a fit is slow: see the limits in docs/large.md"
    if needs.chatter:
        facts["beware"] = f"no trial run reaches its end, and in the first, {needs.chatter}"
    if problem.model.process:
        particles = f"{ladder.particles:,} particles" if ladder.particles else "particles"
        facts["size"] = _describe_random_size(needs)
        facts["ladder"] = f"{ladder.paths} paths on a Gaussian filter, then {particles} if needed"
        facts = {"noise": _describe_process(needs)} | facts
    return facts


def _describe_process(needs: Needs) -> str:
    process = needs.problem.process
    parts = []
    if process.demographic:
        parts.append(f"whole individuals in {counted(len(process.flows), 'flow')}")
    if noisy := [flow.name for flow in process.flows if flow.noise]:
        parts.append(f"gamma noise on {_shortened(noisy)}")
    if process.diffusion:
        parts.append(f"diffusion of {_shortened(list(process.diffusion))}")
    if process.euler:
        parts.append(f"Euler steps of {process.euler:.3g}")
    return "; ".join(parts) or "none, but a map with thresholds is fitted as a random model"


def _describe_random_size(needs: Needs) -> str:
    model = needs.problem.model
    return (
        f"{counted(needs.unknowns, 'parameter')} to estimate, with {_describe_states(needs)} and "
        f"{len(model.varying)} time-varying integrated out at {len(needs.problem.times):,} times"
    )


def _describe_states(needs: Needs) -> str:
    """Count the user's own states apart from those that serve delays, totals and events."""
    hidden = len(needs.problem.added_states)
    own = counted(len(needs.problem.model.states) - hidden, "state")
    return f"{own} (and {hidden} hidden)" if hidden else own


def _describe_groups(labels: list[str]) -> str:
    return f"{len(labels)}: {_shortened(labels)}"


def _shortened(names: list[str]) -> str:
    listed = names[:_LISTED_NAMES]
    if len(names) > _LISTED_NAMES:
        listed.append("...")
    return ", ".join(listed)


def _describe_size(needs: Needs) -> str:
    problem = needs.problem
    return (
        f"{needs.unknowns:,} values to solve for: {_describe_states(needs)} and "
        f"{len(problem.model.varying)} time-varying at {len(problem.times):,} times, and "
        f"{len(problem.static_labels)} static"
    )


def _describe_mesh(needs: Needs) -> str:
    groups = needs.problem.groups
    steps = [after - before for group in groups for before, after in pairwise(group.times)]
    shortest = f"{min(steps):.3g}"
    longest = f"{max(steps):.3g}"
    text = f"steps of {shortest}"
    if longest != shortest:
        text += f" to {longest}"
    if events := sum(len(group.declared_events) for group in groups):
        text += f", with {counted(events, 'event')}"
    if triggers := {trigger.name for group in groups for trigger in group.triggers}:
        text += f", and {counted(len(triggers), 'triggered event')}"
    return text


def _describe_bytes(count: float) -> str:
    if count >= _GIGABYTE:
        return f"{count / _GIGABYTE:.1f} GB"
    return f"{max(count / _MEGABYTE, 1):.0f} MB"
