"""Exact maximum likelihood for any order, with analytic standard errors."""

import math

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import (
    Notice,
    Optimum,
    form_covariance,
    invert_information,
    maximize,
    rival_notices,
)
from spcore.linalg import FilterFactor
from spcore.sarar import starts
from spcore.sarar.determinants import exact
from spcore.sarar.likelihood import SumOfSquares, concentrated_loglik
from spcore.sarar.multipliers import multipliers
from spcore.sarar.problem import Problem, filtered
from spcore.sarar.records import Estimate, Expansion, Options


def fit_ml(problem: Problem, options: Options) -> Estimate:
    """Climb the likelihood from each promising start, and keep the highest peak."""
    squares = SumOfSquares(problem)
    peaks = _exact_peaks(problem, squares, options)
    best = peaks[0]
    gamma, loglik = _last_step(best)
    beta = squares.beta(gamma)
    sigma2 = 2 * squares.concentrated(gamma)[0] / problem.n
    values = np.concatenate([beta, gamma, [sigma2]])
    notices = best.notices + rival_notices(peaks, options.names[problem.k : -1])
    covariance = expansion = None
    if options.cov_type != "none":
        covariance, expansion, trouble = _covariance(problem, squares, values, best.state, options)
        notices += trouble
    return Estimate(
        values=values,
        converged=best.converged,
        notices=notices,
        covariance=covariance,
        expansion=expansion,
        loglik=loglik,
        solutions=np.array([gamma, *(peak.x for peak in peaks[1:])]),
    )


def _exact_peaks(problem: Problem, squares: SumOfSquares, options: Options) -> list[Optimum]:
    """The distinct maxima found, highest first; or the highest point, if none converged."""

    def climb(start: FloatArray) -> Optimum:
        refined = starts.refine(problem, squares, start)
        # A refined start is usually the answer, and there the covariance needs the exact Hessian.
        final = refined is not None and options.cov_type != "none"
        # A standard error of γ is of order 1/√n, so this makes `tol` a distance in γ.
        return maximize(
            concentrated_loglik(problem, squares, exact(problem, hessian=final)),
            start if refined is None else refined,
            tol=options.tol * math.sqrt(problem.n),
            max_iter=options.max_iter,
        )

    found: list[Optimum] = []
    # The approximation's error is a small share of n, so a peak far below an exact one cannot win.
    margin = 5 + 0.02 * problem.n
    for height, start in starts.approximate_peaks(problem, squares):
        if not found or height + margin > max(optimum.value for optimum in found):
            found.append(climb(start))
    found += map(climb, starts.requested(problem, options.starts))
    found.sort(key=lambda optimum: -optimum.value - 1e-6 * optimum.converged)
    peaks = found[:1]
    for optimum in found[1:]:
        if optimum.converged and starts.is_new(optimum.x, [peak.x for peak in peaks], problem):
            peaks.append(optimum)
    return peaks


def _last_step(optimum: Optimum) -> tuple[FloatArray, float]:
    """One more Newton step, so short that the likelihood is quadratic and needs no new factor."""
    if not optimum.converged or not optimum.x.size:
        return optimum.x, optimum.value
    try:
        step = np.linalg.solve(-optimum.hessian, optimum.gradient)
    except np.linalg.LinAlgError:
        return optimum.x, optimum.value
    if np.abs(step).max() > 1e-4 * np.abs(optimum.x).max():
        return optimum.x, optimum.value
    return optimum.x + step, optimum.value + float(optimum.gradient @ step) / 2


def _covariance(
    problem: Problem,
    squares: SumOfSquares,
    values: FloatArray,
    factors: list[FilterFactor],
    options: Options,
) -> tuple[FloatArray, Expansion, tuple[Notice, ...]]:
    if options.cov_type == "observed":
        information = observed_information(problem, squares, values, factors)
    else:
        information, variance = score_variances(
            problem, values, factors, normal=options.cov_type == "expected"
        )
    covariance, notices = invert_information(information, options.names)
    spatial = slice(problem.k, -1)
    expansion = Expansion(covariance[spatial, spatial] / values[-1])
    if options.cov_type == "sandwich":
        covariance = covariance @ variance @ covariance
    return covariance, expansion, notices


