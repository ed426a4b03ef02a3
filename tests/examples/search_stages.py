"""The stages of one problem's search, each to be used on its own."""

import numpy as np

from hpcva.posterior.forms import Form
from hpcva.posterior.shooting import Shooting
from hpcva.search.climber import Climbers
from hpcva.search.coarse_fit import CoarseShootingFit
from hpcva.search.shooting import SingleShooting
from hpcva.search.start_generator import StartGenerator
from hpcva.search.starts import Starts
from hpcva.search.tuning import TUNING
from tests.support import inputs


def tick():
    """Never stop a solve."""


class Stages:
    """The parts that an `Annealer` is made of, with the banded solver and no escape moves."""

    def __init__(self, source, changes=None, frame=None, tuning=TUNING):
        self.problem = inputs(source, {"anneal.solver": "banded"} | (changes or {}), frame).problem
        surrogate = self.problem.gaussian_surrogate()
        self.climbers = Climbers(surrogate, tuning)
        self.layout = self.climbers.posterior(Form.COLLOCATION).layout
        self.shooting = SingleShooting(Shooting.of(surrogate), tuning)
        self.coarse = CoarseShootingFit(self.problem, tuning.coarse)
        self.generator = StartGenerator(self.layout, tuning)
        self.starts = Starts(self.problem, self.generator, self.coarse, self.shooting, (), tuning)

    @property
    def climber(self):
        return self.climbers[Form.COLLOCATION]

    def point(self, *static):
        """Return a start that has these static unknowns, and its measured states at the data."""
        z = self.generator.constant(np.random.default_rng(0))
        places = self.layout.static
        z[places] = static
        z[places] = np.log(z[places], where=self.layout.logged[places], out=z[places])
        return z

    def static(self, z):
        return self.layout.values(z).static
