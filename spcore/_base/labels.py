"""Unit ids: checking them, finding them, and saying why they were not found."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.containers import plain_series, to_pandas
from spcore._typing import BoolArray, IntArray
from spcore.exceptions import InputError

_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0*")
_DAY_OR_MONTH_FIRST = re.compile(r"\s*\d{1,2}[-/.]\d{1,2}[-/.]")


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_labels(labels: Any, limit: int = 5) -> str:
    """The first few labels as a message shows them: "'a', 'b' and 3 more"."""
    index = as_index(labels)
    shown = ", ".join(_describe(label) for label in index[:limit])
    return shown if len(index) <= limit else f"{shown} and {len(index) - limit:,} more"


def _describe(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_describe, label))})"
    return repr(str(label)) if isinstance(label, str) else str(label)


def as_index(labels: Any) -> pd.Index:
    """Any one-dimensional collection of labels as an index, without a copy where possible."""
    labels = to_pandas(labels, "ids")
    if isinstance(labels, pd.Index):
        return labels
    if isinstance(labels, pd.Series):
        labels = plain_series(labels)
    if isinstance(labels, str) or not hasattr(labels, "__iter__"):
        raise TypeError(f"Expected a sequence of ids, not {labels!r}.")
    if getattr(labels, "ndim", 1) != 1:
        raise InputError(f"Ids must be one-dimensional, but have shape {labels.shape}.")
    if not isinstance(labels, pd.Series | np.ndarray | range | pd.api.extensions.ExtensionArray):
        labels = labels.to_numpy() if hasattr(labels, "to_numpy") else list(labels)
    return pd.Index(labels, copy=False, tupleize_cols=False)


def plain_index(labels: Any) -> pd.Index:
    """Labels without their categorical, nullable or Arrow wrapping. None may be missing."""
    index = as_index(labels)
    if isinstance(index, pd.MultiIndex):
        return index.to_flat_index()
    if index.dtype == "str" or (isinstance(index.dtype, np.dtype) and index.dtype != object):
        return index
    return pd.Index(index.tolist(), name=index.name, tupleize_cols=False)


def unique_ids(ids: Any, what: str = "ids") -> pd.Index:
    """A private copy of `ids`, which must be distinct and present."""
    if isinstance(ids, set | frozenset):
        raise TypeError(f"{what} must be in a definite order, which a set is not: pass a list.")
    index = as_index(ids)
    if not isinstance(index, pd.MultiIndex) and index.hasnans:
        where = describe_labels(np.flatnonzero(index.isna()))
        raise InputError(f"Some of the {what} are missing, at positions {where}.")
    index = plain_index(index).copy(deep=True)
    if not index.is_unique:
        repeated = index[index.duplicated()].unique()
        raise InputError(f"The {what} must be distinct; repeated: {describe_labels(repeated)}.")
    return index


def factorize_labels(labels: Any, what: str) -> tuple[IntArray, pd.Index]:
    """Codes into the distinct labels, in order of appearance. A missing label is an error."""
    index = as_index(labels)
    codes, distinct = index.factorize()
    if len(codes) and codes.min() < 0:
        missing = np.flatnonzero(codes < 0)
        rows = labels.index[missing] if isinstance(labels, pd.Series) else missing
        raise InputError(
            f"{what} is missing in {counted(len(rows), 'row')}: {describe_labels(rows)}."
        )
    return codes.astype(np.int64, copy=False), plain_index(distinct)


def find_ids(labels: pd.Index, ids: pd.Index) -> IntArray:
    """Positions of `labels` in `ids`, or -1. The spellings 1, 1.0, "1" and "1.0" are one id."""
    labels, ids = _dates_like(labels, ids), _dates_like(ids, labels)
    positions = ids.get_indexer(labels).astype(np.int64, copy=False)
    absent = np.flatnonzero(positions < 0)
    if absent.size and not (labels.dtype.kind in "iuf" and ids.dtype.kind in "iuf"):
        spellings = _spellings(ids)
        if spellings.is_unique:
            positions[absent] = spellings.get_indexer(_spellings(labels[absent]))
    if labels.dtype != ids.dtype or labels.dtype == object:
        found = np.flatnonzero(positions >= 0)
        positions[found[_only_look_equal(labels[found], ids[positions[found]])]] = -1
    return positions


def _dates_like(labels: pd.Index, other: pd.Index) -> pd.Index:
    """Date objects as timestamps beside timestamps, and days as dates beside text."""
    if other.dtype.kind == "M" and labels.inferred_type == "date":
        return pd.DatetimeIndex(labels)
    days = isinstance(labels, pd.DatetimeIndex) and labels.tz is None and labels.is_normalized
    if days and other.inferred_type == "string" and (other.str.len() == 10).all():
        return pd.Index(labels.date)
    return labels


def _only_look_equal(first: pd.Index, second: pd.Index) -> BoolArray:
    """Where pandas pairs labels by a conversion that loses or guesses something."""
    doubtful = _are_booleans(first) != _are_booleans(second)
    for one, other in ((first, second), (second, first)):
        if other.dtype.kind != "f":
            doubtful |= _too_large(one)
        if one.dtype.kind == "O" and isinstance(other, pd.DatetimeIndex | pd.PeriodIndex):
            doubtful |= np.array([bool(_DAY_OR_MONTH_FIRST.match(str(x))) for x in one], bool)
    return doubtful


def _are_booleans(labels: pd.Index) -> BoolArray:
    if labels.dtype != object:
        return np.full(len(labels), labels.dtype.kind == "b")
    return np.array([isinstance(label, bool | np.bool_) for label in labels.tolist()], bool)


def _too_large(labels: pd.Index) -> BoolArray:
    """Floating-point labels so large that several integers round to each."""
    if labels.dtype.kind != "f":
        return np.zeros(len(labels), bool)
    return np.spacing(np.abs(labels.to_numpy())) > 1


def _spellings(labels: pd.Index) -> pd.Index:
    if labels.dtype.kind in "iu":
        return pd.Index(list(map(str, labels.tolist())), dtype=object)
    return pd.Index([_spelling(label) for label in labels.tolist()], dtype=object)


def _spelling(label: Any) -> str:
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    whole = "." in text and _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else unicodedata.normalize("NFC", text)


def match_ids(labels: Any, ids: pd.Index, *, what: str, where: str = "the weights") -> IntArray:
    """The position in `ids` of each label; labels may repeat.

    `what` and `where` name the two sides in the error for a label that is missing or unknown.
    """
    if (found := _match_small_integers(labels, ids)) is not None:
        return found
    codes, distinct = factorize_labels(labels, what)
    positions = find_ids(distinct, ids)
    unknown = distinct[positions < 0]
    if len(unknown):
        verb = "is" if len(unknown) == 1 else "are"
        unused = ids.delete(positions[positions >= 0])
        raise InputError(
            f"{counted(len(unknown), 'id')} in {what} {verb} not in {where}: "
            f"{describe_labels(unknown)}.{_mismatch_hint(unknown, unused, ids, where)}"
        )
    return positions[codes]


def _match_small_integers(labels: Any, ids: pd.Index) -> IntArray | None:
    """`match_ids` by a table of positions, if a long column of small integers has no stranger."""
    kinds = getattr(labels, "dtype", None), ids.dtype
    if not all(isinstance(kind, np.dtype) and kind.kind == "i" for kind in kinds):
        return None
    values, known = np.asarray(labels), ids.to_numpy()
    if values.ndim != 1 or not 0 < 8 * len(known) <= len(values) or not ids.is_unique:
        return None
    if min(known.min(), values.min()) < 0 or not values.max() <= known.max() < len(values):
        return None
    if is_row_numbers(ids):
        return values.astype(np.int64)
    table = np.full(int(known.max()) + 1, -1)
    table[known] = np.arange(len(known))
    positions = table.take(values)
    return positions if positions.min() >= 0 else None


def _mismatch_hint(unknown: pd.Index, unused: pd.Index, ids: pd.Index, where: str) -> str:
    """A sentence on the likely reason why `unknown` labels missed the `unused` ids."""
    if _too_large(unknown).any() or _too_large(unused).any():
        return " Floating-point numbers cannot hold such long ids: read them as integers or text."
    reasons = (
        (lambda text: text.lstrip("0"), "were leading zeros lost?"),
        (lambda text: "".join(text.split()), "do they differ only in spaces?"),
        (lambda text: text.strip().casefold(), "do they differ only in capitals?"),
    )
    candidates = _spellings(unused)
    for simplify, question in reasons:
        wanted = [simplify(text) for text in _spellings(unknown[:100])]
        near = unused[candidates.map(simplify).isin(wanted)]
        if len(near):
            return f" The ids in {where} include {describe_labels(near)}: {question}"
    if is_row_numbers(ids):
        return f" The ids in {where} are the row numbers 0 to {len(ids) - 1}: give them real ids."
    if is_row_numbers(unknown) and len(unknown) == 1 and 1 in ids:
        return f" The ids in {where} may count from 1, where row numbers count from 0."
    if len(unused):
        return f" Ids in {where} that nothing matched: {describe_labels(unused)}."
    return ""


def is_row_numbers(index: pd.Index) -> bool:
    """Whether the index is 0, 1, ..., n − 1."""
    if isinstance(index, pd.RangeIndex):
        return range(index.start, index.stop, index.step) == range(len(index))
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def sort_order(ids: pd.Index) -> IntArray:
    """Positions that sort the ids; ids of mixed types sort by their spelling."""
    try:
        return ids.argsort()
    except TypeError:
        return _spellings(ids).argsort()
