"""Tables of every kind as pandas frames. Edge lists and models' data both come in here."""

from collections.abc import Hashable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.columns import has_views
from spcore._base.containers import arrow_column, from_mapping, plain_axis, plain_series, to_pandas
from spcore._base.labels import describe_labels
from spcore.exceptions import InputError


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A table of any library, or a mapping of columns, as a DataFrame. Read it through `column`.

    Its memory may be the caller's, so treat the result as read-only.
    """
    frame = from_mapping(data, name) if isinstance(data, Mapping) else to_pandas(data, name)
    if not isinstance(frame, pd.DataFrame):
        frame = _from_other_library(frame, name)
    if type(frame) is not pd.DataFrame:
        frame = pd.DataFrame(frame, copy=False)
    index = plain_axis(frame.index)
    encoded = [j for j, dtype in enumerate(frame.dtypes) if _is_encoded(dtype)]
    if encoded or index is not frame.index:
        frame = frame.copy(deep=False)
        frame.index = index
        for j in encoded:
            frame.isetitem(j, arrow_column(frame.iloc[:, j].array.__arrow_array__()))
    return frame


def _is_encoded(dtype: Any) -> bool:
    """Whether this is an Arrow type whose rows pandas cannot select, or not without recoding."""
    if not isinstance(dtype, pd.ArrowDtype):
        return False
    kind = dtype.pyarrow_dtype
    return has_views(kind) or str(kind).startswith(("dictionary", "run_end_encoded"))


def _from_other_library(data: Any, name: str) -> pd.DataFrame:
    import narwhals as nw

    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame):
        raise TypeError(
            f"{name} must be a pandas, polars or Arrow table, not {type(data).__name__}."
        )
    frame = to_pandas(table, name)
    return frame if isinstance(frame, pd.DataFrame) else table.to_pandas()


def column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """The column or index level called `name`, which the argument `role` asked for.

    Its values are those of `plain_values`, whatever their storage in the table.
    """
    if not isinstance(name, Hashable):
        raise TypeError(f"{role} must be the name of a column, not a {type(name).__name__}.")
    if name in frame.columns:
        values = frame[name]
        if isinstance(values, pd.DataFrame) and values.shape[1] > 1:
            raise InputError(f"{role}={name!r} is ambiguous: several columns have that name.")
        values = values.iloc[:, 0].rename(name) if values.ndim == 2 else values
    elif name is not None and name in frame.index.names:
        if frame.index.names.count(name) > 1:
            raise InputError(f"{role}={name!r} is ambiguous: several index levels have that name.")
        level = frame.index.get_level_values(frame.index.names.index(name))
        values = pd.Series(level, index=frame.index, copy=False)
    else:
        raise InputError(
            f"{role}={name!r} is not a column of the table. {suggest(name, frame.columns)}"
        )
    try:
        return plain_series(values)
    except InputError as error:
        raise InputError(f"{role}={name!r}: {error}") from None


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that could be labels or numbers, safe from the caller's later changes."""
    kept = [j for j, dtype in enumerate(frame.dtypes) if _is_plain(frame, j, dtype)]
    if len(kept) < frame.shape[1]:
        frame = frame.iloc[:, kept]
    # From pandas 3, whichever side changes a shallow copy gets memory of its own.
    return frame.copy(deep=pd.__version__.startswith("2."))


def _is_plain(frame: pd.DataFrame, position: int, dtype: Any) -> bool:
    if dtype == np.dtype(object):
        return all(map(pd.api.types.is_scalar, frame.iloc[:1, position]))
    return dtype.name != "geometry"


def suggest(name: Any, known: Any) -> str:
    """A sentence that offers the closest of the `known` names, or else lists them."""
    spellings = {str(option).casefold(): option for option in known}
    close = get_close_matches(str(name).casefold(), spellings, n=1)
    if close:
        return f"Did you mean {spellings[close[0]]!r}?"
    return f"The names available are {describe_labels(known, limit=12)}."
