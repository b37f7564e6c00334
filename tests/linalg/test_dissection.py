"""Nested dissection."""

import numpy as np
import pytest
from scipy import sparse

import spcore as sp
from spcore.linalg import analyze
from spcore.linalg.sparse import dissection


@pytest.mark.parametrize("sides", [[60], [30, 30, 20], [50, 3, 2]])
def test_dissection_orders_every_vertex_and_keeps_the_determinant(monkeypatch, sides):
    monkeypatch.setattr(dissection, "_LEAF", 100)
    monkeypatch.setattr(dissection, "_WORTHWHILE", 0)
    w = sparse.block_diag([sp.Weights.lattice(side, side).sparse for side in sides], format="csr")
    a = sparse.csr_array(sparse.eye_array(w.shape[0]) - 0.2 * w)
    matrix = a @ a @ a
    order = dissection.dissection_order((matrix != 0).astype(float))
    assert (np.sort(order) == np.arange(w.shape[0])).all()
    ours, local = dissection.dissected_analysis(matrix, border=2), analyze(matrix)
    assert ours.flops <= local.flops
    assert ours.cholesky(matrix).logdet == pytest.approx(3 * sp.linalg.logdet(a))


def test_a_separator_is_the_smallest_cover_of_the_cut():
    # Two stars across the cut, with their centres on opposite sides.
    links = sparse.csr_array((np.ones(6), ([0, 0, 0, 1, 2, 3], [4, 5, 6, 7, 7, 7])), shape=(8, 8))
    cover = dissection._smallest_cover(links + links.T, np.arange(8) < 4)
    assert np.flatnonzero(cover).tolist() == [0, 7]
