"""One fit from end to end: the maximum, its covariance, and the bias correction."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.linalg import eigh

from spcore._base.labels import counted, describe_labels
from spcore._typing import FloatArray
from spcore.exceptions import (
    BoundaryWarning,
    ConvergenceError,
    DataWarning,
    IdentificationWarning,
    ParameterSpaceError,
)
from spcore.flow.corrections import (
    BiasCorrection,
    Corrected,
    check_uncensored,
    correct,
    correct_by_leverage,
    maximize_likelihood,
)
from spcore.flow.diagnostics import Residuals, assumption_notices
from spcore.flow.diagonals import OwnShares
from spcore.flow.effects import TwoWayEffects
from spcore.flow.linear import LinearFit, fit_linear
from spcore.flow.problem import FlowProblem
from spcore.flow.robust import RobustFlowEquations, solve_recentred
from spcore.flow.scores import FlowEquations, FlowTobitEquations
from spcore.flow.search import FlowBias, FlowPeak, FlowSettings, KnownDeterminant, accuracy_notices
from spcore.flow.table import Places
from spcore.flow.tobit import TobitFit, fit_tobit
from spcore.flow.tobit_bias import tobit_bias
from spcore.flow.tobit_leverage import mostly_censored
from spcore.inference import Covariance, Notice, covariance_of, rival_notices
from spcore.inference.covariance import sandwich_of
from spcore.inference.dependence import ErrorDependence, inconsistency_notice

# The share of its uncensored-data information below which a direction counts as separated.
_SEPARATED = 1e-8

Fit = TypeVar("Fit", LinearFit, TobitFit)

_HEAVY_CENSORING = Notice(
    "heavy_censoring",
    "Most flows are censored, so this correction may leave sigma2 and the standard errors too "
    'small. bias_correction="leverage" corrects both.',
    None,
)


@dataclass(frozen=True)
class ErrorOptions:
    """A resolved `cov_type`, with the `dependence` that it needs, if any."""

    cov_type: str
    dependence: ErrorDependence | None = None
    small_sample: bool = True


@dataclass(frozen=True)
class FlowEstimate:
    """What a result is made from. `correction` describes the one applied, if any was."""

    params: FloatArray
    uncorrected: FloatArray
    covariance: FloatArray
    effects: TwoWayEffects | None
    peak: FlowPeak
    correction: str | None
    notices: tuple[Notice, ...]
    cov_df: int | None = None
    cov_details: str = ""
    determinant: KnownDeterminant | None = None


def profile_loglik(
    problem: FlowProblem, name: str, settings: FlowSettings, value: float, others: FloatArray
) -> tuple[float, FloatArray]:
    """The maximum with one lag held at a value, or NaN if none is found; and the other lags."""
    held = replace(problem, restriction=problem.restriction.holding(name, value))
    for start in (others, None):
        try:
            peak = maximize_likelihood(held, replace(settings, start=start)).peak
        except ParameterSpaceError:
            continue
        if peak.converged:
            return peak.value, peak.x
    return np.nan, others


def estimate_linear(
    problem: FlowProblem,
    names: tuple[str, ...],
    starts: FloatArray,
    settings: FlowSettings,
    correction: BiasCorrection,
    errors: ErrorOptions,
) -> FlowEstimate:
    """The linear model's estimates by quasi-maximum likelihood."""
    fit, rivals = _highest(fit_linear, problem, starts, settings)
    equations, last = FlowEquations(fit, names), fit
    corrected = correct(problem, fit, equations.bias, settings, correction)
    if corrected.description and problem.effects and errors.cov_type != "observed":
        last = fit.at(corrected.params)
        equations = FlowEquations(last, names, corrected=True)
    if errors.dependence is None:
        covariance, noise = _linear_covariance(equations, errors.cov_type), equations.error
    else:
        shares = OwnShares(last)
        kappa = shares(problem.split(last.working)[1])
        pooled = RobustFlowEquations(last, names, shares, kappa, pooled=True)
        covariance = sandwich_of(pooled, pooled.dependent_variance(errors.dependence))
        noise = pooled.error
    notices = rivals + covariance.notices + _dependence_notices(problem, errors)
    if fit.peak.converged:
        strict = errors.dependence is None or bool(problem.restriction.free)
        residuals = Residuals.of_linear(last)
        notices += assumption_notices(residuals, equal_variances=strict, uncorrelated=strict)
    return _assemble(fit, corrected, covariance, notices, noise)


