"""A heavy matching in a large graph, with a bound on the heaviest.

The graph is symmetric, in compressed rows, with positive weights and no loops.
"""

import numpy as np

from libc.stdint cimport int64_t

from spcore._kernels.interrupts cimport Watch, new_watch, raise_if_interrupted_at


def greedy(const int64_t[::1] first, const int64_t[::1] second, Py_ssize_t n):
    """Each node's mate, or -1, from taking the edges in the order given."""
    mates = np.full(n, -1, dtype=np.int64)
    cdef int64_t[::1] mate = mates
    cdef Py_ssize_t e
    with nogil:
        for e in range(first.shape[0]):
            if mate[first[e]] < 0 and mate[second[e]] < 0:
                mate[first[e]] = second[e]
                mate[second[e]] = first[e]
    return mates


cdef inline void join(
    int64_t* mate, double* held, int64_t a, int64_t b, double weight
) noexcept nogil:
    mate[a], mate[b] = b, a
    held[a] = held[b] = weight


cdef inline void release(int64_t* mate, double* held, int64_t a) noexcept nogil:
    cdef int64_t b = mate[a]
    if b >= 0:
        mate[a] = mate[b] = -1
        held[a] = held[b] = 0


def improve(
    const int64_t[::1] indptr, const int64_t[::1] indices, const double[::1] weights,
    int64_t[::1] mate, double[::1] held,
):
    """One sweep of exchanges that raise the total weight; returns how many were made.

    `held` is the weight of each node's edge in the matching. An exchange joins a to b, and a's
    former mate c to its best neighbour d, dropping whatever edges stand in the way.
    """
    cdef int64_t a, b, c, d, e, f, best_e, best_f, changes = 0
    cdef double gain, extra, best
    cdef Watch watch = new_watch()
    with nogil:
        for a in range(mate.shape[0]):
            raise_if_interrupted_at(&watch, a)
            c, best, best_e, best_f = mate[a], 0, -1, -1
            for e in range(indptr[a], indptr[a + 1]):
                b = indices[e]
                if b == c:
                    continue
                gain = weights[e] - held[a] - held[b]
                if gain > best:
                    best, best_e, best_f = gain, e, -1
                # Edges this light rarely pay, and skipping them keeps dense graphs cheap.
                if c < 0 or 2 * weights[e] <= held[a]:
                    continue
                for f in range(indptr[c], indptr[c + 1]):
                    d = indices[f]
                    extra = weights[f] if d == mate[b] else weights[f] - held[d]
                    if gain + extra > best and d != a and d != b:
                        best, best_e, best_f = gain + extra, e, f
            if best_e < 0:
                continue
            release(&mate[0], &held[0], a)
            release(&mate[0], &held[0], indices[best_e])
            join(&mate[0], &held[0], a, indices[best_e], weights[best_e])
            if best_f >= 0:
                release(&mate[0], &held[0], indices[best_f])
                join(&mate[0], &held[0], c, indices[best_f], weights[best_f])
            changes += 1
    return changes


def auction_prices(
    const int64_t[::1] indptr, const int64_t[::1] indices, const double[::1] weights, double step
):
    """Near-optimal dual prices of the assignment problem on the graph's double cover.

    Every node bids for a copy of a neighbour (Bertsekas's auction), raising its price by at least
    `step` times the edge's weight, so no edge is bid on more than 1 / step times.
    """
    cdef Py_ssize_t n = indptr.shape[0] - 1
    prices = np.zeros(n)
    cdef double[::1] price = prices
    cdef int64_t[::1] owner = np.full(n, -1, dtype=np.int64)
    cdef int64_t start, bidder, e, chosen, bids = 0
    cdef double best, runner_up, profit
    cdef Watch watch = new_watch()
    with nogil:
        for start in range(n):
            bidder = start
            while bidder >= 0:
                raise_if_interrupted_at(&watch, bids)
                bids += 1
                best, runner_up, chosen = 0, 0, -1
                for e in range(indptr[bidder], indptr[bidder + 1]):
                    profit = weights[e] - price[indices[e]]
                    if profit > best:
                        best, runner_up, chosen = profit, best, e
                    elif profit > runner_up:
                        runner_up = profit
                if chosen < 0:
                    break
                price[indices[chosen]] += best - runner_up + step * weights[chosen]
                bidder, owner[indices[chosen]] = owner[indices[chosen]], bidder
    return prices
