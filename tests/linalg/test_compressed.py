"""The compiled sparse product against plain matrix algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from spcore.linalg.sparse.compressed import CompressedRows


@pytest.mark.parametrize("columns", [0, 1, 3, 4, 7, 13, 32, 47])
@pytest.mark.parametrize("density", [0, 0.05])
def test_row_product(columns, density):
    rng = np.random.default_rng(columns)
    matrix = rng.normal(size=(150, 40)) * (rng.random((150, 40)) < density)
    x = rng.normal(size=(columns, 40)).T
    assert_allclose(CompressedRows.of(sparse.csr_array(matrix)).times(x), matrix @ x, atol=1e-13)


def test_nearly_full_rows_multiply_as_an_array():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(150, 120)) * (rng.random((150, 120)) < 0.8)
    for matrix in (sparse.csr_array(dense), sparse.csr_array(dense).T):
        for width in (2, 80):
            x = rng.normal(size=(matrix.shape[1], width))
            assert np.allclose(CompressedRows.of(matrix).times(x), matrix @ x, rtol=0, atol=1e-12)
