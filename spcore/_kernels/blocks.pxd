# Dense blocks inside a front: views, products and copies.

from libc.stdint cimport int64_t

from spcore._kernels.interrupts cimport Watch


# Entry (i, j) is at[i * row + j * col]; one of the two strides is 1.
cdef struct Block:
    double* at
    int64_t row
    int64_t col


# The threads that share a front.
cdef struct Team:
    int threads
    Watch* watch


cdef enum:
    SET = 0  # C = alpha A B
    ADD = 1  # C += alpha A B
    LOWER = 2  # only the lower triangle of C is wanted; entries above it become undefined
    MAX_TERMS = 8  # in a sum of products


cdef inline Block block(const double* at, int64_t height) noexcept nogil:
    cdef Block view
    view.at, view.row, view.col = <double*>at, 1, height
    return view


cdef inline Block corner(Block view, int64_t i, int64_t j) noexcept nogil:
    """The block whose first entry is (i, j)."""
    view.at += i * view.row + j * view.col
    return view


cdef inline Block flipped(Block view) noexcept nogil:
    view.row, view.col = view.col, view.row
    return view


cdef inline Team alone(Watch* watch) noexcept nogil:
    return Team(1, watch)


cdef void product(
    int64_t m, int64_t n, int64_t k, double alpha, Block a, Block b, Block c, int mode, Team team
) noexcept nogil
cdef void product_sum(
    int64_t m, int64_t n, int64_t k, double alpha, int count, const Block* a, const Block* b,
    Block c, int mode, Team team,
) noexcept nogil
cdef void copy(int64_t m, int64_t n, Block source, Block target, int threads) noexcept nogil
cdef void prefetch(const double* at, int64_t count) noexcept nogil
