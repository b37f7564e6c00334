"""Fitted values, predictions for new data, and forecasts."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.checks import check_count
from spcore._base.identity import index_of
from spcore._base.tables import as_frame
from spcore._data import PanelRows, WideAxes
from spcore._data.panel_rows import period_axis
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.hsar.intervals import Intervals
from spcore.hsar.layout import balanced_rows, require_after
from spcore.hsar.simulation import System

if TYPE_CHECKING:
    from spcore.hsar.model import HSAR


def predict(model: "HSAR", system: System, data: Any, kind: str) -> Any:
    """S⁻¹(Bxₜ + Σ A_q yₜ₋q) if `kind` is "reduced", and else ΨWyₜ + Bxₜ + Σ A_q yₜ₋q."""
    equations, first = system.equations, system.equations.presample
    rows, y, x = model._rows, equations.y, equations.x
    if data is not None:
        given = None
        if model._spec is None and isinstance(data, tuple) and len(data) == 2:
            given, data = data
        rows, x = _new_regressors(model, data, given)
        if x.shape[1] <= first:
            raise InputError(
                f"The new data need more periods than the {first} that serve only as lags. To "
                "carry on from the end of the sample, use forecast."
            )
        y = np.zeros(x.shape[:2])
        if first or kind == "structural":
            y = _new_response(model, rows, given, y.shape)
    inputs = system.mean_input(x[:, first:]) + system.past_input(y)
    fitted = np.full(y.shape, np.nan)
    if kind == "reduced":
        fitted[:, first:] = system.factor.solve(inputs)
    else:
        fitted[:, first:] = inputs + system.feedback @ y[:, first:]
    return rows.to_rows(fitted, model.response)


def forecast(
    model: "HSAR",
    system: System,
    variances: FloatArray,
    data: Any,
    steps: int | None,
    intervals: Intervals,
) -> pd.DataFrame:
    """Equation (E.58) from the end of the sample, indexed by unit and by period or horizon."""
    equations, old = system.equations, model._rows
    if (data is None) == (steps is None):
        raise InputError("Give either the future regressors as data, or the number of steps.")
    if steps is None:
        rows, x = _new_regressors(model, data, future=True)
    else:
        check_count("steps", steps, 1)
        if np.ptp(equations.x, axis=1).any():
            raise InputError("The regressors vary over time, so give their future values as data.")
        rows, x = old, np.repeat(equations.x[:, -1:], steps, axis=1)
    periods = pd.Index(np.arange(1, x.shape[1] + 1), name="horizon")
    if rows.frame is not None and steps is None:
        periods = rows.grid.periods
        if system.lags:
            require_after(periods, old.grid.periods)

    def path(system: System, rng: np.random.Generator | None) -> FloatArray:
        inputs = system.mean_input(x)
        if rng is not None:
            inputs += np.sqrt(variances)[:, None] * rng.standard_normal(inputs.shape)
        return system.run(inputs, equations.y)

    table = intervals.table(pd.MultiIndex.from_product([equations.units, periods]), system, path)
    return table.drop(columns=["statistic", "p_value"])


def _new_regressors(
    model: "HSAR", data: Any, response: Any = None, *, future: bool = False
) -> tuple[PanelRows, FloatArray]:
    old, equations = model._rows, model._equations
    if old.axes is None:
        assert model._spec is not None
        frame = as_frame(data)
        rows = balanced_rows(frame, old.unit, old.time, old.units)
        if equations.presample:
            rows.require_consecutive("time lags")
        return rows, rows.to_grid(model._spec.transform(frame))
    shape, k = np.shape(data), equations.x.shape[2]
    shape = (*shape, 1) if len(shape) == 2 else shape
    if len(shape) != 3 or (shape[0], shape[2]) != (equations.n, k) or shape[1] == 0:
        raise InputError(f"x must have the shape ({equations.n}, periods, {k}), not {shape}.")
    labelled = (t for t in (response, data) if isinstance(t, pd.DataFrame) and t.shape == shape[:2])
    wide, axes = next(labelled, None), old.axes
    if wide is not None or future or shape[1] != len(axes.columns):
        units = axes.rows.like(index_of(wide), "x", later=True)
        axes = WideAxes(units, period_axis(wide, shape[1]))
    x = float_array(axes.read(data, "x"), "x").reshape(shape)
    return PanelRows.of_axes(axes, old.units), x


def _new_response(model: "HSAR", rows: PanelRows, given: Any, shape: tuple[int, ...]) -> FloatArray:
    if rows.frame is not None:
        if model._spec is None or model._spec.response is None:
            raise InputError("This prediction needs a formula with a response.")
        return rows.to_grid(model._spec.response.transform(rows.frame)[:, 0])
    if rows.axes is None or np.shape(given) != shape:
        raise InputError(f"This prediction needs the response: pass (y, x), with y of {shape}.")
    return float_array(rows.axes.read(given, "y"), "y")
