"""The axes of what `from_arrays` is given, which are labelled if it is a Series or a DataFrame.

The first labelled argument sets the caller's order, and plain arrays are taken to share it. Labels
that do not match, or leave doubt, give way to position.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from spcore._base.checks import warn_about_data
from spcore._base.columns import library
from spcore._base.containers import keep_index, to_pandas
from spcore._base.identity import Identity, Kind, find_rows, index_of, match_rows
from spcore._base.labels import counted, plain_index
from spcore._typing import IntArray
from spcore.exceptions import InputError
from spcore.weights import Weights, identity_of


def _match(units: Identity, rows: Identity, what: str, where: str) -> IntArray:
    return match_rows(units, rows, what=what, where=where, strict=False, in_doubt="position")


def is_in_order(order: IntArray) -> bool:
    """Whether a permutation changes nothing."""
    return bool((order[1:] > order[:-1]).all())


def is_positional(units: Identity) -> bool:
    """Whether weights have nothing but their order to go by."""
    return units.counts and units.kind is not Kind.ROW_NUMBERS


def warn_of_mixed_weights(name: str) -> None:
    """Say that weights without ids could also be meant in the order of those that have some."""
    warn_about_data(
        f"The {name} weights have no ids, so they follow the data, whose order is not that of the "
        "model's other weights. If they are in the order of those, pass Weights(matrix, "
        "ids=other.ids); otherwise give them the data's ids."
    )


@dataclass(frozen=True, eq=False)
class ArrayAxis:
    """One axis, in the caller's order.

    Attributes
    ----------
    given : its own labels, or positions.
    known : the labels of the first weights that have some, in this axis's order.
    reordered : whether that order is not the weights' own.
    place : where the model holds each entry.
    """

    given: Identity
    known: Identity
    reordered: bool
    place: IntArray

    @classmethod
    def of(cls, n: int, index: pd.Index | None, weights: Sequence[Weights] = ()) -> Self:
        """An axis of length n, held in the caller's order."""
        given = Identity.of_positions(n) if index is None else Identity.of_index(index)
        found = [u for u in map(identity_of, weights) if len(u) == n and not is_positional(u)]
        if not found or index is None:
            return cls(given, found[0] if found else given, False, np.arange(n))
        order = _match(found[0], given, "the arrays", "the weights")
        known = Identity(found[0].labels[order], found[0].kind)
        return cls(given, known, not is_in_order(order), np.arange(n))

    def __len__(self) -> int:
        return len(self.given)

    @property
    def labels(self) -> pd.Index:
        """The axis's labels in the model's order, or positions if they repeat."""
        if self.given.counts and is_in_order(self.place):
            return self.given.labels
        if self.given.counts or not self.given.labels.is_unique:
            return pd.Index(np.argsort(self.place))
        return plain_index(self.given.labels)[np.argsort(self.place)]

    def positions(self, weights: Weights, name: str) -> IntArray:
        """The position of each entry among the weights' units."""
        units, where = identity_of(weights), f"the {name} weights"
        if len(units) != len(self):
            raise InputError(
                f"The {name} weights have {counted(weights.n, 'unit')}, but the data have "
                f"{len(self):,}."
            )
        if self.given.kind is Kind.POSITIONS and units.labels is self.known.labels:
            return np.arange(len(self))
        if not is_positional(units):
            if units.kind is self.known.kind or self.given.kind is Kind.POSITIONS:
                return _match(units, self.known, "the other weights", where)
        elif self.reordered:
            warn_of_mixed_weights(name)
            return np.arange(len(self))
        return _match(units, self.given, "the arrays", where)

    def in_order_of(self, weights: Weights, name: str) -> Self:
        """The axis of a model that holds its units as `weights` do."""
        return replace(self, place=self.positions(weights, name))

    def like(self, index: pd.Index | None, what: str, *, later: bool = False) -> Self:
        """The same axis, as another argument has it.

        `later` marks data given after the fit, whose row numbers refer to the fitted rows.
        """
        if index is None or len(index) != len(self) or index.equals(self.given.labels):
            return self
        other, own = Identity.of_index(index), self.given
        has_ids = self.known.stated and find_rows(index, self.known.labels) is not None
        if own.kind is Kind.POSITIONS or (has_ids and (other.stated or not own.shuffled)):
            own = self.known
        elif own.counts and not later:
            own = Identity.of_positions(len(own))
        found = _match(own, other, what, "the model's units")
        known = Identity(self.known.labels[found], self.known.kind)
        return replace(self, given=other, known=known, place=self.place[found])

    def to_model(self, values: Any, axis: int = 0) -> Any:
        """`values` with this axis in the model's order. A wrong shape is left for its reader."""
        values = keep_index(values)
        if is_in_order(self.place) or np.shape(values)[axis : axis + 1] != (len(self),):
            return values
        if not isinstance(values, pd.Series | pd.DataFrame):
            values = np.asanyarray(values)
        return values.take(np.argsort(self.place), axis=axis)


