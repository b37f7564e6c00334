"""Starting values: the peaks of a cheap approximation to the likelihood."""

from collections.abc import Callable
from functools import partial

import numpy as np

from spcore._typing import FloatArray
from spcore.inference import maximize
from spcore.sarar.determinants import Determinant, calibrated
from spcore.sarar.likelihood import SumOfSquares, Value, concentrated_loglik
from spcore.sarar.problem import SARARProblem

# A lag and an error process can trade places, so a model with both begins from several points.
_RIVAL_STARTS = 5
# The approximation is a series, which converges only within one natural unit of zero.
_REACH = 0.999


def is_new(point: FloatArray, known: list[FloatArray], problem: SARARProblem) -> bool:
    """Whether `point` is a different solution from each of the `known` ones."""
    return all(np.abs((point - other) / problem.scales).max() > 1e-2 for other in known)


def rough_loglik(problem: SARARProblem, squares: SumOfSquares) -> Callable[[FloatArray], Value]:
    """The concentrated likelihood, with a series for the determinants of a large problem."""
    if problem.is_small:
        return concentrated_loglik(problem, squares)
    series = [filt.approximate_logdet for filt in problem.unweighted.filters]
    return concentrated_loglik(problem, squares, series)


def approximate_peaks(
    problem: SARARProblem, squares: SumOfSquares
) -> list[tuple[float, FloatArray]]:
    """The distinct local maxima of the approximate likelihood with their heights, best first.

    One that stopped at the end of the series' reach may rise further, so its height is infinite.
    """
    if not problem.parts:
        return [(0.0, np.empty(0))]
    search = partial(maximize, tol=1e-2, max_step=problem.scales.max() / 2)
    objective = rough_loglik(problem, squares)
    if not problem.is_small:
        search = partial(search, lower=-_REACH * problem.scales, upper=_REACH * problem.scales)
    count = _RIVAL_STARTS if problem.p and problem.q else 1
    found = [search(objective, start) for start in problem.spread(count)]
    peaks: list[tuple[float, FloatArray]] = []
    for optimum in sorted(found, key=lambda optimum: -optimum.value):
        if is_new(optimum.x, [point for _, point in peaks], problem):
            peaks.append((np.inf if optimum.at_bound.any() else optimum.value, optimum.x))
    return [(height, pull_inside(point, problem)) for height, point in peaks]


def refine(
    problem: SARARProblem, squares: SumOfSquares, point: FloatArray
) -> tuple[FloatArray, list[Determinant]] | None:
    """The exact likelihood's peak near `point`, to about 1e-8, from a few determinants alone.

    With it come the stand-ins for the determinants that led there.
    This needs each filter to have one matrix, and the peak to be within the series' reach.
    """
    if problem.is_small or problem.draws or max(problem.p, problem.q) != 1:
        return None
    for _ in range(3):
        room = problem.scales - np.abs(point)
        if (room < 0.01 * problem.scales).any():
            return None
        determinants = [
            calibrated(filt, point[a], 1e-3 * room[a])
            for a, filt in enumerate(problem.unweighted.filters)
        ]
        objective = concentrated_loglik(problem, squares, determinants)
        moved = maximize(objective, point, lower=point - room / 2, upper=point + room / 2).x
        if (np.abs(moved - point) < 5e-3 * room).all():
            return moved, determinants
        point = moved
    return None


def pull_inside(point: FloatArray, problem: SARARProblem) -> FloatArray:
    """Shrink each filter's coefficients towards zero until they are in its parameter space."""
    point = point.copy()
    for number, part in enumerate(problem.parts):
        shrink = 0.97
        while not problem.part_contains(number, point[part]):
            point[part] *= shrink
            shrink = max(shrink**1.5, 0.5)
    return point
