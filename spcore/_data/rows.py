"""The map between a cross-section's rows and the model's order, which also labels its outputs."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, Self, TypeGuard

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.aliases import RowLabels
from spcore._base.checks import warn_about_data
from spcore._base.containers import keep_index, plain_series, to_pandas
from spcore._base.identity import Identity, Kind, find_rows, index_of, look_up, match_rows
from spcore._base.labels import (
    counted,
    describe_labels,
    factorize_labels,
    is_row_numbers,
    match_ids,
    sort_order,
)
from spcore._base.marks import Marks, row_digests, rows_shown
from spcore._base.tables import column, snapshot
from spcore._data.axes import ArrayAxis, is_in_order, is_positional, warn_of_mixed_weights
from spcore._data.design import Design, array_design
from spcore._data.spatial import NamedWeights, weights_matrix
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.weights import Weights, as_weights, identity_of, take


def row_labels(frame: pd.DataFrame, unit: Hashable | None) -> pd.Index:
    """The ids of a cross-section's rows: the `unit` column, or else the index."""
    if unit is None:
        return frame.index
    ids = column(frame, unit, "unit")
    if ids.hasnans:
        factorize_labels(ids, f'data["{unit}"]')
    return pd.Index(ids, copy=True)


@dataclass(frozen=True, eq=False)
class UnitRows:
    """The caller's rows, one for each unit.

    Attributes
    ----------
    index, labels : the rows' index, and their ids, which are in the column `unit` or in the index.
    anchor : what the model's first weights with labels, or else its first, know of the units.
    axis : for a model made from arrays, their first axis.
    order : the caller's row at each position of the model.
    frame : the table, for columns that are named after the fit.
    digests : the rows' values in the columns that mark the model's weights, geometry included.
    """

    index: pd.Index
    labels: pd.Index
    unit: Hashable | None
    anchor: Identity
    axis: ArrayAxis | None
    order: IntArray
    frame: pd.DataFrame | None = None
    digests: Mapping[tuple[Hashable, ...], np.ndarray | None] = field(default_factory=dict)

    @classmethod
    def of_table(
        cls, frame: pd.DataFrame, unit: Hashable | None, weights: Sequence[Weights] = ()
    ) -> Self:
        """The rows of a table, held in its order."""
        index, n = frame.index.copy(), len(frame)
        labels = index if unit is None else row_labels(frame, unit)
        marked = {units.marks.names for units in map(identity_of, weights) if units.marks}
        digests = {names: row_digests(frame, names) for names in marked}
        anchor = _anchor(weights, n)
        return cls(index, labels, unit, anchor, None, np.arange(n), snapshot(frame), digests)

    @classmethod
    def of_arrays(cls, n: int, index: pd.Index | None, weights: Sequence[Weights] = ()) -> Self:
        """The rows of arrays, with the index of the first that has one."""
        axis = ArrayAxis.of(n, None if index is None else index.copy(), weights)
        labels = axis.given.labels
        return cls(labels, labels, None, _anchor(weights, n), axis, np.arange(n))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def place(self) -> IntArray:
        """Where the model holds each of the caller's rows."""
        return np.argsort(self.order)

    @property
    def sources(self) -> IntArray:
        """`order`, under the name that a panel's rows share."""
        return self.order

    @property
    def owners(self) -> tuple[IntArray, pd.Index]:
        """The caller's row at each position of the model, and those rows' ids."""
        return self.order, self.labels.copy()

    def per_row(self, given: RowLabels, role: str) -> pd.Series:
        """A value for each of the caller's rows: a column by name, or values by row or by id."""
        if is_name(given):
            return named_column(self.frame, given, role)
        if isinstance(given, Mapping):
            return by_label(given, self.labels, role).set_axis(self.index)
        given = to_pandas(given, role)
        if np.shape(given) != (len(self),):
            raise InputError(
                f"{role} must name a column or hold one value for each of the {len(self):,} rows, "
                f"but has shape {np.shape(given)}."
            )
        if is_own_column(given, self.frame):
            return named_column(self.frame, given.name, role)
        values = plain_series(pd.Series(given))
        return values.iloc[self.gather(given, role)].set_axis(self.index)

    def in_fixed_order(self) -> Self:
        """The rows held in an order that does not depend on the caller's: by id, or as weights."""
        if self.axis is None and self.anchor.labelled:
            return replace(self, order=sort_order(self.labels))
        marks = self.anchor.marks
        if marks and (shown := marks.positions(self._digests(marks))) is not None:
            return replace(self, order=np.argsort(shown))
        known = self.index if self.axis is None else self.axis.known.labels
        by_position = self.axis is None and is_row_numbers(known)
        if by_position or self.anchor.kind in (Kind.POSITIONS, Kind.LIBRARY_COUNT):
            return self
        found = None if known.equals(self.anchor.labels) else find_rows(known, self.anchor.labels)
        return self if found is None else replace(self, order=np.argsort(found))

    def matrix(self, named: NamedWeights) -> sparse.csr_array:
        """The checked matrix of a model's weights, in the caller's order."""
        return self.align(named.weights, named.name)

    def align(self, source: Any, name: str) -> sparse.csr_array:
        """`matrix`, for anything that makes weights."""
        weights = as_weights(source, name)
        return take(weights_matrix(weights, name), self._positions(weights, name))

    def _digests(self, marks: Marks) -> np.ndarray | None:
        if marks.names in self.digests:
            return self.digests[marks.names]
        return row_digests(self.frame, marks.names)

    def _positions(self, weights: Weights, name: str) -> IntArray:
        if self.axis is not None:
            return self.axis.positions(weights, name)
        units, unit = identity_of(weights), self.unit
        what = "the index of data" if unit is None else f'data["{unit}"]'
        if not units.stated:
            if weights.n != len(self):
                raise InputError(
                    f"The {name} weights have {counted(weights.n, 'unit')}, but the data have "
                    f"{counted(len(self), 'row')}. Weights without ids meet the rows by position."
                )
            if unit is not None:
                refuse_repeats(self.labels, what)
        marks, where = units.marks, f"the {name} weights"
        digests = self._digests(marks) if marks else None
        if marks and (shown := marks.positions(digests)) is not None:
            return shown
        if is_positional(units) and self.anchor.labelled:
            others = find_rows(self.labels, self.anchor.labels)
            if others is not None and len(others) == len(self.anchor) and not is_in_order(others):
                warn_of_mixed_weights(name)
        try:
            order = match_rows(
                units,
                Identity.of_index(self.index),
                column=None if unit is None else self.labels,
                what=what,
                where=where,
            )
        except InputError as error:
            hint = " If a column holds the ids, name it with unit=." if unit is None else ""
            raise InputError(f"{error}{hint}") from None
        if marks:
            marks.check(digests, order, where)
        return order

    def locate(
        self, frame: pd.DataFrame, x: FloatArray, fitted_x: FloatArray, *, allow_part: bool = False
    ) -> IntArray:
        """Which of these rows each row of a later table is. `x` holds that table's regressors.

        With `allow_part`, a table whose labels say which units it holds may leave some out.
        """
        labels, anchor, what = row_labels(frame, self.unit), self.anchor, "the new data"
        own, new = Identity.of_index(self.labels), Identity.of_index(labels)
        if self.unit is None and not anchor.labelled and own.shuffled and new.counts:
            readings = [np.arange(len(labels)), find_rows(labels, self.labels)]
            shown = reproducing(readings, x, fitted_x) if len(labels) == len(self) else None
            if shown is not None:
                return shown
        if self.unit is None and self.frame is not None and len(labels) == len(self):
            lost = new.counts or (not anchor.labelled and find_rows(labels, self.labels) is None)
            if lost and (shown := rows_shown(self.frame, frame)) is not None:
                return shown
        # Row numbers that the weights followed are as good as ids.
        followed = anchor.kind not in (Kind.POSITIONS, Kind.LIBRARY_COUNT)
        followed &= is_row_numbers(anchor.labels) and own.shuffled
        if self.unit is not None or followed or (anchor.stated and is_row_numbers(anchor.labels)):
            own, new = Identity(self.labels, Kind.STATED), Identity(labels, Kind.STATED)
        elif anchor.labelled:
            own = Identity(self.labels, Kind.STATED)
        if self.unit is not None or anchor.labelled:
            refuse_repeats(labels, what)
        if len(labels) == len(self):
            where = "the model's data"
            return match_rows(own, new, what=what, where=where, strict=anchor.labelled)
        says_which = not new.counts or anchor.kind not in (Kind.POSITIONS, Kind.ROW_NUMBERS)
        if not (allow_part and says_which and self.labels.is_unique):
            raise InputError(
                f"The new table has {counted(len(labels), 'row')}, but the weights link "
                f"{len(self):,} units and each needs one."
            )
        found = match_ids(labels, self.labels, what=what)
        refuse_repeats(self.labels[found], what)
        return found

    def locate_array(self, values: Any, what: str) -> tuple[IntArray, pd.Index]:
        """`locate` for the later arrays of a model made from arrays, and an index for outputs."""
        index = index_of(values)
        if self.axis is None or index is None:
            return np.arange(len(self)), self.index
        return self.axis.like(index, what, later=True).place, index

    def gather(
        self, values: Any, what: str, in_doubt: Literal["position", "label"] = "position"
    ) -> IntArray:
        """Where each of these rows is in `values`, which may be labelled by index or by id."""
        index = index_of(values)
        if index is None or len(index) != len(self):
            return np.arange(len(self))
        if self.axis is not None:
            return np.argsort(self.locate_array(values, what)[0])
        columns = () if self.frame is None or index.names == self.index.names else self.frame
        if all(name is not None and name != self.unit and name in columns for name in index.names):
            return _by_columns(self.frame, values, index, what)
        other, own = Identity.of_index(index), Identity.of_index(self.index)
        has_ids = self.unit is not None and find_rows(index, self.labels) is not None
        if has_ids and (index.name == self.unit or find_rows(index, self.index) is None):
            own, other = Identity(self.labels, Kind.STATED), Identity(index, Kind.STATED)
        found = match_rows(own, other, what=what, where="the data", strict=False, in_doubt=in_doubt)
        return np.argsort(found)

    def series(self, values: np.ndarray, name: str) -> pd.Series:
        """Values in the model's order, indexed like the data so that they can become a column."""
        return pd.Series(values[self.place], index=self.index, name=name)


