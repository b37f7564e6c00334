"""Which polygons touch.

Most neighbours share a vertex or a whole edge, which sorting finds. Only the rest, such as those
that meet in a T, need geometry.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from spcore._base.checks import check_option
from spcore._base.labels import counted, describe_labels
from spcore._memory import require_memory
from spcore._typing import BoolArray, FloatArray, IntArray
from spcore.exceptions import InputError
from spcore.weights._convert import canonical
from spcore.weights._geometry import Shapes, unwrapped

# Gaps below this share of the largest coordinate are rounding: micrometres on a national grid.
_ROUNDING = 1e-12
_POLYGON, _FIRST_COLLECTION = 3, 4


@dataclass(frozen=True, eq=False)
class _Outline:
    """The distinct `vertices` of some polygons, and each edge's two `ends` and its `polygon`."""

    vertices: FloatArray
    ends: IntArray
    polygon: IntArray

    @classmethod
    def of(cls, polygons: np.ndarray) -> "_Outline":
        import shapely

        rings, polygon = shapely.get_rings(polygons, return_index=True)
        xy, ring = shapely.get_coordinates(rings, return_index=True)
        distinct, number = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)
        starts = np.flatnonzero((ring[:-1] == ring[1:]) & (number[:-1] != number[1:]))
        ends = np.column_stack([number[starts], number[starts + 1]])
        return cls(np.column_stack([distinct.real, distinct.imag]), ends, polygon[ring[starts]])


def contiguity(shapes: Shapes, kind: str, names: pd.Index) -> sparse.csr_array:
    """Links between shapes that share a point (queen) or a stretch of border (rook), or overlap."""
    import shapely

    check_option("kind", kind, ("queen", "rook"))
    polygons, unit = _polygons(shapes, names)
    tolerance = _ROUNDING * np.abs(shapely.total_bounds(polygons)).max()
    if shapes.turn is not None:
        polygons, unit = _round_the_globe(polygons, unit, shapes.turn, tolerance, names)
    outline, count = _Outline.of(polygons), len(polygons)
    pairs = _near_pairs(shapely.bounds(polygons), tolerance)
    pairs = pairs[unit[pairs[:, 0]] != unit[pairs[:, 1]]]
    at_vertex = _among(pairs, _sharing(outline.polygon, outline.ends[:, 0], count))
    touching = at_vertex.copy()
    shapely.prepare(polygons)
    touching[~at_vertex] = shapely.dwithin(*polygons[pairs[~at_vertex].T], tolerance)
    pairs, at_vertex = pairs[touching], at_vertex[touching]
    if kind == "rook":
        pairs = pairs[_share_border(polygons, outline, pairs, at_vertex, tolerance)]
    links = _links(unit[pairs], len(names))
    links = canonical(links + links.T)
    links.data[:] = 1
    return links


def _polygons(shapes: Shapes, names: pd.Index) -> tuple[np.ndarray, IntArray]:
    """Copies of the single polygons in the shapes, and the unit to which each belongs."""
    import shapely

    def refuse(bad: BoolArray, fault: str, remedy: str) -> None:
        if bad.any():
            units = f"{counted(int(bad.sum()), 'unit')}: {describe_labels(names[bad])}"
            raise InputError(f"The shape is {fault} for {units}. {remedy}")

    geometries = shapes.geometries
    absent = shapely.is_missing(geometries) | shapely.is_empty(geometries)
    refuse(absent, "missing or empty", "Give each unit a polygon, or leave it out.")
    xy, owner = shapely.get_coordinates(geometries, return_index=True)
    infinite = np.isin(np.arange(len(names)), owner[~np.isfinite(xy).all(axis=1)])
    refuse(infinite, "NaN or infinite", "Does it lie outside the area of its CRS?")
    parts, unit = shapely.get_parts(geometries, return_index=True)
    while (shapely.get_type_id(parts) >= _FIRST_COLLECTION).any():
        parts, within = shapely.get_parts(parts, return_index=True)
        unit = unit[within]
    kept = (shapely.get_type_id(parts) == _POLYGON) & ~shapely.is_empty(parts)
    flat = np.bincount(unit[kept], minlength=len(names)) == 0
    refuse(flat, "not a polygon", "For points and lines use Weights.knn or Weights.distance_band.")
    return parts[kept], unit[kept]


