"""Weights from geometries, on the plane and on the globe, and from groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from spcore.exceptions import DataWarning, InputError, TooLargeError
from spcore.flow import Flow
from spcore.weights import Weights

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
box, GeoSeries = shapely.box, geopandas.GeoSeries

NORTH = np.random.default_rng(0).uniform([170, 60], [190, 70], (50, 2))
WRAPPED = (NORTH + np.array([180, 0])) % 360 - [180, 0]
APART = ~np.eye(50, dtype=bool)


def dense(weights):
    return weights.sparse.toarray()


def arcs(degrees):
    """Angles between all points, in degrees, by the spherical law of cosines."""
    lon, lat = np.radians(degrees).T
    cosine = np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon[:, None] - lon)
    return np.degrees(np.arccos(np.clip(cosine + np.outer(np.sin(lat), np.sin(lat)), -1, 1)))


def nearest(distances, k=4):
    return APART & (distances.argsort(axis=1).argsort(axis=1) <= k)


def points(xy, crs=4326):
    return GeoSeries.from_xy(*xy.T, crs=crs)


@pytest.mark.parametrize(
    "make",
    [
        lambda: points(NORTH),
        lambda: points(WRAPPED),
        lambda: points(WRAPPED / 0.9, crs=4807),
        lambda: points(WRAPPED, crs="OGC:CRS84").array,
        lambda: pd.Series(points(WRAPPED, crs=4269)),
        lambda: geopandas.GeoDataFrame({"x": 0, "at": points(WRAPPED)}, geometry="at"),
        lambda: pd.DataFrame({"x": 0, "at": points(WRAPPED)}),
    ],
)
def test_a_geographic_crs_is_measured_on_the_sphere(make):
    assert_array_equal(dense(Weights.knn(make(), 4)), nearest(arcs(NORTH)))


def test_distances_in_a_geographic_crs_keep_its_unit_and_say_so():
    angles = arcs(NORTH)
    with pytest.warns(DataWarning, match="degree, of about 111 km"):
        assert_array_equal(dense(Weights.distance_band(points(WRAPPED), 2)), APART & (angles <= 2))
    with pytest.warns(DataWarning, match="grad, of about 100 km"):
        inverse = Weights.inverse_distance(points(WRAPPED / 0.9, crs=4807))
    assert_allclose(dense(inverse)[APART], 0.9 / angles[APART])
    band = Weights.distance_band(points(WRAPPED), 200, metric="great_circle")
    assert_array_equal(dense(band), APART & (np.radians(angles) * 6371.0088 <= 200))
    miles = Weights.distance_band(points(WRAPPED), 200, radius=3959)
    assert_array_equal(dense(miles), APART & (np.radians(angles) * 3959 <= 200))


@pytest.mark.parametrize(
    ("coords", "metric", "message"),
    [
        (points(NORTH), "euclidean", "measured as a plane"),
        (points(1000 * NORTH), None, "too large to be angles"),
        (pd.DataFrame(NORTH, columns=["lon", "lat"]), None, "look like longitude"),
        (pd.DataFrame(NORTH[:, ::-1], columns=["INTPTLAT", "INTPTLON"]), None, "look like"),
        ({"longitudeDeg": NORTH[:, 0], "latitudeDeg": NORTH[:, 1]}, None, "look like"),
    ],
)
def test_degrees_measured_as_a_plane_keep_their_numbers_and_are_told(coords, metric, message):
    with pytest.warns(DataWarning, match=message):
        weights = Weights.knn(coords, 4, metric=metric)
    assert_array_equal(dense(weights), nearest(cdist(NORTH, NORTH)))


@pytest.mark.parametrize(
    ("coords", "metric"),
    [
        (points(NORTH, crs=None), None),
        (points(NORTH, crs=27700), None),
        (list(points(NORTH)), None),
        (shapely.points(NORTH), None),
        (pd.Series(shapely.points(NORTH)), None),
        (pd.DataFrame(NORTH, columns=["lon", "lat"]), "euclidean"),
        (pd.DataFrame(1000 * NORTH, columns=["lon", "lat"]), None),
        (pd.DataFrame(NORTH, columns=["longevity", "population"]), None),
    ],
)
def test_planes_pass_without_a_word(coords, metric):
    assert_array_equal(dense(Weights.knn(coords, 4, metric=metric)), nearest(cdist(NORTH, NORTH)))


def test_web_mercator_is_told_where_it_distorts():
    town = points(np.array([10, 60]) + (NORTH - NORTH[0]) / 100).to_crs(3857)
    Weights.knn(town, 4)
    with pytest.warns(DataWarning, match=r"Web Mercator.* (1\.9|2\.0)"):
        Weights.distance_band(town, 1000)
    with pytest.warns(DataWarning, match="Web Mercator"):
        Weights.knn(points(WRAPPED).to_crs(3857), 4)


def test_swapped_axes_are_turned_by_name_or_refused():
    named = pd.DataFrame(WRAPPED[:, ::-1], columns=["Y", "X"])
    assert_array_equal(dense(Weights.knn(named, 4, metric="great_circle")), nearest(arcs(NORTH)))
    with pytest.raises(InputError, match="swapped"):
        Weights.knn(points(WRAPPED[:, ::-1]), 4)


@pytest.mark.parametrize(
    "names",
    ["POINT_Y POINT_X", "Y_COORD X_COORD", "ycoord xcoord", "cy cx", "county_y county_x",
     "northing easting", "lat X", "lat_x lon_y", "northeast_y northeast_x"],
)  # fmt: skip
def test_names_show_the_axes_in_either_order(names):
    degrees = NORTH - [160, 0]
    table = pd.DataFrame(degrees[:, ::-1], columns=names.split())
    for coords in (table, table.iloc[:, ::-1]):
        found = Weights.knn(coords, 4, metric="great_circle")
        assert_array_equal(dense(found), nearest(arcs(degrees)))


def test_a_radius_is_used_or_said_to_have_no_effect():
    band = Weights.distance_band(points(WRAPPED), 200, radius=6371.0088)
    assert_array_equal(dense(band), APART & (np.radians(arcs(NORTH)) * 6371.0088 <= 200))
    with pytest.warns(DataWarning, match="radius=3959 has no effect"):
        band = Weights.distance_band(NORTH, 3, radius=3959)
    assert_array_equal(dense(band), APART & (cdist(NORTH, NORTH) <= 3))


CUT = shapely.MultiPolygon([box(178, -18, 180, -16), box(-180, -18, -176, -16)])
RIM = [(lon, 80) for lon in range(-180, 181, 10)]


@pytest.mark.parametrize(
    ("shape", "centre", "crs"),
    [
        (CUT, (-179, -17), 4326),
        (CUT, (-179, -17), 3857),
        (box(178, -18, -176, -16), (-179, -17), 4326),
        (shapely.MultiPolygon([box(358, 50, 360, 52), box(0, 50, 4, 52)]), (1, 51), 4326),
        (shapely.LineString([(179, 5), (-177, 5)]), (-179, 5), 4326),
        (shapely.Polygon(RIM[:-1]), (0, 90), 4326),
        (shapely.Polygon([*RIM, (180, 90), (-180, 90)]), (0, 90), 4326),
        (box(-180, -90, 180, -70), (0, -90), 4326),
    ],
)
def test_centroids_across_the_antimeridian_and_round_a_pole(shape, centre, crs):
    marks = np.array([centre, (20, 10), (-100, 40), (120, -30)], dtype=float)
    shapes = GeoSeries([shape, *shapely.points(marks[1:])], crs=4326).to_crs(crs)
    weights = Weights.inverse_distance(shapes, metric="great_circle", radius=180 / np.pi)
    assert_allclose(1 / dense(weights)[0, 1:], arcs(marks)[0, 1:], atol=1e-6)


def rectangles(seed):
    """A square cut up at random on whole numbers, so that most corners lie on a longer edge."""
    rng, cells = np.random.default_rng(seed), [[0, 0, 16, 16]]
    for _ in range(120):
        cell, axis = cells[rng.integers(len(cells))], rng.integers(2)
        if cell[axis + 2] - cell[axis] > 1:
            cells.append(list(cell))
            cell[axis + 2] = cells[-1][axis] = rng.integers(cell[axis] + 1, cell[axis + 2])
    return np.array(cells)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("angle", [0, 31])
def test_contiguity_with_t_junctions_equals_interval_arithmetic(seed, angle):
    cells = rectangles(seed)
    common = np.minimum(cells[:, None, 2:], cells[:, 2:]) - np.maximum(
        cells[:, None, :2], cells[:, :2]
    )
    queen = (common >= 0).all(axis=2) & ~np.eye(len(cells), dtype=bool)
    shapes = GeoSeries(box(*cells.T)).rotate(angle, origin=(0, 0)).translate(5e5, 4e6)
    assert_array_equal(dense(Weights.contiguity(shapes)), queen)
    assert_array_equal(dense(Weights.contiguity(shapes, "rook")), queen & (common > 0).any(axis=2))


@pytest.mark.parametrize("kind", ["queen", "rook"])
@pytest.mark.parametrize(("west", "crs"), [(-180, 4326), (0, 4326), (-180, 3857), (-165, 4326)])
def test_contiguity_goes_round_the_globe(kind, west, crs):
    row, col = np.indices((3, 12)).reshape(2, -1)
    left, right = west + 30 * col, west + 30 * col + 30
    right = np.where((right > 180) & (west < 0), right - 360, right)
    shapes = GeoSeries(box(left, 10 * row, right, 10 * row + 10), crs=4326).to_crs(crs)
    rows, cols = np.abs(row[:, None] - row), np.abs((col[:, None] - col + 6) % 12 - 6)
    expected = rows + cols == 1 if kind == "rook" else np.maximum(rows, cols) == 1
    assert_array_equal(dense(Weights.contiguity(shapes, kind)), expected)


@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_contiguity_of_parts_holes_overlaps_and_islands(kind):
    shapes = {
        "ring": box(0, 0, 3, 3) - box(1, 1, 2, 2),
        "enclave": box(1, 1, 2, 2),
        "split": shapely.MultiPolygon([box(3, 0, 4, 1), box(10, 0, 11, 1)]),
        "repaired": shapely.GeometryCollection([box(11, 0, 12, 1), shapely.Point(20, 0)]),
        "sloppy": shapely.Polygon([(11.9, 0.5), (14, 0), (13, 2), (14, 2)]),
        "island": box(20, 0, 21, 1),
        "near": box(21.000001, 0, 22, 1),
    }
    weights = Weights.contiguity(GeoSeries(shapes), kind)
    links = {frozenset(link) for link in weights.to_edges()[["from", "to"]].to_numpy()}
    chain = ["enclave", "ring", "split", "repaired", "sloppy"]
    assert links == {frozenset(chain[i : i + 2]) for i in range(4)}
    assert list(weights.islands) == ["island", "near"]
    assert not any(shapely.is_prepared(list(shapes.values())))


@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_contiguity_agrees_with_libpysal_on_columbus(kind):
    libpysal = pytest.importorskip("libpysal")
    tracts = geopandas.read_file(libpysal.examples.get_path("columbus.shp")).set_index("POLYID")
    graph = libpysal.graph.Graph.build_contiguity(tracts, rook=kind == "rook")
    weights = Weights.contiguity(tracts.sort_values("INC"), kind)
    assert_array_equal(dense(weights.subset(tracts.index)), dense(Weights(graph)))


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (None, "missing or empty for 1 unit: 'b'"),
        (shapely.Polygon(), "missing or empty"),
        (shapely.Point(0, 0), "not a polygon for 1 unit: 'b'.*knn"),
        (box(0, 0, np.inf, 1), "infinite"),
        ("POINT (0 0)", "mixed with other values"),
    ],
)
def test_what_is_no_polygon_is_named(shape, message):
    with pytest.raises(InputError, match=message):
        Weights.contiguity([box(0, 0, 1, 1), shape], ids=["a", "b"])


def test_contiguity_needs_geometries():
    with pytest.raises(TypeError, match="GeoDataFrame"):
        Weights.contiguity(NORTH)
    assert Weights.contiguity([box(0, 0, 1, 1)], "rook").n == 1


def test_groups_link_all_members_and_leave_singletons_alone():
    labels = np.r_[np.random.default_rng(0).integers(0, 6, 49), 99]
    ids = [f"u{i}" for i in range(50)]
    named = pd.Series(labels, ids)
    for source in (labels, list(map(str, labels)), named.astype("category"), named.to_dict()):
        assert_array_equal(dense(Weights.groups(source)), APART & (labels[:, None] == labels))
    assert list(Weights.groups(named).islands) == ["u49"]
    assert list(Weights.groups(labels, ids).ids) == ids
    assert not Weights.groups(pd.Series(labels)).labelled


def test_groups_refuse_missing_labels_and_too_many_links(monkeypatch):
    with pytest.raises(InputError, match="missing in 1 row: 'c'"):
        Weights.groups(pd.Series({"a": 1, "b": 1, "c": None}))
    with pytest.raises(InputError, match="3 labels but 2 ids"):
        Weights.groups([1, 1, 2], ids=[1, 2])
    monkeypatch.setenv("SPCORE_MEMORY_GB", "1")
    with pytest.raises(TooLargeError, match="9,999,900,000 links"):
        Weights.groups(np.zeros(100_000))


def test_flow_formulas_read_the_names_of_longitude_and_latitude():
    places = pd.DataFrame(NORTH[:8] - [170, 0], columns=["lon", "lat"])
    origin, destination = np.indices((8, 8)).reshape(2, -1)
    flows = np.random.default_rng(0).normal(size=64)
    data = pd.DataFrame({"origin": origin, "destination": destination, "y": flows})
    data["km"] = 6371.0088 * np.radians(APART[:8, :8] * arcs(NORTH[:8])).ravel()
    options = {"weights": Weights.knn(NORTH[:8], 3).standardize(), "places": places}
    swapped, right = (
        Flow(f"y ~ {term}", data, **options).fit() for term in ("great_circle(lat, lon)", "km")
    )
    assert_allclose(swapped.estimates, right.estimates, rtol=1e-5)
    with pytest.warns(DataWarning, match=r"great_circle\(lon, lat\)"):
        Flow("y ~ distance(lon, lat)", data, **options)


def test_flow_distances_heed_a_geographic_crs():
    x, y = WRAPPED[:8].T
    columns = {"x": x, "y": y, "east": 50_000 * x, "north": 111_000 * y}
    places = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(x, y), crs=4326)
    data = pd.DataFrame(np.ndindex(8, 8), columns=["origin", "destination"])
    options = {"weights": Weights.knn(NORTH[:8], 3).standardize(), "places": places}
    for term in ("distance(x, y)", "np.log1p(distance(y, x))"):
        with pytest.warns(DataWarning, match="by the CRS of places, WGS 84"):
            Flow(f"~ {term}", data, **options)
    Flow("~ distance(east, north) + great_circle(x, y)", data, **options)
    Flow("~ distance(x, y)", data, **options | {"places": places.to_crs(3413)})
