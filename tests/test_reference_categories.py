"""A fit with spatial lags of categories is the same whichever category is the reference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from spcore._data import add_durbin, build_design
from spcore.exceptions import DataWarning, InputError

N, PERIODS = 60, 14


def links(seed, n=N):
    """Asymmetric weights whose rows have unequal sums."""
    rng = np.random.default_rng(seed)
    dense = (rng.random((n, n)) < 4 / n) + np.roll(np.eye(n), 1, axis=1)
    np.fill_diagonal(dense, 0)
    return dense / 10


def standardised(dense):
    return dense / dense.sum(axis=1, keepdims=True)


def table(rows):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({name: rng.normal(size=rows) for name in "xz"})
    data = data.assign(g=rng.choice(list("abc"), rows), h=rng.choice(list("uv"), rows))
    return data.assign(y=data.x + (data.g == "b") + rng.normal(size=rows))


def both_references(data):
    flipped = {"g": pd.Categorical(data.g, list("cab")), "h": pd.Categorical(data.h, list("vu"))}
    return data, data.assign(**flipped)


def long_table():
    return table(N * PERIODS).assign(
        unit=np.repeat(range(N), PERIODS), time=np.tile(range(PERIODS), N)
    )


@pytest.mark.parametrize(
    ("right", "durbin", "added"),
    [
        ("x + g", True, ["Intercept", "x", "g[T.b]", "g[T.c]"]),
        ("x + h", ["h"], ["Intercept", "h[T.v]"]),
        ("x + h", ["x"], ["x"]),
        ("x + z", True, ["x", "z"]),
        ("x * h", ["x:h"], ["x", "x:h[T.v]"]),
        ("x:h", True, ["x:h[u]", "x:h[v]"]),
        ("0 + h + x", True, ["h[u]", "h[v]", "x"]),
        ("0 + g + h", ["h"], ["Intercept", "h[T.v]"]),
        ("g * h", ["g:h"], ["Intercept", "g[T.b]", "g[T.c]", "h[T.v]"]),
    ],
)
def test_the_lagged_columns_span_one_space(right, durbin, added):
    data, w = table(N), links(0)
    first, second = (
        add_durbin(build_design(f"y ~ {right}", d), w, durbin) for d in both_references(data)
    )
    lagged = [first.names[lag.column] for lag in first.durbin]
    assert lagged[: len(added)] == [f"W:{name}" for name in added]
    assert np.linalg.matrix_rank(np.hstack([first.x, second.x])) == len(first.names)
    assert_allclose(first.new_x(data, w), first.x)


def test_the_constant_is_lagged_only_where_that_adds_something():
    data, w = table(N), links(0)
    island = standardised(w) * (np.arange(N) > 0)[:, None]
    design = build_design("y ~ h", data)
    names = add_durbin(design, [standardised(links(1)).round(6), island], True).names
    assert [name for name in names if ":Intercept" in name] == ["W[2]:Intercept"]
    assert add_durbin(design, w, ["h[T.v]"]).names[2:] == ("W:h[T.v]",)
    degrees = build_design("y ~ h + z", data.assign(z=w.sum(axis=1)))
    assert "W:Intercept" not in add_durbin(degrees, w, ["h"]).names


def test_lags_that_cannot_be_completed_or_named_are_refused():
    data = table(N)
    with pytest.raises(InputError, match="Add 'x:g' to durbin"):
        add_durbin(build_design("y ~ x:g + x:h", data), links(0), ["x:h"])
    with pytest.raises(InputError, match="same name: 'W:x'"):
        add_durbin(build_design("y ~ x + W + W:x", data.assign(W=data.z)), links(0), ["x"])


def assert_same_fit(first, second, data):
    assert_allclose(first.params["lag"], second.params["lag"], atol=1e-5)
    assert_allclose(first.predict(data), second.predict(data), atol=1e-4)
    assert_allclose(first.predict(data), first.predict(), atol=1e-10)
    impacts = [fit.impacts() for fit in (first, second)]
    assert not any("Intercept" in str(label) for label in impacts[0].index)
    assert_allclose(impacts[0].loc["x"], impacts[1].loc["x"], atol=1e-3)


@pytest.mark.parametrize("method", ["ml", "gs2sls"])
@pytest.mark.parametrize("durbin", [True, None])
def test_sarar(method, durbin):
    data = table(N)
    fits = [
        sp.SARAR("y ~ x + g", d, lag=links(0), durbin=durbin).fit(method=method)
        for d in both_references(data)
    ]
    assert_same_fit(*fits, data)


def test_probit():
    data = table(300)
    fits = [
        sp.Probit("I(y > 0) ~ x + g", d, lag=links(0, 300), durbin=True).fit()
        for d in both_references(data)
    ]
    assert_same_fit(*fits, data)


@pytest.mark.parametrize(
    ("effects", "gaps", "lagged"),
    [("unit", False, False), ("twoway", False, False), ("time", False, True), ("unit", True, True)],
)
def test_panel(effects, gaps, lagged):
    data = long_table()
    data = data.sample(frac=0.9, random_state=0) if gaps else data
    options = {"effects": effects, "durbin": True, "absent": "unlink" if gaps else "error"}
    fits = [
        sp.Panel("y ~ x + g", d, unit="unit", time="time", lag=links(0), **options).fit()
        for d in both_references(data)
    ]
    assert ("W:Intercept" in fits[0].names) == lagged
    assert_same_fit(*fits, data)


def test_panel_with_a_category_that_never_changes():
    data = long_table()
    data["g"] = data.groupby("unit").g.transform("first")
    options = {"effects": "unit", "durbin": True, "constraint": "orthogonal"}
    first, second = (
        sp.Panel("y ~ x + g", d, unit="unit", time="time", lag=links(0), **options).fit().params
        for d in both_references(data)
    )
    assert_allclose(first["W:g[T.c]"], -second["W:g[T.a]"], atol=1e-6)


@pytest.mark.filterwarnings("ignore::spcore.exceptions.SpcoreWarning")
def test_hsar_whose_own_intercepts_hold_the_row_sums():
    data = table(8 * 60).assign(unit=np.repeat(range(8), 60), time=np.tile(range(60), 8))
    first, second = (
        sp.HSAR("y ~ x + h", d, unit="unit", time="time", lag=links(0, 8), durbin=True).fit()
        for d in both_references(data)
    )
    assert "W:Intercept" not in first.model.names
    assert_allclose(first.params["lag"], second.params["lag"], atol=1e-6)


def flow_fits(right, weights):
    n = len(weights)
    pairs = table(n * n).assign(origin=np.repeat(range(n), n), destination=np.tile(range(n), n))
    pairs = pairs.assign(same=pairs.origin == pairs.destination)
    options = {"origin": "origin", "destination": "destination", "weights": weights}
    return [
        sp.Flow(f"y ~ {right}", pairs, places=places, **options).fit()
        for places in both_references(table(n))
    ]


@pytest.mark.parametrize(
    ("right", "standardise", "added"),
    [
        ("x + dest(g) + dest_lag(g) + orig_lag(h)", False, ["dest_lag(1)", "orig_lag(1)"]),
        ("x + dest(g) + dest_lag(g) + orig_lag(h)", True, []),
        ("0 + dest_lag(g) + dest(h) + dest_lag(h)", False, []),
        ("0 + dest(poly(x, 2)) + orig(g)", True, []),
        ("x + intra(h) + intra_lag(h)", False, ["intra()", "intra_lag(1)"]),
        ("x + intra(h) + intra_lag(h)", True, ["intra()"]),
        ("x + same + intra(h)", True, []),
        ("x + dest(h):x", True, []),
    ],
)
def test_flows(right, standardise, added):
    w = links(2, 14)
    first, second = flow_fits(right, standardised(w) if standardise else w)
    assert [name for name in first.names if name.endswith(("(1)", "()"))] == added
    assert_allclose(first.predict(), second.predict(), atol=1e-5)


def test_flows_warn_of_one_dummy_inside_a_term():
    with pytest.warns(DataWarning, match="may depend on which is the reference"):
        flow_fits("x + dest_lag(h):x", links(2, 14))
