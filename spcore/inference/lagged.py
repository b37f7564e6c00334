"""Regressors that are the response, or its spatial lag, shifted in time by hand."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from spcore._data import Design
from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import DataWarning, InputError
from spcore.inference.dynamics import TimeLags
from spcore.inference.notices import Notice
from spcore.linalg.sparse.compressed import CompressedRows

_ORDERS = (0, 1, 2, 3, 4, 12)
# A copy shows in any few units.
_CELLS, _FEWEST_UNITS = 400, 5
_FEWEST_CELLS = 8
_FEWEST_VALUES = 20
# The share of variation that a copy leaves unexplained: rounding in a file, but not a good proxy.
_COPY = 1e-5


def lagged_response_notices(
    design: Design,
    present: BoolArray,
    lags: TimeLags,
    lag: Sequence[sparse.csr_array],
    others: Sequence[sparse.csr_array] = (),
) -> tuple[Notice, ...]:
    """The flag "lagged_response", for an exogenous regressor that is linear in a past y or Wy.

    At one period back, a logarithm or a product with a dummy counts too. One that repeats a time
    lag of the model is refused. `design` lies on the grid, and W is any of `lag` and `others`.
    """
    found: list[tuple[int, bool, int | None]] = []
    instrumented = design.instruments.endogenous if design.instruments else ()
    columns = [j for j in range(len(design.names) - len(design.durbin)) if j not in instrumented]
    if not columns:
        return ()
    matrices = {id(matrix): matrix for matrix in (*lag, *others)}
    sources = [design.y, *(CompressedRows.of(w).times(design.y) for w in matrices.values())]
    own, count = {id(matrix) for matrix in lag}, max(_CELLS // present.shape[1], _FEWEST_UNITS)
    modelled = [lags.own, *(lags.spatial if key in own else () for key in matrices)]
    for spatial, values in enumerate(sources):
        units = np.argsort(np.isnan(values).sum(axis=1), kind="stable")[:count]
        x = np.where(present[units, :, None], design.x[units][..., columns], np.nan)
        for order in _ORDERS[not spatial :]:
            if order < x.shape[1]:
                pair = x[:, order:], values[units, : x.shape[1] - order]
                copies = _copies(*pair)
                if copies.any() and order in modelled[spatial]:
                    raise InputError(
                        f"{design.names[columns[copies.argmax()]]!r} repeats one of the model's "
                        "own time lags. Drop it from the regressors."
                    )
                if order == 1 and order not in modelled[spatial]:
                    copies |= _disguised(*pair)
                found += [(columns[j], bool(spatial), order) for j in np.flatnonzero(copies)]
        if not spatial and x.shape[1] > 1:
            # A response that is a change, on the level from which it starts.
            levels = _copies(np.diff(x, axis=1), values[units, :-1])
            found += [(columns[j], False, None) for j in np.flatnonzero(levels)]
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


def _disguised(x: FloatArray, y: FloatArray) -> np.ndarray:
    """Which regressors, where they are not zero, are a monotone function of y, such as its log."""
    found = np.zeros(x.shape[2], dtype=bool)
    for j, column in enumerate(x.reshape(y.size, -1).T):
        used = np.isfinite(column + y.ravel()) & (column != 0)
        if min(len(np.unique(column[used])), len(np.unique(y.ravel()[used]))) >= _FEWEST_VALUES:
            steps = np.diff(column[used][np.argsort(y.ravel()[used])])
            found[j] = (steps >= 0).all() or (steps <= 0).all()
    return found


def _notice(name: str, spatial: bool, order: int | None) -> Notice:
    what = "the response's spatial lag" if spatial else "the response"
    if order is None:
        what = "the level from which the response's change starts"
        remedy = "take the new level as the response, and pass time_lags=1"
    elif order == 0:
        remedy = "and give the weights as lag="
    else:
        what += f" {order} period{'s' * (order > 1)} back"
        argument = "space_time_lags" if spatial else "time_lags"
        remedy = f"keep the first periods, and pass {argument}={1 if order == 1 else [order]}"
    message = (
        f"{name!r} is {what}, but counts as an exogenous regressor. That biases the estimates "
        f"{'of any model' if order == 0 else 'beside unit effects'}, and its feedback is missing "
        f"from the impacts. Drop it from the regressors, {remedy}."
    )
    return Notice("lagged_response", message, DataWarning)
