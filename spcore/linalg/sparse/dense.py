"""LAPACK factors, for matrices that are small or fill in."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.exceptions import FactorizationError
from spcore.linalg.sparse.decomposition import INDEFINITE, SINGULAR, Decomposition, log_product
from spcore.linalg.sparse.pattern import Pattern


def to_dense(pattern: Pattern, values: FloatArray) -> FloatArray:
    """The matrix with these values, in LAPACK's column-major order."""
    if pattern.nnz == pattern.n**2:
        return np.array(values.reshape(pattern.n, -1), order="F")
    matrix = np.zeros((pattern.n, pattern.n), order="F")
    matrix[pattern.rows, pattern.indices] = values
    return matrix


def _on_pattern(pattern: Pattern, matrix: FloatArray) -> FloatArray:
    return matrix.flatten() if pattern.nnz == matrix.size else matrix[pattern.rows, pattern.indices]


class DenseDecomposition(Decomposition):
    """Cholesky, or LU with partial pivoting."""

    def __init__(self, pattern: Pattern, values: FloatArray, *, symmetric: bool) -> None:
        super().__init__(pattern)
        require_memory(32 * pattern.n**2, f"a dense factor with {pattern.n:,} rows")
        matrix = to_dense(pattern, values)
        if symmetric:
            self._swaps = None
            self._factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        else:
            self._factor, self._swaps, failed = lapack.dgetrf(matrix, overwrite_a=True)
        if failed:
            raise FactorizationError(INDEFINITE if symmetric else SINGULAR)
        self.sign, self.logdet = log_product(self._factor.diagonal())
        if symmetric:
            self.logdet *= 2
        elif np.count_nonzero(self._swaps != np.arange(pattern.n)) % 2:
            self.sign = -self.sign

    @cached_property
    def full_inverse(self) -> FloatArray:
        """All of A⁻¹."""
        if self._swaps is not None:
            return lapack.dgetri(self._factor, self._swaps.copy(), lwork=64 * self.pattern.n)[0]
        lower = lapack.dpotri(self._factor, lower=True)[0]
        full = lower + lower.T
        np.fill_diagonal(full, lower.diagonal())
        return full if full.flags.f_contiguous else full.T

    def solve(self, b: FloatArray, transpose: bool) -> FloatArray:
        if self._swaps is None:
            return lapack.dpotrs(self._factor, b, lower=True)[0]
        # SciPy shifts the swaps in place during the call, so threads must not share them.
        return lapack.dgetrs(self._factor, self._swaps.copy(), b, trans=int(transpose))[0]

    def invert(self) -> FloatArray:
        return _on_pattern(self.pattern, self.full_inverse)

    def differentiate(self, direction: FloatArray) -> FloatArray:
        return -self.product(direction, self, (False, False))

    def product(
        self, middle: FloatArray, right: Decomposition, transposes: tuple[bool, bool]
    ) -> FloatArray:
        if not isinstance(right, DenseDecomposition):
            return super().product(middle, right, transposes)
        matrix = to_dense(self.pattern, middle)
        half = blas.dgemm(1.0, matrix, right.full_inverse, trans_b=transposes[1])
        # The transpose in LAPACK's order is the product itself in the pattern's.
        whole = blas.dgemm(1.0, half, self.full_inverse, trans_a=True, trans_b=not transposes[0])
        return _on_pattern(self.pattern, whole.T)
