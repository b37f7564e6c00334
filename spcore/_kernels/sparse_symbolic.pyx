"""Symbolic analysis: from a symmetric pattern and an ordering to a tree of supernodes.

The elimination tree is Liu's (1990), the column counts are Gilbert, Ng and Peyton's (1994), and
supernodes are relaxed in the manner of Ashcraft and Grimes (1989). In every function `order[j]`
is the row eliminated at step j, and `step` is its inverse.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from spcore._kernels.interrupts cimport Watch, new_watch, raise_if_interrupted_at


def elimination_tree(
    const int64_t[::1] indptr, const int64_t[::1] indices,
    const int64_t[::1] order, const int64_t[::1] step,
):
    """The parent of each step, −1 for a root."""
    cdef int64_t n = order.shape[0], i, j, e, above
    parent_array = np.full(n, -1, np.int64)
    cdef int64_t[::1] parent = parent_array, ancestor = parent_array.copy()
    cdef Watch watch = new_watch()
    with nogil:
        for i in range(n):
            raise_if_interrupted_at(&watch, i)
            for e in range(indptr[order[i]], indptr[order[i] + 1]):
                j = step[indices[e]]
                while 0 <= j < i:
                    above = ancestor[j]
                    ancestor[j] = i
                    if above < 0:
                        parent[j] = i
                    j = above
    return parent_array


def postorder_ranks(const int64_t[::1] parent):
    """Each node's place in a postorder of a forest in which parents follow their children."""
    cdef int64_t n = parent.shape[0], j, free = n
    rank_array = np.empty(n, np.int64)
    cdef int64_t[::1] rank = rank_array, size = np.ones(n, np.int64), end = np.empty(n, np.int64)
    with nogil:
        for j in range(n):
            if parent[j] >= 0:
                size[parent[j]] += size[j]
        for j in range(n - 1, -1, -1):
            if parent[j] < 0:
                rank[j] = free - 1
                free -= size[j]
            else:
                rank[j] = end[parent[j]] - 1
                end[parent[j]] -= size[j]
            end[j] = rank[j]
    return rank_array


def column_counts(
    const int64_t[::1] indptr, const int64_t[::1] indices,
    const int64_t[::1] order, const int64_t[::1] step, const int64_t[::1] parent,
):
    """Entries in each column of the factor, diagonal included. The tree must be postordered.

    Row i of the factor is a subtree. Marking +1 at each of its entries, −1 where consecutive
    entries' paths meet and −1 above i makes a column's count the sum of the marks beneath it.
    """
    cdef int64_t n = order.shape[0], i, j, e, meet
    counts_array = np.zeros(n, np.int64)
    cdef int64_t[::1] counts = counts_array
    cdef int64_t[::1] previous = np.full(n, -1, np.int64), merged = np.arange(n, dtype=np.int64)
    cdef Watch watch = new_watch()
    with nogil:
        for j in range(n):
            raise_if_interrupted_at(&watch, j)
            for e in range(indptr[order[j]], indptr[order[j] + 1]):
                i = step[indices[e]]
                if i < j:
                    continue
                counts[j] += 1
                meet = previous[i]
                previous[i] = j
                if meet >= 0:
                    while merged[meet] != meet:
                        merged[meet] = merged[merged[meet]]
                        meet = merged[meet]
                    counts[meet] -= 1
            if parent[j] >= 0:
                merged[j] = parent[j]
                counts[parent[j]] += counts[j] - 1
    return counts_array


def merge_columns(
    const int64_t[::1] parent, const int64_t[::1] counts, double front_cost, double entry_cost
):
    """The last column of the supernode that each column joins.

    A supernode joins its parent when the arithmetic on added zeros is less than the price of a
    front of its own: `front_cost` operations, and `entry_cost` for each entry it would pass up.
    """
    cdef int64_t n = parent.shape[0], j, p
    head_array = np.arange(n, dtype=np.int64)
    cdef int64_t[::1] head = head_array, width = np.ones(n, np.int64)
    cdef int64_t[::1] closest = np.full(n, -1, np.int64), sibling = np.full(n, -1, np.int64)
    cdef double below, zeros
    with nogil:
        # Children are listed with the one that adds the fewest zeros in front.
        for j in range(n):
            p = parent[j]
            if p < 0:
                continue
            if closest[p] < 0 or counts[j] >= counts[closest[p]]:
                sibling[j], closest[p] = closest[p], j
            else:
                sibling[j] = sibling[closest[p]]
                sibling[closest[p]] = j
        for p in range(n):
            j = closest[p]
            while j >= 0:
                below = counts[j] - 1
                zeros = width[p] + counts[p] - 1 - below
                if width[j] * zeros * (2 * below + zeros + width[j]) <= (
                    front_cost + entry_cost * below * below / 2
                ):
                    head[j] = p
                    width[p] += width[j]
                j = sibling[j]
        for j in range(n - 1, -1, -1):
            head[j] = head[head[j]]
    return head_array


