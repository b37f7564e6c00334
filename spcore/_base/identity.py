"""Which row is which unit: the one rule by which tables, weights and labelled arrays meet.

Stated ids meet by value. Row numbers and positions meet by position, unless the numbers show the
same rows in another order. Where both readings are possible and nothing settles which is meant, a
`DataWarning` says which was taken. Before all that, weights without ids know the rows of the table
that they were built from by their `Marks`. docs/data.md has the rule as a table.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from spcore._base.checks import warn_about_data
from spcore._base.containers import keep_index
from spcore._base.labels import (
    counted,
    describe_labels,
    find_ids,
    is_row_numbers,
    match_ids,
    plain_index,
    unique_ids,
)
from spcore._base.marks import Marks
from spcore._typing import IntArray
from spcore.exceptions import InputError

# The name that marks an index of positions, where weights also remember other row numbers.
POSITION = "position"

_CONFIRM = (
    "To settle it, give both sides ids: Weights(w.sparse, ids=...) names the rows of weights w in "
    "their own order, and a table's ids go in a named index or in unit=."
)


class Kind(Enum):
    """Where labels came from, and so how much they say about the units."""

    STATED = auto()  # by the user: ids=, a named or non-integer index, an edge list, a file
    ROW_NUMBERS = auto()  # an unnamed integer index
    LIBRARY_INDEX = auto()  # 0 … n − 1 in some order, from a library that copies a table's index
    LIBRARY_COUNT = auto()  # 0 … n − 1, from a library that counts a table's rows
    POSITIONS = auto()  # nothing but an order


@dataclass(frozen=True, eq=False)
class Identity:
    """What is known of a sequence of units: a label for each, and the kind of those labels.

    `cut_from_one` marks a part of the ids 1 … n that a 0-based index could also have selected.
    `marks` are the values from which weights without ids were built.
    """

    labels: pd.Index
    kind: Kind
    cut_from_one: bool = False
    marks: Marks | None = None

    @classmethod
    def of_index(cls, index: pd.Index) -> Self:
        """The rows of a pandas table."""
        numbered = index.dtype.kind in "iu" and index.name is None
        return cls(index, Kind.ROW_NUMBERS if numbered else Kind.STATED)

    @classmethod
    def of_positions(cls, n: int) -> Self:
        """n units of which only the order is known."""
        return cls(pd.RangeIndex(n), Kind.POSITIONS)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def stated(self) -> bool:
        return self.kind is Kind.STATED

    @property
    def counts(self) -> bool:
        """Whether the labels are 0 … n − 1 in order and unstated, as a fresh table's would be."""
        return not self.stated and is_row_numbers(self.labels)

    @property
    def labelled(self) -> bool:
        """Whether the labels serve as the units' ids."""
        return self.stated or (self.kind is Kind.LIBRARY_INDEX and not self.counts)

    @property
    def shuffled(self) -> bool:
        """Whether the labels are row numbers that have been put out of order."""
        return not self.stated and _out_of_order(self.labels)

    @property
    def ids(self) -> pd.Index:
        """The ids that callers see: the labels, or else positions."""
        if self.labelled:
            return self.labels.view()
        return pd.RangeIndex(len(self), name=None if self.counts else POSITION)


def _out_of_order(labels: pd.Index) -> bool:
    return not labels.is_monotonic_increasing and labels.is_unique


def index_of(values: Any) -> pd.Index | None:
    """The index of a Series or DataFrame. Nothing else has one."""
    values = keep_index(values)
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def find_rows(labels: pd.Index, among: pd.Index) -> IntArray | None:
    """The position in `among` of each label, if all are there and neither side repeats one."""
    if len(labels) > len(among) or not (labels.is_unique and among.is_unique):
        return None
    if any(not isinstance(side, pd.MultiIndex) and side.hasnans for side in (labels, among)):
        return None
    labels, among = plain_index(labels), plain_index(among)
    if (find_ids(labels[:1], among) < 0).any():  # spares spelling out every label
        return None
    found = find_ids(labels, among)
    return found if (found >= 0).all() and pd.Index(found).is_unique else None