def _round_the_globe(
    polygons: np.ndarray, unit: IntArray, turn: float, tolerance: float, names: pd.Index
) -> tuple[np.ndarray, IntArray]:
    """The polygons, with copies one turn to the east of those that can meet others there."""
    import shapely

    west, _, east, _ = shapely.bounds(polygons).T
    if east.max() - west.min() > 2 * turn:
        return polygons, unit
    for j in np.flatnonzero(east - west > turn / 2):
        steps = np.abs(np.diff(shapely.get_coordinates(polygons[j].exterior)[:, 0]))
        jumps = np.count_nonzero((steps > turn / 2) & (steps < turn * (1 - 1e-6)))
        if jumps and (whole := unwrapped(polygons[j], turn)) is not None:
            polygons[j] = whole
        elif jumps:
            raise InputError(
                f"The shape of {describe_labels(names[[unit[j]]])} crosses the antimeridian and "
                "spans half the globe. Split it there, or project the shapes with to_crs."
            )
    west, _, east, _ = shapely.bounds(polygons).T
    again = west + turn <= east.max() + tolerance
    copies = shapely.transform(polygons[again], lambda xy: xy + np.array([turn, 0]))
    return np.concatenate([polygons, copies]), np.concatenate([unit, unit[again]])


def _near_pairs(bounds: FloatArray, tolerance: float) -> IntArray:
    """The pairs i < j of boxes that come within `tolerance` of each other."""
    import shapely

    corners = bounds + tolerance * np.array([-1, -1, 1, 1])
    diagonals = shapely.linestrings(corners.reshape(-1, 2, 2))
    tree = shapely.STRtree(diagonals)
    step = max(1, len(bounds) // 200)
    count = step * tree.query(diagonals[::step]).shape[1]
    require_memory(100 * count, f"comparing about {count:,} pairs of shapes", "Do they overlap?")
    pairs = tree.query(diagonals).T
    return pairs[pairs[:, 0] < pairs[:, 1]]


def _links(pairs: IntArray, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))


def _sharing(polygon: IntArray, item: IntArray, count: int) -> sparse.csr_array:
    """Which polygons have an item in common."""
    shape = (count, item.max(initial=0) + 1)
    incidence = sparse.csr_array((np.ones(len(item)), (polygon, item)), shape=shape)
    return incidence @ incidence.T


def _among(pairs: IntArray, links: sparse.csr_array) -> BoolArray:
    return links[pairs[:, 0], pairs[:, 1]] > 0 if len(pairs) else np.zeros(0, dtype=bool)


def _share_border(
    polygons: np.ndarray, outline: _Outline, pairs: IntArray, at_vertex: BoolArray, tolerance: float
) -> BoolArray:
    """Which of the touching pairs have more than single points in common."""
    import shapely

    count = len(polygons)
    edge = pd.factorize(np.sort(outline.ends, axis=1) @ [len(outline.vertices), 1])[0]
    loose = np.bincount(edge)[edge] == 1
    segments, owner = outline.vertices[outline.ends[loose]], outline.polygon[loose]
    along = _links(owner[_collinear_pairs(segments, tolerance)], count)
    shared = _among(pairs, _sharing(outline.polygon, edge, count) + along + along.T)
    # Two polygons whose edges are all their neighbours' too cannot overlap at a common corner.
    doubtful = ~shared & (~at_vertex | np.isin(pairs, owner).any(axis=1))
    involved = np.unique(pairs[doubtful])
    valid = polygons.copy()
    valid[involved] = shapely.make_valid(polygons[involved])
    common = shapely.intersection(*valid[pairs[doubtful].T])
    # Rounding can turn a point of contact into a speck.
    shared[doubtful] = shapely.length(common) > 100 * tolerance
    return shared


def _collinear_pairs(segments: FloatArray, tolerance: float) -> IntArray:
    """The pairs of segments that run along one another for more than `tolerance`."""
    pairs = _near_pairs(np.hstack([segments.min(axis=1), segments.max(axis=1)]), tolerance)
    ends = segments[..., 0] + 1j * segments[..., 1]
    spans = ends[:, 1] - ends[:, 0]
    lengths = np.abs(spans)
    first_is_longer = lengths[pairs[:, :1]] >= lengths[pairs[:, 1:]]
    longer, shorter = np.where(first_is_longer, pairs, pairs[:, ::-1]).T
    # The shorter segment, in axes in which the longer runs from 0 along the real line.
    local = (ends[shorter] - ends[longer, :1]) * (spans.conj() / lengths)[longer, None]
    overlap = np.ptp(local.real.clip(0, lengths[longer, None]), axis=1)
    return pairs[(np.abs(local.imag).max(axis=1) <= tolerance) & (overlap > tolerance)]
