"""Tables of a dynamic panel's effects, by horizon or in the long run."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from spcore._base.checks import check_count
from spcore._data import Change
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import EFFECTS, UNIT_EFFECTS, fixed_seed, inverse_filter, monte_carlo, warn
from spcore.inference.changes import occupied
from spcore.inference.dynamics import Timing
from spcore.inference.hypotheses import coefficient_table
from spcore.inference.impacts import Effect, Groups, effect_table, unit_table
from spcore.inference.multipliers import InverseFilter
from spcore.linalg.probes import mean_and_error
from spcore.panel.colouring import Colouring
from spcore.panel.dynamic.filters import DynamicFilter
from spcore.panel.dynamic.multipliers import HorizonInverse, HorizonMultipliers, long_run_inverse
from spcore.panel.dynamic.problem import DynamicProblem
from spcore.panel.dynamic.stability import is_stable
from spcore.panel.inputs import PanelInputs

# Up to this many units, each has a probe of its own for the direct effects at later horizons.
_EXACT_UNITS = 1000
# Beyond, several sets of signs on the same colours show their own error.
_COLOURS, _SIGN_SETS = 32, 4


@dataclass(frozen=True, eq=False)
class DynamicEffects:
    """The effects at one `timing` of a fit with these `estimates`."""

    inputs: PanelInputs
    problem: DynamicProblem
    estimates: FloatArray
    covariance: FloatArray
    df: int | None
    timing: Timing

    def table(
        self,
        changes: Iterable[Change],
        groups: Groups,
        subject: str,
        level: float,
        draws: int | None,
        rng: Seed,
        n_jobs: int | None,
    ) -> pd.DataFrame:
        """`tidy`'s columns, with intervals by the delta method or from `draws` of the estimates."""
        if draws is not None:
            check_count("draws", draws, 0 if draws == 0 else 2)
        changes, groups = list(changes), self._fitted(groups)
        effects = self._effects(self.estimates, changes, groups, EFFECTS, draws is None)
        covariance = self.covariance if draws is None else np.nan * self.covariance
        table = effect_table(effects, covariance, groups, level, subject, self.df)
        if draws and effects and np.isfinite(self.covariance).all():
            values = self._draws(changes, groups, draws, rng, n_jobs)
            # A few draws near a unit root would rule the variance, but not these quantiles.
            shares = [0.5 - level / 2, 0.5 + level / 2, 0.158655, 0.841345]
            low, high, below, above = np.quantile(values, shares, axis=0)
            errors = (above - below) / 2
            table.update(coefficient_table(table.index, table.estimate, errors, level, self.df))
            table = table.assign(conf_low=low, conf_high=high)
        return table.set_axis(self._with_horizons(table.index))

    def unit_table(self, changes: list[Change], units: Groups, std_errors: bool) -> pd.DataFrame:
        """Each unit's effects, or their standard errors."""
        units = self._fitted(units)
        effects = self._effects(self.estimates, changes, units, UNIT_EFFECTS, std_errors)
        table = unit_table(effects, units, self.covariance if std_errors else None)
        return table.set_axis(self._with_horizons(table.columns), axis=1)

    def _fitted(self, groups: Groups) -> Groups:
        """The groups without the cells of the presample."""
        codes = groups.codes.reshape(self.problem.units, -1).copy()
        codes[:, : self.problem.presample] = -1
        return occupied(codes.ravel(), groups.labels)

    def _with_horizons(self, index: pd.Index) -> pd.Index:
        if self.timing.horizons is None:
            return index
        levels = [index.get_level_values(j) for j in range(index.nlevels)]
        horizons = np.resize(self.timing.horizons, len(index))
        return pd.MultiIndex.from_arrays([*levels, horizons], names=[*index.names, "horizon"])

    def _filter(self, estimates: FloatArray) -> DynamicFilter:
        return self.problem.lag.at(
            estimates[len(self.inputs.design.names) :][: len(self.problem.lag)]
        )

    def _effects(
        self,
        estimates: FloatArray,
        changes: list[Change],
        groups: Groups,
        kinds: tuple[str, ...],
        slopes: bool,
    ) -> list[Effect]:
        # A unit's own effects need its own probe: other units' noise cancels only in averages.
        inverses = self._inverses(estimates, slopes, exact=kinds == UNIT_EFFECTS)
        multipliers = [
            HorizonMultipliers(inverse, self.inputs.design, estimates, groups, kinds)
            for inverse in inverses
        ]
        return [_mean_effect([one(change) for one in multipliers]) for change in changes]

    def _inverses(self, estimates: FloatArray, slopes: bool, exact: bool) -> list[InverseFilter]:
        design, process, timing = self.inputs.design, self.problem.lag, self.timing
        durbin = self.inputs.matrices.durbin if design.durbin else ()
        positions = len(design.names) + np.arange(len(process))
        lags = positions if slopes else positions[:0]
        if timing.long_run:
            return [long_run_inverse(self._filter(estimates), durbin, lags)]
        if timing.steps == 1:
            filter = process.analysed if process.matrices else None
            now = positions[: len(process.static)]
            return [inverse_filter(filter, process.units, durbin, estimates, now, slopes=slopes)]
        colourings = [Colouring.distinct(process.units)] if exact else self._colourings
        dynamic = self._filter(estimates)
        return [HorizonInverse(dynamic, durbin, lags, timing, one) for one in colourings]

    @cached_property
    def _colourings(self) -> list[Colouring]:
        if self.problem.units <= _EXACT_UNITS:
            return [Colouring.distinct(self.problem.units)]
        rng = np.random.default_rng(0)
        colouring = Colouring.of(self.problem, _COLOURS, rng)
        return [colouring.with_new_signs(rng) for _ in range(_SIGN_SETS)]

    def _draws(
        self, changes: list[Change], groups: Groups, draws: int, rng: Seed, n_jobs: int | None
    ) -> FloatArray:
        """The table's values at draws of the estimates. The long run needs stable ones."""
        scales = np.sqrt(self.covariance.diagonal())
        try:
            root = scales[:, None] * np.linalg.cholesky(self.covariance / np.outer(scales, scales))
        except np.linalg.LinAlgError:
            raise InputError("The covariance is singular: leave out draws.") from None

        def values(rng: np.random.Generator) -> FloatArray | None:
            spread = 1.0 if self.df is None else np.sqrt(self.df / rng.chisquare(self.df))
            drawn = self.estimates + spread * root @ rng.standard_normal(len(root))
            if self.timing.long_run and not is_stable(self._filter(drawn)):
                return None
            effects = self._effects(drawn, changes, groups, EFFECTS, False)
            return np.hstack([effect.values for effect in effects]).ravel()

        outcome = monte_carlo(values, draws, rng=fixed_seed(rng), n_jobs=n_jobs)
        warn(outcome.notices)
        return outcome.values


def _mean_effect(readings: list[Effect]) -> Effect:
    if len(readings) == 1:
        return readings[0]
    values, error = mean_and_error(np.array([one.values for one in readings]))
    gradient = np.mean([one.gradient for one in readings], axis=0)
    return replace(readings[0], values=values, gradient=gradient, simulation_error=error)
