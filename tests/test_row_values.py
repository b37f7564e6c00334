"""Where an index is lost, the values in a table say which row is which."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from setups import CROSS_SECTIONS, PANELS, make_setup, nearest, reference_fit

import spcore as sp
from spcore.exceptions import DataWarning, InputError
from spcore.hsar.factors import defactor
from spcore.inference.changes import variable_changes


def over(names):
    return pytest.mark.parametrize("setup", [make_setup(name) for name in names], ids=names)


def shuffled(table, seed=0):
    return table.sample(frac=1, random_state=seed)


def renumbered(table, seed=0):
    return shuffled(table, seed).reset_index(drop=True)


def located(setup):
    return setup.data.join(setup.places, on="unit")


def assert_same(model, expected):
    assert_allclose(model.fit().estimates, expected.estimates, atol=1e-4)


@over(CROSS_SECTIONS)
def test_coordinates_place_a_table_that_lost_its_index(setup):
    data, expected = located(setup), reference_fit(setup.name)
    for table in (renumbered(data), shuffled(data).set_index("id")):
        assert_same(setup.model(nearest(data), table), expected)
    table = pl.from_pandas(data)
    weights = sp.Weights.knn(table.select("east", "north"), 3).standardize("row")
    assert_same(setup.model(weights, table.sort("x")), expected)


def test_geometry_places_a_table_that_lost_its_index():
    geopandas, setup = pytest.importorskip("geopandas"), make_setup("SARAR")
    points = geopandas.points_from_xy(setup.places["east"], setup.places["north"])
    data = geopandas.GeoDataFrame(setup.data, geometry=points)
    weights = sp.Weights.knn(data, 3).standardize("row")
    assert_same(setup.model(weights, renumbered(data)), reference_fit("SARAR"))


@over(PANELS)
@pytest.mark.parametrize("year", [1980, 1981])
def test_weights_of_one_period_follow_their_coordinates(setup, year):
    codes = np.random.default_rng(2).permutation(len(setup.places))
    data = located(setup).sort_values(["year", "unit"], ignore_index=True)
    data["unit"] = codes[data["unit"]]
    weights = nearest(data[data["year"] == year])
    expected = setup.model(sp.Weights(setup.matrix, codes), data).fit()
    for table in (data, data.sort_values(["year", "unit"], ignore_index=True)):
        assert_same(setup.model(weights, table), expected)


def test_the_weights_of_a_factor_follow_their_coordinates():
    setup = make_setup("HSAR")
    data, keys = located(setup), {"unit": "unit", "time": "year"}
    found = defactor(data, "y", local=nearest(renumbered(setup.places)), **keys)
    assert_allclose(found["y"], defactor(data, "y", local=setup.matrix, **keys)["y"], atol=1e-12)


def test_the_mean_of_wide_arrays_leaves_out_absent_cells():
    setup = make_setup("Panel")
    present = np.random.default_rng(0).random(setup.y.shape) > 0.2
    x = setup.x + 5
    model = setup.from_arrays(setup.matrix, setup.y, x, present=present, absent="unlink")
    held = variable_changes(model._inputs.design, model._inputs.rows, None, "mean")[0]
    assert_allclose(held.reshape(present.shape)[present], x[present].mean())


@over(("SARAR", "Panel"))
def test_repeated_locations_warn_of_another_order(setup):
    places = setup.places.copy()
    places.loc[1, ["east", "north"]] = places.loc[0, ["east", "north"]]
    data = setup.data.join(places, on="unit")
    setup.model(nearest(places), data)
    with pytest.warns(DataWarning, match="those values repeat"):
        setup.model(nearest(renumbered(places)), data)


@over(CROSS_SECTIONS)
def test_unchanged_columns_place_new_data(setup):
    data = setup.data.drop(columns="unit").assign(z=np.sin(setup.data["unit"]))
    result = setup.model(setup.matrix, data).fit()
    changed = data.assign(x=data["x"] + 1)
    for table, wanted in ((data, result.predict()), (changed, result.predict(changed))):
        moved = shuffled(table)
        for new in (moved.reset_index(drop=True), pl.from_pandas(moved)):
            assert_allclose(result.predict(new), wanted[moved.index])


def test_a_reassigned_column_does_not_move_the_rows():
    setup = make_setup("SARAR")
    data, result = setup.data, reference_fit("SARAR")
    x = shuffled(data["x"]).to_numpy()
    intercept, slope, lag = result.params[["Intercept", "x", "lag"]]
    expected = np.linalg.solve(np.eye(len(x)) - lag * setup.matrix, intercept + slope * x)
    assert_allclose(result.predict(data.assign(x=x)), expected)
    for doubtful in (pd.DataFrame({"x": x}), renumbered(data).assign(unit=data["unit"])):
        with pytest.warns(DataWarning, match="which row is which"):
            assert_allclose(result.predict(doubtful), expected)


def test_a_crosswalk_follows_its_index():
    places = make_setup("SARAR").places.assign(code=lambda table: 500 - table.index)
    weights, wanted = nearest(places.set_index("code")), places["id"].tolist()
    crosswalk = shuffled(places).set_index("code")["id"]
    assert sp.Weights(weights, crosswalk).ids.tolist() == wanted
    assert sp.Weights(weights, crosswalk.rename_axis(None)).ids.tolist() == wanted
    assert sp.Weights(weights.subset(places["code"][:9]), crosswalk).ids.tolist() == wanted[:9]
    with pytest.warns(DataWarning, match="by label"):
        assert sp.Weights(nearest(places), shuffled(places["id"])).ids.tolist() == wanted


def test_a_mask_selects_units():
    setup = make_setup("SARAR")
    places, mask = setup.places, setup.places["east"] > 0.3
    kept = setup.matrix[np.ix_(mask, mask)]
    for given in (mask, mask.to_numpy(), mask.tolist(), pl.from_pandas(mask)):
        assert_allclose(nearest(places).subset(given).sparse.toarray(), kept)
    by_id = shuffled(mask.set_axis(places["id"]))
    part = sp.Weights(setup.matrix, places["id"]).subset(by_id)
    assert part.ids.tolist() == by_id.index[by_id].tolist()
    assert_allclose(part.subset(places["id"][mask]).sparse.toarray(), kept)
    expected = setup.model(kept, setup.data[mask]).fit()
    weights = nearest(places).subset(shuffled(mask))
    assert_same(setup.model(weights, setup.data[mask]), expected)
    with pytest.raises(InputError, match="each of the 120"):
        nearest(places).subset([True, False])


def test_y_and_x_meet_by_their_row_numbers():
    setup = make_setup("SARAR")
    y, x, weights = setup.data["y"], setup.data[["x"]], nearest(setup.places)
    expected = setup.from_arrays(weights, y, x).fit()
    assert_same(setup.from_arrays(weights, shuffled(y), shuffled(x, 1)), expected)
    with pytest.warns(DataWarning, match="renumbered"):
        assert_same(setup.from_arrays(weights, shuffled(y), x), expected)


@over(PANELS)
@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table])
def test_the_columns_of_any_wide_table_are_periods(setup, convert):
    periods = [f"t{number + 1}" for number in range(setup.y.shape[1])]
    y, x = (pd.DataFrame(values, columns=periods) for values in (setup.y, setup.x))
    option = {"ma": 1} if setup.name == "Panel" else {"time_lags": 1}
    expected = setup.from_arrays(setup.matrix, setup.y, setup.x, **option).fit()
    with pytest.warns(DataWarning, match="order of time"):
        model = setup.from_arrays(
            setup.matrix, convert(y.sort_index(axis=1)), convert(x[periods[::-1]]), **option
        )
    assert_same(model, expected)


@over(PANELS)
@pytest.mark.parametrize("stem", ["lag", "pre", "lag_", "t minus "])
def test_labels_that_may_count_backwards_need_a_stated_order(setup, stem):
    labels = stem + (2020 - setup.data["year"]).astype(str)
    option = {"ma": 1} if setup.name == "Panel" else {"time_lags": 1}
    for doubtful in (labels, pd.Categorical(labels, ordered=True)):
        with pytest.raises(InputError, match="do not show it"):
            setup.model(setup.matrix, setup.data.assign(year=doubtful), **option)
    stated = setup.data.assign(year=pd.Categorical(labels, labels.unique(), ordered=True))
    assert_array_equal(
        setup.model(setup.matrix, stated, **option).fit().estimates,
        setup.model(setup.matrix, **option).fit().estimates,
    )
