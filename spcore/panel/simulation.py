"""Responses implied by given parameters."""

import numpy as np

from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.panel.scores import Problem
from spcore.panel.serial import MovingAverage


def reduced_mean(problem: Problem, delta: FloatArray, trend: FloatArray) -> FloatArray:
    """A⁻¹(Xβ + Dφ), from the term in brackets."""
    return problem.lag.at(problem.split(delta)[0]).solve(trend)


def draw_response(
    problem: Problem, delta: FloatArray, sigma2: float, trend: FloatArray, rng: Seed
) -> FloatArray:
    """A⁻¹(Xβ + Dφ + B⁻¹Υe) with normal innovations e, as an (n, T) array like `trend`."""
    if sigma2 < 0:
        raise InputError(f"sigma2 must not be negative, but is {sigma2}.")
    _, error, ma = problem.split(delta)
    loading = MovingAverage(ma, problem.periods).loading
    innovations = np.random.default_rng(rng).standard_normal((len(trend), loading.shape[1]))
    disturbance = problem.error.at(error).solve(np.sqrt(sigma2) * innovations @ loading.T)
    return reduced_mean(problem, delta, trend + disturbance)
