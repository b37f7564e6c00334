"""The algebra of covariance matrices, with NaN for the parameters that the data leave open."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dposv

from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import IdentificationWarning
from spcore.inference.notices import Notice

# Limits on the eigenvalues of a matrix scaled to a unit diagonal.
_WEAK = 1e-11
_SINGULAR = 1e-14


def invert_information(
    information: FloatArray, names: Sequence[str]
) -> tuple[FloatArray, tuple[Notice, ...]]:
    """The inverse of a symmetric information matrix, and a notice if it is ill-conditioned.

    The matrix is scaled to a unit diagonal first, so the parameters' units do not matter.
    Parameters along which it is singular or not positive get NaN rows and columns.
    """
    if not np.isfinite(information).all():
        return _not_finite(information)
    scale = _nonzero(np.sqrt(np.abs(information.diagonal())))
    scales = scale * scale[:, None]
    scaled = (information + information.T) / (2 * scales)
    _, inverse, failed = dposv(scaled, np.eye(scale.size))
    if not failed and inverse.trace() * _WEAK < 1:
        return (inverse + inverse.T) / (2 * scales), ()
    values, vectors = np.linalg.eigh(scaled)
    usable = values > _SINGULAR * scale.size
    inverse = (vectors[:, usable] / values[usable]) @ vectors[:, usable].T
    return _mark_undetermined(inverse / scales, values, vectors, usable, names)


def sandwich(
    jacobian: FloatArray,
    score_covariance: FloatArray,
    names: Sequence[str],
    least: FloatArray | float = 0.0,
) -> tuple[FloatArray, tuple[Notice, ...]]:
    """J⁻¹ V J⁻ᵀ for estimating equations with Jacobian J and covariance V, and any notice.

    J need not be symmetric, and its sign does not matter. Scaling and NaN are as in
    `invert_information`; an equation's scale is its standard deviation, or else `least`.
    """
    if not (np.isfinite(jacobian).all() and np.isfinite(score_covariance).all()):
        return _not_finite(jacobian)
    rows = _nonzero(np.maximum(np.sqrt(np.abs(score_covariance.diagonal())), least))
    scaled = jacobian / rows[:, None]
    columns = _nonzero(np.abs(scaled).max(axis=0))
    left, values, right = np.linalg.svd(scaled / columns)
    usable = values > _SINGULAR * values.size
    inverse = (right[usable].T / values[usable]) @ left[:, usable].T / columns[:, None] / rows
    covariance = inverse @ score_covariance @ inverse.T
    return _mark_undetermined((covariance + covariance.T) / 2, values, right.T, usable, names)


def propagate(jacobian: FloatArray, covariance: FloatArray) -> FloatArray:
    """J V Jᵀ. A NaN in V reaches only the functions that depend on that parameter."""
    unknown = np.isnan(covariance.diagonal())
    result = jacobian @ np.where(unknown | unknown[:, None], 0.0, covariance) @ jacobian.T
    spoiled = (jacobian[:, unknown] != 0).any(axis=1)
    return np.where(spoiled | spoiled[:, None], np.nan, (result + result.T) / 2)


def delta_method(jacobian: FloatArray, covariance: FloatArray) -> FloatArray:
    """Standard errors √diag(J V Jᵀ) of functions whose gradients lie along J's last axis.

    A NaN in V reaches only the functions that depend on that parameter.
    """
    unknown = np.isnan(covariance.diagonal())
    known = np.where(unknown | unknown[:, None], 0.0, covariance)
    variances = ((jacobian @ known) * jacobian).sum(axis=-1)
    return standard_errors(np.where((jacobian[..., unknown] != 0).any(axis=-1), np.nan, variances))


def standard_errors(variances: FloatArray) -> FloatArray:
    """Square roots, with NaN and no warning where a variance is negative."""
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def _nonzero(scale: FloatArray) -> FloatArray:
    return np.where(scale > 0, scale, 1.0)


def _not_finite(matrix: FloatArray) -> tuple[FloatArray, tuple[Notice, ...]]:
    message = "The derivatives are not finite at the estimates, so there are no standard errors."
    notice = Notice("weak_identification", message, IdentificationWarning)
    return np.full(matrix.shape, np.nan), (notice,)


def _mark_undetermined(
    covariance: FloatArray,
    values: FloatArray,
    vectors: FloatArray,
    usable: BoolArray,
    names: Sequence[str],
) -> tuple[FloatArray, tuple[Notice, ...]]:
    """Blank the parameters that load on unusable directions, and name those on weak ones."""
    if values.min() > _WEAK:
        return covariance, ()
    if usable.all():
        involved = np.linalg.norm(vectors[:, values <= _WEAK], axis=1) > 0.05
        problem = "The data barely tell apart {}: the information matrix is nearly singular."
    else:
        involved = np.linalg.norm(vectors[:, ~usable], axis=1) > 1e-6
        covariance[involved] = covariance[:, involved] = np.nan
        state = "not positive definite" if values.min() < -_WEAK else "singular"
        problem = f"The information matrix is {state}, so there is no standard error for {{}}."
    listed = ", ".join(name for name, hit in zip(names, involved, strict=True) if hit)
    notice = Notice("weak_identification", problem.format(listed), IdentificationWarning)
    return covariance, (notice,)
