"""The profile likelihoods of a random fit: a task for each value at which an unknown is held."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcva.analysis.random.estimate import RandomEstimate
from hpcva.arrays import Mask
from hpcva.campaigns.campaign import Index, PickledProblem, Results, Work, each_missing
from hpcva.campaigns.profile import wanted_labels
from hpcva.campaigns.random import posteriors_of, repeatable
from hpcva.inference.random.fit import RandomFit
from hpcva.inference.random.profile import profile_rounds, profile_values
from hpcva.search.random.trials import Posteriors, carry_out
from hpcva.solvers.protocol import Status, Tick
from hpcva.store.reader import Store
from hpcva.store.schema import OUTCOME, Field, Schema, outcome_without_rung


class RandomProfileCampaign:
    """The profiles of the named static unknowns, or of all, with all else searched again.

    They start from the fit's own draws, so that further draws do not put them out of date. The
    store has room for every free unknown, so that others can be added later.
    """

    def __init__(self, estimate: RandomEstimate, names: Sequence[str]) -> None:
        stored = estimate.stored
        assert stored.own_fit is not None
        self._fit = stored.own_fit
        self._labels = [label for label in stored.problem.static_labels if label in estimate.values]
        self._wanted = wanted_labels(stored, self._labels, names)
        self._problem = PickledProblem.of(stored.problem)
        self._values = np.array(
            [profile_values(estimate.posterior, self._fit, label) for label in self._labels]
        )
        self.schema = Schema(
            kind="profile",
            name=stored.store.name,
            input=stored.store.attrs["input"],
            index=("static", "point"),
            coords={"static": np.array(self._labels), "point": np.arange(self._values.shape[1])},
            fields=OUTCOME | {"action_error": Field()},
            constants={"value": (("static", "point"), self._values)},
            attrs=stored.fingerprint,
        )

    def pending(self, done: Mask) -> dict[Index, int]:
        unwanted = ~np.isin(self._labels, self._wanted)
        return each_missing(done | unwanted[:, None])

    def work(self, store: Store, first: Index) -> Work:
        label = self._labels[first[0]]
        return partial(_profile_point, self._problem, self._fit, label, float(self._values[first]))


def _profile_point(
    pickled: PickledProblem, fit: RandomFit, label: str, value: float, tick: Tick
) -> Results:
    """Yield the least cost with one unknown held. A numerical failure is a result too."""
    whole = posteriors_of(pickled)
    pinned = Posteriors(replace(whole.problem, pinned={**whole.problem.pinned, label: value}))
    try:
        with repeatable():
            rounds = profile_rounds(whole.at(fit.cuts), pinned, fit, label)
            cost, error = carry_out(rounds, pinned, tick)
    except (FloatingPointError, np.linalg.LinAlgError) as failure:
        cause = f"{type(failure).__name__}: {failure}"
        yield outcome_without_rung(Status.FAILED, cause) | {"action_error": np.nan}
    else:
        yield outcome_without_rung(Status.CONVERGED, action=cost) | {"action_error": error}
