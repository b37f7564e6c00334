"""Each route of a spatial filter against dense algebra."""

import pickle

import numpy as np
import pytest
from networks import attachment, standardised, weights
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from spcore import Weights
from spcore.exceptions import InputError, ParameterSpaceError
from spcore.linalg import Analysis, SpatialFilter, analyze
from spcore.linalg.sparse import fill
from spcore.linalg.sparse.products import radius_bounds, sparse_product

EXACT = {
    "distance": "spectrum",
    "raw distance": "spectrum",
    "skewed distance": "dense",
    "groups": "groups",
    "raw groups": "groups",
    "scaled groups": "groups",
    "network": "supernodal",
    "directed network": "supernodal",
}
NETWORKS = ["network", "raw network", "directed network", "citations"]


def dense_multipliers(z, matrices, other):
    inverses = [z, *(z @ w @ z for w in matrices)]
    channels = np.eye(len(z)), matrices[0], other
    return np.array([[np.diag(one @ d) for one in inverses] for d in channels]).mT


def edges_of(w):
    values = np.linalg.eigvals(w)
    real = values.real[np.abs(values.imag) < 1e-9]
    return 1 / real.min(), 1 / real.max()


@pytest.mark.parametrize("delta", [0.0, 0.6, -0.8])
@pytest.mark.parametrize(("kind", "route"), EXACT.items())
def test_exact_routes(kind, route, delta):
    n = 120
    w, other, b = weights(kind, n), weights("directed network", n, 1), np.eye(n)[:, :9] + 1
    spatial, sigma = SpatialFilter(w), np.random.default_rng(0).uniform(0.2, 2, n)
    assert spatial.route == route
    factor, second = spatial.factor(delta), spatial.factor(0.3).resolvent
    z, h = np.linalg.inv(np.eye(n) - delta * w), w @ np.linalg.inv(np.eye(n) - 0.3 * w)
    g, resolvent, s = w @ z, factor.resolvent, np.diag(sigma)
    durbin = [sparse.csr_array(w), sparse.csr_array(other)]
    for found, expected in [
        (factor.logdet, -np.linalg.slogdet(z)[1]),
        (factor.solve(b), z @ b),
        (factor.solve(b, transpose=True), z.T @ b),
        (resolvent.apply(b)[0], g @ b),
        (resolvent.apply(b, True)[0], g.T @ b),
        (factor.traces()[0], g.trace()),
        (factor.diagonals()[0], g.diagonal()),
        (factor.cross_traces()[0, 0], np.trace(g @ g)),
        (factor.gram_traces()[0, 0], np.trace(g.T @ g)),
        (resolvent.chain_traces(second, sigma), [np.trace(s @ g @ h), np.trace(s @ g @ s @ h)]),
        (resolvent.outer_trace(second, sigma), np.trace(s @ g @ s @ h.T)),
        (resolvent.multipliers(durbin, True), dense_multipliers(z, [w], other)),
        (factor.inverse().values, z[spatial.analysis.rows, spatial.analysis.indices]),
    ]:
        assert_allclose(found, expected, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("kind", [*EXACT, "raw network"])
def test_exact_routes_know_their_space(kind):
    w = weights(kind, 120)
    assert_allclose(SpatialFilter(w).bounds(), edges_of(w), rtol=1e-9)
    for edge in edges_of(w):
        spatial = SpatialFilter(w)
        assert np.isfinite(spatial.factor(0.999 * edge).logdet)
        with pytest.raises(ParameterSpaceError):
            spatial.factor(1.001 * edge)


@pytest.mark.parametrize("fault", ["missing", "unequal", "diagonal", "across"])
def test_nearly_groups_are_not_taken_for_groups(fault):
    w = weights("groups", 120)
    big = np.flatnonzero((w > 0).sum(axis=1) == 39)
    i, j, outsider = big[5], big[9], np.setdiff1d(np.arange(120), big)[-1]
    w[i, j] *= 1.000001 if fault == "unequal" else 0
    if fault in ("diagonal", "across"):
        w[i, i if fault == "diagonal" else outsider] = w[j, i]
    spatial = SpatialFilter(w)
    assert spatial.route != "groups"
    assert_allclose(spatial.factor(0.5).logdet, np.linalg.slogdet(np.eye(120) - w / 2)[1])


@pytest.mark.parametrize(
    ("kinds", "delta"),
    [
        (["network"], [0.6]),
        (["network"], [-1.1]),
        (["raw network"], [0.7]),
        (["directed network"], [0.8]),
        (["citations"], [1.5]),
        (["raw network", "raw network"], [0.4, -0.3]),
        (["network", "directed network"], [0.5, 0.3]),
    ],
)
def test_probes_read_dense_algebra_within_their_stated_error(kinds, delta):
    n, delta = 300, np.array(delta)
    matrices = [weights(kind, n, seed) for seed, kind in enumerate(kinds)]
    spatial, other = (
        SpatialFilter(matrices).with_probes(60, exact=False),
        weights("citations", n, 7),
    )
    assert (spatial.route, spatial.draws) == ("iterative", 64)
    factor, z = spatial.factor(delta), np.linalg.inv(np.eye(n) - np.tensordot(delta, matrices, 1))
    g, resolvent = np.array([w @ z for w in matrices]), factor.resolvent

    b = np.random.default_rng(0).normal(size=(n, 11)) * np.r_[0, 1e-200, 1e200, np.ones(8)]
    b[:, 3], b[:, 4] = 1, np.eye(n)[0]
    sizes = np.abs(b).max(axis=0) + 1e-300
    assert_allclose(factor.solve(b) / sizes, z @ b / sizes, atol=1e-9)
    assert_allclose(factor.solve(b, transpose=True) / sizes, z.T @ b / sizes, atol=1e-8)

    def agree(found, expected, noise):
        assert (np.abs(found - expected) <= 4.5 * np.linalg.norm(noise, axis=0) + 1e-9).all()

    sigma = np.random.default_rng(1).uniform(0.2, 2, n)
    agree(factor.logdet, -np.linalg.slogdet(z)[1], resolvent.logdet_noise())
    agree(factor.traces(), np.einsum("kii->k", g), resolvent.noise())
    agree(factor.diagonals() @ sigma, np.einsum("kii,i->k", g, sigma), resolvent.noise(sigma))
    gram = np.einsum("kij,lij->kl", g, g)
    assert_allclose(factor.gram_traces(), gram, atol=0.2 * gram.max())
    assert_allclose(factor.cross_traces(), np.einsum("kij,lji->kl", g, g), atol=0.15 * gram.max())
    readings = sigma @ resolvent.multiplier_readings(
        list(map(sparse.csr_array, [matrices[0], other]))
    )
    mean = readings.mean(axis=0)
    agree(mean, sigma @ dense_multipliers(z, matrices, other), (readings - mean) / np.sqrt(240))

    # A search needs the gradient of the very function that it climbs.
    step = 1e-4 * np.eye(len(delta))[-1]
    slope = (spatial.factor(delta + step).logdet - spatial.factor(delta - step).logdet) / 2e-4
    assert_allclose(-slope, factor.traces()[-1], rtol=1e-5, atol=1e-4)
    again = pickle.loads(pickle.dumps(spatial)).factor(delta)
    assert_array_equal(again.diagonals(), factor.diagonals())


@pytest.mark.parametrize("kind", NETWORKS)
def test_the_space_of_a_network_needs_no_factor(kind, monkeypatch):
    w = weights(kind, 520)
    spatial = SpatialFilter(w).with_probes(exact=False)
    monkeypatch.setattr(spatial.analysis, "cholesky", None)
    monkeypatch.setattr(spatial.analysis, "lu", None)
    if kind == "citations":
        assert spatial.bounds() == (-np.inf, np.inf)
        return
    edges = edges_of(w)
    assert_allclose(spatial.bounds(), edges, rtol=1e-7)
    for edge in edges:
        x = spatial.factor(0.999 * edge).solve(np.ones(520))
        assert_allclose(x - 0.999 * edge * (w @ x), 1, atol=1e-7)
        assert not spatial.contains(1.001 * edge)


def test_the_space_of_two_networks():
    first, second = weights("directed network", 420), weights("raw network", 420, 1)
    spatial = SpatialFilter([first, second]).with_probes(exact=False)
    for a, b in [(0.7, 0.2), (0.8, 0.5), (-0.9, -0.4), (1.1, -0.4), (-1.2, 0.9)]:
        assert spatial.contains([a, b]) == (edges_of(a * first + b * second)[1] > 1)


def test_only_large_networks_are_simulated(monkeypatch):
    links, points = attachment(8000), np.random.default_rng(0).random((8000, 2))
    maps = [Weights.lattice(90, 90, torus=True).sparse, Weights.knn(points, 12).sparse]
    for w in [*maps, attachment(8000, links=1), links[:3000, :3000]]:
        assert SpatialFilter(w).with_probes().draws == 0
    network = SpatialFilter(links)
    assert network.route == "supernodal"
    assert network.with_probes().route == "iterative"
    assert network.with_probes().with_probes(exact=True).route == "supernodal"
    # Beyond this order the prediction first looks at a contracted graph.
    monkeypatch.setattr(fill, "_ORDERED_WHOLE", 0)
    monkeypatch.setattr(fill, "_ORDERED_WITH_HUBS", 0)
    assert not any(fill.fills_in(analyze(w)) for w in maps)
    assert fill.fills_in(Analysis(attachment(8000, links=5), planner=None))


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"rng": -1}, {"exact": "yes"}, {"exact": False, "places": [0, 1, 1]}]
)
def test_with_probes_checks_its_arguments(options):
    with pytest.raises(InputError):
        SpatialFilter(np.eye(3)).with_probes(**options)


def test_radius_bounds_hold_and_are_close_for_hubs():
    w, m = weights("raw network", 400), weights("raw network", 400, 1) * -3
    radius = np.linalg.eigvalsh(w).max()
    assert radius <= radius_bounds([sparse.csr_array(w)])[0] < 1.1 * radius
    bounds = radius_bounds([sparse.csr_array(w), sparse.csr_array(m)])
    assert np.abs(np.linalg.eigvalsh(w - m)).max() <= bounds.sum()
    assert_allclose(radius_bounds([sparse.csr_array(standardised(w))]), 1)


def test_products_of_full_blocks():
    rng = np.random.default_rng(0)
    a = weights("groups", 450) * rng.random((450, 450))
    b = a.T * rng.random((450, 450))
    assert_allclose(sparse_product(*map(sparse.csr_array, (a, b))).toarray(), a @ b, atol=1e-15)
