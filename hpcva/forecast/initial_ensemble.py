"""The initial ensemble: the draws of the posterior from which a forecast's futures begin.

Every kind of initial ensemble gives the same two things: each future's states and unknowns at the
last times of the fit, and each future's variance parameters. `SampledEnsemble` and
`GaussianEnsemble` draw them. `RestrictedEnsemble` and `completeness.CompletenessEnsemble` adjust
another ensemble for an uncertainty that its draws lack.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.inference.laplace import Laplace
from hpcva.inference.restricted_likelihood import RestrictedNoise
from hpcva.problem.problem import Problem
from hpcva.simulate.layout import Layout

FUTURES = 1000  # in a forecast, so that ten lie beyond each of its outermost quantiles

Draws = Iterable[tuple[Floats, Floats]]  # each a vector and its variances, made as they are wanted


def antithetic_normals(random: np.random.Generator, *shape: int) -> Floats:
    """Return standard normal deviates (*shape, futures) in antithetic pairs.

    Future i + FUTURES / 2 gets minus the deviates of future i. That steadies a forecast's median
    (Hammersley and Morton, 1956).
    """
    half = random.standard_normal((*shape, FUTURES // 2))
    return np.concatenate([half, -half], axis=-1)


def _paired_normals(random: np.random.Generator, *shape: int) -> Floats:
    """Return standard normal deviates (*shape, futures) that both futures of a pair share."""
    return np.tile(random.standard_normal((*shape, FUTURES // 2)), 2)


def drawn_names(problem: Problem) -> tuple[str, ...]:
    """Return the names that an initial ensemble has values of: the states, then the unknowns."""
    return (*problem.model.dynamic, *problem.model.static)


def last_nodes(layout: Layout, group: int, count: int) -> Indices:
    """Return the nodes of a group's last few times."""
    return layout.nodes.shown[layout.problem.points[group]][-count:]


def within_bounds(problem: Problem, group: int, members: Floats) -> Floats:
    """Return a group's values (nodes, names, futures), each clipped to its bounds."""
    variables = (*problem.groups[group].states, *problem.varying, *problem.static)
    low, high = np.transpose([variable.bounds for variable in variables])[..., None]
    return members.clip(low, high)


class InitialEnsemble(ABC):
    """The draws of the posterior from which the futures begin, one for each future.

    Attributes:
        laplace: The Laplace approximation about the fit's lowest minimum.
        variances: The values (futures,) of each variance parameter, by its label.
    """

    def __init__(self, laplace: Laplace, variances: dict[str, Floats]) -> None:
        self.laplace = laplace
        self.variances = variances

    @abstractmethod
    def at(self, group: int, past: int) -> Floats:
        """Return the `drawn_names` (past, names, futures) in their own units, at the last times."""


class SampledEnsemble(InitialEnsemble):
    """An ensemble of given draws, each of which begins an equal share of the futures.

    `pasts` says for each group how many of its last times will be asked for. No more is kept.
    If they are `paired`, draws 2 i and 2 i + 1 are antithetic, and so are the futures they begin.
    """

    def __init__(
        self, laplace: Laplace, draws: Draws, pasts: Mapping[int, int], paired: bool = False
    ) -> None:
        layout = laplace.layout
        names = drawn_names(laplace.problem)
        nodes = np.concatenate([last_nodes(layout, *item) for item in pasts.items()])
        kept = [(layout.natural(z, names, nodes), variances) for z, variances in draws]
        if paired:
            kept = kept[::2] + kept[1::2]
        values, variances = (np.stack(part, axis=-1) for part in zip(*kept, strict=True))
        ends = np.cumsum(list(pasts.values()))
        self._values = dict(zip(pasts, np.split(values, ends[:-1]), strict=True))
        self._draw_of_future = np.arange(FUTURES) * len(kept) // FUTURES
        labels = [parameter.label for parameter in laplace.problem.variance_parameters]
        by_label = dict(zip(labels, variances[:, self._draw_of_future], strict=True))
        super().__init__(laplace, by_label)

    def at(self, group: int, past: int) -> Floats:
        return self._values[group][-past:, :, self._draw_of_future]


