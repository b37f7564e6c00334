"""What the heterogeneous panel asks of its rows: balance, order in time, and groups of units."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.labels import counted, describe_labels
from spcore._base.tables import as_frame
from spcore._data import PanelRows
from spcore._data.periods import carry_on
from spcore._typing import IntArray
from spcore.exceptions import InputError
from spcore.hsar.options import by_unit

BALANCED = "Every unit needs every period: drop those units or periods, or fill the gaps."


def balanced_rows(data: Any, unit: Hashable, time: Hashable, ids: pd.Index | None) -> PanelRows:
    """The rows of a long table that has every unit in every period."""
    rows = PanelRows.of_table(as_frame(data), unit, time, ids)
    rows.grid.require_balanced(BALANCED)
    return rows


def require_after(later: pd.Index, earlier: pd.Index) -> None:
    """Raise unless the `later` periods carry on directly from the `earlier` ones."""
    if not carry_on(earlier, later):
        raise InputError(
            f"A forecast starts right after {describe_labels(earlier[-1:])} and "
            f"skips no period, but the new data have {describe_labels(later)}."
        )


def read_groups(by: Any, rows: PanelRows) -> tuple[IntArray, pd.Index]:
    """Each unit's group number, and the sorted groups, from a column's name or labels by unit."""
    name = by if isinstance(by, str) else getattr(by, "name", None)
    if isinstance(by, str) and by == rows.units.name:
        return np.arange(len(rows.units)), rows.units
    labels = _unit_labels(by, rows) if isinstance(by, str) else by_unit(by, rows.units, "by")
    codes, groups = pd.Series(labels).factorize(sort=True)
    if (codes < 0).any():
        raise InputError(f"No group is given for {describe_labels(rows.units[codes < 0])}.")
    return codes.astype(np.int64), groups.rename("group" if name is None else name)


def _unit_labels(name: Hashable, rows: PanelRows) -> np.ndarray:
    """Each unit's value in a column that must not change over time."""
    labels = rows.column(name, "group")
    changes = np.ptp(rows.to_grid(labels.factorize()[0]), axis=1) > 0
    if changes.any():
        raise InputError(
            f'data["{name}"] changes over time within {counted(int(changes.sum()), "unit")}: '
            f"{describe_labels(rows.units[changes])}. A unit must stay in one group."
        )
    return labels.iloc[rows.grid.row[:, 0]].to_numpy()
