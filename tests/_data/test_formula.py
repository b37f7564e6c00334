"""What formulas mean, what they refuse, and how they meet new data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal

from spcore._data import build_design, capture_context
from spcore.exceptions import InputError

N = 60
SHIFT = {"by": 1.0}


@pytest.fixture
def data():
    rng = np.random.default_rng(3)
    columns = {
        "y": rng.normal(size=N),
        "x": rng.uniform(1, 4, N),
        "z": rng.normal(size=N),
        "age": rng.integers(18, 100, N).astype("int8"),
        "people": rng.integers(10**6, 10**8, N).astype("uint32"),
        "k": np.arange(N) % 3 + 1,
        "g": rng.choice(list("abc"), N),
        "h": rng.choice(list("uv"), N),
        "pool": rng.random(N) < 0.5,
        "yard": rng.random(N) < 0.5,
    }
    return pd.DataFrame(columns)


def term(text, data, **context):
    return build_design(f"y ~ 0 + {text}", data, context=context).x[:, 0]


def shifted(values):
    return values + SHIFT["by"]


@pytest.mark.parametrize(
    "right",
    [
        "x * g + z:h",
        "0 + g * h + x:z",
        "g:h + x:g:h",
        "(x + z + g)**2 - x:z",
        "g / x + h + z %in% h",
        "2.5:x + C(k):z + pool",
        "C(g, contr.treatment('b')) * x + C(k, contr.sum) + C(h, contr.SAS)",
        "C(g, contr.helmert) + C(k, contr.poly):x + C(h, contr.diff) + x",
        "0 + C(g, contr.sum) + C(k, levels=[3, 1, 2])",
        "C(g, {'first': [1, -1, 0], 'second': [1, 1, -2]}) + C(k, [[1, 0], [0, 2], [-1, -2]])",
        "bs(x, df=5) + poly(z, 2):g + cr(age, df=4, constraints='center')",
        "bs(x, df=5, include_intercept=True) + scale(z) + center(np.log(x)) + cc(z, df=3)",
        "poly(x, 3, raw=True) + standardize(z) + C(x > 2) + hashed(people, 3)",
        "{x + z} + I(x * 2 > z) + Q('k') + np.where(g == 'a', x, 0) - 1",
    ],
)
def test_columns_and_names_are_formulaics(data, right):
    data = data.astype({"age": float})
    design, expected = build_design(f"y ~ {right}", data), model_matrix(right, data, context={})
    assert design.names == tuple(expected.columns)
    assert_allclose(design.x, expected.to_numpy(float), atol=1e-13)
    copy = pickle.loads(pickle.dumps(design))
    assert_allclose(copy.new_x(data.iloc[[7, 2]]), design.x[[7, 2]], atol=1e-13)


NUMBERS = {
    "I(pool + yard)": lambda d: d.pool + d.yard,
    "I(pool - yard)": lambda d: d.pool - d.yard,
    "I(-pool)": lambda d: -d.pool,
    "I((x > 2) + (z > 0))": lambda d: 1.0 * (d.x > 2) + (d.z > 0),
    "np.add(pool, yard)": lambda d: d.pool + d.yard,
    "np.exp(pool)": lambda d: np.exp(d.pool),
    "I(people**3)": lambda d: d.people**3,
    "I(people * people * people / 7)": lambda d: d.people**3 / 7,
    "np.power(people, 4)": lambda d: d.people**4,
    "{people.pow(3)}": lambda d: d.people**3,
    "np.prod([people, people, people], axis=0)": lambda d: d.people**3,
    "log_cube(people)": lambda d: 3 * np.log(d.people),
    "I(age - people)": lambda d: d.age - d.people,
    "I(k**-1)": lambda d: 1 / d.k,
    "I(2**age)": lambda d: 2**d.age,
    "np.log(age)": lambda d: np.log(d.age),
    "I(small * small)": lambda d: d.age**2,
    "np.log(table.age)": lambda d: np.log(d.age),
    "I(x / people.max()**3)": lambda d: d.x / d.people.max() ** 3,
    "age:people": lambda d: d.age * d.people,
    "I(~pool & yard | (k == 2))": lambda d: np.maximum((1 - d.pool) * d.yard, d.k == 2),
    "I(~(k % 2))": lambda d: d.k == 2,
    "I((k & 2) > 0)": lambda d: d.k > 1,
    "rates[k - 1]": lambda d: d.k / 10,
    "digits(age)": lambda d: np.full(N, 2),
    "I((people + 2**60) % 10)": lambda d: (d.people + 6) % 10,
    "I(age^2 + 1)": lambda d: d.age**2 + 1,
    "I((x + z)^2 / 2)": lambda d: (d.x + d.z) ** 2 / 2,
    "I(-x^-2)": lambda d: -1 / d.x**2,
    "I(g == '^')": lambda d: np.zeros(N),
    "I(sqrt(x) + ln(x) + log10(x) + exp10(z))": lambda d: (
        d.x**0.5 + np.log(d.x) + np.log10(d.x) + 10**d.z
    ),
    "ifelse(pool, pmax(x, 2), 0)": lambda d: d.pool * d.x.clip(lower=2),
    "poly(x, 1, raw=TRUE)": lambda d: d.x,
    "{x.map(lambda v: v * rates[1])}": lambda d: d.x * 0.2,
}


@pytest.mark.parametrize("text", NUMBERS)
def test_arithmetic_is_on_numbers(data, text):
    context = {
        "small": data.age.to_numpy(),
        "table": data,
        "rates": np.array([0.1, 0.2, 0.3]),
        "log_cube": lambda v: np.log(v**3),
        "digits": lambda v: v.astype(str).str.len(),
    }
    floats = data.drop(columns=["g", "h"]).astype(float)
    assert_allclose(term(text, data, **context), NUMBERS[text](floats), rtol=1e-13)


def test_integers_name_levels(data):
    design = build_design("y ~ C(age // 50) + factor(k) + as.factor(pool + yard)", data)
    assert design.names[1:3] == ("C(age // 50)[T.1]", "factor(k)[T.2]")
    assert design.names[-1] == "as.factor(pool + yard)[T.2]"


@pytest.mark.parametrize("left", ["y - x", "y / x", "y * 2", "-y", "(y + 1)^2", "np.exp(y) - x*z"])
def test_the_left_side_is_arithmetic(data, left):
    expected = eval(left.replace("^", "**"), {"np": np}, dict(data.items()))
    assert_allclose(build_design(f"{left} ~ x", data).y, expected)


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("x + x**2", r"I\(x \*\* 2\)"),
        ("x^2", r"I\(x \*\* 2\)"),
        ("np.log(x)^2", r"I\(np.log\(x\) \*\* 2\)"),
        ("(x + 1)**2", r"I\(\(x \+ 1\) \*\* 2\)"),
        ("(x + z)**0.5", r"Write I\("),
        ("x + x*x", r"I\(x \* x\)"),
        ("x + x:x", r"I\(x \* x\)"),
        ("x/z", r"I\(x / z\) for the ratio"),
        ("(x + z)/age", "for the ratio"),
        ("1/x", r"I\(1 / x\)"),
        ("x/100", r"I\(x / 100\)"),
        ("x*2", r"I\(x \* 2\)"),
        ("2*x", r"I\(2 \* x\)"),
        ("x + 2", "not a term"),
        ("x - z", r"I\(x - z\)"),
        ("-x", "removes a term"),
        ("x + (pool|yard)", r"I\(a \| b\)"),
        ("pool & yard", "inside I"),
        ("x %in% g", "a:b in R"),
        ("I(g %in% c('a'))", "isin"),
        ("I(!pool)", "Write ~"),
        ("I(pool ^ yard)", "a != b"),
        ("I(~k)", "not all 0 or 1"),
        ("I(pool & age > 30)", "brackets"),
        ("I(k == 1 | pool)", "brackets"),
        ("I(1 < x < 2)", "each in brackets"),
        ("I(pool and yard)", "each in brackets"),
        ("max(x, 2)", "np.maximum"),
        ("log(x, 2)", "log2"),
        ("x + offset(z)", "Subtract it"),
        ("I(x - mean(x))", r"x.mean\(\)"),
        ("as.numeric(k)", "astype"),
        ("poly(x, 2, raw=T)", "write True"),
        ("i.k", r"C\(k\)"),
        ("ib2.k", r"contr.treatment\(2\)"),
        ("c.x#c.x", r"I\(x\*\*2\)"),
        ("{x#z}", "a:b for a#b"),
        ("L.x", "shift"),
        ("np.log(L2.x)", "shift"),
        ("x z", "no operator between x and z"),
        ("scale", "not a column"),
        ("I(x.mean())", "one value for each"),
        ("C(g, levels=['a', 'b'])", "outside its levels: 'c'"),
    ],
)
def test_what_would_be_misread_is_refused_with_the_spelling(data, right, advice):
    with pytest.raises(InputError, match=advice):
        build_design(f"y ~ {right}", data)


def test_a_comparison_does_not_hide_a_missing_value(data):
    data.loc[4, "z"] = np.nan
    for text in ("I(z > 0)", "C(z > 0)", "np.where(z > 0, 1, 0)"):
        with pytest.raises(InputError, match=r"'z' is missing .* 1 row: 4"):
            term(text, data)
    assert_array_equal(term("I(z.notna() & (z > 0))", data), data.z > 0)


@pytest.mark.parametrize("left", ["med.v", "np.log(med.v)", "log(`med.v`)", "Q('med.v')", "-med.v"])
def test_the_dot_is_every_column_but_the_response(data, left):
    table = pd.DataFrame({"med.v": data.x, "z": data.z, 2020: data.y, "C": data.age})
    assert build_design(f"{left} ~ .", table).names == ("Intercept", "z", "2020", "C")


def test_the_dot_knows_the_response_among_aggregated_columns(data):
    table = data.groupby("y").agg({"x": ["mean"]}).reset_index()
    assert build_design("y ~ .", table).names == ("Intercept", "('x', 'mean')")


def test_names_do_not_collide(data):
    x, z = data.x, data.z
    names = {"a %": x, "a #": z, "a__": 2 * x, "C": x, "I": z, "np": x, "yield": z, "p.2": x}
    table = data.assign(**names, **{"µ": x, "it's": z})
    right = "scale(`a %`) + scale(`a #`) + I(a__ * C * I) + np.log(np) + I(yield * p.2 * µ) + C(k)"
    design = build_design(f"y ~ 0 + {right} + I(`it's` * 2)", table)
    expected = [(x - x.mean()) / x.std(), (z - z.mean()) / z.std(), 2 * x * x * z, np.log(x)]
    assert_allclose(design.x[:, :5], np.column_stack([*expected, z * x * x]))
    assert_allclose(design.x[:, -1], 2 * z)
    assert_allclose(design.new_x(table[:5]), design.x[:5])


@pytest.mark.parametrize(
    ("right", "added"),
    [("Intercept", "Intercept"), ("g + `g[T.b]`", "g[T.b]"), ("log(x) + `log(x)`", "log(x)")],
)
def test_two_regressors_never_share_a_name(data, right, added):
    with pytest.raises(InputError, match="same name"):
        build_design(f"y ~ {right}", data.assign(**{added: data.z}))


def test_ambiguous_columns_and_categories_are_refused(data):
    with pytest.raises(InputError, match="several columns"):
        build_design("y ~ x", data.rename(columns={"z": "x"}))
    with pytest.raises(InputError, match="one spelling"):
        build_design("y ~ g", data.assign(g=[1, "1", "b"] * (N // 3)))


NEW_TYPES = {
    "ones and zeros": lambda d: d.astype({"pool": int, "yard": float}),
    "floats for integers": lambda d: d.astype({"k": float, "age": float}),
    "text for integers": lambda d: d.astype({"k": str}),
    "categories for numbers": lambda d: d.astype({"k": "category", "age": "category"}),
    "text for categories": lambda d: d.astype({"g": str}),
    "another order": lambda d: d.assign(g=pd.Categorical(d.g, list("bzac"))),
    "nullable": lambda d: d.convert_dtypes(),
    "no base level": lambda d: d[(d.g == "a") & (d.k == 3)],
    "a repeated index": lambda d: d.iloc[[1, 1, 0]],
}


@pytest.mark.parametrize("change", NEW_TYPES)
def test_new_data_are_read_in_the_fitted_types(data, change):
    data = data.assign(g=pd.Categorical(data.g, list("cab"), ordered=True))
    right = "C(pool) + I(~yard) + C(k, contr.sum) + age + C(g, contr.treatment('b')):x + I(g > 'c')"
    design = build_design(f"y ~ {right} + {{g.cat.codes}} + C(k.astype(str)):z", data)
    new = NEW_TYPES[change](data)
    assert_array_equal(design.new_x(new), design.x[new.index])


def test_new_numbers_keep_their_values(data):
    design = build_design("y ~ 0 + I(x**70) + age + pool", data)
    assert_allclose(design.new_x(data[:1].assign(x=3, age=0.5, pool=0.25)), [[3.0**70, 0.5, 0.25]])
    with pytest.raises(InputError, match="Convert the column"):
        design.new_x(data.assign(age="old"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(x - x.mean())", lambda new, old: new - old.mean()),
        ("I(x / np.std(x))", lambda new, old: new / np.std(old)),
        ("I(x > x.quantile(0.3))", lambda new, old: new > old.quantile(0.3)),
        ("I(x / len(x) - min(x))", lambda new, old: new / N - old.min()),
    ],
)
def test_statistics_stay_as_they_were_in_the_fit(data, text, expected):
    new = data[:9].assign(x=data.x[:9] + 1)
    design = build_design(f"y ~ 0 + {text}", data)
    assert_allclose(design.new_x(new)[:, 0], expected(new.x, data.x))


@pytest.mark.parametrize(
    "text",
    [
        "{x.rank()}",
        "pd.qcut(x, 3)",
        "pd.cut(x, 3, labels=False)",
        "np.cumsum(x)",
        "{x.shift(fill_value=0)}",
        "I(x.diff().fillna(0))",
        "I(x - x.groupby(g).transform('mean'))",
        "I(x * np.arange(len(x)))",
        "centred(x)",
        "trimmed(x)",
        "I(square @ x)",
    ],
)
def test_a_term_that_looks_across_rows_is_not_recomputed(data, text):
    context = {
        "centred": lambda v: v - v.mean(),
        "trimmed": lambda v: v.clip(upper=v.quantile(0.95)),
        "square": np.tri(N),
    }
    design = build_design(f"y ~ z + {text}", data, context=context)
    assert_array_equal(design.new_x(data.assign(z=0))[:, 2:], design.x[:, 2:])
    for new in (data.assign(x=data.x + 1), data[:20]):
        with pytest.raises(InputError, match="depends on other rows"):
            design.new_x(new)


def test_a_function_of_its_own_row_meets_new_data(data):
    right = (
        "pd.cut(x, [0, 2, 9]) + {g.str.upper()} + shifted(x) + bs(z, knots=np.quantile(z, [0.5]))"
    )
    design = build_design(f"y ~ {right}", data, context={"shifted": shifted})
    assert_allclose(design.new_x(data[::-3]), design.x[::-3])


def test_a_vector_from_outside_serves_only_the_fitted_rows(data):
    outer = data.z.to_numpy().copy()
    design = build_design("y ~ 0 + I(x * outer)", data, context={"outer": outer})
    outer[:] = 0
    assert_allclose(design.new_x(data.assign(x=2))[:, 0], 2 * data.z)
    assert_allclose(design.new_x(data[:3].assign(outer=2))[:, 0], 2 * data.x[:3])
    whole = build_design("y ~ np.log(table.x)", data, context={"table": data})
    assert_array_equal(whole.new_x(data), whole.x)
    for fitted in (design, whole):
        with pytest.raises(InputError, match="outside the data"):
            fitted.new_x(data.sort_values("x", ignore_index=True))


def test_later_changes_to_the_callers_names_do_not_reach_the_fit(data, monkeypatch):
    rates, power = {"a": 1, "b": 2, "c": 4}, 2

    def raised(values):
        return values**power

    design = build_design(
        "y ~ {g.map(rates)} + raised(x) + shifted(z)", data, context=capture_context(0)
    )
    rates["a"], power = 9, 3
    monkeypatch.setitem(SHIFT, "by", 5.0)
    assert_array_equal(design.new_x(data[:9]), design.x[:9])


def test_a_pickled_design_gives_the_same_columns_or_refuses(data, monkeypatch):
    hiding = build_design("y ~ log(x)", data, context={"log": lambda v: np.log(v + 10)})
    with pytest.raises(InputError, match="'log', which was lost in pickling"):
        pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(hiding)))).new_x(data)
    design = build_design("y ~ shifted(x) + {z.map(lambda v: -v)}", data, context=globals())
    copy = pickle.loads(pickle.dumps(design))
    assert_array_equal(copy.new_x(data[:9]), design.x[:9])
    monkeypatch.setitem(SHIFT, "by", 5.0)
    with pytest.raises(InputError, match="has changed"):
        copy.new_x(data[:9])


def test_a_function_cannot_change_the_data(data):
    def zeroed(values):
        values[values < 2] = 0
        return values

    before = data.copy()
    design = build_design("y ~ 0 + zeroed(x) + x", data, context={"zeroed": zeroed})
    assert_array_equal(design.x[:, 1], before.x)
    pd.testing.assert_frame_equal(data, before)
