"""The bias that estimated effects give the flow Tobit (section 4.3.1).

Write q and −h for the first two derivatives of a cell's log-likelihood in its effect, f‴ for the
third in z, and x̃ for the columns less their h-weighted two-way projection. For origin j let q̃ᵢⱼ
sum q over the destinations near i, and Iⱼ = Σᵢ hᵢⱼ. The expected profile score is then

    B = Σⱼ Σᵢ x̃ᵢⱼ [q̃ᵢⱼ hᵢⱼ / Iⱼ + f‴ᵢⱼ (Σᵢ q̃ᵢⱼ qᵢⱼ) / 2Iⱼ²]  +  the same over destinations,

which is Fernández-Val and Weidner's (2016) form with neighbourhoods in place of time lags.
"""

import numpy as np
from scipy import sparse

from spcore._typing import FloatArray
from spcore.exceptions import ApproximationWarning
from spcore.flow.search import FlowBias
from spcore.flow.tobit import TobitFit
from spcore.flow.tobit_likelihood import natural_parameters
from spcore.inference import Notice


def tobit_bias(fit: TobitFit, covariance: FloatArray, order: int, links: int | None) -> FlowBias:
    """(profile information)⁻¹B for (β, φ, σ²), and a notice if the neighbourhoods are too wide."""
    likelihood, cells = fit.likelihood, fit.point.cells
    flows = likelihood.problem.filter
    near_destination = neighbourhoods(flows.destination.matrix, order, links)
    near_origin = neighbourhoods(flows.origin.matrix, order, links)

    slope, weight = cells.slope, cells.weight
    third = weight * (cells.z + slope) - slope * (1 - weight)
    loadings = _loadings(near_destination, -slope, weight, third)
    loadings += _loadings(near_origin, -slope.T, weight.T, third.T).T
    bias = covariance @ profile_score(fit, loadings)
    return FlowBias(bias, _width_notices(near_destination, near_origin))


def profile_score(fit: TobitFit, loadings: FloatArray) -> FloatArray:
    """Σ x̃ times the cells' `loadings`, as a score of (β, φ, σ²)."""
    cells = fit.point.cells
    score = cells.columns.inner(loadings)
    score -= loadings.sum(axis=1) @ cells.profile.columns.destination
    score -= loadings.sum(axis=0) @ cells.profile.columns.origin
    in_theta = fit.likelihood.coefficient_jacobian(fit.theta).T @ score
    return np.asarray(np.linalg.solve(natural_parameters(fit.theta)[1].T, in_theta), float)


def neighbourhoods(weights: sparse.csr_array, order: int, links: int | None) -> sparse.csr_array:
    """Ones at the places within `order` steps of each place, along its strongest `links`."""
    n = weights.shape[0]
    rows = np.repeat(np.arange(n), np.diff(weights.indptr))
    keep = np.ones(weights.nnz, dtype=bool)
    if links is not None:
        ranked = np.lexsort((-np.abs(weights.data), rows))
        keep[ranked] = np.arange(weights.nnz) - weights.indptr[rows] < links
    steps = sparse.csr_array((np.ones(keep.sum()), (rows[keep], weights.indices[keep])), (n, n))
    near = sparse.eye_array(n, format="csr")
    for _ in range(min(order, n)):
        near = near + near @ steps
        near.data[:] = 1.0
    return near


def _loadings(
    near: sparse.csr_array, score: FloatArray, weight: FloatArray, third: FloatArray
) -> FloatArray:
    """The bracket of B for effects that each belong to a column of the tables."""
    information = weight.sum(axis=0)
    information[information == 0] = np.inf
    smoothed = near @ score
    variance = np.einsum("ij,ij->j", smoothed, score) / information**2
    smoothed *= weight
    smoothed /= information
    smoothed += third * (variance / 2)
    return smoothed


def _width_notices(*near: sparse.csr_array) -> tuple[Notice, ...]:
    """A place's scores sum to zero, so a neighbourhood that holds most places sees no bias."""
    share = max(matrix.nnz / matrix.shape[0] ** 2 for matrix in near)
    if share <= 0.5:
        return ()
    message = (
        f"The neighbourhoods of the analytical bias correction hold {share:.0%} of all places, so "
        "it removes little of the bias. Use bias_correction='bootstrap', a lower order, or links= "
        "to keep each place's strongest few links."
    )
    return (Notice("approximation", message, ApproximationWarning),)
