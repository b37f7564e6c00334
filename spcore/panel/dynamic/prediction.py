"""Paths of a dynamic panel: simulated responses, and forecasts."""

from typing import Any

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.checks import check_count
from spcore._base.tables import as_frame
from spcore._data import by_label
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import coefficient_table, fixed_seed, progress_bar
from spcore.inference.dynamics import future_regressors
from spcore.linalg.sparse.compressed import CompressedRows
from spcore.panel.dynamic.problem import DynamicProblem
from spcore.panel.dynamic.smoothing import Smoother, initial_prior
from spcore.panel.inputs import PanelInputs
from spcore.panel.prediction import draw_response
from spcore.panel.regression import column_blocks


def draw_path(
    problem: DynamicProblem,
    delta: FloatArray,
    sigma2: float,
    trend: FloatArray,
    rng: Seed,
    initial: FloatArray | None = None,
) -> FloatArray:
    """A response in all periods, which keeps the presample's `initial` values, or the data's."""
    initial = initial_prior(problem)[0] if initial is None else initial
    lag = problem.lag.at(problem.split(delta)[0])
    carried = lag.past_input(np.pad(initial, ((0, 0), (0, problem.periods))))
    later = draw_response(problem, delta, sigma2, trend[:, problem.presample :] + carried, rng)
    return np.hstack([initial, later])


def require_same_past(inputs: PanelInputs, data: Any) -> None:
    """Refuse a table with other responses, whose past a prediction would pass over."""
    spec, rows = inputs.design.spec, inputs.rows
    if spec is None or spec.response is None or rows.frame is None:
        return
    frame, names = as_frame(data), list(spec.response.table.columns)
    if not all(name in frame and name in rows.frame for name in names):
        return
    sides = (rows.frame, rows), (frame, rows.same_cells(frame))
    old, new = (table[names].iloc[at.grid.row[:, :-1].ravel()].to_numpy() for table, at in sides)
    known = ~(pd.isna(old) | pd.isna(new))
    if (old[known] != new[known]).any():
        raise InputError(
            "The new data change the response, but predictions are given the fitted past. Drop "
            "the response's column to change only the regressors, or use forecast or simulate."
        )


def forecast_table(
    inputs: PanelInputs,
    smoother: Smoother,
    covariance: FloatArray | None,
    data: Any,
    steps: int | None,
    time_effects: Any,
    draws: int,
    level: float,
    rng: Seed,
    progress: bool | None,
) -> pd.DataFrame:
    """The forecast by unit and period. Without a `covariance` its errors are NaN."""
    check_count("draws", draws, 0 if draws == 0 else 2)
    problem, rows, design = smoother.problem, inputs.rows, inputs.design
    _check_future(inputs, problem)
    periods, x = future_regressors(rows, design, data, steps, dynamic=True)
    x = design.with_lags(x, [CompressedRows.of(w).times for w in inputs.matrices.durbin])
    given = None if time_effects is None else _given_effects(time_effects, periods, problem)
    levels = _held_levels(problem, smoother.effects[:, None], given is not None)
    trend = x @ smoother.beta + levels + (0 if given is None else given)
    history = smoother.completed[:, -problem.presample :, None]
    path = smoother.lag.run(trend[..., None], history)
    errors = np.full(trend.shape, np.nan)
    if draws and covariance is not None and np.isfinite(covariance).all():
        whole, generator = np.hstack([history, path]), np.random.default_rng(fixed_seed(rng))
        terms = [term[:, problem.presample :] for term in problem.lag.lagged(whole)]
        slopes, squares = np.dstack([x, *terms]), np.zeros(trend.shape)
        blocks = list(column_blocks(draws, max(len(problem.data), trend.size)))
        for block in progress_bar(blocks, progress, label="Forecast"):
            misses = _misses(smoother, covariance, slopes, given is not None, generator, len(block))
            squares += np.einsum("itc,itc->it", misses, misses)
        errors = np.sqrt(squares / draws)
    unknown, order = problem.undetermined[:, -1:], rows.places[0]
    values, errors = (np.where(unknown, np.nan, a)[order] for a in (path[..., 0], errors))
    index = pd.MultiIndex.from_product([rows.units[order], periods])
    return coefficient_table(index, values, errors, level).drop(columns=["statistic", "p_value"])


