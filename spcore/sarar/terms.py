"""Estimating equations row by row, for covariances that allow dependent innovations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray
from spcore.inference import ScoreVariance
from spcore.inference.clusters import Clusters, SymmetricForms
from spcore.inference.dependence import ErrorDependence
from spcore.inference.instruments import orthonormal


def sparse_forms(matrices: Sequence[sparse.csr_array]) -> SymmetricForms:
    """The symmetric parts of sparse matrices."""
    return lambda b: np.reshape(
        [(a @ b + a.T @ b) / 2 for a in matrices], (len(matrices), *b.shape)
    )


def form_products(
    left: Sequence[sparse.csr_array], right: Sequence[sparse.csr_array], variances: FloatArray
) -> FloatArray:
    """tr(ΣAΣ(B + Bᵀ)), the covariance of vᵀAv and vᵀBv when the diagonals are zero."""
    both_ways = [b + b.T for b in right]
    products = [[variances @ (a.multiply(b) @ variances) for b in both_ways] for a in left]
    return np.reshape(products, (len(left), len(right)))


@dataclass(frozen=True, eq=False)
class CentredForms:
    """Quadratic forms vᵀQv that have mean zero for independent innovations with any variances.

    `products` gives their covariance for such innovations, apart from the `noise` of any simulated
    traces.
    """

    apply: SymmetricForms
    products: Callable[[], FloatArray]
    noise: FloatArray | float = 0.0

    def variance(self) -> FloatArray:
        return self.products() + self.noise


@dataclass(frozen=True, eq=False)
class EquationTerms:
    """Equations Σᵢ scoresᵢ + loadings · (vᵀQ₁v, vᵀQ₂v, …), with a row of `loadings` for each.

    The scores are the columns of `linear` times the residuals, plus any terms in their `squares`.
    """

    linear: FloatArray
    residuals: FloatArray
    forms: CentredForms
    loadings: FloatArray
    squares: FloatArray | None = None

    def combined(self, combinations: FloatArray) -> Self:
        """The equations Aᵀg."""
        return replace(
            self,
            linear=self.linear @ combinations,
            loadings=combinations.T @ self.loadings,
            squares=None if self.squares is None else self.squares @ combinations,
        )

    def jackknifed_variance(self, dependence: ErrorDependence, effects: int) -> ScoreVariance:
        """`variance` with left-out residuals in the linear terms, which need no factor.

        Only the absorbed `effects` that lie across clusters still cost degrees of freedom.
        """
        errors = dependence.left_out(orthonormal(self.linear), self.residuals)
        found, n = self._variance(dependence, 1, errors), len(errors)
        details = f"{found.details}, corrected for leverage"
        return replace(found, factor=(n - 1) / max(n - max(effects, 1), 1), details=details)

    def variance(self, dependence: ErrorDependence, fitted: int) -> ScoreVariance:
        """Their covariance under `dependence`.

        A kernel acts on the scores alone. Correlation among neighbours gives the forms a mean,
        which no covariance mends, so they keep the variance of independent innovations.
        """
        return self._variance(dependence, fitted, self.residuals)

    def _variance(
        self, dependence: ErrorDependence, fitted: int, errors: FloatArray
    ) -> ScoreVariance:
        count, loadings = self.loadings.shape[1], self.loadings
        scores = self.linear * errors[:, None] + (0.0 if self.squares is None else self.squares)
        if not count:
            return replace(dependence.variance(scores, fitted), design=self.linear)
        if isinstance(dependence, Clusters):
            padded = np.pad(scores, ((0, 0), (0, count)))
            found = dependence.form_variance(padded, self.residuals, self.forms.apply, fitted)
            whole = np.hstack([np.eye(len(loadings)), loadings])
            rest = np.zeros((count, count)) + self.forms.noise
        else:
            found = dependence.variance(scores, fitted)
            whole, rest = np.eye(len(loadings)), self.forms.variance()
        matrix, *replicates = (
            whole @ one @ whole.T + loadings @ rest @ loadings.T
            for one in (found.matrix, *found.replicates)
        )
        terms = found.terms and (scores, found.terms[1])
        return replace(found, matrix=matrix, replicates=replicates, terms=terms, design=self.linear)