def match_rows(
    units: Identity,
    rows: Identity,
    *,
    what: str,
    where: str,
    column: pd.Index | None = None,
    strict: bool = True,
    in_doubt: Literal["position", "label"] | None = None,
) -> IntArray:
    """The position among `units` of each of `rows`, where there is one row for each unit.

    `what` and `where` name the rows and the units in messages. `column` holds the rows' ids, if a
    column was named. Unless `strict`, rows that do not have the units' stated ids go by position.
    `in_doubt` replaces the reading that the units' kind would take when nothing settles it.
    """
    n = len(units)
    if column is not None and not _goes_by_index(units, rows, column):
        rows = Identity(column, Kind.STATED)
    if units.stated and strict:
        order = _match_by_id(units.labels, rows.labels, what, where)
        if units.cut_from_one and not rows.stated:
            _warn_from_one(what, where)
    elif len(rows) != n:
        raise InputError(
            f"There are {counted(n, 'unit')} in {where}, but {counted(len(rows), 'row')} in "
            f"{what}. Without ids in common they meet by position."
        )
    elif units.labels.equals(rows.labels):
        return np.arange(n)
    elif (found := find_rows(rows.labels, units.labels)) is not None:
        order = found
    else:
        if _hints_at_another_order(units, rows, column is not None):
            _warn_of_reading("position", what, where, "the labels do not confirm it")
        return np.arange(n)
    if _settled(units, rows) or np.array_equal(order, np.arange(n)):
        return order
    reading = in_doubt or _likelier_reading(units, rows, column is not None)
    _warn_of_reading(reading, what, where)
    return order if reading == "label" else np.arange(n)


def _goes_by_index(units: Identity, rows: Identity, column: pd.Index) -> bool:
    """Whether the index says more than the column of ids does, to units that are row numbers."""
    if units.kind not in (Kind.ROW_NUMBERS, Kind.LIBRARY_INDEX):
        return False
    if find_rows(column, units.labels) is not None and (rows.counts or units.labelled):
        return False
    if units.kind is Kind.LIBRARY_INDEX and units.counts:
        return False
    return units.labels.equals(rows.labels) or find_rows(rows.labels, units.labels) is not None


def _settled(units: Identity, rows: Identity) -> bool:
    """Whether labels that are the same on both sides, in two orders, must mean the same units."""
    if units.stated:
        return not rows.counts
    if units.kind is Kind.ROW_NUMBERS:
        return rows.shuffled or not is_row_numbers(rows.labels.sort_values())
    return units.labelled and not is_row_numbers(rows.labels)


def _likelier_reading(units: Identity, rows: Identity, named: bool) -> Literal["position", "label"]:
    by_label = {
        Kind.STATED: True,
        Kind.ROW_NUMBERS: not named and not is_row_numbers(rows.labels),
        Kind.LIBRARY_INDEX: True,
        Kind.LIBRARY_COUNT: rows.stated,
        Kind.POSITIONS: False,
    }
    return "label" if by_label[units.kind] else "position"


def _hints_at_another_order(units: Identity, rows: Identity, named: bool) -> bool:
    """Whether there is reason to doubt position, where labels offer no other matching."""
    if units.shuffled or rows.shuffled:
        return True
    if rows.stated:
        return units.stated or (named and not is_row_numbers(rows.labels))
    return not (units.stated or units.counts or rows.counts)


def _match_by_id(ids: pd.Index, labels: pd.Index, what: str, where: str) -> IntArray:
    if ids.dtype == labels.dtype and ids.equals(labels):
        return np.arange(len(ids))
    order = match_ids(labels, ids, what=what, where=where)
    uses = np.bincount(order, minlength=len(ids))
    if uses.max() > 1:
        raise InputError(
            f"A cross-section has one row for each unit, but {what} repeats "
            f"{counted(int((uses > 1).sum()), 'id')}: {describe_labels(ids[uses > 1])}."
        )
    require_every_unit(uses, ids, where)
    return order


