"""Moving values between the caller's rows and the grid of units by periods."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spcore._base.arrays import float_array
from spcore._base.labels import match_ids
from spcore._base.tables import as_frame, column
from spcore._data import Design, PanelGrid, panel_grid
from spcore._typing import BoolArray, FloatArray
from spcore.exceptions import InputError

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Layout:
    """The grid with the caller's row labels; a model made from arrays has none."""

    grid: PanelGrid
    index: pd.Index | None = None
    unit: Hashable = None
    time: Hashable = None

    @classmethod
    def of_arrays(cls, present: BoolArray) -> "Layout":
        units, periods = np.nonzero(present)
        row = np.full(present.shape, -1)
        row[present] = np.arange(len(units))
        labels = pd.RangeIndex(len(row), name="unit"), pd.RangeIndex(len(row.T), name="time")
        return cls(PanelGrid(*labels, row, units, periods, True, ()))

    def to_grid(self, rows: FloatArray, fill: float) -> FloatArray:
        """Values by row as an (n, T, …) array, with `fill` in the absent cells."""
        values = np.full((*self.grid.shape, *rows.shape[1:]), fill)
        values[self.grid.unit_index, self.grid.period_index] = rows
        return values

    def to_rows(self, cells: FloatArray, name: str) -> Any:
        """A Series in the caller's order, or for arrays an (n, T) array with NaN where absent."""
        grid, values = self.grid, cells.reshape(self.grid.shape)
        if self.index is None:
            return np.where(grid.row >= 0, values, np.nan)
        return pd.Series(values[grid.unit_index, grid.period_index], self.index, name=name)

    def cell_labels(self, units: Any, periods: Any) -> pd.MultiIndex:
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

    def new_regressors(self, design: Design, data: Any) -> tuple["Layout", FloatArray]:
        """The layout of other data for the same cells, and their regressors before any lag."""
        if design.spec is not None:
            frame = as_frame(data)
            layout = self._for_new_rows(frame)
            return layout, layout.to_grid(layout.naming_cells(design.spec.transform, frame), 0.0)
        x = float_array(data, "x", allow_nan=True)
        x = x[..., None] if x.ndim == 2 else x
        shape = (*self.grid.shape, len(design.names) - len(design.durbin))
        if x.shape != shape:
            raise InputError(f"x must be an array of shape {shape}, not {x.shape}.")
        x[self.grid.row < 0] = 0
        return self, float_array(x, "x")

    def _for_new_rows(self, frame: pd.DataFrame) -> "Layout":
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
        grid = PanelGrid(old.units, old.periods, row, grid.unit_index, period, True, ())
        return Layout(grid, frame.index, self.unit, self.time)


def effect_values(values: Any, labels: pd.Index, name: str) -> FloatArray:
    """One effect for each label: zeros, or from a Series or dict by label, or by position."""
    if values is None:
        return np.zeros(len(labels))
    if isinstance(values, pd.Series | dict):
        series = pd.Series(values)
        if not series.index.is_unique:
            raise InputError(f"{name} repeats a label.")
        values = series.iloc[match_ids(labels, series.index, what="the panel", where=name)]
    array = float_array(values, name)
    if array.shape != (len(labels),):
        raise InputError(f"{name} must hold {len(labels):,} values, but has shape {array.shape}.")
    return array
