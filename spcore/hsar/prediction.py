"""Fitted values, predictions for new data, and forecasts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._data import FormulaSpec, PanelRows
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.hsar.intervals import EffectIntervals
from spcore.hsar.layout import HSARInputs
from spcore.hsar.simulation import UnitSystem
from spcore.inference.dynamics import future_regressors, later_regressors


def predict(inputs: HSARInputs, system: UnitSystem, data: Any, kind: str) -> Any:
    """The "trend" mₜ = Bxₜ + Σ A_q yₜ₋q, the "reduced" S⁻¹mₜ, or the "structural" mₜ + ΨWyₜ."""
    problem, first = system.problem, system.problem.presample
    rows, y, x = inputs.rows, problem.y, problem.x
    if data is not None:
        given = None
        if inputs.design.spec is None and isinstance(data, tuple) and len(data) == 2:
            given, data = data
        rows, x = later_regressors(rows, inputs.design, data, given, dynamic=first > 0)
        if x.shape[1] <= first:
            raise InputError(
                f"The new data need more periods than the {first} that serve only as lags. To "
                "carry on from the end of the sample, use forecast."
            )
        y = np.zeros(x.shape[:2])
        if first or kind == "structural":
            y = _new_response(inputs.design.spec, rows, given, y.shape)
    values = system.mean_input(x[:, first:]) + system.past_input(y)
    if kind == "reduced":
        values = system.factor.solve(values)
    elif kind == "structural":
        values += system.operator() @ y[:, first:]
    return rows.to_rows(np.hstack([np.full((problem.n, first), np.nan), values]), inputs.response)


def forecast(
    inputs: HSARInputs,
    system: UnitSystem,
    variances: FloatArray,
    data: Any,
    steps: int | None,
    intervals: EffectIntervals,
) -> pd.DataFrame:
    """Equation (E.58) from the end of the sample, indexed by unit and by period or horizon."""
    problem = system.problem
    periods, x = future_regressors(
        inputs.rows, inputs.design, data, steps, dynamic=problem.presample > 0
    )

    def path(system: UnitSystem, rng: np.random.Generator | None) -> FloatArray:
        trend = system.mean_input(x)
        if rng is not None:
            trend += np.sqrt(variances)[:, None] * rng.standard_normal(trend.shape)
        return system.run(trend, problem.y)

    # The shocks make up most of an interval, whatever the covariance's degrees of freedom.
    index = pd.MultiIndex.from_product([problem.units, periods])
    table = replace(intervals, df=None).table(index, system, path)
    return table.drop(columns=["statistic", "p_value"])


def _new_response(
    spec: FormulaSpec | None, rows: PanelRows, given: Any, shape: tuple[int, ...]
) -> FloatArray:
    if rows.frame is not None:
        if spec is None or spec.response is None:
            raise InputError("This prediction needs a formula with a response.")
        return rows.to_grid(spec.response.transform(rows.frame)[:, 0])
    if rows.axes is None or np.shape(given) != shape:
        raise InputError(f"This prediction needs the response: pass (y, x), with y of {shape}.")
    return float_array(rows.axes.read(given, "y"), "y")
