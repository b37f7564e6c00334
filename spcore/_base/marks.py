"""Rows known by their values, which show what an index that was renumbered or replaced cannot."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from spcore._base.checks import warn_about_data
from spcore._base.containers import plain_series, to_pandas
from spcore._base.labels import describe_labels, factorize_labels
from spcore._typing import IntArray

_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Marks:
    """The columns of a table that weights were built from, and a digest of each row of them."""

    names: tuple[Hashable, ...]
    digests: np.ndarray

    @classmethod
    def of(cls, source: Any) -> Self | None:
        """The marks of a table or a named column: its geometry if it has one, or else all of it."""
        table = to_pandas(source)
        if isinstance(table, pd.Series):
            unnamed = table.name is None and table.dtype.name == "geometry"
            table = table.to_frame("geometry" if unnamed else table.name)
        if not isinstance(table, pd.DataFrame):
            return None
        shapes = [name for name, dtype in table.dtypes.items() if dtype.name == "geometry"]
        names = tuple(shapes or table.columns)
        digests = row_digests(table, names)
        return None if digests is None else cls(names, digests)

    def positions(self, digests: np.ndarray | None) -> IntArray | None:
        """The unit that each row is, if the rows have these marks and no two share one."""
        return None if digests is None else _reordering(self.digests, digests)

    def by_id(self, frame: pd.DataFrame, ids: pd.Series | pd.Index) -> pd.Series | None:
        """The digest of each id in a table that may repeat its units and have others."""
        digests = row_digests(frame, self.names)
        if digests is None:
            return None
        codes, distinct = factorize_labels(ids, f"The id in {ids.name or 'the index'!r}")
        marked = pd.Index(digests).isin(self.digests)
        codes, digests = codes[marked], digests[marked]
        own = np.zeros(len(distinct), np.uint64)
        own[codes] = digests
        seen = np.bincount(codes, minlength=len(distinct)) > 0
        return pd.Series(own[seen], distinct[seen]) if (own[codes] == digests).all() else None

    def check(self, digests: np.ndarray | None, order: IntArray, where: str) -> None:
        """Warn if the rows have these marks, but not those of the units at `order`."""
        if digests is None or not _same_values(self.digests, digests):
            return
        if not np.array_equal(self.digests[order], digests):
            warn_about_data(
                f"By {describe_labels(self.names)}, the data are not in the order of {where}, but "
                "those values repeat and cannot say which row is which. Build the weights from "
                "the table as it is, or give them ids."
            )


def row_digests(frame: pd.DataFrame | None, names: Iterable[Hashable]) -> np.ndarray | None:
    """A number for each row that stands for its values in these columns, if all are there."""
    if frame is None:
        return None
    columns = [_column_digests(frame, name) for name in names]
    found = [column for column in columns if column is not None]
    return _joined(found) if found and len(found) == len(columns) else None


def _column_digests(frame: pd.DataFrame, name: Hashable) -> np.ndarray | None:
    values = frame.get(name)
    if not isinstance(values, pd.Series):
        return None
    if values.dtype.name == "geometry":
        return _joined(map(pd.util.hash_array, values.array.bounds.T))
    # A column that no model reads may hold anything.
    with suppress(TypeError, ValueError, NotImplementedError):
        values = plain_series(values)
        if values.dtype.kind in "biuf":
            return pd.util.hash_array(values.to_numpy(np.float64, na_value=np.nan))
        return pd.util.hash_pandas_object(values, index=False).to_numpy()
    return None


def _joined(columns: Iterable[np.ndarray]) -> np.ndarray:
    joint, *others = columns
    for column in others:
        joint = pd.util.hash_array(joint * _MIXER + column)
    return joint


def _same_values(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of digests are the same but for their order."""
    return len(first) == len(second) and bool(first.sum() == second.sum())


def _reordering(old: np.ndarray, new: np.ndarray) -> IntArray | None:
    """The position in `old` of each of `new`, if they are the same distinct digests."""
    if not _same_values(old, new) or not (known := pd.Index(old)).is_unique:
        return None
    return np.arange(len(old)) if np.array_equal(old, new) else known.get_indexer(new)


def rows_shown(fitted: pd.DataFrame, new: pd.DataFrame) -> IntArray | None:
    """Which fitted row each of as many new rows is, if the columns that were left alone show it.

    Columns that moved while others stayed in place were reassigned, and say nothing of the rows.
    One that stayed but only rises may be a count that was made again after a sort.
    """
    shared = [name for name in fitted.columns.unique() if name in new.columns]
    kept, moved, anchored = [], [], False
    for name in shared:
        before, after = _column_digests(fitted, name), _column_digests(new, name)
        if before is None or after is None or not _same_values(before, after):
            continue
        kept.append((before, after))
        if not np.array_equal(before, after):
            moved.append(name)
        elif not fitted[name].is_monotonic_increasing:
            anchored = True
            if pd.Index(before).is_unique:
                return np.arange(len(new))
    if not moved:
        return None
    before, after = map(_joined, zip(*kept, strict=True))
    found = _reordering(before, after)
    if found is not None and len(shared) > 1:
        return found
    if found is not None or (len(moved) > 1 and (_same_values(before, after) or not anchored)):
        warn_about_data(
            f"The new data have the fitted values of {describe_labels(moved)} in another order, "
            "but do not show which row is which, and were taken as they stand. If the table was "
            "sorted, keep its index, or fit with ids in unit=."
        )
    return None
