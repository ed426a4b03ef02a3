"""The campaign of profile likelihoods, with one task for each value at which an unknown is held."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from hpcva.analysis.estimate import Estimate
from hpcva.arrays import Mask
from hpcva.campaigns.campaign import (
    Index,
    PickledProblem,
    Results,
    Work,
    each_missing,
    search_to_end,
)
from hpcva.errors import InputError, suggest
from hpcva.formats.subscripts import name_or_family
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.writing import to_text
from hpcva.inference.profile import profile_values
from hpcva.launch.tasks import Checkpoint
from hpcva.posterior.forms import Form
from hpcva.problem.indices import family_of
from hpcva.search.anneal import Annealer, Origin
from hpcva.search.rung import Rung, Search
from hpcva.search.shooting import outgrows_ladder
from hpcva.search.tuning import TUNING
from hpcva.solvers.protocol import Tick
from hpcva.store.paths import Paths
from hpcva.store.provenance import fingerprint
from hpcva.store.reader import Store
from hpcva.store.schema import OUTCOME, Schema, outcome
from hpcva.store.vectors import StoredProblem

_HYBRID_PATHS = (0, 1, 5)  # whose direct fits begin with shares of the data of every size


class ProfileCampaign:
    """The profiles of the named static unknowns, or of all, with the scales held as estimated.

    The store has room for every free unknown, so that others can be added later. `document` is the
    anneal's own input, with a solver that is installed here.
    """

    def __init__(self, paths: Paths, document: Section, names: Sequence[str]) -> None:
        estimate = Estimate(paths)
        free = paths.layout.free[paths.layout.static]
        self._labels = list(compress(paths.problem.static_labels, free))
        self._wanted = wanted_labels(paths, self._labels, names)
        estimate.require_refined()
        self._optimum = estimate.rung
        problem = paths.problem
        self._offset = 0.0
        if not problem.is_least_squares:
            problem = problem.with_variances(estimate.rung.variances, known=True)
            cost = estimate.laplace.posterior.evaluate(estimate.rung.z).cost
            self._offset = estimate.rung.score - cost
        step = problem.ladder.betas.step
        ladder = replace(
            problem.ladder,
            solver=document.table("anneal").text("solver"),
            betas=range(0, estimate.rung.index * step + 1, step),
        )
        self._problem = PickledProblem.of(replace(problem, ladder=ladder))
        self._values = np.array([profile_values(estimate.laplace, label) for label in self._labels])
        self.schema = Schema(
            kind="profile",
            name=paths.store.name,
            input=to_text(document),
            index=("static", "point"),
            coords={"static": np.array(self._labels), "point": np.arange(self._values.shape[1])},
            fields=OUTCOME,
            constants={"value": (("static", "point"), self._values)},
            attrs={"beta": estimate.beta} | fingerprint(paths.problem, estimate.rung),
        )

    def pending(self, done: Mask) -> dict[Index, int]:
        unwanted = ~np.isin(self._labels, self._wanted)
        return each_missing(done | unwanted[:, None])

    def work(self, store: Store, first: Index) -> Work:
        pinned = {self._labels[first[0]]: float(self._values[first])}
        so_far = store.checkpoint(first)
        return partial(_profile_point, self._problem, pinned, self._optimum, self._offset, so_far)


def wanted_labels(stored: StoredProblem, free: list[str], names: Sequence[str]) -> list[str]:
    """Return the `free` labels that some names ask for: of every group, and of a whole family."""
    if not free:
        raise InputError(f"{stored.store.path}: it has no static unknown that is free to profile.")
    if not names:
        return free
    unknowns = stored.problem.static_labels
    wanted = []
    for text in names:
        name = name_or_family(text, stored.problem.model.indexing.labels)
        matches = [x for x in free if name in (x, unknowns[x][0].name, family_of(x))]
        if not matches:
            hint = suggest(name, free)
            raise InputError(f"{stored.store.path}: {name!r} is not a free static unknown. {hint}")
        wanted += matches
    return wanted


def _profile_point(
    pickled: PickledProblem,
    pinned: Mapping[str, float],
    optimum: Rung,
    offset: float,
    so_far: Search,
    tick: Tick,
) -> Results:
    """Yield the lowest action that is found with an unknown `pinned`, after some checkpoints.

    A short climb from the optimum comes first, and then a whole one that can reach another basin.
    `offset` is what the estimated scales add to the optimum's score.
    """
    problem = pickled.problem
    annealer = Annealer(replace(problem, pinned={**problem.pinned, **pinned}))
    if so_far.best is None:
        so_far = Search(best=annealer.refit(optimum, tick))
        yield Checkpoint(so_far)
    search = yield from search_to_end(annealer, tick, so_far, _starts(annealer, optimum))
    rung = search.lowest
    yield outcome(rung) | {"action": rung.merit + offset}


def _starts(annealer: Annealer, optimum: Rung) -> Sequence[Origin]:
    """Return where the search for another basin begins."""
    problem = annealer.layout.problem
    if problem.model.is_hybrid:  # whose own starts follow its crossings, as no climb does
        return _HYBRID_PATHS
    if optimum.form is Form.SHOOTING and outgrows_ladder(problem, TUNING.starts):
        return [0]  # its first path is a direct fit, which costs far less than a climb
    return [annealer.inside(optimum)]