def front_structure(
    const int64_t[::1] indptr, const int64_t[::1] indices,
    const int64_t[::1] order, const int64_t[::1] step,
    const int64_t[::1] first, const int64_t[::1] owner, const int64_t[::1] parent,
    const int64_t[::1] row_start, const int64_t[::1] entry_start,
):
    """The rows below each supernode, their places in its parent's front, and the matrix's entries.

    Returns (rows, relative, entry_source, entry_row, entry_col). Rows are visited in increasing
    order, and climb the tree from each of their entries, so every list comes out sorted.
    """
    cdef int64_t nodes = parent.shape[0], i, j, e, s, child, at
    arrays = (
        np.empty(row_start[nodes], np.int32),
        np.empty(row_start[nodes], np.int32),
        np.empty(entry_start[nodes], np.int64),
        np.empty(entry_start[nodes], np.int32),
        np.empty(entry_start[nodes], np.int32),
    )
    cdef int32_t[::1] rows = arrays[0], relative = arrays[1]
    cdef int64_t[::1] entry_source = arrays[2]
    cdef int32_t[::1] entry_row = arrays[3], entry_col = arrays[4]
    cdef int64_t[::1] next_row = np.array(row_start), next_entry = np.array(entry_start)
    cdef int64_t[::1] seen = np.full(nodes, -1, np.int64), place = np.empty(nodes, np.int64)
    cdef Watch watch = new_watch()
    with nogil:
        for i in range(order.shape[0]):
            raise_if_interrupted_at(&watch, i)
            seen[owner[i]], place[owner[i]] = i, i - first[owner[i]]
            for e in range(indptr[order[i]], indptr[order[i] + 1]):
                j = step[indices[e]]
                if j > i:
                    continue
                s, child = owner[j], -1
                while seen[s] != i:
                    seen[s] = i
                    place[s] = first[s + 1] - first[s] + next_row[s] - row_start[s]
                    if child >= 0:
                        relative[child] = place[s]
                    child = next_row[s]
                    rows[child] = i
                    next_row[s] += 1
                    s = parent[s]
                if child >= 0:
                    relative[child] = place[s]
                s = owner[j]
                at = next_entry[s]
                entry_source[at], entry_row[at], entry_col[at] = e, place[s], j - first[s]
                next_entry[s] += 1
    return arrays


def lower_entry_counts(const int64_t[::1] indptr, const int64_t[::1] indices, const int64_t[::1] step):
    """For each step, the matrix's entries in its column on or below the diagonal."""
    counts_array = np.zeros(step.shape[0], np.int64)
    cdef int64_t[::1] counts = counts_array
    cdef int64_t i, e, total
    cdef Watch watch = new_watch()
    with nogil:
        for i in range(step.shape[0]):
            raise_if_interrupted_at(&watch, i)
            total = 0
            for e in range(indptr[i], indptr[i + 1]):
                total += step[indices[e]] >= step[i]
            counts[step[i]] = total
    return counts_array


def subtree_sums(const int64_t[::1] parent, const double[::1] cost):
    """The cost of each node together with all beneath it."""
    total_array = np.array(cost)
    cdef double[::1] total = total_array
    cdef int64_t s
    with nogil:
        for s in range(parent.shape[0]):
            if parent[s] >= 0:
                total[parent[s]] += total[s]
    return total_array


def stack_offsets(
    const int64_t[::1] parent, const int64_t[::1] lane, int64_t lanes, const int64_t[::1] size
):
    """Where each node's block lies in a shared workspace, and the size of that workspace.

    Each lane has two stacks, for nodes at even and odd depth. A node and its children are then
    never on the same stack, so neither has to be moved. The offsets serve a pass up the tree and,
    in reverse order, a pass down it.
    """
    cdef int64_t nodes = parent.shape[0], s, p, stack
    offset_array = np.empty(nodes, np.int64)
    cdef int64_t[::1] offset = offset_array, freed = np.zeros(nodes, np.int64)
    cdef int64_t[::1] home = np.empty(nodes, np.int64)
    cdef int64_t[::1] top = np.zeros(2 * lanes, np.int64), base = np.zeros(2 * lanes + 1, np.int64)
    with nogil:
        for s in range(nodes - 1, -1, -1):
            home[s] = 2 * lane[s] + (0 if parent[s] < 0 else 1 - home[parent[s]] % 2)
        for s in range(nodes):
            stack, p = home[s], parent[s]
            offset[s] = top[stack]
            top[stack] += size[s]
            base[stack + 1] = max(base[stack + 1], top[stack])
            top[stack ^ 1] -= freed[s]
            if p < 0:
                top[stack] -= size[s]
            elif lane[p] == lane[s]:
                freed[p] += size[s]
        for stack in range(2 * lanes):
            base[stack + 1] += base[stack]
        for s in range(nodes):
            offset[s] += base[home[s]]
    return offset_array, base[2 * lanes]
