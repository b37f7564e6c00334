"""Selected inversion (Takahashi, Fagan and Chin 1973) down the tree of fronts, and its derivative.

For a panel with Y = L₂₁ L₁₁⁻¹ and X = U₂₁ U₁₁⁻¹, and Z₂₂ the inverse on the rows below it,

    Z₂₁ = −Z₂₂ Y,    Z₁₂ = −Xᵀ Z₂₂,    Z₁₁ = U₁₁⁻ᵀ L₁₁⁻¹ − Xᵀ Z₂₁.

The same recurrence on the three planes of [[A₁, B], [0, A₂]] gives −A₁⁻¹BA₂⁻¹, which for A₁ = A₂
is the derivative in the direction B. Only the entries on the matrix's own pattern are kept, so the
inverse is never stored on the factor's.

For A₂ = A₁ᵀ and a symmetric B, the third plane is the transpose of the first and the second is
symmetric, which halves the work.
"""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t

from spcore._kernels.blocks cimport (
    ADD, SET, Block, Team, alone, block, copy, corner, flipped, prefetch, product, product_sum,
)
from spcore._kernels.interrupts cimport (
    Watch, enter_lane, interrupted, leave_lane, new_watch, raise_if_interrupted,
)
from spcore._kernels.sparse_tree cimport MAX_PANEL, Tree, TreeView, panel_width, rows_below, width


cdef struct Job:
    const Tree* tree
    bint symmetric
    bint transposed  # whether A₂ = A₁ᵀ, with two planes
    int planes
    const double* l[3]
    const double* u[3]
    double* stack
    const int64_t* front_start
    double* out[3]


cdef enum:
    FIRST = 0
    SLOPE = 1
    SECOND = 2


# A block of [[first, slope], [0, second]]. With two planes `second` is `first`.
cdef struct Dual:
    Block plane[3]


cdef inline Dual stored(const double* const* planes, int64_t at, int64_t height) noexcept nogil:
    cdef Dual dual
    cdef int p
    for p in range(3):
        dual.plane[p] = block(planes[p] + at, height)
    return dual


cdef inline Dual planar(const Job* job, double* at, int64_t m, int64_t n) noexcept nogil:
    cdef Dual dual
    cdef int p
    for p in range(3):
        dual.plane[p] = block(at + p * m * n if p < job.planes else at, m)
    return dual


cdef inline Dual part(Dual dual, int64_t i, int64_t j) noexcept nogil:
    cdef int p
    for p in range(3):
        dual.plane[p] = corner(dual.plane[p], i, j)
    return dual


cdef inline Dual swapped(Dual dual) noexcept nogil:
    """For a block that is stored transposed, so that its products are taken in reverse."""
    dual.plane[FIRST], dual.plane[SECOND] = dual.plane[SECOND], dual.plane[FIRST]
    return dual


cdef inline void two_products(
    int64_t m, int64_t n, int64_t k, double alpha, Block a, Block b, Block c, Block d, Block out,
    int mode, Team team,
) noexcept nogil:
    """alpha (AB + CD)."""
    cdef Block left[2]
    cdef Block right[2]
    left[0], right[0], left[1], right[1] = a, b, c, d
    product_sum(m, n, k, alpha, 2, left, right, out, mode, team)


cdef inline void multiply(
    const Job* job, int64_t m, int64_t n, int64_t k, double alpha, Dual a, Dual b, Dual c,
    int mode, Team team,
) noexcept nogil:
    product(m, n, k, alpha, a.plane[FIRST], b.plane[FIRST], c.plane[FIRST], mode, team)
    if job.planes > SLOPE:
        two_products(
            m, n, k, alpha, a.plane[SLOPE], b.plane[SECOND], a.plane[FIRST], b.plane[SLOPE],
            c.plane[SLOPE], mode, team,
        )
    if job.planes > SECOND:
        product(m, n, k, alpha, a.plane[SECOND], b.plane[SECOND], c.plane[SECOND], mode, team)


