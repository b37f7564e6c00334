"""Estimates and intervals for functions of all units' coefficients."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from spcore._memory import require_memory
from spcore._typing import FloatArray, Seed
from spcore.hsar.estimation import HSARSolution
from spcore.hsar.simulation import UnitSystem
from spcore.inference import Notice, coefficient_table, fixed_seed, monte_carlo, progress_bar, warn

DEFAULT_DRAWS = 500
# The fastest growth that the correction of a long-run effect lets a response have.
_CALM = 0.9


@dataclass(frozen=True, eq=False)
class CoefficientDraws:
    """The joint normal law of all units' coefficients that the sandwich implies.

    With the influence series δₜ = H⁻¹sₜ and independent standard normal ξₜ, the sum Σ ξₜδₜ has
    the covariance (24), so that matrix is never formed. Draws are kept within the bounds.
    """

    coefficients: FloatArray
    influence: FloatArray
    lower: FloatArray
    upper: FloatArray

    def __call__(self, normals: FloatArray) -> FloatArray:
        return np.clip(self.coefficients + self.influence @ normals, self.lower, self.upper)

    def project(self, gradients: FloatArray) -> FloatArray:
        """The influence series of functions with `gradients` of shape (any, units, terms, any)."""
        flat = np.moveaxis(gradients, 3, 1).reshape(-1, *self.coefficients.shape)
        return np.sum([flat[..., j] @ self.influence[:, j] for j in range(flat.shape[2])], axis=0)


@dataclass(frozen=True, eq=False)
class EffectJackknife:
    """The estimate f(θ) + [f(θ) − (f(θₐ) + f(θ_b))/2] of a function f of the coefficients.

    The bracket removes their bias, and that which their noise causes in a curved f. One nearly
    unstable half would ruin a long-run effect, so there the bracket discounts later horizons.

    Each of `terms` is a weight, the number of a fit (0, or 1 and 2 for the `halves`), and the
    factors by which the discount multiplies its coefficients.
    """

    halves: Sequence[FloatArray]
    terms: Sequence[tuple[float, int, FloatArray]]

    @classmethod
    def of(cls, solution: HSARSolution, halves: Sequence[HSARSolution], long_run: bool) -> Self:
        """Without `halves` the estimate is f(θ)."""
        orders = np.array([term.order for term in solution.problem.terms])
        discount = _discount([solution, *halves]) if long_run and halves else 1.0
        plain, scale = np.ones(len(orders)), discount**orders
        if not halves:
            return cls((), [(1, 0, plain)])
        own = [(2.0, 0, plain)] if discount == 1 else [(1.0, 0, plain), (1.0, 0, scale)]
        return cls([one.coefficients for one in halves], [*own, (-0.5, 1, scale), (-0.5, 2, scale)])

    def systems(self, system: UnitSystem, fits: Sequence[FloatArray] = ()) -> list[UnitSystem]:
        """`system` for each term, with the coefficients of all `fits` if not the estimated ones."""
        fits = fits or [system.coefficients, *self.halves]
        return [replace(system, coefficients=fits[k] * scale) for _, k, scale in self.terms]

    def combine(self, values: Iterable[FloatArray]) -> FloatArray:
        """The estimate, from the value of each term."""
        return np.sum([term[0] * one for term, one in zip(self.terms, values, strict=True)], axis=0)


def _discount(fits: Sequence[HSARSolution]) -> float:
    problem = fits[0].problem
    systems = (UnitSystem(problem, fit.coefficients) for fit in fits)
    growth = max(system.growth(np.ones(problem.n), 50, 100) for system in systems)
    if growth > 2 * _CALM:
        message = (
            "The long-run effects keep much of their bias of order 1/T, since a half of the "
            "jackknife has explosive dynamics. To accept the bias, pass jackknife=False."
        )
        warn([Notice("uncorrected_bias", message)])
    return min(_CALM / growth, 1.0)


@dataclass(frozen=True, eq=False)
class EffectIntervals:
    """How to estimate a function of the coefficients, and to find its interval.

    An interval allows for the noise in the `jackknife`, which can add a quarter to the spread.
    `samplers` belong to the fit and then to any halves, and without them tables hold estimates
    alone. `draws` is None where the delta method is preferred.
    """

    jackknife: EffectJackknife
    samplers: Sequence[CoefficientDraws]
    draws: int | None
    level: float
    df: int | None
    rng: Seed
    n_jobs: int | None
    progress: bool | None

    def table(
        self,
        index: pd.Index,
        system: UnitSystem,
        function: Callable[[UnitSystem, np.random.Generator | None], FloatArray],
        gradients: Sequence[Callable[[UnitSystem], Iterable[FloatArray]]] = (),
    ) -> pd.DataFrame:
        """`tidy`'s columns for `function`, which gets a generator only in the draws.

        Between them the `gradients` yield those of every row, in order, for the delta method.
        """
        systems = self.jackknife.systems(system)
        each = progress_bar(systems, self.progress, label="Effects")
        estimates = self.jackknife.combine(np.ravel(function(one, None)) for one in each)
        tabulate = partial(coefficient_table, index, estimates, level=self.level, df=self.df)
        table = tabulate(np.full(len(index), np.nan))
        if not self.samplers:
            return table
        if self.draws is None and gradients:
            return tabulate(self._delta_method(systems, gradients))
        errors, below, above = self._simulated(system, function, len(index))
        return tabulate(errors).assign(conf_low=estimates + below, conf_high=estimates + above)

    def _delta_method(
        self,
        systems: Sequence[UnitSystem],
        gradients: Sequence[Callable[[UnitSystem], Iterable[FloatArray]]],
    ) -> FloatArray:
        jobs = [(j, part) for j in range(len(systems)) for part in gradients]
        found: list[list[FloatArray]] = [[] for _ in systems]
        for j, part in progress_bar(jobs, self.progress, label="Standard errors"):
            _, fit, scale = self.jackknife.terms[j]
            found[j] += [self.samplers[fit].project(g * scale[:, None]) for g in part(systems[j])]
        return np.linalg.norm(self.jackknife.combine(map(np.vstack, found)), axis=1)

    def _simulated(
        self,
        system: UnitSystem,
        function: Callable[[UnitSystem, np.random.Generator | None], FloatArray],
        size: int,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Standard errors, and the ends of the intervals less the estimates.

        The quantiles are shifted so that their median lies at the estimate. In an average over
        many units, the curvature of each unit's effect would otherwise outweigh the small spread.
        Standard errors come from the central 90% of the draws, since a few may be explosive.
        """
        draws, upper = self.draws or DEFAULT_DRAWS, 0.5 + self.level / 2
        job = f"keeping {draws:,} draws of {size:,} values"
        require_memory(24 * draws * size, job, "Ask for fewer draws.")

        def draw(rng: np.random.Generator) -> FloatArray:
            normals = rng.standard_normal(system.problem.periods)
            drawn = self.jackknife.systems(system, [one(normals) for one in self.samplers])
            return self.jackknife.combine(np.ravel(function(one, rng)) for one in drawn)

        outcome = monte_carlo(
            draw, draws, rng=fixed_seed(self.rng), n_jobs=self.n_jobs, progress=self.progress
        )
        warn(outcome.notices)
        shares = [0.5 - self.level / 2, 0.5, upper, 0.05, 0.95]
        low, median, high, first, last = np.quantile(outcome.values, shares, axis=0)
        wider = 1 if self.df is None else special.stdtrit(self.df, upper) / special.ndtri(upper)
        errors = (last - first) / (2 * special.ndtri(0.95))
        return errors, wider * (low - median), wider * (high - median)
