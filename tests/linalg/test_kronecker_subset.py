import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from reference import kronecker as dense
from spcore.exceptions import InputError, ParameterSpaceError
from spcore.linalg import KroneckerFilter

DELTA = np.array([0.3, 0.25, 0.15])
ROUTES = ["complement", "sparse", "series"]


def build(kinds, shape=(17, 12), share=0.7):
    w, v = dense.weights(kinds[0], shape[0]), dense.weights(kinds[1], shape[1])
    mask = np.random.default_rng(0).random(shape) < share
    return KroneckerFilter(w, v), mask, dense.lag_matrices(w, v, mask)


def projector_on_tables(matrix, mask):
    def project(tables):
        projected = np.zeros(tables.shape)
        projected[:, mask] = tables[:, mask] @ matrix
        return projected

    return project


@pytest.mark.parametrize("kinds", dense.PAIRS, ids="-".join)
@pytest.mark.parametrize("route", ["complement", "sparse"])
def test_exact_routes_match_the_explicit_submatrix(kinds, route):
    kf, mask, lags = build(kinds)
    subset = kf.restrict(mask, route=route)
    assert (subset.route, subset.size) == (route, mask.sum())
    for delta in (DELTA, [-0.5, 0.2, 0.25], [0, 0, 0]):
        found = subset.logdet(delta)
        for ours, theirs in zip(found, dense.logdet(lags, delta), strict=False):
            assert_allclose(ours, theirs, rtol=1e-9, atol=1e-8)
        assert found.error == 0


@pytest.mark.parametrize("kinds", dense.PAIRS, ids="-".join)
def test_the_series_is_within_its_stated_error(kinds):
    kf, mask, lags = build(kinds)
    found = kf.restrict(mask, route="series").refined().refined().logdet(DELTA)
    value, gradient, hessian = dense.logdet(lags, DELTA)
    assert abs(found.value - value) <= 4 * found.error + 1e-12
    assert (np.abs(found.gradient - gradient) <= 4 * found.gradient_error + 1e-12).all()
    assert_allclose(found.hessian, hessian, atol=0.03 * max(np.abs(hessian).max(), 20))


def test_the_stated_error_of_the_series_is_its_spread_over_seeds():
    kf, mask, lags = build(("nearest", "shares"))
    draws = [kf.restrict(mask, route="series", rng=seed).logdet(DELTA) for seed in range(100)]
    value, gradient, _ = dense.logdet(lags, DELTA)
    errors = np.array([[draw.value - value, *(draw.gradient - gradient)] for draw in draws])
    stated = np.array([[draw.error, *draw.gradient_error] for draw in draws])
    assert_allclose((errors**2).mean(axis=0) ** 0.5, (stated**2).mean(axis=0) ** 0.5, rtol=0.25)


@pytest.mark.parametrize("route", ROUTES)
def test_the_gradient_is_that_of_the_value(route):
    kf, mask, _ = build(("nearest", "shares"))
    subset, delta = kf.restrict(mask, route=route), np.array([0.57, 0.62, -0.33])
    slopes = [
        (subset.logdet(delta + step).value - subset.logdet(delta - step).value) / 2e-4
        for step in 1e-4 * np.eye(3)
    ]
    assert_allclose(subset.logdet(delta).gradient, slopes, rtol=1e-5)


@pytest.mark.parametrize("route", ROUTES)
def test_the_approximation_is_exact_to_second_order(route):
    kf, mask, lags = build(("signed", "signed"))
    found = kf.restrict(mask, route=route).approximate_logdet(np.zeros(3))
    for ours, theirs in zip(found, dense.logdet(lags, np.zeros(3)), strict=False):
        assert_allclose(ours, theirs, atol=1e-10)


def test_the_complement_is_the_same_in_slabs(monkeypatch):
    kf, mask, lags = build(("nearest", "contiguity"))
    monkeypatch.setattr("spcore.linalg.kronecker.block._SLAB_NUMBERS", 1)
    monkeypatch.setattr("spcore.linalg.kronecker.block._KEPT_NUMBERS", 0)
    found = kf.restrict(mask, route="complement").logdet(DELTA)
    for ours, theirs in zip(found, dense.logdet(lags, DELTA), strict=False):
        assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kinds", [("nearest", "contiguity"), ("shares", "signed")], ids="-".join)
@pytest.mark.parametrize("delta", [DELTA, [0.57, 0.62, -0.33]], ids=str)
def test_solves(route, kinds, delta):
    kf, mask, lags = build(kinds)
    b = np.where(mask, np.random.default_rng(1).normal(size=(2, *mask.shape)), np.nan)
    s, subset = dense.filter_matrix(lags, delta), kf.restrict(mask, route=route)
    for transpose in (False, True):
        x = subset.solve(delta, b, transpose=transpose)
        assert_allclose(x[:, mask] @ (s if transpose else s.T), b[:, mask], atol=1e-10)
        assert not x[:, ~mask].any()
    assert_allclose(subset.solve(delta, b[0], transpose=True), x[0], atol=1e-10)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("simulated", [False, True])
