"""The panel's compiled products against plain matrix algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag

import spcore as sp
from spcore.linalg import analyze
from spcore.panel import dissection
from spcore.panel.rows import Rows
from spcore.panel.scores import Point
from spcore.panel.serial import invertible


@pytest.mark.parametrize("columns", [0, 1, 3, 4, 7, 13, 32, 47])
@pytest.mark.parametrize("density", [0, 0.05])
def test_row_product(columns, density):
    rng = np.random.default_rng(columns)
    matrix = rng.normal(size=(150, 40)) * (rng.random((150, 40)) < density)
    x = rng.normal(size=(columns, 40)).T
    assert_allclose(Rows.of(sparse.csr_array(matrix)).times(x), matrix @ x, atol=1e-13)


@pytest.mark.parametrize("ma", [0, 2])
def test_gram_matrix_is_that_of_the_dummies(make_panel, ma):
    problem = make_panel(0, ma=ma).model()._problem
    point = Point(problem, np.array([0.4, -0.3, 0.5, 0.2][: 2 + ma]), True)
    a, b = (
        np.eye(120) - f.coefficients * f.process.matrices[0].toarray()
        for f in (point.lag, point.error)
    )
    z = b @ np.hstack([a[:, problem.dummies.missing], problem.effects.dummies.toarray()])
    gram = z.T @ block_diag(*[point.serial.precision] * 24) @ z
    assert_allclose(point.projection.factor.solve(gram), np.eye(len(gram)), atol=1e-10)


def test_the_invertible_moving_average_has_the_same_autocorrelations():
    for coefficients in np.random.default_rng(0).normal(0, 1.5, (20, 3)):
        before, after = np.r_[1, coefficients], np.r_[1, invertible(coefficients)]
        assert np.abs(np.roots(after)).max() <= 1
        assert_allclose(*(np.correlate(c, c, "full") / (c @ c) for c in (before, after)))


@pytest.mark.parametrize("sides", [[60], [30, 30, 20], [50, 3, 2]])
def test_dissection_orders_every_vertex_and_keeps_the_determinant(monkeypatch, sides):
    monkeypatch.setattr(dissection, "_LEAF", 100)
    monkeypatch.setattr(dissection, "_WORTHWHILE", 0)
    w = sparse.block_diag([sp.Weights.lattice(side, side).sparse for side in sides], format="csr")
    a = sparse.csr_array(sparse.eye_array(w.shape[0]) - 0.2 * w)
    matrix = a @ a @ a
    order = dissection.dissection_order((matrix != 0).astype(float))
    assert (np.sort(order) == np.arange(w.shape[0])).all()
    ours, local = dissection.DissectedAnalysis(matrix, border=2), analyze(matrix)
    assert ours.flops <= local.flops
    assert ours.cholesky(matrix).logdet == pytest.approx(3 * sp.linalg.logdet(a))


def test_a_separator_is_the_smallest_cover_of_the_cut():
    # Two stars across the cut, with their centres on opposite sides.
    links = sparse.csr_array((np.ones(6), ([0, 0, 0, 1, 2, 3], [4, 5, 6, 7, 7, 7])), shape=(8, 8))
    cover = dissection._smallest_cover(links + links.T, np.arange(8) < 4)
    assert np.flatnonzero(cover).tolist() == [0, 7]
