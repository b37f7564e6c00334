"""Flows whose response, precision or axes could be misread."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from setups import FLOWS, make_setup, nearest

from spcore.exceptions import DataWarning

both = pytest.mark.parametrize("setup", [make_setup(name) for name in FLOWS], ids=FLOWS)
TOBIT = make_setup("FlowTobit")
PLACES = TOBIT.places.assign(pop=np.arange(1.0, 11), kind=list("abcabcabca"))


def assert_same(model, expected):
    assert_allclose(model.fit().estimates, expected.fit().estimates, atol=1e-4)


@pytest.mark.parametrize("limit", [np.log(20), 0.1, 0.7, -0.3])
def test_single_precision_does_not_hide_the_censored_flows(limit):
    data, matrix = TOBIT.data.assign(y=TOBIT.data["y"] + limit), TOBIT.matrix
    expected = TOBIT.model(matrix, data, censor_at=limit)
    single = data.astype({"y": "float32"})
    assert_same(TOBIT.model(matrix, single, censor_at=limit), expected)
    assert_same(TOBIT.model(matrix, data, censor_at=np.float32(limit)), expected)
    doubled = TOBIT.model(matrix, single, "I(y * 3) ~ x", censor_at=3 * limit)
    arrays = TOBIT.from_arrays(matrix, (TOBIT.y + limit).astype("f4"), TOBIT.x, censor_at=limit)
    for model, floor in ((doubled, 3 * limit), (arrays, limit)):
        assert np.array_equal(model.flows == floor, TOBIT.y == 0)


def test_a_heap_just_above_the_limit_is_doubted():
    with pytest.warns(DataWarning, match="No flow is censored"):
        TOBIT.model(TOBIT.matrix, TOBIT.data.assign(y=TOBIT.data["y"] + np.log(20)), censor_at=2.99)


@both
@pytest.mark.parametrize("response", ["I(y / y.mean())", "I(y / orig(pop))"])
def test_absent_pairs_are_zeros_throughout_the_response(setup, response):
    data, y = TOBIT.data, TOBIT.y
    expected = y / y.mean() if "mean" in response else y / PLACES["pop"].to_numpy()
    for table in (data, data[data["y"] > 0].sample(frac=1, random_state=0)):
        formula = f"{response} ~ dest(pop)"
        model = setup.model(setup.matrix, table, formula, places=PLACES, absent="zero")
        assert_allclose(model.flows, expected)


def test_a_statistic_that_cannot_count_the_zeros_is_doubted():
    listed, formula = TOBIT.data[TOBIT.data["y"] > 0], "I(log(y) - log(y).mean()) ~ 1"
    with pytest.warns(DataWarning, match="looks across rows"):
        TOBIT.model(TOBIT.matrix, listed, formula, absent="zero", censor_at=-20)


@both
def test_places_name_the_weights_that_were_built_from_them(setup):
    codes = np.random.default_rng(1).permutation(len(PLACES))
    options = {"formula": "y ~ x + dest(pop)"}
    places, data = PLACES.assign(id=codes), setup.renamed(codes)
    model = setup.model(nearest(places), data, places=places, unit="id", **options)
    assert_same(model, setup.model(setup.matrix, places=PLACES, **options))


@both
def test_a_category_of_places_may_be_coded_inside_a_product(setup):
    def model(term, data=None):
        return setup.model(setup.matrix, data, f"y ~ x + {term}", places=PLACES)

    kinds = PLACES["kind"].to_numpy()[setup.data["destination"]]
    data = setup.data.assign(a=1.0 * (kinds == "a"), b=1.0 * (kinds == "b"))
    assert_same(model("x:dest(C(kind, contr.treatment('c')))"), model("x:a + x:b", data))


@both
def test_a_table_with_its_axes_the_other_way_round_is_doubted(setup):
    y, x = (setup.data.pivot(index="destination", columns="origin", values=v) for v in "yx")
    setup.from_arrays(setup.matrix, y, (x + x.to_numpy().T).T)
    for response in (y, pd.DataFrame(setup.y)):
        with pytest.warns(DataWarning, match="axes of x"):
            setup.from_arrays(setup.matrix, response, x.T)
    with pytest.warns(DataWarning, match="axes of present"):
        setup.from_arrays(setup.matrix, y, x, present=(x < 2).T)


@both
def test_polars_columns_are_origins(setup):
    ids = PLACES["id"].tolist()
    weights = nearest(PLACES, ids=ids)
    y, x = (pl.DataFrame(values, schema=ids, orient="row") for values in (setup.y, setup.x))
    expected = setup.from_arrays(weights, setup.y, setup.x)
    assert_same(setup.from_arrays(weights, y, x.select(ids[::-1])), expected)
    unnamed = pl.DataFrame(setup.y, orient="row")
    assert_same(setup.from_arrays(weights, unnamed, setup.x), expected)
    with pytest.warns(DataWarning, match="rows have no labels"):
        assert_same(setup.from_arrays(weights, y.select(ids[::-1]), x), expected)
