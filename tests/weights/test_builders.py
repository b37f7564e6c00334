import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from spcore.exceptions import InputError, TooLargeError
from spcore.weights import Weights


def dense(weights):
    return weights.sparse.toarray()


def ranked_links(distances, k, skip=0):
    """Neighbours by a stable sort of each full row of distances."""
    distances = distances.copy()
    np.fill_diagonal(distances, -1)
    chosen = np.argsort(distances, axis=1, kind="stable")[:, 1 + skip : 1 + k]
    links = np.zeros(distances.shape)
    np.put_along_axis(links, chosen, 1, axis=1)
    return links


def haversine_km(degrees):
    lon, lat = np.radians(degrees).T
    half = np.sin((lat[:, None] - lat) / 2) ** 2
    half += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(half))


@pytest.fixture
def globe():
    return np.random.default_rng(0).uniform([-180, -90], [180, 90], (60, 2))


@pytest.mark.parametrize("seed", range(20))
def test_knn_with_ties_and_repeated_points_equals_a_stable_sort(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 80)
    points = rng.integers(0, rng.integers(1, 9), (n, rng.integers(1, 4)))
    k = rng.integers(1, n)
    skip = rng.integers(0, k)
    for metric, name in (("euclidean", "euclidean"), ("manhattan", "cityblock")):
        expected = ranked_links(cdist(points, points, name), k, skip)
        assert_array_equal(dense(Weights.knn(points, k, skip, metric=metric)), expected)


def test_knn_ties_do_not_depend_on_row_order_or_units():
    grid = np.indices((7, 7)).reshape(2, -1).T
    order = np.random.default_rng(1).permutation(49)
    moved = Weights.knn(0.1 * grid[order] + 1234.5, 6, ids=order).subset(range(49))
    assert_array_equal(dense(moved), dense(Weights.knn(grid, 6)))


def test_rings_partition_the_neighbours_despite_ties():
    points = np.random.default_rng(2).integers(0, 6, (70, 2))
    rings = dense(Weights.knn(points, 5)) + dense(Weights.knn(points, 12, skip=5))
    assert_array_equal(rings, dense(Weights.knn(points, 12)))


def test_great_circle_distances_match_the_haversine_formula(globe):
    km = haversine_km(globe)
    apart = ~np.eye(60, dtype=bool)
    options = {"metric": "great_circle"}
    assert_array_equal(dense(Weights.knn(globe, 4, **options)), ranked_links(km, 4))
    band = Weights.distance_band(globe, 6000, inner=2000, **options)
    assert_array_equal(dense(band), (km > 2000) & (km <= 6000))
    assert_allclose(dense(Weights.inverse_distance(globe, **options))[apart], 1 / km[apart])
    miles = Weights.inverse_distance(globe, radius=3959, power=2, **options)
    assert_allclose(dense(miles)[apart], (km[apart] * 3959 / 6371.0088) ** -2)


def test_named_latitude_and_longitude_may_come_in_either_order(globe):
    table = pd.DataFrame(globe, columns=["longitude", "latitude"]).iloc[:, ::-1]
    expected = ranked_links(haversine_km(globe), 3)
    assert_array_equal(dense(Weights.knn(table, 3, metric="haversine")), expected)
    with pytest.raises(InputError, match="swapped"):
        Weights.knn(table.to_numpy(), 3, metric="haversine")


def test_a_band_includes_its_edge_despite_rounding_and_repeated_points():
    grid = 0.1 * np.indices((6, 5)).reshape(2, -1).T
    assert_array_equal(dense(Weights.distance_band(grid, 0.1)), dense(Weights.lattice(6, 5)))
    assert_array_equal(dense(Weights.distance_band([0, 0, 5], 1))[0], [0, 1, 0])
    assert Weights.distance_band([0, 2, 5], 1).describe() == "3 units, 0 links, empty, 3 islands"


def test_inverse_distance_names_repeated_points_and_can_floor_them():
    with pytest.raises(InputError, match=r"1 pair of points: \('a', 'b'\)"):
        Weights.inverse_distance([0, 0, 4], ids=list("abc"))
    floored = Weights.inverse_distance([0, 0, 4], min_distance=0.5)
    assert_allclose(dense(floored)[0], [0, 2, 0.25])


def test_geodataframes_give_their_centroids_and_index(globe):
    geopandas = pytest.importorskip("geopandas")
    ids = [f"p{i:02}" for i in range(60)]
    points = geopandas.GeoSeries.from_xy(*globe.T, index=ids)
    shapes = Weights.knn(geopandas.GeoDataFrame(geometry=points.buffer(1)), 3)
    assert shapes.ids.tolist() == ids
    assert_array_equal(dense(shapes), ranked_links(cdist(globe, globe), 3))
    projected = geopandas.GeoSeries.from_xy(*(0.9 * globe).T, crs=4326).to_crs(3857)
    expected = ranked_links(haversine_km(0.9 * globe), 3)
    assert_array_equal(dense(Weights.knn(projected, 3, metric="great_circle")), expected)


@pytest.mark.parametrize("torus", [False, True])
def test_lattices_match_distances_between_cells(torus):
    cells = np.indices((4, 5)).reshape(2, -1).T
    gaps = np.abs(cells[:, None] - cells)
    if torus:
        gaps = np.minimum(gaps, [4, 5] - gaps)
    rook, queen = gaps.sum(axis=2) == 1, gaps.max(axis=2) == 1
    for kind, expected in {"rook": rook, "queen": queen, "bishop": queen & ~rook}.items():
        assert_array_equal(dense(Weights.lattice(4, 5, kind, torus=torus)), expected)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda xy: Weights.knn(xy, 60), "at least 61 points"),
        (lambda xy: Weights.knn(xy, 0), "at least 1"),
        (lambda xy: Weights.knn(xy, 5, skip=5), "outer rank"),
        (lambda xy: Weights.knn(xy, 5, metric="taxi"), "metric must be one of"),
        (lambda xy: Weights.knn(xy, 5, ids=[1, 2]), "60 points but 2 ids"),
        (lambda xy: Weights.knn(np.r_[xy, [[0, np.nan]]], 5), "infinite for 1 point: 60"),
        (lambda xy: Weights.distance_band(xy, -1), "positive distance"),
        (lambda xy: Weights.distance_band(xy, 1, inner=2), "inner"),
        (lambda xy: Weights.inverse_distance(xy, power=-1), "power must be positive"),
        (lambda xy: Weights.lattice(2, 5, torus=True), "torus"),
    ],
)
def test_bad_arguments_are_named(globe, build, message):
    with pytest.raises(InputError, match=message):
        build(globe)


def test_a_matrix_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setenv("SPCORE_MEMORY_GB", "1")
    with pytest.raises(TooLargeError, match="400,000,000 links"):
        Weights.inverse_distance(np.random.default_rng(0).random((20_000, 2)))


def test_great_circle_band_rebuilds_published_weights(data_dir):
    folder = data_dir / "us_house_prices"
    areas = pd.read_csv(folder / "msa.csv", index_col="msacode")
    band = Weights.distance_band(
        areas[["lon_fitted", "lat_fitted"]], 100, metric="great_circle", radius=3959
    )
    published = Weights.read(folder / "w100.csv", ids=areas.index)
    assert_allclose(dense(band.standardize()), dense(published), atol=1e-9)
