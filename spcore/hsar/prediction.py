"""Fitted values, predictions for new data, and forecasts."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.checks import check_count
from spcore._data import build_design
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.hsar.intervals import Intervals
from spcore.hsar.layout import Layout, TableLayout
from spcore.hsar.simulation import System

if TYPE_CHECKING:
    from spcore.hsar.model import HSAR


def predict(model: "HSAR", system: System, data: Any, kind: str, context: Mapping[str, Any]) -> Any:
    """S⁻¹(Bxₜ + Σ A_q yₜ₋q) if `kind` is "reduced", and else ΨWyₜ + Bxₜ + Σ A_q yₜ₋q."""
    equations, first = system.equations, system.equations.presample
    layout, y, x = model._layout, equations.y, equations.x
    if data is not None:
        given = None
        if model._spec is None and isinstance(data, tuple) and len(data) == 2:
            given, data = data
        layout, x = _new_regressors(model, data)
        if x.shape[1] <= first:
            raise InputError(
                f"The new data need more periods than the {first} that serve only as lags. To "
                "carry on from the end of the sample, use forecast."
            )
        y = np.zeros(x.shape[:2])
        if first or kind == "structural":
            y = _new_response(model, layout, given, y.shape, context)
    inputs = system.mean_input(x[:, first:]) + system.past_input(y)
    fitted = np.full(y.shape, np.nan)
    if kind == "reduced":
        fitted[:, first:] = system.factor.solve(inputs)
    else:
        fitted[:, first:] = inputs + system.feedback @ y[:, first:]
    return layout.from_grid(fitted, model.response)


def forecast(
    model: "HSAR",
    system: System,
    variances: FloatArray,
    data: Any,
    steps: int | None,
    intervals: Intervals,
) -> pd.DataFrame:
    """Equation (E.58) from the end of the sample, indexed by unit and by period or horizon."""
    equations, old = system.equations, model._layout
    if (data is None) == (steps is None):
        raise InputError("Give either the future regressors as data, or the number of steps.")
    if steps is None:
        layout, x = _new_regressors(model, data)
    else:
        check_count("steps", steps, 1)
        if np.ptp(equations.x, axis=1).any():
            raise InputError("The regressors vary over time, so give their future values as data.")
        layout, x = old, np.repeat(equations.x[:, -1:], steps, axis=1)
    periods = pd.Index(np.arange(1, x.shape[1] + 1), name="horizon")
    if isinstance(layout, TableLayout) and isinstance(old, TableLayout) and steps is None:
        periods = layout.grid.periods
        if system.lags:
            layout.require_after(old)

    def path(system: System, rng: np.random.Generator | None) -> FloatArray:
        inputs = system.mean_input(x)
        if rng is not None:
            inputs += np.sqrt(variances)[:, None] * rng.standard_normal(inputs.shape)
        return system.run(inputs, equations.y)

    table = intervals.table(pd.MultiIndex.from_product([equations.units, periods]), system, path)
    return table.drop(columns=["statistic", "p_value"])


def _new_regressors(model: "HSAR", data: Any) -> tuple[Layout, FloatArray]:
    old, equations = model._layout, model._equations
    if isinstance(old, TableLayout) and model._spec is not None:
        layout = TableLayout.of(data, old.unit, old.time, old.units, equations.presample > 0)
        return layout, layout.to_grid(model._spec.transform(layout.frame))
    x, k = float_array(data, "x"), equations.x.shape[2]
    x = x[..., None] if x.ndim == 2 else x
    if x.ndim != 3 or (len(x), x.shape[2]) != (equations.n, k) or x.shape[1] == 0:
        raise InputError(f"x must have the shape ({equations.n}, periods, {k}), not {x.shape}.")
    return old, x


def _new_response(
    model: "HSAR", layout: Layout, given: Any, shape: tuple[int, ...], context: Mapping[str, Any]
) -> FloatArray:
    if isinstance(layout, TableLayout):
        name = model.response
        left = f"`{name}`" if name in layout.frame else name
        return layout.to_grid(build_design(f"{left} ~ 1", layout.frame, context=context).y)
    if np.shape(given) != shape:
        raise InputError(f"This prediction needs the response: pass (y, x), with y of {shape}.")
    return float_array(given, "y")
