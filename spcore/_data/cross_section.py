"""A cross-section's design, rows and weights, in one order."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from spcore._base.containers import keep_index, to_pandas
from spcore._base.tables import as_frame
from spcore._data.axes import is_in_order
from spcore._data.design import Design
from spcore._data.rows import UnitRows
from spcore._data.spatial import SpatialMatrices, SpatialTerms
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.weights import take


@dataclass(frozen=True, eq=False)
class CrossSection:
    """What the caller gave a model with a row for each unit. Arrays are in the order of `rows`."""

    design: Design
    rows: UnitRows
    spatial: SpatialTerms
    matrices: SpatialMatrices

    @classmethod
    def of(
        cls, design: Design, rows: UnitRows, spatial: SpatialTerms, **durbin_options: Any
    ) -> Self:
        """From a design in the caller's order and without the columns of `add_durbin`."""
        order = rows.order
        if is_in_order(order):
            matrices = spatial.matrices(rows.matrix)
        else:
            matrices = spatial.matrices(lambda named: take(rows.matrix(named), order))
            y = design.y[order] if design.y.size else design.y
            found = design.instruments
            found = found.with_values(found.values[order]) if found else None
            design = replace(design, y=y, x=design.x[order], instruments=found)
        return cls(
            spatial.add_durbin(design, matrices.durbin, **durbin_options), rows, spatial, matrices
        )

    def new_x(self, data: Any) -> tuple[FloatArray, pd.Index, IntArray]:
        """New regressors in the model's order; their index; and where each of their rows went."""
        design, rows, durbin = self.design, self.rows, self.matrices.durbin
        place = rows.place
        if design.spec is not None:
            frame = as_frame(data)
            x = design.spec.transform(frame)
            place = place[rows.locate(frame, x, design.x[place, : x.shape[1]])]
            return design.with_lags(x[np.argsort(place)], durbin), frame.index, place
        data = keep_index(data)
        table = to_pandas(data, "x")
        if np.shape(table)[:1] != (len(rows),):
            raise InputError(f"x needs {len(rows):,} rows, but has shape {np.shape(table)}.")
        if not isinstance(table, pd.DataFrame):
            table = np.asarray(table).reshape(len(rows), -1)
        found, index = rows.locate_array(data, "x")
        place = place[found]
        return design.new_x(table.take(np.argsort(place), axis=0), durbin), index, place

    def head(self, p: int, q: int) -> Self:
        """The same regressors with the first p lag and the first q error weights."""
        lag, error, durbin = self.matrices
        matrices = SpatialMatrices(lag[:p], error[:q], durbin)
        return replace(self, spatial=self.spatial.head(p, q), matrices=matrices)
