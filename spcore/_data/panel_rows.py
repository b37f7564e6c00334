"""The map between a panel's rows, or wide tables, and its grid of units by periods."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import permutations
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from spcore._base.aliases import RowLabels
from spcore._base.arrays import real_array
from spcore._base.checks import warn_about_data
from spcore._base.containers import keep_index, plain_series, to_pandas
from spcore._base.identity import Kind, find_rows, ids_named_by, index_of
from spcore._base.labels import (
    counted,
    describe_labels,
    factorize_labels,
    find_ids,
    is_row_numbers,
    match_ids,
    plain_index,
    unique_ids,
)
from spcore._base.tables import column, snapshot
from spcore._data.axes import (
    ArrayAxis,
    WideAxes,
    column_labels,
    first_labelled,
    is_in_order,
    is_positional,
    warn_of_mixed_weights,
)
from spcore._data.grid import PanelGrid, panel_grid
from spcore._data.periods import order_periods
from spcore._data.rows import UnitRows, by_label, is_name, named_column
from spcore._data.spatial import SpatialTerms
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.weights import Weights, identity_of, relabelled

T = TypeVar("T")


def named_by(weights: Weights, names: pd.Index, what: str, name: str) -> Weights:
    """The weights with the ids by which `names`, the distinct ids of a long table, call them."""
    ids = ids_named_by(identity_of(weights), names, what=what, where=f"the {name} weights")
    return weights if ids.equals(weights.ids) else relabelled(weights, ids)


def named_by_table(
    weights: Weights,
    frame: pd.DataFrame,
    ids: pd.Series | pd.Index,
    name: str,
    otherwise: Callable[[], Weights],
) -> Weights:
    """The weights with the `ids` of the rows that have their marks, or as named `otherwise`."""
    units = identity_of(weights)
    found = units.marks.by_id(frame, ids) if units.marks else None
    if units.marks is None or found is None:
        return otherwise()
    if (shown := units.marks.positions(found.to_numpy())) is not None:
        own = found.index[np.argsort(shown)]
        return weights if units.counts and is_row_numbers(own) else relabelled(weights, own)
    named = otherwise()
    if (order := find_rows(found.index, named.ids)) is not None:
        units.marks.check(found.to_numpy(), order, f"the {name} weights")
    return named


def check_same_numbering(first: Weights, other: Weights, name: str) -> None:
    """Warn if the positions of `other` could as well be those of `first` as its ids."""
    if is_positional(identity_of(other)) and first.n == other.n:
        found = find_rows(first.ids, other.ids)
        if found is not None and not is_in_order(found):
            warn_of_mixed_weights(name)


@dataclass(frozen=True, eq=False)
class PanelRows:
    """A grid, and the long table or the `axes` of the wide arrays that were laid on it."""

    grid: PanelGrid
    frame: pd.DataFrame | None = None
    unit: Hashable = None
    time: Hashable = None
    axes: WideAxes | None = None

    @classmethod
    def of_table(
        cls,
        frame: pd.DataFrame,
        unit: Hashable,
        time: Hashable,
        ids: pd.Index | None,
        *,
        allow_absent_units: bool = False,
    ) -> Self:
        """Place each row by its period and its unit, one of `ids` or of those that occur."""
        grid = panel_grid(frame, unit, time, ids, allow_absent_units=allow_absent_units)
        return cls(grid, snapshot(frame), unit, time)

    @classmethod
    def of_axes(cls, axes: WideAxes, units: pd.Index, present: BoolArray | None = None) -> Self:
        """The grid of wide arrays. `units` and `present` are in the model's order."""
        if present is None:
            n, periods = len(axes.rows), len(axes.columns)
            unit_index, period_index = np.indices((n, periods)).reshape(2, -1)
            row = np.arange(n * periods).reshape(n, periods)
        else:
            unit_index, period_index = np.nonzero(present)
            row = np.full(present.size, -1).reshape(len(axes.rows), len(axes.columns))
            row[present] = np.arange(len(unit_index))
        labels = units.rename("unit"), axes.columns.labels.rename("time")
        return cls(PanelGrid(*labels, row, unit_index, period_index, True, ()), axes=axes)

    @property
    def units(self) -> pd.Index:
        return self.grid.units

    def column(self, name: Hashable, role: str) -> pd.Series:
        """The table's column `name`, which the argument `role` asked for."""
        return named_column(self.frame, name, role)

    @property
    def places(self) -> tuple[IntArray, IntArray]:
        """The grid's units, and its periods, in the order of outputs: that of any wide arrays."""
        if self.axes is None:
            return np.arange(len(self.units)), np.arange(len(self.grid.periods))
        return self.axes.rows.place, self.axes.columns.place

    @property
    def cells(self) -> IntArray:
        """The cell of each of the table's rows, or of each entry present in the wide arrays."""
        grid = self.grid
        if self.axes is None:
            return grid.unit_index * grid.shape[1] + grid.period_index
        cells = self.axes.to_caller(np.arange(grid.row.size).reshape(grid.shape)).ravel()
        return cells[grid.row.ravel()[cells] >= 0]

    @property
    def sources(self) -> IntArray:
        """The position of each cell among `cells`; −1 if it is absent."""
        sources = np.full(self.grid.row.size, -1)
        sources[self.cells] = np.arange(len(self.grid.unit_index))
        return sources

    @property
    def owners(self) -> tuple[IntArray, pd.Index]:
        """Where each cell's unit stands in outputs, and the units in that order."""
        place = self.places[0]
        return np.repeat(np.argsort(place), self.grid.shape[1]), self.units[place]

    def per_row(self, given: RowLabels, role: str) -> pd.Series:
        """A value for each of `cells`: a column by name, or values by row, by cell or by unit."""
        if is_name(given):
            return self.column(given, role)
        grid, axes, cells = self.grid, self.axes, self.cells
        shape: tuple[int, ...] = ()
        if not isinstance(given, Mapping):
            given = to_pandas(given, role)
            shape = np.shape(given)
        if axes is not None and shape == grid.shape:
            values = pd.Series(np.asarray(axes.read(given, role), dtype=object).ravel()[cells])
            return values.infer_objects()
        if shape == cells.shape and self.frame is not None:
            return UnitRows.of_table(self.frame, None).per_row(self._with_keys(given), role)
        if shape == cells.shape and not isinstance(given, pd.Series):
            return plain_series(pd.Series(given))
        units = cells // grid.shape[1]
        # Plain arrays have no labels of their own, so a Series beside them meets the weights'.
        plain = axes is not None and axes.rows.given.kind is Kind.POSITIONS
        by_position = shape == grid.shape[:1] and (plain or not isinstance(given, pd.Series))
        if isinstance(given, Mapping | pd.Series) and not by_position:
            # A unit that is always absent needs no value.
            needed, units = np.unique(units, return_inverse=True)
            values = by_label(given, self.units[needed], role)
        elif by_position:
            axis = axes and axes.rows.like(index_of(given), role)
            values = pd.Series(given if axis is None else axis.to_model(given))
        else:
            raise InputError(
                f"{role} must name a column, or hold a value for each of the {len(cells):,} rows "
                f"or of the {len(self.units):,} units, but has shape {shape}."
            )
        return plain_series(values).iloc[units]

    def _with_keys(self, given: Any) -> Any:
        """Values by row, with names for an index that holds the unit, or the unit and period."""
        index = given.index if isinstance(given, pd.Series) else None
        if index is None or self.frame is None or any(name is not None for name in index.names):
            return given
        if index.equals(self.frame.index) or (index.nlevels == 1 and index.is_unique):
            return given
        known = {self.unit: self.units, self.time: self.grid.periods}
        levels = [index.unique(level) for level in range(index.nlevels)]
        readings = [
            names
            for names in permutations(known, index.nlevels)
            if all(find_rows(levels[j], known[name]) is not None for j, name in enumerate(names))
        ]
        if len(readings) > 1:
            raise InputError("A Series' index may hold units or periods. Name its levels.")
        return given.rename_axis(list(readings[0])) if readings else given

    def to_grid(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Values by row of the table as an (n, T, …) array, with `fill` in the absent cells."""
        cells = values.take(self.grid.row, axis=0)
        if not self.grid.balanced:
            cells[self.grid.row < 0] = fill
        return cells

    def to_rows(self, cells: FloatArray, name: str) -> Any:
        """A Series like the table, or an array like the wide ones with NaN in the absent cells."""
        grid, values = self.grid, cells.reshape(self.grid.shape)
        if self.frame is not None:
            rows = values[grid.unit_index, grid.period_index]
            return pd.Series(rows, self.frame.index, name=name)
        assert self.axes is not None
        return self.axes.to_caller(np.where(grid.row >= 0, values, np.nan))

    def cell_labels(self, units: IntArray, periods: IntArray) -> pd.MultiIndex:
        """The (unit, period) labels of cells given by position."""
        return pd.MultiIndex.from_arrays([self.grid.units[units], self.grid.periods[periods]])

    def naming_cells(self, read: Callable[[pd.DataFrame], T], frame: pd.DataFrame) -> T:
        """``read(frame)``, with any faulty rows named by unit and period."""
        try:
            return read(frame)
        except InputError:
            cells = self.cell_labels(self.grid.unit_index, self.grid.period_index)
            levels = [name for name in frame.index.names if name and name not in frame.columns]
            try:
                read(frame.reset_index(levels).set_axis(cells.set_names([None, None])))
            except InputError as named:
                raise named from None
            raise

    def period_positions(self, keys: pd.Index, where: str) -> IntArray:
        """The position in `keys` of each period. The columns of arrays also answer to 0 … T − 1."""
        periods = self.grid.periods
        if self.axes is not None and find_rows(periods, keys) is None:
            periods = pd.Index(np.argsort(self.axes.columns.place))
        return match_ids(periods, keys, what="the data's periods", where=where)

    def require_consecutive(self, purpose: str) -> None:
        """Raise unless a table's periods follow one another. Of wide tables, only warn."""
        if self.axes is None:
            self.grid.require_consecutive(purpose)
            return
        columns = self.axes.columns
        if not is_in_order(columns.place):
            warn_about_data(
                f"The columns are not in the order of time, and were put in it for {purpose}: "
                f"{describe_labels(columns.labels)}. To keep their order, pass arrays."
            )
        elif len(gaps := _time_order(columns.given.labels)[1]):
            warn_about_data(
                f"The columns are taken to be evenly spaced for {purpose}, but there is a gap "
                f"after {describe_labels(columns.labels[gaps])}. If that is meant, pass arrays."
            )

    def same_cells(self, frame: pd.DataFrame) -> Self:
        """The rows of a later table, which must fill the same cells."""
        old = self.grid
        grid = panel_grid(frame, self.unit, self.time, old.units, allow_absent_units=True)
        times = column(frame, self.time, "time")
        period = match_ids(times, old.periods, what=f'data["{self.time}"]', where="the fit")
        row = np.full(old.shape, -1)
        row[grid.unit_index, period] = np.arange(len(frame))
        if (differing := (row >= 0) != (old.row >= 0)).any():
            raise InputError(
                "New data need a row for each fitted unit and period, and no other, since every "
                "response depends on its neighbours. They differ at "
                f"{old.describe_cells(differing)}."
            )
        grid = replace(old, row=row, unit_index=grid.unit_index, period_index=period)
        return replace(self, grid=grid, frame=frame)


def read_long(
    frame: pd.DataFrame,
    unit: Hashable,
    time: Hashable,
    spatial: SpatialTerms,
    *,
    allow_absent_units: bool = False,
) -> tuple[PanelRows, SpatialTerms]:
    """The rows of a long table in the first weights' order, and weights with the table's ids."""
    what, ids = f'data["{unit}"]', None
    labels = column(frame, unit, "unit")
    names = cache(lambda: factorize_labels(labels, what)[1])

    def by_numbers(weights: Weights, name: str) -> Weights:
        if identity_of(weights).stated or identity_of(weights).counts:
            return weights
        return named_by(_of_one_period(weights, frame, unit, time), names(), what, name)

    spatial = spatial.map(
        lambda w, name: named_by_table(w, frame, labels, name, partial(by_numbers, w, name))
    )
    for weights in spatial.distinct[0].listed if spatial.distinct else ():
        if ids is None or weights.ids.equals(ids):
            ids = weights.ids
        elif (new := find_ids(weights.ids, ids) < 0).any():
            ids = ids.append(weights.ids[new])
    for item in spatial.distinct[1:]:
        check_same_numbering(spatial.weights[0], item.weights, item.name)
    return PanelRows.of_table(
        frame, unit, time, ids, allow_absent_units=allow_absent_units
    ), spatial


def _of_one_period(
    weights: Weights, frame: pd.DataFrame, unit: Hashable, time: Hashable
) -> Weights:
    """Weights that were built from one period's rows of this table, with those rows' ids."""
    units = identity_of(weights)
    # The numbers 0 … n − 1 could be those of any table.
    if units.kind is not Kind.ROW_NUMBERS or is_row_numbers(units.labels.sort_values()):
        return weights
    found = find_rows(units.labels, frame.index)
    if found is None:
        return weights
    periods = column(frame, time, "time").factorize()[0]
    if not np.array_equal(np.sort(found), np.flatnonzero(periods == periods[found[0]])):
        return weights
    return relabelled(weights, unique_ids(column(frame, unit, "unit").iloc[found]))


def wide_axes(tables: tuple[Any, ...], spatial: SpatialTerms) -> WideAxes:
    """The axes of (n, T) `tables`, held in the first weights' order and in the order of time."""
    tables = tuple(map(keep_index, tables))
    shapes = [np.shape(real_array(t, "y and x") if isinstance(t, list) else t) for t in tables]
    n, periods = next((shape[:2] for shape in shapes if len(shape) >= 2), (0, 0))
    if 0 in (n, periods):
        raise InputError(f"y and x must have shapes (n, T) and (n, T, k), not {shapes[0]}.")
    for item in spatial.distinct:
        for weights in item.listed:
            if weights.n != n:
                raise InputError(
                    f"The {item.name} weights have {counted(weights.n, 'unit')}, but y has "
                    f"{counted(n, 'row')}. It must have shape (n, T)."
                )
    index, first = first_labelled(tables, (n, periods))
    rows = ArrayAxis.of(n, index, spatial.weights)
    if spatial.distinct:
        rows = rows.in_order_of(spatial.weights[0], spatial.distinct[0].name)
    return WideAxes(rows, period_axis(first, periods))


def period_axis(table: Any, periods: int) -> ArrayAxis:
    """The columns of a wide table, held in the order of time if their labels show it."""
    axis = ArrayAxis.of(periods, column_labels(table))
    if axis.given.counts:
        return axis
    return replace(axis, place=np.argsort(_time_order(axis.given.labels)[0]))


def _time_order(columns: pd.Index) -> tuple[IntArray, IntArray]:
    """The order of the periods and the places followed by a gap; as they stand, if unknown."""
    usable = columns.nlevels == 1 and columns.is_unique and not columns.hasnans
    if usable and not is_row_numbers(columns):
        order, known, gaps = order_periods(plain_index(columns), columns.dtype)
        if known:
            return order, gaps
    return np.arange(len(columns)), np.arange(0)


def on_axis(spatial: SpatialTerms, rows: ArrayAxis, units: pd.Index) -> SpatialTerms:
    """The weights with `units`, the labels of the model's positions, as their ids."""
    first = spatial.weights[0] if spatial.distinct else None

    def named(weights: Weights, name: str) -> Weights:
        found = rows.place if weights is first else rows.positions(weights, name)
        if np.array_equal(found, rows.place):
            return relabelled(weights, units)
        return relabelled(weights, units[rows.place[np.argsort(found)]])

    return spatial.map(named)
