"""The variance of a sum of scores that are correlated at short distances."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.checks import warn_about_data
from spcore._base.containers import keep_index, to_pandas
from spcore._base.identity import index_of
from spcore._base.labels import describe_labels
from spcore._base.tables import as_frame
from spcore._data import UnitRows, as_points
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.weights._points import are_degrees

_BLOCK = 2048


def conley_coordinates(coords: Any, rows: UnitRows) -> FloatArray:
    """Two planar coordinates for each unit, in the model's order; a table goes by its index."""
    if coords is None:
        raise InputError("cov_type='conley' needs coords=: two columns, a row for each unit.")
    coords = keep_index(coords)
    table = (
        as_frame(coords, "coords") if isinstance(coords, Mapping) else to_pandas(coords, "coords")
    )
    if isinstance(coords, Mapping) and any(index_of(one) is not None for one in coords.values()):
        coords = table
    # Geometries with a geographic CRS get their warning here.
    points = as_points(table, None, "euclidean", None).coordinates
    if points.shape != (len(rows), 2):
        raise InputError(f"coords must have shape ({len(rows)}, 2), not {points.shape}.")
    names = list(table.columns) if isinstance(table, pd.DataFrame) else []
    if len(names) == 2 and are_degrees(names, points):
        warn_about_data(
            f"{describe_labels(names)} look like longitude and latitude, but Conley's kernel "
            "measures them as a plane, on which a degree east is as long as a degree north. "
            "Project them first. If the plane is meant, pass an array."
        )
    return points[rows.gather(coords, "coords", in_doubt="label")[rows.order]]


def conley_variance(
    scores: FloatArray, centres: FloatArray, cutoff: float | None
) -> tuple[FloatArray, float]:
    """Σ K(g, h) s_g s_hᵀ, with K the product of a Bartlett kernel for each axis; and the cutoff.

    The product kernel is positive semi-definite for any locations.
    """
    from scipy.spatial import KDTree

    cutoff = cutoff or _default_cutoff(centres)
    points = centres / cutoff
    tree, total = KDTree(points), np.zeros((scores.shape[1],) * 2)
    for start in range(0, len(points), _BLOCK):
        block = tree.indices[start : start + _BLOCK]
        near = KDTree(points[block]).sparse_distance_matrix(tree, 1, np.inf, output_type="ndarray")
        kernel = (1 - np.abs(points[block[near["i"]]] - points[near["j"]])).prod(axis=1)
        weights = sparse.coo_array((kernel, (near["i"], near["j"])), (len(block), len(points)))
        total += scores[block].T @ (weights @ scores)
    return (total + total.T) / 2, cutoff


def _default_cutoff(centres: FloatArray) -> float:
    """The half-width of a square that typically holds 8 G^⅓ of the G centres.

    In units of the spacing it grows as G^⅙, the limit of the rate that consistency allows.
    """
    from scipy.spatial import KDTree

    count = min(math.ceil(8 * len(centres) ** (1 / 3)), (len(centres) + 1) // 2)
    sample = centres[:: max(1, len(centres) // 2000)]
    cutoff = float(np.median(KDTree(centres).query(sample, [count], p=np.inf)[0]))
    if cutoff == 0:
        raise InputError("Most units share their coordinates with many others: give cutoff=.")
    return cutoff
