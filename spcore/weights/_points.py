"""Point locations, and the distances between them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from spcore._base.arrays import real_array
from spcore._base.checks import check_option, warn_about_data
from spcore._base.containers import keep_index, plain_axis, to_pandas
from spcore._base.identity import Identity, Kind, ids_along, index_of
from spcore._base.labels import counted, describe_labels, unique_ids
from spcore._base.marks import Marks
from spcore._base.tables import as_frame
from spcore._typing import FloatArray
from spcore.exceptions import InputError
from spcore.weights._geometry import Shapes, find_shapes, unit_vectors

EARTH_RADIUS_KM = 6371.0088
METRICS = ("euclidean", "manhattan", "great_circle", "haversine")
_SPHERICAL = ("great_circle", "haversine")
_LONGITUDE = re.compile(r"(lon|long|lng|longitude?)(?![a-z])")
_LATITUDE = re.compile(r"(lat|latitude?)(?![a-z])")
# The surer signs come first, as a merge of tables can leave lon_y beside lat_x.
_AXIS_NAMES = (
    ("lat", "lon|lng"),
    (rf"{_LATITUDE.pattern}|north|(?<![a-z])y(?![a-z])", r"lon|lng|east|(?<![a-z])x(?![a-z])"),
)
# Web Mercator passes for a plane while it stretches distances by less than this factor.
_TOLERATED_STRETCH = 1.1


@dataclass(frozen=True, eq=False)
class Points:
    """Locations in a space whose Minkowski distance orders pairs as the chosen metric does.

    Longitudes and latitudes become points on a sphere, where the chord grows with the arc.
    """

    coordinates: FloatArray
    units: Identity
    norm: int
    radius: float | None

    @property
    def n(self) -> int:
        return len(self.coordinates)

    @property
    def ids(self) -> pd.Index | None:
        return self.units.labels if self.units.stated else None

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


def as_points(
    coords: Any, ids: Any, metric: str | None, radius: float | None, *, lengths: bool = False
) -> Points:
    """Validate an (n, d) array or table of coordinates, or geometries.

    Without a `metric`, a geographic CRS means the sphere and all else a plane. `lengths` says that
    the caller uses the distances themselves and not only their order, so that their unit matters.
    """
    check_option("metric", metric, (None, *METRICS))
    source = keep_index(coords)
    if isinstance(source, Mapping):
        coords = as_frame(source, "coords")
        source = coords if any(index_of(one) is not None for one in source.values()) else None
    else:
        coords = to_pandas(source, "coords")
    shapes = find_shapes(coords)
    if shapes is None:
        values, spherical = _numbers(coords, metric), metric in _SPHERICAL
    else:
        spherical = _on_globe(shapes, metric, lengths)
        values = shapes.centres_in_degrees() if spherical else shapes.centroids()
        if spherical and metric is None and lengths and radius is None:
            radius = _radius_in_angles(shapes)
    if values.ndim != 2 or values.size == 0:
        raise InputError(f"coords must have one row for each point, but has shape {values.shape}.")
    units = identify(source, coords, ids, len(values), "point")
    bad = ~np.isfinite(values).all(axis=1)
    if bad.any():
        raise InputError(
            f"Coordinates are missing or infinite for {counted(bad.sum(), 'point')}: "
            f"{describe_labels(units.labels[bad])}."
        )
    if spherical:
        radius = EARTH_RADIUS_KM if radius is None else radius
        return Points(_on_sphere(values, radius), units, 2, radius)
    if radius is not None:
        warn_about_data(
            f"radius={radius} has no effect, since coords are measured as a plane, in their own "
            'unit. For longitudes and latitudes pass metric="great_circle".'
        )
    return Points(values, units, 1 if metric == "manhattan" else 2, None)


def identify(source: Any, table: Any, ids: Any, n: int, noun: str) -> Identity:
    """The n units in `source`, each a `noun`. Without ids, their values in `table` mark them."""
    index = index_of(source)
    if ids is not None:
        labels = unique_ids(ids) if index is None else ids_along(Identity.of_index(index), ids)
        if len(labels) != n:
            raise InputError(f"There are {counted(n, noun)} but {len(labels):,} ids.")
        return Identity(labels, Kind.STATED)
    if index is None:
        return Identity(pd.RangeIndex(n), Kind.POSITIONS, marks=Marks.of(table))
    if Identity.of_index(index).stated:
        return Identity(unique_ids(index, f"ids in the index of the {noun}s"), Kind.STATED)
    return Identity(plain_axis(index), Kind.ROW_NUMBERS, marks=Marks.of(table))


def _numbers(coords: Any, metric: str | None) -> FloatArray:
    values = real_array(coords, "coords")
    values = values[:, None] if values.ndim == 1 else values
    names = list(coords.columns) if isinstance(coords, pd.DataFrame) else []
    if metric in _SPHERICAL and latitude_first(names):
        return values[:, ::-1]
    if metric is None and are_degrees(names, values):
        warn_about_data(
            f"{describe_labels(names)} look like longitude and latitude, but are measured as a "
            "plane, on which a degree east is as long as a degree north. Measure on the globe with "
            'metric="great_circle" (in a flow formula, great_circle(lon, lat)), or keep the plane '
            'with metric="euclidean".'
        )
    return values


def _words(names: list[Any]) -> list[str]:
    return [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower() for name in names]


def latitude_first(names: list[Any]) -> bool:
    """Whether the names of two columns of angles show that latitude comes before longitude."""
    if len(names) != 2:
        return False
    first, second = _words(names)
    for north, east in _AXIS_NAMES:
        swapped = bool(re.search(north, first) and re.search(east, second))
        if swapped != bool(re.search(east, first) and re.search(north, second)):
            return swapped
    return {pair for pair in zip_longest(first, second) if pair[0] != pair[1]} == {("y", "x")}


def are_degrees(names: list[Any], values: FloatArray) -> bool:
    """Whether two of the columns have the names and the ranges of longitude and latitude."""
    return all(
        any(
            pattern.search(word) and not (np.abs(values[:, j]) > limit).any()
            for j, word in enumerate(_words(names))
        )
        for pattern, limit in ((_LONGITUDE, 360), (_LATITUDE, 90))
    )


def _on_globe(shapes: Shapes, metric: str | None, lengths: bool) -> bool:
    """Whether to measure on the sphere, with a warning where a plane would mislead."""
    if metric in _SPHERICAL:
        return True
    if shapes.geographic:
        name = shapes.crs.name
        if (np.abs(shapes.centroids()) > (shapes.turn or 0) * 1.001).any():
            warn_about_data(
                f"The CRS of coords is {name!r}, but they are too large to be angles, and are "
                "measured as a plane. State their true CRS with set_crs(..., allow_override=True)."
            )
        elif metric is None:
            return True
        else:
            warn_about_data(
                f"coords are longitudes and latitudes ({name}), but are measured as a plane, on "
                "which a degree east is as long as a degree north. Project them with to_crs, or "
                'build weights with metric="great_circle". If the plane is meant, pass an array.'
            )
    elif metric is None and shapes.web_mercator:
        _check_stretch(shapes.stretch(), lengths)
    return False


def _check_stretch(stretch: FloatArray, lengths: bool) -> None:
    """An even stretch spoils distances, but not their order."""
    least, most = stretch.min(initial=np.inf), stretch.max(initial=1)
    if most > _TOLERATED_STRETCH * (1 if lengths else least):
        warn_about_data(
            f"coords are in Web Mercator, which stretches their distances {least:.2f} to "
            f'{most:.2f} times. Measure on the globe with metric="great_circle", in km, or keep '
            'those of the map with metric="euclidean".'
        )


def _radius_in_angles(shapes: Shapes) -> float:
    """The radius of the sphere on which distances come in the angular unit of the CRS."""
    radius, unit = (shapes.turn or 0) / (2 * np.pi), shapes.crs.axis_info[0].unit_name
    warn_about_data(
        f"coords are longitudes and latitudes, so distances are arcs in their unit, the {unit}, of "
        f'about {EARTH_RADIUS_KM / radius:.0f} km. Pass metric="great_circle" to give and get '
        "distances in km."
    )
    return radius


def _on_sphere(degrees: FloatArray, radius: float) -> FloatArray:
    if not 0 < radius < np.inf:
        raise InputError(f"radius must be a positive number, not {radius}.")
    if degrees.shape[1] != 2 or (np.abs(degrees).max(axis=0) > (360 + 1e-9, 90 + 1e-9)).any():
        raise InputError(
            "Great-circle distances need two columns, longitude and then latitude, in degrees, "
            "with latitudes between -90 and 90. Are the columns swapped, or projected?"
        )
    return radius * unit_vectors(degrees)
