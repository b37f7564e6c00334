"""Cheap checks of what an estimator or a covariance takes for granted."""

import numpy as np
from scipy import special

from spcore._typing import FloatArray
from spcore.exceptions import IdentificationWarning
from spcore.inference import Notice
from spcore.inference.clusters import Clusters
from spcore.inference.dependence import ErrorDependence, inconsistency_notice
from spcore.sarar.likelihood import SumOfSquares
from spcore.sarar.problem import SARARProblem

_FALSE_ALARMS = 0.003
_MOST_ROWS = 20_000
# Squared residuals count up to this multiple of their mean, so that outliers do not decide.
_CAP = 8.0
# The information on a lag that the regressors must give, with a lag and an error on one matrix.
_STRONG = 10.0


def variance_notices(
    problem: SARARProblem, innovations: FloatArray, rho: FloatArray, names: tuple[str, ...]
) -> tuple[Notice, ...]:
    """Flag squared innovations that follow a regressor, its square or the number of neighbours.

    Each correlation is a z score corrected for its skewness, and Bonferroni's bound holds for all.
    """
    plain, rows = problem.unweighted, slice(None, None, 1 + problem.n // _MOST_ROWS)
    squares = problem.within(rho).variances(innovations)[rows]
    counts = [(w.indptr[1:] - w.indptr[:-1])[None] for w in (plain.lag + plain.error)[:1]]
    z, n = _standardized(np.concatenate([plain.x.T, *counts])[:, rows]), len(squares)
    capped = np.minimum(squares, _CAP * squares.sum() / n)[None]
    bounded = np.minimum(np.maximum(z, -2.5), 2.5), np.minimum(z * z, 5.0)
    table = _standardized(np.concatenate([*bounded, capped]))
    z, excess = table[:-1], table[-1]
    # Fixed effects make the residuals of a group move together.
    scores = z @ excess * ((1 - problem.rank / problem.n) / n) ** 0.5
    if not scores.size or abs(scores).max() < 2.5:
        return ()
    skewness = (z**3).mean(axis=1) * np.mean(excess**3) / np.sqrt(n)
    skewness = np.maximum(skewness * np.sign(scores), 1e-6)
    normal = 6 / skewness * (np.cbrt(1 + skewness * np.abs(scores) / 2) - 1) + skewness / 6
    if 2 * special.ndtr(-normal.max()) * np.count_nonzero(scores) > _FALSE_ALARMS:
        return ()
    column = int(normal.argmax()) % (len(z) // 2)
    source = repr(names[column]) if column < problem.k else "the number of neighbours"
    estimates = ", and so do its spatial coefficients" if problem.p + problem.q else ""
    message = (
        f"The innovations' variance changes with {source}. Maximum likelihood's standard errors "
        f'assume one variance{estimates}. Use method="ii", or obs_weights that fit it.'
    )
    return (Notice("unequal_variances", message),)


def _standardized(rows: FloatArray) -> FloatArray:
    """Rows with mean zero and variance one, or zeros where they are constant."""
    mean = np.full(rows.shape[1], 1 / rows.shape[1])
    centred = rows - rows[:, :1]
    centred -= (centred @ mean)[:, None]
    return centred / np.sqrt((centred * centred) @ mean + 1e-300)[:, None]


def swap_notices(
    problem: SARARProblem,
    squares: SumOfSquares,
    gamma: FloatArray,
    shifts: FloatArray,
    innovations: FloatArray,
) -> tuple[Notice, ...]:
    """Flag a lag and an error process on the same weights that the regressors hardly tell apart.

    `shifts` is what a lag does to the mean beyond the regressors' own reach. Its squared length
    over σ² is the only information against a swap, to which noise in β̂ adds about k/4.
    """
    scaled = shifts * problem.scales[: problem.p]
    sigma2 = innovations @ innovations / (problem.n - problem.rank)
    weak = np.linalg.eigvalsh(scaled.T @ scaled / sigma2)[0] < _STRONG + problem.k / 4
    if not weak and problem.p == 1 and abs(gamma[0] - gamma[1]) > problem.scales[0] / 2:
        # A swap leaves the determinants as they are.
        here, swapped = (squares.concentrated(point)[0] for point in (gamma, gamma[::-1]))
        weak = problem.n * np.log(swapped / here) < 3.84
    if not weak:
        return ()
    message = (
        "The lag and the error process share their weights, and the regressors are too weak to "
        "tell them apart, so the usual intervals for both are too short. Use "
        "spatial_intervals(), or keep only one of the two."
    )
    return (Notice("weak_identification", message, IdentificationWarning),)


def dependence_notices(
    problem: SARARProblem, method: str, title: str, dependence: ErrorDependence
) -> tuple[Notice, ...]:
    """Say so where an estimator's quadratic equations need independent innovations."""
    matrices = problem.error if method == "gs2sls" else problem.lag + problem.error
    if isinstance(dependence, Clusters):
        matrices = tuple(w for w in matrices if dependence.share_within(w) > 0.01)
    if not matrices:
        return ()
    allowed = "innovations that are correlated among neighbours"
    if problem.p and method != "gs2sls":
        subject = title[0].upper() + title[1:]
        return (inconsistency_notice(subject, allowed, 'Use method="gs2sls".'),)
    remedy = "The other coefficients stay consistent, and need no error= with this covariance."
    return (inconsistency_notice("The estimate of the error process", allowed, remedy),)
