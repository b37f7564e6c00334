"""A fill-reducing order of elimination."""

import numpy as np
from scipy.sparse.linalg import spilu

from spcore._typing import IntArray
from spcore.linalg.pattern import Pattern


def fill_reducing_order(pattern: Pattern) -> IntArray:
    """SuperLU's multiple minimum degree, with nearly full rows last.

    SciPy offers the ordering only as part of a factorization, so we ask for one that drops all.
    """
    degree = np.diff(pattern.indptr)
    values = np.ones(pattern.nnz)
    values[pattern.diagonal] = 2.0 * degree
    matrix = pattern.matrix(values)
    # A few such rows make minimum degree quadratic, and they would come last anyway.
    crowded = degree > max(10 * np.sqrt(pattern.n), 2 * np.median(degree))
    rest = np.flatnonzero(~crowded)
    if crowded.any():
        matrix = matrix[rest][:, rest]
    step = spilu(
        matrix.T,
        drop_tol=1e9,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    ).perm_c
    return np.concatenate([rest[np.argsort(step)], np.flatnonzero(crowded)], dtype=np.int64)
