"""Exact traces of products of two operators, from sparse factors alone.

Σ is a diagonal matrix of `variances`. The cost grows with the cube of the distance that a pattern
spans, so a model with one matrix, which can stay on that matrix's own pattern, has its own route.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray
from spcore.linalg import Factor, FilterFactor, SpatialFilter, analyze
from spcore.linalg.sparse.products import sparse_product
from spcore.sarar.problem import wide_product


def _scale_rows(scale: FloatArray, matrix: sparse.csr_array) -> sparse.csr_array:
    data = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def chain_traces(
    factor: Factor, numerators: Sequence[sparse.csr_array], variances: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """tr(ΣPₐP_b) and tr(ΣPₐΣP_b) for Pₐ = BₐA⁻¹, from one derivative of A⁻¹ for each a."""
    plain = np.array([factor.pattern.values(b) for b in numerators])
    weighted = plain * variances[factor.pattern.rows]
    slopes = -np.array(
        [factor.inverse_derivative(b).values[factor.pattern.mirror] for b in weighted]
    )
    return slopes @ plain.T, slopes @ weighted.T


class NormalEquations:
    """Traces through Q = AᵀA, for a matrix A whose entries lie among those of `reach`."""

    def __init__(self, reach: sparse.csr_array, matrix: sparse.csr_array) -> None:
        self._matrix, self._transpose = matrix, sparse.csr_array(matrix.T)
        self._analysis = analyze(wide_product(sparse.csr_array(reach.T), reach))
        self._factor = self._analysis.cholesky(sparse_product(self._transpose, matrix))

    def trace(self, b: sparse.csr_array) -> float:
        """tr(BA⁻¹) = tr(AᵀB Q⁻¹)."""
        return self._factor.inverse().trace(sparse_product(self._transpose, b))

    def traces(
        self, numerators: Sequence[sparse.csr_array], variances: FloatArray | None = None
    ) -> FloatArray:
        """tr(ΣPₐΣP_bᵀ) = tr(B_bᵀΣBₐ Q⁻¹AᵀΣA Q⁻¹) for Pₐ = BₐA⁻¹; Σ = I by default."""
        if variances is None:
            middle, weighted = self._factor.inverse().values, numerators
        else:
            direction = self._analysis.values(
                sparse_product(self._transpose, _scale_rows(variances, self._matrix))
            )
            direction = (direction + direction[self._analysis.mirror]) / 2
            middle = -self._factor.inverse_derivative(direction).values
            weighted = [_scale_rows(variances, b) for b in numerators]
        out = np.empty((len(numerators), len(numerators)))
        for a, b in combinations_with_replacement(range(len(numerators)), 2):
            product = sparse_product(numerators[b].T, weighted[a])
            out[a, b] = out[b, a] = self._analysis.values(product) @ middle
        return out


def commuting_second_order(
    factors: Sequence[FilterFactor], variances: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """tr(Σ ∂Pₐ/∂γ_b) and tr(ΣPₐΣ(P_b + P_bᵀ)) when one matrix serves the whole model."""
    slopes, products = np.zeros((2, len(factors), len(factors)))
    for a, b in combinations_with_replacement(range(len(factors)), 2):
        first, second = factors[a].resolvent, factors[b].resolvent
        chain, crossed = first.chain_traces(second, variances)
        if a == b:
            slopes[a, a] = chain
        gram = crossed if _is_symmetric(factors[a].filter) else first.outer_trace(second, variances)
        products[a, b] = products[b, a] = crossed + gram
    return slopes, products


def _is_symmetric(filt: SpatialFilter) -> bool:
    """Whether W itself is symmetric, and not merely similar to a symmetric matrix."""
    return filt.symmetric and filt.scaling is None


def commuting_unit_products(lag: FilterFactor, error: FilterFactor) -> FloatArray:
    """tr(Pₐ(P_b + P_bᵀ)) for a lag and an error process on the same matrix."""
    own = np.array([factor.resolvent.product_traces[0, 0] for factor in (lag, error)])
    # G(λ) − G(ρ) = (λ − ρ) G(λ)G(ρ). For nearly equal values the mean of the squares is closer.
    gap = lag.coefficients[0] - error.coefficients[0]
    if abs(gap) * np.sqrt(abs(own).max() / (2 * lag.filter.n)) > 1e-6:
        crossed = (lag.traces()[0] - error.traces()[0]) / gap
    else:
        crossed = (lag.cross_traces() + error.cross_traces())[0, 0] / 2
    gram = crossed
    if not _is_symmetric(lag.filter):
        gram = lag.resolvent.outer_trace(error.resolvent, np.ones(lag.filter.n))
    products = np.full((2, 2), crossed + gram)
    np.fill_diagonal(products, own)
    return products
