"""The choice of a bias correction, and the checks that every one goes through."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spcore._base.labels import counted
from spcore._typing import FloatArray
from spcore.exceptions import (
    BoundaryWarning,
    InputError,
)
from spcore.flow.linear import LinearFit, fit_linear
from spcore.flow.problem import FlowProblem
from spcore.flow.search import FlowBias, FlowSettings
from spcore.flow.simulation import Equilibrium, linear_index
from spcore.flow.tobit import TobitFit, fit_tobit
from spcore.flow.tobit_leverage import correct_overfit
from spcore.inference import Notice, monte_carlo

_IRREGULAR = (
    Notice(
        "uncorrected",
        "No bias correction was made, since it needs a regular interior maximum.",
        None,
    ),
)


@dataclass(frozen=True)
class BiasCorrection:
    """How to remove the bias: `method` is "analytical", "leverage", "bootstrap" or None.

    An `automatic` one gives way to "leverage" in a Tobit that is mostly censored.
    """

    method: str | None
    order: int = 1
    links: int | None = None
    draws: int = 200
    n_jobs: int | None = 1
    progress: bool | None = None
    automatic: bool = False

    def describe(self, problem: FlowProblem) -> str:
        if self.method == "bootstrap":
            return f"parametric bootstrap, {counted(self.draws, 'draw')}"
        return "analytical" if problem.floor is None else f"analytical, order {self.order}"


@dataclass(frozen=True)
class Corrected:
    """Estimates after a correction; `description` is None if they were left as they were.

    The standard errors are multiplied by `stretch`.
    """

    params: FloatArray
    description: str | None = None
    notices: tuple[Notice, ...] = ()
    error: float = 0.0
    stretch: FloatArray | float = 1.0


def maximize_likelihood(problem: FlowProblem, settings: FlowSettings) -> LinearFit | TobitFit:
    """The uncorrected fit of whichever model the problem is."""
    return fit_linear(problem, settings) if problem.floor is None else fit_tobit(problem, settings)


def correct(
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
        return Corrected(fit.params, notices=_IRREGULAR)
    params = fit.params - bias.values
    if refusal := _outside_notices(problem, params):
        return Corrected(fit.params, notices=bias.notices + refusal)
    return Corrected(params, correction.describe(problem), bias.notices, bias.error)


def correct_by_leverage(fit: TobitFit, covariance: FloatArray, seed: int) -> Corrected:
    """The Tobit's estimates and standard errors, corrected for the effects' overfit."""
    problem = fit.likelihood.problem
    if not fit.peak.converged:
        return Corrected(fit.params, notices=_IRREGULAR)
    whole, alone = correct_overfit(fit, covariance, seed)
    if not _outside_notices(problem, whole.params):
        return Corrected(whole.params, "leverage", (), whole.error, whole.stretch)
    message = (
        "The bias correction would take the lags outside the parameter space, so only sigma2 and "
        "the standard errors are corrected."
    )
    notices = (Notice("uncorrected", message, BoundaryWarning),)
    return Corrected(alone.params, "leverage, of sigma2 alone", notices, 0.0, alone.stretch)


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
        check_uncensored(drawn, problem.x.count)
        fit = maximize_likelihood(drawn, settings)
    except InputError:
        return None
    return fit.params if fit.peak.converged else None


def check_uncensored(problem: FlowProblem, parameters: int) -> None:
    uncensored = problem.uncensored
    if problem.effects:
        parameters += max(int(uncensored.any(axis=0).sum() + uncensored.any(axis=1).sum()) - 1, 0)
    if (count := int(np.count_nonzero(uncensored))) < parameters:
        raise InputError(
            f"Only {counted(count, 'flow')} above the censoring point {problem.floor:g} cannot "
            f"determine {parameters:,} parameters."
        )
