"""A fitted panel."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.checks import check_option
from spcore._threads import serial_blas
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import Result, coefficient_table, grid_around, profile_curve, weights_label
from spcore.inference.old_multipliers import linear_impacts, linear_unit_impacts
from spcore.linalg.sparse.compressed import CompressedRows
from spcore.panel.covariance import Linearisation, dummy_errors
from spcore.panel.effects import EFFECT_NAMES
from spcore.panel.estimation import profile
from spcore.panel.impacts import average_multipliers, multipliers_by_unit
from spcore.panel.prediction import new_regressors
from spcore.panel.simulation import reduced_mean

if TYPE_CHECKING:
    from spcore.panel.model import Panel

_METHODS = {"m": "M-estimator (adjusted quasi score)", "qml": "direct quasi maximum likelihood"}


@dataclass(frozen=True, eq=False)
class FittedCells:
    """What a fit leaves beside its parameters. The first four are (n, T) arrays."""

    trend: FloatArray
    completed: FloatArray
    completed_errors: FloatArray
    innovations: FloatArray
    effects: FloatArray
    effect_errors: FloatArray
    invariant: FloatArray


def fitted_cells(expansion: Linearisation, covariance: FloatArray) -> FittedCells:
    """The fitted values, predictions and effects, so that the result need keep no factor."""
    point = expansion.point
    effects, missing = point.problem.effects, point.problem.dummies.missing
    shape = point.problem.gaps.observed.shape
    errors = np.zeros(len(point.residuals))
    errors[missing], effect_errors = dummy_errors(expansion, covariance)
    free = point.coefficients[len(missing) :, 0]
    return FittedCells(
        point.trend.reshape(shape),
        point.completed[:, 0].reshape(shape).copy(),
        errors.reshape(shape),
        point.residuals[:, 0].reshape(shape).copy(),
        np.where(effects.identified, effects.report(free), np.nan),
        np.where(effects.identified, effect_errors, np.nan),
        effects.contrasts[: len(effects.invariant)] @ free,
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelResult(Result):
    """The result of `Panel.fit`. `nobs` counts the observed responses.

    Attributes
    ----------
    skewness, kurtosis
        The innovations' skewness and excess kurtosis, as used in the covariance.
    draws, simulation_error
        The probes behind a simulated covariance, and the largest error they leave in a standard
        error, as a share of it. Both are zero if the covariance is exact.
    """

    model: "Panel"
    skewness: float
    kurtosis: float
    draws: int
    simulation_error: float
    _cells: FittedCells

    @property
    def n_params(self) -> int:
        effects = self.model._problem.effects
        pinned = int(self.model._problem.gaps.pinned.sum())
        return len(self.names) + effects.dummies.shape[1] - len(effects.invariant) - pinned

    @property
    def unit_effects(self) -> pd.DataFrame | None:
        """μ and its standard error by unit, or None without unit effects. μ holds the intercept."""
        count = self.model._problem.effects.unit_count
        return self._effects(slice(count), self.model._rows.grid.units)

    @property
    def time_effects(self) -> pd.DataFrame | None:
        """α and its standard error by period, or None. Beside unit effects they sum to zero."""
        count = self.model._problem.effects.unit_count
        return self._effects(slice(count, None), self.model._rows.grid.periods)

    @property
    def pseudo_r2(self) -> float:
        """The squared correlation of the observed responses with A⁻¹(Xβ + effects)."""
        observed = self.model._problem.gaps.observed
        fitted = self._reduced(self._cells.trend)[observed]
        return float(np.corrcoef(self.model._design.y[observed], fitted)[0, 1] ** 2)

    def predict_missing(self, level: float = 0.95) -> pd.DataFrame:
        """The best linear prediction of each missing response given all the observed ones.

        Rows are (unit, period) in the caller's order. The standard error is that of the
        prediction's error: it counts the response's own noise, the effects and the parameters.
        """
        rows, gaps = self.model._rows, self.model._problem.gaps
        units, periods = rows.grid.unit_index, rows.grid.period_index
        missing = ~gaps.observed[units, periods]
        cells = units[missing], periods[missing]
        values, errors = (
            self._determined(array)[cells]
            for array in (self._cells.completed, self._cells.completed_errors)
        )
        table = coefficient_table(rows.cell_labels(*cells), values, errors, level)
        return table.drop(columns=["statistic", "p_value"])

    def predict(self, data: Any = None, *, kind: str = "reduced") -> pd.Series | FloatArray:
        """Fitted values for every row, missing responses included.

        Parameters
        ----------
        data
            Other regressors for the same units and periods; an array for a model from arrays.
        kind
            "reduced" is A⁻¹(Xβ + effects), and "trend" is Xβ + effects. "completed" is the observed
            response with its gaps filled as in `predict_missing`, and takes no `data`.
        """
        check_option("kind", kind, ("reduced", "trend", "completed"))
        rows, trend = self.model._rows, self._cells.trend
        if kind == "completed":
            if data is not None:
                raise InputError('kind="completed" fills the gaps in the fitted data: omit data.')
            return rows.to_rows(self._determined(self._cells.completed), self.response)
        if data is not None:
            design = self.model._design
            rows, x = new_regressors(rows, design, data)
            lags = [CompressedRows.of(matrix).times for matrix in self.model._durbin]
            change = design.with_lags(x, lags) - design.x
            trend = trend + change @ self.estimates[: len(design.names)]
        if kind == "trend":
            return rows.to_rows(self._determined_trend(trend), self.response)
        return rows.to_rows(self._determined(self._reduced(trend)), self.response)

    def residuals(self, kind: str = "innovation") -> pd.Series | FloatArray:
        """Residuals, NaN where the response is missing.

        "structural" is u = Aŷ − Xβ − effects with ŷ the completed response, "innovation" is Bu
        with any serial correlation removed, and "reduced" is y less its reduced-form prediction.
        """
        check_option("kind", kind, ("innovation", "structural", "reduced"))
        problem, cells = self.model._problem, self._cells
        if kind == "innovation":
            values = cells.innovations
        elif kind == "structural":
            values = problem.lag.at(self._lag).apply(cells.completed) - cells.trend
        else:
            values = cells.completed - self._reduced(cells.trend)
        values = np.where(problem.gaps.observed, values, np.nan)
        return self.model._rows.to_rows(values, "residual")

    def impacts(self, level: float = 0.95) -> pd.DataFrame:
        """Average direct, indirect and total impacts over all periods, with standard errors."""
        model, problem = self.model, self.model._problem
        found = average_multipliers(problem.lag, self._lag, model._durbin, problem.gaps.present)
        return linear_impacts(found, model._design, self.estimates, self.covariance, level)

    def unit_impacts(self) -> pd.DataFrame:
        """Each unit's direct, spill_in and spill_out impacts, averaged over its periods."""
        model, problem = self.model, self.model._problem
        found = multipliers_by_unit(problem.lag, self._lag, model._durbin, problem.gaps.present)
        return linear_unit_impacts(found, model._design, self.estimates, model._rows.grid.units)

    def simulate(self, *, complete: bool = False, rng: Seed = None) -> pd.Series | FloatArray:
        """Draw a response from the fitted model, with the same gaps unless `complete`."""
        observed = self.model._problem.gaps.observed
        shown = ~np.isnan(self._determined(self._cells.trend)) if complete else observed
        return self.model._draw(self.estimates, self._cells.trend, shown, rng)

    @serial_blas()
    def profile(self, name: str, values: ArrayLike | None = None) -> pd.Series:
        """The log-likelihood maximised over everything but one lag, error or MA coefficient.

        After the M-estimator it is the adjusted log-likelihood whose gradient the scores are, where
        there is one. By default `values` span four standard errors on each side.
        """
        problem, adjusted = self.model._problem, self.method == "m"
        check_option("name", name, self.model._delta_names)
        if adjusted and len(problem.moved_effects):
            raise InputError(
                "With these lag weights and effects the M-estimator maximises no function, so it "
                'has no profile. Fit with method="qml" to see the likelihood.'
            )
        position = self.model._delta_names.index(name)
        return profile_curve(
            lambda value, _: (
                profile(problem, adjusted, self._delta, position, np.r_[value])[0],
                0,
            ),
            0,
            name=name,
            centre=self._delta[position],
            values=values,
            default=grid_around(
                self._delta[position], self.std_errors[name], 0.5 / problem.scales[position]
            ),
            progress=None,
        )

    @property
    def _delta(self) -> FloatArray:
        return self.estimates[len(self.model._design.names) : -1]

    @property
    def _lag(self) -> FloatArray:
        return self.model._problem.split(self._delta)[0]

    def _reduced(self, trend: FloatArray) -> FloatArray:
        return reduced_mean(self.model._problem, self._delta, trend)

    def _determined(self, values: FloatArray) -> FloatArray:
        """NaN in the units and periods whose level no response shows."""
        units, periods = self.model._problem.gaps.levelled
        return np.where(units[:, None] | periods, np.nan, values)

    def _determined_trend(self, trend: FloatArray) -> FloatArray:
        effects = self.model._problem.effects
        trend = self._determined(trend)
        trend[np.flatnonzero(~effects.identified[: effects.unit_count])] = np.nan
        return trend

    def _effects(self, part: slice, labels: pd.Index) -> pd.DataFrame | None:
        values, errors = self._cells.effects[part], self._cells.effect_errors[part]
        if len(values) == 0:
            return None
        return pd.DataFrame({"estimate": values, "std_error": errors}, index=labels)

    def _title(self) -> str:
        return f"Spatial panel with {EFFECT_NAMES[self.model._options.effects]} effects"

    def _details(self) -> list[tuple[str, Any]]:
        gaps, options = self.model._problem.gaps, self.model._options
        n, periods = gaps.observed.shape
        present = int(gaps.present.sum())
        covariance = "corrected plug-in" + (", normal errors" if self.cov_type == "normal" else "")
        if self.draws:
            covariance += f", simulated to {self.simulation_error:.2%} of a standard error"
        lines = [
            ("Method", _METHODS[self.method]),
            ("Covariance", covariance),
            ("Units, periods", f"{n:,}, {periods:,}"),
            ("Missing responses", f"{present - self.nobs:,} ({1 - self.nobs / present:.1%})"),
        ]
        if present < n * periods:
            rows = "rows rescaled" if options.absent == "rescale" else "rows not rescaled"
            lines.append(("Absent cells", f"{n * periods - present:,}, unlinked, {rows}"))
        if options.form == "exponential":
            lines.append(
                ("Form", "matrix exponential: a negative coefficient is positive dependence")
            )
        if len(invariant := self.model._problem.effects.invariant):
            names = ", ".join(self.names[j] for j in invariant)
            lines.append(("Constraint", f"effects orthogonal to {names}"))
        lines += [(weights_label(name), text) for name, text in self.model._weights_lines]
        if self.cov_type == "corrected":
            lines.append(("Skewness, excess kurtosis", f"{self.skewness:.2f}, {self.kurtosis:.2f}"))
        return [*lines, ("Pseudo R²", f"{self.pseudo_r2:.4f}")]
