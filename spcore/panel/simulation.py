"""A response drawn from given parameters and effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.identity import Identity, find_rows
from spcore._data import ArrayAxis, ValuesLike, by_label, parameter_vector
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.panel.dynamic.prediction import draw_path
from spcore.panel.dynamic.problem import DynamicProblem
from spcore.panel.inputs import PanelInputs
from spcore.panel.prediction import draw_response
from spcore.panel.problem import PanelProblem
from spcore.panel.random_effects.simulation import draw_effects, effects_by_cell


def simulated_response(
    inputs: PanelInputs,
    problem: PanelProblem,
    params: ValuesLike,
    unit_effects: ValuesLike | None,
    time_effects: ValuesLike | None,
    complete: bool,
    rng: Seed,
) -> pd.Series | FloatArray:
    """What `Panel.simulate` returns."""
    design, rows = inputs.design, inputs.rows
    values, k = parameter_vector(params, inputs.parameters.names), len(design.names)
    down, across = (rows.axes.rows, rows.axes.columns) if rows.axes else (None, None)
    units = _effect_values(unit_effects, rows.grid.units, down, "unit_effects")
    skipped, options, rng = problem.presample, inputs.options, np.random.default_rng(rng)
    periods = _effect_values(time_effects, rows.grid.periods, across, "time_effects", skipped)
    delta = values[k : -1 - options.random]
    if options.random and unit_effects is None:
        units = draw_effects(values[-2], len(units), rng)
    if isinstance(problem, DynamicProblem):
        trend = design.x @ values[:k] + units[:, None] + periods
        y = draw_path(problem, delta, values[-1], trend, rng)
    else:
        levels = effects_by_cell(problem, delta, units, options.filter_effects)
        y = draw_response(problem, delta, values[-1], design.x @ values[:k] + levels + periods, rng)
    shown = ~np.isnan(design.y) | bool(complete)
    return rows.to_rows(np.where(shown, y, np.nan), design.response or "y")


def _effect_values(
    values: Any, labels: pd.Index, axis: ArrayAxis | None, name: str, skipped: int = 0
) -> FloatArray:
    """One effect for each label: zeros, or from a Series or dict by label, or by position.

    Values by label may leave out the first `skipped`, whose effects go unused.
    """
    if values is None:
        return np.zeros(len(labels))
    if skipped and isinstance(values, Mapping | pd.Series) and len(values) < len(labels):
        return np.r_[np.zeros(skipped), _effect_values(values, labels[skipped:], None, name)]
    labelled = isinstance(values, Mapping | pd.Series)
    if axis is not None and isinstance(values, pd.Series):
        numbered = Identity.of_index(values.index).counts
        labelled = not numbered or find_rows(labels, values.index) is not None
    array = float_array(by_label(values, labels, name) if labelled else values, name)
    if array.shape != (len(labels),):
        raise InputError(f"{name} must hold {len(labels):,} values, but has shape {array.shape}.")
    return array if labelled or axis is None else axis.to_model(array)
