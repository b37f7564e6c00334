"""Checking what a probit is given, and putting it in the order in which it is estimated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.checks import check_option
from spcore._base.labels import counted, describe_labels, match_ids, sort_order
from spcore._data import (
    Design,
    as_points,
    check_rank,
    check_regressor_names,
    parameter_vector,
    weights_list,
)
from spcore._typing import FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.weights import Weights


@dataclass(frozen=True, eq=False)
class Rows:
    """The caller's rows: their ids, their table's index, and the estimator's `order` for them.

    Labelled units are held sorted by id, so that neither ties in the matching nor simulated draws
    depend on the order of the rows.
    """

    labels: pd.Index
    index: pd.Index
    labelled: bool
    order: IntArray

    @classmethod
    def of(cls, labels: pd.Index, index: pd.Index, labelled: bool) -> "Rows":
        order = sort_order(labels) if labelled else np.arange(len(labels))
        return cls(labels, index, labelled, order)

    @property
    def place(self) -> IntArray:
        """Where the estimator holds each of the caller's rows."""
        return np.argsort(self.order)

    def arrange(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Weights in the caller's order, put in the estimator's."""
        return matrix[self.order][:, self.order].sorted_indices() if self.labelled else matrix

    def locate(self, labels: pd.Index, what: str) -> IntArray:
        """The caller's original row for each row of another table of the same units."""
        n = len(self.labels)
        if len(labels) != n:
            raise InputError(
                f"{what} has {counted(len(labels), 'row')}, but the weights link {n:,} units and "
                "each needs one."
            )
        known = self.labels.is_unique and labels.is_unique and labels.isin(self.labels).all()
        # A reset index says nothing of which unit a row is, so without ids it means position.
        reset = labels.name is None and labels.equals(pd.RangeIndex(n))
        if not self.labelled and (reset or not known):
            return np.arange(n)
        rows = match_ids(labels, self.labels, what=what, where="the model's data")
        _refuse_repeats(rows, self.labels, what)
        return rows


def _refuse_repeats(rows: IntArray, labels: pd.Index, what: str) -> None:
    repeated = np.bincount(rows, minlength=len(labels)) > 1
    if repeated.any():
        raise InputError(
            f"Units appear more than once in {what}: {describe_labels(labels[repeated])}."
        )


def spatial_weights(lag: Any, error: Any) -> dict[str, Weights]:
    """The weights that were given, by parameter name."""
    found = {}
    for name, source in (("lag", lag), ("error", error)):
        listed, _ = weights_list(source, name)
        if len(listed) > 1:
            raise InputError(f"A probit takes one {name} matrix, not a list of {len(listed)}.")
        if listed:
            found[name] = listed[0]
    if not found:
        raise InputError("A spatial probit needs weights: give lag=, error= or both.")
    return found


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


def given_pairs(pairs: Any, rows: Rows) -> IntArray | None:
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
    if not rows.labels.is_unique:
        raise InputError("pairs holds ids, but the index of data repeats. Name an id with unit=.")
    if len(table) == 0:
        return np.empty((0, 2), dtype=np.int64)
    found = match_ids(pd.Index(table.ravel().tolist()), rows.labels, what="pairs", where="the data")
    _refuse_repeats(found, rows.labels, "pairs")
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


def coordinates(coords: Any, rows: Rows) -> FloatArray:
    """Two coordinates for each unit, in the estimator's order; a table goes by its index."""
    if coords is None:
        raise InputError("cov_type='conley' needs coords=: two columns, a row for each unit.")
    index = coords.index if isinstance(coords, pd.Series | pd.DataFrame) else None
    points = as_points(coords, None, "euclidean", 1.0).coordinates
    if points.shape != (len(rows.labels), 2):
        raise InputError(f"coords must have shape ({len(rows.labels)}, 2), not {points.shape}.")
    for known in (rows.index, rows.labels):
        if index is not None and index.is_unique and known.is_unique and known.isin(index).all():
            return points[index.get_indexer(known)[rows.order]]
    return points[rows.order]
