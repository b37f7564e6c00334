"""The spatial lag of a cross-section or of a long panel, in the caller's order."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.arrays import real_array
from spcore._base.containers import keep_index
from spcore._base.identity import Identity, find_rows, ids_named_by, index_of, match_rows
from spcore._base.labels import as_index, counted, describe_labels, factorize_labels, match_ids
from spcore._base.tables import as_frame, column
from spcore._memory import require_memory
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError


def spatial_lag(
    matrix: sparse.csr_array, units: Identity, values: Any, unit: Any, time: Any
) -> FloatArray | pd.Series | pd.DataFrame:
    """W·values within each period; see `Weights.lag`."""
    if time is not None and unit is None:
        raise InputError("time= needs unit=, which says whose each row is.")
    values = keep_index(values)
    names = [key for key in (unit, time) if key is not None and isinstance(key, Hashable)]
    if names and not isinstance(values, pd.Series):
        values = as_frame(values, "values")
    ids, periods = _key(values, unit, "unit"), _key(values, time, "time")
    if names and isinstance(values, pd.DataFrame):
        values = values.drop(columns=names, errors="ignore")
    array, index = real_array(values, "values"), index_of(values)
    if unit is None and isinstance(index, pd.MultiIndex) and _is_panel(index, units):
        ids, periods = _levels(index, units)
    if array.ndim not in (1, 2) or (periods is None and len(array) != len(units)):
        raise InputError(
            f"values must have {len(units):,} rows, but has shape {array.shape}. For a long "
            "panel, pass unit= and time=."
        )

    if ids is not None and periods is not None:
        cells = _cells(units, ids, periods)
    elif index is None and ids is None:
        return matrix @ array
    else:
        rows = Identity.of_positions(len(array)) if index is None else Identity.of_index(index)
        what = "the index of values" if ids is None else "unit"
        order = match_rows(units, rows, what=what, where="the weights", column=ids)
        cells = order, np.zeros_like(order)
    shape = (len(units), int(cells[1].max(initial=0)) + 1, *array.shape[1:])
    require_memory(16 * np.prod(shape, dtype=float), "this spatial lag", "Check unit= and time=.")
    grid = np.full(shape, np.nan)
    grid[cells] = array
    lagged = (matrix @ grid.reshape(len(grid), -1)).reshape(shape)[cells]
    if isinstance(values, pd.Series):
        return pd.Series(lagged, index, name=values.name)
    return lagged if index is None else pd.DataFrame(lagged, index, values.columns)


def _key(values: Any, key: Any, role: str) -> pd.Index | None:
    """Each row's unit or period, from the name of a column or level, or from one label a row."""
    if key is None:
        return None
    index = index_of(values)
    if isinstance(key, Hashable):
        frame = values if isinstance(values, pd.DataFrame) else pd.DataFrame(index=index)
        return pd.Index(column(frame, key, role))
    labels = as_index(key)
    if len(labels) != len(values):
        raise InputError(f"{role} has {counted(len(labels), 'label')} for {len(values):,} values.")
    if index is None or not isinstance(key, pd.Series):
        return labels
    sides = Identity.of_index(key.index), Identity.of_index(index)
    return labels[match_rows(*sides, what="values", where=f"those of {role}", strict=False)]


def _is_panel(index: pd.MultiIndex, units: Identity) -> bool:
    """Whether two levels mean unit and period, and not one id in two parts."""
    if index.nlevels != 2 or isinstance(units.labels[0], tuple):
        return False
    return units.labelled or len(index) != len(units)


def _levels(index: pd.MultiIndex, units: Identity) -> tuple[pd.Index, pd.Index]:
    """The level that holds the units' ids, and the other."""
    distinct = [index.unique(level) for level in (0, 1)]
    fitting = [
        level
        for level, names in enumerate(distinct)
        if any(find_rows(names, ids) is not None for ids in (units.labels, units.ids))
    ]
    if len(fitting) == 2:
        fitting = [level for level in fitting if len(distinct[level]) == len(units)]
    if len(fitting) != 1:
        raise InputError(
            "The index of values does not show which of its levels holds the weights' ids. Name "
            "the levels, and pass unit= and time=."
        )
    return index.get_level_values(fitting[0]), index.get_level_values(1 - fitting[0])


def _cells(units: Identity, ids: pd.Index, periods: pd.Index) -> tuple[IntArray, IntArray]:
    """Each row's position among the units, and a number for its period."""
    codes, names = factorize_labels(ids, "unit")
    known = ids_named_by(units, names, what="unit", where="the weights")
    rows = match_ids(names, known, what="unit")[codes]
    columns = factorize_labels(periods, "time")[0]
    if (repeated := pd.Index(columns * len(units) + rows).duplicated()).any():
        pairs = pd.MultiIndex.from_arrays([ids[repeated], periods[repeated]]).unique()
        raise InputError(
            f"The values repeat {counted(len(pairs), '(unit, period) pair')}: "
            f"{describe_labels(pairs)}. Each unit may have one row in each period."
        )
    return rows, columns
