import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spcore._data import add_durbin, array_design, build_design, capture_context
from spcore.exceptions import InputError
from spcore.weights import Weights


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    columns = {
        "y": rng.integers(-20, 20, 12) / 4,
        "x": rng.integers(1, 40, 12) / 8,
        "k": np.arange(12) % 3 + 100,
        "g": list("abcb") * 3,
        "flag": np.arange(12) % 5 == 0,
    }
    return pd.DataFrame(columns, index=[f"r{i}" for i in range(12)])


def to_polars(data):
    return pytest.importorskip("polars").from_pandas(data)


TABLES = {
    "nullable": lambda data: data.convert_dtypes(),
    "arrow_backed": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda data: data.astype({"x": "float32", "k": "int8", "y": "float16"}),
    "objects": lambda data: data.astype(object).assign(x=data.x.map(Decimal)),
    "unused_level": lambda data: data.assign(g=pd.Categorical(data.g, list("zabc"))),
    "indexed": lambda data: data.set_index(["g", "k"]),
    "repeated_index": lambda data: data.set_axis([0] * 12),
    "dict": lambda data: data.to_dict("list"),
    "records": lambda data: data.to_records(),
    "polars": to_polars,
    "polars_lazy": lambda data: to_polars(data.astype({"g": "category"})).lazy(),
    "arrow": lambda data: pytest.importorskip("pyarrow").table(data),
    "geo": lambda data: pytest.importorskip("geopandas").GeoDataFrame(data, geometry=[None] * 12),
}


@pytest.mark.parametrize("kind", TABLES)
def test_every_kind_of_table_gives_the_same_design(data, kind):
    design = build_design("y ~ np.log(x) + I(k**2) + g + flag", TABLES[kind](data))
    assert design.names == ("Intercept", "np.log(x)", "I(k ** 2)", "g[T.b]", "g[T.c]", "flag")
    expected = [np.ones(12), np.log(data.x), data.k**2, data.g == "b", data.g == "c", data.flag]
    assert_array_equal(design.x, np.column_stack(expected))
    assert_array_equal(design.y, data.y)


def test_large_integers_do_not_overflow_but_stay_integers_as_levels(data):
    data = data.assign(people=data.k * 10**9, year=data.k + 3000)
    design = build_design("y ~ 0 + I(people**3) + C(year)", data)
    assert_allclose(design.x[:, 0], data.people.astype(float) ** 3)
    assert design.names[1] == "C(year)[3100]"
    assert_allclose(build_design("y ~ 0 + I(k**12)", data).x[:, 0], data.k.astype(float) ** 12)


def test_the_design_shares_no_memory_with_the_data(data):
    design = build_design("y ~ 0 + x", data)
    before = data.copy()
    design.y[:] = design.x[:] = 0
    pd.testing.assert_frame_equal(data, before)


def test_awkward_column_names(data):
    data = data.rename(columns={"x": "price ($)", "k": "pop.2020", "y": "log y"})
    design = build_design("`log y` ~ np.log(`price ($)`) + `pop.2020` + Q('price ($)')", data)
    price = data["price ($)"]
    assert_allclose(design.x[:, 1:], np.column_stack([np.log(price), data["pop.2020"], price]))


def test_the_callers_names_are_seen_but_hide_no_transform(data):
    def double(values):
        return 2 * values

    C, shift = np.eye(2), 3.0  # noqa: F841
    design = build_design("y ~ double(x + shift) + C(k)", data, context=capture_context(0))
    assert_allclose(design.x[:, 1], 2 * (data.x + 3))
    assert_array_equal(design.spec.transform(data[::-1]), design.x[::-1])


def test_a_series_from_the_callers_names_meets_the_rows_by_label(data):
    design = build_design("y ~ 0 + z + I(x * z)", data[::-1], context={"z": data.k})
    assert_array_equal(design.x, np.column_stack([data.k, data.x * data.k])[::-1])


def test_dropping_the_intercept_keeps_the_reference_level(data):
    design = build_design("y ~ g + x", data, drop_intercept=True)
    assert design.terms == {"g": (0, 1), "x": (2,)}
    assert_array_equal(design.spec.transform(data), design.x)


def test_new_data_use_the_fitted_levels_and_centres_after_pickling(data):
    context = {"numeric": np, "unused": lambda: None}
    design = build_design("y ~ center(numeric.log(x)) + g + C(k)", data, context=context)
    spec = pickle.loads(pickle.dumps(design)).spec
    assert_allclose(spec.transform(data.iloc[[5, 1]].drop(columns="y")), design.x[[5, 1]])
    with pytest.raises(InputError, match="'g' has categories that the fit did not see: 'z'"):
        spec.transform(data.assign(g="z"))
    with pytest.raises(InputError, match=r"'C\(k\)' has categories that the fit did not see: 7"):
        spec.transform(data.assign(k=7))
    with pytest.raises(InputError, match=r"'x' is missing .* 'r0'"):
        spec.transform(data.assign(x=data.x.shift()))


