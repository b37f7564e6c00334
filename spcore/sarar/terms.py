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
    """Equations Σᵢ scoresᵢ + loadings · (vᵀQ₁v, vᵀQ₂v, …), with a row of `loadings` for each."""

    scores: FloatArray
    residuals: FloatArray
    forms: CentredForms
    loadings: FloatArray

    def combined(self, combinations: FloatArray) -> Self:
        """The equations Aᵀg."""
        loadings = combinations.T @ self.loadings
        return replace(self, scores=self.scores @ combinations, loadings=loadings)

    def variance(self, dependence: ErrorDependence, fitted: int) -> ScoreVariance:
        """Their covariance under `dependence`.

        A kernel acts on the scores alone. Correlation among neighbours gives the forms a mean,
        which no covariance mends, so they keep the variance of independent innovations.
        """
        count, loadings = self.loadings.shape[1], self.loadings
        if not count:
            return dependence.variance(self.scores, fitted)
        if isinstance(dependence, Clusters):
            padded = np.pad(self.scores, ((0, 0), (0, count)))
            found = dependence.form_variance(padded, self.residuals, self.forms.apply, fitted)
            whole = np.hstack([np.eye(len(loadings)), loadings])
            rest = np.zeros((count, count)) + self.forms.noise
        else:
            found = dependence.variance(self.scores, fitted)
            whole, rest = np.eye(len(loadings)), self.forms.variance()
        matrix, *replicates = (
            whole @ one @ whole.T + loadings @ rest @ loadings.T
            for one in (found.matrix, *found.replicates)
        )
        terms = found.terms and (self.scores, found.terms[1])
        return replace(found, matrix=matrix, replicates=replicates, terms=terms)