class RowReader(Protocol):
    """What a model's rows offer to an argument with a value for each: `UnitRows`, `PanelRows`."""

    @property
    def frame(self) -> pd.DataFrame | None:
        """The model's table, unless it was made from arrays."""

    @property
    def sources(self) -> IntArray:
        """The caller's row for each of the model's, or −1 where there is none."""

    def per_row(self, given: RowLabels, role: str) -> pd.Series:
        """A value for each of the caller's rows: the column called `given`, or those values."""


def _by_columns(frame: Any, values: Any, index: pd.Index, what: str) -> IntArray:
    """Where each row of the table is in `values`, whose index is named after some columns."""
    own = [pd.Index(column(frame, name, what)) for name in index.names]
    given = [index.get_level_values(level) for level in range(index.nlevels)]
    if all(first.equals(second) for first, second in zip(own, given, strict=True)):
        return np.arange(len(index))
    where, keys = f"the index of {what}", np.zeros((2, len(index)), dtype=np.int64)
    for labels, level in zip(own, given, strict=True):
        codes, distinct = factorize_labels(level, f"A label in {where}")
        found = match_ids(labels, distinct, what=f'data["{level.name}"]', where=where)
        keys = pd.factorize((keys * len(distinct) + [found, codes]).ravel())[0].reshape(2, -1)
    holder = np.full(keys.max() + 1, -1)
    holder[keys[1]] = np.arange(len(index))
    table = keep_index(values)
    agree = table.iloc[holder[keys[1]]].set_axis(table.index).equals(table)
    if not agree or (holder[keys[0]] < 0).any():
        raise InputError(
            f"{what} is indexed by {describe_labels(index.names)} in another order than the data, "
            "and that does not give each row one value. Give it the index of the data."
        )
    return holder[keys[0]]


