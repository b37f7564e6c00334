"""Errors that are correlated within clusters, in one way or two (Cameron et al., 2011)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.inference.dependence import ErrorDependence, group_sums, semi_definite
from spcore.inference.equations import ScoreVariance
from spcore.inference.notices import Notice
from spcore.linalg.probes import numbered_signs

# From an (n, b) block of columns z to the (q, n, b) products ½(Pᵢ + Pᵢᵀ)z.
SymmetricForms: TypeAlias = Callable[[FloatArray], FloatArray]

_EXACT_CLUSTERS = 256
# Draws times clusters. Simulation then leaves about 0.5% in a standard error.
_SIGNS = 60_000
_BATCHES = 8
_BLOCK_CELLS = 1 << 21


@dataclass(frozen=True, eq=False)
class Clusters(ErrorDependence):
    """Two rows are dependent if they share a cluster in either column of `codes`.

    The correction is the factor G/(G − 1) · (n − 1)/(n − k) and t on G − 1 degrees of freedom,
    where G is the smaller number of clusters.
    """

    names: tuple[str, ...]

    @classmethod
    def of(cls, ways: Sequence[IntArray], names: Sequence[str], small_sample: bool = True) -> Self:
        """From one or two arrays of integer codes, and what a summary calls each."""
        clusters = cls(np.column_stack(list(ways)).astype(np.int64), small_sample, tuple(names))
        clusters._require_several()
        return clusters

    @property
    def counts(self) -> list[int]:
        """The number of clusters in each way."""
        return [int(way.max()) + 1 for way in self._ways]

    def describe(self) -> str:
        ways = zip(self.counts, self.names, strict=True)
        return " and ".join(f"{count:,} clusters by {name}" for count, name in ways)

    def nests(self, groups: IntArray) -> bool:
        """Whether each of the rows' `groups`, such as units, lies inside one cluster of one way."""
        groups = _renumbered(np.where(self.codes[:, 0] < 0, -1, groups))
        return any(_crossed(groups, way).max() == groups.max() for way in self._ways)

    def share_within(self, weights: sparse.sparray) -> float:
        """The share of the `weights` between rows that links two rows of one cluster."""
        links = sparse.coo_array(weights)
        inside = (self.codes[links.row] == self.codes[links.col]).any(axis=1)
        return float(np.abs(links.data[inside]).sum() / np.abs(links.data).sum())

    def variance(self, scores: FloatArray, fitted: int | None = None) -> ScoreVariance:
        sums = (group_sums(codes, scores) for codes in self._partitions())
        variance = self._combined([(part.T @ part)[None] for part in sums], fitted)
        return replace(variance, terms=(scores, self._ways))

    def products(self, scores: FloatArray) -> FloatArray:
        sums = [group_sums(codes, scores).swapaxes(0, 1) for codes in self._partitions()]
        return np.tensordot([1, 1, -1][: len(sums)], [part.mT @ part for part in sums], 1)

    def near_sums(self, values: FloatArray) -> FloatArray:
        sums = [group_sums(codes, values)[codes] for codes in self._partitions()]
        return np.tensordot([1, 1, -1][: len(sums)], sums, 1) * (self.codes[:, :1] >= 0)

    def form_variance(
        self,
        scores: FloatArray,
        residuals: FloatArray,
        forms: SymmetricForms,
        fitted: int | None = None,
        *,
        seed: int = 0,
        exact: bool | None = None,
    ) -> ScoreVariance:
        """The variance of m equations Σ sᵢ + vᵀPv, of which the last q have a P.

        `scores` is n × m and holds the terms sᵢ that belong to one row, such as aᵢvᵢ. With l_c
        their sum over cluster c, and C_cd the q values v_cᵀP_cd v_d of the symmetric `forms`,

            V = Σ_c (l_c + C_cc)(l_c + C_cc)ᵀ + 2 Σ_{c≠d} C_cd C_cdᵀ.

        Unless the blocks P_cc are zero, an equation's mean depends on the covariance within
        clusters, and the estimator needs an `inconsistency_notice`. Two ways give V₁ + V₂ − V₁₂,
        which leaves out products of a covariance in one way with a covariance in the other.

        It takes a product for each cluster if there are at most 256 or `exact` is set, and
        otherwise 16 to 240 products with random signs.
        """
        parts = []
        for codes in self._partitions():
            linear, table = group_sums(codes, scores), _FormTable(codes, residuals, forms)
            few = len(linear) <= _EXACT_CLUSTERS if exact is None else exact
            parts.append(table.exact(linear) if few else table.simulated(linear, seed))
        return replace(self._combined(parts, fitted), terms=(scores, self._ways))

    @cached_property
    def _ways(self) -> list[IntArray]:
        return [_renumbered(way) for way in self.codes.T]

    def _require_several(self) -> None:
        for name, count in zip(self.names, self.counts, strict=True):
            if count < 2:
                raise InputError(
                    f"Clustering by {name} leaves a single cluster, whose scores sum to zero. "
                    "Use smaller clusters."
                )

    def _partitions(self) -> list[IntArray]:
        """One way, or both and their intersection. A way inside the other adds nothing."""
        if len(self._ways) == 1:
            return self._ways
        cells = _crossed(*self._ways)
        for fine, coarse in (self._ways, self._ways[::-1]):
            if fine.max() == cells.max():
                return [coarse]
        return [*self._ways, cells]

    def _combined(self, parts: list[FloatArray], fitted: int | None) -> ScoreVariance:
        """From each partition's stack of a matrix and its replicates."""
        self._require_several()
        if len(parts) == 1:
            variance = ScoreVariance(parts[0][0], list(parts[0][1:]))
        else:
            total = list(parts[0] + parts[1] - parts[2])
            variance = semi_definite(total, parts[2][0], "Cluster in one way, or fit fewer terms.")
        count = min(self.counts)
        variance = replace(variance, notices=variance.notices + self._notices(len(parts[0][0])))
        return self._corrected(variance, 1 - 1 / count, count - 1, fitted)

    def _notices(self, equations: int) -> tuple[Notice, ...]:
        """Warn of few clusters. Those of sizes n_c count as (Σ n_c)²/Σ n_c² equal ones."""
        for name, way in zip(self.names, self._ways, strict=True):
            sizes = np.bincount(way[way >= 0]).astype(float)
            count, effective = len(sizes), sizes.sum() ** 2 / (sizes @ sizes)
            if effective < 15 or effective < min(30, count / 2):
                worth = f", as good as {effective:.0f} of equal size" * int(effective < count - 1)
                trouble = f"{worth}: too few for intervals and tests to keep their level"
            elif count <= equations:
                trouble = f": too few to test all {equations} parameters together"
            else:
                continue
            message = f"There are {count:,} clusters by {name}{trouble}. Use smaller clusters."
            return (Notice("few_clusters", message),)
        return ()


