"""The posterior of a random model's parameters."""

from functools import cached_property

from hpcva.posterior.filters.gaussian import GaussianFilter
from hpcva.posterior.filters.particles import ParticleFilter
from hpcva.posterior.filters.priors import ParameterPriors
from hpcva.problem.problem import Problem
from hpcva.simulate.random.parameters import Parameters
from hpcva.simulate.random.state_space import StateSpace


class FilteredPosterior:
    """A random model's priors and its two likelihoods, with each step of its mesh in `cuts` parts.

    Attributes:
        parameters: What a point holds.
        priors: Their priors.
        spaces: The state-space model of each group.
    """

    def __init__(self, problem: Problem, cuts: int = 1) -> None:
        self.problem = problem
        self.cuts = cuts
        self.parameters = Parameters(problem)
        self.priors = ParameterPriors(problem, self.parameters)
        groups = range(len(problem.groups))
        self.spaces = [StateSpace(problem, index, self.parameters, cuts) for index in groups]

    @cached_property
    def gaussian(self) -> GaussianFilter:
        return GaussianFilter(self.spaces)

    @cached_property
    def particles(self) -> ParticleFilter:
        return ParticleFilter(self.spaces)
