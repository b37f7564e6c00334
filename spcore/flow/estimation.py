"""One fit from end to end: the maximum, its covariance, and the bias correction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import eigh

from spcore._base.labels import counted, describe_labels
from spcore._typing import FloatArray
from spcore.exceptions import (
    BoundaryWarning,
    DataWarning,
    IdentificationWarning,
    InputError,
    ParameterSpaceError,
)
from spcore.flow.covariance import LinearInference
from spcore.flow.effects import Effects
from spcore.flow.linear import LinearFit, fit_linear
from spcore.flow.problem import Problem
from spcore.flow.search import Bias, Convergence, Settings, accuracy_notices
from spcore.flow.simulation import Equilibrium, linear_index
from spcore.flow.table import Places
from spcore.flow.tobit import TobitFit, fit_tobit
from spcore.flow.tobit_bias import tobit_bias
from spcore.inference import Notice, monte_carlo

# The share of its uncensored-data information below which a direction counts as separated.
_SEPARATED = 1e-8


@dataclass(frozen=True)
class Correction:
    """How to remove the bias: `method` is "analytical", "bootstrap" or None."""

    method: str | None
    order: int = 1
    links: int | None = None
    draws: int = 200
    n_jobs: int | None = 1
    progress: bool | None = None

    def describe(self, problem: Problem) -> str:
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
class Estimate:
    """What a result is made from. `correction` describes the one applied, if any was."""

    params: FloatArray
    uncorrected: FloatArray
    covariance: FloatArray
    effects: Effects | None
    convergence: Convergence
    correction: str | None
    notices: tuple[Notice, ...]


def maximize_likelihood(problem: Problem, settings: Settings) -> LinearFit | TobitFit:
    """The uncorrected fit of whichever model the problem is."""
    return fit_linear(problem, settings) if problem.floor is None else fit_tobit(problem, settings)


def profile_loglik(problem: Problem, name: str, value: float, settings: Settings) -> float:
    """The maximum with one lag held at a value, or NaN if the search finds none."""
    held = replace(problem, restriction=problem.restriction.holding(name, value))
    for start in (settings.start, None):
        try:
            convergence = maximize_likelihood(held, replace(settings, start=start)).convergence
        except ParameterSpaceError:
            continue
        if convergence.converged:
            return convergence.loglik
    return np.nan


def estimate_linear(
    problem: Problem,
    names: tuple[str, ...],
    settings: Settings,
    correction: Correction,
    cov_type: str,
) -> Estimate:
    """The linear model's estimates."""
    fit = fit_linear(problem, settings)
    inference = LinearInference(fit, names)
    corrected = _correct(problem, fit, partial(inference.bias, settings.seed), settings, correction)
    if corrected.description and problem.effects and cov_type != "observed":
        inference = LinearInference(fit, names, corrected.params)
    return _assemble(fit, corrected, *inference.covariance(cov_type))


def estimate_tobit(
    problem: Problem,
    names: tuple[str, ...],
    places: Places,
    settings: Settings,
    correction: Correction,
) -> Estimate:
    """The Tobit's estimates."""
    _check_uncensored(problem, len(names))
    fit = fit_tobit(problem, settings)
    covariance, notices = fit.covariance(names)
    notices = (_separation_notices(fit, names) or notices) + _silent_notices(problem, places)
    analytical = partial(tobit_bias, fit, covariance, correction.order, correction.links)
    corrected = _correct(problem, fit, analytical, settings, correction)
    return _assemble(fit, corrected, covariance, notices)


def _assemble(
    fit: LinearFit | TobitFit,
    corrected: Corrected,
    covariance: FloatArray,
    notices: tuple[Notice, ...],
) -> Estimate:
    error = float(np.hypot(fit.convergence.error, corrected.error))
    effects = fit.effects_at(corrected.params)
    return Estimate(
        params=corrected.params,
        uncorrected=fit.params,
        covariance=covariance,
        effects=None if effects is None else effects.normalized(),
        convergence=replace(fit.convergence, error=error),
        correction=corrected.description,
        notices=fit.convergence.notices + notices + corrected.notices + accuracy_notices(error),
    )


def _correct(
    problem: Problem,
    fit: LinearFit | TobitFit,
    analytical: Callable[[], Bias],
    settings: Settings,
    correction: Correction,
) -> Corrected:
    """The estimates less their bias, or as they are with a notice of why."""
    bootstrap = correction.method == "bootstrap"
    if not (bootstrap or (correction.method and problem.effects)):
        return Corrected(fit.params)
    bias = None
    if fit.convergence.converged and not fit.convergence.on_edge:
        bias = _bootstrap_bias(problem, fit, settings, correction) if bootstrap else analytical()
    if bias is None or not np.isfinite(bias.values).all():
        message = "No bias correction was made, since it needs a regular interior maximum."
        return Corrected(fit.params, notices=(Notice("uncorrected", message, None),))
    params = fit.params - bias.values
    if refusal := _outside_notices(problem, params):
        return Corrected(fit.params, notices=bias.notices + refusal)
    return Corrected(params, correction.describe(problem), bias.notices, bias.error)


def _outside_notices(problem: Problem, corrected: FloatArray) -> tuple[Notice, ...]:
    _, delta, sigma2 = problem.split(corrected)
    if sigma2 > 0 and problem.admits(delta):
        return ()
    message = (
        f"The bias correction would take the lags to {delta.round(4).tolist()} and sigma2 to "
        f"{sigma2:.4g}, outside the parameter space, so the estimates are uncorrected."
    )
    return (Notice("uncorrected", message, BoundaryWarning),)


def _bootstrap_bias(
    problem: Problem, fit: LinearFit | TobitFit, settings: Settings, correction: Correction
) -> Bias:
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
    return Bias(draws.values.mean(axis=0) - params, notices)


def _refit(
    problem: Problem,
    equilibrium: Equilibrium,
    index: FloatArray,
    settings: Settings,
    rng: np.random.Generator,
) -> FloatArray | None:
    drawn = replace(problem, y=equilibrium.draw(index, rng))
    try:
        _check_uncensored(drawn, problem.x.count)
        fit = maximize_likelihood(drawn, settings)
    except InputError:
        return None
    return fit.params if fit.convergence.converged else None


def _check_uncensored(problem: Problem, parameters: int) -> None:
    uncensored = problem.uncensored
    if problem.effects:
        parameters += max(int(uncensored.any(axis=0).sum() + uncensored.any(axis=1).sum()) - 1, 0)
    if (count := int(np.count_nonzero(uncensored))) < parameters:
        raise InputError(
            f"Only {counted(count, 'flow')} above the censoring point {problem.floor:g} cannot "
            f"determine {parameters:,} parameters."
        )


def _silent_notices(problem: Problem, places: Places) -> tuple[Notice, ...]:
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
