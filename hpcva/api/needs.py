"""What running an experiment takes."""

from dataclasses import dataclass

import numpy as np

from hpcva.api.experiment import Experiment
from hpcva.campaigns.campaign import Planned
from hpcva.campaigns.memory import largest_problem, memory_needed
from hpcva.formats.toml.model.workload import ranks_per_path
from hpcva.inference.checks.chatter import chatter_everywhere
from hpcva.problem.problem import Problem
from hpcva.simulate.layout import Layout
from hpcva.simulate.random.parameters import Parameters


@dataclass(frozen=True)
class Needs:
    """The size of an experiment, as `hpcva check` reports it.

    Attributes:
        kind: The kind of its store.
        designs: The number of its designs, which is 1 outside a study.
        problem: The largest design's problem.
        unknowns: The length of that problem's vector, or the number of a random one's parameters.
        tasks: The number of tasks of a new store, or of a random fit's first round.
        ranks_per_path: The number of ranks that share each of them.
        memory: The bytes of memory that a rank needs.
        disk: The bytes of its finished store.
        chatter: Where the model chatters, if it does so at all of some random values.
    """

    kind: str
    designs: int
    problem: Problem
    unknowns: int
    tasks: int
    ranks_per_path: int
    memory: float
    disk: int
    chatter: str | None

    @property
    def ranks(self) -> int:
        """The most ranks that it can use."""
        return self.tasks * self.ranks_per_path


def needs_of(experiment: Experiment) -> Needs:
    """Count what an experiment needs, without running any of it."""
    plan = experiment._plan
    schema = plan.campaign.schema
    problem = largest_problem(plan.designs)
    if isinstance(plan.campaign, Planned):
        tasks = problem.ladder.paths
    else:
        tasks = len(plan.campaign.pending(np.zeros(schema.grid, dtype=bool)))
    return Needs(
        kind=schema.kind,
        designs=len(plan.designs),
        problem=problem,
        unknowns=len(Parameters(problem)) if problem.model.process else Layout(problem).size,
        tasks=tasks,
        ranks_per_path=ranks_per_path(plan.document),
        memory=memory_needed(plan, problem),
        disk=schema.disk_bytes,
        chatter=chatter_everywhere(problem) if problem.model.is_hybrid else None,
    )


def is_twin(experiment: Experiment) -> bool:
    return experiment._plan.design(0).twin is not None
