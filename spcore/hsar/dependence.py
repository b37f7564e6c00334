"""Measures of cross-sectional dependence, which the model needs to be weak."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spcore._base.aliases import RowLabels, Table
from spcore._base.arrays import float_array
from spcore._base.checks import check_option
from spcore._base.labels import counted, describe_labels
from spcore._base.tables import as_frame, column
from spcore._data import panel_grid
from spcore._data.panel_rows import period_axis
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.inference import HypothesisTest
from spcore.inference.correlations import cd_statistic

_ROWS = 512


@dataclass(frozen=True, repr=False)
class DependenceExponent:
    """α, such that about N^α of the N units share a factor. Below ½ the dependence is weak.

    Attributes
    ----------
    estimate, std_error
        α and its standard error, which is NaN for the method "correlations".
    method
        The estimator.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> round(dependence_exponent(rng.normal(size=(50, 200)) + rng.normal(size=200)).estimate, 1)
    1.0
    """

    estimate: float
    std_error: float
    method: str

    def __repr__(self) -> str:
        error = "" if np.isnan(self.std_error) else f" ({self.std_error:.3f})"
        return f"Exponent of cross-sectional dependence: {self.estimate:.3f}{error}"


def cd_test(
    data: Table, variable: RowLabels | None = None, *, unit: Hashable = None, time: Hashable = None
) -> HypothesisTest:
    """Pesaran's test of weak cross-sectional dependence, CD = √(2T / N(N − 1)) Σ_{i<j} r_ij.

    With gaps, each pair has the T and the correlation of the periods that both units have.

    Parameters
    ----------
    data
        An array of units by periods, or a long table.
    variable
        For a long table: a column's name, or values by row such as a fit's residuals.
    unit, time
        For a long table: the columns that hold the unit and the period.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> cd_test(rng.normal(size=(30, 50)) + rng.normal(size=50)).p_value < 0.001
    True
    """
    values, units = _grid_values(data, variable, unit, time, ordered=False)
    values = values[:, ~np.isnan(values).all(axis=0)]
    statistic = cd_statistic(values if np.isnan(values).any() else _deviations(values, units))
    return HypothesisTest.normal(statistic, "CD test", "weak cross-sectional dependence")


def dependence_exponent(
    data: Table,
    variable: RowLabels | None = None,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    method: str = "average",
    significance: float = 0.05,
) -> DependenceExponent:
    """The exponent of cross-sectional dependence of Bailey, Kapetanios and Pesaran.

    Parameters
    ----------
    data, variable, unit, time
        As for `cd_test`. Only periods in which every unit is missing may have gaps.
    method
        "average" (2016) uses the variance of the cross-section mean, and holds for α above ½.
        Residuals and de-factored series have a mean near zero by construction, so for them use
        "correlations" (2019), which has no standard error.
    significance
        That of the multiple tests that select the units or the pairs.

    Returns
    -------
    DependenceExponent
    """
    check_option("method", method, ("average", "correlations"))
    if not 0 < significance < 1:
        raise InputError(f"significance must lie between 0 and 1, not {significance!r}.")
    x = _deviations(*_grid_values(data, variable, unit, time, ordered=method == "average"))
    if method == "correlations":
        return DependenceExponent(_from_correlations(_unit_length(x), significance), np.nan, method)
    return DependenceExponent(*_from_average(x, significance), method)


def _from_average(x: FloatArray, significance: float) -> tuple[float, float]:
    """α = 1 + (log σ²_x̄ − log μ² − c / (Nσ²_x̄)) / (2 log N), and its standard error.

    μ² is the variance of the mean of those units that load on x̄, chosen by Holm's procedure, and
    c the mean variance of the residuals from x̄.
    """
    n, periods = x.shape
    mean = x.mean(axis=0)
    if periods < 10:
        raise InputError(f"The exponent needs at least 10 periods, not {periods}.")
    if mean.var() <= 1e-12 * x.var():
        raise InputError('The cross-section mean has been removed: use method="correlations".')
    loadings = x @ mean / (mean @ mean)
    noise = ((x - loadings[:, None] * mean) ** 2).sum(axis=1) / (periods - 2)
    ratios = np.abs(loadings) * np.sqrt(mean @ mean / np.maximum(noise, 1e-30 * x.var()))
    order = np.argsort(-ratios)
    critical = -special.ndtri(significance / (2 * (n - np.arange(n))))
    loaded = order[np.logical_and.accumulate(ratios[order] >= critical)]
    if len(loaded) < 2:
        raise InputError(
            "No two units load on the cross-section mean, so the dependence is too weak for this "
            'estimator: use method="correlations".'
        )
    share = mean.var() / x[loaded].mean(axis=0).var()
    alpha = 1 + (np.log(share) - noise.mean() / (n * mean.var())) / (2 * np.log(n))
    spread = loadings[loaded].var(ddof=1) / loadings[loaded].mean() ** 2
    variance = _long_run_variance(mean**2 / mean.var()) / periods + 4 * spread / n**alpha
    return float(alpha), float(np.sqrt(variance) / (2 * np.log(n)))


def _long_run_variance(series: FloatArray) -> float:
    """σ² / (1 − Σφ)² from an autoregression of order T^⅓."""
    order = int(np.ceil(len(series) ** (1 / 3)))
    windows = np.lib.stride_tricks.sliding_window_view(series - series.mean(), order + 1)
    past, present = windows[:, :-1], windows[:, -1]
    slopes = np.linalg.lstsq(past, present)[0]
    return float(((present - past @ slopes) ** 2).sum() / len(present) / (1 - slopes.sum()) ** 2)


def _from_correlations(z: FloatArray, significance: float) -> float:
    """α = log Σ_ij r̃_ij / (2 log N), where r̃ keeps the correlations that pass a multiple test."""
    n, periods = z.shape
    threshold = -special.ndtri(significance / (2 * np.sqrt(n * (n - 1) / 2))) / np.sqrt(periods)
    if threshold >= 1:
        raise InputError(f"{periods} periods are too few for any correlation to be significant.")
    total = 0.0
    for first in range(0, n, _ROWS):
        correlations = z[first : first + _ROWS] @ z.T
        total += correlations[np.abs(correlations) > threshold].sum()
    return float(np.log(max(total, 1.0)) / (2 * np.log(n)))


def _unit_length(x: FloatArray) -> FloatArray:
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def _deviations(values: FloatArray, units: pd.Index) -> FloatArray:
    """Each unit's deviations from its own mean, as an array of units by periods."""
    missing = np.isnan(values)
    observed = ~missing.all(axis=0)
    values, gaps = values[:, observed], missing[:, observed].any(axis=1)
    if gaps.any():
        raise InputError(
            f"The series has gaps in {counted(int(gaps.sum()), 'unit')}: "
            f"{describe_labels(units[gaps])}. Every unit needs the same periods."
        )
    if len(values) < 2 or values.shape[1] < 3:
        raise InputError(f"At least 2 units and 3 periods are needed, not {values.shape}.")
    if (constant := np.ptp(values, axis=1) == 0).any():
        raise InputError(f"The series is constant within {describe_labels(units[constant])}.")
    return values - values.mean(axis=1, keepdims=True)


def _grid_values(
    data: Any, variable: Any, unit: Hashable, time: Hashable, ordered: bool
) -> tuple[FloatArray, pd.Index]:
    given = [part is not None for part in (variable, unit, time)]
    if not any(given) and np.ndim(data) == 2:
        periods = period_axis(data if ordered else None, np.shape(data)[1])
        values = float_array(periods.to_model(data, axis=1), "data", allow_nan=True)
        return values, data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(values))
    if not all(given):
        raise InputError(
            "Give a long table with variable, unit and time, or an (n, T) array alone."
        )
    frame = as_frame(data)
    grid = panel_grid(frame, unit, time)
    if ordered and not grid.order_is_known:
        grid.require_consecutive("the exponent's standard error")
    if np.ndim(variable) == 0:
        variable = column(frame, variable, "variable")
    elif isinstance(variable, pd.Series) and not variable.index.equals(frame.index):
        raise InputError("variable must have the same index as data.")
    rows = float_array(variable, "variable", allow_nan=True)
    if rows.shape != (len(frame),):
        raise InputError(f"variable must have one value for each of the {len(frame):,} rows.")
    return np.where(grid.row >= 0, rows[grid.row], np.nan), grid.units
