"""One fit from start to finish: the search, the covariance and the notices."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spcore._typing import FloatArray, Seed
from spcore.exceptions import (
    ApproximationWarning,
    ConvergenceError,
    ConvergenceWarning,
    FactorizationError,
    InputError,
)
from spcore.inference import Notice, invert_information, rival_notices
from spcore.probit import covariance, diagnostics
from spcore.probit.estimation import Point, find_peaks, fit_beta
from spcore.probit.likelihood import PairLikelihood
from spcore.probit.results import ProbitResult
from spcore.probit.simulation import bootstrap

if TYPE_CHECKING:
    from spcore.probit.model import Probit

COV_TYPES = ("sandwich", "conley", "pair_bootstrap", "latent_bootstrap")
_INTERPOLATION_GOAL = 1e-3


@dataclass(frozen=True, eq=False)
class CovarianceOptions:
    """The checked arguments of `Probit.fit` that concern the covariance."""

    kind: str
    draws: int
    coords: FloatArray | None
    cutoff: float | None
    rng: Seed
    n_jobs: int
    progress: bool | None


@dataclass(frozen=True, eq=False)
class _Covariance:
    """A covariance matrix for the user's parameters, with what the result reports about it."""

    matrix: FloatArray
    notices: tuple[Notice, ...] = ()
    simulation_error: float | None = None
    cutoff: float | None = None
    refits: FloatArray | None = None
    failed: int = 0
    interpolation_error: float | None = None


def fit_pairwise(
    model: "Probit",
    starts: FloatArray | None,
    tol: float,
    max_iter: int,
    options: CovarianceOptions,
) -> ProbitResult:
    """Fit `model`. The caller issues the result's notices as warnings."""
    likelihood, design, k = model._likelihood, model._design, model._likelihood.k
    signs = likelihood.signs(design.y)
    independent = likelihood.independent_moments()
    ordinary = fit_beta(likelihood, independent, signs, np.zeros(k))
    runaway = diagnostics.separating_direction(independent, ordinary.hessian, ordinary.x)
    beta = ordinary.x - runaway
    peaks = find_peaks(
        likelihood, signs, beta, starts, tol=tol, max_iter=max_iter, progress=options.progress
    )
    best, point = peaks[0], peaks[0].state
    if not runaway.any():
        hessian = point.evaluation.hessian
        runaway = diagnostics.separating_direction(point.moments, hessian, point.beta)

    estimates = likelihood.to_user @ point.theta
    if options.kind.endswith("bootstrap") and runaway.any():
        spread = _no_bootstrap(len(estimates), "Its draws would be separated too.")
    elif options.kind.endswith("bootstrap"):
        try:
            spread = _bootstrap_covariance(likelihood, point, options)
        except (ConvergenceError, FactorizationError) as failure:
            spread = _no_bootstrap(len(estimates), str(failure))
    else:
        spread = _sandwich_covariance(likelihood, point, model.names, options)
    notices = (
        *diagnostics.separation_notices(
            likelihood.to_user[:k, :k] @ runaway, design.x, model.names
        ),
        *best.notices,
        *diagnostics.boundary_notices(best, likelihood.field, model._spatial_names),
        *diagnostics.same_weights_notices(likelihood.field, design.x, estimates, spread.matrix),
        *rival_notices(peaks, model._spatial_names),
        *spread.notices,
    )
    return ProbitResult(
        names=model.names,
        estimates=estimates,
        covariance=spread.matrix,
        nobs=likelihood.field.n,
        converged=best.converged,
        loglik=best.value,
        notices=notices,
        response=design.response,
        method="pairwise",
        cov_type=options.kind,
        model=model,
        iterations=best.iterations,
        simulation_error=spread.simulation_error,
        interpolation_error=spread.interpolation_error,
        cutoff=spread.cutoff,
        failed_draws=spread.failed,
        _refits=spread.refits,
    )


def _sandwich_covariance(
    likelihood: PairLikelihood, point: Point, names: tuple[str, ...], options: CovarianceOptions
) -> _Covariance:
    table = covariance.ScoreTable.at(point)
    inverse, notices = invert_information(table.information(), names)
    # NaN should reach only those of the user's parameters that involve an undetermined one.
    unknown = (likelihood.to_user[:, np.isnan(inverse.diagonal())] != 0).any(axis=1)
    bread = likelihood.to_user @ np.nan_to_num(inverse)
    bread[unknown] = np.nan
    if options.coords is not None:
        scores, centres = covariance.located_scores(likelihood, point, options.coords)
        cutoff = options.cutoff or covariance.default_cutoff(centres)
        if cutoff == 0:
            raise InputError("Most units share their coordinates with many others: give cutoff=.")
        meat = covariance.conley_score_variance(scores, centres, cutoff)
        return _Covariance(bread @ meat @ bread.T, notices, cutoff=cutoff)
    meats = covariance.simulated_score_variances(
        likelihood,
        point,
        table,
        draws=options.draws,
        rng=options.rng,
        n_jobs=options.n_jobs,
        progress=options.progress,
    )
    batches = bread @ meats @ bread.T
    variances = batches.diagonal(axis1=1, axis2=2)
    variances = variances[:, variances.min(axis=0) > 0]
    scatter = (variances / variances.mean(axis=0)).std(axis=0, ddof=1).max(initial=0)
    matrix = batches.mean(axis=0)
    error = float(scatter / (2 * np.sqrt(len(batches))))
    return _Covariance((matrix + matrix.T) / 2, notices, simulation_error=error)


def _no_bootstrap(size: int, reason: str) -> _Covariance:
    message = f"The bootstrap gave no standard errors. {reason}"
    notice = Notice("failed_draws", message, ConvergenceWarning)
    return _Covariance(np.full((size, size), np.nan), (notice,))


def _bootstrap_covariance(
    likelihood: PairLikelihood, point: Point, options: CovarianceOptions
) -> _Covariance:
    runs, error = bootstrap(
        likelihood,
        point.theta,
        latent=options.kind == "latent_bootstrap",
        draws=options.draws,
        rng=options.rng,
        n_jobs=options.n_jobs,
        progress=options.progress,
    )
    notices = list(runs.notices)
    if edge := runs.flags.get("boundary"):
        message = f"{edge} of {len(runs)} refits ended on the boundary of the parameter space."
        notices.append(Notice("boundary_draws", message, None))
    if error > _INTERPOLATION_GOAL:
        message = f"The refits interpolate the model with a relative error of about {error:.1g}."
        notices.append(Notice("approximation", message, ApproximationWarning))
    matrix = runs.cov()
    squares = (runs.values - runs.values.mean(axis=0)) ** 2
    scatter = (squares.std(axis=0) / np.maximum(squares.mean(axis=0), np.finfo(float).tiny)).max()
    return _Covariance(
        matrix,
        tuple(notices),
        simulation_error=float(scatter / (2 * np.sqrt(len(runs)))),
        refits=runs.values,
        failed=runs.failed,
        interpolation_error=error,
    )
