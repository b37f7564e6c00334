"""The grid and the labels of a profile likelihood."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spcore._base.arrays import float_array
from spcore._typing import FloatArray


def profile_curve(
    heights: Callable[[FloatArray], ArrayLike],
    name: str,
    values: ArrayLike | None,
    *,
    centre: float,
    error: float,
    reach: float,
) -> pd.Series:
    """`heights` at `values`, or else within four standard errors of `centre`, where it is defined.

    `reach` stands in for the four standard errors when `error` is unknown.
    """
    if values is None:
        grid = centre + (4 * error if np.isfinite(error) else reach) * np.linspace(-1, 1, 41)
    else:
        grid = float_array(values, "values").ravel()
    curve = pd.Series(heights(grid), index=pd.Index(grid, name=name), name="loglik")
    return curve.dropna() if values is None else curve
