# The supernodal tree as the numeric kernels see it. spcore.linalg.sparse.tree builds and explains it.

from libc.stdint cimport int32_t, int64_t


cdef enum:
    MAX_PANEL = 64


cdef struct Tree:
    int64_t n, nodes, tallest
    const int64_t* order
    const int64_t* first
    const int64_t* child_start
    const int64_t* children
    const int64_t* row_start
    const int32_t* rows
    const int32_t* relative
    const int64_t* factor_start
    const int64_t* entry_start
    const int64_t* entry_source
    const int64_t* entry_mirror
    const int32_t* entry_row
    const int32_t* entry_col


cdef class TreeView:
    cdef Tree tree
    cdef list arrays
    cdef const int64_t* wide(self, array) except NULL
    cdef const int32_t* narrow(self, array) except NULL


cdef inline int64_t width(const Tree* tree, int64_t node) noexcept nogil:
    return tree.first[node + 1] - tree.first[node]


cdef inline int64_t rows_below(const Tree* tree, int64_t node) noexcept nogil:
    return tree.row_start[node + 1] - tree.row_start[node]


cdef inline int64_t panel_width(int64_t height) noexcept nogil:
    """Columns eliminated together: few enough that the scalar work on the diagonal stays small."""
    return min(<int64_t>MAX_PANEL, 12 * (1 + height // 200))
