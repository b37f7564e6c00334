"""Whatever holds numbers, as float64 arrays."""

from typing import Any

import numpy as np
import pandas as pd

from spcore._base.containers import plain_series, to_pandas
from spcore._base.labels import counted, describe_labels
from spcore._typing import FloatArray
from spcore.exceptions import InputError


def real_array(source: Any, what: str) -> FloatArray:
    """`source` as float64, with NaN for whatever is marked missing. It may share memory."""
    source = to_pandas(source, what)
    try:
        if isinstance(source, pd.DataFrame):
            return _real_table(source)
        if isinstance(source, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
            flat = source.to_flat_index() if isinstance(source, pd.MultiIndex) else source
            return _real_column(pd.Series(flat, copy=False))
        values = np.asarray(source)
        if values.dtype.kind in "biufO":
            values = values.astype(np.float64, copy=False)
            return np.where(source.mask, np.nan, values) if np.ma.is_masked(source) else values
        found = "text" if values.dtype.kind in "SUT" else values.dtype
        raise TypeError(f"found {found}")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold real numbers ({error}).") from None


def _real_table(table: pd.DataFrame) -> FloatArray:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in table.dtypes):
        return table.to_numpy(dtype=np.float64)
    return np.column_stack([_real_column(series) for _, series in table.items()])


def _real_column(series: pd.Series) -> FloatArray:
    series = plain_series(series)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = series.array.remove_unused_categories()
        return np.append(_real_column(pd.Series(levels.categories)), np.nan)[levels.codes]
    if dtype.kind in "cmM":
        raise TypeError(f"found {dtype}")
    if dtype.kind not in "biuf":
        return series.to_numpy(dtype=object, na_value=np.nan).astype(np.float64)
    return series.to_numpy(dtype=np.float64, na_value=np.nan)


def float_array(values: Any, name: str, *, allow_nan: bool = False) -> FloatArray:
    """A private, writable, C-ordered float64 copy of `values`, which must be finite."""
    array = np.array(real_array(values, name), order="C")
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        cells = np.argwhere(np.atleast_1d(bad))
        where = cells[:, 0] if array.ndim <= 1 else pd.MultiIndex.from_arrays(cells.T)
        raise InputError(
            f"{name} is {'infinite' if allow_nan else 'NaN or infinite'} at "
            f"{counted(len(cells), 'position')}: {describe_labels(where)}."
        )
    return array
