"""The container and the dtypes of a table change neither a fit, nor its names, nor predictions."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spcore as sp

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")
dd = pytest.importorskip("dask.dataframe")
geopandas = pytest.importorskip("geopandas")

MODELS = ("SARAR", "Probit", "Panel", "HSAR", "Flow", "FlowTobit")
MODELS += ("Poisson", "FlowPoisson", "OrderedProbit", "Tobit")
GRADES = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
FORMULA = "y ~ x + I(count**2) + flag + grade + kind"


@cache
def sample(name):
    """Asymmetric weights on ids that floats cannot tell apart, and a table in random order."""
    rng = np.random.default_rng(MODELS.index(name))
    n, width = (200, 1) if name in MODELS[:2] else (8, 70) if name in MODELS[2:4] else (12, 12)
    n, width = (200, 1) if name in ("Poisson", "OrderedProbit", "Tobit") else (n, width)
    ids = 2**60 + rng.permutation(n)
    weights = sp.Weights.knn(rng.random((n, 2)), 3, ids=ids).standardize("row")
    size = n * width
    days = pd.bdate_range("2020-03-02", periods=width, tz="Europe/Paris")
    table = pd.DataFrame(
        {
            "id": ids.repeat(width),
            "other": np.tile(ids, n) if "Flow" in name else days.take(np.arange(size) % width),
            "x": rng.integers(-400, 400, size) / 256,
            "count": rng.integers(0, 20, size),
            "flag": rng.random(size) < 0.5,
            "grade": pd.Categorical.from_codes(rng.integers(0, 3, size), dtype=GRADES),
            "kind": rng.choice(["b", "a"], size),
        }
    )
    mean = (table.x + 0.5 * table.flag + rng.normal(size=size)).to_numpy().reshape(n, width)
    y = np.linalg.solve(np.eye(n) - 0.3 * weights.sparse.toarray(), mean).ravel()
    table["y"] = np.round(256 * (y.clip(0) if "Tobit" in name else y)) / 256
    if name == "OrderedProbit":
        table["y"] = pd.Categorical.from_codes(np.digitize(y, [0, 1]), dtype=GRADES)
    if name == "Probit":
        table["y"] = pd.Categorical.from_codes(1 * (y > 0), ["shut", "open"], ordered=True)
    if "Poisson" in name:
        table["y"] = np.round(4 * np.exp(y / 2))
    return weights, table.sample(frac=1, random_state=rng).reset_index(drop=True)


def fit(name, data):
    weights = sample(name)[0]
    options = {
        "Panel": {"lag": weights, "unit": "id", "time": "other", "ma": 1, "effects": "unit"},
        "HSAR": {"lag": weights, "unit": "id", "time": "other", "time_lags": 1},
        "Flow": {"weights": weights, "destination": "id", "origin": "other"},
    }.get("Flow" if "Flow" in name else name, {"lag": weights, "unit": "id"})
    return getattr(sp, name)(FORMULA, data, **options).fit()


def predict(name, result, data):
    return result.predict(data, **({"draws": 4} if "Tobit" in name else {}))


@cache
def expected(name):
    result = fit(name, sample(name)[1])
    return result, predict(name, result, sample(name)[1])


def arrow(table):
    return pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()


def recast(table, **types):
    for key, kind in types.items():
        table = table.set_column(table.column_names.index(key), key, table[key].cast(kind))
    return table


def exotic_arrow(table):
    """Views, decimals, and columns that no model could use."""
    table = recast(arrow(table), kind=pa.string_view(), id=pa.decimal128(20, 0))
    table = recast(table, x=pa.decimal128(12, 8), count=pa.uint8())
    for key, value in {"list": [1, 2], "struct": {"a": 1}, "bytes": b"\xff", "null": None}.items():
        table = table.append_column(key, pa.array([value] * len(table)))
    return table.append_column("null", table["null"])


def chunked(table):
    """Chunks that each encode their text afresh and list only the grades that they hold."""
    pieces = []
    for start, stop in ((0, 1), (1, 3), (3, len(table))):
        piece = table[start:stop]
        piece = arrow(piece.assign(grade=piece.grade.cat.remove_unused_categories()))
        position = piece.column_names.index("kind")
        pieces.append(piece.set_column(position, "kind", piece["kind"].dictionary_encode()))
    return pa.concat_tables(pieces)


def polars(table):
    enums = {
        key: pl.Enum(list(table[key].cat.categories)) for key in table.select_dtypes("category")
    }
    texts = pl.from_pandas(table.astype(dict.fromkeys(enums, str)))
    return texts.cast(enums | {"kind": pl.Categorical})


def exotic_polars(table):
    unused = {"list": pl.concat_list("x", "x"), "struct": pl.struct("kind", "grade"), "null": None}
    return polars(table).with_columns(**unused).cast({"id": pl.Int128, "x": pl.Decimal(12, 8)})


def mixed_dict(table):
    makers = (polars(table).get_column, arrow(table).column, table.get)
    return {key: makers[j % 3](key) for j, key in enumerate(table)}


def structured(table):
    """Big-endian numbers and bytes, as binary files hold them; categories stay in pandas."""
    fields = [("id", ">i8"), ("x", ">f4"), ("kind", "S1"), ("grid", "f8", (2, 2))]
    records = np.zeros(len(table), fields)
    for key in ("id", "x", "kind"):
        records[key] = table[key].to_numpy()
    return dict(table.items()) | {key: records[key] for key in records.dtype.names}


CONTAINERS = {
    "nullable": lambda table: table.convert_dtypes(),
    "objects": lambda table: table.astype({"id": object, "count": object, "flag": object}).assign(
        x=[Decimal(f"{value:.8f}") for value in table.x]
    ),
    "sparse": lambda table: table.astype(
        {key: pd.SparseDtype(table[key].dtype) for key in ("id", "x", "count", "flag")}
    ),
    "pandas on arrow": lambda table: exotic_arrow(table).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas on chunks": lambda table: chunked(table).to_pandas(types_mapper=pd.ArrowDtype),
    "two levels of names": lambda table: table.set_axis(
        pd.MultiIndex.from_product([table.columns, [""]]), axis=1
    ),
    "geopandas": lambda table: geopandas.GeoDataFrame(
        table, geometry=geopandas.points_from_xy(table.x, table.x), crs=4326
    ),
    "arrow": exotic_arrow,
    "arrow chunks": chunked,
    "arrow batch": lambda table: pa.RecordBatch.from_pandas(table),
    "polars": exotic_polars,
    "lazy polars": lambda table: polars(table).lazy(),
    "dask": lambda table: dd.from_pandas(table, npartitions=3).assign(
        kind=lambda frame: frame["kind"].astype("category")
    ),
    "mixed dict": mixed_dict,
    "records": structured,
}


@pytest.mark.filterwarnings("ignore::spcore.exceptions.BoundaryWarning")
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("name", MODELS)
def test_every_container_gives_the_same_fit_names_and_predictions(name, container):
    data = CONTAINERS[container](sample(name)[1])
    result, (plain, predictions) = fit(name, data), expected(name)
    assert result.names == plain.names
    assert_allclose(result.estimates, plain.estimates, rtol=1e-9)
    pd.testing.assert_series_equal(predict(name, plain, data), predictions, rtol=1e-9)


@pytest.mark.parametrize("make", [arrow, polars, lambda table: dd.from_pandas(table, 3)])
def test_sorting_does_not_change_the_order_of_categories(make):
    table = sample("Probit")[1]
    for ascending in (True, False):
        data = make(table.sort_values(["y", "kind", "grade"], ascending=ascending))
        assert_allclose(fit("Probit", data).params, expected("Probit")[0].params, rtol=1e-7)


@pytest.mark.parametrize("make", [pa.Table.from_pandas, lambda table: dd.from_pandas(table, 3)])
def test_the_index_and_unordered_categories_survive_arrow_and_dask(make):
    weights, table = sample("SARAR")
    table = table.set_index("id").astype({"kind": pd.CategoricalDtype(["b", "a"])})
    result, plain = (sp.SARAR(FORMULA, data, lag=weights).fit() for data in (make(table), table))
    assert "kind[T.a]" in result.names
    pd.testing.assert_series_equal(result.predict().loc[table.index], plain.predict())


@pytest.mark.parametrize("make", [arrow, pl.from_pandas, lambda table: dd.from_pandas(table, 2)])
@pytest.mark.parametrize("name", ["SARAR", "Probit"])
def test_from_arrays_takes_names_from_any_table(name, make):
    weights, table = sample(name)
    x, y = table[["count", "flag"]], pl.Series("sales", table.x + table.flag > 0.3)
    foreign = make(x)
    build = getattr(sp, name).from_arrays
    model, plain = (
        build(y, foreign, lag=weights.sparse),
        build(y.to_pandas(), x, lag=weights.sparse),
    )
    assert model.names[:2] == plain.names[:2] == ("count", "flag")
    assert_allclose(model.fit().estimates, plain.fit().estimates)


@pytest.mark.parametrize("make", [exotic_arrow, exotic_polars, CONTAINERS["pandas on arrow"]])
def test_the_table_of_places_may_be_any_container(make):
    weights, table = sample("Flow")
    places = table.drop_duplicates("id")
    formula = "y ~ dest(x) + orig(grade) + I(dest(kind) == orig(kind)) + absdiff(count)"
    options = {"weights": weights, "destination": "id", "origin": "other", "unit": "id"}
    result, plain = (
        sp.Flow(formula, data, places=given, diagonal=False, **options).fit()
        for data, given in ((make(table), make(places)), (table, places))
    )
    pd.testing.assert_series_equal(result.params, plain.params)


@pytest.mark.parametrize("container", ["nullable", "pandas on arrow", "arrow", "polars", "dask"])
def test_edge_lists_and_ids_may_be_any_container(container):
    table = sample("Flow")[1].assign(x=lambda frame: frame.x.abs())
    data = CONTAINERS[container](table)
    weights, plain = (sp.Weights.from_edges(edges, "id", "other", "x") for edges in (data, table))
    pd.testing.assert_frame_equal(weights.to_edges(), plain.to_edges())

    table = sample("SARAR")[1]
    data = CONTAINERS[container](table)
    coords = data.select(["x", "count"]) if container == "arrow" else data[["x", "count"]]
    for weights, plain in (
        (
            sp.Weights.knn(coords, 3, ids=data["id"]),
            sp.Weights.knn(table[["x", "count"]], 3, ids=table.id),
        ),
        (sp.Weights.groups(data["kind"], data["id"]), sp.Weights.groups(table.kind, table.id)),
    ):
        pd.testing.assert_index_equal(weights.ids, plain.ids, check_names=False)
        assert_array_equal(weights.sparse.toarray(), plain.sparse.toarray())


@pytest.mark.parametrize("make", [pa.Table.from_pandas, lambda table: dd.from_pandas(table, 3)])
def test_arrays_and_lags_follow_an_index_kept_by_arrow_or_dask(make):
    weights, table = sample("SARAR")
    table = table.set_index("id")
    y, x = table[["y"]], table[["x", "count"]]
    result, plain = (
        sp.SARAR.from_arrays(*pair, lag=weights).fit() for pair in ((make(y), make(x)), (y, x))
    )
    pd.testing.assert_series_equal(result.params, plain.params)
    pd.testing.assert_frame_equal(weights.lag(make(x)).loc[x.index], weights.lag(x))

    for name, key in (("Panel", "lag"), ("HSAR", "lag"), ("Flow", "weights")):
        weights, table = sample(name)
        table = table.assign(other=table.other if name == "Flow" else table.other.dt.day_of_year)
        y, x = (table.pivot(index="id", columns="other", values=value) for value in "yx")
        build = getattr(sp, name).from_arrays
        result, plain = (
            build(*pair, **{key: weights}).fit() for pair in ((make(y), make(x)), (y, x))
        )
        assert_allclose(result.estimates, plain.estimates)


def test_flow_arrays_take_attributes_from_any_table():
    weights, rng = sample("Flow")[0], np.random.default_rng(0)
    y, places = rng.normal(size=(12, 12)), {"size": rng.normal(size=12)}
    result, plain = (
        sp.Flow.from_arrays(y, None, weights=weights, dest=given).fit()
        for given in (pl.DataFrame(places), places)
    )
    pd.testing.assert_series_equal(result.params, plain.params)
    assert_allclose(result.predict(places=pa.table(places)), plain.predict())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spell", [lambda day: day, pd.Timestamp, str])
def test_days_match_whether_they_are_dates_or_timestamps(spell):
    weights, table = sample("Panel")
    table = table.assign(other=table.other.dt.date)
    lag = {spell(day): weights for day in table.other.unique()}
    result, plain = (
        sp.Panel("y ~ x", data, lag=lag, unit="id", time="other").fit()
        for data in (polars(table), table)
    )
    assert_allclose(result.predict(table), plain.predict(polars(table)))


@pytest.mark.filterwarnings("ignore::spcore.exceptions.DataWarning")
@pytest.mark.parametrize("make", [arrow, pl.from_pandas, lambda table: table.to_dict("list")])
def test_a_container_without_an_index_lends_the_weights_no_row_numbers(make):
    table = sample("SARAR")[1].sort_values("y")
    coords = table[["x", "count"]]
    result, plain = (
        sp.SARAR("y ~ flag", table, lag=sp.Weights.knn(given, 3).standardize()).fit()
        for given in (make(coords), coords.to_numpy())
    )
    assert_allclose(result.estimates, plain.estimates)
