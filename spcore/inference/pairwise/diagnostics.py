"""Recognising separation, boundary estimates and weak identification."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtrc

from spcore._base.labels import describe_labels
from spcore._typing import FloatArray
from spcore.exceptions import BoundaryWarning, IdentificationWarning
from spcore.inference import Notice, Optimum
from spcore.inference.assumptions import on_ridge
from spcore.inference.pairwise.field import LatentField
from spcore.inference.pairwise.likelihood import PairMoments
from spcore.inference.pairwise.pairs import Pairing

# Information per unit of squared index. A balanced sample has 2/π; separation drives it to zero.
_NO_INFORMATION = 1e-6
# Slopes that are only just significant still leave a mirror-image peak of nearly equal height.
_STRONG_SLOPES = 0.001
_MANY_ALONE = 0.25


def flat_directions(gram: FloatArray, hessian: FloatArray) -> FloatArray:
    """Columns that move only units whose outcomes are already certain; orthonormal in `gram`."""
    values, vectors = eigh(-hessian[: len(gram), : len(gram)], gram)
    return vectors[:, values < _NO_INFORMATION]


def separating_direction(moments: PairMoments, hessian: FloatArray, beta: FloatArray) -> FloatArray:
    """The part of β that is running off to infinity; zero if there is none."""
    k = moments.design.shape[-1]
    design = moments.design[0].reshape(-1, k)
    gram = design.T @ design
    flat = flat_directions(gram, hessian)
    return flat @ (flat.T @ gram @ beta[:k])


def separation_notices(direction: FloatArray, x: FloatArray, names: Sequence[str]) -> list[Notice]:
    """Name the regressors that carry a separating direction, given in the user's terms."""
    if not direction.any():
        return []
    shares = np.abs(direction) * np.ptp(x, axis=0)
    culprits = [
        name for name, share in zip(names, shares, strict=False) if share >= shares.max() / 4
    ]
    message = (
        f"Separation: the response is perfectly predicted, in some or all rows, by "
        f"{describe_labels(culprits)}. The data put no bound on such a coefficient, so neither its "
        "estimate nor its standard error can be trusted. Drop the term or merge rare categories."
    )
    return [Notice("separation", message, IdentificationWarning)]


def boundary_notices(peak: Optimum, field: LatentField, names: Sequence[str]) -> list[Notice]:
    """One notice for each spatial coefficient that ended on a limit of the search."""
    return [
        Notice(
            "boundary",
            f"{names[i]} = {peak.x[i]:.4g} lies on the boundary of its parameter space "
            f"({field.edges[0, i]:.4g}, {field.edges[1, i]:.4g}), and the likelihood still rises "
            "towards it. The standard errors assume an interior maximum and do not hold.",
            BoundaryWarning,
        )
        for i in np.flatnonzero(peak.at_bound).tolist()
    ]


def lone_unit_notices(pairing: Pairing) -> list[Notice]:
    """A note if the paper's rule leaves many units alone that have neighbours."""
    if pairing.rule != "matched":
        return []
    field = pairing.field
    linked = sum(abs(part.matrices[0]).sum(axis=1) for part in (field.lag, field.error) if part)
    share = np.count_nonzero(np.asarray(linked)[pairing.alone]) / field.n
    if share <= _MANY_ALONE:
        return []
    message = (
        f"The matching leaves {share:.0%} of the units alone, so their correlations go unused. "
        'pairs="correlated" usually pairs more of them, and is then more precise.'
    )
    return [Notice("unpaired_units", message, None)]


def ridge_notices(field: LatentField, delta: FloatArray, covariance: FloatArray) -> list[Notice]:
    """A notice if a lag and an error, which have this `covariance`, can stand in for each other."""
    if field.size < 2 or not on_ridge(covariance, field.scale - delta):
        return []
    message = (
        "The data hardly tell the lag from the error process, so the usual intervals are too short "
        "for both, for Durbin terms and for indirect and total effects. Use spatial_intervals() "
        "for the two, or fit fewer spatial terms."
    )
    return [Notice("weak_identification", message, IdentificationWarning)]


def has_same_weights(field: LatentField) -> bool:
    """Whether W = M, up to scale."""
    if field.lag is None or field.error is None:
        return False
    w, m = (part.matrices[0] for part in (field.lag, field.error))
    return bool(abs(w / abs(w).max() - m / abs(m).max()).max() <= 1e-9)


def same_weights_notices(
    x: FloatArray, estimates: FloatArray, covariance: FloatArray
) -> list[Notice]:
    """For a model with W = M, a notice if the regressors are weak (section 5.2)."""
    if _slopes_p_value(x, estimates, covariance) < _STRONG_SLOPES:
        return []
    message = (
        "lag and error use the same weights, and the regressors explain little. "
        "Only the regressors tell the two coefficients apart, so they may have changed places. "
        "Use different weights, or drop one of the two."
    )
    return [Notice("weak_identification", message, IdentificationWarning)]


def _slopes_p_value(x: FloatArray, estimates: FloatArray, covariance: FloatArray) -> float:
    """Wald's test that all slopes are zero, holding δ at its estimate.

    Slopes and lag trade off against each other, so the unconditional test can miss regressors that
    plainly matter.
    """
    slopes = np.flatnonzero(np.ptp(x, axis=0) > 0)
    kept = np.append(slopes, np.arange(x.shape[1], len(estimates)))
    block = covariance[np.ix_(kept, kept)]
    if len(slopes) == 0 or not (np.isfinite(block).all() and (block.diagonal() > 0).all()):
        return 1.0
    errors = np.sqrt(block.diagonal())
    z = np.where(kept < x.shape[1], estimates[kept] / errors, 0)
    statistic = z @ np.linalg.pinv(block / np.outer(errors, errors), hermitian=True) @ z
    return float(chdtrc(len(slopes), statistic))
