"""Tables and columns of other libraries as pandas objects, with their index and names."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.checks import warn_about_data
from spcore._base.columns import from_arrow, from_polars, join_categoricals, library, plain_values
from spcore.exceptions import InputError

_DASK = ("dask", "dask_expr", "dask_geopandas")


def to_pandas(source: Any, name: str = "data") -> Any:
    """A polars, Arrow or Dask table or column, or a structured array, as a DataFrame or Series.

    Anything else is returned as it is. Columns keep their storage where pandas can hold it, so
    those that are never read cost next to nothing.
    """
    home = library(source)
    if home == "narwhals" and hasattr(source, "to_native"):
        return to_pandas(source.to_native(), name)
    if home == "polars":
        return _from_polars(source)
    if home == "pyarrow":
        return _from_arrow(source, name)
    if home in _DASK and hasattr(source, "partitions") and hasattr(source, "index"):
        return _from_dask(source)
    if isinstance(source, np.ndarray) and source.dtype.names and source.ndim == 1:
        return from_mapping({key: source[key] for key in source.dtype.names}, name)
    return source


def keep_index(source: Any) -> Any:
    """`to_pandas` for what carries a pandas index; what goes by position is returned as it is."""
    if library(source) == "pyarrow":
        metadata = getattr(getattr(source, "schema", None), "pandas_metadata", None) or {}
        if not all(map(_only_counts, metadata.get("index_columns", ()))):
            return to_pandas(source)
    return to_pandas(source) if library(source) in _DASK else source


def _only_counts(level: str | Mapping[str, Any]) -> bool:
    """Whether a level of the index in Arrow's pandas metadata is the default 0, 1, 2, ..."""
    if isinstance(level, str):
        return False
    return (level["name"], level["start"], level["step"]) == (None, 0, 1)


def plain_series(series: pd.Series) -> pd.Series:
    """The Series with `plain_values`."""
    stored = series.array
    values = plain_values(stored)
    return series if values is stored else _series(values, series.index, series.name)


def plain_axis(index: pd.Index) -> pd.Index:
    """The index with `plain_values` at every level."""
    if isinstance(index, pd.MultiIndex):
        stored = list(index.levels)
        levels = [plain_axis(level) for level in stored]
        same = all(new is old for new, old in zip(levels, stored, strict=True))
        return index if same else index.set_levels(levels)
    if isinstance(index.dtype, np.dtype):
        return index
    array = index.array
    values = plain_values(array)
    return index if values is array else pd.Index(values, name=index.name, tupleize_cols=False)


def _series(values: Any, index: pd.Index | None = None, name: Hashable = None) -> pd.Series:
    # Naming the type spares pandas a search through objects for text and dates.
    dtype = object if values.dtype == object else None
    return pd.Series(values, index, dtype, name, copy=False)


def assemble(columns: Sequence[Any], names: Any, index: pd.Index) -> pd.DataFrame:
    """A frame around the arrays, without a copy. The names may repeat."""
    rows = pd.RangeIndex(len(index))
    held = [_series(values, rows) if values.dtype == object else values for values in columns]
    frame = pd.DataFrame(dict(enumerate(held)), index=rows, copy=False)
    frame.index, frame.columns = index, names
    return frame


