"""Maximising the likelihood (7) over a box, one block of linked units at a time."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import FactorizationError, ParameterSpaceError
from spcore.hsar.concentration import Concentration
from spcore.hsar.equations import Equations
from spcore.hsar.likelihood import Block, Likelihood, split_into_blocks
from spcore.inference import Optimum, maximize, progress_bar

_DAMPING = 3.0


@dataclass(frozen=True, eq=False)
class Search:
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
class Solution:
    """The maximum. `coefficients` and `on_bound` are (units, terms); `converged` is by unit."""

    equations: Equations
    concentration: Concentration
    blocks: tuple[Block, ...]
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
        equations = self.equations
        values = np.column_stack([self.coefficients, self.variances]) @ equations.totals
        values[:, :-1][equations.present @ equations.totals[:-1, :-1] == 0] = np.nan
        return values


def solve(
    equations: Equations, concentration: Concentration, search: Search, progress: bool | None
) -> Solution:
    """Find the quasi maximum likelihood estimates of every unit."""
    searched, periods = concentration.searched, equations.periods
    blocks = tuple(split_into_blocks(equations, searched))
    psi = np.zeros((equations.n, len(searched)))
    converged = np.ones(equations.n, dtype=bool)
    logdet, iterations = 0.0, 0
    for block in progress_bar(blocks, progress, label="Fitting"):
        optimum = best_optimum(block, concentration, periods, search)
        psi[block.units] = block.spread(optimum.x)
        converged[block.units] = optimum.converged and block.contains(optimum.x)
        logdet += optimum.state
        iterations = max(iterations, optimum.iterations)
    misfit = concentration.misfit(psi)
    variances = (concentration.least_ssr + np.vecdot(misfit, misfit)) / periods
    coefficients = concentration.coefficients(psi)
    on_bound = (coefficients <= search.lower) | (coefficients >= search.upper)
    return Solution(
        equations=equations,
        concentration=concentration,
        blocks=blocks,
        coefficients=coefficients,
        variances=variances,
        on_bound=on_bound & equations.present,
        converged=converged,
        loglik=float(periods * (logdet - 0.5 * (np.log(2 * np.pi * variances) + 1).sum())),
        iterations=iterations,
    )


def best_optimum(
    block: Block, concentration: Concentration, periods: int, search: Search
) -> Optimum:
    """Climb from zero and from each extra start, and keep the best point of each component."""

    def own(table: FloatArray) -> FloatArray:
        return table[block.units][:, concentration.searched][block.present]

    lower, upper = own(search.lower), own(search.upper)
    origin = np.clip(0.0, lower, upper)
    likelihood = Likelihood(block, concentration, periods, lower, upper)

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


def profile(
    solution: Solution, search: Search, unit: int, term: int, values: FloatArray
) -> FloatArray:
    """The highest log-likelihood with one coefficient held at each of `values`; NaN if none."""
    concentration, periods = solution.concentration, solution.equations.periods
    block = next(block for block in solution.blocks if unit in block.units)
    psi = solution.psi[block.units][block.present]
    peak = Likelihood(block, concentration, periods, psi, psi)(psi)[0]
    lower, upper = search.lower.copy(), search.upper.copy()
    held = replace(search, lower=lower, upper=upper, starts=[solution.coefficients])
    heights = np.full(len(values), np.nan)
    for j, value in enumerate(values):
        lower[unit, term] = upper[unit, term] = value
        with suppress(ParameterSpaceError, FactorizationError):
            optimum = best_optimum(block, concentration, periods, held)
            if optimum.converged and block.contains(optimum.x):
                heights[j] = solution.loglik + optimum.value - peak
    return heights


def _pull_inside(block: Block, start: FloatArray, origin: FloatArray) -> FloatArray:
    """Move a start towards the origin until the likelihood is defined there."""
    for share in 0.7 ** np.arange(20):
        point = origin + share * (start - origin)
        try:
            block.factor(point)
        except (ParameterSpaceError, FactorizationError):
            continue
        return point
    return origin
