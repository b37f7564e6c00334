"""Multifrontal factorization A = L Uᵀ (Duff and Reid 1983), and its derivatives in forward mode.

Each supernode stores its columns as one block, which sparse_front.pyx computes.

The derivative in the direction B is the corner block of the factors of [[A₁, B], [0, A₂]] with
A₁ = A₂. Nothing requires the two to be equal: it is enough to take every L from A₁ and every U
from A₂, except where `opposite` is used.

A second derivative goes up the tree like a first one. It starts from zero, and each panel adds the
products K₁K₂ᵀ of first derivatives. So the traces of products need no inverse and no stored result.
"""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from spcore._kernels.blocks cimport MAX_TERMS, Block, Team, alone, block, prefetch
from spcore._kernels.interrupts cimport (
    Watch, enter_lane, interrupted, leave_lane, new_watch, raise_if_interrupted,
)
from spcore._kernels.sparse_front cimport FRONT_SCRATCH, Front, eliminate, form_update, paired_trace
from spcore._kernels.sparse_tree cimport Tree, TreeView, rows_below, width

cdef enum:
    THREADED_ENTRIES = 20000  # entries to add or clear that repay waking a thread


# A plane is one matrix that goes up the tree: A itself, or a first or a second derivative.
cdef struct Job:
    const Tree* tree
    int sides, planes
    int given  # the planes that have a row in `values`; one more is a second derivative
    const double* values
    int64_t nnz
    double* factor[2]
    double* opposite[2]  # NULL unless the target is a stored derivative
    double* target[2]  # NULL if nothing is stored
    double* pivots  # NULL unless the target is the factor itself
    const int64_t* pairs  # the first derivatives whose products feed the second
    int n_pairs
    double* traces  # one for each node and plane
    double* stack
    const int64_t* update_start


cdef inline Block update_of(const Job* job, int64_t node, int plane, int side) noexcept nogil:
    cdef int64_t m = rows_below(job.tree, node)
    cdef double* first = job.stack + job.planes * job.sides * job.update_start[node]
    return block(first + (plane * job.sides + side) * m * m, m)


cdef void add_columns(
    Block update, const int32_t* relative, int64_t low, int64_t high, int64_t stride,
    Block target, int64_t shift,
) noexcept nogil:
    """Add columns of a lower triangle, two at a time to share the work on their rows."""
    cdef int64_t i, row, j = low, size = update.col
    cdef const double* source
    cdef double* first
    cdef double* second
    while j < high:
        source, first = update.at + j * size, target.at + (relative[j] - shift) * target.col
        if j + 1 == high:
            for i in range(j, size):
                first[relative[i] - shift] += source[i]
            return
        second = target.at + (relative[j + 1] - shift) * target.col
        first[relative[j] - shift] += source[j]
        for i in range(j + 1, size):
            row = relative[i] - shift
            first[row] += source[i]
            second[row] += source[i + size]
        j += 2 * stride


cdef void add_children(
    const Job* job, int64_t node, int plane, int side, bint own_columns, Block target, int threads
) noexcept nogil:
    """Add the part of the children's updates that falls in the node's columns, or else the rest."""
    cdef const Tree* tree = job.tree
    cdef int64_t c, child, size, split, low, high, k = width(tree, node)
    cdef int64_t shift = 0 if own_columns else k
    cdef const int32_t* relative
    cdef Block update
    cdef int part
    for c in range(tree.child_start[node], tree.child_start[node + 1]):
        child = tree.children[c]
        size, relative = rows_below(tree, child), tree.relative + tree.row_start[child]
        update = update_of(job, child, plane, side)
        split = 0
        while split < size and relative[split] < k:
            split += 1
        low, high = (0 if own_columns else split), (split if own_columns else size)
        if threads > 1 and (high - low) * (size - low) > THREADED_ENTRIES:
            for part in prange(threads, num_threads=threads, schedule="static"):
                add_columns(update, relative, low + 2 * part, high, threads, target, shift)
        else:
            add_columns(update, relative, low, high, 1, target, shift)


cdef void assemble(
    const Job* job, int64_t node, int plane, int side, Block target, int threads
) noexcept nogil:
    """Fill the node's own columns from the matrix and the children."""
    cdef const Tree* tree = job.tree
    cdef const int64_t* source = tree.entry_mirror if side else tree.entry_source
    cdef const double* values
    cdef int64_t e, j, k = width(tree, node), height = target.col
    # In fresh memory the first write is the costly one, since it maps the page.
    if threads > 1 and k * height > THREADED_ENTRIES:
        for j in prange(k, num_threads=threads, schedule="static"):
            memset(target.at + j * height, 0, height * sizeof(double))
    else:
        memset(target.at, 0, k * height * sizeof(double))
    if plane < job.given:
        values = job.values + plane * job.nnz
        for e in range(tree.entry_start[node], tree.entry_start[node + 1]):
            target.at[tree.entry_row[e] + tree.entry_col[e] * height] = values[source[e]]
    add_children(job, node, plane, side, True, target, threads)


cdef inline Block spare(Front* front, int64_t slot, int side) noexcept nogil:
    """Slot 0 serves a target that is not stored, and slot 1 + a the residual of derivative a."""
    cdef int64_t number = slot * front.sides + min(side, front.sides - 1)
    return block(front.scratch + FRONT_SCRATCH + number * front.width * front.height, front.height)


cdef inline void add_term(Front* front, const Block* left, const Block* right) noexcept nogil:
    cdef int side
    for side in range(2):
        front.left[side][front.terms], front.right[side][front.terms] = left[side], right[1 - side]
    front.terms += 1


