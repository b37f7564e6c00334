"""Forward and back substitution with a supernodal factor.

Right-hand sides are taken a few dozen at a time and held transposed, so that the values of one
unknown lie together and every step is a product of blocks.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from spcore._kernels.blocks cimport ADD, SET, Block, Team, alone, block, corner, flipped, product
from spcore._kernels.interrupts cimport Watch, interrupted, interrupted_at, new_watch, raise_if_interrupted
from spcore._kernels.sparse_tree cimport Tree, TreeView, panel_width, rows_below, width

cdef enum:
    MAX_BATCH = 48


cdef inline void move(const double* source, double* target, int64_t count) noexcept nogil:
    cdef int64_t i
    for i in range(count):
        target[i] = source[i]


cdef void forward(
    const Tree* tree, const double* factor, int64_t r, double* x, double* work, Team team
) noexcept nogil:
    cdef int64_t node, k, m, panel, start, size, i, c
    cdef const int32_t* rows
    cdef Block l, own, front = block(work, r)
    for node in range(tree.nodes):
        if interrupted_at(team.watch, node):
            return
        k, m, rows = width(tree, node), rows_below(tree, node), tree.rows + tree.row_start[node]
        l, own = block(factor + tree.factor_start[node], k + m), block(x + tree.first[node] * r, r)
        move(own.at, work, k * r)
        memset(work + k * r, 0, m * r * sizeof(double))
        panel, start = panel_width(k + m), 0
        while start < k:
            size = min(panel, k - start)
            product(
                r, size, size, 1, corner(front, 0, start), flipped(corner(l, start, start)),
                corner(own, 0, start), SET, team,
            )
            subtract_solved(r, k + m - start - size, size, corner(own, 0, start),
                            corner(l, start + size, start), corner(front, 0, start + size), team)
            start += panel
        for i in range(m):
            for c in range(r):
                x[rows[i] * r + c] += work[(k + i) * r + c]


cdef inline void subtract_solved(
    int64_t r, int64_t below, int64_t size, Block solved, Block lower, Block rest, Team team
) noexcept nogil:
    """rest −= solved · lowerᵀ; a single right-hand side is a column too, which vectorises better."""
    if r == 1:
        product(below, 1, size, -1, lower, block(solved.at, size), block(rest.at, below), ADD, team)
    else:
        product(r, below, size, -1, solved, flipped(lower), rest, ADD, team)


cdef void backward(
    const Tree* tree, const double* factor, int64_t r, double* x, double* work, Team team
) noexcept nogil:
    cdef int64_t node, k, m, panel, start, size, i
    cdef const int32_t* rows
    cdef Block u, own, front = block(work, r)
    for node in range(tree.nodes - 1, -1, -1):
        if interrupted_at(team.watch, node):
            return
        k, m, rows = width(tree, node), rows_below(tree, node), tree.rows + tree.row_start[node]
        u, own = block(factor + tree.factor_start[node], k + m), block(x + tree.first[node] * r, r)
        for i in range(m):
            move(x + rows[i] * r, work + (k + i) * r, r)
        panel = panel_width(k + m)
        start = (k - 1) // panel * panel
        while start >= 0:
            size = min(panel, k - start)
            product(
                r, size, k + m - start - size, -1, corner(front, 0, start + size),
                corner(u, start + size, start), corner(own, 0, start), ADD, team,
            )
            product(
                r, size, size, 1, corner(own, 0, start), corner(u, start, start),
                corner(front, 0, start), SET, team,
            )
            start -= panel
        move(work, own.at, k * r)


cdef void solve_batch(
    const Tree* tree, const double* first_side, const double* second_side,
    const double* b, double* out, int64_t stride, int64_t r, double* x, Team team,
) noexcept nogil:
    cdef int64_t i
    for i in range(tree.n):
        move(b + tree.order[i] * stride, x + i * r, r)
    forward(tree, first_side, r, x, x + tree.n * r, team)
    backward(tree, second_side, r, x, x + tree.n * r, team)
    for i in range(tree.n):
        move(x + i * r, out + tree.order[i] * stride, r)


def solve(
    TreeView view, const double[:, ::1] factor, bint transpose, const double[:, ::1] b,
    double[:, ::1] out, int threads,
):
    """Write A⁻¹B, or A⁻ᵀB, to `out`. B must have a column."""
    cdef int64_t low, i, columns = b.shape[1]
    cdef int64_t batch = min(columns, <int64_t>MAX_BATCH, ((columns - 1) // (4 * threads) + 1) * 4)
    cdef int64_t batches = (columns - 1) // batch + 1
    cdef const double* l = &factor[factor.shape[0] - 1 if transpose else 0, 0]
    cdef const double* u = &factor[0 if transpose else factor.shape[0] - 1, 0]
    threads = min(threads, batches)
    cdef double[:, ::1] work = np.empty((threads, (view.tree.n + view.tree.tallest) * batch))
    cdef Watch watch = new_watch()
    for i in prange(batches, nogil=True, num_threads=threads, schedule="dynamic"):
        if interrupted(&watch):
            continue
        low = i * batch
        solve_batch(
            &view.tree, l, u, &b[0, low], &out[0, low], columns, min(batch, columns - low),
            &work[threadid(), 0], alone(&watch),
        )
    raise_if_interrupted(&watch)
