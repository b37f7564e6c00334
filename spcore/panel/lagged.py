"""Regressors that are the response, or its spatial lag, shifted in time by hand."""

import numpy as np

from spcore._typing import FloatArray
from spcore.exceptions import DataWarning, InputError
from spcore.inference import Notice
from spcore.linalg.sparse.compressed import CompressedRows
from spcore.panel.inputs import PanelInputs

_ORDERS = (0, 1, 2, 3, 4, 12)
# A copy shows in any few units.
_UNITS = 40
_FEWEST_CELLS = 8
# The share of variation that a copy leaves unexplained: rounding in a file, but not a good proxy.
_COPY = 1e-5


def lagged_response_notices(inputs: PanelInputs) -> tuple[Notice, ...]:
    """The flag "lagged_response", for an exogenous regressor that is linear in a past y or Wy.

    One that repeats a time lag of the model is refused.
    """
    design, found = inputs.design, []
    instrumented = design.instruments.endogenous if design.instruments else ()
    columns = [j for j in range(len(design.names) - len(design.durbin)) if j not in instrumented]
    if not columns:
        return ()
    matrices = {id(matrix): matrix for group in inputs.matrices for matrix in group}
    sources = [design.y, *(CompressedRows.of(w).times(design.y) for w in matrices.values())]
    lags, own = inputs.options.lags, {id(matrix) for matrix in inputs.matrices.lag}
    modelled = [lags.own, *(lags.spatial if key in own else () for key in matrices)]
    for spatial, values in enumerate(sources):
        units = np.argsort(np.isnan(values).sum(axis=1), kind="stable")[:_UNITS]
        x = np.where(
            inputs.rows.grid.row[units, :, None] < 0, np.nan, design.x[units][..., columns]
        )
        for order in _ORDERS[not spatial :]:
            if order < x.shape[1]:
                copies = _copies(x[:, order:], values[units, : x.shape[1] - order])
                if copies.any() and order in modelled[spatial]:
                    raise InputError(
                        f"{design.names[columns[copies.argmax()]]!r} repeats one of the model's "
                        "own time lags. Drop it from the regressors."
                    )
                found += [(columns[j], bool(spatial), order) for j in np.flatnonzero(copies)]
    first = {column: (spatial, order) for column, spatial, order in reversed(found)}
    return tuple(_notice(design.names[j], *first[j]) for j in sorted(first))


def _copies(x: FloatArray, y: FloatArray) -> np.ndarray:
    """Which of the (units, periods, k) regressors are linear in y, where both are known."""
    both = np.dstack([y, x])
    known = np.isnan(both).sum(axis=2, keepdims=True) == 0
    both = np.where(known, both, 0)
    # Levels that differ by unit, or a shared trend, would make unrelated series look alike.
    for axis in (1, 0) if both.shape[1] > 1 else (0,):
        means = both.sum(axis, keepdims=True) / np.maximum(known.sum(axis, keepdims=True), 1)
        both = known * (both - means)
    rows = both.reshape(-1, both.shape[2])
    squares = np.einsum("ij,ij->j", rows, rows)
    spare = known.sum() - known.any(axis=0).sum() - known.any(axis=1).sum() * (both.shape[1] > 1)
    alike = (rows[:, 0] @ rows[:, 1:]) ** 2 > (1 - _COPY) * squares[0] * squares[1:]
    return alike & (spare >= _FEWEST_CELLS)


def _notice(name: str, spatial: bool, order: int) -> Notice:
    what = "the response's spatial lag" if spatial else "the response"
    if order == 0:
        remedy = "and give the weights as lag="
    else:
        what += f" {order} period{'s' * (order > 1)} back"
        argument = "space_time_lags" if spatial else "time_lags"
        remedy = f"keep the first periods, and pass {argument}={1 if order == 1 else [order]}"
    message = (
        f"{name!r} is {what}, but counts as an exogenous regressor. That biases the estimates "
        f"{'beside unit effects' if order else 'of any model'}, and its feedback is missing from "
        f"the impacts. Drop it from the regressors, {remedy}."
    )
    return Notice("lagged_response", message, DataWarning)