def is_name(given: Any) -> TypeGuard[Hashable]:
    """Whether an argument names a column, and does not hold values."""
    return pd.api.types.is_scalar(given)


def is_own_column(given: Any, frame: pd.DataFrame | None) -> bool:
    """Whether `given` is the table's column of its name, row by row or index by index."""
    if frame is None or not isinstance(given, pd.Series) or given.name is None:
        return False
    own = frame.get(given.name)
    if not isinstance(own, pd.Series) or len(own) != len(given):
        return False
    if given.index.equals(own.index):
        return given.equals(own)
    found = find_rows(own.index, given.index)
    return found is not None and given.iloc[found].set_axis(own.index).equals(own)


def by_name(given: Any, rows: RowReader) -> Any:
    """The name of the column that `given` is, so that new data can supply theirs; else `given`."""
    return given.name if is_own_column(given, rows.frame) else given


def named_column(frame: pd.DataFrame | None, name: Hashable, role: str) -> pd.Series:
    """`column` of a model's table, which a model made from arrays lacks."""
    if frame is None:
        raise InputError(
            f"A model made from arrays has no column {name!r}: give {role} the values."
        )
    return column(frame, name, role)


def _anchor(weights: Sequence[Weights], n: int) -> Identity:
    known = [*map(identity_of, weights), Identity.of_positions(n)]
    return min(known, key=lambda units: (not units.labelled, is_positional(units)))


