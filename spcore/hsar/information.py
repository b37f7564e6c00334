"""Forming and solving with the concentrated information matrix H of one block.

Its off-diagonal entries are products of two spatial multipliers, so they die out quickly with
distance. A large block is therefore formed a few columns at a time and kept as a sparse matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from spcore._memory import require_memory
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import FactorizationError
from spcore.hsar.likelihood import UnitBlock
from spcore.inference import progress_bar
from spcore.linalg import Factor, analyze

# Blocks with up to this many coefficients keep every entry of H.
DENSE_INFORMATION = 4000
# Limits for H scaled to a unit diagonal: entries that are dropped, and curvature that is none.
_NEGLIGIBLE = 1e-9
_FLAT = 1e-7
_COLUMNS = 64


@dataclass(frozen=True, eq=False)
class BlockInformation:
    """A factored H. Rows and columns of H⁻¹ are zero for the coefficients that are held fixed.

    `solve` multiplies by H⁻¹, and `sibling_entries` gives H⁻¹ at the block's `siblings`.
    """

    block: UnitBlock
    solve: Callable[[FloatArray], FloatArray]
    sibling_entries: Callable[[], FloatArray]
    undetermined: BoolArray
    truncation: float = 0.0


def block_information(
    block: UnitBlock,
    factor: Factor,
    *,
    periods: int,
    within: FloatArray,
    variances: FloatArray | None,
    free: BoolArray,
    progress: bool | None,
) -> BlockInformation:
    """H from the filter's `factor` and the data's part `within`, given at the block's `siblings`.

    With `variances`, the term T (GΣGᵀ)[a, b] / σ² of the expected information (17) is added.
    """
    first, second = block.siblings
    if block.m <= DENSE_INFORMATION:
        require_memory(40 * block.m * max(block.m, block.n), "the units' standard errors")
        multipliers = block.multipliers(factor)
        matrix = periods * block.crossed(multipliers)
        matrix[first, second] += within
        if variances is not None:
            spread = _spread(multipliers, first, second, variances)
            matrix[first, second] += periods * spread / variances[block.owner[first]]
        del multipliers
        return _factor_dense(block, matrix, free)
    if variances is not None:
        within = within + periods * _blocked_spread(block, factor, variances, progress)
    own = block.own_multipliers(factor.inverse().values)
    scale = _scale(within[first == second] + periods * own**2, free)
    crossed, truncation = _sparse_crossed(block, factor, scale * np.sqrt(periods), progress)
    local = sparse.csr_array(
        (within * scale[first] * scale[second], (first, second)), crossed.shape
    )
    matrix = crossed + local + sparse.diags_array(1.0 * ~free)
    return _factor_sparse(block, (matrix + matrix.T) / 2, local, scale, truncation)


def _scale(diagonal: FloatArray, free: BoolArray) -> FloatArray:
    """The scaling to a unit diagonal, with zero for the coefficients that are held fixed."""
    return free / np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1.0))


def _spread(
    rows: FloatArray, first: IntArray, second: IntArray, variances: FloatArray
) -> FloatArray:
    """The entries (first, second) of GΣGᵀ, from rows of G."""
    chunks = (slice(start, start + _COLUMNS) for start in range(0, len(first), _COLUMNS))
    return np.concatenate([(rows[first[at]] * rows[second[at]]) @ variances for at in chunks])


def _blocked_spread(
    block: UnitBlock, factor: Factor, variances: FloatArray, progress: bool | None
) -> FloatArray:
    """(GΣGᵀ)[a, b] / σ² at the block's siblings, from a few units' rows of G at a time."""
    first, second = block.siblings
    owner, parts = block.owner[first], []
    for unit in progress_bar(range(0, block.n, _COLUMNS), progress, label="Expected information"):
        low, high = np.searchsorted(block.owner, [unit, unit + _COLUMNS])
        at = slice(*np.searchsorted(owner, [unit, unit + _COLUMNS]))
        if high > low:
            rows = factor.solve(block.rows[low:high].T, transpose=True).T
            parts.append(_spread(rows, first[at] - low, second[at] - low, variances))
    return np.concatenate(parts) / variances[owner]


def _sparse_crossed(
    block: UnitBlock, factor: Factor, scale: FloatArray, progress: bool | None
) -> tuple[sparse.csr_array, float]:
    """The scaled G[a, u(b)] G[b, u(a)] less its negligible entries, and their largest row sum."""
    pieces, kept, truncation = [], 0, 0.0
    rows = sparse.diags_array(scale) @ block.rows
    for start in progress_bar(range(0, block.m, _COLUMNS), progress, label="Standard errors"):
        owners = block.owner[start : start + _COLUMNS]
        units = np.zeros((block.n, len(owners)))
        units[owners, np.arange(len(owners))] = 1
        entries = rows @ factor.solve(units)
        entries *= factor.solve(rows[start : start + _COLUMNS].T, transpose=True)[block.owner]
        sizes = np.abs(entries)
        keep = np.flatnonzero(sizes > _NEGLIGIBLE)
        row, column = np.divmod(keep, len(owners))
        pieces.append(sparse.csr_array((entries.ravel()[keep], (column, row)), entries.T.shape))
        sizes.ravel()[keep] = 0
        truncation = max(truncation, sizes.sum(axis=0).max())
        kept += len(keep)
        expected = kept * block.m / (start + len(owners))
        require_memory(
            100 * expected, "the units' standard errors", "Mean groups do not need them."
        )
    return sparse.vstack(pieces, format="csr"), truncation


def _factor_dense(block: UnitBlock, matrix: FloatArray, free: BoolArray) -> BlockInformation:
    scale = _scale(matrix.diagonal(), free)
    matrix *= scale
    matrix *= scale[:, None]
    matrix[~free, ~free] = 1
    first, second = block.siblings
    root, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
    if not failed and root.diagonal().min() ** 2 > _FLAT:
        high, low = np.maximum(first, second), np.minimum(first, second)
        return BlockInformation(
            block,
            lambda b: scale[:, None] * lapack.dpotrs(root, scale[:, None] * b, lower=True)[0],
            lambda: lapack.dpotri(root, lower=True)[0][high, low] * scale[first] * scale[second],
            np.zeros(block.m, dtype=bool),
        )
    values, vectors = np.linalg.eigh(matrix)
    curved = values > _FLAT
    half = scale[:, None] * vectors[:, curved] / np.sqrt(values[curved])
    inverse = half @ half.T
    undetermined = np.linalg.norm(vectors[:, ~curved], axis=1) > 1e-4
    return BlockInformation(
        block, lambda b: inverse @ b, lambda: inverse[first, second], undetermined
    )


def _factor_sparse(
    block: UnitBlock,
    matrix: sparse.csr_array,
    wanted: sparse.csr_array,
    scale: FloatArray,
    truncation: float,
) -> BlockInformation:
    first, second = block.siblings
    try:
        factor = analyze([matrix, wanted]).cholesky(matrix)
    except FactorizationError:
        everyone = np.ones(block.m, dtype=bool)
        return BlockInformation(block, np.zeros_like, lambda: np.zeros(len(first)), everyone)
    return BlockInformation(
        block,
        lambda b: scale[:, None] * factor.solve(scale[:, None] * b),
        lambda: factor.inverse().entries(first, second) * scale[first] * scale[second],
        np.zeros(block.m, dtype=bool),
        truncation,
    )
