"""One fit from end to end: the maximum, its covariance, and the bias correction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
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
    InputError,
    ParameterSpaceError,
)
from spcore.flow.effects import TwoWayEffects
from spcore.flow.linear import LinearFit, fit_linear
from spcore.flow.problem import FlowProblem
from spcore.flow.scores import FlowEquations, FlowTobitEquations
from spcore.flow.search import FlowBias, FlowPeak, FlowSettings, accuracy_notices
from spcore.flow.simulation import Equilibrium, linear_index
from spcore.flow.table import Places
from spcore.flow.tobit import TobitFit, fit_tobit
from spcore.flow.tobit_bias import tobit_bias
from spcore.inference import Covariance, Notice, covariance_of, monte_carlo, rival_notices

# The share of its uncensored-data information below which a direction counts as separated.
_SEPARATED = 1e-8

Fit = TypeVar("Fit", LinearFit, TobitFit)


@dataclass(frozen=True)
class BiasCorrection:
    """How to remove the bias: `method` is "analytical", "bootstrap" or None."""

    method: str | None
    order: int = 1
    links: int | None = None
    draws: int = 200
    n_jobs: int | None = 1
    progress: bool | None = None

    def describe(self, problem: FlowProblem) -> str:
        if self.method == "bootstrap":
            return f"parametric bootstrap, {counted(self.draws, 'draw')}"
        return "analytical" if problem.floor is None else f"analytical, order {self.order}"


@dataclass(frozen=True)
class Corrected:
    """Estimates after a correction; `description` is None if they were left as they were."""

    params: FloatArray
    description: str | None = None
    notices: tuple[Notice, ...] = ()
    error: float = 0.0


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


def maximize_likelihood(problem: FlowProblem, settings: FlowSettings) -> LinearFit | TobitFit:
    """The uncorrected fit of whichever model the problem is."""
    return fit_linear(problem, settings) if problem.floor is None else fit_tobit(problem, settings)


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
    cov_type: str,
) -> FlowEstimate:
    """The linear model's estimates."""
    fit, rivals = _highest(fit_linear, problem, starts, settings)
    equations = FlowEquations(fit, names)
    corrected = _correct(problem, fit, partial(equations.bias, settings.seed), settings, correction)
    if corrected.description and problem.effects and cov_type != "observed":
        equations = FlowEquations(fit, names, corrected.params)
    covariance = _linear_covariance(equations, cov_type)
    return _assemble(fit, corrected, covariance.matrix, rivals + covariance.notices)


def estimate_tobit(
    problem: FlowProblem,
    names: tuple[str, ...],
    starts: FloatArray,
    settings: FlowSettings,
    correction: BiasCorrection,
    cov_type: str,
    places: Places,
) -> FlowEstimate:
    """The Tobit's estimates."""
    _check_uncensored(problem, len(names))
    fit, rivals = _highest(fit_tobit, problem, starts, settings)
    equations = FlowTobitEquations(fit, names)
    covariance = covariance_of(equations, cov_type)
    trouble = _separation_notices(fit, names) or covariance.notices

    def analytical() -> FlowBias:
        inverse = covariance_of(equations, "observed").matrix
        return tobit_bias(fit, inverse, correction.order, correction.links)

    corrected = _correct(problem, fit, analytical, settings, correction)
    notices = rivals + trouble + _silent_notices(problem, places)
    return _assemble(fit, corrected, covariance.matrix, notices)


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
    covariance: FloatArray,
    notices: tuple[Notice, ...],
) -> FlowEstimate:
    error = float(np.hypot(fit.peak.error, corrected.error))
    effects = fit.effects_at(corrected.params)
    return FlowEstimate(
        params=corrected.params,
        uncorrected=fit.params,
        covariance=covariance,
        effects=None if effects is None else effects.normalized(),
        peak=replace(fit.peak, error=error),
        correction=corrected.description,
        notices=fit.peak.notices + notices + corrected.notices + accuracy_notices(error),
    )


def _correct(
    problem: FlowProblem,
    fit: LinearFit | TobitFit,
    analytical: Callable[[], FlowBias],
    settings: FlowSettings,
    correction: BiasCorrection,
) -> Corrected:
    """The estimates less their bias, or as they are with a notice of why."""
    bootstrap = correction.method == "bootstrap"
    if not (bootstrap or (correction.method and problem.effects)):
        return Corrected(fit.params)
    bias = None
    if fit.peak.converged and not fit.peak.on_edge:
        bias = _bootstrap_bias(problem, fit, settings, correction) if bootstrap else analytical()
    if bias is None or not np.isfinite(bias.values).all():
        message = "No bias correction was made, since it needs a regular interior maximum."
        return Corrected(fit.params, notices=(Notice("uncorrected", message, None),))
    params = fit.params - bias.values
    if refusal := _outside_notices(problem, params):
        return Corrected(fit.params, notices=bias.notices + refusal)
    return Corrected(params, correction.describe(problem), bias.notices, bias.error)


def _outside_notices(problem: FlowProblem, corrected: FloatArray) -> tuple[Notice, ...]:
    _, delta, sigma2 = problem.split(corrected)
    if sigma2 > 0 and problem.admits(delta):
        return ()
    message = (
        f"The bias correction would take the lags to {delta.round(4).tolist()} and sigma2 to "
        f"{sigma2:.4g}, outside the parameter space, so the estimates are uncorrected."
    )
    return (Notice("uncorrected", message, BoundaryWarning),)


def _bootstrap_bias(
    problem: FlowProblem,
    fit: LinearFit | TobitFit,
    settings: FlowSettings,
    correction: BiasCorrection,
) -> FlowBias:
    """The mean estimate over tables drawn from the fitted model, less the estimate itself."""
    params = fit.params
    index = linear_index(problem, problem.x, params, fit.effects_at(params))
    settings = replace(settings, tol=max(settings.tol, 1e-3))
    task = partial(_refit, problem, Equilibrium(problem, params), index, settings)
    draws = monte_carlo(
        task,
        correction.draws,
        rng=settings.seed,
        n_jobs=correction.n_jobs,
        progress=correction.progress,
        label="Bootstrap",
    )
    noise = len(draws) ** -0.5
    message = f"The bootstrap's own noise in each estimate is about {noise:.2g} standard errors."
    notices = (*draws.notices, Notice("bootstrap", message, None))
    return FlowBias(draws.values.mean(axis=0) - params, notices)


def _refit(
    problem: FlowProblem,
    equilibrium: Equilibrium,
    index: FloatArray,
    settings: FlowSettings,
    rng: np.random.Generator,
) -> FloatArray | None:
    drawn = replace(problem, y=equilibrium.draw(index, rng))
    try:
        _check_uncensored(drawn, problem.x.count)
        fit = maximize_likelihood(drawn, settings)
    except InputError:
        return None
    return fit.params if fit.peak.converged else None


def _check_uncensored(problem: FlowProblem, parameters: int) -> None:
    uncensored = problem.uncensored
    if problem.effects:
        parameters += max(int(uncensored.any(axis=0).sum() + uncensored.any(axis=1).sum()) - 1, 0)
    if (count := int(np.count_nonzero(uncensored))) < parameters:
        raise InputError(
            f"Only {counted(count, 'flow')} above the censoring point {problem.floor:g} cannot "
            f"determine {parameters:,} parameters."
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