def test_a_design_pickles_without_a_function_that_cannot(data):
    design = build_design("y ~ f(x)", data, context={"f": lambda values: values + 1})
    copy = pickle.loads(pickle.dumps(design))
    assert_array_equal(copy.x, design.x)
    with pytest.raises(InputError, match="'f'"):
        copy.spec.transform(data)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (
            "y ~ np.log(k - 100)",
            {},
            r"'np.log\(k - 100\)' is NaN or infinite in 4 rows: 'r0', 'r3'",
        ),
        ("np.log(k - 100) ~ x", {}, "infinite in 4 rows: 'r0', 'r3'"),
        (
            "y ~ center(x)",
            {"x": lambda d: d.x.mask(d.flag)},
            "'x' is missing .* 3 rows: 'r0', 'r5'",
        ),
        ("y ~ x", {"x": lambda d: d.x.astype("Float64").mask(d.flag)}, "'x' is missing"),
        ("y ~ g", {"g": lambda d: d.g.mask(d.flag)}, "'g' is missing .* 3 rows"),
        ("y ~ C(k)", {"k": lambda d: d.k.mask(d.flag)}, "'k' is missing .* 3 rows"),
        ("y ~ x", {"y": lambda d: d.y.mask(d.flag)}, "'y' is missing"),
        ("y ~ x", {"x": [f"{i},5" for i in range(12)]}, "numbers stored as text"),
        ("y ~ x", {"x": [*range(11), "n/a"]}, "stored as text, such as 0, 1, 'n/a'"),
        ("y ~ x", {"x": pd.date_range("2020", periods=12)}, "holds dates"),
        ("y ~ x", {"x": 1j}, "real numbers"),
        ("y ~ flg", {}, "'flg', which is not a column.*Did you mean 'flag'"),
        ("y ~ lag(x)", {}, "shift the rows"),
        ("y ~ x +", {}, "cannot be read"),
        ("y ~ x | g", {}, "several parts"),
        ("x + k", {}, "no response"),
        ("y + x ~ k", {}, "one response"),
        ("g ~ x", {}, "one column of numbers"),
        ("y ~ y + x", {}, "also among the regressors"),
    ],
)
def test_faults_are_named(data, formula, change, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, data.assign(**change))


def test_a_response_may_be_missing_but_not_undefined(data):
    data = data.assign(x=data.x.mask(data.flag))
    assert_allclose(build_design("np.log(x) ~ k", data, missing_response=True).y, np.log(data.x))
    with pytest.raises(InputError, match="NaN or infinite"):
        build_design("np.sqrt(y) ~ k", data, missing_response=True)


def test_binary_responses(data):
    data = data.assign(answer=np.where(data.flag, "yes", "no"), digit=data.flag * 1)
    for response in ("flag", "answer", "digit", "I(digit > 0)", "C(answer)"):
        assert_array_equal(build_design(f"{response} ~ x", data, binary_response=True).y, data.flag)
    assert build_design("answer ~ x", data, binary_response=True).response == "answer[yes]"
    with pytest.raises(InputError, match="other values in 12 rows: 100"):
        build_design("k ~ x", data, binary_response=True)


def test_array_designs_are_checked_copies(data):
    y = data.y.to_numpy()
    design = array_design(y[:, None], data[["x", "k"]])
    assert (design.names, design.y.shape) == (("x", "k"), (12,))
    assert not np.shares_memory(design.y, y)
    assert array_design(np.ones((3, 4)), np.ones((3, 4)), ndim=2).x.shape == (3, 4, 1)
    with pytest.raises(InputError, match=r"x is NaN or infinite at 1 position: \(1, 0\)"):
        array_design([1, 2], [[1], [np.inf]])
    with pytest.raises(InputError, match="shapes"):
        array_design(y, np.ones((11, 2)))
    with pytest.raises(InputError, match="2 distinct names"):
        array_design(y, np.ones((12, 2)), ["a", "a"])
    with pytest.raises(InputError, match="different indexes"):
        array_design(data.y, data[["x"]][::-1])


def test_durbin_columns(data):
    rng = np.random.default_rng(1)
    first, second = (Weights.knn(rng.random((12, 2)), 3).sparse for _ in range(2))
    design = build_design("y ~ x + g", data)
    assert add_durbin(design, first, True).names[4:] == ("W:x", "W:g[T.b]", "W:g[T.c]")
    both = add_durbin(design, [first, lambda block: second @ block], ["x"])
    assert both.names[4:] == ("W[1]:x", "W[2]:x")
    assert [(lag.column, lag.source, lag.matrix) for lag in both.durbin] == [(4, 1, 0), (5, 1, 1)]
    assert_allclose(both.x[:, 4:], np.column_stack([first @ data.x, second @ data.x]))
    assert_allclose(both.new_x(data, [first, second]), both.x)
    with pytest.raises(InputError, match="'z', which is not a term"):
        add_durbin(design, first, ["z"])
    with pytest.raises(TypeError, match="durbin_weights"):
        add_durbin(design, first, first)


def test_durbin_columns_of_a_panel_lag_each_period():
    x = np.random.default_rng(2).normal(size=(6, 4, 2))
    matrix = Weights.lattice(2, 3).standardize().sparse
    design = add_durbin(array_design(x[..., 0], x, ndim=2), matrix, ["x2"])
    assert_allclose(design.x[..., 2], matrix @ x[..., 1])
