"""Intervals for functions of all units' coefficients, by simulation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from spcore._memory import require_memory
from spcore._typing import FloatArray, Seed
from spcore.hsar.simulation import UnitSystem
from spcore.inference import coefficient_table, fixed_seed, monte_carlo, warn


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

    def __call__(self, rng: np.random.Generator) -> FloatArray:
        change = self.influence @ rng.standard_normal(self.influence.shape[-1])
        return np.clip(self.coefficients + change, self.lower, self.upper)

    def std_errors(self, gradients: FloatArray) -> FloatArray:
        """The delta method, for functions with `gradients` of shape (functions, units, terms)."""
        series = (gradients.swapaxes(0, 1) @ self.influence).sum(axis=0)
        return np.sqrt(np.vecdot(series, series))


@dataclass(frozen=True, eq=False)
class SimulatedIntervals:
    """How to simulate. Without a `sampler`, tables hold estimates alone."""

    sampler: CoefficientDraws | None
    draws: int
    level: float
    rng: Seed
    n_jobs: int | None
    progress: bool | None

    def table(
        self,
        index: pd.Index,
        system: UnitSystem,
        function: Callable[[UnitSystem, np.random.Generator | None], FloatArray],
    ) -> pd.DataFrame:
        """`tidy`'s columns for `function`, which gets a generator only in the draws.

        The quantiles are shifted so that their median lies at the estimate. In an average over
        many units, the curvature of each unit's effect would otherwise outweigh the small spread.
        Standard errors come from the central 90% of the draws, since a few may be explosive.
        """
        estimates, sampler = np.ravel(function(system, None)), self.sampler
        table = coefficient_table(index, estimates, np.full(len(index), np.nan), self.level)
        if sampler is None:
            return table
        job = f"{self.draws:,} draws of {len(index):,} values"
        require_memory(24 * self.draws * len(index), f"keeping {job}", "Ask for fewer draws.")
        outcome = monte_carlo(
            lambda rng: np.ravel(function(replace(system, coefficients=sampler(rng)), rng)),
            self.draws,
            rng=fixed_seed(self.rng),
            n_jobs=self.n_jobs,
            progress=self.progress,
        )
        warn(outcome.notices)
        shares = [0.5 - self.level / 2, 0.5, 0.5 + self.level / 2, 0.05, 0.95]
        low, median, high, first, last = np.quantile(outcome.values, shares, axis=0)
        errors = (last - first) / (2 * special.ndtri(0.95))
        table = coefficient_table(index, estimates, errors, self.level)
        return table.assign(conf_low=estimates + low - median, conf_high=estimates + high - median)
