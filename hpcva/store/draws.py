"""The store of posterior draws, which lies beside its anneal's."""

import numpy as np

from hpcva.arrays import Indices
from hpcva.inference.sampler_choice import Method, Sampling
from hpcva.search.rung import Rung
from hpcva.solvers.protocol import Status
from hpcva.store.paths import Paths
from hpcva.store.provenance import fingerprint, side_attributes, taken_about
from hpcva.store.reader import Store, beside, open_store
from hpcva.store.schema import STATUS, Field, Schema

_CODES = {Method.RANDOMISED: 0, Method.IMPORTANCE: 1, Method.CHAINS: 2}


def schema_of_draws(paths: Paths, rung: Rung, sampling: Sampling, draws: int) -> Schema:
    """Return the schema of so many draws about an anneal's lowest `rung`."""
    problem = paths.problem
    origin = fingerprint(problem, rung) | {"rungs": int(paths.store.done.sum())}
    # As a constant these are compared on resuming, so that draws of two anneals are never mixed.
    facts = {key: origin[key] for key in ("action", "rungs", "checksum")}
    facts["weighed"] = _CODES[sampling.method]  # The name is that which released stores have.
    variances = [parameter.label for parameter in problem.variance_parameters]
    return Schema(
        kind="sample",
        name=paths.store.name,
        input=paths.store.attrs["input"],
        index=("draw",),
        coords={
            "draw": np.arange(draws),
            "pick": np.arange(sampling.picks),
            "entry": np.arange(paths.layout.size),
            "static": np.array(list(problem.static_labels), dtype=str),
            "estimated": np.array(variances, dtype=str),
            "fact": np.array(list(facts)),
        },
        fields={
            "vector": Field(("pick", "entry")),
            "static_draw": Field(("pick", "static")),
            "scale_draw": Field(("pick", "estimated")),
            "log_weight": Field(),
            "minimum": Field(dtype="<i4", fill=-1),
            "seconds": Field(),
            "status": STATUS,
            "cause": Field(dtype="str", fill=""),
        },
        constants={"anneal": (("fact",), np.array(list(facts.values())))},
        attrs=origin | {"method": sampling.method.value, "minima": sampling.minima},
    )


def stored_method(paths: Paths) -> Method | None:
    """Return how the draws beside an anneal were taken, if there are any."""
    recorded = side_attributes(paths, "sample") or {}
    return Method(recorded["method"]) if "method" in recorded else None


def usable_draws(store: Store) -> Indices:
    """Return the numbers of the draws that are done, and did not fail."""
    return np.flatnonzero(store.done & (store.read("status") != Status.FAILED))


def draws_beside(paths: Paths, rung: Rung) -> Store | None:
    """Return an anneal's store of draws, if it has two or more that may serve for a rung.

    They must have been taken about that rung, or about another path's of the same β and form.
    """
    recorded = side_attributes(paths, "sample")
    if recorded is None:
        return None
    same_action = np.flatnonzero(paths.contenders(rung.index) == recorded.get("action"))
    candidates = (paths.rung(path, rung.index) for path in same_action.tolist())
    if not any(
        candidate.integrated == rung.integrated and taken_about(recorded, paths.problem, candidate)
        for candidate in candidates
    ):
        return None
    store = open_store(beside(paths.store.path, "sample"))
    return store if len(usable_draws(store)) > 1 else None


def outdated(paths: Paths, rung: Rung) -> bool:
    """Return whether there are draws, and the anneal has grown or been replaced since."""
    recorded = side_attributes(paths, "sample")
    if recorded is None:
        return False
    grown = recorded.get("rungs") != paths.store.done.sum()
    return bool(grown) or not taken_about(recorded, paths.problem, rung)