cdef void prepare(const Job* job, int64_t node, int plane, Front* front) noexcept nogil:
    """Point the front at its blocks for one plane."""
    cdef int64_t at = job.tree.factor_start[node]
    cdef Block left[2]
    cdef Block right[2]
    cdef int side, pair
    for side in range(2):
        front.factor[side] = front.target[side] = spare(front, 0, side)
        front.opposite[side] = front.residual[side] = block(NULL, 0)
        if job.factor[side] != NULL:
            front.factor[side].at = job.factor[side] + at
        if job.target[side] != NULL:
            front.target[side].at = job.target[side] + at
        if job.opposite[side] != NULL:
            front.opposite[side] = block(job.opposite[side] + at, front.height)
        if job.n_pairs and plane < job.given:
            front.residual[side] = spare(front, 1 + plane, side)
    front.terms = 0
    add_term(front, front.target, front.factor)
    if job.pivots == NULL:
        add_term(front, front.factor, front.target)
    for pair in range(job.n_pairs if plane == job.given else 0):
        for side in range(2):
            left[side] = spare(front, 1 + job.pairs[2 * pair], side)
            right[side] = spare(front, 1 + job.pairs[2 * pair + 1], side)
        add_term(front, left, right)


cdef bint factor_node(const Job* job, int64_t node, double* scratch, Team team) noexcept nogil:
    cdef const Tree* tree = job.tree
    cdef Block update
    cdef Front front
    cdef int plane, side, term
    front.width, front.height = width(tree, node), width(tree, node) + rows_below(tree, node)
    front.sides, front.team, front.scratch = job.sides, team, scratch
    front.pivots = NULL if job.pivots == NULL else job.pivots + tree.first[node]
    for side in range(0 if job.pivots != NULL else job.sides):
        prefetch(job.factor[side] + tree.factor_start[node], front.width * front.height)
    for plane in range(job.planes):
        prepare(job, node, plane, &front)
        for side in range(job.sides):
            assemble(job, node, plane, side, front.target[side], team.threads)
        if not eliminate(&front):
            return False
        for side in range(job.sides):
            update = update_of(job, node, plane, side)
            form_update(&front, side, update)
            add_children(job, node, plane, side, False, update, team.threads)
        for term in range(2, front.terms):
            front.trace -= paired_trace(&front, front.left[0][term], front.right[1][term]) / 2
        if job.traces != NULL:
            job.traces[plane * tree.nodes + node] = front.trace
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
    cdef int64_t node, largest = 0
    for node in range(job.tree.nodes if job.target[0] == NULL else 0):
        largest = max(largest, job.tree.factor_start[node + 1] - job.tree.factor_start[node])
    cdef double[::1] stack = np.empty(job.planes * job.sides * schedule.update_size + 1)
    cdef double[:, ::1] scratch = np.empty((threads, job.planes * job.sides * largest + FRONT_SCRATCH))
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


cdef Job new_job(const Tree* tree, int sides, const double* values) noexcept:
    cdef Job job
    memset(&job, 0, sizeof(Job))
    job.tree, job.sides, job.values, job.planes, job.given = tree, sides, values, 1, 1
    return job


def factorize(
    TreeView view, schedule, const double[::1] values, double[:, ::1] factor, double[::1] pivots
):
    """Fill `factor`, which has one row for Cholesky and two for LU. False if a pivot fails."""
    cdef Job job = new_job(&view.tree, factor.shape[0], &values[0])
    job.factor[0], job.factor[1] = &factor[0, 0], &factor[job.sides - 1, 0]
    job.target[0], job.target[1], job.pivots = job.factor[0], job.factor[1], &pivots[0]
    return run(&job, schedule)


def find_pivots(TreeView view, schedule, const double[::1] values, int sides, double[::1] pivots):
    """`factorize` without keeping the factor."""
    cdef Job job = new_job(&view.tree, sides, &values[0])
    job.pivots = &pivots[0]
    return run(&job, schedule)


def differentiate(
    TreeView view, schedule, const double[::1] direction, const double[::1] l1,
    const double[::1] u1, const double[::1] l2, const double[::1] u2, double[:, ::1] tangent,
):
    """Fill `tangent` with the factor's derivative. One row will do if its two would be equal."""
    cdef Job job = new_job(&view.tree, tangent.shape[0], &direction[0])
    job.factor[0], job.factor[1] = <double*>&l1[0], <double*>&u2[0]
    job.opposite[0], job.opposite[1] = <double*>&l2[0], <double*>&u1[0]
    job.target[0], job.target[1] = &tangent[0, 0], &tangent[job.sides - 1, 0]
    run(&job, schedule)


def expand_logdet(
    TreeView view, schedule, const double[:, ::1] factor, int sides,
    const double[:, ::1] directions, const int64_t[:, ::1] pairs, double[:, ::1] traces,
):
    """Write each node's share of tr(A⁻¹Bₐ), and in a last row of −½ Σ tr(A⁻¹BₐA⁻¹B_b).

    The sum is over the `pairs` (a, b), which must list (b, a) too. One side will do if A and
    the directions are symmetric.
    """
    cdef Job job = new_job(&view.tree, sides, &directions[0, 0])
    if not 0 < pairs.shape[0] <= MAX_TERMS - 2:
        raise ValueError(f"Between 1 and {MAX_TERMS - 2} pairs fit in one pass.")
    job.factor[0], job.factor[1] = <double*>&factor[0, 0], <double*>&factor[factor.shape[0] - 1, 0]
    job.given, job.planes, job.nnz = directions.shape[0], directions.shape[0] + 1, directions.shape[1]
    job.pairs, job.n_pairs, job.traces = &pairs[0, 0], pairs.shape[0], &traces[0, 0]
    run(&job, schedule)
