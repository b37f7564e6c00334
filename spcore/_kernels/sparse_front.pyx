"""The dense work in one front of A = L Uᵀ, and its derivative in forward mode.

L and U are lower triangular and are called the two sides. They obey the same recurrences with
their roles swapped, so Cholesky is the case of one side that is its own partner. A front's columns
are cut into panels; a panel's diagonal block is stored inverted, which turns every later step into
a product. There is no pivoting.
"""

from cython.parallel cimport prange
from libc.math cimport INFINITY, copysign, fabs, sqrt

from spcore._kernels.blocks cimport (
    ADD, LOWER, SET, alone, block, copy, corner, flipped, product, product_sum,
)
from spcore._kernels.sparse_tree cimport MAX_PANEL, panel_width

cdef enum:
    STRIP = 48  # rows of a panel that are finished together, in cache
    THREADED_PANEL = 100000  # multiply-adds in a panel that repay waking a thread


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


cdef void finish_strip(
    Front* front, int side, int64_t start, int64_t size, int64_t row, Block t
) noexcept nogil:
    """A panel's rows from `row`: L₂₁ = F₂₁ U₁₁⁻ᵀ, or the dL₂₁ and K of `differentiate_panel`."""
    cdef double room[STRIP * MAX_PANEL]
    cdef int64_t i, j, rows = min(<int64_t>STRIP, front.height - row)
    cdef Block solved = block(room, rows), lower = corner(front.target[side], row, start)
    cdef Block inverse = flipped(corner(front.factor[1 - side], start, start))
    cdef Team team = alone(front.team.watch)
    cdef double* own
    cdef double* residual
    cdef double half
    if front.pivots != NULL:
        product(rows, size, size, 1, lower, inverse, solved, SET, team)
        copy(rows, size, solved, lower, 1)
        return
    if front.residual[side].at != NULL:
        solved = corner(front.residual[side], row, start)
    product(rows, size, size, 1, lower, inverse, solved, SET, team)
    product(rows, size, size, -0.5, corner(front.factor[side], row, start), t, lower, SET, team)
    for j in range(size):
        own, residual = corner(lower, 0, j).at, corner(solved, 0, j).at
        for i in range(rows):
            half = own[i]
            own[i] = residual[i] + half
            residual[i] = own[i] + half


cdef void finish_panel(Front* front, int side, int64_t start, int64_t size, Block t) noexcept nogil:
    cdef int64_t strip, below = front.height - start - size, strips = (below + STRIP - 1) // STRIP
    if front.team.threads > 1 and below * size * size > THREADED_PANEL:
        for strip in prange(strips, num_threads=front.team.threads, schedule="static"):
            finish_strip(front, side, start, size, start + size + strip * STRIP, t)
    else:
        for strip in range(strips):
            finish_strip(front, side, start, size, start + size + strip * STRIP, t)


cdef bint factor_panel(Front* front, int64_t start, int64_t size) noexcept nogil:
    cdef int side
    if not factor_diagonal(front, start, size):
        return False
    for side in range(front.sides):
        invert_triangle(corner(front.factor[side], start, start).at, size, front.height)
    for side in range(front.sides):
        finish_panel(front, side, start, size, block(NULL, 0))
    return True


cdef void differentiate_panel(Front* front, int64_t start, int64_t size) noexcept nogil:
    """With T = L₁₁⁻¹ dF₁₁ U₁₁⁻ᵀ: d(L₁₁⁻¹) = −½ T L₁₁⁻¹ and dL₂₁ = dF₂₁ U₁₁⁻ᵀ − ½ L₂₁ T.

    Giving each side half of T leaves dL₁₁ full rather than triangular, which nothing relies on.
    Second derivatives need K = dF₂₁ U₁₁⁻ᵀ − L₂₁ T.
    """
    cdef int64_t i, j, ld = front.height
    cdef Block t = block(front.scratch, size), spare = block(front.scratch + size * size, size)
    cdef Block own = corner(front.target[0], start, start)
    cdef Block other = corner(front.target[1], start, start)
    cdef Team team = alone(front.team.watch)
    cdef int side
    for j in range(size):
        for i in range(j, size):
            t.at[j + i * size] = other.at[i + j * ld]
            t.at[i + j * size] = own.at[i + j * ld]
    own, other = corner(front.factor[0], start, start), corner(front.factor[1], start, start)
    product(size, size, size, 1, own, t, spare, SET, team)
    product(size, size, size, 1, spare, flipped(other), t, SET, team)
    for j in range(size):
        front.trace += t.at[j + j * size]
    if front.residual[0].at != NULL:
        copy(size, size, t, corner(front.residual[0], start, start), 1)
    for side in range(front.sides):
        if side == 1:
            copy(size, size, flipped(t), spare, 1)
            t = spare
        if front.opposite[side].at != NULL:
            product(
                size, size, size, -0.5, t, corner(front.opposite[side], start, start),
                corner(front.target[side], start, start), SET, team,
            )
        finish_panel(front, side, start, size, t)


cdef void subtract_outer(
    Front* front, int side, int64_t low, int64_t high, int64_t row, int64_t columns,
    Block target, int mode,
) noexcept nogil:
    """Subtract the front's terms over columns low … high, from `row` down."""
    cdef Block left[MAX_TERMS]
    cdef Block right[MAX_TERMS]
    cdef int term
    for term in range(front.terms):
        left[term] = corner(front.left[side][term], row, low)
        right[term] = flipped(corner(front.right[side][term], row, low))
    product_sum(
        front.height - row, columns, high - low, -1, front.terms, left, right, target,
        mode | LOWER, front.team,
    )


cdef bint eliminate_range(Front* front, int64_t low, int64_t high) noexcept nogil:
    """Eliminate columns low … high by halves, so that most of the work is in large products."""
    cdef int64_t middle, panel = panel_width(front.height)
    cdef int side
    if front.team.watch.stopped:
        return False
    if high - low <= panel:
        if front.pivots != NULL:
            return factor_panel(front, low, high - low)
        differentiate_panel(front, low, high - low)
        return True
    middle = low + (high - low + panel - 1) // panel // 2 * panel
    if not eliminate_range(front, low, middle):
        return False
    for side in range(front.sides):
        subtract_outer(
            front, side, low, middle, middle, high - middle,
            corner(front.target[side], middle, middle), ADD,
        )
    return eliminate_range(front, middle, high)


cdef bint eliminate(Front* front) noexcept nogil:
    """Turn the assembled `target` into its factor. False if a pivot fails, or on interruption."""
    front.trace = 0
    return eliminate_range(front, 0, front.width)


cdef void form_update(Front* front, int side, Block update) noexcept nogil:
    """Write the lower triangle of what the elimination takes from the rows below."""
    cdef int64_t k = front.width
    subtract_outer(front, side, 0, k, k, front.height - k, update, SET)


cdef double paired_trace(const Front* front, Block first, Block second) noexcept nogil:
    """Σ tr(T₁T₂) over the panels, from the `residual` blocks of two derivatives."""
    cdef int64_t i, j, start = 0, end, ld = front.height
    cdef double total = 0, column
    while start < front.width:
        end = min(start + panel_width(ld), front.width)
        for j in range(start, end):
            column = 0
            for i in range(start, end):
                column += first.at[i + j * ld] * second.at[j + i * ld]
            total += column
        start = end
    return total
