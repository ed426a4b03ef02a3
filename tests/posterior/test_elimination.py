"""An order of elimination is valid for the terms' real pattern, and is counted rightly."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from hpcva.campaigns.outline import Outline
from hpcva.campaigns.planning import with_solver
from hpcva.posterior import dissection
from hpcva.posterior.elimination import ROOT, nested_dissection, time_order
from hpcva.posterior.posterior import Posterior
from hpcva.solvers.hessian_factor import TiledFactor, hessian_factor
from tests.support import INPUTS, document, inputs


def network(neighbours):
    """Return a model with plain names, in which each state is fed by some others."""
    rates = [" + ".join(["0", *(f"x{j}" for j in near)]) for near in neighbours]
    places = range(len(rates))
    return {
        "model": {"equations": {f"x{i}": f"c * ({rates[i]}) - k{i} * x{i}" for i in places}},
        "time": {"start": 0, "stop": 8, "step": 0.5},
        "states": {"*": {"bounds": [0, 9]}, "x0": {"initial": 1}},
        "unknowns": {name: {"bounds": [0, 1]} for name in ["c", *(f"k{i}" for i in places)]},
        "measurements": {"x0": {"sigma": 1}, "sum": {"of": "c * x1", "over": 2, "sigma": 1}},
        "twin": {
            "every": 2,
            "initial": {f"x{i}": 1 for i in places},
            "truth": {"c": 0.01} | {f"k{i}": 0.2 for i in places},
        },
    }


RING = network([[(i - 1) % 20] for i in range(20)])
VARYING = {"varying": True, "slope": 1}
MODELS = {
    "ring": (RING, {}),
    "uncoupled": (network([[]] * 12), {"model.equations.x0": "-c * k0 * x0"}),
    "hubs": (network([[1, 2, 3]] + [[i // 6] for i in range(1, 20)]), {"unknowns.k3": VARYING}),
    "dense": (network([range(6)] * 6), {}),
    "stages": (RING, {"anneal.scheme": "radau", "time.step": 1}),
    "overlapping totals": (RING, {"twin.every": 0.5, "measurements.sum.independent": True}),
    "groups": (
        RING,
        {
            "groups.labels": ["a", "b"],
            "time.step": 1,
            "unknowns.c": VARYING | {"each": False},
            "unknowns.k1.each": True,
        },
    ),
}


def subtrees(order):
    """Return whether each place (columns) is in each supernode's subtree (rows)."""
    within = np.arange(len(order.supernodes))[:, None] == order.owners()
    for child, parent in enumerate(order.parents):
        if parent != ROOT:
            assert parent > child
            within[parent] |= within[child]
    return within


@pytest.mark.parametrize("name", MODELS)
def test_a_dissection_parts_no_residual_is_counted_and_its_factor_solves(name, monkeypatch):
    monkeypatch.setattr(dissection, "LEAF", 12)
    posterior = Posterior.collocation(inputs(*MODELS[name]).problem, 10.0)
    compiled = posterior.terms.whole
    layout = compiled.layout
    random = np.random.default_rng(0)
    at = posterior.linearise(layout.span[0] + layout.range * random.random(layout.size))
    pattern = compiled.pattern()
    uses = csr_array((np.ones(len(pattern.columns)), pattern.columns, pattern.starts))
    uses.resize(uses.shape[0], layout.size)

    order = compiled.elimination = nested_dissection(layout, pattern)
    assert len(order.supernodes) > 3
    assert sorted(np.concatenate(order.supernodes)) == list(range(layout.size))
    within = subtrees(order)
    is_above = within[order.owners()]  # the row's place is above the column's, or beside it
    joined = (uses.T @ uses).toarray() > 0
    assert (is_above | is_above.T)[joined].all()
    pivots, fronts = order.fronts(pattern)
    np.testing.assert_array_equal(fronts - pivots, ((within @ joined) & ~within).sum(axis=1))

    jacobian = at.jacobian.toarray()[:, layout.free]
    diagonal, right = random.uniform(1, 2, (2, layout.free.sum()))
    factor = TiledFactor(compiled)
    assert factor.factorise(at, diagonal, 0)
    expected = np.linalg.solve(jacobian.T @ jacobian + np.diag(diagonal), right)
    np.testing.assert_allclose(factor.solve(right), expected, rtol=1e-8, atol=1e-11)


def test_a_small_model_keeps_time_order_whose_fronts_are_two_nodes_and_the_border():
    compiled = Posterior.collocation(inputs(RING, {"measurements.sum": False}).problem).terms.whole
    order = compiled.elimination
    assert np.concatenate(order.supernodes).tolist() == list(range(compiled.layout.size))
    pivots, fronts = order.fronts(compiled.pattern())
    assert pivots.tolist() == [20] * 17 + [21]
    assert fronts.tolist() == [61] * 16 + [41, 21]


@pytest.fixture(scope="module")
def towns():
    changes = {"model.indices.i.count": 90, "time.stop": 24, "time.step": 1}
    return inputs(INPUTS / "patches.toml", changes).problem


def test_a_ring_of_towns_is_dissected_and_only_its_shared_unknown_must_come_last(towns):
    compiled = Posterior.collocation(towns).terms.whole
    layout = compiled.layout
    pattern = compiled.pattern()
    order = compiled.elimination
    assert order.operations(pattern) < time_order(layout).operations(pattern) / 10
    static = dict(zip(towns.static_labels, layout.static, strict=True))
    last = [label for label, place in static.items() if place in order.supernodes[-1]]
    assert "c" in last
    assert len(last) < 10
    again = nested_dissection(layout, pattern)
    assert all(map(np.array_equal, order.supernodes, again.supernodes))


def test_the_outline_of_a_local_model_is_near_its_counts(towns):
    compiled = Posterior.collocation(towns).terms.whole
    outline = Outline(compiled.layout)
    assert 0.85 < outline.factor / compiled.tiling().size < 1.5
    assert outline.entries == pytest.approx(compiled.gram.count, rel=0.3)
    assert outline.nonzeros == pytest.approx(len(compiled.pattern().columns), rel=0.3)


def test_only_terms_of_one_structure_share_a_factor():
    changes = [{}, {"measurements.x0.sigma": 2}, {"measurements.x0.of": "x2"}]
    changes.append({"states.x1.initial": 1})
    problems = [inputs(RING, change).problem for change in changes]
    first, *others = [hessian_factor(Posterior.collocation(p).terms.whole) for p in problems]
    assert [other is first for other in others] == [True, False, False]


@pytest.mark.parametrize("source", [INPUTS / "patches.toml", network([[]] * 101)])
def test_a_large_model_has_the_banded_solver_by_default(source):
    assert with_solver(document(source)).table("anneal").text("solver") == "banded"