class GaussianEnsemble(InitialEnsemble):
    """An ensemble of antithetic pairs from the Laplace approximation.

    Each pair draws its own variance parameters, with which the Gaussian widens and moves.
    """

    def __init__(self, laplace: Laplace, random: np.random.Generator) -> None:
        self._log_ratios = np.empty((0, FUTURES))  # of the drawn variances to their estimates
        if laplace.hyperparameters is not None:
            root = laplace.hyperparameters.root
            self._log_ratios = root @ _paired_normals(random, len(root))
        self._seed = random.integers(2**63)

        problem = laplace.problem
        labels = [parameter.label for parameter in problem.variance_parameters]
        variances = np.array(problem.variance_values)[:, None] * np.exp(self._log_ratios)
        super().__init__(laplace, dict(zip(labels, variances, strict=True)))

    def at(self, group: int, past: int) -> Floats:
        laplace = self.laplace
        layout = laplace.layout
        nodes = last_nodes(layout, group, past)
        places, departures = self._departures(group, nodes)
        members = laplace.z[places, None] + departures
        members = members.clip(layout.lower[places, None], layout.upper[places, None])

        def members_at(wanted: Indices) -> Floats:
            return members[np.searchsorted(places, wanted)]

        return layout.natural(laplace.z, drawn_names(laplace.problem), nodes, members_at)

    def _departures(self, group: int, nodes: Indices) -> tuple[Indices, Floats]:
        """Return the places that the nodes depend on, and the futures' departures from z there."""
        layout = self.laplace.layout
        own = layout.path_size + group * layout.own
        path = slice(nodes[0] * layout.width, (layout.nodes.last[group] + 1) * layout.width)
        places = np.r_[path, own : own + layout.own, layout.shared_start : layout.size]
        departures = self.laplace.factor.departures(places, self._deviates, FUTURES)
        hyperparameters = self.laplace.hyperparameters
        if hyperparameters is not None:
            free = places[layout.free[places]]
            growth = np.median(hyperparameters.growth[:, free], axis=1)
            distances = hyperparameters.directions.coordinates @ self._log_ratios
            departures *= np.exp(growth @ distances)
            departures += hyperparameters.moves[:, places].T @ distances
        return places, departures

    def _deviates(self, places: Indices) -> Floats:
        """Return the deviates of a front's places, alike for all groups, which share some."""
        return antithetic_normals(np.random.default_rng([self._seed, *places[:1]]), len(places))


class RestrictedEnsemble(InitialEnsemble):
    """An ensemble of antithetic pairs, widened for unknowns that only set the size of the noise.

    The given pairs take those unknowns as known, at their maximum likelihood estimates, which are
    too small. Here each pair draws them about their restricted maximum likelihood estimates, and
    its two members move apart to match.
    """

    def __init__(
        self, pairs: InitialEnsemble, noise: RestrictedNoise, random: np.random.Generator
    ) -> None:
        super().__init__(pairs.laplace, pairs.variances)
        self._pairs = pairs
        self._noise_places = noise.places
        deviates = _paired_normals(random)
        self._noise_draws = np.transpose(
            [noise.vector_at(deviate)[noise.places] for deviate in deviates]
        )
        self._stretch = _stretch(self.laplace, noise, deviates)

    def at(self, group: int, past: int) -> Floats:
        problem = self.laplace.problem
        layout = self.laplace.layout
        members = self._pairs.at(group, past)
        centres = (members + np.roll(members, FUTURES // 2, axis=2)) / 2
        members = centres + self._stretch * (members - centres)
        static_places = layout.positions(problem.model.static, last_nodes(layout, group, 1))[0]
        for place, draws in zip(self._noise_places, self._noise_draws, strict=True):
            columns = len(problem.model.dynamic) + np.flatnonzero(static_places == place)
            members[:, columns] = np.exp(draws) if layout.logged[place] else draws
        return within_bounds(problem, group, members)


def _stretch(laplace: Laplace, noise: RestrictedNoise, deviates: Floats) -> Floats:
    """Return the factor (futures,) by which the other unknowns' SDs grow with the drawn noise."""
    others = np.setdiff1d(np.flatnonzero(laplace.layout.free), noise.places)
    if not len(others):
        return np.ones(FUTURES)
    ratio = np.median(noise.sds[others] / laplace.conditional_sds[others])
    typical_growth = np.median(noise.growth[:, others], axis=1)
    growth = np.linalg.norm(typical_growth @ noise.root_along_directions)
    return ratio * np.exp(growth * deviates)