def estimate_robust(
    problem: FlowProblem,
    names: tuple[str, ...],
    starts: FloatArray,
    settings: FlowSettings,
    errors: ErrorOptions,
) -> FlowEstimate:
    """The linear model's estimates from scores that have mean zero under any variances."""
    start, rivals = _highest(fit_linear, problem, starts, settings)
    shares = OwnShares(start)
    fit, kappa = solve_recentred(start, shares, settings)
    equations = RobustFlowEquations(fit, names, shares, kappa, leverage=errors.small_sample)
    if errors.dependence is None:
        covariance = covariance_of(equations, errors.cov_type)
    else:
        covariance = sandwich_of(equations, equations.dependent_variance(errors.dependence))
    notices = rivals + covariance.notices + _dependence_notices(problem, errors)
    if fit.peak.converged:
        strict = errors.dependence is None or bool(problem.restriction.free)
        residuals = Residuals.of_linear(fit)
        notices += assumption_notices(residuals, equal_variances=False, uncorrelated=strict)
    corrected = Corrected(fit.params, "re-centred scores" if problem.effects else None)
    estimate = _assemble(fit, corrected, covariance, notices, equations.error)
    return replace(estimate, uncorrected=start.params)


def estimate_tobit(
    problem: FlowProblem,
    names: tuple[str, ...],
    starts: FloatArray,
    settings: FlowSettings,
    correction: BiasCorrection,
    errors: ErrorOptions,
    places: Places,
) -> FlowEstimate:
    """The Tobit's estimates."""
    check_uncensored(problem, len(names))
    fit, rivals = _highest(fit_tobit, problem, starts, settings)
    equations = FlowTobitEquations(fit, names)
    if errors.dependence is None:
        covariance = covariance_of(equations, errors.cov_type)
    else:
        covariance = sandwich_of(equations, equations.dependent_variance(errors.dependence))
    trouble = _separation_notices(fit, names) or covariance.notices
    notices = rivals + trouble + _silent_notices(problem, places)

    def inverse() -> FloatArray:
        return covariance_of(equations, "observed").matrix

    def analytical() -> FlowBias:
        return tobit_bias(fit, inverse(), correction.order, correction.links)

    heavy = mostly_censored(fit)
    if (problem.effects and correction.method == "leverage") or (heavy and correction.automatic):
        corrected = correct_by_leverage(fit, inverse(), settings.seed)
    else:
        corrected = correct(problem, fit, analytical, settings, correction)
        notices += (_HEAVY_CENSORING,) if heavy and correction.method else ()
    notices += _dependence_notices(problem, errors)
    if fit.peak.converged:
        strict = errors.dependence is None or bool(problem.restriction.free)
        notices += assumption_notices(Residuals.of_tobit(fit), uncorrelated=strict)
    return _assemble(fit, corrected, covariance, notices)


def _dependence_notices(problem: FlowProblem, errors: ErrorOptions) -> tuple[Notice, ...]:
    """The lags read any correlation between neighbouring flows' errors as their own.

    Two-way effects take out what the flows of a place share, so that for clusters it is a note.
    """
    if errors.dependence is None or not problem.restriction.free:
        return ()
    remedy = "" if problem.effects else 'Use effects="twoway" for what a place\'s flows share. '
    notice = inconsistency_notice(
        "The estimator of the lags",
        "errors that are correlated between neighbouring flows",
        remedy + "A model with lags=[] is free of this.",
    )
    mild = problem.effects and errors.cov_type == "cluster"
    return (replace(notice, category=None) if mild else notice,)