def from_mapping(columns: Mapping[Any, Any], name: str) -> pd.DataFrame:
    """A table from columns of any kind. Those with an index are aligned on it."""
    values = {key: _mapping_column(column) for key, column in columns.items()}
    indexes = [column.index for column in values.values() if isinstance(column, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        for key, column in values.items():
            if pd.api.types.is_list_like(column) and not isinstance(column, pd.Series | Mapping):
                raise InputError(
                    f"The Series in {name} have different indexes and {key!r} has none, so its "
                    "rows cannot be matched with theirs. Give all the columns one index."
                )
    try:
        return pd.DataFrame(values, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} does not form a table: {error}.") from None


def _mapping_column(column: Any) -> Any:
    if isinstance(column, np.ndarray):
        if column.ndim > 1:
            return column[:, 0] if column.shape[1:] == (1,) else list(column)
        if column.dtype.kind == "S":
            with suppress(UnicodeDecodeError):
                return column.astype(str)
        return column if column.dtype.isnative else plain_values(column)
    converted = to_pandas(column)
    if isinstance(converted, np.ndarray):
        return _mapping_column(converted)
    positional = library(column) in ("polars", "pyarrow") and isinstance(converted, pd.Series)
    return converted.array if positional else converted


def _from_polars(source: Any) -> Any:
    import polars as pl

    if isinstance(source, pl.Series):
        if source.dtype == pl.Array:
            return source.to_numpy()
        return plain_series(_series(from_polars(source), name=source.name or None))
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if not isinstance(source, pl.DataFrame):
        return source
    columns = [from_polars(series) for series in source.get_columns()]
    return assemble(columns, source.columns, pd.RangeIndex(source.height))


def arrow_column(column: Any, *, categorical: bool = False) -> Any:
    """`from_arrow`, with the refusal of a column put off until it is read."""
    try:
        return from_arrow(column, categorical=categorical)
    except InputError:
        return pd.arrays.ArrowExtensionArray(column)


def _from_arrow(source: Any, name: str) -> Any:
    import pyarrow as pa

    if isinstance(source, pa.Array | pa.ChunkedArray):
        return plain_series(_series(from_arrow(source)))
    if isinstance(source, pa.RecordBatchReader):
        source = source.read_all()
    elif hasattr(source, "to_table"):
        source = source.to_table()
    if not isinstance(source, pa.Table | pa.RecordBatch):
        return source
    metadata = source.schema.pandas_metadata or {}
    described = {entry.get("field_name"): entry for entry in metadata.get("columns", ())}
    fields = source.schema.names
    columns = [
        arrow_column(column, categorical=described.get(key, {}).get("pandas_type") == "categorical")
        for key, column in zip(fields, source.columns, strict=True)
    ]
    levels = []
    for level in metadata.get("index_columns", ()):
        if isinstance(level, dict):
            levels += _stored_range(level, source.num_rows, name)
        elif level in fields:
            values = plain_values(columns.pop(fields.index(level)))
            fields.remove(level)
            label = described[level]["name"]
            levels.append(pd.Index(values, name=label, tupleize_cols=False))
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else next(iter(levels), None)
    index = pd.RangeIndex(source.num_rows) if index is None else index
    return assemble(columns, _column_names(source.schema, fields, metadata), index)


def _stored_range(level: Mapping[str, Any], n: int, name: str) -> list[pd.Index]:
    """The index that pandas saved as a start and a step, if it can still belong to the rows."""
    index = pd.RangeIndex(level["start"], level["stop"], level["step"], name=level["name"])
    if len(index) != n:
        return []
    if not _only_counts(level):
        warn_about_data(
            f"The Arrow table in {name} holds its index only as the range {index.start} to "
            f"{index.stop - index.step}, which is right only if the rows were not sorted since it "
            "left pandas. Convert it with preserve_index=True, or keep the ids in a column."
        )
    return [index]


def _column_names(schema: Any, fields: list[str], metadata: Mapping[str, Any]) -> Any:
    """The names as pandas had them, since Arrow turns numbers and tuples into text."""
    axes = metadata.get("column_indexes", ())
    if len(axes) > 1 or any(axis["pandas_type"] != "unicode" for axis in axes):
        with suppress(ValueError, TypeError, KeyError, SyntaxError, NotImplementedError):
            names = schema.empty_table().to_pandas().columns
            if len(names) == len(fields):
                return names
    return fields


def _from_dask(source: Any) -> Any:
    """Partition by partition, since Dask lists unknown categories in the order it meets them."""
    import dask

    parts = dask.compute(*source.to_delayed())
    if isinstance(parts[0], pd.Index):
        return parts[0].append(list(parts[1:]))
    whole = pd.concat([part for part in parts if len(part)] or parts[:1])
    if isinstance(whole, pd.Series):
        return plain_series(_series(_joined(parts, whole), whole.index, whole.name))
    for j, dtype in enumerate(parts[0].dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            whole.isetitem(j, _joined([part.iloc[:, j] for part in parts], whole.iloc[:, j]))
    return whole


def _joined(pieces: Sequence[pd.Series], whole: pd.Series) -> Any:
    if all(isinstance(piece.dtype, pd.CategoricalDtype) for piece in pieces):
        return join_categoricals([piece.array for piece in pieces], keep_order=True)
    return whole.array
