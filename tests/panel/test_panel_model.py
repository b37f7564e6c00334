"""Gaps of every kind, periods, weights by period, and bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from reference import panel as reference
from spcore.exceptions import (
    DataWarning,
    IdentificationWarning,
    InputError,
    ParameterSpaceError,
    TooLargeError,
)


@pytest.fixture(scope="module")
def panel(make_panel):
    return make_panel(1, changing=False, missing=0.1)


def test_a_missing_regressor_is_named_by_its_cell(panel):
    frame = panel.frame.copy()
    frame.loc[7, "x2"] = np.nan
    with pytest.raises(InputError, match=rf"'x2' is missing.*\('{panel.ids[1]}', 2002\)"):
        panel.model(frame)


def test_an_absent_row_must_be_declared(panel):
    with pytest.raises(InputError, match=rf"no row.*'{panel.ids[1]}', 2002.*absent="):
        panel.model(panel.frame.drop(7))
    with pytest.raises(InputError, match="absent="):
        panel.array_model(present=np.arange(120).reshape(24, 5) != 7)
    result = panel.model(panel.frame.drop(7), absent="unlink").fit()
    assert result.predict().index.equals(panel.frame.drop(7).index)
    assert "Absent cells" in result.summary()


def test_weights_of_a_period_may_leave_out_its_absent_units(panel):
    frame = panel.frame.drop([0, 5, 6])
    lag = {
        year: panel.lag.subset(rows.unit).standardize("row") for year, rows in frame.groupby("year")
    }
    own = panel.model(frame, lag=lag, error=None, absent="unlink").fit()
    assert_allclose(own.estimates, panel.model(frame, error=None, absent="rescale").fit().estimates)
    with pytest.raises(InputError, match="lack 2 units"):
        panel.model(lag=lag, error=None)


def test_a_unit_that_is_always_absent_is_as_if_left_out(panel):
    frame = panel.frame[panel.frame.unit != panel.ids[0]]
    result = panel.model(frame, absent="unlink").fit()
    subsets = {name: getattr(panel, name).subset(panel.ids[1:]) for name in ("lag", "error")}
    expected = panel.model(frame, **subsets).fit()
    assert_allclose(result.tidy(), expected.tidy(), rtol=1e-4, atol=1e-6)
    assert_allclose(result.impacts().estimate, expected.impacts().estimate, atol=1e-6)
    assert result.unit_effects.estimate.isna().sum() == 1


@pytest.mark.parametrize("method", ["m", "qml"])
def test_units_with_one_response_or_none_stay_in_the_network(panel, method):
    y = panel.y.copy()
    y[0], y[1, 1:], y[1, 0] = np.nan, np.nan, 1.0
    with pytest.warns(DataWarning, match="2 units: 0, 1"):
        result = panel.array_model(y).fit(method)
    dense = reference.Model(y, panel.x, panel.w, panel.m)
    # The other effects already span that of the unit without a response.
    dense.D = dense.D[:, 1:]
    theta = dense.fit(adjusted=method == "m")
    assert_allclose(result.estimates, theta, atol=1e-6)
    if method == "m":
        assert_allclose(result.covariance, dense.covariance(theta), atol=1e-6)
    assert "thin_units" in result.flags
    hidden = (panel.w[0][0][:, 0] > 0) | (np.arange(24) == 0)
    assert (result.unit_effects.estimate.isna() == hidden).all()
    assert np.isnan(result.predict()).any(axis=1).tolist() == [True] + [False] * 23
    assert result.predict_missing().loc[0].isna().all(axis=None)
    assert result.predict_missing().loc[1].notna().all(axis=None)


def test_a_period_without_responses_is_as_if_left_out(make_panel):
    panel = make_panel(2, missing=0.05, periods=6)
    frame = panel.frame.assign(y=panel.frame.y.where(panel.frame.year != 2000))
    with pytest.warns(DataWarning, match="1 period: 2000"):
        result = panel.model(frame).fit()
    expected = panel.model(frame[frame.year != 2000]).fit()
    assert_allclose(result.tidy(), expected.tidy(), rtol=1e-4, atol=1e-6)
    assert_allclose(result.time_effects.iloc[1:], expected.time_effects, atol=1e-5)
    assert result.time_effects.iloc[0].isna().all()


def test_effects_that_cannot_be_found_are_refused(panel, make_panel):
    y = panel.y.copy()
    y[:12, :2] = y[12:, 2:] = np.nan
    with pytest.raises(InputError, match="cannot be told apart"):
        panel.array_model(y)
    changing = make_panel(1)
    with pytest.raises(InputError, match="No response is observed for 1 unit: 3"):
        changing.array_model(np.where(np.arange(24)[:, None] == 3, np.nan, changing.y))


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-01-31", periods=5, freq="ME"),
        pd.period_range("2019Q3", periods=5, freq="Q"),
        [f"wave {i}" for i in range(8, 13)],
    ],
)
def test_periods_of_any_kind_keep_their_order(make_panel, labels):
    panel = make_panel(1, ma=1, errors=0)
    names = dict(zip(range(2000, 2005), labels, strict=True))
    frame = panel.frame.assign(year=panel.frame.year.map(names))
    result = panel.model(frame, lag={names[t]: w for t, w in reversed(panel.lag.items())}).fit()
    assert_allclose(result.estimates, panel.array_model().fit().estimates, atol=1e-6)
    assert result.time_effects.index.tolist() == list(labels)


def test_a_moving_average_needs_ordered_and_even_periods(panel):
    seasons = dict(
        zip(range(2000, 2005), ["spring", "summer", "autumn", "winter", "thaw"], strict=True)
    )
    unordered = panel.frame.assign(year=panel.frame.year.map(seasons))
    assert_allclose(panel.model(unordered).fit().estimates, panel.model().fit().estimates)
    with pytest.raises(InputError, match="time order"):
        panel.model(unordered, ma=1)
    with pytest.raises(InputError, match="gap between"):
        panel.model(panel.frame[panel.frame.year != 2002], ma=1)


def test_parameters_are_named_by_their_lists(panel):
    model = panel.model(
        lag=[panel.lag, dict.fromkeys(range(2000, 2005), panel.error)], ma=2, durbin=["x1"]
    )
    expected = "x1 x2 W[1]:x1 W[2]:x1 lag[1] lag[2] error ma[1] ma[2] sigma2"
    assert model.names == tuple(expected.split())
    assert not model._problem.lag.changing


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": "both"}, "effects must be one of"),
        ({"form": "mess"}, "form must be one of"),
        ({"absent": True}, "absent must be one of"),
        ({"ma": -1}, "ma"),
        ({"ma": 4}, "needs at least 6 periods"),
        ({"lag": {}}, "empty mapping"),
        ({"lag": None, "error": None, "durbin": True}, "durbin needs weights"),
        ({"durbin_weights": np.ones((2, 2))}, "no use without durbin"),
        ({"formula": "y ~ x1 + I(x1 + year)"}, "collinear after removing the unit and time"),
        ({"formula": "y ~ x1 + I(0 * x2 + 1)"}, "already hold the intercept"),
        ({"formula": "y ~ x1 + year"}, "absorb 'year'"),
        ({"formula": "y ~ year + I(2 * year)", "constraint": "orthogonal"}, "collinear"),
    ],
)
def test_bad_options_are_refused(panel, options, message):
    with pytest.raises(InputError, match=message):
        panel.model(**options)


def test_bad_data_are_refused(panel):
    with pytest.raises(
        InputError, match=r"2004.*not in the periods of the lag weights|not in the periods.*2004"
    ):
        panel.model(lag=dict.fromkeys(range(2000, 2004), panel.lag))
    with pytest.raises(InputError, match="at least two periods"):
        panel.model(panel.frame[panel.frame.year == 2000])
    with pytest.raises(InputError, match="Rename 'error'"):
        panel.model(panel.frame.rename(columns={"x1": "error"}), "y ~ error")
    with pytest.raises(InputError, match=r"shape \(n, T\)"):
        panel.array_model(panel.y.T, panel.x.swapaxes(0, 1))
    with pytest.raises(InputError, match="boolean array"):
        panel.array_model(present=np.ones(24))
    with pytest.raises(InputError, match="degrees of freedom"):
        sp.Panel.from_arrays(np.eye(3, 2), np.arange(6).reshape(3, 2) ** 2, lag=1 - np.eye(3))
    with pytest.raises(InputError, match="fit the response exactly"):
        panel.array_model(panel.x[..., 0] + 3).fit()


def test_coefficients_that_the_data_cannot_determine_are_reported(panel):
    everyone = panel.array_model(lag=(1 - np.eye(24)) / 23, error=None)
    exchangeable = panel.model(formula="y ~ 1", error=panel.lag)
    for model in (everyone, exchangeable):
        with pytest.warns(IdentificationWarning):
            assert "weak_identification" in model.fit().flags


def test_a_formula_without_a_response_only_simulates(panel):
    model, params = panel.model(formula="~ x1 + x2"), [1, 2, 0.3, 0.2, 1]
    assert_allclose(
        model.simulate(params, rng=0), panel.model().simulate(params, complete=True, rng=0)
    )
    with pytest.raises(InputError, match="only simulate"):
        model.fit()


def test_bad_fit_options_are_refused(panel):
    model = panel.model()
    for options in (
        {"method": "ml"},
        {"cov_type": "hac"},
        {"draws": 0},
        {"tol": 0},
        {"starts": [0.1]},
    ):
        with pytest.raises(InputError):
            model.fit(**options)
    with pytest.raises(InputError, match="rules out"):
        model.fit(exact=True, draws=50)
    with pytest.raises(ParameterSpaceError):
        model.fit(starts=[1.2, 0.0])
    with pytest.raises(ParameterSpaceError):
        model.simulate([1, 1, 1.2, 0, 1])
    with pytest.raises(InputError, match="sigma2"):
        model.simulate([1, 1, 0, 0, -1])


def test_a_panel_too_large_for_memory_is_refused(panel, monkeypatch):
    model = panel.model()
    monkeypatch.setenv("SPCORE_MEMORY_GB", "1e-5")
    with pytest.raises(TooLargeError, match="GB of memory"):
        model.fit()


@pytest.mark.filterwarnings("ignore:The residuals")
def test_home_values_with_their_gaps(data_dir):
    folder = data_dir / "us_home_values_missing"
    data = pd.read_csv(folder / "panel.csv")
    w = sp.Weights.from_edges(pd.read_csv(folder / "contiguity.csv")).standardize("row")
    result = sp.Panel(
        "np.log(home_value) ~ unemp_rate", data, unit="state", time="year", lag=w
    ).fit()
    y, x = (
        data.pivot(index="state", columns="year", values=name).loc[w.ids].to_numpy()
        for name in ("home_value", "unemp_rate")
    )
    dense = reference.Model(np.log(y), x[..., None], [[w.sparse.toarray()] * 16])
    assert (result.nobs, len(result.predict_missing())) == (603, 37)
    assert_allclose(dense.scores(result.estimates) * result.std_errors, 0, atol=1e-5)
