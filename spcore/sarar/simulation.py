"""The reduced form y = S⁻¹(Xβ + R⁻¹v)."""

import numpy as np

from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.sarar.problem import SARARProblem


def reduced_form(
    problem: SARARProblem, values: FloatArray, errors: FloatArray | float = 0.0
) -> FloatArray:
    """S⁻¹(Xβ + u) at the coefficients (β, γ)."""
    k, p = problem.k, problem.p
    right = problem.x @ values[:k] + errors
    return problem.lag_filter.factor(values[k : k + p]).solve(right) if p else right


def draw_response(
    problem: SARARProblem, values: FloatArray, innovations: FloatArray, effects: FloatArray | float
) -> FloatArray:
    """The response that these innovations produce, beside each row's fixed `effects`."""
    rho = values[problem.k + problem.p :]
    errors = problem.error_filter.factor(rho).solve(innovations) if problem.q else innovations
    return reduced_form(problem, values, errors + effects)


def normal_response(
    problem: SARARProblem,
    values: FloatArray,
    variances: FloatArray | float,
    effects: FloatArray | float,
    rng: Seed,
) -> FloatArray:
    """A response from normal innovations with one variance or n of them."""
    n = problem.n
    if np.shape(variances) not in ((), (n,)):
        raise InputError(f"variances must be one number or {n:,}, not {np.shape(variances)}.")
    if np.min(variances) < 0:
        raise InputError("A variance cannot be negative.")
    innovations = np.sqrt(variances) * np.random.default_rng(rng).standard_normal(n)
    return draw_response(problem, values, innovations, effects)
