"""Intervals for the spatial coefficients that do not need their estimates to be normal.

Each holds the values that a test of that one coefficient accepts: the likelihood ratio after
maximum likelihood, and otherwise Neyman's C(α) test on the estimating equations.
"""

from functools import partial

import numpy as np
from scipy import special

from spcore._typing import FloatArray
from spcore.inference import held_maximum
from spcore.inference.profiles import accepted_range
from spcore.sarar.adjusted import AdjustedEquations, AdjustedScores
from spcore.sarar.binding import Binding
from spcore.sarar.likelihood import SumOfSquares, concentrated_loglik
from spcore.sarar.problem import SARARProblem
from spcore.sarar.scores import BindingEquations, RootEquations, whitener
from spcore.sarar.starts import approximate_peaks, is_new, pull_inside

# A point whose log-likelihood is further than this below the estimate's is no rival to it.
_RIVAL = 8.0


def accepted_intervals(
    problem: SARARProblem, gamma: FloatArray, errors: FloatArray, method: str, level: float
) -> FloatArray:
    """The least and the greatest accepted value of each coefficient, near γ̂ or a rival to it.

    `errors` holds their standard errors, which only set the length of the steps.
    """
    squares = SumOfSquares(problem)
    loglik = concentrated_loglik(problem, squares)
    height, seeds = loglik(gamma).value, [gamma]
    rivals = [point for _, point in approximate_peaks(problem, squares)]
    if problem.shares_weights:
        rivals.append(np.roll(gamma, problem.p))
    for point in rivals:
        if is_new(point, seeds, problem) and loglik(point).value > height - _RIVAL:
            seeds.append(point)

    def likelihood_ratio(a: int, value: float, guess: FloatArray) -> tuple[float, FloatArray]:
        top, point = held_maximum(loglik, guess, a, value, tol=1e-4)
        return np.sqrt(2 * np.maximum(height - top, 0)), point

    exact = method == "ml" and not problem.effects
    critical, ends = special.ndtri(0.5 + level / 2), []
    for a, step in enumerate(np.fmin(errors, 0.2 * problem.scales)):
        test = partial(likelihood_ratio, a) if exact else partial(_score_test, problem, method, a)
        ends.append(accepted_range(test, seeds, a, step, critical))
    return np.array(ends)


def _score_test(
    problem: SARARProblem, method: str, a: int, value: float, guess: FloatArray
) -> tuple[float, FloatArray]:
    """The length of the whitened equations beyond what the other coefficients can remove."""
    others, point = np.arange(guess.size) != a, guess.copy()
    point[a] = value
    if not problem.contains(point):
        point[others] = 0
    for _ in range(8):
        values, slopes, variance = _equations(problem, method, point)
        root = whitener(variance)
        values, slopes = root @ values, root @ slopes[:, others]
        move = np.linalg.lstsq(slopes, values, rcond=None)[0]
        rest = values - slopes @ move
        moved = point.copy()
        moved[others] += move.clip(-0.3 * problem.scales[others], 0.3 * problem.scales[others])
        point = np.where(others, pull_inside(moved, problem), value)
        # Within half a standard error, the linear expansion has done the rest.
        if np.linalg.norm(slopes @ move) < 0.5 or not problem.contains(point):
            break
    return float(np.linalg.norm(rest)), point


def _equations(problem: SARARProblem, method: str, gamma: FloatArray) -> tuple[FloatArray, ...]:
    """The equations for γ there, minus their derivatives, and their covariance."""
    names, part = [""] * (problem.k + gamma.size), slice(problem.k, problem.k + gamma.size)
    equations: RootEquations
    if problem.effects:
        point = AdjustedScores(problem, gamma, method == "ml")
        values, equations = point.numerators, AdjustedEquations(names + [""] * point.equal, point)
    else:
        binding = Binding(problem, gamma)
        values, equations = binding.numerators, BindingEquations(names, binding)
    variance = equations.model_variance(False) if method == "ml" else equations.robust_variance()
    return values, equations.jacobian()[part, part], variance.matrix[part, part]
