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
