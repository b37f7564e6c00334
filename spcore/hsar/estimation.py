"""Maximising the likelihood (7) over a box, one block of linked units at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import FactorizationError, ParameterSpaceError
from spcore.hsar.concentration import Concentration
from spcore.hsar.likelihood import BlockLikelihood, UnitBlock, split_into_blocks
from spcore.hsar.problem import HSARProblem
from spcore.inference import Optimum, maximize, progress_bar

_DAMPING = 3.0


@dataclass(frozen=True, eq=False)
class HSARSearch:
    """The settings of a fit. Bounds and extra starts have the shape (units, terms)."""

    lower: FloatArray
    upper: FloatArray
    starts: Sequence[FloatArray]
    tol: float
    max_iter: int

    @property
    def bounded(self) -> BoolArray:
        """Which terms have a bound in some unit."""
        return np.logical_or(np.isfinite(self.lower).any(0), np.isfinite(self.upper).any(0))


@dataclass(frozen=True, eq=False)
class HSARSolution:
    """The maximum. `coefficients` and `on_bound` are (units, terms), and `converged` is by unit.

    `peaks` holds each block's likelihood there, up to a constant.
    """

    problem: HSARProblem
    concentration: Concentration
    blocks: tuple[UnitBlock, ...]
    peaks: tuple[float, ...]
    coefficients: FloatArray
    variances: FloatArray
    on_bound: BoolArray
    converged: BoolArray
    loglik: float
    iterations: int

    @property
    def psi(self) -> FloatArray:
        """The searched coefficients."""
        return self.coefficients[:, self.concentration.searched]

    @property
    def unit_on_bound(self) -> BoolArray:
        """Which units have any coefficient on a bound."""
        return np.logical_or.reduce(self.on_bound, axis=1)

    def parameters(self) -> FloatArray:
        """One row a unit and one column a name, with NaN where the unit has no such parameter."""
        problem = self.problem
        values = np.column_stack([self.coefficients, self.variances]) @ problem.totals
        values[:, :-1][problem.present @ problem.totals[:-1, :-1] == 0] = np.nan
        return values


def solve(
    problem: HSARProblem, concentration: Concentration, search: HSARSearch, progress: bool | None
) -> HSARSolution:
    """Find the quasi maximum likelihood estimates of every unit."""
    searched, periods = concentration.searched, problem.periods
    blocks = tuple(split_into_blocks(problem, searched))
    psi = np.zeros((problem.n, len(searched)))
    converged = np.ones(problem.n, dtype=bool)
    logdet, iterations, peaks = 0.0, 0, []
    for block in progress_bar(blocks, progress, label="Fitting"):
        optimum = best_optimum(block, concentration, periods, search)
        psi[block.units] = block.spread(optimum.x)
        converged[block.units] = optimum.converged and block.contains(optimum.x)
        logdet += optimum.state
        peaks.append(optimum.value)
        iterations = max(iterations, optimum.iterations)
    misfit = concentration.misfit(psi)
    variances = (concentration.least_ssr + np.vecdot(misfit, misfit)) / periods
    coefficients = concentration.coefficients(psi)
    on_bound = (coefficients <= search.lower) | (coefficients >= search.upper)
    return HSARSolution(
        problem=problem,
        concentration=concentration,
        blocks=blocks,
        peaks=tuple(peaks),
        coefficients=coefficients,
        variances=variances,
        on_bound=on_bound & problem.present,
        converged=converged,
        loglik=float(periods * (logdet - 0.5 * (np.log(2 * np.pi * variances) + 1).sum())),
        iterations=iterations,
    )


def best_optimum(
    block: UnitBlock, concentration: Concentration, periods: int, search: HSARSearch
) -> Optimum:
    """Climb from zero and from each extra start, and keep the best point of each component."""

    def own(table: FloatArray) -> FloatArray:
        return table[block.units][:, concentration.searched][block.present]

    lower, upper = own(search.lower), own(search.upper)
    origin = np.clip(0.0, lower, upper)
    likelihood = BlockLikelihood(block, concentration, periods, lower, upper)

    def climb(start: FloatArray, damping: float) -> Optimum:
        objective = partial(likelihood, damping=damping)
        return maximize(
            objective, start, lower=lower, upper=upper, tol=search.tol, max_iter=search.max_iter
        )

    # If the box holds singular filters, a full step can land in a poor basin. Neither the damped
    # search nor the plain one is then always the better, so both are tried.
    damping = 0.0 if block.is_safe(np.maximum(-lower, upper)) else _DAMPING
    first = climb(origin, damping)
    others = [climb(origin, 0.0).x] if damping else []
    for start in search.starts:
        others.append(
            climb(_pull_inside(block, np.clip(own(start), lower, upper), origin), damping).x
        )
    if not others:
        return first
    points = np.array([first.x, *others])
    heights = np.array([likelihood.by_component(point) for point in points])
    heights[0] += 1e-10
    best = points[heights.argmax(axis=0), np.arange(block.m)]
    return first if (best == first.x).all() else climb(best, damping)


def held_loglik(
    solution: HSARSolution, search: HSARSearch, unit: int, term: int, value: float
) -> float:
    """The highest log-likelihood with one coefficient held at `value`; NaN if none is found."""
    concentration, periods = solution.concentration, solution.problem.periods
    block = next(block for block in solution.blocks if unit in block.units)
    lower, upper = search.lower.copy(), search.upper.copy()
    lower[unit, term] = upper[unit, term] = value
    held = replace(search, lower=lower, upper=upper, starts=[solution.coefficients])
    optimum = best_optimum(block, concentration, periods, held)
    if not (optimum.converged and block.contains(optimum.x)):
        return np.nan
    return solution.loglik + optimum.value - solution.peaks[solution.blocks.index(block)]


def _pull_inside(block: UnitBlock, start: FloatArray, origin: FloatArray) -> FloatArray:
    """Move a start towards the origin until the likelihood is defined there."""
    for share in 0.7 ** np.arange(20):
        point = origin + share * (start - origin)
        try:
            block.factor(point)
        except (ParameterSpaceError, FactorizationError):
            continue
        return point
    return origin
