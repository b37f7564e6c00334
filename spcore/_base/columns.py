"""One column from any library, in the pandas types that the rest of the package reads."""

from collections.abc import Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from spcore.exceptions import InputError

_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def library(value: Any) -> str:
    """The package that defines the type of `value`, found without importing it."""
    return type(value).__module__.partition(".")[0]


def plain_values(values: Any) -> Any:
    """A pandas or NumPy array in a type that does not depend on how it was stored.

    Numbers and Booleans are NumPy's, with NaN for a missing float. Integers and Booleans with
    missing values are nullable, which keeps large ids exact. Arrow's dictionaries are categoricals,
    and its dates and times are pandas' own. An array that needs no change is returned itself.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype):
        values = from_arrow(values.__arrow_array__())
        return _plain_arrow(values) if isinstance(values.dtype, pd.ArrowDtype) else values
    if isinstance(dtype, pd.SparseDtype):
        return plain_values(np.asarray(values))
    if isinstance(dtype, pd.CategoricalDtype):
        stored = dtype.categories.array
        levels = plain_values(stored)
        if levels is stored:
            return values
        return pd.Categorical.from_codes(values.codes, pd.Index(levels), dtype.ordered)
    if isinstance(values, _NULLABLE):
        if dtype.kind == "f":
            return values.to_numpy(dtype.numpy_dtype, na_value=np.nan)
        return values if values.isna().any() else values.to_numpy(dtype.numpy_dtype)
    if not isinstance(values, np.ndarray) and type(values) is not pd.arrays.NumpyExtensionArray:
        return values
    array = np.asarray(values)
    if not array.dtype.isnative:
        return array.astype(array.dtype.newbyteorder("="))
    if array.dtype == object and pd.api.types.infer_dtype(array) == "decimal":
        return _from_decimals(array)
    return values


def _from_decimals(decimals: np.ndarray) -> Any:
    """Integers if no value has decimal places, as with ids from a database, and else floats."""
    missing = pd.isna(decimals)
    if not all(
        value.is_finite() and value.as_tuple().exponent >= 0 for value in decimals[~missing]
    ):
        return np.where(missing, np.nan, decimals).astype(np.float64)
    whole = [
        None if absent else int(value) for value, absent in zip(decimals, missing, strict=True)
    ]
    return _from_integers(whole)


def _from_integers(whole: list[int | None]) -> Any:
    if all(value is None or abs(value) < 2**63 for value in whole):
        return plain_values(pd.array(whole, dtype="Int64"))
    return np.array(whole, dtype=object)


def from_arrow(column: Any, *, categorical: bool = False) -> Any:
    """An Arrow array as one that pandas can index, sharing its memory where possible.

    `categorical` says that a dictionary's order was chosen, and is not merely an encoding.
    """
    import pyarrow as pa

    column = pa.chunked_array([column]) if isinstance(column, pa.Array) else column
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _from_dictionary(column, categorical)
    if getattr(kind, "extension_name", "").startswith("pandas."):
        return column.to_pandas().array
    if has_views(kind):
        column = column.cast(_without_views(kind))
    elif pa.types.is_run_end_encoded(kind):
        import pyarrow.compute as pc

        return from_arrow(pc.run_end_decode(column))
    elif column.num_chunks == 1 and column.null_count == 0 and _is_number(kind):
        return column.to_numpy()
    return pd.arrays.ArrowExtensionArray(column)


def has_views(kind: Any) -> bool:
    """Whether an Arrow type holds views of text or bytes, among whose rows Arrow cannot select."""
    return "string_view" in str(kind) or "binary_view" in str(kind)


def _without_views(kind: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.large_list(_without_views(kind.value_type))
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def _is_number(kind: Any) -> bool:
    import pyarrow as pa

    return pa.types.is_integer(kind) or pa.types.is_floating(kind)


def _plain_arrow(values: Any) -> Any:
    import pyarrow as pa

    column = values.__arrow_array__()
    kind = column.type
    if pa.types.is_decimal(kind):
        # Through text, since Arrow's own cast to floats is not correctly rounded.
        if kind.scale > 0:
            return column.cast(pa.string()).cast(pa.float64()).to_numpy()
        return _from_decimals(column.to_numpy())
    if column.null_count and (pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        missing = column.is_null().to_numpy()
        if pa.types.is_boolean(kind):
            return pd.arrays.BooleanArray(column.fill_null(False).to_numpy(), missing)
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), missing)
    if _is_number(kind) or pa.types.is_boolean(kind):
        return column.to_numpy()
    return column.to_pandas(date_as_object=False).array


def _from_dictionary(column: Any, categorical: bool) -> pd.Categorical:
    import pyarrow as pa

    ordered, parts = column.type.ordered, []
    for chunk in column.chunks or [pa.array([], column.type)]:
        # A dictionary may hold nulls and repeats, which categories may not.
        entries = pd.Index(plain_values(from_arrow(chunk.dictionary)), tupleize_cols=False)
        numbers, levels = entries.factorize()
        codes = np.append(numbers, -1)[chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        parts.append(pd.Categorical.from_codes(codes, levels, ordered))
    return join_categoricals(parts, keep_order=categorical)


def join_categoricals(parts: Sequence[pd.Categorical], *, keep_order: bool) -> pd.Categorical:
    """The pieces of one column, end to end, with categories that no order of the rows affects.

    Unordered categories are sorted, unless `keep_order` is set and all pieces list the same.
    """
    lists = [part.categories for part in parts if len(part.categories)] or [parts[0].categories]
    levels, ordered = lists[0], bool(parts[0].ordered)
    agree = all(levels.equals(other) for other in lists)
    if not agree:
        levels = levels.append(lists[1:]).unique()
    if ordered and not agree:
        levels = levels[_common_order([levels.get_indexer(other) for other in lists])]
    elif not (ordered or (keep_order and agree)):
        with suppress(TypeError):
            levels = levels.sort_values()
    codes = [np.append(levels.get_indexer(part.categories), -1)[part.codes] for part in parts]
    return pd.Categorical.from_codes(np.concatenate(codes), levels, ordered)


def _common_order(chains: list[np.ndarray]) -> list[int]:
    """The one order of the levels that every chain follows."""
    sorter: TopologicalSorter[int] = TopologicalSorter()
    steps = {step for chain in chains for step in pairwise(chain.tolist())}
    for chain in chains:
        sorter.add(int(chain[0]))
    for earlier, later in steps:
        sorter.add(later, earlier)
    with suppress(CycleError):
        order = list(sorter.static_order())
        if steps.issuperset(pairwise(order)):
            return order
    raise InputError(
        "The chunks of an ordered column list different categories, which fix no single order. "
        "Give them all the same categories."
    )


def from_polars(series: Any) -> Any:
    """A polars Series as an array for pandas, with or without pyarrow."""
    import polars as pl

    dtype = series.dtype
    if dtype == pl.Enum:
        codes = series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if dtype == pl.Categorical:
        # Its categories are listed as they were first met, even in other tables.
        series = series.cast(pl.String)
    if dtype.is_integer() and str(dtype).endswith("128"):
        return _from_integers(series.to_list())
    if dtype == pl.Datetime and dtype.time_zone:
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    whole = (dtype.is_integer() or dtype == pl.Boolean) and series.null_count() == 0
    if whole or dtype.is_float() or dtype in (pl.Datetime, pl.Duration):
        return series.to_numpy()
    if dtype != pl.Object and find_spec("pyarrow"):
        # Arrow has no type for some nested columns.
        with suppress(ValueError, NotImplementedError):
            return from_arrow(series.to_arrow())
    if dtype == pl.Date:
        return series.to_numpy().astype("datetime64[ms]")
    if dtype.is_integer() or dtype == pl.Boolean:
        return pd.array(series.to_list(), dtype=str(dtype).replace("Boolean", "boolean"))
    return np.fromiter(series.to_list(), dtype=object, count=len(series))
