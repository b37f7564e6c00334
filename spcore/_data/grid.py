"""Laying the rows of a long table on a grid of units by periods."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.identity import require_every_unit
from spcore._base.labels import counted, describe_labels, factorize_labels, match_ids, sort_order
from spcore._base.tables import column
from spcore._data.periods import order_periods
from spcore._memory import require_memory
from spcore._typing import IntArray
from spcore.exceptions import InputError


@dataclass(frozen=True, eq=False)
class PanelGrid:
    """Where each row of a long table lies among n units and T periods.

    Attributes
    ----------
    units, periods
        Labels as the data spell them: units in the weights' order, periods in time order.
    row
        The (n, T) positions in the table, with -1 for a cell that has no row.
    unit_index, period_index
        Each row's cell, so that ``grid_values[unit_index, period_index]`` is in the caller's order.
    order_is_known
        False where the periods are text that says nothing of time, and were merely sorted.
    skipped
        The pairs of successive periods that lie further apart than the rest.
    """

    units: pd.Index
    periods: pd.Index
    row: IntArray
    unit_index: IntArray
    period_index: IntArray
    order_is_known: bool
    skipped: tuple[tuple[Any, Any], ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), len(self.periods)

    @property
    def balanced(self) -> bool:
        return len(self.unit_index) == self.row.size

    def describe_cells(self, mask: Any) -> str:
        """The first few (unit, period) pairs at which an (n, T) mask is true."""
        units, periods = np.nonzero(mask)
        return describe_labels(
            pd.MultiIndex.from_arrays([self.units[units], self.periods[periods]])
        )

    def require_balanced(self, reason: str) -> None:
        """Raise if some cell has no row; `reason` is a sentence on why that matters."""
        if not self.balanced:
            absent = self.row < 0
            raise InputError(
                f"The data have no row for {counted(int(absent.sum()), '(unit, period) pair')}: "
                f"{self.describe_cells(absent)}. {reason}"
            )

    def require_consecutive(self, purpose: str) -> None:
        """Raise unless the periods follow one another evenly, as `purpose` (a noun) needs."""
        if not self.order_is_known:
            raise InputError(
                f"The time order of the periods {describe_labels(self.periods)} is needed for "
                f"{purpose}, but the labels do not show it. Use numbers, dates or an ordered "
                "Categorical."
            )
        if self.skipped:
            raise InputError(
                f"Evenly spaced periods are needed for {purpose}, but there is a gap between "
                f"{describe_labels(self.skipped)}. If they do follow one another, number them "
                "1, 2, 3, ..."
            )


def panel_grid(
    frame: pd.DataFrame,
    unit: Hashable,
    time: Hashable,
    ids: pd.Index | None = None,
    *,
    allow_absent_units: bool = False,
) -> PanelGrid:
    """Place each row by its unit, one of `ids` (default: those that occur, sorted), and period."""
    if unit == time:
        raise InputError(f"unit and time must name two different columns, not both {unit!r}.")
    unit_index, units = _place_units(column(frame, unit, "unit"), unit, ids, allow_absent_units)
    times = column(frame, time, "time")
    codes, periods = factorize_labels(times, f'data["{time}"]')
    order, known, gaps = order_periods(periods, times.dtype)
    periods, period_index = periods[order].rename(time), np.argsort(order)[codes]

    n, t = len(units), len(periods)
    require_memory(8 * n * t, f"a panel of {n:,} units by {t:,} periods", "Check unit= and time=.")
    row = np.full((n, t), -1, dtype=np.int64)
    cells = unit_index * t + period_index
    row.ravel()[cells] = np.arange(len(frame))
    skipped = tuple((periods[i], periods[i + 1]) for i in gaps)
    grid = PanelGrid(units, periods, row, unit_index, period_index, known, skipped)
    if np.count_nonzero(row >= 0) < len(frame):
        repeated = np.bincount(cells, minlength=n * t).reshape(n, t) > 1
        raise InputError(
            f"The data repeat {counted(int(repeated.sum()), f'({unit}, {time}) pair')}: "
            f"{grid.describe_cells(repeated)}. Each unit may have one row in each period."
        )
    return grid


def _place_units(
    labels: pd.Series, unit: Hashable, ids: pd.Index | None, allow_absent: bool
) -> tuple[IntArray, pd.Index]:
    """Each row's position among the units, and the units as the data spell them."""
    what = f'data["{unit}"]'
    codes, distinct = factorize_labels(labels, what)
    if len(codes) == 0:
        raise InputError("The data have no rows.")
    ids = distinct[sort_order(distinct)] if ids is None else ids
    positions = match_ids(distinct, ids, what=what)
    uses = np.bincount(positions, minlength=len(ids))
    if not allow_absent:
        require_every_unit(uses, ids, "the weights")
    units = distinct[np.argsort(positions)] if (uses == 1).all() else ids
    return positions[codes], units.rename(unit)
