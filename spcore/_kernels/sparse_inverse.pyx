"""Selected inversion (Takahashi, Fagan and Chin 1973) down the tree of fronts, and its derivative.

For a panel with Y = L₂₁ L₁₁⁻¹ and X = U₂₁ U₁₁⁻¹, and Z₂₂ the inverse on the rows below it,

    Z₂₁ = −Z₂₂ Y,    Z₁₂ = −Xᵀ Z₂₂,    Z₁₁ = U₁₁⁻ᵀ L₁₁⁻¹ − Xᵀ Z₂₁.

The derivative is the same recurrence on pairs (value, slope). Only the entries on the matrix's own
pattern are kept, so the inverse is never stored on the factor's.
"""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t

from spcore._kernels.blocks cimport ADD, SET, Block, block, copy, corner, flipped, product
from spcore._kernels.sparse_tree cimport MAX_PANEL, Tree, TreeView, panel_width, rows_below, width


cdef struct Job:
    const Tree* tree
    bint symmetric
    int planes  # 1, or 2 with the derivative
    const double* factor[2]
    const double* tangent[2]
    double* stack
    const int64_t* front_start
    double* out[2]


# A block and its derivative, which mirrors the block when there is one plane.
cdef struct Dual:
    Block value
    Block slope


cdef inline Dual dual(const double* value, const double* slope, int64_t height) noexcept nogil:
    cdef Dual pair
    pair.value, pair.slope = block(value, height), block(slope, height)
    return pair


cdef inline Dual planar(const Job* job, double* at, int64_t m, int64_t n) noexcept nogil:
    return dual(at, at + (job.planes - 1) * m * n, m)


cdef inline Dual part(Dual pair, int64_t i, int64_t j) noexcept nogil:
    pair.value, pair.slope = corner(pair.value, i, j), corner(pair.slope, i, j)
    return pair


cdef inline void multiply(
    const Job* job, int64_t m, int64_t n, int64_t k, double alpha, Dual a, Dual b, Dual c,
    int mode, int threads,
) noexcept nogil:
    product(m, n, k, alpha, a.value, b.value, c.value, mode, threads)
    if job.planes == 2:
        product(m, n, k, alpha, a.slope, b.value, c.slope, mode, threads)
        product(m, n, k, alpha, a.value, b.slope, c.slope, ADD, threads)


cdef inline void transpose(const Job* job, int64_t m, int64_t n, Dual source, Dual target) noexcept nogil:
    """The m × n target becomes the source's transpose."""
    copy(m, n, flipped(source.value), target.value)
    if job.planes == 2:
        copy(m, n, flipped(source.slope), target.slope)


cdef void invert_panel(
    const Job* job, Dual l, Dual u, Dual z, int64_t size, int64_t below, bint want_upper,
    double* scratch, int threads,
) noexcept nogil:
    """One step of the recurrence; `l`, `u` and `z` start at the panel's diagonal."""
    cdef int64_t room = job.planes * size * below
    cdef Dual y = planar(job, scratch, below, size), xt = planar(job, scratch + room, size, below)
    cdef Dual ut = planar(job, scratch + 2 * room, size, size)
    cdef Dual z21 = part(z, size, 0), z22 = part(z, size, size)
    multiply(job, below, size, size, 1, part(l, size, 0), l, y, SET, threads)
    multiply(job, below, size, below, -1, z22, y, z21, SET, threads)
    if not job.symmetric:
        multiply(job, below, size, size, 1, part(u, size, 0), u, y, SET, threads)
    transpose(job, size, below, y, xt)
    if not job.symmetric:
        multiply(job, size, below, below, -1, xt, z22, part(z, 0, size), SET, threads)
    elif want_upper:
        transpose(job, size, below, z21, part(z, 0, size))
    transpose(job, size, size, u, ut)
    multiply(job, size, size, size, 1, ut, l, z, SET, 1)
    multiply(job, size, size, below, -1, xt, z21, z, ADD, threads)


cdef void gather_columns(
    Block front, const int32_t* relative, int64_t size, int64_t low, int64_t high, Block target
) noexcept nogil:
    cdef int64_t i, j
    cdef const double* source
    cdef double* column
    for j in range(low, high):
        source, column = front.at + relative[j] * front.col, target.at + j * target.col
        for i in range(size):
            column[i] = source[relative[i]]


