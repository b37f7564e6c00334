"""Products with sparse matrices that may be nearly full, in all or in blocks."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spcore._memory import require_memory
from spcore._typing import FloatArray
from spcore.linalg.sparse.pattern import Matrix

# The cost of a multiplication in a product of sparse matrices, over its cost in BLAS.
_SPARSE_PENALTY = 50
# Fewer multiplications than this do not repay a dense block.
_FEW_STEPS = 1e6
_POWER_STEPS = 30


def fastest_form(matrix: sparse.csr_array) -> Matrix:
    """The matrix as an array if BLAS multiplies that faster."""
    return matrix.toarray() if matrix.nnz > matrix.shape[0] ** 2 / 10 else matrix


def same_matrix(a: sparse.csr_array, b: sparse.csr_array) -> bool:
    """Whether two canonical matrices are equal."""
    parts = ("indptr", "indices", "data")
    return a is b or all(np.array_equal(getattr(a, part), getattr(b, part)) for part in parts)


def sparse_product(a: sparse.sparray, b: sparse.sparray) -> sparse.csr_array:
    """ab for square matrices, through BLAS on each connected block that is full enough."""
    a, b = sparse.csr_array(a), sparse.csr_array(b)
    n = a.shape[0]
    steps = np.bincount(a.indices, minlength=n) * np.diff(b.indptr).astype(np.float64)
    # A block that repays BLAS has a unit through which pass at least this many multiplications.
    if steps.max() < _FEW_STEPS ** (2 / 3) / _SPARSE_PENALTY ** (1 / 3):
        return a @ b
    labels = csgraph.connected_components((a != 0) + (b != 0), directed=False)[1]
    sizes, work = np.bincount(labels).astype(np.float64), np.bincount(labels, steps)
    full = work > np.maximum(sizes**3 / _SPARSE_PENALTY, _FEW_STEPS)
    if not full.any():
        return a @ b
    require_memory(48 * (sizes[full] ** 2).sum(), f"a product of dense weights for {n:,} units")
    parts = [np.flatnonzero(labels == label) for label in np.flatnonzero(full)]
    rows = [a[rest := np.flatnonzero(~full[labels])] @ b]
    for part in parts:
        block = sparse.csr_array(a[part][:, part].toarray() @ b[part][:, part].toarray())
        columns = part.astype(block.indices.dtype)[block.indices]
        rows.append(sparse.csr_array((block.data, columns, block.indptr), (len(part), n)))
    return sparse.vstack(rows, format="csr")[np.argsort(np.concatenate([rest, *parts]))]


def product_diagonal(a: sparse.csr_array, b: sparse.csr_array) -> FloatArray:
    """diag(ab), without the product."""
    return a.multiply(b.T) @ np.ones(a.shape[0])


def radius_bounds(matrices: Sequence[sparse.csr_array]) -> FloatArray:
    """rₖ such that no eigenvalue of Σ δₖWₖ exceeds Σ |δₖ|rₖ in size.

    They are the largest absolute row sums. Hubs put those far above the spectral radii, and then
    they are taken under a diagonal scaling from the power method, which all the matrices share.
    """
    sizes = [w if w.data.min(initial=0) >= 0 else abs(w) for w in matrices]
    x = np.ones(sizes[0].shape[0])
    sums = np.array([w @ x for w in sizes])
    norms = bounds = sums.max(axis=1)
    if not norms.all() or (norms <= 2 * sums.sum(axis=1) / (sums > 0).sum(axis=1)).all():
        return norms
    for _ in range(_POWER_STEPS):
        x = x + (1 / bounds) @ sums / len(sizes)
        sums = np.array([w @ x for w in sizes])
        before, bounds = bounds, (sums / x).max(axis=1)
        if (bounds > 0.998 * before).all():
            break
    return bounds if np.log(bounds / norms).mean() < -np.log(2) else norms
