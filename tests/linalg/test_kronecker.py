import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_limits

from reference import kronecker as dense
from spcore.exceptions import ConvergenceError, InputError, ParameterSpaceError, TooLargeError
from spcore.linalg import KroneckerFilter

DELTA = np.array([0.3, 0.25, 0.15])
BEYOND_THE_BOUND = np.array([0.57, 0.62, -0.33])


@pytest.fixture(params=dense.PAIRS, ids="-".join)
def case(request):
    w, v = dense.weights(request.param[0], 19), dense.weights(request.param[1], 13)
    return KroneckerFilter(sparse.csr_array(w), v), dense.lag_matrices(w, v)


def assert_traces(found, expected, tol=1e-9):
    assert_allclose(found.traces, expected[0], rtol=tol, atol=tol)
    assert_allclose(found.cross, expected[1], rtol=tol, atol=10 * tol)
    assert_allclose(found.gram, expected[2], rtol=tol, atol=10 * tol)
    assert_allclose(found.diagonals.reshape(3, -1), expected[3], rtol=tol, atol=tol)


@pytest.mark.parametrize("transpose", [False, True])
def test_products_match_the_explicit_matrix(case, transpose):
    kf, lags = case
    lags = lags.transpose(0, 2, 1) if transpose else lags
    rng = np.random.default_rng(0)
    y, mask = rng.normal(size=(2, *kf.shape)), rng.random(kf.shape) < 0.5
    expected = np.einsum("aij,kj->aki", lags, y.reshape(2, -1)).reshape(3, *y.shape)
    assert_allclose(kf.lags(y, transpose), expected, atol=1e-14)
    for delta in (DELTA, [0.4, 0, 0], [0, 0.4, 0], [0, 0, 0.4], [0, 0, 0]):
        product = np.tensordot(delta, expected, 1)
        assert_allclose(kf.product(delta, y, transpose=transpose), product, atol=1e-14)
        masked = kf.product(delta, y[0], mask=mask, transpose=transpose)
        assert_allclose(masked, product[0] * mask, atol=1e-14)
        assert_allclose(kf.apply(delta, y, transpose), y - product, atol=1e-14)


@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 33, 300])
@pytest.mark.parametrize("m", [1, 3, 4, 15, 16, 17, 70])
def test_the_product_is_right_at_every_remainder_of_its_blocks(n, m):
    rng = np.random.default_rng([n, m])
    w, v = (rng.normal(size=(k, k)) * (rng.random((k, k)) < min(0.2, 5 / k)) for k in (n, m))
    y = rng.normal(size=(n, m))
    expected = DELTA[0] * w @ y + DELTA[1] * y @ v.T + DELTA[2] * w @ y @ v.T
    assert_allclose(KroneckerFilter(w, v).product(DELTA, y), expected, atol=1e-13)


@pytest.mark.parametrize("delta", [DELTA, -DELTA, [0.5, 0.3, 0.19], [0, 0, 0]], ids=str)
def test_logdet_and_solves(case, delta):
    kf, lags = case
    found = kf.logdet(delta)
    for ours, theirs in zip(found, dense.logdet(lags, delta), strict=False):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
    assert found.error == 0
    b = np.random.default_rng(1).normal(size=(2, *kf.shape)) * [[[1e9]], [[1e-9]]]
    s = dense.filter_matrix(lags, delta)
    for transpose in (False, True):
        expected = np.linalg.solve(s.T if transpose else s, b.reshape(2, -1).T).T
        error = kf.solve(delta, b, transpose=transpose).reshape(2, -1) - expected
        assert (np.abs(error).max(axis=1) < 1e-10 * np.abs(expected).max(axis=1)).all()


def test_logdet_derivatives_match_finite_differences():
    kf = KroneckerFilter(dense.weights("nearest", 150), dense.weights("contiguity", 90))
    at = kf.logdet(DELTA)
    for a, step in enumerate(1e-5 * np.eye(3)):
        up, down = kf.logdet(DELTA + step), kf.logdet(DELTA - step)
        assert at.gradient[a] == pytest.approx((up.value - down.value) / 2e-5, rel=1e-7)
        assert_allclose(at.hessian[a], (up.gradient - down.gradient) / 2e-5, rtol=1e-7)


