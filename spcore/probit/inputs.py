"""Checking what a probit is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.checks import check_option
from spcore._base.labels import counted, match_ids
from spcore._data import (
    Design,
    SpatialTerms,
    UnitRows,
    as_points,
    check_rank,
    check_regressor_names,
    parameter_vector,
    read_spatial,
    read_weights,
)
from spcore._data.rows import refuse_repeats
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError


def spatial_terms(lag: Any, error: Any, durbin: Any, durbin_weights: Any) -> SpatialTerms:
    """The weights that were given: at most one for the lag and one for the error."""
    single = []
    for name, source in (("lag", lag), ("error", error)):
        listed = read_weights(source, name)
        if len(listed) > 1:
            raise InputError(f"A probit takes one {name} matrix, not a list of {len(listed)}.")
        single.append(listed[0].weights if listed else None)
    if single == [None, None]:
        raise InputError("A spatial probit needs weights: give lag=, error= or both.")
    return read_spatial(single[0], single[1], durbin, durbin_weights)


def check_design(design: Design, spatial_names: Sequence[str]) -> None:
    """Refuse regressors and responses from which nothing can be estimated."""
    n, k = design.x.shape
    if k == 0:
        raise InputError("A probit needs at least one regressor or an intercept.")
    if n <= k + len(spatial_names):
        raise InputError(
            f"{counted(n, 'row')} cannot determine {k + len(spatial_names)} parameters."
        )
    check_regressor_names(design.names, spatial_names)
    check_rank(design.x, design.names, after="adding the spatial lags" if design.durbin else "")


def pair_labels(rows: UnitRows) -> pd.Index:
    """What a table of pairs calls each row: its id, or for arrays its position."""
    return rows.labels if rows.axis is None else pd.RangeIndex(len(rows))


def given_pairs(pairs: Any, rows: UnitRows) -> IntArray | None:
    """The pairs as positions among the caller's rows, or None if they are to be matched."""
    n = len(rows.labels)
    if isinstance(pairs, str):
        check_option("pairs", pairs, ("matched", "correlated", "consecutive"))
        return np.arange(n - n % 2).reshape(-1, 2) if pairs == "consecutive" else None
    table = np.asarray(pairs, dtype=object)
    if table.ndim != 2 or table.shape[1] != 2:
        raise InputError(
            "pairs must be 'matched', 'correlated', 'consecutive' or ids in two columns; "
            f"this has shape {table.shape}."
        )
    members, labels = pd.Index(table.ravel().tolist()), pair_labels(rows)
    if not members.isin(labels).all():
        labels = rows.labels
    if not labels.is_unique:
        raise InputError("pairs holds ids, but the index of data repeats. Name an id with unit=.")
    if len(table) == 0:
        return np.empty((0, 2), dtype=np.int64)
    found = match_ids(members, labels, what="pairs", where="the data")
    refuse_repeats(labels[found], "pairs")
    return found.reshape(-1, 2)


def spatial_values(values: Any, names: Sequence[str], what: str) -> FloatArray:
    """One value for each spatial coefficient, from a mapping, a sequence or a number for all."""
    if np.isscalar(values):
        values = [values] * len(names)
    try:
        return parameter_vector(values, names)
    except InputError as error:
        raise InputError(str(error).replace("params", what, 1)) from None


def starting_values(starts: Any, names: Sequence[str]) -> FloatArray:
    """Rows of spatial coefficients, from one start or a list of them."""
    single = isinstance(starts, Mapping | pd.Series) or not np.iterable(starts)
    if single or (len(names) == 2 and len(starts) == 2 and all(map(np.isscalar, starts))):
        starts = [starts]
    rows = [spatial_values(start, names, "starts") for start in starts]
    if not rows:
        raise InputError("starts is empty. Leave it out to search from a grid.")
    return np.array(rows)


def coordinates(coords: Any, rows: UnitRows) -> FloatArray:
    """Two coordinates for each unit, in the estimator's order; a table goes by its index."""
    if coords is None:
        raise InputError("cov_type='conley' needs coords=: two columns, a row for each unit.")
    points = as_points(coords, None, "euclidean", 1.0).coordinates
    if points.shape != (len(rows.labels), 2):
        raise InputError(f"coords must have shape ({len(rows.labels)}, 2), not {points.shape}.")
    return points[rows.gather(coords, "coords", in_doubt="label")[rows.order]]
