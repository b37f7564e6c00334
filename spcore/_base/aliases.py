"""The types of the arguments that hold a caller's tables and labels."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class HasColumns(Protocol):
    """A polars, Arrow or Dask table."""

    @property
    def columns(self) -> Any: ...


Table: TypeAlias = pd.DataFrame | HasColumns | Mapping[str, Any] | np.ndarray
# The name of a column, or a label for each row or unit.
RowLabels: TypeAlias = Hashable | pd.Series | Mapping[Any, Any] | ArrayLike
# One way of clustering, or two.
ClusterLabels: TypeAlias = RowLabels | Sequence[RowLabels] | pd.DataFrame
# The names of columns, or a table of coordinates or geometries.
Coordinates: TypeAlias = Sequence[str] | Table | ArrayLike
# Values at which to hold variables, or "mean" or "median" for all.
At: TypeAlias = str | Mapping[str, Any] | None
