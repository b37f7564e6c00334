"""Moving values between the caller's rows and the grid of units by periods."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from spcore._base.labels import counted, describe_labels
from spcore._base.tables import as_frame, column
from spcore._data import PanelGrid, panel_grid
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.hsar.options import by_unit

_BALANCED = "Every unit needs every period: drop those units or periods, or fill the gaps."


@dataclass(frozen=True, eq=False)
class ArrayLayout:
    """Data that came as arrays of units by periods, and so go back as they are."""

    units: pd.Index

    def to_grid(self, values: FloatArray) -> FloatArray:
        return values

    def from_grid(self, values: FloatArray, name: str) -> FloatArray:
        return values

    def require_order(self, purpose: str) -> None:
        """The columns of an array are in time order by definition."""

    def unit_labels(self, name: Hashable) -> np.ndarray:
        raise InputError(f"A model made from arrays has no column {name!r}: give labels by unit.")


@dataclass(frozen=True, eq=False)
class TableLayout:
    """A balanced long table."""

    frame: pd.DataFrame
    unit: Hashable
    time: Hashable
    grid: PanelGrid

    @classmethod
    def of(
        cls, data: Any, unit: Hashable, time: Hashable, ids: pd.Index | None, consecutive: bool
    ) -> Self:
        """Place the rows of `data`; time lags need the periods to be `consecutive`."""
        frame = as_frame(data)
        grid = panel_grid(frame, unit, time, ids)
        grid.require_balanced(_BALANCED)
        if consecutive:
            grid.require_consecutive("time lags")
        return cls(frame.copy(deep=False), unit, time, grid)

    @property
    def units(self) -> pd.Index:
        return self.grid.units

    def to_grid(self, values: np.ndarray) -> np.ndarray:
        """Values by row as an array whose first two axes are units and periods."""
        return values.take(self.grid.row, axis=0)

    def from_grid(self, values: FloatArray, name: str) -> pd.Series:
        """Values by unit and period as a Series on the table's index."""
        rows = values[self.grid.unit_index, self.grid.period_index]
        return pd.Series(rows, index=self.frame.index, name=name)

    def unit_labels(self, name: Hashable) -> np.ndarray:
        """Each unit's value in a column that must not change over time."""
        labels = column(self.frame, name, "group")
        changes = np.ptp(self.to_grid(labels.factorize()[0]), axis=1) > 0
        if changes.any():
            raise InputError(
                f'data["{name}"] changes over time within {counted(int(changes.sum()), "unit")}: '
                f"{describe_labels(self.units[changes])}. A unit must stay in one group."
            )
        return labels.iloc[self.grid.row[:, 0]].to_numpy()

    def require_order(self, purpose: str) -> None:
        """Raise unless the periods' labels show their order in time."""
        if not self.grid.order_is_known:
            self.grid.require_consecutive(purpose)

    def require_after(self, earlier: "TableLayout") -> None:
        """Raise unless these periods carry on directly from those of `earlier`."""
        periods = earlier.grid.periods.append(self.grid.periods)
        joint = None
        if periods.is_unique:
            joint = panel_grid(pd.DataFrame({"unit": 0, "time": periods}), "unit", "time")
        # Labels that show no order, such as an ordered Categorical's, can only be taken on trust.
        if joint is None or (
            joint.order_is_known and (joint.skipped or (np.diff(joint.period_index) != 1).any())
        ):
            raise InputError(
                f"A forecast starts right after {describe_labels(earlier.grid.periods[-1:])} and "
                f"skips no period, but the new data have {describe_labels(self.grid.periods)}."
            )


Layout: TypeAlias = ArrayLayout | TableLayout


def read_groups(by: Any, layout: Layout) -> tuple[IntArray, pd.Index]:
    """Each unit's group number, and the sorted groups, from a column's name or labels by unit."""
    name = by if isinstance(by, str) else getattr(by, "name", None)
    if isinstance(by, str) and by == layout.units.name:
        return np.arange(len(layout.units)), layout.units
    labels = layout.unit_labels(by) if isinstance(by, str) else by_unit(by, layout.units, "by")
    codes, groups = pd.Series(labels).factorize(sort=True)
    if (codes < 0).any():
        raise InputError(f"No group is given for {describe_labels(layout.units[codes < 0])}.")
    return codes.astype(np.int64), groups.rename("group" if name is None else name)
