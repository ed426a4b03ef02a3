"""The profile likelihoods that lie beside a random fit's store, as a summary gives them."""

import numpy as np

from hpcva.analysis.profile import profile_summary
from hpcva.analysis.random.estimate import RandomEstimate
from hpcva.analysis.unknowns import ProfileSummary
from hpcva.inference.intervals import Z95


def read_random_profiles(estimate: RandomEstimate) -> dict[str, ProfileSummary]:
    """Return the finished profiles of each static unknown, if they belong to this fit.

    An estimate by particles may be no mode. It is a point of a profile only if it is the lowest.
    """
    store = estimate.stored.side_store("profile")
    if store is None:
        return {}
    fit = estimate.fit
    own_cost = float(estimate.posterior.priors.cost(fit.estimate)) - fit.log_marginal
    held = store.read("value")
    costs = store.read("action")
    profiles = {}
    for row, label in enumerate(store.labels("static")):
        solved = np.isfinite(costs[row])
        if not (store.done[row].all() and solved.any()):
            continue
        values = held[row, solved]
        cost = costs[row, solved]
        if own_cost <= cost.min():
            place = np.searchsorted(values, estimate.values[label])
            values = np.insert(values, place, estimate.values[label])
            cost = np.insert(cost, place, own_cost)
        unknown, _ = estimate.problem.static_labels[label]
        summary = profile_summary(values, cost - cost.min(), unknown.bounds, Z95)
        profiles[label] = ProfileSummary(**summary)
    return profiles
