"""Shapely geometries: finding them, their coordinate system, and their centres on the globe."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spcore._typing import FloatArray
from spcore.exceptions import InputError

_WEB_MERCATOR_RADIUS = 6378137.0


@dataclass(frozen=True, eq=False)
class Shapes:
    """An array of geometries, with None for a missing one, and their pyproj CRS if it is known."""

    geometries: np.ndarray
    crs: Any

    @property
    def geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def web_mercator(self) -> bool:
        projection = None if self.crs is None else self.crs.coordinate_operation
        return projection is not None and "Pseudo Mercator" in projection.method_name

    @property
    def turn(self) -> float | None:
        """How far x runs once round the globe: 360 in degrees. None if the map does not wrap."""
        if self.geographic:
            return round(2 * np.pi / self.crs.axis_info[0].unit_conversion_factor, 9)
        return 2 * np.pi * _WEB_MERCATOR_RADIUS if self.web_mercator else None

    def centroids(self) -> FloatArray:
        """Centroids in the plane of the coordinates; NaN for missing and empty shapes."""
        import shapely

        centroids = shapely.centroid(self.geometries)
        centroids[shapely.is_empty(centroids)] = None
        return np.column_stack([shapely.get_x(centroids), shapely.get_y(centroids)])

    def stretch(self) -> FloatArray:
        """The factor by which Web Mercator lengthens distances at each centroid."""
        return np.cosh(self.centroids()[:, 1] / _WEB_MERCATOR_RADIUS)

    def centres_in_degrees(self) -> FloatArray:
        """Longitudes and latitudes of the centroids, also of shapes that the map's edge cuts."""
        import shapely

        centres = self._in_degrees(self.centroids())
        extended = np.flatnonzero(shapely.get_num_coordinates(self.geometries) > 1)
        if len(extended) == 0:
            return centres
        shapes = shapely.transform(self.geometries[extended], self._in_degrees)
        west, south, east, north = shapely.bounds(shapes).T
        cut = (east - west > 180) & (east - west < 361) & (south > -90.001) & (north < 90.001)
        for position, shape in zip(extended[cut], shapes[cut], strict=True):
            centres[position] = _centre_of_cut_shape(shape)
        return centres

    def _in_degrees(self, xy: FloatArray) -> FloatArray:
        if self.crs is None:
            return xy
        if self.geographic:
            return xy * (360 / (self.turn or 360))
        if self.crs.geodetic_crs is None:
            raise InputError(f"The CRS {self.crs.name!r} does not say where on the globe it lies.")
        from pyproj import Transformer

        transformer = Transformer.from_crs(self.crs, 4326, always_xy=True)
        return np.column_stack(transformer.transform(*xy.T.tolist()))


def find_shapes(source: Any) -> Shapes | None:
    """The geometries of a GeoDataFrame, or of a column or sequence of them; else None."""
    shapely = sys.modules.get("shapely")
    if shapely is None:
        return None
    if isinstance(source, pd.DataFrame):
        source = _geometry_column(source)
    values = source.array if isinstance(source, pd.Series) else source
    if _is_geometry(getattr(values, "dtype", None)):
        return Shapes(np.asarray(values, dtype=object), values.crs)
    if not isinstance(source, list | tuple) and getattr(source, "dtype", None) != np.dtype(object):
        return None
    if not any(isinstance(value, shapely.Geometry) for value in source):
        return None
    geometries = np.fromiter(source, dtype=object, count=len(source))
    geometries[pd.isna(geometries)] = None
    if not shapely.is_valid_input(geometries).all():
        raise InputError("Geometries are mixed with other values. Give a shape for every unit.")
    return Shapes(geometries, None)


def _is_geometry(dtype: Any) -> bool:
    return getattr(dtype, "name", None) == "geometry"


def _geometry_column(table: pd.DataFrame) -> pd.Series | None:
    if (active := getattr(table, "active_geometry_name", None)) in table.columns:
        return table[active]
    found = [j for j, dtype in enumerate(table.dtypes) if _is_geometry(dtype)]
    if len(found) > 1:
        raise InputError("The table has several columns of geometries: pass the one to use.")
    if found or table.shape[1] == 1:
        return table.iloc[:, found[0] if found else 0]
    return table["geometry"] if list(table.columns).count("geometry") == 1 else None


def unit_vectors(degrees: FloatArray) -> FloatArray:
    """Longitudes and latitudes as points on the unit sphere."""
    longitude, latitude = np.radians(degrees).T
    across = np.cos(latitude)
    return np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )


def unwrapped(shape: Any, turn: float) -> Any:
    """The shape in one piece, its x running past the map's edge; None if it spans half a turn."""
    import shapely

    meridians = np.unique(shapely.get_coordinates(shape)[:, 0] % turn)
    gaps = np.diff(meridians, append=meridians[0] + turn)
    if not turn / 2 < gaps.max() < turn * (1 - 1e-12):
        return None
    cut = meridians[gaps.argmax()] + gaps.max() / 2
    return shapely.transform(shape, lambda xy: xy - ((xy[:, :1] - cut) // turn + 1) * [turn, 0])


def _centre_of_cut_shape(shape: Any) -> FloatArray:
    """The centroid, in degrees, of a shape across the antimeridian or round a pole."""
    import shapely

    if (whole := unwrapped(shape, 360)) is not None:
        longitude, latitude = shapely.get_coordinates(whole.centroid)[0]
        return np.array([(longitude + 180) % 360 - 180, latitude])
    if np.ptp(unit_vectors(shapely.get_coordinates(shape) * [1, 0]), axis=0).max() < 1e-9:
        # A cap drawn as a box has all its corners on one meridian.
        shape = shapely.segmentize(shape, 1)
    middle = unit_vectors(shapely.get_coordinates(shape)).mean(axis=0)
    for _ in range(4):
        middle = _equal_area_centroid(shape, middle)
    x, y, z = middle
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def _equal_area_centroid(shape: Any, middle: FloatArray) -> FloatArray:
    """The centroid on Lambert's azimuthal map about the direction `middle`, as a unit vector."""
    import shapely

    axes = np.linalg.svd(middle[None])[2]
    axes[0] *= np.copysign(1, axes[0] @ middle)

    def project(degrees: FloatArray) -> FloatArray:
        local = unit_vectors(degrees) @ axes.T
        return local[:, 1:] * np.sqrt(2 / np.maximum(1 + local[:, :1], 1e-12))

    flat = shapely.get_coordinates(shapely.transform(shape, project).centroid)[0]
    return np.r_[1 - flat @ flat / 2, flat * np.sqrt(max(1 - flat @ flat / 4, 0))] @ axes
