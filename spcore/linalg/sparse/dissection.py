"""Nested dissection, for matrices whose links span several steps of the weights.

On such graphs the local ordering falls far behind: with links of four steps among 30,000 units it
leaves over four times the arithmetic.
"""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spcore._kernels.sparse_ordering import minimum_fill
from spcore._typing import BoolArray, IntArray
from spcore.linalg.sparse.analysis import Analysis
from spcore.linalg.sparse.ordering import minimum_fill_tree
from spcore.linalg.sparse.pattern import Pattern
from spcore.linalg.sparse.tree import SupernodalTree, build_tree

_LEAF = 1000
_SMOOTHING_STEPS = 20
# Operations for each entry above which a fit's factorizations repay the search for separators.
_WORTHWHILE = 3000


def dissected_analysis(matrix: sparse.sparray, border: int) -> Analysis:
    """An analysis that also tries nested dissection. The last `border` rows stay last."""
    return Analysis(matrix, planner=partial(_cheaper_tree, border=border))


def _cheaper_tree(pattern: Pattern, border: int) -> SupernodalTree:
    local, inner = minimum_fill_tree(pattern), pattern.n - border
    if inner <= _LEAF or local.flops < _WORTHWHILE * pattern.nnz:
        return local
    graph = pattern.matrix(np.ones(pattern.nnz))[:inner, :inner]
    dissected = build_tree(pattern, np.r_[dissection_order(graph), inner : pattern.n])
    return min(local, dissected, key=lambda tree: tree.flops)


def dissection_order(graph: sparse.csr_array) -> IntArray:
    """An order of elimination for a symmetric matrix of ones with a full diagonal."""
    n = graph.shape[0]
    if n > _LEAF:
        left = _halve(graph)
        separator = _smallest_cover(graph, left)
        parts = np.flatnonzero(left & ~separator), np.flatnonzero(~left & ~separator)
        if min(map(len, parts)) > n / 8:
            orders = [part[dissection_order(graph[part][:, part])] for part in parts]
            return np.concatenate([*orders, np.flatnonzero(separator)])
    return minimum_fill(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), np.arange(n))


def _halve(graph: sparse.csr_array) -> BoolArray:
    """Half of the vertices: whole components, or those nearer one end of the largest."""
    labels = csgraph.connected_components(graph, connection="strong")[1]
    sizes = np.bincount(labels)
    if sizes.max() < 0.7 * len(labels):
        order = np.argsort(-sizes)
        return np.isin(
            labels, order[: np.searchsorted(sizes[order].cumsum(), 0.3 * len(labels)) + 1]
        )
    source, distances = np.argmax(labels == sizes.argmax()), []
    for _ in range(3):
        steps = csgraph.dijkstra(graph, indices=source, unweighted=True)
        distances.append(np.where(np.isfinite(steps), steps, 0))
        source = distances[-1].argmax()
    position, degrees = distances[1] - distances[2], np.diff(graph.indptr)
    for _ in range(_SMOOTHING_STEPS):
        position = graph @ position / degrees
    return position < np.median(position)


def _smallest_cover(graph: sparse.csr_array, left: BoolArray) -> BoolArray:
    """The fewest vertices that meet every link between the two sides, by König's theorem."""
    rows, columns = np.flatnonzero(left), np.flatnonzero(~left)
    cut = graph[rows][:, columns]
    # SciPy 1.13 matches only on 32-bit indices.
    cut.indices, cut.indptr = cut.indices.astype(np.int32), cut.indptr.astype(np.int32)
    partner = csgraph.maximum_bipartite_matching(cut, perm_type="column")
    reached = partner < 0
    while True:
        across = reached.astype(float) @ cut > 0
        further = (partner < 0) | across[partner]
        if (further == reached).all():
            break
        reached = further
    cover = np.zeros(len(left), dtype=bool)
    cover[rows[~reached]] = cover[columns[across]] = True
    return cover
