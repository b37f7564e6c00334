"""The argument obs_weights."""

import numpy as np

from spcore._base.aliases import RowLabels
from spcore._base.labels import counted, describe_labels
from spcore._data.formula.columns import plain_column
from spcore._data.rows import RowReader
from spcore._typing import FloatArray
from spcore.exceptions import InputError


def read_obs_weights(given: RowLabels | None, rows: RowReader) -> FloatArray | None:
    """A positive weight for each of the model's rows, and one where the caller has no row."""
    if given is None:
        return None
    column = plain_column(rows.per_row(given, "obs_weights"))
    if column.dtype.kind not in "biuf":
        raise InputError(
            f"obs_weights must be numbers, but has {describe_labels(column.unique()[:3])}."
        )
    values = column.to_numpy(dtype=np.float64)
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise InputError(
            "obs_weights must be positive and finite, but is not in "
            f"{counted(int(bad.sum()), 'row')}: {describe_labels(column.index[bad])}. To leave a "
            "unit out, remove it from both the data and the spatial weights."
        )
    return np.where(rows.sources < 0, 1.0, values[rows.sources])
