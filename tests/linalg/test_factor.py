"""Every back end against plain dense algebra."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import cKDTree
from threadpoolctl import threadpool_limits

from spcore.exceptions import FactorizationError, InputError, TooLargeError
from spcore.linalg import analyze, factorize, logdet


def neighbours(n, k, rng):
    points = rng.random((n, 2))
    nearest = cKDTree(points).query(points, k + 1)[1][:, 1:]
    return sparse.csr_array((rng.normal(size=n * k), nearest.ravel(), k * np.arange(n + 1)), (n, n))


def scattered(n, density, rng):
    return sparse.csr_array(rng.normal(size=(n, n)) * (rng.random((n, n)) < density))


def with_hub(n, rng):
    matrix = sparse.lil_array(neighbours(n, 3, rng))
    matrix[[5]] = rng.normal(size=n)
    return matrix.tocsr()


SHAPES = {
    "one": lambda rng: sparse.csr_array((1, 1)),
    "diagonal": lambda rng: sparse.csr_array((40, 40)),
    "chain": lambda rng: sparse.diags_array(rng.normal(size=299), offsets=1).tocsr(),
    "neighbours": lambda rng: neighbours(600, 7, rng),
    "components": lambda rng: sparse.block_diag([neighbours(n, 4, rng) for n in (9, 150, 60)]),
    "hub": lambda rng: with_hub(300, rng),
    "filled": lambda rng: scattered(800, 0.012, rng),
}


def dominant(matrix, symmetric):
    matrix = sparse.csr_array(matrix + matrix.T if symmetric else matrix)
    return sparse.csr_array(matrix + sparse.diags_array(1.1 * abs(matrix).sum(axis=1) + 0.1))


def check(factor, analysis, matrix, rng, atol=1e-11):
    dense = matrix.toarray()
    inverse = np.linalg.inv(dense)
    sign, log_size = np.linalg.slogdet(dense)
    assert factor.sign == sign
    assert_allclose(factor.logdet, log_size, rtol=1e-12, atol=1e-11)
    assert_allclose(analysis.logdet(matrix), log_size, rtol=1e-12, atol=1e-11)
    for shape in [(), (2,), (7,), (21,), (101,)]:
        b = rng.normal(size=(len(dense), *shape))
        assert_allclose(factor.solve(b), inverse @ b, atol=atol)
        assert_allclose(factor.solve(b, transpose=True), inverse.T @ b, atol=atol)
    where = analysis.rows, analysis.indices
    assert_allclose(factor.inverse().values, inverse[where], atol=atol)
    general = analysis.matrix(rng.normal(size=analysis.nnz))
    assert_allclose(factor.inverse().diagonal(general), np.diag(general @ inverse), atol=10 * atol)
    for direction in (general, general + general.T):
        expected = -inverse @ (direction @ inverse)
        found = factor.inverse_derivative(direction).values
        assert_allclose(found, expected[where], atol=atol * max(1, np.abs(expected).max()))
    check_traces(factor, analysis, inverse, rng, atol)


def check_traces(factor, analysis, inverse, rng, atol):
    general = rng.normal(size=(3, analysis.nnz))
    for directions in (general, general + general[:, analysis.mirror]):
        g = [analysis.matrix(direction) @ inverse for direction in directions]
        first, second = factor.decomposition.traces(directions, [(0, 0), (1, 2), (2, 1)])
        size = atol * max(1, *(np.sum(one**2) for one in g))
        assert_allclose(first, [one.trace() for one in g], atol=size)
        assert_allclose(second, np.sum(g[0] * g[0].T + 2 * g[1] * g[2].T), atol=size)
    for middle, flips in [(directions[0], (True, False)), (analysis.identity, (False, True))]:
        left = inverse.T if flips[0] else inverse
        expected = (left @ (analysis.matrix(middle) @ left.T))[analysis.rows, analysis.indices]
        found = factor.inverse_product(middle, factor, flips).values
        assert_allclose(found, expected, atol=atol * max(1, np.abs(expected).max()))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(
    ("backend", "threads"), [("supernodal", 1), ("supernodal", 3), ("dense", 1)]
)
def test_matches_dense_algebra(shape, symmetric, backend, threads):
    rng = np.random.default_rng(1)
    matrix = dominant(SHAPES[shape](rng), symmetric)
    analysis = analyze(matrix, backend)
    with threadpool_limits(threads, user_api="openmp"):
        factor = analysis.cholesky(matrix) if symmetric else analysis.lu(matrix)
        check(factor, analysis, matrix, rng)


@pytest.mark.parametrize("backend", ["supernodal", "dense"])
@pytest.mark.parametrize("transposes", [(False, False), (True, False), (False, True)])
def test_product_of_two_inverses(backend, transposes):
    rng = np.random.default_rng(9)
    first, second = (dominant(neighbours(300, 4, rng), symmetric) for symmetric in (False, True))
    analysis = analyze([first, second], backend)
    middle = analysis.matrix(rng.normal(size=analysis.nnz))
    factors = [(first, analysis.lu(first)), (second, analysis.cholesky(second))]
    for (a, left), (c, right) in [factors, factors[::-1], factors[:1] * 2]:
        a, c = (
            np.linalg.inv((m.T if t else m).toarray())
            for m, t in zip((a, c), transposes, strict=True)
        )
        expected = (a @ (middle @ c))[analysis.rows, analysis.indices]
        assert_allclose(
            left.inverse_product(middle, right, transposes).values, expected, atol=1e-12
        )


@pytest.mark.parametrize("seed", range(30))
def test_random_patterns(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 90))
    signs = sparse.diags_array(rng.choice([-1.0, 1.0], n))
    matrix = signs @ dominant(scattered(n, rng.random() ** 3, rng), False)
    analysis = analyze(matrix, "supernodal")
    check(analysis.lu(matrix), analysis, matrix, rng)


def test_cholmod_back_end():
    pytest.importorskip("sksparse.cholmod", reason="the cholmod extra is not installed")
    rng = np.random.default_rng(2)
    matrix = dominant(neighbours(300, 6, rng), True)
    analysis = analyze(matrix, "cholmod")
    factor = analysis.cholesky(matrix)
    analysis.cholesky(2 * matrix)
    check(factor, analysis, matrix, rng)
    check(pickle.loads(pickle.dumps(factor)), analysis, matrix, rng)
    with pytest.raises(FactorizationError):
        analysis.cholesky(-matrix)


@pytest.mark.parametrize("diagonal", [0.0, 1e-13])
def test_pivoting_takes_over_when_needed(diagonal):
    rng = np.random.default_rng(3)
    shuffled = dominant(neighbours(151, 4, rng), False)[np.roll(np.arange(151), 1)]
    matrix = sparse.csr_array(shuffled + diagonal * sparse.eye_array(151))
    analysis = analyze(matrix, "supernodal")
    check(pickle.loads(pickle.dumps(analysis.lu(matrix))), analysis, matrix, rng)


def test_derivative_matches_finite_differences():
    rng = np.random.default_rng(4)
    matrix = dominant(neighbours(400, 5, rng), False)
    analysis = analyze(matrix)
    values, direction = analysis.values(matrix), rng.normal(size=analysis.nnz)
    up, down = (analysis.lu(values + step * direction) for step in (1e-6, -1e-6))
    factor = analysis.lu(values)
    slope = (up.inverse().values - down.inverse().values) / 2e-6
    assert_allclose(factor.inverse_derivative(direction).values, slope, atol=1e-8)
    assert_allclose(factor.inverse().trace(direction), (up.logdet - down.logdet) / 2e-6, rtol=1e-6)


def test_threads_agree_on_a_large_lattice():
    rng = np.random.default_rng(5)
    band = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(130, 130))
    matrix = sparse.csr_array(sparse.kron(band, band, format="csr"))
    matrix.data = rng.normal(size=matrix.nnz)
    matrix = dominant(matrix, False)
    analysis = analyze(matrix)
    found = []
    for threads in (1, 2, 5):
        with threadpool_limits(threads, user_api="openmp"):
            factor = analysis.lu(matrix)
            # diag(A A⁻¹) = 1, and the derivative along A itself is −A⁻¹.
            assert_allclose(factor.inverse().diagonal(matrix), 1, atol=1e-12)
            slope = factor.inverse_derivative(matrix).values
            assert_allclose(slope, -factor.inverse().values, atol=1e-13)
            found.append(factor.logdet)
    assert_allclose(found, found[0], rtol=1e-14)


@pytest.mark.parametrize("backend", ["supernodal", "dense"])
def test_one_factor_serves_concurrent_threads(backend):
    rng = np.random.default_rng(6)
    matrix = dominant(neighbours(300, 5, rng), False)
    factor, b = factorize(matrix, backend), rng.normal(size=(16, 300, 30))
    with ThreadPoolExecutor(4) as pool:
        solved = list(pool.map(factor.solve, b))
    assert_allclose([matrix @ x for x in solved], b, atol=1e-11)


def test_wanted_entries_can_be_added():
    matrix = dominant(neighbours(200, 3, np.random.default_rng(7)), True)
    wanted = sparse.coo_array(([0.0, 0.0], ([0, 17], [199, 90])), shape=(200, 200))
    inverse = analyze([matrix, wanted]).cholesky(matrix).inverse()
    expected = np.linalg.inv(matrix.toarray())[[199, 17], [0, 90]]
    assert_allclose(inverse.entries([199, 17], [0, 90]), expected, atol=1e-14)


def test_unsorted_duplicates_are_summed_and_left_alone():
    matrix = sparse.csr_array(([1.0, 2.0, 3.0, 4.0], [1, 0, 0, 1], [0, 3, 4]), shape=(2, 2))
    assert_allclose(logdet(matrix), np.log(20))
    assert matrix.indices.tolist() == [1, 0, 0, 1]


def test_back_end_follows_the_work():
    rng = np.random.default_rng(8)
    assert analyze(neighbours(30, 3, rng)).backend == "dense"
    assert analyze(scattered(300, 0.15, rng)).backend == "dense"
    assert analyze(neighbours(1000, 5, rng)).backend == "supernodal"


@pytest.mark.parametrize("backend", ["supernodal", "dense"])
def test_singular_and_indefinite(backend):
    assert logdet(np.ones((3, 3)), backend) == -np.inf
    indefinite = np.array([[1.0, 2.0], [2.0, 1.0]])
    assert factorize(indefinite, backend).sign == -1
    with pytest.raises(FactorizationError, match="positive definite"):
        analyze(indefinite, backend).cholesky(indefinite)


def test_bad_input_is_named(monkeypatch):
    analysis = analyze(sparse.eye_array(3), "supernodal")
    corrupt = sparse.csr_array(np.eye(3))
    corrupt.indices[1] = 99
    for call, message in [
        (lambda: analyze(np.ones((2, 3))), "square"),
        (lambda: analyze([np.eye(2), np.eye(3)]), "differ in size"),
        (lambda: analyze(np.eye(2), "metis"), "backend"),
        (lambda: analyze(corrupt), "corrupt"),
        (lambda: analysis.lu(corrupt), "outside the pattern"),
        (lambda: analysis.lu(np.ones((3, 3))), "outside the pattern"),
        (lambda: analysis.lu(np.ones(4)), "4 values"),
        (lambda: analysis.lu(np.array([1, np.nan, 1])), "Row 1 .* NaN"),
        (lambda: analysis.lu(np.eye(3)).solve(np.ones(4)), "3 rows"),
        (lambda: analysis.lu(np.eye(3)).inverse().entries([0], [2]), r"\(0, 2\)"),
        (lambda: analysis.locate([-1], [7]), "not in the pattern"),
        (lambda: analyze(np.ones((2, 2))).cholesky(np.tril(np.ones((2, 2)))), "not symmetric"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.raises(TypeError, match="real"):
        logdet(np.eye(2) * 1j)
    monkeypatch.setenv("SPCORE_MEMORY_GB", "1e-9")
    with pytest.raises(TooLargeError, match="GB"):
        analysis.lu(np.eye(3))
