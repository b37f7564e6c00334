"""Cheap tests of a fit: for serial correlation, unequal variances, and a lag tied to an error.

They run in every fit, so a false alarm must be rare whatever the errors' distribution. Each asks
for strong evidence, and also for a departure that is large enough to matter.
"""

import numpy as np
from scipy import special

from spcore._typing import FloatArray, IntArray
from spcore.inference.algebra import standard_errors

_LEVEL = 3e-4
_SERIAL_SCORE = 3.5
_SMALLEST_CORRELATION = 0.1
_SMALLEST_SHARE = 0.03
# Products of residuals are summed over this many periods, and the sums taken as independent.
_RUN = 8
# The correlation of a lag and an error that makes a ridge, and the length from which it matters:
# 95% intervals then cover about 90%.
_RIDGE, _LONG_RIDGE = 0.8, 0.19


def excess_autocorrelation(series: FloatArray, null: FloatArray, lag: int) -> float:
    """How far the correlation of residuals `lag` apart is from what fitting alone gives, or zero.

    `series` is (units, periods), and `null` stacks the residuals of white noise on a last axis.
    Units count about equally, and the sums are scaled by their own spread, so that heavy tails
    neither hide a correlation nor raise an alarm.
    """

    def terms(v: FloatArray) -> tuple[FloatArray, FloatArray]:
        sizes = (v * v).sum(axis=1, keepdims=True)
        v = v / np.sqrt(sizes + 0.1 * sizes.mean())
        return v[:, lag:] * v[:, :-lag], (v[:, lag:] ** 2 + v[:, :-lag] ** 2) / 2

    (products, squares), (null_products, null_squares) = terms(series), terms(null)
    if not (squares.any() and null_squares.any()):
        return 0.0
    excess = products - squares * null_products.sum() / null_squares.sum()
    sums = np.add.reduceat(excess, np.arange(0, excess.shape[1], _RUN), axis=1)
    spread = np.sqrt((1 + 1 / null.shape[-1]) * np.vdot(sums, sums))
    size = float(sums.sum() / squares.sum())
    return size * (abs(sums.sum()) > _SERIAL_SCORE * spread and abs(size) > _SMALLEST_CORRELATION)


def spread_differs(values: FloatArray, groups: IntArray) -> bool:
    """Whether the size of independent `values` differs between groups, by an analysis of ranks."""
    ranks, counts = _size_scores(values), np.bincount(groups)
    between = np.bincount(groups, ranks) ** 2 @ (1 / np.maximum(counts, 1))
    return _explains(float(between), ranks, int(np.count_nonzero(counts)) - 1)


def spread_follows(values: FloatArray, covariates: FloatArray) -> bool:
    """Whether the size of independent `values` rises or falls with the columns of `covariates`."""
    ranks = _size_scores(values)
    columns = np.transpose([_centred_ranks(column) for column in covariates.T])
    loads = columns.T @ ranks
    slopes, _, rank, _ = np.linalg.lstsq(columns.T @ columns, loads, rcond=1e-10)
    return _explains(float(slopes @ loads), ranks, int(rank))


def on_ridge(covariance: FloatArray, room: FloatArray) -> bool:
    """Whether a lag and an error, each with this `room` below its edge, stand in for each other.

    They trade off along a curved ridge, on which each one's error shrinks with its distance from
    the edge. So the covariance over the product of those distances is much the same all along it.
    """
    least = _RIDGE * standard_errors(covariance.diagonal()).prod()
    return bool(-covariance[0, 1] > np.maximum(least, _LONG_RIDGE**2 * abs(room.prod())))


def _size_scores(values: FloatArray) -> FloatArray:
    """Savage's scores, which keep the weight of large values that plain ranks would lose."""
    scores = -np.log(0.5 - _centred_ranks(np.abs(values)) / (len(values) + 1))
    return scores - scores.mean()


def _centred_ranks(values: FloatArray) -> FloatArray:
    """Ties share their mean rank."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - (counts + len(values)) / 2)[place]


def _explains(explained: float, ranks: FloatArray, df: int) -> bool:
    """The F test of a sum of squares on `df` degrees of freedom, and its adjusted R²."""
    left, free = ranks @ ranks - explained, len(ranks) - 1 - df
    if df < 1 or free < 10 or not left > 0:
        return False
    share = 1 - left / free / (ranks @ ranks / (len(ranks) - 1))
    p_value = special.fdtrc(df, free, explained / df / (left / free))
    return bool(p_value < _LEVEL and share > _SMALLEST_SHARE)