@dataclass(frozen=True, eq=False)
class _FormTable:
    """The G × G table C of `form_variance` for one partition, known by its products."""

    codes: IntArray
    residuals: FloatArray
    forms: SymmetricForms

    def exact(self, linear: FloatArray) -> FloatArray:
        count, own, squares = len(linear), [], np.zeros(())
        for numbers in self._blocks(range(count)):
            columns = self._times(np.equal.outer(np.arange(count), numbers).astype(float))
            own.append(columns[:, numbers, np.arange(len(numbers))].T)
            squares = squares + np.tensordot(columns, columns, ((1, 2), (1, 2)))
        diagonal = np.vstack(own)
        return _form_sum(linear, diagonal, 2 * (squares - diagonal.T @ diagonal))[None]

    def simulated(self, linear: FloatArray, seed: int) -> FloatArray:
        """For random signs s, s_c (Cs)_c has the mean C_cc and the variance Σ_{d≠c} C_cd C_cdᵀ."""
        count = len(linear)
        width = int(np.clip(_SIGNS // (count * _BATCHES), 2, 30))
        sums, squares = [], []
        for batch in range(_BATCHES):
            total = square = np.zeros(())
            for numbers in self._blocks(range(batch * width, (batch + 1) * width)):
                signs = numbered_signs(seed, numbers, (count,)).T
                draws = self._times(signs) * signs
                total = total + draws.sum(axis=2).T
                square = square + np.tensordot(draws, draws, ((1, 2), (1, 2)))
            sums.append(total)
            squares.append(square)

        def estimate(total: FloatArray, square: FloatArray, draws: int) -> FloatArray:
            spread = (square - total.T @ total / draws) / (draws - 1)
            # The noise in the means has already added one part in `draws` of the spread.
            return _form_sum(linear, total / draws, (2 - 1 / draws) * spread)

        total, square = np.sum(sums, axis=0), np.sum(squares, axis=0)
        others = (
            estimate(total - one, square - two, (_BATCHES - 1) * width)
            for one, two in zip(sums, squares, strict=True)
        )
        return np.array([estimate(total, square, _BATCHES * width), *others])

    def _blocks(self, numbers: range) -> Iterator[range]:
        width = max(_BLOCK_CELLS // len(self.codes), 2)
        return (numbers[start : start + width] for start in range(0, len(numbers), width))

    def _times(self, columns: FloatArray) -> FloatArray:
        """C times (G, b) `columns`, of shape (q, G, b)."""
        v = np.where(self.codes < 0, 0.0, self.residuals)[:, None]
        block = v * columns[self.codes]
        images = np.asarray(self.forms(block))
        products = np.array([group_sums(self.codes, v * image) for image in images])
        inner, size = columns.T @ products, np.abs(products).sum(axis=1).max()
        if np.abs(inner - inner.transpose(0, 2, 1)).max() > 1e-4 * size + 1e-8 * np.vdot(v, v):
            raise ValueError("The forms must be symmetric: apply (P + P.T) / 2.")
        return products


def _form_sum(linear: FloatArray, own: FloatArray, across: FloatArray) -> FloatArray:
    first, sums = linear.shape[1] - own.shape[1], linear.copy()
    sums[:, first:] += own
    matrix = sums.T @ sums
    matrix[first:, first:] += across
    return matrix


def _renumbered(codes: IntArray) -> IntArray:
    """Codes 0, 1, … in order of appearance, so that labels do not decide the random signs."""
    numbers = np.full(len(codes), -1)
    numbers[codes >= 0] = pd.factorize(codes[codes >= 0])[0]
    return numbers


def _crossed(first: IntArray, second: IntArray) -> IntArray:
    return _renumbered(np.where(first < 0, -1, first * (second.max() + 1) + second))
