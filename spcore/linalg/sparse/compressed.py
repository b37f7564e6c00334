"""Sparse matrices for the inner loops, where SciPy's are slow both to build and to apply."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spcore._kernels import row_product
from spcore._threads import thread_count
from spcore._typing import FloatArray, IntArray

_THREADED_WORK = 1e6
_FEW_ENTRIES = 10_000


class CompressedRows(NamedTuple):
    """A matrix with `width` columns, in compressed rows, which are sorted if they are full."""

    indptr: IntArray
    indices: IntArray
    data: FloatArray
    width: int

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "CompressedRows":
        rows, width = matrix.shape
        if matrix.nnz > max(rows * width / 2, _FEW_ENTRIES):
            # With its zeros stored too, the matrix is an array that BLAS can multiply.
            starts, columns = np.arange(rows + 1) * width, np.tile(np.arange(width), rows)
            return cls(starts, columns, matrix.toarray(order="C").ravel(), width)
        csr = matrix.tocsr()
        return cls(
            csr.indptr.astype(np.int64), csr.indices.astype(np.int64), csr.data, csr.shape[1]
        )

    def times(self, x: FloatArray, out: FloatArray | None = None) -> FloatArray:
        """The product with x, reshaped to `width` rows and back; in `out`, if that is given."""
        block = np.ascontiguousarray(x).reshape(self.width, x.size // self.width)
        if out is None:
            out = np.empty((len(self.indptr) - 1, block.shape[1]))
        work = len(self.data) * block.shape[1]
        if work > _THREADED_WORK and len(self.data) == len(out) * self.width:
            np.matmul(self.data.reshape(len(out), -1), block, out=out)
        elif work:
            threads = thread_count() if work > _THREADED_WORK else 1
            row_product.multiply(self.indptr, self.indices, self.data, block, out, threads)
        else:
            out[:] = 0
        return out.reshape(x.shape) if len(out) == self.width else out
