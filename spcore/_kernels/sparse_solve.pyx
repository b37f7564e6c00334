"""Forward and back substitution with a supernodal factor.

Right-hand sides are taken a few dozen at a time and held transposed, so that the values of one
unknown lie together and every step is a product of blocks.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from spcore._kernels.blocks cimport (
    ADD, SET, Block, Team, alone, block, corner, flipped, prefetch, product,
)
from spcore._kernels.interrupts cimport Watch, interrupted, interrupted_at, new_watch, raise_if_interrupted
from spcore._kernels.sparse_tree cimport MAX_PANEL, Tree, TreeView, panel_width, rows_below, width

cdef enum:
    MAX_BATCH = 48
    CACHE_LINE = 8


# `count` values for each unknown, in the order of elimination or else at its `place`.
cdef struct Unknowns:
    double* at
    const int64_t* place
    int64_t count


cdef inline void move(const double* source, double* target, int64_t count) noexcept nogil:
    cdef int64_t i
    for i in range(count):
        target[i] = source[i]


cdef inline double* values_of(Unknowns x, int64_t step) noexcept nogil:
    return x.at + (step if x.place == NULL else x.place[step]) * x.count


cdef inline void fetch(const Tree* tree, const double* factor, Unknowns x, int64_t node) noexcept nogil:
    """Start loading what a node will need."""
    cdef int64_t step
    if not 0 <= node < tree.nodes:
        return
    prefetch(factor + tree.factor_start[node], tree.factor_start[node + 1] - tree.factor_start[node])
    if x.place != NULL:
        for step in range(tree.first[node], tree.first[node + 1]):
            prefetch(values_of(x, step), x.count)


cdef void forward(const Tree* tree, const double* factor, Unknowns x, double* work, Team team) noexcept nogil:
    cdef int64_t node, k, m, panel, start, size, i, c, r = x.count
    cdef const int32_t* rows
    cdef double* target
    cdef Block l, solved = block(work, r), front = block(work + MAX_PANEL * r, r)
    for node in range(tree.nodes):
        if interrupted_at(team.watch, node):
            return
        fetch(tree, factor, x, node + 1)
        k, m, rows = width(tree, node), rows_below(tree, node), tree.rows + tree.row_start[node]
        l = block(factor + tree.factor_start[node], k + m)
        for i in range(k):
            move(values_of(x, tree.first[node] + i), front.at + i * r, r)
        memset(front.at + k * r, 0, m * r * sizeof(double))
        panel, start = panel_width(k + m), 0
        while start < k:
            size = min(panel, k - start)
            product(
                r, size, size, 1, corner(front, 0, start), flipped(corner(l, start, start)),
                solved, SET, team,
            )
            subtract_solved(r, k + m - start - size, size, solved,
                            corner(l, start + size, start), corner(front, 0, start + size), team)
            for i in range(size):
                move(solved.at + i * r, values_of(x, tree.first[node] + start + i), r)
            start += panel
        for i in range(m):
            target = values_of(x, rows[i])
            for c in range(r):
                target[c] += front.at[(k + i) * r + c]


cdef inline void subtract_solved(
    int64_t r, int64_t below, int64_t size, Block solved, Block lower, Block rest, Team team
) noexcept nogil:
    """rest −= solved · lowerᵀ; a single right-hand side is a column too, which vectorises better."""
    if r == 1:
        product(below, 1, size, -1, lower, block(solved.at, size), block(rest.at, below), ADD, team)
    else:
        product(r, below, size, -1, solved, flipped(lower), rest, ADD, team)


cdef void backward(const Tree* tree, const double* factor, Unknowns x, double* work, Team team) noexcept nogil:
    cdef int64_t node, k, m, panel, start, size, i, r = x.count
    cdef const int32_t* rows
    cdef Block u, own = block(work, r), front = block(work + MAX_PANEL * r, r)
    for node in range(tree.nodes - 1, -1, -1):
        if interrupted_at(team.watch, node):
            return
        fetch(tree, factor, x, node - 1)
        k, m, rows = width(tree, node), rows_below(tree, node), tree.rows + tree.row_start[node]
        u = block(factor + tree.factor_start[node], k + m)
        for i in range(m):
            move(values_of(x, rows[i]), front.at + (k + i) * r, r)
        panel = panel_width(k + m)
        start = (k - 1) // panel * panel
        while start >= 0:
            size = min(panel, k - start)
            for i in range(size):
                move(values_of(x, tree.first[node] + start + i), own.at + i * r, r)
            product(
                r, size, k + m - start - size, -1, corner(front, 0, start + size),
                corner(u, start + size, start), own, ADD, team,
            )
            product(r, size, size, 1, own, corner(u, start, start), corner(front, 0, start), SET, team)
            start -= panel
        for i in range(k):
            move(front.at + i * r, values_of(x, tree.first[node] + i), r)


cdef void solve_batch(
    const Tree* tree, const double* first_side, const double* second_side, const double* b,
    double* out, int64_t stride, int64_t r, bint in_place, double* work, Team team,
) noexcept nogil:
    cdef Unknowns x = Unknowns(out, tree.order, r)
    cdef int64_t i
    if in_place:
        memcpy(out, b, tree.n * r * sizeof(double))
    else:
        x = Unknowns(work + (MAX_PANEL + tree.tallest) * r, NULL, r)
        for i in range(tree.n):
            move(b + tree.order[i] * stride, x.at + i * r, r)
    forward(tree, first_side, x, work, team)
    backward(tree, second_side, x, work, team)
    if not in_place:
        for i in range(tree.n):
            move(x.at + i * r, out + tree.order[i] * stride, r)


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
    # Rows that fill cache lines are as well worked on where they are.
    cdef bint in_place = batches == 1 and columns >= 2 * CACHE_LINE
    cdef int64_t rows = MAX_PANEL + view.tree.tallest + (0 if in_place else view.tree.n)
    cdef double[:, ::1] work = np.empty((threads, rows * batch))
    cdef Watch watch = new_watch()
    for i in prange(batches, nogil=True, num_threads=threads, schedule="dynamic"):
        if interrupted(&watch):
            continue
        low = i * batch
        solve_batch(
            &view.tree, l, u, &b[0, low], &out[0, low], columns, min(batch, columns - low), in_place,
            &work[threadid(), 0], alone(&watch),
        )
    raise_if_interrupted(&watch)
