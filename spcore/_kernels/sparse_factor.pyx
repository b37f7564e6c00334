"""Multifrontal factorization A = L Uᵀ (Duff and Reid 1983), and its derivative in forward mode.

L and U are lower triangular and are called the two sides. They obey the same recurrences with
their roles swapped, so Cholesky is the case of one side that is its own partner. Each supernode
stores its columns as one block, cut into panels; a panel's diagonal block is stored inverted,
which turns every later step into a product. There is no pivoting.

The derivative in the direction B is the corner block of the factors of [[A₁, B], [0, A₂]] with
A₁ = A₂. Nothing requires the two to be equal: it is enough to take every L from A₁ and every U
from A₂, except where `opposite` is used.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from spcore._kernels.blocks cimport (
    ADD, LOWER, SET, Block, Team, alone, block, copy, corner, flipped, product,
)
from spcore._kernels.interrupts cimport (
    Watch, enter_lane, interrupted, leave_lane, new_watch, raise_if_interrupted,
)
from spcore._kernels.sparse_tree cimport MAX_PANEL, Tree, TreeView, panel_width, rows_below, width


cdef struct Job:
    const Tree* tree
    const double* values  # the matrix, or the direction of the derivative
    int sides
    double* factor[2]
    double* opposite[2]  # the L of A₂ and the U of A₁
    double* tangent[2]  # NULL unless differentiating
    double* pivots
    double* stack
    const int64_t* update_start


cdef struct Front:
    int64_t height, panel
    int sides
    Team team
    bint differentiate
    Block factor[2]
    Block opposite[2]
    Block target[2]  # what is being computed: the factor or its tangent
    double* pivots
    double* scratch


cdef void add_columns(
    const double* update, int64_t size, const int32_t* relative, int64_t low, int64_t high,
    int64_t stride, double* target, int64_t height, int64_t shift,
) noexcept nogil:
    cdef int64_t i, j = low
    cdef const double* source
    cdef double* column
    while j < high:
        source, column = update + j * size, target + (relative[j] - shift) * height
        for i in range(j, size):
            column[relative[i] - shift] += source[i]
        j += stride


cdef void add_children(
    const Job* job, int64_t node, int side, bint own_columns, Block target, int threads
) noexcept nogil:
    """Add the part of the children's updates that falls in the node's columns, or else the rest."""
    cdef const Tree* tree = job.tree
    cdef int64_t c, child, size, split, low, high, k = width(tree, node)
    cdef int64_t shift = 0 if own_columns else k
    cdef const int32_t* relative
    cdef const double* update
    cdef int part
    for c in range(tree.child_start[node], tree.child_start[node + 1]):
        child = tree.children[c]
        size, relative = rows_below(tree, child), tree.relative + tree.row_start[child]
        update = job.stack + job.sides * job.update_start[child] + side * size * size
        split = 0
        while split < size and relative[split] < k:
            split += 1
        low, high = (0 if own_columns else split), (split if own_columns else size)
        if threads > 1 and (high - low) * (size - low) > 20000:
            for part in prange(threads, num_threads=threads, schedule="static"):
                add_columns(
                    update, size, relative, low + part, high, threads, target.at, target.col, shift
                )
        else:
            add_columns(update, size, relative, low, high, 1, target.at, target.col, shift)


cdef bint factor_diagonal(Front* front, int64_t start, int64_t size) noexcept nogil:
    """Factor a panel's diagonal block. False on a zero pivot, or for Cholesky a negative one."""
    cdef int64_t i, j, c, ld = front.height
    cdef int side, sides = front.sides
    cdef double* blocks[2]
    cdef double* own
    cdef double roots[2]
    cdef double pivot, scale
    blocks[0] = corner(front.factor[0], start, start).at
    blocks[1] = corner(front.factor[1], start, start).at
    for j in range(size):
        pivot = front.pivots[start + j] = blocks[0][j + j * ld]
        if not (0 < (pivot if sides == 1 else fabs(pivot)) < INFINITY):
            return False
        roots[0] = 1 / sqrt(fabs(pivot))
        roots[1] = copysign(roots[0], pivot)
        for side in range(sides):
            own, scale = blocks[side] + j * ld, roots[1 - side]
            own[j] = roots[side]
            for i in range(j + 1, size):
                own[i] *= scale
        for side in range(sides):
            own = blocks[side]
            for c in range(j + 1, size):
                scale = blocks[1 - side][c + j * ld]
                for i in range(c, size):
                    own[i + c * ld] -= own[i + j * ld] * scale
    return True


