"""Sparse matrices for the inner loops, where SciPy's are slow both to build and to apply."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spcore._kernels import row_product
from spcore._threads import thread_count
from spcore._typing import FloatArray, IntArray

_THREADED_WORK = 1e6


class CompressedRows(NamedTuple):
    """A matrix with `width` columns, in compressed rows."""

    indptr: IntArray
    indices: IntArray
    data: FloatArray
    width: int

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "CompressedRows":
        csr = matrix.tocsr()
        return cls(
            csr.indptr.astype(np.int64), csr.indices.astype(np.int64), csr.data, csr.shape[1]
        )

    def times(self, x: FloatArray) -> FloatArray:
        """The product with x, reshaped to `width` rows and back."""
        block = np.ascontiguousarray(x).reshape(self.width, x.size // self.width)
        out = np.empty((len(self.indptr) - 1, block.shape[1]))
        work = len(self.data) * block.shape[1]
        if work:
            threads = thread_count() if work > _THREADED_WORK else 1
            row_product.multiply(self.indptr, self.indices, self.data, block, out, threads)
        else:
            out[:] = 0
        return out.reshape(x.shape) if len(out) == self.width else out