@pytest.mark.parametrize("delta", [DELTA, [-0.4, 0.3, -0.2], [0, 0, 0]], ids=str)
def test_traces_with_and_without_effects(case, delta):
    kf, lags = case
    plain = dense.traces(lags, delta)
    demeaned = dense.traces(lags, delta, dense.effects_projector(np.ones(kf.shape, bool)))
    assert_traces(kf.traces(delta), plain)
    assert_traces(kf.traces(delta, demean=True), demeaned)
    assert_allclose(kf.effect_traces(delta), plain[0] - demeaned[0], atol=1e-9)
    inverse = np.linalg.inv(dense.filter_matrix(lags, delta))
    assert_allclose(kf.inverse_diagonal(delta).ravel(), inverse.diagonal(), rtol=1e-10)


@pytest.mark.parametrize(
    ("kinds", "delta"),
    [
        (("nearest", "nearest"), BEYOND_THE_BOUND),
        (("shares", "shares"), [0.9, 0.9, -0.85]),
        (("shares", "nearest"), [-1.3, 0.1, 0.1]),
        (("nearest", "nearest"), [0.4, 0.4, 0.199]),
        (("contiguity", "binary"), [0.9999, 0, 0]),
        (("cycle", "shares"), [0.5, 0.3, 0.1999]),
        (("chain", "chain"), [0.7, 0.6, 0.1]),
    ],
    ids=str,
)
def test_traces_and_solves_at_extreme_coefficients(kinds, delta):
    w, v = dense.weights(kinds[0], 19), dense.weights(kinds[1], 13)
    kf, lags = KroneckerFilter(w, v), dense.lag_matrices(w, v)
    assert_traces(kf.traces(delta), dense.traces(lags, delta), tol=1e-7)
    b = np.random.default_rng(2).normal(size=kf.shape)
    assert_allclose(kf.apply(delta, kf.solve(delta, b)), b, atol=1e-8)


@pytest.mark.parametrize("kind", ["contiguity", "nearest", "islands", "shares", "chain", "signed"])
def test_traces_of_many_places_come_from_polynomials(kind):
    w, v = dense.weights(kind, 200), dense.weights("cycle", 3)
    projector = dense.effects_projector(np.ones((200, 3), bool))
    expected = dense.traces(dense.lag_matrices(w, v), DELTA / 2, projector)
    assert_traces(KroneckerFilter(w, v).traces(DELTA / 2, demean=True), expected)


def test_the_direct_solve_takes_over_when_iteration_fails(case, monkeypatch):
    def fail(*args):
        raise ConvergenceError

    monkeypatch.setattr("spcore.linalg.kronecker.whole.solve_iteratively", fail)
    kf, _ = case
    b = np.random.default_rng(3).normal(size=(2, *kf.shape))
    assert_allclose(kf.apply(DELTA, kf.solve(DELTA, b, transpose=True), True), b, atol=1e-12)


@pytest.mark.parametrize("kinds", [("contiguity", "binary"), ("shares", "cycle")], ids="-".join)
def test_regions_follow_the_eigenvalues_of_the_explicit_matrix(kinds):
    w, v = dense.weights(kinds[0], 8), dense.weights(kinds[1], 5)
    kf, lags = KroneckerFilter(w, v), dense.lag_matrices(w, v)
    seen = set()
    for delta in np.random.default_rng(4).normal(size=(200, 3)) * 0.6:
        a = np.tensordot(delta, lags, 1)
        values = np.linalg.eigvals(a)
        radius = np.abs(values).max()
        assert kf.spectral_radius(delta) == pytest.approx(radius)
        assert abs(kf.dominant_mode(delta) @ delta) == pytest.approx(radius)
        assert kf.contraction_bound(delta) == pytest.approx(np.abs(a).sum(axis=1).max())
        assert kf.is_stable(delta) == (radius < 1)
        assert kf.contains(delta) == (values.real.max() < 1)
        seen.add((kf.is_stable(delta), kf.contains(delta)))
    assert len(seen) == 3