cdef void invert_triangle(double* a, int64_t size, int64_t ld) noexcept nogil:
    """Invert a lower triangle whose diagonal is already inverted, and clear the entries above it."""
    cdef int64_t i, j, c
    cdef double column[MAX_PANEL]
    cdef double scale
    for j in range(size - 1, -1, -1):
        for i in range(size):
            column[i] = 0
        column[j] = a[j + j * ld]
        for c in range(j + 1, size):
            scale = a[c + j * ld] * column[j]
            for i in range(c, size):
                column[i] -= a[i + c * ld] * scale
        for i in range(size):
            a[i + j * ld] = column[i]


cdef bint factor_panel(Front* front, int64_t start, int64_t size) noexcept nogil:
    """L₂₁ = F₂₁ U₁₁⁻ᵀ, and likewise for the other side."""
    cdef int64_t below = front.height - start - size
    cdef Block saved = block(front.scratch, below), lower
    cdef int side
    if not factor_diagonal(front, start, size):
        return False
    for side in range(front.sides):
        invert_triangle(corner(front.factor[side], start, start).at, size, front.height)
    for side in range(front.sides):
        lower = corner(front.factor[side], start + size, start)
        copy(below, size, lower, saved)
        product(
            below, size, size, 1, saved, flipped(corner(front.factor[1 - side], start, start)),
            lower, SET, front.team,
        )
    return True


cdef void differentiate_panel(Front* front, int64_t start, int64_t size) noexcept nogil:
    """With T = L₁₁⁻¹ dF₁₁ U₁₁⁻ᵀ: d(L₁₁⁻¹) = −½ T L₁₁⁻¹ and dL₂₁ = dF₂₁ U₁₁⁻ᵀ − ½ L₂₁ T.

    Giving each side half of T leaves dL₁₁ full rather than triangular, which nothing relies on.
    """
    cdef int64_t i, j, below = front.height - start - size, ld = front.height
    cdef Block t = block(front.scratch, size), spare = block(front.scratch + size * size, size)
    cdef Block saved = block(front.scratch + 2 * size * size, below), own, other, lower
    cdef int side
    own, other = corner(front.target[0], start, start), corner(front.target[1], start, start)
    for j in range(size):
        for i in range(size):
            t.at[i + j * size] = own.at[i + j * ld] if i >= j else other.at[j + i * ld]
    product(size, size, size, 1, corner(front.factor[0], start, start), t, spare, SET, front.team)
    product(size, size, size, 1, spare, flipped(corner(front.factor[1], start, start)), t, SET, front.team)
    for side in range(front.sides):
        if side == 1:
            copy(size, size, flipped(t), spare)
            t = spare
        own, other = corner(front.factor[side], start, start), corner(front.factor[1 - side], start, start)
        lower = corner(front.target[side], start + size, start)
        product(
            size, size, size, -0.5, t, corner(front.opposite[side], start, start),
            corner(front.target[side], start, start), SET, front.team,
        )
        copy(below, size, lower, saved)
        product(below, size, size, 1, saved, flipped(other), lower, SET, front.team)
        product(below, size, size, -0.5, corner(own, size, 0), t, lower, ADD, front.team)


cdef void subtract_outer(
    Front* front, int side, int64_t low, int64_t high, int64_t row, int64_t columns,
    Block target, int mode,
) noexcept nogil:
    """Subtract L Uᵀ over columns low … high, from `row` down, or the derivative of that."""
    cdef int64_t m = front.height - row
    cdef Block partner = flipped(corner(front.factor[1 - side], row, low))
    product(
        m, columns, high - low, -1, corner(front.target[side], row, low), partner,
        target, mode | LOWER, front.team,
    )
    if front.differentiate:
        partner = flipped(corner(front.target[1 - side], row, low))
        product(
            m, columns, high - low, -1, corner(front.factor[side], row, low), partner,
            target, ADD | LOWER, front.team,
        )


cdef bint eliminate(Front* front, int64_t low, int64_t high) noexcept nogil:
    """Eliminate columns low … high by halves, so that most of the work is in large products."""
    cdef int64_t middle
    cdef int side
    if front.team.watch.stopped:
        return False
    if high - low <= front.panel:
        if not front.differentiate:
            return factor_panel(front, low, high - low)
        differentiate_panel(front, low, high - low)
        return True
    middle = low + (high - low + front.panel - 1) // front.panel // 2 * front.panel
    if not eliminate(front, low, middle):
        return False
    for side in range(front.sides):
        subtract_outer(
            front, side, low, middle, middle, high - middle,
            corner(front.target[side], middle, middle), ADD,
        )
    return eliminate(front, middle, high)


