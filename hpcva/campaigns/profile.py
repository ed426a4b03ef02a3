"""Profile likelihoods: one task for each value at which a static unknown is held."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcva.analysis.profile import profile_values
from hpcva.analysis.summary import Estimate
from hpcva.anneal import Annealer, Rung, lowest
from hpcva.campaigns.campaign import Index, Problem, Work, each_missing
from hpcva.errors import InputError, suggest
from hpcva.reading.document import to_text
from hpcva.reading.section import Section
from hpcva.solvers.protocol import Tick
from hpcva.store.paths import CAUSE, STATUS, Paths
from hpcva.store.reader import Store
from hpcva.store.schema import Field, Record, Schema


class ProfileCampaign:
    pending = staticmethod(each_missing)

    def __init__(self, paths: Paths, document: Section, names: Sequence[str]) -> None:
        """`document` is the store's own, with a solver that is installed here."""
        estimate, static = Estimate(paths), paths.setup.model.static
        self._names = list(dict.fromkeys(names)) or [u.name for u in paths.setup.static if u.width]
        for name in self._names or ["any"]:
            if name not in static:
                raise InputError(
                    f"{paths.store.path}: {name!r} is not a static unknown. {suggest(name, static)}"
                )
        self._optimum, self._problem = estimate.rung, Problem.of(document, paths.data)
        self._values = np.array([profile_values(estimate.laplace, n) for n in self._names])
        self.schema = Schema(
            kind="profile",
            name=paths.store.name,
            input=to_text(document),
            index=("static", "point"),
            coords={"static": np.array(self._names), "point": np.arange(self._values.shape[1])},
            fields={"action": Field(), "status": STATUS, "cause": CAUSE},
            constants={"value": (("static", "point"), self._values)},
            attrs={"beta": estimate.beta, "action": estimate.rung.action},
        )

    def work(self, store: Store, first: Index) -> Work:
        name, value = self._names[first[0]], float(self._values[first])
        return partial(_held, self._problem, self._optimum, name, value)


def _held(problem: Problem, optimum: Rung, name: str, value: float, tick: Tick) -> Iterator[Record]:
    """The lower of a short climb from the optimum, and a whole one that can reach another basin."""
    setup, ladder = problem.setup, problem.setup.ladder
    static = [replace(u, bounds=(value, value)) if u.name == name else u for u in setup.static]
    step = ladder.betas.step
    ladder = replace(ladder, betas=range(0, optimum.index * step + 1, step))
    annealer = Annealer(replace(setup, static=tuple(static), ladder=ladder), problem.data)
    start = annealer.action.layout.inside(optimum.z, 1e-9)
    rung = lowest([annealer.settle(start, optimum.index, tick), annealer.top(start, tick)])
    yield {"action": rung.action, "status": rung.status, "cause": rung.cause}
