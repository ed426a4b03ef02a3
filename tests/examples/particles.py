"""Formulas and draws for many particles, through the code that steps them."""

import numpy as np

from hpcva.kernels.graph import Graph
from hpcva.kernels.particles import Draws, ParticleProgram, Stream


def stream(seed=0):
    return Stream(np.random.default_rng(seed))


def computed(formula, *arguments, seed=0):
    """Return the outputs of `formula(draws, *nodes)`, given each particle's arguments."""
    graph = Graph()
    outputs = formula(Draws(graph), *(graph.input("variable") for _ in arguments))
    parameters = np.array(np.broadcast_arrays(*arguments), dtype=float)
    size = parameters.shape[1]
    results = np.empty((len(outputs), size))
    program = ParticleProgram(outputs, 0)
    program(np.empty((0, size)), parameters, np.empty((1, 0)), stream(seed), results)
    return results