cdef bint factor_node(const Job* job, int64_t node, double* scratch, Team team) noexcept nogil:
    cdef const Tree* tree = job.tree
    cdef int64_t e, k = width(tree, node), m = rows_below(tree, node), at = tree.factor_start[node]
    cdef const int64_t* source
    cdef double* columns
    cdef Block update
    cdef Front front
    cdef int side
    front.height, front.panel = k + m, panel_width(k + m)
    front.sides, front.team, front.scratch = job.sides, team, scratch
    front.differentiate = job.tangent[0] != NULL
    front.pivots = NULL if front.differentiate else job.pivots + tree.first[node]
    for side in range(2):
        front.target[side] = front.factor[side] = block(job.factor[side] + at, k + m)
        if front.differentiate:
            front.target[side].at = job.tangent[side] + at
            front.opposite[side] = block(job.opposite[side] + at, k + m)
    for side in range(job.sides):
        columns, source = front.target[side].at, tree.entry_mirror if side else tree.entry_source
        memset(columns, 0, (k + m) * k * sizeof(double))
        for e in range(tree.entry_start[node], tree.entry_start[node + 1]):
            columns[tree.entry_row[e] + tree.entry_col[e] * (k + m)] = job.values[source[e]]
        add_children(job, node, side, True, front.target[side], team.threads)
    if not eliminate(&front, 0, k):
        return False
    for side in range(job.sides):
        update = block(job.stack + job.sides * job.update_start[node] + side * m * m, m)
        subtract_outer(&front, side, 0, k, k, m, update, SET)
        add_children(job, node, side, False, update, team.threads)
    return True


cdef bint factor_lane(
    const Job* job, const int64_t* nodes, int64_t low, int64_t high, double* scratch, Team team
) noexcept nogil:
    cdef int64_t i
    cdef bint done = True
    enter_lane(team.watch)
    for i in range(low, high):
        if interrupted(team.watch) or not factor_node(job, nodes[i], scratch, team):
            done = False
            break
    leave_lane(team.watch)
    return done


cdef bint run(Job* job, schedule) except -1:
    cdef const int64_t[::1] nodes = schedule.nodes, start = schedule.lane_start
    cdef const int64_t[::1] update_start = schedule.update_start
    cdef int lane, failures = 0, threads = start.shape[0] - 2
    cdef double[::1] stack = np.empty(job.sides * schedule.update_size + 1)
    cdef double[:, ::1] scratch = np.empty((threads, MAX_PANEL * (job.tree.tallest + 2 * MAX_PANEL)))
    cdef Watch watch = new_watch()
    job.stack, job.update_start = &stack[0], &update_start[0]
    with nogil:
        for lane in prange(threads, num_threads=threads, schedule="static"):
            failures += not factor_lane(
                job, &nodes[0], start[lane], start[lane + 1], &scratch[lane, 0], alone(&watch)
            )
        if failures == 0:
            failures = not factor_lane(
                job, &nodes[0], start[threads], start[threads + 1], &scratch[0, 0],
                Team(threads, &watch),
            )
    raise_if_interrupted(&watch)
    return failures == 0


def factorize(
    TreeView view, schedule, const double[::1] values, double[:, ::1] factor, double[::1] pivots
):
    """Fill `factor`, which has one row for Cholesky and two for LU. False if a pivot fails."""
    cdef Job job
    job.tree, job.values, job.sides, job.pivots = &view.tree, &values[0], factor.shape[0], &pivots[0]
    job.factor[0], job.factor[1] = &factor[0, 0], &factor[job.sides - 1, 0]
    job.tangent[0] = job.tangent[1] = NULL
    return run(&job, schedule)


def differentiate(
    TreeView view, schedule, const double[::1] direction, const double[::1] l1,
    const double[::1] u1, const double[::1] l2, const double[::1] u2, double[:, ::1] tangent,
):
    """Fill `tangent` with the factor's derivative. One row will do if all is symmetric."""
    cdef Job job
    job.tree, job.values, job.sides, job.pivots = &view.tree, &direction[0], tangent.shape[0], NULL
    job.factor[0], job.factor[1] = <double*>&l1[0], <double*>&u2[0]
    job.opposite[0], job.opposite[1] = <double*>&l2[0], <double*>&u1[0]
    job.tangent[0], job.tangent[1] = &tangent[0, 0], &tangent[job.sides - 1, 0]
    run(&job, schedule)
