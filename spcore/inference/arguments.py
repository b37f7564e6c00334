"""The arguments of ``fit`` that say which errors may be correlated."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.aliases import ClusterLabels, Coordinates
from spcore._base.checks import check_count, check_option
from spcore._base.containers import keep_index, to_pandas
from spcore._base.identity import index_of
from spcore._base.labels import describe_labels, factorize_labels
from spcore._base.tables import as_frame
from spcore._data import PanelRows, UnitRows
from spcore._data.rows import is_name
from spcore._typing import IntArray
from spcore.exceptions import InputError
from spcore.inference.changes import RowMap
from spcore.inference.clusters import Clusters
from spcore.inference.dependence import ErrorDependence
from spcore.inference.hac import KERNELS, DistanceKernel, PeriodKernel
from spcore.weights._points import Points, as_points

_ARGUMENTS = {
    "cluster": ("cluster",),
    "hac": ("coords", "cutoff", "neighbours", "kernel", "metric", "radius"),
    "driscoll_kraay": ("max_lag", "kernel"),
    "conley": ("coords", "cutoff"),
}


def read_dependence(
    cov_type: str,
    rows: RowMap,
    *,
    cluster: ClusterLabels | None = None,
    coords: Coordinates | None = None,
    cutoff: float | None = None,
    neighbours: int | None = None,
    kernel: str | None = None,
    metric: str | None = None,
    radius: float | None = None,
    max_lag: int | None = None,
    small_sample: bool = True,
) -> ErrorDependence | None:
    """The pattern that a resolved `cov_type` asks for, over the model's rows; else None.

    Call it for every `cov_type`, before the fit, since it refuses arguments that do not belong.
    """
    distances = {"coords": coords, "cutoff": cutoff, "neighbours": neighbours}
    others = {"kernel": kernel, "metric": metric, "radius": radius, "max_lag": max_lag}
    check_arguments(cov_type, small_sample, cluster=cluster, **distances, **others)
    kernel = "triangular" if kernel is None else kernel
    check_option("kernel", kernel, KERNELS)
    if cov_type == "cluster":
        return read_clusters(rows, cluster, small_sample)
    if cov_type == "driscoll_kraay":
        return _read_periods(rows, kernel, max_lag, small_sample)
    if cov_type != "hac":
        return None
    _check_reach(cutoff, neighbours)
    points, where = _read_points(rows, coords, metric, radius, lengths=cutoff is not None)
    places, codes, units = _distinct_places(rows, points, where)
    if neighbours is not None and neighbours >= units.sum():
        raise InputError(f"neighbours={neighbours} needs more units than {units.sum():,.0f}.")
    return DistanceKernel(codes[:, None], small_sample, kernel, places, units, cutoff, neighbours)


def check_arguments(cov_type: str, small_sample: bool = True, **given: Any) -> None:
    """Refuse those of the `given` arguments that `cov_type` would ignore."""
    if not isinstance(small_sample, bool | np.bool_):
        raise TypeError(f"small_sample must be True or False, not {small_sample!r}.")
    for name, value in given.items():
        default = value is None or (name == "kernel" and str(value) == "triangular")
        if not default and name not in _ARGUMENTS.get(cov_type, ()):
            owner = next(kind for kind, names in _ARGUMENTS.items() if name in names)
            raise InputError(
                f"{name} has no use with cov_type={cov_type!r}. Pass cov_type={owner!r}, or "
                "leave it out."
            )


def read_clusters(rows: RowMap, cluster: Any, small_sample: bool = True) -> Clusters:
    """One or two ways, each the name of a column, or labels by row or by unit."""
    if cluster is None:
        raise InputError(
            "cov_type='cluster' needs cluster=: a column's name, a list of two, or a label for "
            "each row."
        )
    sources, ways, names = rows.sources, [], []
    for way in _ways(rows, cluster):
        labels = rows.per_row(way, "cluster")
        ways.append(np.where(sources < 0, -1, factorize_labels(labels, "cluster")[0][sources]))
        names.append("the given labels" if labels.name is None else str(labels.name))
    return Clusters.of(ways, names, small_sample)


def _ways(rows: RowMap, cluster: Any) -> list[Any]:
    """A short list or a narrow table holds ways. Anything else is one way."""
    ways = [cluster]
    if isinstance(cluster, list | tuple):
        if len(cluster) <= 2 or len(cluster) < min(len(rows.owners[1]), 6):
            ways = list(cluster)
    elif not (is_name(cluster) or isinstance(cluster, Mapping)):
        table = to_pandas(keep_index(cluster), "cluster")
        wide = isinstance(rows, PanelRows) and rows.axes and np.shape(table) == rows.grid.shape
        if np.ndim(table) == 2 and not wide:
            columns = table.items() if isinstance(table, pd.DataFrame) else enumerate(table.T)
            ways = [values for _, values in columns]
    if len(ways) not in (1, 2):
        raise InputError(
            f"cluster takes one or two ways of clustering, or a label for each row, but has "
            f"{len(ways)} entries."
        )
    return ways


def _read_periods(
    rows: RowMap, kernel: str, max_lag: int | None, small_sample: bool
) -> PeriodKernel:
    if not isinstance(rows, PanelRows):
        raise InputError("cov_type='driscoll_kraay' needs a panel. Use 'hac' or 'cluster'.")
    count = rows.grid.shape[1]
    if max_lag is None:
        # Newey and West's (1994) rule.
        max_lag = min(int(4 * (count / 100) ** (2 / 9)), count - 1)
    check_count("max_lag", max_lag, 0)
    if max_lag >= count:
        raise InputError(f"max_lag={max_lag} must be less than the {count} periods.")
    if max_lag:
        rows.require_consecutive("Driscoll and Kraay's covariance")
    codes = np.where(rows.sources < 0, -1, np.arange(rows.grid.row.size) % count)
    return PeriodKernel(codes[:, None], small_sample, kernel, int(max_lag))


def _check_reach(cutoff: float | None, neighbours: int | None) -> None:
    if (cutoff is None) == (neighbours is None):
        raise InputError(
            "cov_type='hac' needs exactly one of cutoff=, the distance at which correlation ends, "
            "and neighbours=, the number of units that it reaches."
        )
    if neighbours is not None:
        check_count("neighbours", neighbours, 1)
    elif isinstance(cutoff, bool) or not isinstance(cutoff, Real):
        raise TypeError(f"cutoff must be a number, not {cutoff!r}.")
    elif not 0 < float(cutoff) < math.inf:
        raise InputError(f"cutoff must be a positive distance, not {cutoff}.")


def _read_points(
    rows: RowMap, coords: Any, metric: str | None, radius: float | None, lengths: bool
) -> tuple[Points, IntArray]:
    """The points as given, and which of them each of the caller's rows has."""
    if coords is None:
        raise InputError(
            "cov_type='hac' needs coords=: the names of the columns, or a table of coordinates "
            "or geometries with a row for each unit."
        )
    if is_name(coords):
        raise InputError(
            f"coords={coords!r} is a single name. Give a list of the columns of coordinates, or "
            "the geometries themselves, such as data.geometry."
        )
    if isinstance(coords, list | tuple) and 0 < len(coords) <= 3 and all(map(is_name, coords)):
        table = pd.concat([rows.per_row(name, "coords") for name in coords], axis=1)
        index = None
    else:
        coords = keep_index(coords)
        if isinstance(coords, Mapping):
            labelled = any(index_of(one) is not None for one in coords.values())
            table = as_frame(coords, "coords")
            index = table.index if labelled else None
        else:
            table, index = to_pandas(coords, "coords"), index_of(coords)
    if isinstance(table, pd.DataFrame | pd.Series) and not table.index.is_unique:
        table = table.reset_index(drop=True)
    points = as_points(table, None, metric, radius, lengths=lengths)
    numbers = np.arange(points.n)
    given = numbers if index is None else pd.Series(numbers, index)
    if isinstance(rows, UnitRows) and points.n == len(rows):
        return points, rows.gather(given, "coords", in_doubt="label")
    return points, rows.per_row(given, "coords").to_numpy(np.int64)


def _distinct_places(
    rows: RowMap, points: Points, where: IntArray
) -> tuple[Points, IntArray, np.ndarray]:
    """The distinct places, the place of each of the model's rows, and the units at each."""
    present, (owners, ids) = rows.sources >= 0, rows.owners
    values, owners = points.coordinates[where[rows.sources[present]]], owners[present]
    order = np.lexsort(values.T)
    fresh = np.append(True, np.diff(values[order], axis=0).any(axis=1))
    found = np.empty(len(order), np.int64)
    found[order] = fresh.cumsum() - 1
    homes = np.full(len(ids), -1)
    homes[owners] = found
    if (moved := homes[owners] != found).any():
        raise InputError(
            f"coords change over time for {describe_labels(ids[np.unique(owners[moved])])}. "
            "Give each unit one place."
        )
    if not fresh[1:].any():
        raise InputError("coords put all units in one place.")
    codes = np.full(len(present), -1)
    codes[present] = found
    units = np.bincount(homes[homes >= 0]).astype(float)
    return replace(points, coordinates=values[order[fresh]]), codes, units
