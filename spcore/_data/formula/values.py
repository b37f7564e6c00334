"""What an expression returns, as numbers or as categories, and the categories' coding."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.labels import describe_labels
from spcore._data.formula.columns import plain_column, unseen_error
from spcore._data.formula.scope import is_reordering
from spcore._data.formula.vocabulary import known_names
from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import InputError

Values: TypeAlias = FloatArray | pd.Categorical


def metadata(result: Any) -> Any:
    """What a formulaic transform said about its result, or else the defaults."""
    from formulaic.materializers.types import FactorValues

    return FactorValues(result).__formulaic_metadata__


def as_values(result: Any, text: str, rows: pd.Index) -> tuple[Values, list[Hashable]]:
    """The result as categories or as floats, and the keys of its columns, if several."""
    from formulaic.utils.cast import as_columns

    bare = getattr(result, "__wrapped__", result)
    if metadata(result).kind.value == "categorical":
        return pd.Categorical(_vector(bare, text, rows)).remove_unused_categories(), []
    if not isinstance(bare, dict) and getattr(bare, "ndim", 1) < 2:
        vector = _vector(bare, text, rows)
        if vector.dtype.kind not in "biufcmM":
            vector = plain_column(vector)
        if vector.dtype.kind not in "biufcmM":
            return pd.Categorical(vector), []
        return _floats(vector, text)[:, None], []
    columns = {key: part for key, part in as_columns(result).items() if str(key)[:2] != "__"}
    block = np.empty((len(columns), len(rows)))
    for row, part in zip(block, columns.values(), strict=True):
        row[:] = _floats(_vector(getattr(part, "__wrapped__", part), text, rows), text)
    return block.T, list(columns)


def _vector(value: Any, text: str, rows: pd.Index) -> pd.Series:
    if np.ndim(value) != 1 or len(value) != len(rows):
        raise InputError(
            f"{text!r} must have one value for each of the {len(rows):,} rows, but "
            f"has {f'the shape {np.shape(value)}' if np.ndim(value) else 'only one'}."
        )
    if not isinstance(value, pd.Series):
        return pd.Series(value, copy=False)
    if value.index.equals(rows) or value.index.equals(pd.RangeIndex(len(rows))):
        return value
    if is_reordering(value, rows):
        return value.reindex(rows)
    raise InputError(
        f"{text!r} has the labels {describe_labels(value.index)}, which are not those of the rows. "
        "Add it to the data as a column."
    )


def _floats(vector: pd.Series, text: str) -> FloatArray:
    if vector.dtype.kind in "biuf":
        return np.asarray(vector.to_numpy(dtype=np.float64, na_value=np.nan))
    if (plain := plain_column(vector)).dtype.kind in "biuf":
        return _floats(plain, text)
    raise InputError(
        f"The values of {text!r} are not real numbers. Convert dates and text to numbers, or mark "
        "them as categories with C(...)."
    )


def undefined(values: Values) -> BoolArray:
    """The rows that are missing or infinite."""
    if isinstance(values, pd.Categorical):
        return np.asarray(values.isna())
    finite = np.isfinite(values)
    return np.zeros(len(values), dtype=bool) if finite.all() else np.asarray(~finite.all(axis=1))


def same_values(first: Values, second: Values) -> bool:
    """Whether two results are equal but for rounding."""
    if type(first) is not type(second) or first.shape != second.shape:
        return False
    if isinstance(first, pd.Categorical):
        return bool(pd.Series(first, dtype=object).equals(pd.Series(second, dtype=object)))
    sizes = np.abs(first[np.isfinite(first)])
    noise = 1e-13 * np.median(sizes) if sizes.size else 0.0
    return bool(np.allclose(first, second, rtol=1e-10, atol=noise, equal_nan=True))


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns that a factor becomes. For categories, `matrix` has a row for each level."""

    names: tuple[str, ...]
    matrix: sparse.csr_array | None = None
    kept: tuple[int, ...] | None = None


def number_codings(result: Any, text: str, keys: list[Hashable]) -> tuple[Coding, Coding | None]:
    """The full coding of numbers, and a reduced one if their columns add up to a constant."""
    about = metadata(result)
    names = tuple(about.format.format(name=text, field=key) for key in keys) or (text,)
    if not about.spans_intercept or about.drop_field not in keys:
        return Coding(names), None
    kept = tuple(j for j, key in enumerate(keys) if key != about.drop_field)
    return Coding(names), Coding(tuple(names[j] for j in kept), kept=kept)


def category_codings(
    result: Any, text: str, values: pd.Categorical
) -> tuple[tuple[Any, ...], Coding, Coding | None]:
    """The levels, and their full and reduced codings, from formulaic's contrasts."""
    from formulaic import ModelSpec

    about = metadata(result)
    if about.encoder is None:
        about = metadata(known_names()["C"](values))
    spec = ModelSpec(formula=[], output="sparse")

    def encode(data: pd.Categorical, reduced: bool, state: dict[str, Any]) -> Any:
        return about.encoder(
            pd.Series(data),
            reduced_rank=reduced,
            drop_rows=[],
            encoder_state=state,
            model_spec=spec,
        )

    # With no rows, the encoder tells which levels it was given, and has nothing to warn of.
    state: dict[str, Any] = {}
    encode(values[:0].remove_unused_categories(), False, state)
    levels = tuple(state.get("categories") or values.categories)
    listed = set(levels)
    if unlisted := [level for level in values.categories if level not in listed]:
        raise InputError(f"{text!r} has values outside its levels: {describe_labels(unlisted)}.")
    if len(set(map(str, levels))) < len(levels):
        raise InputError(
            f"{text!r} has different categories with one spelling, among "
            f"{describe_labels(levels, 12)}. Give the column one type, with astype(str)."
        )

    def coding(reduced: bool) -> Coding:
        coded = encode(pd.Categorical.from_codes(range(len(levels)), list(levels)), reduced, {})
        told = metadata(coded)
        names = (told.get_format().format(name=text, field=key) for key in told.column_names)
        return Coding(tuple(names), sparse.csr_array(coded.__wrapped__, dtype=np.float64))

    return levels, coding(False), coding(True) if about.spans_intercept else None


def level_codes(values: pd.Categorical, levels: tuple[Any, ...], text: str) -> Any:
    """The position of each value among the fitted levels."""
    position = {level: code for code, level in enumerate(levels)}
    if unseen := [level for level in values.categories if level not in position]:
        raise unseen_error(text, unseen, levels)
    return np.array([position[level] for level in values.categories], dtype=np.intp)[values.codes]
