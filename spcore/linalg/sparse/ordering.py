"""A fill-reducing order of elimination."""

import numpy as np

from spcore._kernels.sparse_ordering import breadth_first, minimum_fill
from spcore._typing import IntArray
from spcore.linalg.sparse.pattern import Pattern
from spcore.linalg.sparse.tree import SupernodalTree, build_tree


def minimum_fill_tree(pattern: Pattern) -> SupernodalTree:
    """The elimination tree under `fill_reducing_order`."""
    return build_tree(pattern, fill_reducing_order(pattern))


def fill_reducing_order(pattern: Pattern) -> IntArray:
    """Approximate minimum fill, with nearly full rows last."""
    degree = np.diff(pattern.indptr)
    # A few such rows make the search quadratic, and they would come last anyway.
    crowded = degree > max(10 * np.sqrt(pattern.n), 2 * degree.mean())
    rest = breadth_first(pattern.indptr, pattern.indices)
    rest = rest[~crowded[rest]]
    ordered = rest[minimum_fill(pattern.indptr, pattern.indices, rest)]
    return np.concatenate([ordered, np.flatnonzero(crowded)], dtype=np.int64)
