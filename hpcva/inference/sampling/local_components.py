"""Components of a proposal that match the target's curvature at one point."""

from functools import cached_property

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.sampling.bijectors import Exp, Identity, Log, NonCentred
from hpcva.inference.sampling.student_mixture import Component
from hpcva.inference.sampling.target import ShootingTarget
from hpcva.posterior.bounds import UNIFORM_VARIANCE
from hpcva.posterior.priors import with_priors
from hpcva.problem.variance_parameters import label_of

_ON_BOUND = 1e-4  # of a range: the distance within which a point is pressed against a bound
_CLEAR_OF_ZERO = 0.3  # SDs, below which a value's logarithm would have too long a tail
_BROAD = 0.5  # the SD of a logarithm, beyond which it and its value have different shapes
_NECK = (
    0.6,
    0.35,
    0.15,
    0.04,
    0.005,
)  # times an estimated spread: where its funnel gets components
_NECK_SD = 0.4  # of the log spread at the top of the neck; it grows by a quarter of the descent


class LocalComponents:
    """The components for any point of a target, in each of the coordinates that suit it.

    The target has no curvature by log θ, so that comes as `log_variance_sds`.
    """

    def __init__(self, target: ShootingTarget, log_variance_sds: Floats) -> None:
        self._target = target
        self._log_variance_sds = log_variance_sds
        layout = target.posterior.layout
        padding = (0, len(log_variance_sds))
        positive = (layout.lower >= 0) & ~layout.logged
        self._positive = np.pad(positive[target.places], padding)
        of_value = [place for place, _, prior in with_priors(layout) if not prior.logarithmic]
        logged_with_prior_of_value = layout.logged[target.places] & np.isin(target.places, of_value)
        self._logged_with_prior_of_value = np.pad(logged_with_prior_of_value, padding)

    def around(self, point: Floats) -> list[Component]:
        """Return the components about a point. The first is in the point's own coordinates."""
        target = self._target
        jacobian, pressure = self._linearise(point)
        rows = _with_priors(jacobian, pressure, target.ranges, self._log_variance_sds)
        components = [Component.about(point, rows, Identity())]
        sds = np.linalg.norm(np.linalg.inv(components[0].root), axis=1)
        clear_of_zero = self._positive & (point > _CLEAR_OF_ZERO * sds)
        if self._non_centred is not None:
            components.append(Component.about(point, rows, self._non_centred))
        elif clear_of_zero.any():
            components.append(Component.about(point, rows, Exp(clear_of_zero)))
        broad = self._logged_with_prior_of_value & (sds > _BROAD)
        if broad.any():
            relative_ranges = np.exp(target.upper - point) - np.exp(target.lower - point)
            ranges = np.where(broad, relative_ranges, target.ranges)
            rows = _with_priors(jacobian, pressure, ranges, self._log_variance_sds)
            components.append(Component.about(point, rows, Log(broad)))
        return components

    def in_funnel(self, mode: Floats) -> list[Component]:
        """Return components where pooled unknowns crowd about their means, as no minimum shows."""
        target = self._target
        bijector = self._non_centred
        if bijector is None:
            return []
        components = []
        for factor in _NECK:
            coordinates = bijector.inverse(mode[None])
            coordinates[0, bijector.members] *= factor
            coordinates[0, bijector.log_spreads] += np.log(factor)
            point = bijector.forward(coordinates)[0]
            if np.isfinite(target.log_density(point)):
                sds = self._log_variance_sds.copy()
                sds[bijector.log_spreads - len(target.places)] = _NECK_SD - np.log(factor) / 4
                jacobian, pressure = self._linearise(point)
                rows = _with_priors(jacobian, pressure, target.ranges, sds)
                components.append(Component.about(point, rows, bijector))
        return components

    def _linearise(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the residuals' Jacobian by a point, and the gradient that its bounds hold back."""
        target = self._target
        _, z = target.run(point)
        at = target.posterior_at(point).with_gaussian_about(z).at_states(z)
        jacobian = np.pad(target.posterior.jacobian(at), ((0, 0), (0, len(self._log_variance_sds))))
        gradient = at.flat @ jacobian
        room_downhill = np.where(gradient > 0, point - target.lower, target.upper - point)
        return jacobian, np.where(room_downhill < _ON_BOUND * target.ranges, gradient, 0)

    @cached_property
    def _non_centred(self) -> NonCentred | None:
        """The bijector of all the unknowns whose spread is estimated, if there are any."""
        layout = self._target.posterior.layout
        problem = layout.problem
        place_of = dict(zip(problem.static_labels, layout.static.tolist(), strict=True))
        places = self._target.places.tolist()
        variances = [parameter.label for parameter in problem.variance_parameters]
        members = []
        means = []
        log_spreads = []
        for label, (unknown, _) in problem.static_labels.items():
            if "spread" in unknown.estimated and place_of[label] in places:
                members.append(places.index(place_of[label]))
                means.append(places.index(place_of[unknown.mean_name]))
                log_spreads.append(len(places) + variances.index(label_of(unknown.name, "spread")))
        if not members:
            return None
        return NonCentred(np.array(members), np.array(means), np.array(log_spreads))


def _with_priors(
    jacobian: Floats, pressure: Floats, ranges: Floats, log_variance_sds: Floats
) -> Floats:
    """Return a Jacobian with one more row for each entry of the point.

    An unknown's row is the Gaussian that has the variance of its range. Against a bound the density
    falls off exponentially, with an SD of one over the `pressure`, which narrows it further.
    """
    roots = np.hypot(UNIFORM_VARIANCE**-0.5 / ranges, pressure)
    roots[len(roots) - len(log_variance_sds) :] = 1 / log_variance_sds
    return np.vstack([jacobian, np.diag(roots)])