def test_symmetric_similarity_gives_a_real_spectrum():
    w = dense.weights("islands", 40)
    axis = KroneckerFilter(w).destination
    assert axis.symmetric
    assert_allclose(np.sort(axis.eigenvalues), np.sort(np.linalg.eigvals(w).real), atol=1e-12)
    assert not KroneckerFilter(dense.weights("nearest", 40)).destination.symmetric


@pytest.mark.parametrize("delta", [[0.5, 0.5, 0], [1.2, 0, 0], [np.nan, 0, 0]], ids=str)
def test_coefficients_outside_the_space_are_refused(delta):
    kf = KroneckerFilter(dense.weights("contiguity", 9))
    assert not kf.contains(delta) and not kf.is_stable(delta)
    for method in (kf.logdet, kf.traces, lambda d: kf.solve(d, np.ones(kf.shape))):
        with pytest.raises(ParameterSpaceError, match="outside the parameter space"):
            method(delta)


def test_awkward_arrays_are_accepted_and_left_alone():
    w = dense.weights("nearest", 20)
    entries = sparse.coo_array(w)
    halves = sparse.coo_array((np.tile(entries.data / 2, 2), np.tile(entries.coords, 2)), w.shape)
    y = np.arange(800).reshape(20, 40)[:, ::-2]
    y.flags.writeable = False
    expected = KroneckerFilter(w).product(DELTA, y.astype(float))
    for weights in (halves, sparse.csc_matrix(w), w.tolist()):
        assert_allclose(KroneckerFilter(weights).product(DELTA, y), expected)
    assert halves.nnz == 2 * entries.nnz
    assert KroneckerFilter(w).solve(DELTA, np.empty((0, 20, 20))).shape == (0, 20, 20)


def test_bad_input_is_named():
    w = dense.weights("nearest", 20)
    kf, y = KroneckerFilter(w), np.ones((20, 20))
    corrupt = sparse.csr_array(w)
    corrupt.indices[3] = 99
    for error, message, call in [
        (InputError, "square", lambda: KroneckerFilter(w[:5])),
        (InputError, "origin weights hold NaN", lambda: KroneckerFilter(w, w * np.nan)),
        (InputError, "corrupt", lambda: KroneckerFilter(corrupt)),
        (InputError, "3 coefficients", lambda: kf.product([0.1, 0.2], y)),
        (InputError, "NaN", lambda: kf.product([np.nan, 0, 0], y)),
        (InputError, "20 destinations", lambda: kf.lags(y[:5])),
        (TypeError, "real numbers", lambda: kf.lags(y * 1j)),
        (TypeError, "booleans", lambda: kf.product(DELTA, y, mask=y)),
        (InputError, "mask has shape", lambda: kf.product(DELTA, y, mask=y[0] > 0)),
        (InputError, "separate", lambda: kf.product(DELTA, y, out=y)),
        (InputError, "NaN", lambda: kf.solve(DELTA, y * np.inf)),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_a_spectrum_too_large_for_memory_is_refused(monkeypatch):
    kf = KroneckerFilter(dense.weights("distance", 200))
    monkeypatch.setenv("SPCORE_MEMORY_GB", "0.0001")
    with pytest.raises(TooLargeError, match="spectrum"):
        kf.logdet(DELTA)


def test_a_pickle_keeps_the_spectrum_and_drops_the_rest():
    kf = KroneckerFilter(dense.weights("nearest", 100))
    expected = kf.traces(DELTA)
    stored = pickle.dumps(kf)
    copy = pickle.loads(stored)
    assert len(stored) < 20_000
    assert copy.origin is copy.destination
    assert_array_equal(copy.traces(DELTA).gram, expected.gram)


def test_threads_do_not_change_results():
    w = dense.weights("nearest", 400)
    y = np.random.default_rng(5).normal(size=w.shape)

    def compute(kf):
        return kf.product(DELTA, y), kf.solve(DELTA, y), kf.logdet(DELTA).hessian

    with threadpool_limits(1, "openmp"):
        expected = compute(KroneckerFilter(w))
    with threadpool_limits(3, "openmp"):
        results = [compute(KroneckerFilter(w))]
    with ThreadPoolExecutor(2) as pool:
        results += pool.map(compute, 2 * [KroneckerFilter(w)])
    for result in results:
        for ours, theirs in zip(result, expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-13, atol=1e-13)