def _highest(
    search: Callable[[FlowProblem, FlowSettings], Fit],
    problem: FlowProblem,
    starts: FloatArray,
    settings: FlowSettings,
) -> tuple[Fit, tuple[Notice, ...]]:
    """The best fit from zero lags and from each of `starts`, and a notice of any second peak."""

    def height(peak: FlowPeak) -> float:
        return peak.value + 1e-3 * peak.converged

    best = search(problem, settings)
    peaks: list[FlowPeak] = [best.peak]
    for start in starts[starts.any(axis=1)]:
        fit = search(problem, replace(settings, start=start))
        peaks.append(fit.peak)
        if height(fit.peak) > height(best.peak) + 1e-6:
            best = fit
    apart = 1e-2 * problem.lag_scales
    others: list[FlowPeak] = [
        peak for peak in peaks if (np.abs(peak.x - best.peak.x) > apart).any()
    ]
    ranked = [best.peak, *sorted(others, key=height, reverse=True)]
    return best, rival_notices(ranked, problem.restriction.names)


def _linear_covariance(equations: FlowEquations, cov_type: str) -> Covariance:
    try:
        return covariance_of(equations, cov_type)
    except (ParameterSpaceError, ConvergenceError):
        observed = covariance_of(equations, "observed")
    message = (
        "The lags are too near the edge of their space for the expected information, "
        "so the standard errors come from the observed one and assume normal errors."
    )
    notice = Notice("boundary", message, BoundaryWarning)
    return replace(observed, notices=(*observed.notices, notice))


def _assemble(
    fit: LinearFit | TobitFit,
    corrected: Corrected,
    covariance: Covariance,
    notices: tuple[Notice, ...],
    noise: float = 0.0,
) -> FlowEstimate:
    """`noise` is the share by which simulated traces may move a standard error."""
    error = math.hypot(fit.peak.error, corrected.error, noise)
    effects = fit.effects_at(corrected.params)
    return FlowEstimate(
        params=corrected.params,
        uncorrected=fit.params,
        covariance=covariance.matrix * np.outer(corrected.stretch, corrected.stretch),
        effects=None if effects is None else effects.normalized(),
        peak=replace(fit.peak, error=error),
        correction=corrected.description,
        notices=fit.peak.notices + notices + corrected.notices + accuracy_notices(error),
        cov_df=covariance.df,
        cov_details=covariance.details,
        determinant=fit.determinant,
    )


def _silent_notices(problem: FlowProblem, places: Places) -> tuple[Notice, ...]:
    """Name the places whose effects are −∞."""
    if not problem.effects:
        return ()
    present, uncensored, parts = problem.present, problem.uncensored, []
    for axis, side, ids in ((1, "destination", places.destinations), (0, "origin", places.origins)):
        if len(silent := ids[present.any(axis=axis) & ~uncensored.any(axis=axis)]):
            parts.append(f"{counted(len(silent), side)} ({describe_labels(silent)})")
    if not parts:
        return ()
    message = (
        f"Every flow is censored for {' and '.join(parts)}. Those effects are -inf, and their "
        "pairs carry no information on the other parameters."
    )
    return (Notice("infinite_effects", message, DataWarning),)


def _separation_notices(fit: TobitFit, names: tuple[str, ...]) -> tuple[Notice, ...]:
    """Name the regressors that predict censoring perfectly, whose coefficients have no maximum.

    The cells that such a column sets apart end with no weight, and so it loses its information.
    """
    k, profile = fit.likelihood.problem.x.count, fit.point.cells.profile
    scale = np.sqrt(fit.design.diagonal()[:k])
    design, information = (
        part[:k, :k] / scale / scale[:, None] for part in (fit.design, profile.information)
    )
    shares, directions = eigh(information, design) if k else (np.empty(0), np.empty((0, 0)))
    lost = np.abs(directions[:, shares < _SEPARATED])
    if not lost.size:
        return ()
    involved = (lost > 0.05 * lost.max(axis=0)).any(axis=1)
    if (constant := fit.likelihood.centred.constant) and involved.sum() > 1:
        involved[constant[0]] = False  # centring alone involves it
    message = (
        f"The terms {describe_labels(np.array(names[:k])[involved])} predict some censored flows "
        "perfectly, so their coefficients have no finite estimate. Drop a term or its pairs."
    )
    return (Notice("weak_identification", message, IdentificationWarning),)
