"""The vector z, followed by the quantities that are derived from it.

A *quantity* is a state, a time-varying unknown or a definition, at all points. The vector holds the
first two, apart from a state that jumps at an unknown time. The rest are *derived*, and get their
SDs by the delta method.
"""

import numpy as np

from hpcva.arrays import Floats, Indices, Rows, stacked_rows
from hpcva.simulate.layout import Layout
from hpcva.simulate.probe import Probe


class ExtendedVector:
    """The order of the extended vector, and how its derived part depends on z.

    Attributes:
        derived: The probe that reads each derived quantity from z.
        places: Where each quantity's points lie in the extended vector.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        model = layout.problem.model
        nodes = layout.nodes.shown
        jumping = [state for _, state in layout.jumps]
        self.derived = {
            name: Probe.at(model.quantity(name), layout, nodes)
            for name in (*jumping, *model.definitions)
        }
        in_vector = layout.positions(model.dynamic, nodes).T
        self.places: dict[str, Indices] = dict(zip(model.dynamic, in_vector, strict=True))
        for index, name in enumerate(self.derived):
            self.places[name] = layout.size + index * len(nodes) + np.arange(len(nodes))

    def quantities(self, z: Floats) -> dict[str, Floats]:
        """Return every quantity in its own units."""
        names = self._layout.problem.model.dynamic
        with np.errstate(all="ignore"):
            path = self._layout.natural(z, names, self._layout.nodes.shown)
            derived = {name: probe.values(z) for name, probe in self.derived.items()}
        return dict(zip(names, path.T, strict=True)) | derived

    def jacobian(self, z: Floats) -> Rows:
        """Return the Jacobian of the derived part at z."""
        with np.errstate(all="ignore"):
            return stacked_rows([probe.jacobian(z) for probe in self.derived.values()], len(z))

    def limits(self, name: str, z: Floats) -> tuple[Floats, Floats]:
        """Return the least and the most that the bounds allow a quantity to be.

        Those of a derived quantity are infinite unless it is linear in z.
        """
        bounds = np.stack([self._layout.lower, self._layout.upper])
        if name not in self.derived:
            low, high = bounds[:, self.places[name]]
            return low, high
        probe = self.derived[name]
        values = probe.values(z)
        if not probe.linear:
            return np.full_like(values, -np.inf), np.full_like(values, np.inf)
        gradient = probe.gradient(z)
        to_bounds = bounds[:, probe.columns] - z[probe.columns]
        changes = np.where(gradient, to_bounds * gradient, 0)
        return values + changes.min(axis=0).sum(axis=1), values + changes.max(axis=0).sum(axis=1)
