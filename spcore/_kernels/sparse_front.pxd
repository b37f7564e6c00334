# One front of the multifrontal method, as sparse_front.pyx eliminates it.

from libc.stdint cimport int64_t

from spcore._kernels.blocks cimport MAX_TERMS, Block, Team
from spcore._kernels.sparse_tree cimport MAX_PANEL


cdef enum:
    FRONT_SCRATCH = 2 * MAX_PANEL * MAX_PANEL


# Every block holds the front's own columns, and has an entry for each of the two sides.
cdef struct Front:
    int64_t width, height
    int sides
    Team team
    Block factor[2]
    Block target[2]  # what is being computed: the factor, or a derivative of it
    double* pivots  # NULL for a derivative
    # The columns to the right lose Σ left · rightᵀ over these terms.
    int terms
    Block left[2][MAX_TERMS]
    Block right[2][MAX_TERMS]
    # For a derivative. Where `at` is NULL the matching result is not wanted.
    Block opposite[2]  # the L of A₂ and the U of A₁, which d(L₁₁⁻¹) needs
    Block residual[2]  # K, under each panel's T
    double* scratch  # FRONT_SCRATCH numbers
    double trace  # Σ tr(T)


cdef bint eliminate(Front* front) noexcept nogil
cdef void form_update(Front* front, int side, Block update) noexcept nogil
cdef double paired_trace(const Front* front, Block first, Block second) noexcept nogil
