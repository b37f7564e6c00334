"""Clustered, HAC and Driscoll-Kraay variances against dense sums and peers' figures."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spcore as sp
from spcore._data import PanelRows, UnitRows
from spcore.exceptions import DataWarning, InputError, SpcoreWarning
from spcore.inference import Clusters, Result, read_dependence

N = 240


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    columns = {
        "a": rng.integers(40, size=N),
        "b": rng.choice(list("abcdefghijklmnopqrstuvwxyz"), N),
        "x": rng.integers(20, size=N) * 1.0,
        "y": rng.integers(20, size=N) * 1.0,
    }
    return pd.DataFrame(columns, index=[f"u{i}" for i in rng.permutation(N)])


@pytest.fixture(scope="module")
def scores():
    return np.random.default_rng(1).standard_normal((N, 3))


def read(table, cov_type, **options):
    return read_dependence(cov_type, UnitRows.of_table(table, None), **options)


def same(labels):
    return np.equal.outer(np.asarray(labels, dtype=object), np.asarray(labels, dtype=object))


def dense_kernel(kernel, z):
    parzen = np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3)
    return {"triangular": 1 - z, "parzen": parzen, "uniform": 1.0}[kernel] * (z <= 1 + 1e-9)


def test_clusters_in_one_way_and_two(table, scores):
    one = read(table, "cluster", cluster="a").variance(scores)
    np.testing.assert_allclose(one.matrix, scores.T @ same(table.a) @ scores)
    count = table.a.nunique()
    assert one.factor == pytest.approx(count / (count - 1) * (N - 1) / (N - 3))
    assert (one.df, one.details, one.notices) == (count - 1, f"{count} clusters by a", ())
    shuffled = table.sample(frac=1, random_state=0)
    ways = ["a", "b"], shuffled[["a", "b"]], [shuffled.a, list(table.b)], table[["a", "b"]].values
    for cluster in ways:
        two = read(table, "cluster", cluster=cluster, small_sample=False).variance(scores)
        np.testing.assert_allclose(two.matrix, scores.T @ (same(table.a) | same(table.b)) @ scores)
        assert (two.factor, two.df) == (1, None)


@pytest.mark.parametrize("kernel", ["triangular", "parzen", "uniform"])
@pytest.mark.parametrize("reach", [{"cutoff": 2.0}, {"neighbours": 1}, {"neighbours": 7}])
def test_hac_with_ties_and_shared_places(table, scores, kernel, reach):
    xy = table[["x", "y"]].to_numpy()
    distances = np.linalg.norm(xy[:, None] - xy, axis=2)
    widths = reach.get("cutoff") or np.sort(distances)[:, [reach["neighbours"]]] + 1e-12
    weights = dense_kernel(kernel, distances / widths)
    expected = scores.T @ (weights + weights.T) @ scores / 2
    for coords in (["x", "y"], xy, table[["x", "y"]].sort_index()):
        found = read(table, "hac", coords=coords, kernel=kernel, **reach).variance(scores)
        np.testing.assert_allclose(found.matrix, expected, atol=1e-7)
        assert found.factor == pytest.approx((N - 1) / (N - 3) / (1 - weights.mean()))
        assert found.df == int(N**2 / (weights**2).sum()) - 1


def test_hac_on_the_globe(table, scores):
    geopandas = pytest.importorskip("geopandas")
    places = table.assign(lon=(table.x + 350) % 360 - 180, lat=table.y + 50)
    lon, lat = np.radians(places[["lon", "lat"]].to_numpy()).T[:, :, None]
    half = (
        np.sin((lat - lat.T) / 2) ** 2
        + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    )
    expected = (
        scores.T @ dense_kernel("triangular", 12742.0176 * np.arcsin(half**0.5) / 300) @ scores
    )
    points = geopandas.points_from_xy(places.lon, places.lat)
    places = geopandas.GeoDataFrame(places, geometry=points, crs=4326)
    for coords in (["lat", "lon"], places, places.geometry.to_crs(3857)):
        found = read(places, "hac", coords=coords, cutoff=300, metric="great_circle")
        np.testing.assert_allclose(found.variance(scores).matrix, expected, rtol=1e-6)
    assert "great-circle" in read(places, "hac", coords=places, neighbours=5).describe()
    with pytest.warns(DataWarning, match="look like longitude"):
        read(places, "hac", coords=["lon", "lat"], cutoff=3)


def test_panels_with_gaps(table):
    rng = np.random.default_rng(2)
    long = table.rename_axis("id").reset_index()[:60].merge(pd.Series(range(40), name="t"), "cross")
    long = long.sample(frac=0.8, random_state=0)
    rows, scores = PanelRows.of_table(long, "id", "t", None), rng.standard_normal((len(long), 2))
    xy, t = long[["x", "y"]].to_numpy(), long.t.to_numpy()
    near = dense_kernel("triangular", np.linalg.norm(xy[:, None] - xy, axis=2) / 3)
    for cov_type, options, weights in [
        ("cluster", {"cluster": table.a}, same(long.a)),
        ("hac", {"coords": ["x", "y"], "cutoff": 3}, near),
        ("hac", {"coords": table[["x", "y"]], "cutoff": 3}, near),
        ("hac", {"coords": long.set_index("id")[["x", "y"]].values, "cutoff": 3}, near),
        ("driscoll_kraay", {}, dense_kernel("triangular", np.abs(t - t[:, None]) / 4)),
    ]:
        found = read_dependence(cov_type, rows, **options).variance(
            rows.to_grid(scores).reshape(-1, 2)
        )
        np.testing.assert_allclose(found.matrix, scores.T @ weights @ scores)
    with pytest.raises(InputError, match="change over time"):
        read_dependence("hac", rows, coords=["x", "t"], cutoff=1)


def dense_form_variance(labels, scores, v, forms):
    blocks = pd.get_dummies(labels).to_numpy(float)
    tables = [(blocks.T * v) @ p @ (blocks.T * v).T for p in forms]
    sums = blocks.T @ scores
    sums[:, 1:] += np.transpose([c.diagonal() for c in tables])
    tables = [c - np.diag(c.diagonal()) for c in tables]
    total = sums.T @ sums
    total[1:, 1:] += [[(c * (d + d.T)).sum() for d in tables] for c in tables]
    return total


@pytest.mark.parametrize("cluster", ["a", ["a", "b"]])
def test_quadratic_forms(table, scores, cluster):
    rng = np.random.default_rng(3)
    v, forms = rng.standard_normal(N), rng.standard_normal((2, N, N)) * (rng.random((N, N)) < 0.02)
    clusters, halves = read(table, "cluster", cluster=cluster), (forms + forms.swapaxes(1, 2)) / 2
    expected = dense_form_variance(table.a, scores, v, forms)
    if cluster != "a":
        expected += dense_form_variance(table.b, scores, v, forms)
        expected -= dense_form_variance(table.a.astype(str) + table.b, scores, v, forms)
    exact = clusters.form_variance(scores, v, lambda z: halves @ z)
    np.testing.assert_allclose(exact.matrix, expected)
    assert not exact.replicates
    drawn = clusters.form_variance(scores, v, lambda z: halves @ z, exact=False)
    error = np.std(drawn.replicates, axis=0) * np.sqrt(len(drawn.replicates) - 1)
    assert (np.abs(drawn.matrix - expected) <= 4 * error + 1e-9).all()
    assert (error.diagonal() < 0.06 * expected.diagonal()).all()
    with pytest.raises(ValueError, match="symmetric"):
        clusters.form_variance(scores, v, lambda z: forms @ z)


def test_an_indefinite_matrix_is_mended_and_flagged():
    first, second = np.indices((20, 20)).reshape(2, -1)
    scores = np.column_stack([(-1.0) ** (first + second), 1e6 * (-1.0) ** first])
    found = Clusters.of([first, second], ["a", "b"]).variance(scores)
    np.testing.assert_allclose(found.matrix, np.diag([400, (8000 - 400) * 1e12]), atol=1e-3)
    assert [notice.flag for notice in found.notices] == ["indefinite_covariance"]


def test_flags(table, scores):
    def flags(cov_type, values=scores, **options):
        return [notice.flag for notice in read(table, cov_type, **options).variance(values).notices]

    assert flags("cluster", cluster=np.arange(N) % 8) == ["few_clusters"]
    assert flags("cluster", cluster=np.minimum(np.arange(N), 100)) == ["few_clusters"]
    assert flags("cluster", np.tile(scores, 7), cluster=np.arange(N) % 20) == ["few_clusters"]
    assert flags("hac", coords=["x", "y"], cutoff=14) == ["few_clusters"]
    assert flags("hac", coords=["x", "y"], cutoff=0.1) == ["empty_kernel"]


@pytest.mark.parametrize(
    ("cov_type", "options", "message"),
    [
        ("robust", {"cluster": "a"}, "no use"),
        ("cluster", {"cluster": "a", "cutoff": 1}, "no use"),
        ("cluster", {}, "needs cluster="),
        ("cluster", {"cluster": "c"}, "not a column"),
        ("cluster", {"cluster": ["a", "b", "x"]}, "one or two"),
        ("cluster", {"cluster": [1] * N}, "single cluster"),
        ("cluster", {"cluster": [None, *range(N - 1)]}, "missing in 1 row"),
        ("hac", {"cutoff": 1}, "needs coords="),
        ("hac", {"coords": "geometry", "cutoff": 1}, "geometries themselves"),
        ("hac", {"coords": ["x", "y"]}, "exactly one"),
        ("hac", {"coords": ["x", "y"], "cutoff": np.nan}, "positive"),
        ("hac", {"coords": ["x", "y"], "neighbours": N}, "more units"),
        ("hac", {"coords": ["x", "y"], "cutoff": 1, "kernel": "box"}, "kernel must"),
        ("hac", {"coords": ["x", "y"], "cutoff": 1e3}, "one cluster"),
        ("hac", {"coords": np.eye(5, 2), "cutoff": 1}, "240 rows"),
        ("hac", {"coords": np.ones((N, 2)), "cutoff": 1}, "one place"),
        ("driscoll_kraay", {}, "needs a panel"),
    ],
)
def test_refusals(table, scores, cov_type, options, message):
    with pytest.raises(InputError, match=message):
        read(table, cov_type, **options).variance(scores)


def test_a_clustered_mean_has_students_and_hotellings_distributions(scores):
    means = scores.reshape(20, -1, 3).mean(axis=1)
    found = Clusters.of([np.arange(N) // 12], ["g"]).variance(scores - scores.mean(axis=0), 1)
    result = Result(
        names=("a", "b", "c"),
        estimates=scores.mean(axis=0),
        covariance=found.factor * found.matrix / N**2,
        nobs=N,
        converged=True,
        response="y",
        method="mean",
        cov_type="cluster",
        cov_df=found.df,
        cov_details=found.details,
    )
    test = stats.ttest_1samp(means, 0)
    np.testing.assert_allclose(result.tidy().p_value, test.pvalue)
    np.testing.assert_allclose(result.conf_int().T, test.confidence_interval())
    squared = 20 * means.mean(axis=0) @ np.linalg.solve(np.cov(means.T), means.mean(axis=0))
    assert result.wald_test().p_value == pytest.approx(stats.f.sf(squared * 17 / 57, 3, 17))
    assert "F(3, 17)" in repr(result.wald_test())
    assert "20 clusters by g; t(19)" in result.summary()
    assert "20 clusters by g" in str(sp.compare(result))
    with pytest.raises(InputError, match="too few for 3 restrictions"):
        replace(result, cov_df=2).wald_test()
    with pytest.warns(SpcoreWarning, match="ignores the fit's 20 clusters"):
        replace(result, loglik=1.0).lr_test(replace(result, loglik=0.0, names=("a",)))


def errors_of(dependence, regressors, residuals):
    bread = np.linalg.inv(regressors.T @ regressors)
    meat = dependence.variance(regressors * residuals[:, None]).matrix
    return np.sqrt(np.diag(bread @ meat @ bread))


def test_boston(data_dir):
    """The first figures are sphet's; the others come from dense sums over all pairs."""
    d, links = (pd.read_csv(data_dir / "boston" / f"{name}.csv") for name in ("tracts", "links"))
    w = pd.crosstab(links["from"], links["to"], normalize="index").loc[d.id, d.id].to_numpy()
    logs, plain = np.log(d[["LSTAT", "DIS", "RAD"]]), d[["ZN", "INDUS", "CHAS", "AGE", "TAX"]]
    x = np.column_stack([d.CRIM, logs, plain, d.NOX**2, d.RM**2, d.PTRATIO, d.B])
    y, ones = np.log(d.CMEDV.to_numpy()), np.ones(len(d))
    z, h = np.column_stack([w @ y, ones, x]), np.column_stack([ones, x, w @ x, w @ w @ x])
    fitted = h @ np.linalg.lstsq(h, z, rcond=None)[0]
    residuals = y - z @ np.linalg.lstsq(fitted, y, rcond=None)[0]
    xy = ["utm_x", "utm_y"]
    for dependence, expected in [
        (
            read(d, "hac", coords=xy, neighbours=10),
            [0.05282792, 0.28952447, 0.00157665, 0.03454865],
        ),
        (
            read(d, "hac", coords=xy, cutoff=11.638836, kernel="parzen"),
            [0.0791918, 0.2238154, 0.0006492, 0.0472852],
        ),
        (read(d, "cluster", cluster="TOWNNO"), [0.0600568, 0.3479573, 0.0018971, 0.0477044]),
    ]:
        np.testing.assert_allclose(
            errors_of(dependence, fitted, residuals)[:4], expected, atol=1e-7
        )


def test_cigarettes(data_dir):
    """The figures are plm's."""
    d = pd.read_csv(data_dir / "cigar" / "cigar.csv")
    rows = PanelRows.of_table(d, "state", "year", None)
    z = rows.to_grid(np.log(np.column_stack([d.sales, d.price / d.cpi, d.ndi / d.cpi])))
    z = (z - z.mean(0) - z.mean(1, keepdims=True) + z.mean((0, 1))).reshape(-1, 3)
    residuals = z[:, 0] - z[:, 1:] @ np.linalg.lstsq(z[:, 1:], z[:, 0], rcond=None)[0]
    for dependence, expected in [
        (read_dependence("driscoll_kraay", rows, max_lag=3), [0.09093668, 0.11231284]),
        (read_dependence("cluster", rows, cluster="state"), [0.21412227, 0.16066516]),
    ]:
        np.testing.assert_allclose(errors_of(dependence, z[:, 1:], residuals), expected, atol=1e-8)
