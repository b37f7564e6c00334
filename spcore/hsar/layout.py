"""What the heterogeneous panel asks of its rows: balance, and values and groups by unit."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.labels import counted, describe_labels
from spcore._base.tables import as_frame
from spcore._data import Design, PanelRows, SpatialTerms, by_label
from spcore._data.rows import is_name
from spcore.exceptions import InputError
from spcore.inference.impacts import Groups

BALANCED = "Every unit needs every period: drop those units or periods, or fill the gaps."


@dataclass(frozen=True, eq=False)
class HSARInputs:
    """What the caller gave. The design lies on the grid of `rows`, and has no Durbin columns."""

    design: Design
    rows: PanelRows
    spatial: SpatialTerms
    by_link: bool

    @property
    def response(self) -> str:
        """The response's name, which a model that only simulates lacks."""
        return self.design.response or "y"


def balanced_rows(data: Any, unit: Hashable, time: Hashable, ids: pd.Index | None) -> PanelRows:
    """The rows of a long table that has every unit in every period."""
    rows = PanelRows.of_table(as_frame(data), unit, time, ids)
    rows.grid.require_balanced(BALANCED)
    return rows


def by_unit(values: Any, rows: PanelRows, what: str) -> np.ndarray:
    """One value a unit: from a scalar, by id, in the units' order, or by row of the table."""
    units = rows.units
    if rows.frame is not None and np.shape(values) == (len(rows.frame),) != units.shape:
        return _within_units(rows.per_row(values, what), rows, what, "have one value")
    values = by_label(values, units, what)
    if isinstance(values, pd.Series):
        return values.to_numpy()
    array = np.asarray(values)
    if array.shape not in ((), units.shape):
        raise InputError(
            f"{what} must hold one value, or one for each of the {len(units):,} units; its "
            f"shape is {array.shape}."
        )
    return np.broadcast_to(array, units.shape)


def groups_of_units(by: Any, rows: PanelRows) -> Groups:
    """The sorted groups of the units, from a column's name or labels by unit or by row."""
    if is_name(by) and by == rows.units.name:
        return Groups(np.arange(len(rows.units)), rows.units)
    name = by if is_name(by) else getattr(by, "name", None)
    role, what = ("group", f'data["{by}"]') if is_name(by) else ("by", "by")
    labels = _within_units(rows.per_row(by, role), rows, what, "stay in one group")
    codes, groups = pd.Series(labels).factorize(sort=True)
    if (codes < 0).any():
        raise InputError(f"No group is given for {describe_labels(rows.units[codes < 0])}.")
    return Groups(codes.astype(np.int64), groups.rename("group" if name is None else name))


def _within_units(values: pd.Series, rows: PanelRows, what: str, rule: str) -> np.ndarray:
    """Each unit's value, from values by row that must not change over time."""
    cells = rows.sources.reshape(rows.grid.shape)
    changes = np.ptp(values.factorize()[0][cells], axis=1) > 0
    if changes.any():
        raise InputError(
            f"{what} changes over time within {counted(int(changes.sum()), 'unit')}: "
            f"{describe_labels(rows.units[changes])}. A unit must {rule}."
        )
    return values.iloc[cells[:, 0]].to_numpy()