def column_labels(values: Any) -> pd.Index | None:
    """The columns of a wide table, less a level that only names the variable."""
    if library(values) in ("polars", "pyarrow") and len(np.shape(values)) == 2:
        values = to_pandas(values[:0])
        # These libraries spell out the numbers of columns that nobody named.
        if all(str(key).removeprefix("column_") == str(j) for j, key in enumerate(values.columns)):
            return None
    if not isinstance(values, pd.DataFrame):
        return None
    columns = values.columns
    if columns.nlevels == 2 and len(columns.unique(0)) == 1:
        return columns.droplevel(0)
    return columns


def first_labelled(tables: Iterable[Any], shape: tuple[int, ...]) -> tuple[pd.Index | None, Any]:
    """The first index among the tables of this shape, and the first that has column labels."""
    wide = [t for t in map(keep_index, tables) if column_labels(t) is not None and t.shape == shape]
    index = next((t.index for t in wide if isinstance(t, pd.DataFrame)), None)
    return index, wide[0] if wide else None


def is_transposed(table: Any, names: tuple[Hashable, Hashable]) -> bool:
    """Whether a table's axes have each other's `names`, and that makes a difference."""
    if not isinstance(table, pd.DataFrame) or names[0] == names[1]:
        return False
    own = table.columns.names[-1], table.index.name
    if not any(name is not None and name == other for name, other in zip(own, names, strict=True)):
        return False
    found = find_rows(table.index, table.columns) if len(table) == table.shape[1] else None
    if found is None:
        return True
    square = pd.DataFrame(table.to_numpy()[:, found])
    return not square.equals(square.T)


@dataclass(frozen=True, eq=False)
class WideAxes:
    """The rows and columns of wide tables: units by periods, or destinations by origins.

    `roles` are names that the two axes have in the model, whatever the tables call them.
    """

    rows: ArrayAxis
    columns: ArrayAxis
    roles: tuple[Hashable, Hashable] = (None, None)

    @cached_property
    def in_order(self) -> bool:
        """Whether the model holds the tables as the caller does."""
        return is_in_order(self.rows.place) and is_in_order(self.columns.place)

    def like(self, values: Any, what: str, *, later: bool = False) -> Self:
        """The axes of another argument."""
        values = keep_index(values)
        columns = column_labels(values)
        if columns is None:
            return self
        names = self.rows.given.labels.name, self.columns.given.labels.name
        if is_transposed(values, names) or is_transposed(values, self.roles):
            warn_about_data(
                f"The axes of {what} are named the other way round from the model's, but it was "
                "read as it stands. Pass its transpose or, if that is meant, rename the axes."
            )
        # Columns such as y1990 and x1990 name variables, and say nothing against position.
        own = self.columns.known.labels
        if not columns.astype(str).isin(own.astype(str)).any() and find_rows(columns, own) is None:
            columns = None
        return replace(
            self,
            rows=self.rows.like(index_of(values), what, later=later),
            columns=self.columns.like(columns, f"the transpose of {what}", later=later),
        )

    def to_model(self, values: Any) -> Any:
        """`values`, which lie along these axes, in the model's order."""
        return self.columns.to_model(self.rows.to_model(values), axis=1)

    def read(self, values: Any, what: str) -> Any:
        """Another argument in the model's order."""
        if isinstance(values, np.ndarray) and self.in_order:
            return values
        return self.like(values, what).to_model(values)

    def to_caller(self, table: np.ndarray) -> np.ndarray:
        """A table in the model's order, put in the caller's."""
        if self.in_order:
            return table
        return table[np.ix_(self.rows.place, self.columns.place)]
