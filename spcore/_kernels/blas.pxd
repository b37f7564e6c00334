# A by-value layer over SciPy's BLAS. Matrices are column-major.

from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport dgemm

# Written by the build: `blas_int` is the integer type of the SciPy we compile against.
include "blas_int.pxi"


cdef inline void gemm(
    char trans_a, char trans_b, int64_t m, int64_t n, int64_t k, double alpha,
    const double* a, int64_t lda, const double* b, int64_t ldb,
    double beta, double* c, int64_t ldc,
) noexcept nogil:
    """C (m × n) = alpha op(A) op(B) + beta C."""
    cdef blas_int m_ = m, n_ = n, k_ = k, lda_ = lda, ldb_ = ldb, ldc_ = ldc
    dgemm(
        &trans_a, &trans_b, &m_, &n_, &k_, &alpha,
        <double*>a, &lda_, <double*>b, &ldb_, &beta, c, &ldc_,
    )