cdef inline void transpose(
    const Job* job, int64_t m, int64_t n, Dual source, Dual target, int threads
) noexcept nogil:
    """The m × n target becomes the source's transpose."""
    cdef int p
    for p in range(job.planes):
        copy(m, n, flipped(source.plane[p]), target.plane[p], threads)


cdef void invert_panel(
    const Job* job, Dual l, Dual u, Dual z, int64_t size, int64_t below, bint want_upper,
    double* scratch, Team team,
) noexcept nogil:
    """One step of the recurrence; `l`, `u` and `z` start at the panel's diagonal."""
    cdef int64_t room = job.planes * size * below
    cdef Dual y = planar(job, scratch, below, size), xt = planar(job, scratch + room, size, below)
    cdef Dual ut = planar(job, scratch + 2 * room, size, size)
    cdef Dual z21 = part(z, size, 0), z22 = part(z, size, size)
    multiply(job, below, size, size, 1, part(l, size, 0), l, y, SET, team)
    multiply(job, below, size, below, -1, z22, y, z21, SET, team)
    if not job.symmetric:
        multiply(
            job, below, size, size, 1, swapped(part(u, size, 0)), swapped(u), swapped(y), SET, team
        )
    transpose(job, size, below, y, xt, team.threads)
    if not job.symmetric:
        multiply(job, size, below, below, -1, xt, z22, part(z, 0, size), SET, team)
    elif want_upper:
        transpose(job, size, below, z21, part(z, 0, size), team.threads)
    transpose(job, size, size, u, ut, 1)
    multiply(job, size, size, size, 1, ut, l, z, SET, team)
    multiply(job, size, size, below, -1, xt, z21, z, ADD, team)


cdef void invert_transposed_panel(
    Block l, Block u, Block dl, Block z, Block s, int64_t size, int64_t below, double* scratch,
    Team team,
) noexcept nogil:
    """The step for Z = A⁻¹ and S = −ZBZᵀ. With dY the derivative of Y,

        S₂₁ = −S₂₂ X − Z₂₂ dY,    S₁₁ = 2 U₁₁⁻ᵀ d(L₁₁⁻¹) − Z₁₂ dY − S₁₂ X.
    """
    cdef int64_t room = size * below
    cdef Block y = block(scratch, below), x = block(scratch + room, below)
    cdef Block xt = block(scratch + 2 * room, size), ut = block(scratch + 3 * room, size)
    cdef Block z21 = corner(z, size, 0), z12 = corner(z, 0, size), z22 = corner(z, size, size)
    cdef Block s21 = corner(s, size, 0), s12 = corner(s, 0, size), s22 = corner(s, size, size)
    product(below, size, size, 1, corner(l, size, 0), l, y, SET, team)
    product(below, size, size, 1, corner(u, size, 0), u, x, SET, team)
    copy(size, below, flipped(x), xt, team.threads)
    copy(size, size, flipped(u), ut, 1)
    product(below, size, below, -1, z22, y, z21, SET, team)
    product(size, below, below, -1, xt, z22, z12, SET, team)
    product(size, size, size, 1, ut, l, z, SET, team)
    product(size, size, below, -1, xt, z21, z, ADD, team)
    # From here y holds dY.
    two_products(below, size, size, 1, corner(dl, size, 0), u, corner(l, size, 0), dl, y, SET, team)
    two_products(below, size, below, -1, s22, x, z22, y, s21, SET, team)
    copy(size, below, flipped(s21), s12, team.threads)
    product(size, size, size, 2, ut, dl, s, SET, team)
    two_products(size, size, below, -1, z12, y, s12, x, s, ADD, team)


