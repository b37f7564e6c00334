import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import cKDTree

from spcore.exceptions import ParameterSpaceError
from spcore.linalg import SpatialFilter


def weights(kind, n, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    nearest = cKDTree(points).query(points, 6)[1][:, 1:]
    w = sparse.csr_array((0.5 + rng.random(5 * n), nearest.ravel(), 5 * np.arange(n + 1)), (n, n))
    if kind != "nearest":
        w = w + w.T
    if kind == "symmetric":
        return w / 8
    if kind == "islands":
        keep = sparse.diags_array((np.arange(n) % 50 > 0).astype(float))
        w = keep @ w @ keep
    return sparse.csr_array(sparse.diags_array(1 / np.maximum(w.sum(axis=1), 1e-300)) @ w)


def real_eigenvalues(matrix):
    values = np.linalg.eigvals(matrix.toarray())
    return values.real[np.abs(values.imag) < 1e-9]


@pytest.mark.parametrize("n", [40, 250])
@pytest.mark.parametrize(
    ("kinds", "delta", "symmetric"),
    [
        (["symmetric"], [0.4], True),
        (["standardised"], [0.7], True),
        (["standardised"], [0.0], True),
        (["standardised"], [2e-5], True),
        (["islands"], [-1.1], True),
        (["nearest"], [-1.2], False),
        (["symmetric", "symmetric"], [0.3, -0.2], True),
        (["nearest", "standardised"], [0.8, -0.4], False),
    ],
)
def test_traces_match_dense_algebra(n, kinds, delta, symmetric):
    matrices = [weights(kind, n, seed) for seed, kind in enumerate(kinds)]
    spatial = SpatialFilter(matrices)
    assert spatial.symmetric == symmetric
    factor = spatial.factor(delta)
    s = np.eye(n) - sum(d * w.toarray() for d, w in zip(delta, matrices, strict=True))
    inverse = np.linalg.inv(s)
    g = np.array([w @ inverse for w in matrices])
    assert_allclose(factor.matrix.toarray(), s, atol=1e-15)
    assert_allclose(factor.logdet, np.linalg.slogdet(s)[1], atol=1e-10)
    assert_allclose(spatial.logdet(delta), np.linalg.slogdet(s)[1], atol=1e-10)
    assert_allclose(factor.solve(np.eye(n)), inverse, atol=1e-11)
    assert_allclose(factor.solve(np.eye(n), transpose=True), inverse.T, atol=1e-11)
    assert_allclose(factor.traces(), np.einsum("kii->k", g), atol=1e-10)
    assert_allclose(factor.diagonals(), np.einsum("kii->ki", g), atol=1e-11)
    products = np.einsum("kij,lij->kl", g, g + g.mT)
    assert_allclose(factor.resolvent.product_traces, products, rtol=1e-9)
    assert_allclose(factor.cross_traces(), np.einsum("kij,lji->kl", g, g), rtol=1e-10)
    assert_allclose(factor.gram_traces(), np.einsum("kij,lij->kl", g, g), rtol=1e-9)
    where = spatial.analysis.rows, spatial.analysis.indices
    assert_allclose(factor.inverse().values, inverse[where], atol=1e-11)
    slope = factor.inverse_derivative(matrices[0].T).values
    assert_allclose(slope, -(inverse @ (matrices[0].T @ inverse))[where], atol=1e-10)


@pytest.mark.parametrize("transposes", [(False, False), (True, True)])
def test_filters_can_share_an_analysis(transposes):
    w, m = weights("standardised", 200), weights("islands", 200, 1)
    lag = SpatialFilter(w, extra=m)
    error = SpatialFilter(m, analysis=lag.analysis)
    s, r = lag.factor(0.5), error.factor(-0.4)
    left, right = (f.solve(np.eye(200), t) for f, t in zip((s, r), transposes, strict=True))
    expected = (left @ (w @ right))[lag.analysis.rows, lag.analysis.indices]
    assert_allclose(s.inverse_product(w, r, transposes).values, expected, atol=1e-12)


@pytest.mark.parametrize("n", [60, 650])
@pytest.mark.parametrize("kind", ["symmetric", "standardised", "islands", "nearest"])
def test_bounds_are_the_reciprocal_real_eigenvalues(kind, n):
    w = weights(kind, n)
    spectrum = real_eigenvalues(w)
    edges = 1 / spectrum.min(), 1 / spectrum.max()
    assert_allclose(SpatialFilter(w).bounds(), edges, rtol=1e-8)
    for edge in edges:
        spatial = SpatialFilter(w)
        assert spatial.factor(0.999 * edge).sign == 1
        for outside in (1.001 * edge, 3 * edge, np.nan):
            assert not spatial.contains(outside)
            with pytest.raises(ParameterSpaceError):
                spatial.factor(outside)


@pytest.mark.parametrize("kind", ["standardised", "nearest"])
def test_a_unit_root_is_outside(kind):
    with pytest.raises(ParameterSpaceError):
        SpatialFilter(weights(kind, 200)).factor(1.0)


@pytest.mark.parametrize(("n", "draws"), [(50, 40), (420, 5)])
def test_space_of_several_matrices(n, draws):
    first, second = weights("nearest", n), weights("standardised", n, 1)
    spatial = SpatialFilter([first, second])
    for a, b in np.random.default_rng(0).uniform(-1.3, 1.3, (draws, 2)):
        assert spatial.contains([a, b]) == (real_eigenvalues(a * first + b * second).max() < 1)


def test_weights_without_real_eigenvalues_are_unbounded():
    assert SpatialFilter(np.triu(np.ones((4, 4)), 1)).bounds() == (-np.inf, np.inf)


def test_approximate_logdet():
    spatial = SpatialFilter(weights("nearest", 3000))
    for delta in (-0.5, 0.3, 0.8):
        value, gradient, hessian = spatial.approximate_logdet(delta)
        exact = spatial.factor(delta)
        assert_allclose(value, exact.logdet, rtol=0.02)
        up, down = (spatial.approximate_logdet(delta + step) for step in (1e-6, -1e-6))
        assert_allclose(gradient, (up[0] - down[0]) / 2e-6, rtol=1e-6)
        assert_allclose(hessian[0], (up[1] - down[1]) / 2e-6, rtol=1e-6)
