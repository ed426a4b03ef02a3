"""The sparse factor against dense algebra, in any order of elimination and with rigid rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from hpcva.kernels.assembly_tree import AssemblyTree
from hpcva.posterior.elimination import nested_dissection, time_order
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.shooting import Shooting
from hpcva.posterior.square_root_factor import FAINT, SquareRootFactor
from hpcva.posterior.term import TermKind, is_evidence
from tests.examples.every_term import COUNTS, posterior_and_point
from tests.support import inputs

RIGID = 2.0**110


@cache
def ring(towns, initial=10, varying=False):
    """An epidemic in a ring of weakly coupled towns, and a run of it."""
    equations = {}
    for i in range(towns):
        force = f"b{i} * S{i} * (I{i} + c * (I{(i - 1) % towns} + I{(i + 1) % towns})) / 1000"
        equations |= {f"S{i}": f"-{force}", f"I{i}": f"{force} - I{i} / 5"}
    document = {
        "time": {"start": 0, "stop": 12, "step": 1},
        "model": {"equations": equations},
        "states": {f"S{i}": {"initial": 1000, "bounds": [0, 1000]} for i in range(towns)}
        | {
            f"I{i}": {"initial": np.array(initial).tolist(), "bounds": [0, 1000]}
            for i in range(towns)
        },
        "unknowns": {name: {"bounds": [0, 1]} for name in ["c", *(f"b{i}" for i in range(towns))]},
        "measurements": {f"I{i}": {"sigma": 3} for i in range(towns)},
    }
    if varying:
        rate = {"bounds": [0, 1], "varying": True, "slope": 0.03}
        document["unknowns"] |= {f"b{i}": rate for i in range(towns)}
    frame = pd.DataFrame({"t": [2, 5, 8, 12]} | {f"I{i}": 50.0 for i in range(towns)})
    shooting = Shooting.of(inputs(document, {}, frame).problem)
    layout = shooting.layout
    z = (layout.lower + layout.upper) / 2
    rates = layout.positions([f"b{i}" for i in range(towns)], layout.nodes.shown)
    z[rates] = np.linspace(0.3, 0.6, towns)
    z[layout.static[0]] = 0.01
    return shooting, inputs(document, {}, frame).problem, shooting.simulate(z).z


def supernodes_in(order, compiled):
    layout = compiled.layout
    if order == "shuffled":
        return np.array_split(np.random.default_rng(0).permutation(layout.size), 7)
    if order == "time":
        return time_order(layout).supernodes
    return nested_dissection(layout, compiled.pattern()).supernodes


def factor_in(order, posterior, jacobian, prior):
    layout = posterior.layout
    supernodes = [part[layout.free[part]] for part in supernodes_in(order, posterior.terms.whole)]
    tree = AssemblyTree(jacobian, supernodes)
    return SquareRootFactor(layout, tree, jacobian, np.full(layout.size, prior))


@pytest.mark.parametrize("order", ["time", "dissection", "shuffled"])
@pytest.mark.parametrize("example", ["ring", "every term"])
def test_all_that_the_factor_gives_is_what_a_dense_inverse_gives(example, order, monkeypatch):
    monkeypatch.setattr("hpcva.posterior.dissection.LEAF", 8)
    monkeypatch.setattr("hpcva.kernels.assembly_tree._MERGED_PIVOTS", 6)
    monkeypatch.setattr("hpcva.posterior.square_root_factor._MOST_ENTRIES", 700)
    if example == "ring":
        _, problem, z = ring(8)
        posterior = Posterior.collocation(problem, 50.0)
    else:
        posterior, z = posterior_and_point(COUNTS)
    layout = posterior.layout
    free = layout.free
    jacobian = posterior.linearise(z).jacobian
    factor = factor_in(order, posterior, jacobian, 0.5)
    scaled = (jacobian.toarray() * layout.range)[:, free]
    hessian = scaled.T @ scaled + np.eye(free.sum()) / 4
    covariance = np.zeros((len(z), len(z)))
    covariance[np.ix_(free, free)] = np.linalg.inv(hessian)
    covariance *= np.outer(layout.range, layout.range)
    close = {"rtol": 1e-7, "atol": 1e-10 * covariance.max()}

    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(hessian)[1] / 2)
    random = np.random.default_rng(0)
    anywhere = random.normal(size=(9, len(z))) * (random.random((9, len(z))) < 0.05)
    probes = np.vstack([jacobian.toarray(), anywhere, np.ones(len(z)), np.zeros(len(z))])
    sds, probe_sds = factor.deviations(csr_array(probes))
    np.testing.assert_allclose(sds**2, covariance.diagonal(), **close)
    np.testing.assert_allclose(probe_sds**2, np.vecdot(probes @ covariance, probes), **close)
    np.testing.assert_allclose(factor.solve(anywhere.T), covariance @ anywhere.T, **close)
    places = np.r_[layout.static, 0, layout.path_size - 1, 5]
    among = covariance[np.ix_(places, places)]
    np.testing.assert_allclose(factor.sds(places) ** 2, among.diagonal(), **close)
    np.testing.assert_allclose(factor.covariance_at(places), among, **close)
    root = factor.departures(places, np.eye(len(z)).__getitem__, len(z))
    np.testing.assert_allclose(root @ root.T, among, **close)


def sds_of_reduced_problem(layout, by_unknowns, sensitivities):
    """The SDs of the deciding unknowns, and then of what has these sensitivities to them."""
    ranges = layout.range[layout.deciding]
    rows = np.vstack([by_unknowns * ranges, FAINT * np.eye(len(ranges))])
    root = ranges[:, None] * np.linalg.inv(np.linalg.qr(rows, "r"))
    return np.linalg.norm(np.vstack([root, sensitivities @ root]), axis=1)


@pytest.mark.parametrize("order", ["time", "dissection", "shuffled"])
@pytest.mark.parametrize(
    "example", [(40,), (24, (1, 19)), (8, 10, True)], ids=["known start", "free start", "varying"]
)
def test_rigid_steps_give_the_sds_of_the_problem_without_its_states(example, order, monkeypatch):
    """A town's rate acts on far towns by less than rounding, and so is no pivot of their steps."""
    monkeypatch.setattr("hpcva.posterior.dissection.LEAF", 30)
    _, problem, z = ring(*example)
    posterior = Posterior.collocation(problem, RIGID * problem.natural_precision)
    layout = posterior.layout
    at = posterior.linearise(z)
    steps = at.rows(term for term in at.terms if term.kind is TermKind.MODEL).toarray()
    data = at.rows(term for term in at.terms if term.kind is not TermKind.MODEL).toarray()
    states = np.setdiff1d(np.flatnonzero(layout.free), layout.deciding)
    sensitivities = -np.linalg.solve(steps[:, states], steps[:, layout.deciding])
    reduced = data[:, layout.deciding] + data[:, states] @ sensitivities
    factor = factor_in(order, posterior, at.jacobian, FAINT)
    np.testing.assert_allclose(
        factor.sds(np.r_[layout.deciding, states]),
        sds_of_reduced_problem(layout, reduced, sensitivities),
        rtol=1e-7,
    )


def test_shootings_factor_agrees_with_its_reduced_jacobian():
    shooting, _, z = ring(8)
    layout = shooting.layout
    reduced = shooting.jacobian(shooting.at_states(z))
    expected = sds_of_reduced_problem(layout, reduced, np.empty((0, len(layout.deciding))))
    factor = shooting.linearise(z).factor(scale=is_evidence)
    np.testing.assert_allclose(factor.sds(layout.deciding), expected, rtol=1e-5)
