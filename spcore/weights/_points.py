"""Point locations, and the distances between them."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.arrays import real_array
from spcore._base.checks import check_option
from spcore._base.labels import counted, describe_labels, unique_ids
from spcore._typing import FloatArray
from spcore.exceptions import InputError

EARTH_RADIUS_KM = 6371.0088
METRICS = ("euclidean", "manhattan", "great_circle", "haversine")


@dataclass(frozen=True, eq=False)
class Points:
    """Locations in a space whose Minkowski distance orders pairs as the chosen metric does.

    Longitudes and latitudes become points on a sphere, where the chord grows with the arc.
    `source_rows` is the index of the table they came from, where that only numbers its rows.
    """

    coordinates: FloatArray
    ids: pd.Index | None
    source_rows: pd.Index | None
    norm: int
    radius: float | None

    @property
    def n(self) -> int:
        return len(self.coordinates)

    @property
    def resolution(self) -> float:
        """Distances closer than this differ only by the rounding of the coordinates."""
        return 16 * np.finfo(float).eps * float(np.abs(self.coordinates).max())

    def chord(self, distance: float) -> float:
        """The straight-line length that spans a distance in the user's metric."""
        if self.radius is None:
            return distance
        return 2 * self.radius * np.sin(min(distance / self.radius, np.pi) / 2)

    def arc(self, chords: FloatArray) -> FloatArray:
        """The inverse of `chord`."""
        if self.radius is None:
            return chords
        return 2 * self.radius * np.arcsin(np.minimum(chords / (2 * self.radius), 1))


def as_points(coords: Any, ids: Any, metric: str, radius: float) -> Points:
    """Validate an (n, d) array or table of coordinates, or a GeoSeries or GeoDataFrame."""
    check_option("metric", metric, METRICS)
    spherical = metric in ("great_circle", "haversine")
    values = _coordinates(coords, spherical)
    labels, source_rows = _labels(coords, ids)
    if labels is not None and len(labels) != len(values):
        raise InputError(f"There are {counted(len(values), 'point')} but {len(labels):,} ids.")
    bad = ~np.isfinite(values).all(axis=1)
    if bad.any():
        names = next((x for x in (labels, source_rows) if x is not None), np.arange(len(values)))
        raise InputError(
            f"Coordinates are missing or infinite for {counted(bad.sum(), 'point')}: "
            f"{describe_labels(names[bad])}."
        )
    if spherical:
        return Points(_on_sphere(values, radius), labels, source_rows, 2, radius)
    return Points(values, labels, source_rows, 1 if metric == "manhattan" else 2, None)


def _labels(coords: Any, ids: Any) -> tuple[pd.Index | None, pd.Index | None]:
    """The ids, given or from a table's index; or else that index, if it merely numbers rows."""
    if ids is not None:
        return unique_ids(ids), None
    if not isinstance(coords, pd.Series | pd.DataFrame):
        return None, None
    if coords.index.dtype.kind in "iu" and coords.index.name is None:
        return None, coords.index
    return unique_ids(coords.index, "ids in the index of coords"), None


def _coordinates(coords: Any, spherical: bool) -> FloatArray:
    if type(coords).__module__.startswith("geopandas."):
        return _geometry_coordinates(coords.geometry, spherical)
    values = real_array(coords, "coords")
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or values.size == 0:
        raise InputError(f"coords must have one row for each point, but has shape {values.shape}.")
    names = [str(name).lower() for name in getattr(coords, "columns", ())]
    latitude_first = len(names) == 2 and "lat" in names[0] and re.search("lon|lng", names[1])
    return values[:, ::-1] if spherical and latitude_first else values


def _geometry_coordinates(geometry: Any, spherical: bool) -> FloatArray:
    """Points as they are, and the centroids of other shapes."""
    import shapely

    centroids = shapely.centroid(geometry.to_numpy())
    centroids[shapely.is_empty(centroids)] = None
    if spherical and geometry.crs is not None and not geometry.crs.is_geographic:
        centroids = type(geometry)(centroids, crs=geometry.crs).to_crs(4326).to_numpy()
    return np.column_stack([shapely.get_x(centroids), shapely.get_y(centroids)])


def _on_sphere(degrees: FloatArray, radius: float) -> FloatArray:
    if not 0 < radius < np.inf:
        raise InputError(f"radius must be a positive number, not {radius}.")
    if degrees.shape[1] != 2 or (np.abs(degrees).max(axis=0) > (360, 90)).any():
        raise InputError(
            "Great-circle distances need two columns, longitude and then latitude, in degrees, "
            "with latitudes between -90 and 90. Are the columns swapped, or projected?"
        )
    longitude, latitude = np.radians(degrees).T
    across = radius * np.cos(latitude)
    return np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), radius * np.sin(latitude)]
    )
