"""Other regressors for a panel's fitted cells."""

from dataclasses import replace
from typing import Any

from spcore._base.arrays import float_array
from spcore._base.tables import as_frame
from spcore._data import Design, PanelRows
from spcore._typing import FloatArray
from spcore.exceptions import InputError


def new_regressors(rows: PanelRows, design: Design, data: Any) -> tuple[PanelRows, FloatArray]:
    """The rows of other data for the same cells, and their regressors before any lag."""
    if design.spec is not None:
        frame = as_frame(data)
        rows = rows.same_cells(frame)
        return rows, rows.to_grid(rows.naming_cells(design.spec.transform, frame), 0.0)
    assert rows.axes is not None
    axes = rows.axes.like(data, "x", later=True)
    x = float_array(axes.to_model(data), "x", allow_nan=True)
    x = x[..., None] if x.ndim == 2 else x
    shape = (*rows.grid.shape, len(design.names) - len(design.durbin))
    if x.shape != shape:
        raise InputError(f"x must be an array of shape {shape}, not {x.shape}.")
    x[rows.grid.row < 0] = 0
    return replace(rows, axes=axes), float_array(x, "x")
