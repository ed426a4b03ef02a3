"""Where each unknown lies in the vector, and the bounds on it."""

from collections.abc import Sequence

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.formats.toml.setup import Setup


class Layout:
    def __init__(self, setup: Setup) -> None:
        self.times, self.width, self.size = setup.grid.count, len(setup.dynamic), setup.size
        self.path_size = self.times * self.width  # the static unknowns begin here
        self._states = len(setup.states)
        self._first = {name: i for i, name in enumerate(setup.model.dynamic)}
        self._first |= {name: self.path_size + i for i, name in enumerate(setup.model.static)}

        bounds = np.tile([v.bounds for v in setup.dynamic], (self.times, 1, 1))
        bounds[0] = [v.initial for v in setup.dynamic]
        static = np.reshape([v.bounds for v in setup.static], (-1, 2))
        self.lower, self.upper = np.vstack([bounds.reshape(-1, 2), static]).T.copy()
        self.free = self.lower < self.upper

    def positions(self, names: Sequence[str], nodes: Indices) -> Indices:
        """(*nodes.shape, names): the place in z of each named unknown at each node."""
        first = np.array([self._first[name] for name in names], dtype=np.intp)
        return first + nodes[..., None] * np.where(first < self.path_size, self.width, 0)

    def inside(self, z: Floats, margin: float) -> Floats:
        """z, kept at least `margin` times their range away from the bounds."""
        gap = margin * (self.upper - self.lower)
        return np.clip(z, self.lower + gap, self.upper - gap)

    def split(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Views of the states (T, d), the time-varying unknowns (T, w - d) and the static ones."""
        path = z[: self.path_size].reshape(self.times, self.width)
        return path[:, : self._states], path[:, self._states :], z[self.path_size :]

    def join(self, states: Floats, varying: Floats, static: Floats) -> Floats:
        return np.concatenate([np.hstack([states, varying]).ravel(), static])