def require_every_unit(uses: IntArray, ids: pd.Index, where: str) -> None:
    """Refuse data that have no row for some of the weights' units."""
    if not uses.all():
        absent = ids[uses == 0]
        raise InputError(
            f"The data have no row for {counted(len(absent), 'unit')} of {where}: "
            f"{describe_labels(absent)}. To leave them out, use weights.subset(ids) and "
            "standardise again."
        )


def ids_named_by(
    units: Identity, names: pd.Index, *, what: str, where: str, from_index: bool = False
) -> pd.Index:
    """The ids by which the distinct `names` call the units: their labels, or their positions.

    This is the rule for a column of a long table and for a subset, which have no order to go by.
    `from_index` says that the names are themselves a table's row numbers.
    """
    if units.stated or (names.name == POSITION and not units.labelled):
        return units.ids
    if units.counts:
        if from_index and units.kind is not Kind.ROW_NUMBERS and _out_of_order(names):
            _warn_of_reading("label", what, where, "the weights may have been built after a sort")
        return units.ids
    as_labels = find_rows(names, units.labels)
    as_positions = find_rows(names, pd.RangeIndex(len(units)))
    if as_labels is None:
        if as_positions is not None and units.shuffled:
            _warn_of_reading("position", what, where, "they remember rows in another order")
        return units.ids
    if as_positions is None or np.array_equal(as_labels, as_positions):
        return units.labels
    # Names that are out of order just as the labels are must have come from the same table.
    if _out_of_order(names) and (from_index or (np.diff(as_labels) > 0).all()):
        return units.labels
    by_label = from_index or units.labelled
    _warn_of_reading("label" if by_label else "position", what, where)
    return units.labels if by_label else units.ids


def ids_along(rows: Identity, given: Any) -> pd.Index:
    """The ids that an ``ids=`` argument gives to `rows`. A Series of those rows goes by index."""
    ids, index = unique_ids(given), index_of(given)
    if index is None or len(index) != len(rows) or find_rows(index, rows.labels) is None:
        return ids
    # The numbers 0 … n − 1 may have been given after the sort that the Series shows.
    own = Identity.of_positions(len(rows)) if rows.counts else rows
    other, where = Identity.of_index(index), "the weights' rows"
    reading: Literal["position", "label"] = "label" if other.shuffled else "position"
    order = match_rows(own, other, what="ids", where=where, strict=False, in_doubt=reading)
    return ids[np.argsort(order)]


def look_up(ids: pd.Index, rows: Identity, *, what: str, where: str) -> IntArray:
    """The position among `rows` of each of `ids`. The table `where` may have further rows."""
    found = match_ids(ids, unique_ids(rows.labels, f"ids in {where}"), what=what, where=where)
    if rows.counts and len(ids) == len(rows) and _out_of_order(pd.Index(found)):
        _warn_of_reading("label", where, what)
    elif rows.counts and counts_from_one(ids):
        _warn_from_one(where, what)
    return found


def counts_from_one(ids: pd.Index) -> bool:
    """Whether the distinct `ids` are 1 … n in some order."""
    return ids.dtype.kind in "iu" and ids.min() == 1 and ids.max() == len(ids)


def _warn_of_reading(
    reading: str, what: str, where: str, reason: str = "position and label disagree"
) -> None:
    warn_about_data(
        f"Matched {what} to {where} by {reading}, although {reason}: one side may be in another "
        f"order, or renumbered. {_CONFIRM}"
    )


def _warn_from_one(what: str, where: str) -> None:
    warn_about_data(
        f"The ids of {where} count from 1, and were matched by value to the row numbers in {what}, "
        "which may count from 0. If those are the ids, name the index; otherwise use the column "
        "that holds them."
    )
