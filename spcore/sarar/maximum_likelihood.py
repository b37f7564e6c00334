"""Exact maximum likelihood for any order."""

import math

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import (
    Optimum,
    maximize,
    rival_notices,
)
from spcore.sarar import starts
from spcore.sarar.determinants import Wanted, exact
from spcore.sarar.indirect import fit_adjusted_ml
from spcore.sarar.likelihood import SumOfSquares, concentrated_loglik
from spcore.sarar.problem import SARARProblem
from spcore.sarar.records import SARAREstimate, SearchOptions
from spcore.sarar.scores import LikelihoodEquations


def fit_ml(problem: SARARProblem, options: SearchOptions) -> SARAREstimate:
    """Climb the likelihood from each promising start, and keep the highest peak."""
    if problem.effects:
        return fit_adjusted_ml(problem, options)
    squares = SumOfSquares(problem)
    peaks = _exact_peaks(problem, squares, options)
    best = peaks[0]
    gamma, loglik = _last_step(best)
    beta = squares.beta(gamma)
    sigma2 = 2 * squares.concentrated(gamma)[0] / problem.n
    values = np.concatenate([beta, gamma, [sigma2]])
    factors = best.state if problem.roots is None else []
    return SARAREstimate(
        values=values,
        converged=best.converged,
        notices=best.notices + rival_notices(peaks, options.names[problem.k : -1]),
        equations=LikelihoodEquations(options.names, problem, squares, values, factors),
        loglik=loglik,
        solutions=np.array([gamma, *(peak.x for peak in peaks[1:])]),
    )


def _exact_peaks(
    problem: SARARProblem, squares: SumOfSquares, options: SearchOptions
) -> list[Optimum]:
    """The distinct maxima found, highest first; or the highest point, if none converged."""

    def climb(start: FloatArray) -> Optimum:
        refined = starts.refine(problem, squares, start)
        if refined is None:
            determinants = exact(problem)
        else:
            # A refined start is usually the answer, so the covariance's traces are taken there.
            start, guides = refined
            determinants = exact(problem, guides, _wanted(problem, options.cov_type))
        # A standard error of γ is of order 1/√n, so this makes `tol` a distance in γ.
        return maximize(
            concentrated_loglik(problem, squares, determinants),
            start,
            tol=options.tol * math.sqrt(problem.n),
            max_iter=options.max_iter,
        )

    found: list[Optimum] = []
    # The approximation's error is a small share of n, so a peak far below an exact one cannot win.
    margin = 5 + 0.02 * problem.n
    for height, start in starts.approximate_peaks(problem, squares):
        if not found or height + margin > max(optimum.value for optimum in found):
            found.append(climb(start))
    found += map(climb, options.starts)
    found.sort(key=lambda optimum: -optimum.value - 1e-6 * optimum.converged)
    peaks = found[:1]
    for optimum in found[1:]:
        if optimum.converged and starts.is_new(optimum.x, [peak.x for peak in peaks], problem):
            peaks.append(optimum)
    return peaks


def _wanted(problem: SARARProblem, cov_type: str) -> Wanted:
    if cov_type == "none" or problem.roots is not None:
        return None
    nested = problem.p and problem.q and not problem.has_one_matrix
    return "cross" if cov_type == "observed" or nested else "products"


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
