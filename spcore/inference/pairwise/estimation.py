"""One pairwise fit from start to finish: the search, the covariance and the notices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import Covariance, Notice, covariance_of, rival_notices, sandwich_of
from spcore.inference.algebra import invert_information
from spcore.inference.pairwise import diagnostics
from spcore.inference.pairwise.dependent import dependent_variance
from spcore.inference.pairwise.likelihood import PairMoments, PairwiseLikelihood
from spcore.inference.pairwise.options import PairOptions
from spcore.inference.pairwise.scores import PairScores
from spcore.inference.pairwise.search import find_peaks, fit_beta
from spcore.inference.separation import Separation

# The covariances that need nothing but a response's `PairScores`.
SANDWICHES = ("sandwich", "conley", "cluster", "hac")


@dataclass(frozen=True, eq=False)
class PairwiseFit:
    """What `fit_pairs` found, for the regressors as the caller gave them.

    `peaks` has a row of δ for each, from the highest. `inflation` is the variance of each spatial
    coefficient over the one that the likelihood's curvature implies.
    """

    estimates: FloatArray
    covariance: Covariance
    loglik: float
    converged: bool
    iterations: int
    notices: tuple[Notice, ...]
    peaks: FloatArray
    inflation: FloatArray
    separation: Separation | None = None


def pair_covariance(
    equations: PairScores[Any], options: PairOptions, separated: bool = False
) -> Covariance:
    """One of `SANDWICHES`, or none."""
    if options.dependence is not None:
        return sandwich_of(equations, dependent_variance(equations, options.dependence))
    return covariance_of(equations, options.cov_type, coords=options.coords, cutoff=options.cutoff)


def fit_pairs(
    likelihood: PairwiseLikelihood,
    response: FloatArray,
    x: FloatArray,
    scores: type[PairScores[Any]],
    options: PairOptions,
    covariance_from: Callable[[PairScores[Any], PairOptions, bool], Covariance] = pair_covariance,
) -> PairwiseFit:
    """Climb from the β of a model without space to the highest peak, and note what is doubtful."""
    field, k = likelihood.field, x.shape[1]
    independent = likelihood.independent_moments()
    ordinary = fit_beta(likelihood, independent, response, likelihood.start(response))
    runaway = _runaway(likelihood, independent, ordinary.hessian, ordinary.x)
    peaks = find_peaks(
        likelihood,
        response,
        ordinary.x - np.pad(runaway, (0, likelihood.k - k)),
        options.starts,
        grid=options.grid,
        tol=options.tol,
        max_iter=options.max_iter,
        progress=options.simulation.progress,
    )
    best, point = peaks[0], peaks[0].state
    if not runaway.any():
        runaway = _runaway(likelihood, point.moments, point.evaluation.hessian, point.beta)

    names, estimates = options.names, likelihood.reported(point.theta)[0]
    end = k + field.size
    equations = scores(names, likelihood, response, point, options.simulation)
    covariance = covariance_from(equations, options, bool(runaway.any()))
    notices = [
        *diagnostics.separation_notices(likelihood.to_user[:k, :k] @ runaway, x, names),
        *best.notices,
        *diagnostics.boundary_notices(best, field, names[k:end]),
        *diagnostics.lone_unit_notices(likelihood.pairing),
    ]
    if diagnostics.has_same_weights(field):
        # This check needs a covariance even where the caller does not.
        gauge = covariance_of(equations, "sandwich") if options.cov_type == "none" else covariance
        notices += diagnostics.same_weights_notices(x, estimates[:end], gauge.matrix)
    notices += [*rival_notices(peaks, names[k:end]), *covariance.notices]
    spatial = covariance.matrix[k:end, k:end]
    if not {"separation", "boundary", "weak_identification"} & {one.flag for one in notices}:
        notices += diagnostics.ridge_notices(field, best.x, spatial)
    inflation = spatial.diagonal()
    if np.isfinite(inflation).all():
        implied = invert_information(equations.jacobian(), names)[0]
        inflation = inflation / implied.diagonal()[likelihood.k :]
    return PairwiseFit(
        estimates,
        covariance,
        best.value,
        best.converged,
        best.iterations,
        tuple(notices),
        np.array([peak.x for peak in peaks]),
        inflation,
    )


def _runaway(
    likelihood: PairwiseLikelihood, moments: PairMoments, hessian: FloatArray, beta: FloatArray
) -> FloatArray:
    """The separating direction of the regressors."""
    if likelihood.drifts:
        k, end = likelihood.x.shape[1], likelihood.k
        across = hessian[k:end, :k]
        hessian = hessian[:k, :k] - across.T @ np.linalg.pinv(hessian[k:end, k:end]) @ across
    return diagnostics.separating_direction(moments, hessian, beta)