def read_arrays(
    y: Any, x: Any, names: Sequence[str] | None, weights: Sequence[Weights], **options: bool
) -> tuple[Design, UnitRows]:
    """The design and the rows of a cross-section of arrays; `options` go to `array_design`."""
    y, x = keep_index(y), keep_index(x)
    index, other = index_of(y), index_of(x)
    if index is None:
        index = other
    elif other is not None and len(index) == len(other) and not index.equals(other):
        found = find_rows(index, other)
        x = x if found is None else x.iloc[found].set_axis(index)
        if found is not None and any(Identity.of_index(side).counts for side in (index, other)):
            warn_about_data(
                "y and x have the same row numbers in different orders, and were paired by them, "
                "although one may have been renumbered. To pair them by position, pass arrays."
            )
    design = array_design(y, x, names, **options)
    return design, UnitRows.of_arrays(len(design.y), index, weights)


def reproducing(
    readings: Sequence[IntArray | None], x: FloatArray, table: FloatArray
) -> IntArray | None:
    """The one reading, if any, under which rows of `table` give a varying column of `x` exactly.

    Regressors that were left as they were show which rows are which, where an index cannot.
    """
    varies = np.ptp(x, axis=0) > 0
    fitting = [
        rows for rows in readings if rows is not None and (table[rows] == x)[:, varies].all(0).any()
    ]
    return fitting[0] if len(fitting) == 1 else None


def refuse_repeats(labels: pd.Index, what: str) -> None:
    """Raise if a unit appears twice."""
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise InputError(f"Units appear more than once in {what}: {describe_labels(repeated)}.")


def by_label(values: Any, labels: pd.Index, what: str) -> Any:
    """A Series or mapping as a Series in the order of `labels`; anything else as it is."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
        rows = Identity(values.index, Kind.STATED)
    elif isinstance(values, pd.Series):
        rows = Identity.of_index(values.index)
    else:
        return values
    refuse_repeats(values.index, what)
    return values.iloc[look_up(labels, rows, what="the panel", where=what)]
