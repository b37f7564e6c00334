"""The columns that a formula reads: in a few plain types, and in new data as in the fit."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.labels import counted, describe_labels
from spcore._base.tables import column
from spcore._data.formula.expression import written_as
from spcore._data.formula.vocabulary import unknown_variable
from spcore._typing import BoolArray
from spcore.exceptions import InputError

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def _keys(frame: pd.DataFrame, name: str) -> list[Hashable]:
    """The columns, or else the index levels, that are spelt `name`: 2020 is found as `2020`."""
    if frame.columns.inferred_type == "string" and frame.columns.is_unique:
        found: list[Hashable] = [name] * (name in frame.columns)
    else:
        found = [key for key in frame.columns.tolist() if written_as(key) == name]
    if not found and frame.columns.nlevels > 1 and name in frame.columns:
        return [name]
    return found or [key for key in frame.index.names if key is not None and str(key) == name]


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether a formula can read `name` from the frame."""
    return bool(_keys(frame, name))


def read_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """A plain copy of the column or index level that a formula calls `name`."""
    keys = _keys(frame, name)
    if not keys:
        raise unknown_variable(name, frame.columns)
    if len(keys) > 1:
        raise InputError(
            f"{name!r} in the formula is ambiguous: several columns have that name. Rename them."
        )
    return plain_column(column(frame, keys[0], "variable")).rename(name)


def plain_column(series: pd.Series) -> pd.Series:
    """A copy with numbers in NumPy's widest types, NaN for missing ones, and text as objects."""
    values = _plain_values(series)
    return pd.Series(values, index=series.index, dtype=values.dtype, copy=False)


def _plain_values(series: pd.Series) -> Any:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array.remove_unused_categories()
    if dtype.kind in "cmM" or isinstance(dtype, pd.PeriodDtype):
        return series.array.copy()
    if dtype.kind not in "biuf":
        values = series.to_numpy(dtype=object, na_value=None, copy=True)
        if pd.api.types.infer_dtype(values) not in _NUMBER_KINDS:
            return values
        series = pd.Series(values, copy=False).infer_objects()
    if series.dtype.kind not in "biu" or series.hasnans:
        return np.array(series.to_numpy(dtype=np.float64, na_value=np.nan))
    if series.dtype.kind == "b":
        return np.array(series, dtype=bool)
    signed = series.dtype.kind == "i" or int(series.max()) <= np.iinfo(np.int64).max
    return np.array(series, dtype=np.int64 if signed else np.uint64)


def like(new: pd.Series, fitted: pd.Series) -> pd.Series:
    """A plain column of new data in the type of the fitted one, wherever no value changes."""
    dtype, name = fitted.dtype, fitted.name
    if isinstance(dtype, pd.CategoricalDtype):
        return _like_categories(new, dtype, name)
    if isinstance(new.dtype, pd.CategoricalDtype):
        new = plain_column(new.astype(object))
    if new.dtype == dtype:
        return new
    if pd.api.types.is_object_dtype(dtype):
        return _respelt(new, fitted.dropna().unique())
    try:
        if dtype.kind in "biuf" and new.dtype.kind in "biufO":
            numbers = plain_column(pd.to_numeric(new))
            if dtype.kind == "f" or numbers.hasnans:
                return numbers.astype(np.float64)
            with np.errstate(invalid="ignore"):
                cast = numbers.to_numpy().astype(dtype)
            return pd.Series(cast, new.index) if (cast == numbers).all() else numbers
        if dtype.kind not in "biuf" and new.dtype.kind not in "biuf":
            return new.astype(dtype)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name!r} held values such as {describe_labels(fitted.dropna().unique()[:2])} in the fit, "
        f"but the new data have {describe_labels(new.dropna().unique())}. Convert the column."
    )


def _like_categories(new: pd.Series, dtype: pd.CategoricalDtype, name: Hashable) -> pd.Series:
    values, known = _respelt(new, dtype.categories), set(dtype.categories)
    extra = [value for value in values.dropna().unique() if value not in known]
    if extra and dtype.ordered:
        raise unseen_error(str(name), extra, dtype.categories)
    if extra:
        dtype = pd.CategoricalDtype([*dtype.categories, *extra])
    codes = pd.Index(dtype.categories, dtype=object).get_indexer(pd.Index(values, dtype=object))
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), new.index)


def _respelt(new: pd.Series, levels: Sequence[Any]) -> pd.Series:
    """Each value as the level that it equals, or else as the one that is spelt like it."""
    equal = {level: level for level in levels}
    spelt = {_spelling(level): level for level in levels}
    codes, found = pd.factorize(new)
    values = np.full(len(found) + 1, None)
    for code, value in enumerate(found):
        values[code] = equal.get(value, spelt.get(_spelling(value), value))
    return pd.Series(values[codes], new.index, dtype=object)


def _spelling(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def unseen_error(name: str, unseen: Sequence[Any], levels: Sequence[Any]) -> InputError:
    """The error for categories that have no coefficient."""
    return InputError(
        f"{name!r} has categories that the fit did not see: {describe_labels(unseen)}. "
        f"It knows {describe_labels(levels, 12)}."
    )


def check_plain_term(name: str, values: pd.Series) -> None:
    """Refuse a variable that stands alone but holds dates, or numbers stored as text."""
    if values.dtype.kind in "biufc":
        return
    if values.dtype.kind in "mM" or pd.api.types.infer_dtype(values) == "date":
        raise InputError(f"{name!r} holds dates: make them numbers, or use C({name}).")
    levels = pd.Series(values.unique(), dtype=object).dropna()
    if len(levels) < 10 or isinstance(values.dtype, pd.CategoricalDtype):
        return
    # Text that is mostly numbers is no category, unless it is a short list of pure codes.
    text = levels.astype(str)
    numeric = pd.to_numeric(text.str.replace(r"[\s,$€£%]", "", regex=True), errors="coerce").notna()
    if numeric.mean() > 0.8 and (len(levels) >= len(values) / 4 or not text.str.isdigit().all()):
        examples = [*levels[numeric][:2], *levels[~numeric][:2]]
        raise InputError(
            f"{name!r} holds numbers stored as text, such as {describe_labels(examples)}. "
            f"Convert it with pandas.to_numeric, or write C({name}) if these are categories."
        )


def bad_rows_error(term: str, bad: BoolArray, sources: pd.DataFrame) -> InputError:
    """The error for a term that is not finite, blaming a missing source value if there is one."""
    subject = f"{term!r} is NaN or infinite"
    for name, values in sources.items():
        missing = values.isna().to_numpy() & bad
        if missing.any():
            subject, bad = f"{name!r} is missing (NaN)", missing
            break
    return InputError(
        f"{subject} in {counted(int(bad.sum()), 'row')}: {describe_labels(sources.index[bad])}. "
        "No row is dropped for you, since that would change its neighbours' spatial lags: fill "
        "the values in, or remove those units from both the data and the weights."
    )
