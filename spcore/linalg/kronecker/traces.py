"""Traces and diagonals of G_a = A_a S⁻¹, where A_a are the three lag operators."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from spcore._memory import require_memory
from spcore._progress import progress_bar
from spcore._typing import BoolArray, FloatArray
from spcore.linalg.kronecker.product import KroneckerProduct
from spcore.linalg.kronecker.spectrum import InverseExpansion, LogDeterminant
from spcore.linalg.probes import mean_and_error, numbered_signs, probe_batches

Projector: TypeAlias = Callable[[FloatArray], FloatArray]
"""A symmetric projection, applied to each table of a stack."""

Solver: TypeAlias = Callable[[FloatArray, bool], FloatArray]


@dataclass(frozen=True, eq=False)
class FilterTraces:
    """What the variance of a linear flow model's score needs, for P_a = Q G_a.

    Attributes
    ----------
    traces : ndarray of shape (3,)
        tr(P_a).
    cross, gram : ndarray of shape (3, 3)
        tr(P_a P_b) and tr(P_aᵀ P_b).
    diagonals : ndarray
        diag(P_a), as three tables.
    error : float
        The relative error: a residual if computed, and a standard error if simulated.

    Examples
    --------
    >>> from spcore.linalg import KroneckerFilter
    >>> pair = KroneckerFilter([[0, 1], [1, 0]])
    >>> found = pair.traces([0.5, 0, 0])
    >>> round(float(found.traces[0]), 4), found.diagonals.shape
    (2.6667, (3, 2, 2))
    """

    traces: FloatArray
    cross: FloatArray
    gram: FloatArray
    diagonals: FloatArray
    error: float


def _symmetrized(matrix: FloatArray) -> FloatArray:
    return (matrix + matrix.T) / 2


def _inner_products(left: FloatArray, right: FloatArray) -> FloatArray:
    return _symmetrized(left.reshape(3, -1) @ right.reshape(3, -1).T)


def expansion_traces(expansion: InverseExpansion, demean: bool) -> FilterTraces:
    """The traces on a whole table, each a product of one factor from either side."""
    left, right = expansion.left.moments, expansion.right.moments
    if demean:
        left, right = left.demeaned(), right.demeaned()
    g = expansion.lags(expansion.inverse)
    return FilterTraces(
        left.diagonals.sum(axis=1) @ g @ right.diagonals.sum(axis=1),
        _inner_products(g, left.cross @ g @ right.cross),
        _inner_products(g, left.gram @ g @ right.gram),
        left.diagonals.T @ g @ right.diagonals,
        expansion.error,
    )


def lag_diagonals(operator: KroneckerProduct) -> list[FloatArray]:
    """diag(A_a), as arrays that broadcast to tables."""
    w, v = operator.destination.matrix.diagonal()[:, None], operator.origin.matrix.diagonal()
    return [w, v, w * v]


def return_walks(operator: KroneckerProduct, mask: BoolArray) -> Callable[[int, int], FloatArray]:
    """(a, b) ↦ diag(A_a D A_b) on the cells of `mask`, whose indicator is the diagonal of D."""
    w, v, both = lag_diagonals(operator)
    mutual = KroneckerProduct(operator.destination.mutual, operator.origin.mutual).lags(mask)
    mutual *= mask

    def walks(a: int, b: int) -> FloatArray:
        if a == b:
            return mutual[a]
        return both * mask if a + b == 1 else mutual[min(a, b)] * (v, w)[min(a, b)]

    return walks


def dense_traces(
    operator: KroneckerProduct, mask: BoolArray, delta: FloatArray, project: Projector
) -> FilterTraces:
    """The traces on a few cells, from the whole inverse of their submatrix."""
    rows, columns = np.nonzero(mask)
    size, cells = len(rows), np.flatnonzero(mask)
    require_memory(56 * size**2, f"the inverse of the filter on {size:,} flows")
    w = operator.destination.matrix[rows][:, rows].toarray()
    v = operator.origin.matrix[columns][:, columns].toarray()
    system = -delta[2] * w * v
    system -= delta[0] * w * (columns[:, None] == columns) + delta[1] * v * (rows[:, None] == rows)
    system.flat[:: size + 1] += 1
    del w, v
    inverse = np.linalg.inv(system.T)
    transposes = np.empty((3, size, size))
    for numbers in probe_batches(size, mask.size):
        block = inverse[numbers.start : numbers.stop]
        tables = np.zeros((len(block), *mask.shape))
        tables.reshape(len(block), -1)[:, cells] = block
        for a, lagged in enumerate(operator.lags(tables)):
            projected = project(lagged * mask).reshape(len(block), -1)
            transposes[a, numbers.start : numbers.stop] = projected[:, cells]
    diagonals = np.zeros((3, *mask.shape))
    diagonals[:, mask] = transposes.diagonal(axis1=1, axis2=2)
    flat = transposes.reshape(3, -1)
    cross = _symmetrized(np.array([flat @ matrix.T.ravel() for matrix in transposes]))
    return FilterTraces(diagonals.sum(axis=(1, 2)), cross, flat @ flat.T, diagonals, 0.0)


def simulated_traces(
    operator: KroneckerProduct,
    mask: BoolArray,
    delta: FloatArray,
    project: Projector,
    solve: Solver,
    count: int,
    seed: int,
    known: LogDeterminant | None,
) -> FilterTraces:
    """The traces from `count` probes z, since E[z ∘ Pz] = diag(P) (Hutchinson, 1990).

    The two leading terms A_a + A_a A of G_a carry most of the noise. Their diagonals are known, so
    only the rest is simulated. Likewise, if tr(P_a) and tr(P_a P_b) are `known` from a determinant,
    only the difference that the transpose makes is simulated in tr(P_aᵀ P_b).
    """
    require_memory(240 * mask.size, f"the traces of the filter on {mask.size:,} flows")
    diagonals, (crosses, grams) = np.zeros((3, *mask.shape)), np.empty((2, count, 3, 3))
    for numbers in progress_bar(probe_batches(count, mask.size), label="traces"):
        z = numbered_signs(seed, numbers, mask.shape) * mask
        forward = np.array([project(g * mask) for g in operator.lags(solve(z, False))])
        leading = operator.lags(z + operator.product(delta, z, mask=mask))
        diagonals += np.einsum("akij,kij->aij", forward - leading, z) / count
        grams[numbers] = np.einsum("akij,bkij->kab", forward, forward)
        for a, lagged in enumerate(operator.lags(project(z), transpose=True)):
            crosses[numbers, a] = np.einsum("bkij,kij->kb", forward, solve(lagged, True))
    walks = return_walks(operator, mask)
    for a, own in enumerate(lag_diagonals(operator)):
        diagonals[a] += own * mask + sum(delta[b] * walks(a, b) for b in range(3))
    traces, cross = diagonals.sum(axis=(1, 2)), _symmetrized(crosses.mean(axis=0))
    if known is not None:
        traces, cross = -known.gradient, -known.hessian
        grams += cross - crosses
    squares, errors = mean_and_error(grams.diagonal(axis1=1, axis2=2))
    error = float((errors / np.maximum(squares, np.finfo(float).tiny)).max())
    return FilterTraces(traces, cross, _symmetrized(grams.mean(axis=0)), diagonals, error)