def test_traces(route, effects, simulated, monkeypatch):
    kf, mask, lags = build(("nearest", "signed"))
    if simulated:
        monkeypatch.setattr("spcore.linalg.kronecker.subset._DENSE_CELLS", 0)
        monkeypatch.setattr("spcore.linalg.kronecker.subset._PROBED_CELLS", 200_000)
    matrix = dense.effects_projector(mask) if effects else None
    project = projector_on_tables(matrix, mask) if effects else None
    found = kf.restrict(mask, route=route).traces(DELTA, project=project)
    traces, cross, gram, diagonals = dense.traces(lags, DELTA, matrix)
    assert (found.error > 0) == simulated
    # One probe of a matrix of rank one, the worst case, has a relative spread of √2.
    assert found.error < np.sqrt(2 / 980)
    scale = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    tol = 4 * found.error + 1e-12
    assert (np.abs(found.gram - gram) < tol * scale).all()
    assert (np.abs(found.cross - cross) < tol * scale).all()
    assert (np.abs(found.traces - traces) < tol * gram.diagonal()).all()
    assert_allclose(found.diagonals[:, mask], diagonals, atol=2 * tol)
    assert not found.diagonals[:, ~mask].any()


def test_the_route_is_chosen_by_cost():
    nearest = KroneckerFilter(dense.weights("nearest", 300))
    shares = KroneckerFilter(dense.weights("shares", 300))
    draws = np.random.default_rng(2).random(nearest.shape)
    assert nearest.restrict(draws < 2).route == "spectral"
    assert nearest.restrict(draws < 0.995).route == "complement"
    assert nearest.restrict(draws < 0.04).route == "sparse"
    assert shares.restrict(draws < 0.005).route == "sparse"
    assert nearest.restrict(draws < 0.5).route == "series"
    assert shares.restrict(draws < 0.5).route == "series"


@pytest.mark.parametrize("route", ROUTES)
def test_routes_agree_on_a_whole_table(route):
    kf, _, _ = build(("nearest", "contiguity"))
    found = kf.restrict(np.ones(kf.shape, bool), route=route).logdet(DELTA)
    assert abs(found.value - kf.logdet(DELTA).value) < 4 * found.error + 1e-10


@pytest.mark.parametrize("route", ROUTES)
def test_a_subset_pickles_and_refuses_explosive_coefficients(route):
    kf, mask, _ = build(("nearest", "contiguity"))
    subset = kf.restrict(mask, route=route)
    value = subset.logdet(DELTA).value
    assert pickle.loads(pickle.dumps(subset)).logdet(DELTA).value == pytest.approx(value, rel=1e-13)
    for delta in ([1.5, 1.5, 0], [np.nan, 0, 0]):
        with pytest.raises(ParameterSpaceError):
            subset.logdet(delta)


def test_a_divergent_series_is_refused():
    kf, mask, _ = build(("contiguity", "contiguity"), share=0.95)
    assert kf.contains([-0.7, -0.7, -0.5])
    with pytest.raises(ParameterSpaceError, match="does not converge"):
        kf.restrict(mask, route="series").logdet([-0.7, -0.7, -0.5])


def test_bad_masks_and_routes_are_named():
    kf, mask, _ = build(("nearest", "contiguity"))
    with pytest.raises(InputError, match="no cell"):
        kf.restrict(mask & False)
    with pytest.raises(InputError, match="route must be"):
        kf.restrict(mask, route="fast")
    with pytest.raises(InputError, match="mask has shape"):
        kf.restrict(mask.T)


def odd_weights(rng):
    """Small weights that may be symmetric, triangular, binary or signed, in any unit."""
    n = rng.integers(1, 11)
    w = rng.random((n, n)) * (rng.random((n, n)) < rng.choice([0.1, 0.25, 0.6]))
    shapes = [w, w + w.T, np.triu(w), 1.0 * (w > 0), w * rng.normal(size=w.shape), np.eye(n)]
    return shapes[rng.integers(len(shapes))] * rng.choice([1, 1e-6, 1e6])


@pytest.mark.parametrize("seed", range(40))
def test_exact_routes_on_odd_weights(seed):
    rng = np.random.default_rng(seed)
    w, v = odd_weights(rng), odd_weights(rng)
    mask = rng.random((len(w), len(v))) < 0.7
    mask[0, 0] = True
    norms = np.abs(dense.lag_matrices(w, v)).sum(axis=2).max(axis=1)
    norms[norms == 0] = 1
    delta = 0.95 * rng.dirichlet(np.ones(3)) * rng.choice([-1, 1], 3) / norms
    value, _, hessian = dense.logdet(dense.lag_matrices(w, v, mask), delta)
    units = np.outer(norms, norms)
    for route in ("complement", "sparse"):
        found = KroneckerFilter(w, v).restrict(mask, route=route).logdet(delta)
        assert found.value == pytest.approx(value, abs=1e-9)
        assert_allclose(found.hessian / units, hessian / units, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("kind", ["contiguity", "nearest"])
def test_the_complement_with_many_places(kind):
    kf, mask, lags = build((kind, "cycle"), (200, 3), share=0.9)
    found = kf.restrict(mask, route="complement").logdet(DELTA / 2)
    for ours, theirs in zip(found, dense.logdet(lags, DELTA / 2), strict=False):
        assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize("kinds", [("nearest", "shares"), ("cycle", "nearest")], ids="-".join)
@pytest.mark.parametrize("gap", [1e-2, 1e-4])
def test_the_complement_at_the_edge_of_the_stable_region(kinds, gap):
    """The poles of log |S| and log |Z| cancel, so each derivative loses a factor of 1/gap."""
    kf, mask, lags = build(kinds)
    delta = (1 - gap) * DELTA / DELTA.sum()
    found = kf.restrict(mask, route="complement").logdet(delta)
    for order, expected in enumerate(dense.logdet(lags, delta)):
        assert_allclose(found[order], expected, rtol=0, atol=1e-14 / gap ** (order + 1))
