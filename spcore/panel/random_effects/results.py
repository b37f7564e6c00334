"""A fitted panel with random unit effects, or with none."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._threads import serial_blas
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import grid_around, profile_curve
from spcore.inference.profiles import profiled_name
from spcore.panel.absorb import within_effects
from spcore.panel.prediction import draw_response
from spcore.panel.random_effects.estimation import RatioSearch, profile_climb
from spcore.panel.random_effects.problem import RandomProblem
from spcore.panel.random_effects.simulation import draw_effects, effects_by_cell
from spcore.panel.results import PanelResult


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RandomPanelResult(PanelResult):
    """A `PanelResult` whose predictions and residuals hold the predicted unit effects."""

    @property
    def unit_effects(self) -> pd.DataFrame | None:
        """The best linear prediction of μ and the standard error of that prediction, or None."""
        rows = self._inputs.rows
        count = len(rows.units) * self._inputs.options.random
        return self._fixed_effects(slice(count), rows.grid.units, rows.places[0])

    @property
    def time_effects(self) -> pd.DataFrame | None:
        """α and its standard error by period, or None. They hold the intercept."""
        rows = self._inputs.rows
        return self._fixed_effects(slice(len(rows.units), None), rows.grid.periods, rows.places[1])

    @property
    def within_r2(self) -> float:
        """The share of y's variation within units that the structural prediction explains.

        With time effects it is also within periods, and in a pooled model about the mean.
        """
        inputs, observed = self._inputs, self._problem.gaps.observed
        values = np.dstack([self._disturbances(), np.nan_to_num(inputs.design.y)])
        weights = np.ones(observed.size) if inputs.obs_weights is None else inputs.obs_weights
        weights = weights * observed.ravel()
        if inputs.options.random:
            kind = "twoway" if inputs.options.fixed else "unit"
            values = within_effects(values, observed, kind, None, inputs.obs_weights)
        else:
            values[..., 1] -= np.average(values[..., 1].ravel(), weights=weights)
        left, total = weights @ values.reshape(-1, 2) ** 2
        return float(1 - left / total)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """As `Result.tidy`, with the interval of `sigma2_unit` skewed as its estimate is.

        It is symmetric in the logarithm of a unit mean's variance, and ends at zero.
        """
        table, ends = super().tidy(level), ["conf_low", "conf_high"]
        if self._inputs.options.random:
            exposure = RandomProblem.of(self._problem, self._inputs.options).exposure
            own, whole = self.estimates[-2], self.estimates[-2] + self.estimates[-1] / exposure
            margins = whole * np.expm1((table.loc["sigma2_unit", ends] - own) / whole)
            table.loc["sigma2_unit", ends] = np.maximum(own + margins, 0)
        return table

    def simulate(self, *, complete: bool = False, rng: Seed = None) -> pd.Series | FloatArray:
        """As `PanelResult.simulate`, with new normal unit effects."""
        problem, options, rng = self._problem, self._inputs.options, np.random.default_rng(rng)
        trend = self._cells.trend
        if options.random:
            change = draw_effects(self.estimates[-2], problem.units, rng)
            change -= self._cells.effects[: problem.units]
            trend = trend + effects_by_cell(problem, self._delta, change, options.filter_effects)
        y = draw_response(problem, self._delta, self.estimates[-1], trend, rng)
        y = self._determined(y) if complete else np.where(problem.gaps.observed, y, np.nan)
        return self._inputs.rows.to_rows(y, self.response)

    @serial_blas()
    def profile(
        self,
        name: str | None = None,
        values: ArrayLike | None = None,
        *,
        progress: bool | None = None,
    ) -> pd.Series:
        """As `PanelResult.profile`. With time effects it is the likelihood of the contrasts."""
        base, options, delta = self._problem, self._inputs.options, self._delta
        name, position = profiled_name(name, self._inputs.parameters.searched)
        if len(base.moved_effects):
            raise InputError(
                "With time effects and lag weights whose rows have unequal sums the estimator "
                'maximises no function. Put the periods in the formula, with effects="random".'
            )
        search = RatioSearch(RandomProblem.of(base, options), options.random)
        peak = search.place(delta, self._fitted.ratio)
        return profile_curve(
            profile_climb(search, peak, position),
            peak,
            name=name,
            centre=delta[position],
            values=values,
            default=grid_around(
                delta[position], self.std_errors[name], 0.5 / base.scales[position]
            ),
            progress=progress,
        )

    def _title(self) -> str:
        options = self._inputs.options
        if not options.random:
            return "Pooled spatial panel"
        return f"Spatial panel with random unit{' and fixed time' * bool(options.fixed)} effects"

    def _details(self) -> list[tuple[str, Any]]:
        options, lines = self._inputs.options, super()._details()
        if options.random:
            text = f"{self.estimates[-2] / self.estimates[-1]:.4g} times the innovations' variance"
            if len(self._problem.error):
                text += f", {'' if options.filter_effects else 'not '}filtered by the error process"
            lines.insert(-1, ("Unit effects", text))
        return lines
