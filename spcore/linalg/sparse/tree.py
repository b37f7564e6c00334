"""The supernodal elimination tree of a pattern, and the division of its work among threads."""

import heapq
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spcore._kernels import sparse_symbolic as symbolic
from spcore._typing import FloatArray, IntArray
from spcore.linalg.sparse.pattern import Pattern

# Prices in floating-point operations: of handling one front, and of passing up one entry.
_FRONT_COST = 2000.0
_ENTRY_COST = 12.0
# Below this many operations a second thread costs more than it saves.
_THREADED_WORK = 5e6


@dataclass(frozen=True, eq=False)
class Schedule:
    """One lane of whole subtrees for each thread, then a last lane that all threads share.

    `update_start` and `front_start` place each node's block in the workspace of the factorization
    and of the inversion.
    """

    nodes: IntArray
    lane_start: IntArray
    update_start: IntArray
    update_size: int
    front_start: IntArray
    front_size: int


@dataclass(frozen=True, eq=False)
class FrontMaps:
    """A node's front is its own rows and then `rows`, the later steps they touch.

    `relative` places these in the parent's front. The `entry_` arrays take the matrix's lower
    triangle into the fronts.
    """

    rows: NDArray[np.int32]
    relative: NDArray[np.int32]
    entry_start: IntArray
    entry_source: IntArray
    entry_mirror: IntArray
    entry_row: NDArray[np.int32]
    entry_col: NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class SupernodalTree:
    """Supernodes in postorder. Node s eliminates rows ``order[first[s]:first[s + 1]]``.

    Each `_start` array delimits the nodes' shares of the arrays of that name. Beside the pattern
    the tree takes memory in proportion to n, so it can tell a job's size before the `maps` exist.
    """

    indptr: IntArray
    indices: IntArray
    mirror: IntArray
    order: IntArray
    first: IntArray
    parent: IntArray
    child_start: IntArray
    children: IntArray
    row_start: IntArray
    factor_start: IntArray
    tallest: int
    largest_block: int
    flops: float
    _schedules: dict[int, Schedule] = field(default_factory=dict)

    @property
    def index_bytes(self) -> int:
        """The memory of the pattern and the `maps`."""
        return 28 * (len(self.indices) + len(self.order)) + 8 * int(self.row_start[-1])

    @cached_property
    def maps(self) -> FrontMaps:
        graph, step = (self.indptr, self.indices), _inverse(self.order)
        owner = np.repeat(np.arange(len(self.parent)), np.diff(self.first))
        entry_start = _starts(symbolic.lower_entry_counts(*graph, step))[self.first]
        rows, relative, source, entry_row, entry_col = symbolic.front_structure(
            *graph, self.order, step, self.first, owner, self.parent, self.row_start, entry_start
        )
        mirror = self.mirror[source]
        return FrontMaps(rows, relative, entry_start, source, mirror, entry_row, entry_col)

    def schedule(self, threads: int) -> Schedule:
        """The plan for at most this many threads."""
        threads = int(max(1, min(threads, self.flops // _THREADED_WORK + 1)))
        if threads not in self._schedules:
            self._schedules[threads] = _schedule(self, threads)
        return self._schedules[threads]


def _starts(counts: IntArray) -> IntArray:
    return np.concatenate([[0], np.cumsum(counts)], dtype=np.int64)


def _inverse(permutation: IntArray) -> IntArray:
    inverse = np.empty(len(permutation), np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _relabelled(parent: IntArray, rank: IntArray) -> IntArray:
    """The same forest after node j has been renamed rank[j]."""
    renamed = np.empty_like(parent)
    renamed[rank] = np.where(parent < 0, -1, rank[parent])
    return renamed


def build_tree(pattern: Pattern, order: IntArray) -> SupernodalTree:
    """Analyse the elimination of the rows in `order`, or in an order with the same fill."""
    graph = pattern.indptr, pattern.indices
    parent = symbolic.elimination_tree(*graph, order, _inverse(order))
    rank = symbolic.postorder_ranks(parent)
    order, parent = order[_inverse(rank)], _relabelled(parent, rank)
    counts = symbolic.column_counts(*graph, order, _inverse(order), parent)

    head = symbolic.merge_columns(parent, counts, _FRONT_COST, _ENTRY_COST)
    is_head = head == np.arange(pattern.n)
    heads, owner = np.flatnonzero(is_head), (np.cumsum(is_head) - 1)[head]
    # The heads keep their order, which is still a postorder; each gathers its columns before it.
    node_parent = np.where(parent[heads] < 0, -1, owner[parent[heads]])
    width, below = np.bincount(owner), counts[heads] - 1
    return SupernodalTree(
        *graph,
        pattern.mirror,
        order=order[np.argsort(owner, kind="stable")],
        first=_starts(width),
        parent=node_parent,
        child_start=np.cumsum(np.bincount(node_parent + 1, minlength=len(heads) + 1)),
        children=np.argsort(node_parent, kind="stable"),
        row_start=_starts(below),
        factor_start=_starts(width * (width + below)),
        tallest=int((width + below).max()),
        largest_block=int((width * (width + below)).max()),
        flops=float(np.square(counts, dtype=np.float64).sum()),
    )


def _node_costs(width: IntArray, below: IntArray) -> FloatArray:
    k, m = width.astype(np.float64), below.astype(np.float64)
    return k * (m * m + m * k + k * k / 3) + _ENTRY_COST * (k + m) ** 2 + 10 * _FRONT_COST


def _lanes(tree: SupernodalTree, cost: FloatArray, threads: int) -> IntArray:
    """Each node's lane: split the heaviest subtree until the subtrees share out evenly."""
    work = symbolic.subtree_sums(tree.parent, cost)
    size = symbolic.subtree_sums(tree.parent, np.ones(len(cost))).astype(np.int64)
    pool = [(-work[root], root) for root in tree.children[: tree.child_start[0]]]
    heapq.heapify(pool)
    while True:
        loads, lane_of = [(0.0, lane) for lane in range(threads)], {}
        for negative_work, root in sorted(pool):
            load, lane_of[root] = loads[0]
            heapq.heapreplace(loads, (load - negative_work, lane_of[root]))
        heaviest = pool[0][1]
        children = tree.children[tree.child_start[heaviest] : tree.child_start[heaviest + 1]]
        even = max(loads)[0] - min(loads)[0] <= 0.04 * work.max() / threads
        # A long chain never shares out: stop before the shared lane holds most of the tree.
        if even or not len(children) or len(cost) - size[list(lane_of)].sum() > 64 * threads:
            break
        heapq.heappop(pool)
        for child in children:
            heapq.heappush(pool, (-work[child], child))
    lanes = np.full(len(cost), threads, np.int64)
    for root, lane in lane_of.items():
        lanes[root + 1 - size[root] : root + 1] = lane
    return lanes


def _schedule(tree: SupernodalTree, threads: int) -> Schedule:
    width, below = np.diff(tree.first), np.diff(tree.row_start)
    if threads == 1:
        lanes = np.zeros(len(width), np.int64)
    else:
        lanes = _lanes(tree, _node_costs(width, below), threads)
    return Schedule(
        np.argsort(lanes, kind="stable"),
        _starts(np.bincount(lanes, minlength=threads + 1)),
        *symbolic.stack_offsets(tree.parent, lanes, threads + 1, below**2),
        *symbolic.stack_offsets(tree.parent, lanes, threads + 1, (width + below) ** 2),
    )
