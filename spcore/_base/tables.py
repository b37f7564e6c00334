"""Tables of every kind as pandas frames. Edge lists and models' data both come in here."""

from collections.abc import Hashable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.labels import describe_labels
from spcore.exceptions import InputError


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas, GeoPandas, polars or Arrow table, or a mapping of columns, as a plain DataFrame.

    A pandas frame is not copied, so treat the result as read-only.
    """
    if isinstance(data, pd.DataFrame):
        return data if type(data) is pd.DataFrame else pd.DataFrame(data, copy=False)
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except ValueError as error:
            raise InputError(f"{name} does not form a table: {error}.") from None

    import narwhals as nw

    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame):
        raise TypeError(
            f"{name} must be a pandas, polars or Arrow table, not {type(data).__name__}."
        )
    # Column by column, since polars' own conversion needs pyarrow.
    return pd.DataFrame({key: _pandas_column(table[key]) for key in table.columns}, copy=False)


def _pandas_column(series: Any) -> Any:
    import narwhals as nw

    if series.dtype == nw.Enum:
        return pd.Categorical(series.to_list(), series.cat.get_categories().to_list(), ordered=True)
    if series.dtype == nw.Categorical:
        series = series.cast(nw.String)
    values = series.to_numpy()
    return values if values.ndim == 1 else list(values)


def column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """The column or index level called `name`, which the argument `role` asked for."""
    if not isinstance(name, Hashable):
        raise TypeError(f"{role} must be the name of a column, not a {type(name).__name__}.")
    if name in frame.columns:
        values = frame[name]
        if isinstance(values, pd.DataFrame):
            raise InputError(f"{role}={name!r} is ambiguous: several columns have that name.")
        return values
    if name is not None and name in frame.index.names:
        level = frame.index.get_level_values(frame.index.names.index(name))
        return pd.Series(level, index=frame.index, copy=False)
    raise InputError(
        f"{role}={name!r} is not a column of the table. {suggest(name, frame.columns)}"
    )


def suggest(name: Any, known: Any) -> str:
    """A sentence that offers the closest of the `known` names, or else lists them."""
    spellings = {str(option).casefold(): option for option in known}
    close = get_close_matches(str(name).casefold(), spellings, n=1)
    if close:
        return f"Did you mean {spellings[close[0]]!r}?"
    return f"The names available are {describe_labels(known, limit=12)}."
