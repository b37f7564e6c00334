"""Fitted values, predictions for new data, and forecasts."""

from typing import Any

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.tables import as_frame
from spcore._data import FormulaSpec, PanelRows, WideAxes
from spcore._data.axes import first_labelled
from spcore._data.panel_rows import period_axis
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.hsar.intervals import SimulatedIntervals
from spcore.hsar.layout import HSARInputs, balanced_rows
from spcore.hsar.problem import HSARProblem
from spcore.hsar.simulation import UnitSystem
from spcore.inference.dynamics import forecast_periods, held_regressors


def predict(inputs: HSARInputs, system: UnitSystem, data: Any, kind: str) -> Any:
    """The "trend" mₜ = Bxₜ + Σ A_q yₜ₋q, the "reduced" S⁻¹mₜ, or the "structural" mₜ + ΨWyₜ."""
    problem, first = system.problem, system.problem.presample
    rows, y, x = inputs.rows, problem.y, problem.x
    if data is not None:
        given = None
        if inputs.design.spec is None and isinstance(data, tuple) and len(data) == 2:
            given, data = data
        rows, x = _new_regressors(inputs, problem, data, given)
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
    intervals: SimulatedIntervals,
) -> pd.DataFrame:
    """Equation (E.58) from the end of the sample, indexed by unit and by period or horizon."""
    problem = system.problem
    held = held_regressors(problem.x, data, steps)
    rows, x = _new_regressors(inputs, problem, data, future=True) if held is None else (None, held)
    periods = forecast_periods(inputs.rows, rows, x.shape[1], dynamic=problem.presample > 0)

    def path(system: UnitSystem, rng: np.random.Generator | None) -> FloatArray:
        trend = system.mean_input(x)
        if rng is not None:
            trend += np.sqrt(variances)[:, None] * rng.standard_normal(trend.shape)
        return system.run(trend, problem.y)

    table = intervals.table(pd.MultiIndex.from_product([problem.units, periods]), system, path)
    return table.drop(columns=["statistic", "p_value"])


def _new_regressors(
    inputs: HSARInputs,
    problem: HSARProblem,
    data: Any,
    response: Any = None,
    *,
    future: bool = False,
) -> tuple[PanelRows, FloatArray]:
    old, spec = inputs.rows, inputs.design.spec
    if old.axes is None:
        assert spec is not None
        frame = as_frame(data)
        rows = balanced_rows(frame, old.unit, old.time, old.units)
        if problem.presample:
            rows.require_consecutive("time lags")
        return rows, rows.to_grid(spec.transform(frame))
    shape, k = np.shape(data), problem.x.shape[2]
    shape = (*shape, 1) if len(shape) == 2 else shape
    if len(shape) != 3 or (shape[0], shape[2]) != (problem.n, k) or shape[1] == 0:
        raise InputError(f"x must have the shape ({problem.n}, periods, {k}), not {shape}.")
    (index, wide), axes = first_labelled((response, data), shape[:2]), old.axes
    if wide is not None or future or shape[1] != len(axes.columns):
        units = axes.rows.like(index, "x", later=True)
        axes = WideAxes(units, period_axis(wide, shape[1]))
    x = float_array(axes.read(data, "x"), "x").reshape(shape)
    return PanelRows.of_axes(axes, old.units), x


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