cdef void gather_columns(
    Block front, const int32_t* relative, int64_t size, int64_t low, int64_t high, Block target
) noexcept nogil:
    cdef int64_t i, c, j = low
    cdef const double* source[4]
    # Four columns at a time share the work on their rows.
    while j + 4 <= high:
        for c in range(4):
            source[c] = front.at + relative[j + c] * front.col
        for i in range(size):
            for c in range(4):
                target.at[i + (j + c) * target.col] = source[c][relative[i]]
        j += 4
    for c in range(j, high):
        for i in range(size):
            target.at[i + c * target.col] = front.at[relative[i] + relative[c] * front.col]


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


cdef void invert_node(const Job* job, int64_t node, double* scratch, Team team) noexcept nogil:
    cdef const Tree* tree = job.tree
    cdef int64_t k = width(tree, node), height = k + rows_below(tree, node), size
    cdef int64_t at = tree.factor_start[node], panel = panel_width(height)
    cdef int64_t start = (k - 1) // panel * panel
    cdef Dual l, u, z, lower = stored(job.l, at, height), upper = stored(job.u, at, height)
    cdef Dual front = planar(job, job.stack + job.planes * job.front_start[node], height, height)
    cdef bint has_children = tree.child_start[node + 1] > tree.child_start[node]
    cdef int plane
    for plane in range(job.planes):
        prefetch(lower.plane[plane].at, k * height)
        if job.u[plane] != job.l[plane]:
            prefetch(upper.plane[plane].at, k * height)
    while start >= 0:
        if team.watch.stopped:
            return
        size = min(panel, k - start)
        l, u, z = part(lower, start, start), part(upper, start, start), part(front, start, start)
        if job.transposed:
            invert_transposed_panel(
                l.plane[FIRST], u.plane[FIRST], l.plane[SLOPE], z.plane[FIRST], z.plane[SLOPE],
                size, height - start - size, scratch, team,
            )
        else:
            invert_panel(
                job, l, u, z, size, height - start - size, start > 0 or has_children, scratch, team
            )
        start -= panel
    for plane in range(job.planes):
        keep_entries(job, node, front.plane[plane], job.out[plane])
        hand_down(job, node, plane, front.plane[plane], team.threads)


cdef void invert_lane(
    const Job* job, const int64_t* nodes, int64_t low, int64_t high, double* scratch, Team team
) noexcept nogil:
    cdef int64_t i
    enter_lane(team.watch)
    for i in range(high - 1, low - 1, -1):
        if interrupted(team.watch):
            break
        invert_node(job, nodes[i], scratch, team)
    leave_lane(team.watch)


cdef const double* address(const double[::1] array) except NULL:
    return &array[0]


def selected_inverse(
    TreeView view, schedule, list l, list u, bint symmetric, bint transposed, double[:, ::1] out
):
    """Write each plane of the inverse, on the pattern, to a row of `out`.

    `l` and `u` list the sides of the factor, then if wanted of its tangent, then of A₂'s factor.
    With `transposed` there are two planes, and A₂ is A₁ᵀ.
    """
    cdef Job job
    cdef const int64_t[::1] nodes = schedule.nodes, start = schedule.lane_start
    cdef const int64_t[::1] front_start = schedule.front_start
    cdef int lane, p, given, threads = start.shape[0] - 2
    job.tree, job.planes, job.symmetric, job.transposed = &view.tree, len(l), symmetric, transposed
    cdef double[::1] stack = np.empty(job.planes * schedule.front_size)
    cdef double[:, ::1] scratch = np.empty((threads, 2 * job.planes * MAX_PANEL * job.tree.tallest))
    cdef Watch watch = new_watch()
    job.stack, job.front_start = &stack[0], &front_start[0]
    for p in range(3):
        given = p if p < job.planes else 0
        job.l[p], job.u[p], job.out[p] = address(l[given]), address(u[given]), &out[given, 0]
    with nogil:
        invert_lane(&job, &nodes[0], start[threads], start[threads + 1], &scratch[0, 0], Team(threads, &watch))
        for lane in prange(threads, num_threads=threads, schedule="static"):
            invert_lane(&job, &nodes[0], start[lane], start[lane + 1], &scratch[lane, 0], alone(&watch))
    raise_if_interrupted(&watch)