cdef void hand_down(const Job* job, int64_t node, int plane, Block front, int threads) noexcept nogil:
    """Give each child the inverse on the rows below it."""
    cdef const Tree* tree = job.tree
    cdef int64_t c, child, k, m
    cdef const int32_t* relative
    cdef Block target
    cdef int share
    for c in range(tree.child_start[node], tree.child_start[node + 1]):
        child = tree.children[c]
        k, m, relative = width(tree, child), rows_below(tree, child), tree.relative + tree.row_start[child]
        target = block(job.stack + job.planes * job.front_start[child] + plane * (k + m) * (k + m), k + m)
        target = corner(target, k, k)
        if threads > 1 and m > 100:
            for share in prange(threads, num_threads=threads, schedule="static"):
                gather_columns(front, relative, m, m * share // threads, m * (share + 1) // threads, target)
        else:
            gather_columns(front, relative, m, 0, m, target)


cdef void keep_entries(const Job* job, int64_t node, Block front, double* out) noexcept nogil:
    cdef const Tree* tree = job.tree
    cdef int64_t e, i, j
    cdef double value
    for e in range(tree.entry_start[node], tree.entry_start[node + 1]):
        i, j = tree.entry_row[e], tree.entry_col[e]
        value = out[tree.entry_source[e]] = front.at[i + j * front.col]
        out[tree.entry_mirror[e]] = value if job.symmetric else front.at[j + i * front.col]


cdef void invert_node(const Job* job, int64_t node, double* scratch, int threads) noexcept nogil:
    cdef const Tree* tree = job.tree
    cdef int64_t k = width(tree, node), height = k + rows_below(tree, node), size
    cdef int64_t at = tree.factor_start[node], panel = panel_width(height)
    cdef int64_t start = (k - 1) // panel * panel
    cdef Dual l = dual(job.factor[0] + at, job.tangent[0] + at, height)
    cdef Dual u = dual(job.factor[1] + at, job.tangent[1] + at, height)
    cdef Dual z = planar(job, job.stack + job.planes * job.front_start[node], height, height)
    cdef bint has_children = tree.child_start[node + 1] > tree.child_start[node]
    cdef int plane
    while start >= 0:
        size = min(panel, k - start)
        invert_panel(
            job, part(l, start, start), part(u, start, start), part(z, start, start),
            size, height - start - size, start > 0 or has_children, scratch, threads,
        )
        start -= panel
    for plane in range(job.planes):
        keep_entries(job, node, z.slope if plane else z.value, job.out[plane])
        hand_down(job, node, plane, z.slope if plane else z.value, threads)


cdef void invert_lane(
    const Job* job, const int64_t* nodes, int64_t low, int64_t high, double* scratch, int threads
) noexcept nogil:
    cdef int64_t i
    for i in range(high - 1, low - 1, -1):
        invert_node(job, nodes[i], scratch, threads)


def selected_inverse(
    TreeView view, schedule, const double[:, ::1] factor, const double[:, ::1] tangent,
    double[:, ::1] out,
):
    """Write the inverse on the pattern to `out[0]`, and given a tangent its derivative to `out[1]`."""
    cdef Job job
    cdef const int64_t[::1] nodes = schedule.nodes, start = schedule.lane_start
    cdef const int64_t[::1] front_start = schedule.front_start
    cdef int lane, threads = start.shape[0] - 2
    job.tree, job.planes = &view.tree, 1 if tangent is None else 2
    if tangent is None:
        tangent = factor
    cdef double[::1] stack = np.empty(job.planes * schedule.front_size)
    cdef double[:, ::1] scratch = np.empty((threads, 2 * job.planes * MAX_PANEL * job.tree.tallest))
    job.symmetric = tangent.shape[0] == 1
    job.factor[0], job.factor[1] = &factor[0, 0], &factor[factor.shape[0] - 1, 0]
    job.tangent[0], job.tangent[1] = &tangent[0, 0], &tangent[tangent.shape[0] - 1, 0]
    job.stack, job.front_start = &stack[0], &front_start[0]
    job.out[0], job.out[1] = &out[0, 0], &out[job.planes - 1, 0]
    with nogil:
        invert_lane(&job, &nodes[0], start[threads], start[threads + 1], &scratch[0, 0], threads)
        for lane in prange(threads, num_threads=threads, schedule="static"):
            invert_lane(&job, &nodes[0], start[lane], start[lane + 1], &scratch[lane, 0], 1)