def observed_information(
    problem: Problem, squares: SumOfSquares, values: FloatArray, factors: list[FilterFactor]
) -> FloatArray:
    """Minus the Hessian of the log-likelihood in (β, γ, σ²)."""
    k, sigma2 = problem.k, values[-1]
    half, gradient, hessian = squares.full(values[:k], values[k:-1])
    information = np.empty((values.size, values.size))
    information[:-1, :-1] = hessian / sigma2
    information[-1, :-1] = information[:-1, -1] = -gradient / sigma2**2
    information[-1, -1] = 2 * half / sigma2**3 - problem.n / (2 * sigma2**2)
    for factor, part in zip(factors or problem.factor(values[k:-1]), problem.parts, strict=True):
        information[k:, k:][part, part] += factor.cross_traces()
    return information


def score_variances(
    problem: Problem, values: FloatArray, factors: list[FilterFactor], *, normal: bool
) -> tuple[FloatArray, FloatArray]:
    """The expected information, and the score's variance at the residuals' skewness and kurtosis.

    Times σ², the scores are (RX)ᵀv for β, (PᵢRXβ)ᵀv + vᵀPᵢv for λᵢ, vᵀP_{p+j}v for ρⱼ and
    vᵀv/2σ² for σ², with P the multipliers. If `normal`, the two matrices are the same.
    """
    n, k, p = problem.n, problem.k, problem.p
    beta, gamma, sigma2 = values[:k], values[k:-1], values[-1]
    forms = multipliers(problem, gamma, factors)
    x = filtered(problem.error, gamma[p:], problem.x)
    linear = np.hstack([x, forms.apply(x @ beta[:, None])[:p, :, 0].T]) if p else x

    information = np.zeros((values.size, values.size))
    information[: k + p, : k + p] = linear.T @ linear / sigma2
    information[-1, -1] = n / (2 * sigma2**2)
    information[k:-1, k:-1] += forms.unit_products()
    information[-1, k:-1] = information[k:-1, -1] = forms.traces() / sigma2
    if normal:
        return information, information

    v = filtered(problem.error, gamma[p:], problem.columns @ np.r_[-values[: k + p], 1.0])
    v = (v - v.mean()) / v.std()
    diagonals = np.column_stack([np.zeros((n, k)), forms.diagonals.T, np.full(n, 0.5 / sigma2)])
    padded = np.hstack([linear, np.zeros((n, problem.q + 1))])
    quadratic = information.copy()
    quadratic[: k + p, : k + p] -= linear.T @ linear / sigma2
    variance = form_covariance(
        padded / sigma2,
        diagonals / sigma2,
        quadratic / sigma2**2,
        sigma2=sigma2,
        skewness=np.mean(v**3),
        kurtosis=np.mean(v**4) - 3,
    )
    return information, variance


def profile_loglik(problem: Problem, gamma: FloatArray, index: int, grid: FloatArray) -> FloatArray:
    """The log-likelihood maximised over all but γ[index], at each of its values in `grid`.

    Each search starts from its neighbour's solution, working outwards from the estimate `gamma`.
    Values outside the parameter space give NaN.
    """
    squares = SumOfSquares(problem)
    free = np.arange(gamma.size) != index
    heights = np.full(grid.size, np.nan)
    order = np.argsort(np.abs(grid - gamma[index]))
    for side in (grid[order] >= gamma[index], grid[order] < gamma[index]):
        point = gamma.copy()
        for position in order[side]:
            point[index] = grid[position]
            candidates = (point, np.where(free, 0.0, point))
            start = next((trial for trial in candidates if problem.contains(trial)), None)
            if start is not None:
                optimum = maximize(
                    concentrated_loglik(problem, squares),
                    start,
                    lower=np.where(free, -np.inf, start),
                    upper=np.where(free, np.inf, start),
                    tol=1e-5,
                )
                point, heights[position] = optimum.x.copy(), optimum.value
    return heights
