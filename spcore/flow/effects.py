"""Weighted least squares on destination and origin dummies."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from spcore._typing import BoolArray, FloatArray
from spcore.flow.columns import ColumnSums

# Each group of places that trades only within itself leaves one free constant. This relative
# ridge picks a value for it, and one refinement step removes its trace from the fitted values.
_RIDGE = 1e-11


class TwoWayEffects(NamedTuple):
    """One value (or one row of values) per destination and per origin."""

    destination: FloatArray
    origin: FloatArray

    def table(self) -> FloatArray:
        return self.destination[:, None] + self.origin

    def blanked(self, cells: BoolArray, value: float) -> "TwoWayEffects":
        """The effects with `value` for each place that has none of the `cells`."""
        return TwoWayEffects(
            np.where(cells.any(axis=1), self.destination, value),
            np.where(cells.any(axis=0), self.origin, value),
        )

    def normalized(self) -> "TwoWayEffects":
        """The same sums, with the finite destination effects averaging zero (section 2.2)."""
        level = self.destination[np.isfinite(self.destination)].mean()
        return TwoWayEffects(self.destination - level, self.origin + level)


class TwoWay:
    """The normal equations D′HD of the two sets of dummies, factored.

    D′HD is two diagonal blocks and the table of weights H. The longer diagonal block is
    eliminated, which leaves one dense Cholesky factorization; equal weights need none. A place
    whose weights are all zero gets the value zero.
    """

    def __init__(self, weight: FloatArray, *, uniform: bool = False) -> None:
        self.weight = weight
        self._flipped = weight.shape[0] < weight.shape[1]
        self._table = weight.T if self._flipped else weight
        long, short = self._table.sum(axis=1), self._table.sum(axis=0)
        self._long, self._short = np.where(long > 0, long, 1.0), np.where(short > 0, short, 1.0)
        self._factor = None
        if not uniform:
            scaled = self._table / np.sqrt(self._long)[:, None]
            schur = np.outer(short, short / short.sum())  # fixes the constant the two sets share
            schur -= scaled.T @ scaled
            schur.flat[:: len(short) + 1] += self._short * (1 + _RIDGE)
            self._factor = cho_factor(schur.T, lower=True, overwrite_a=True, check_finite=False)

    def solve(self, by_destination: FloatArray, by_origin: FloatArray) -> TwoWayEffects:
        """(D′HD)⁻ applied to margins of shapes (n, k) and (m, k)."""
        margins = (by_origin, by_destination) if self._flipped else (by_destination, by_origin)
        long, short = self._eliminate(*margins)
        if self._factor is not None:
            left = margins[1] - self._table.T @ long - self._short[:, None] * short
            refinement = cho_solve(self._factor, left, check_finite=False)
            long -= self._table @ refinement / self._long[:, None]
            short += refinement
        return TwoWayEffects(short, long) if self._flipped else TwoWayEffects(long, short)

    def _eliminate(self, long: FloatArray, short: FloatArray) -> tuple[FloatArray, FloatArray]:
        means = long / self._long[:, None]
        if self._factor is None:
            return means, (short - short.mean(axis=0)) / self._short[:, None]
        solution = cho_solve(self._factor, short - self._table.T @ means, check_finite=False)
        return means - self._table @ solution / self._long[:, None], solution

    def partial_out(self, moments: ColumnSums) -> tuple[FloatArray, TwoWayEffects]:
        """The Gram matrix of the columns' residuals, and each column's own effects."""
        effects = self.solve(moments.by_destination, moments.by_origin)
        explained = moments.by_destination.T @ effects.destination
        explained += moments.by_origin.T @ effects.origin
        return moments.gram - (explained + explained.T) / 2, effects

    def demean(self, tables: FloatArray) -> FloatArray:
        """Q applied to a (k, n, m) stack, for weights of 0 or 1; zero where the weight is."""
        result = tables * self.weight
        effects = self.solve(result.sum(axis=2).T, result.sum(axis=1).T)
        result -= effects.destination.T[:, :, None]
        result -= effects.origin.T[:, None, :]
        if self._factor is not None:
            result *= self.weight
        return result

    @cached_property
    def residual_diagonal(self) -> FloatArray:
        """diag(Q) as a table: one less each cell's leverage, where its weight is one."""
        if self._factor is None:
            n, m = self.weight.shape
            return np.full((n, m), (1 - 1 / n) * (1 - 1 / m))
        return self.weight - self.leverage()

    def leverage(self) -> FloatArray:
        """diag(HD(D′HD)⁻D′) as a table, unless the weights are `uniform`."""
        inverse = cho_solve(self._factor, np.eye(len(self._short)), check_finite=False)
        shares = self._table / self._long[:, None]
        mixed = shares @ inverse
        own = 1 / self._long + np.einsum("ij,ij->i", mixed, shares)
        diagonal = self._table * (own[:, None] - 2 * mixed + inverse.diagonal())
        return np.ascontiguousarray(diagonal.T) if self._flipped else diagonal


def two_way(present: BoolArray) -> TwoWay:
    """Ordinary least squares on the dummies of the cells that are present."""
    return TwoWay(present.astype(np.float64), uniform=bool(present.all()))


def count_effects(present: BoolArray) -> int:
    """The rank of the dummies: one per place and side, less one per connected set of pairs."""
    rows, cols = present.any(axis=1), present.any(axis=0)
    count = int(rows.sum() + cols.sum())
    while rows.any():
        reached = np.arange(len(present)) == rows.argmax()
        while not np.array_equal(
            wider := present[:, present[reached].any(axis=0)].any(axis=1), reached
        ):
            reached = wider
        rows &= ~reached
        count -= 1
    return count
