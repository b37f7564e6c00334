"""Which errors may be correlated, and what that does to the variance of a sum of scores."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray, IntArray
from spcore.inference.equations import ScoreVariance
from spcore.inference.notices import Notice
from spcore.linalg.projection import indicators

_MOST_TERMS = 30


@dataclass(frozen=True, eq=False)
class ErrorDependence(ABC):
    """A pattern K of the pairs of a model's rows whose errors may be correlated.

    `codes` has a column for each way of grouping the rows, into clusters, places or periods, with
    −1 in the rows that have no observation.
    """

    codes: IntArray
    small_sample: bool
    # `left_out` stops at a term this small beside a typical residual.
    _negligible: ClassVar[float] = 1e-8

    @abstractmethod
    def describe(self) -> str:
        """One line for a summary."""

    @abstractmethod
    def variance(self, scores: FloatArray, fitted: int | None = None) -> ScoreVariance:
        """Σ Kᵢⱼ sᵢsⱼᵀ for `scores` with a row for each of the model's.

        `fitted` is the k of the correction (n − 1)/(n − k), by default the number of columns.
        Count in it the fixed effects that are not nested in clusters; 1 turns it off.
        """

    def products(self, scores: FloatArray) -> FloatArray:
        """The bare Σ Kᵢⱼ sᵢsⱼᵀ, for each of the F sets of `scores` of shape (rows, F, p)."""
        raise NotImplementedError

    def near_sums(self, values: FloatArray) -> FloatArray:
        """Σⱼ Kᵢⱼ vⱼ for each row i, and each column of `values`."""
        raise NotImplementedError

    def left_out(self, basis: FloatArray, residuals: FloatArray) -> FloatArray:
        """Each row's residual from a fit without the rows that it may be correlated with.

        For the hat matrix H of an orthonormal `basis` that is (I − K∘H)⁻¹v, which under clusters
        gives the jackknife, CR3. It is summed as a series, since a regressor that only one cluster
        has makes the matrix singular.
        """
        term = residuals - basis @ (basis.T @ residuals)
        total, size = residuals.copy(), float(np.linalg.norm(term))
        small = self._negligible * size / np.sqrt(len(term))
        for _ in range(_MOST_TERMS):
            term = np.einsum("ij,ij->i", basis, self.near_sums(basis * term[:, None]))
            earlier, size = size, float(np.linalg.norm(term))
            # A pattern that is not positive semi-definite can make the terms grow.
            if not size < earlier:
                break
            total += term
            if np.abs(term).max() <= small:
                break
        return total

    def share_within(self, weights: sparse.sparray) -> float:
        """The mean of K over the links between rows, by their `weights`."""
        raise NotImplementedError

    def select(self, rows: IntArray) -> Self:
        """The same pattern over some of the rows, or over all in another order."""
        return replace(self, codes=self.codes[rows])

    def _corrected(
        self, variance: ScoreVariance, kept: float, df: int, fitted: int | None
    ) -> ScoreVariance:
        """`variance` with its description, and with the correction if that is wanted.

        Scores sum to zero, so that their products show only the share `kept` of the variance.
        """
        variance = replace(variance, details=self.describe())
        if not self.small_sample:
            return variance
        n = int(np.count_nonzero(self.codes[:, 0] >= 0))
        k = len(variance.matrix) if fitted is None else fitted
        return replace(variance, factor=(n - 1) / max(n - k, 1) / kept, df=df)


def group_sums(codes: IntArray, values: FloatArray, count: int = 0) -> FloatArray:
    """The sums of the rows of `values` by code, without the rows whose code is −1."""
    members = indicators(codes, max(count, codes.max() + 1)).T
    return (members @ values.reshape(len(values), -1)).reshape(members.shape[0], *values.shape[1:])


def semi_definite(
    matrices: Sequence[FloatArray], independent: FloatArray, remedy: str
) -> ScoreVariance:
    """The first of `matrices` with the others as replicates, mended if it is indefinite.

    A direction with a negative variance gets the one that it has in `independent`. Eigenvalues
    are relative to that matrix, so that the outcome does not depend on the parameters' units.
    """
    matrix, *replicates = [(one + one.T) / 2 for one in matrices]
    if not (np.isfinite(matrix).all() and np.isfinite(independent).all()):
        return ScoreVariance(matrix, replicates)
    scale = np.sqrt(np.where(independent.diagonal() > 0, independent.diagonal(), 1.0))
    sizes, axes = np.linalg.eigh(independent / scale / scale[:, None])
    usable = sizes > 1e-12 * max(sizes.max(), 1)
    whiten = axes[:, usable] / np.sqrt(sizes[usable]) / scale[:, None]
    values, vectors = np.linalg.eigh(whiten.T @ matrix @ whiten)
    negative = values < -1e-6
    if not negative.any():
        return ScoreVariance(matrix, replicates)
    directions = independent @ whiten @ vectors[:, negative]
    addition = (directions * (1 - values[negative])) @ directions.T
    message = (
        f"The covariance is not positive semi-definite, in {negative.sum()} of {len(values)} "
        f"directions. Those were given the variance of uncorrelated errors. {remedy}"
    )
    return ScoreVariance(
        matrix + addition,
        [one + addition for one in replicates],
        notices=(Notice("indefinite_covariance", message),),
    )


def inconsistency_notice(estimator: str, allowed: str, remedy: str) -> Notice:
    """Say that `estimator` is itself inconsistent under what a covariance has `allowed`.

    For example ``("Maximum likelihood", "errors that are correlated within clusters",
    'Use method="gs2sls".')``.
    """
    message = (
        f"{estimator} is itself inconsistent under {allowed}. The standard errors allow for "
        f"that, but cannot remove a bias in the estimates. {remedy}"
    )
    return Notice("inconsistent_estimator", message)
