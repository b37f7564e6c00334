"""Scales of regressors, and naming those that are collinear."""

from collections.abc import Sequence

import numpy as np

from spcore._base.labels import counted, describe_labels
from spcore._typing import FloatArray
from spcore.exceptions import InputError

# The share of a column's length that the earlier columns must leave unexplained. Much below this,
# cross-products in double precision no longer determine the coefficient.
_TOLERANCE = 1e-7
# Cross-products square the lengths, so their own rounding hides anything smaller than this.
_GRAM_TOLERANCE = 1e-6
_BLOCK_ROWS = 2**15


def _as_columns(x: FloatArray) -> FloatArray:
    return x if x.ndim == 2 else x.reshape(int(np.prod(x.shape[:-1])), x.shape[-1])


def column_scales(x: FloatArray) -> FloatArray:
    """The power of two nearest each column's root mean square: dividing by it loses no digit.

    Columns lie along the last axis, and a column of zeros has scale one.
    """
    columns = _as_columns(x)
    squares = np.einsum("ij,ij->j", columns, columns) / max(len(columns), 1)
    return np.exp2(np.round(np.log2(np.where(squares > 0, squares, 1.0)) / 2))


def check_rank(
    x: FloatArray, names: Sequence[str], *, after: str = "", before: FloatArray | None = None
) -> None:
    """Raise an error that names any collinear columns of `x`, whatever their units.

    If `x` has been transformed, `after` says how ("removing the unit effects") and `before` is
    the original: without it, a column wiped out to rounding noise would pass for a regressor.
    """
    x = _as_columns(x)
    n, k = x.shape
    if k == 0:
        return
    if n < k:
        raise InputError(f"There are {counted(k, 'regressor')} but only {counted(n, 'row')}.")
    with np.errstate(over="ignore", invalid="ignore"):
        gram = x.T @ x
    if before is None:
        squares = gram.diagonal()
    else:
        squares = np.einsum("ij,ij->j", _as_columns(before), _as_columns(before))
    lengths = _lengths(squares, names)
    if _clearly_independent(gram / np.outer(lengths, lengths)):
        return
    triangle = np.empty((0, k))
    for start in range(0, n, _BLOCK_ROWS):
        block = x[start : start + _BLOCK_ROWS] / lengths
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
    _name_dependent(triangle, names, after, _TOLERANCE)


def check_gram_rank(
    gram: FloatArray, names: Sequence[str], *, after: str = "", before: FloatArray | None = None
) -> None:
    """`check_rank` from XᵀX alone; `before` holds the original columns' sums of squares."""
    if len(gram) == 0:
        return
    lengths = _lengths(gram.diagonal() if before is None else before, names)
    scaled = gram / np.outer(lengths, lengths)
    if not _clearly_independent(scaled):
        values, vectors = np.linalg.eigh(scaled)
        root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        _name_dependent(root, names, after, _GRAM_TOLERANCE)


def _lengths(squares: FloatArray, names: Sequence[str]) -> FloatArray:
    if not np.isfinite(squares).all():
        huge = np.array(names, dtype=object)[~np.isfinite(squares)]
        raise InputError(f"The values of {describe_labels(huge)} are too large: rescale them.")
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _clearly_independent(scaled_gram: FloatArray) -> bool:
    try:
        return bool(np.linalg.cholesky(scaled_gram).diagonal().min() > 1e-4)
    except np.linalg.LinAlgError:
        return False


def _name_dependent(root: FloatArray, names: Sequence[str], after: str, tolerance: float) -> None:
    """Take columns from the left, and report each that those already kept explain."""
    kept: list[int] = []
    basis = np.empty((len(root), 0))
    faults = []
    for j, vector in enumerate(root.T):
        rest = vector - basis @ (basis.T @ vector)
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > tolerance:
            kept.append(j)
            basis = np.column_stack([basis, rest / length])
        elif np.linalg.norm(vector) <= tolerance:
            faults.append(f"{names[j]!r} {'has no variation left' if after else 'is all zero'}")
        elif len(faults) < 5:
            shares = np.abs(np.linalg.lstsq(root[:, kept], vector, rcond=None)[0])
            partners = [names[kept[i]] for i in np.flatnonzero(shares > 1e-5 * shares.max())]
            faults.append(f"{names[j]!r} is a combination of {describe_labels(partners, 8)}")
    if faults:
        when = f" after {after.removeprefix('after ')}" if after else ""
        raise InputError(
            f"The regressors are collinear{when}: {'; '.join(faults[:5])}. "
            f"Drop {counted(len(names) - len(kept), 'column')}."
        )