def _check_future(inputs: PanelInputs, problem: DynamicProblem) -> None:
    """Refuse what the data's last periods do not carry into the next."""
    shape, effects = inputs.design.y.shape, problem.plain
    lasting: dict[str, list[Any]] = {
        "obs_weights": [] if inputs.obs_weights is None else [inputs.obs_weights],
        "absorb": [one.codes for one in inputs.absorb.sets] if inputs.absorb else [],
    }
    for name, columns in lasting.items():
        if any(np.ptp(values.reshape(shape), axis=1).any() for values in columns):
            raise InputError(
                f"The values of {name} change over time, so their future is unknown. To forecast, "
                "fit with one value for each unit."
            )
    if effects.time_count and not effects.identified[-1]:
        raise InputError(
            "One of the last periods has no response, which leaves the latest time effect open. "
            "End the data before it, and forecast from there."
        )


def _given_effects(values: Any, periods: pd.Index, problem: DynamicProblem) -> FloatArray:
    if not problem.plain.time_count:
        raise InputError("The model has no time effects: leave out time_effects.")
    effects = float_array(by_label(values, periods, "time_effects"), "time_effects")
    if effects.shape not in ((), periods.shape):
        raise InputError(
            f"time_effects must hold one value, or one for each of the {len(periods):,} periods "
            f"of the forecast, but has shape {effects.shape}."
        )
    return effects


def _held_levels(problem: DynamicProblem, free: FloatArray, timeless: bool) -> FloatArray:
    """Each unit's effects in the last period for columns of φ, if `timeless` without α."""
    effects = problem.plain
    levels = effects.dummies[problem.periods - 1 :: problem.periods] @ free
    return levels - effects.report(free)[-1] if timeless else levels


def _misses(
    smoother: Smoother,
    covariance: FloatArray,
    slopes: FloatArray,
    timeless: bool,
    rng: np.random.Generator,
    count: int,
) -> FloatArray:
    """Draws of the forecast's error, to first order in the parameters, as a path.

    `slopes` holds the derivatives of each period's right side in β and the lag coefficients.
    """
    problem, effects, gaps = smoother.problem, smoother.problem.plain, len(smoother.places)
    units, steps, used = slopes.shape
    scales = np.sqrt(np.abs(covariance.diagonal()))[:, None]
    values, vectors = np.linalg.eigh(covariance / scales / scales.T)
    root = scales * vectors * np.sqrt(np.maximum(values, 0))
    parameters = root @ rng.standard_normal((len(root), count))
    coefficients = smoother.noise(rng, count) + smoother.slopes @ parameters
    past = np.zeros((smoother.completed.size, count))
    past[smoother.places] = -coefficients[:gaps]
    shocks = np.sqrt(smoother.sigma2) * rng.standard_normal((units, steps, count))
    if problem.roots is not None:
        shocks /= problem.roots[:: problem.periods, None]
    inputs = smoother.error.solve(shocks) + slopes @ parameters[:used]
    inputs += _held_levels(problem, coefficients[gaps:], timeless)[:, None]
    if effects.time_count and not timeless:
        known = effects.identified[effects.unit_count :]
        changes = np.diff(effects.report(smoother.effects)[effects.unit_count :][known])
        spread = np.sqrt(np.mean(changes**2)) if len(changes) else np.nan
        inputs += spread * rng.standard_normal((steps, count)).cumsum(axis=0)
    return smoother.lag.run(inputs, past.reshape(units, -1, count)[:, -problem.presample :])
