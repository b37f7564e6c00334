"""Dynamic panels: the estimators against a dense reference and known figures, and their flags."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from reference import panel_dynamic as reference
from spcore.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    InputError,
)

pytestmark = pytest.mark.filterwarnings("ignore::spcore.exceptions.SpcoreWarning")

CASES = {
    "balanced": {},
    "gaps and an error": {"errors": 1, "missing": 0.15},
    "first period": {"errors": 1, "missing": 0.15, "first_missing": 0.2, "effects": "unit"},
    "time effects": {"missing": 0.15, "effects": "time"},
    "uneven rows": {"missing": 0.1, "first_missing": 0.2, "standardized": False},
    "two matrices": {"lags": 2, "missing": 0.1},
    "two orders": {"own": (1, 2), "spatial": (2,), "missing": 0.1, "first_missing": 0.1},
    "no weights": {"lags": 0, "spatial": (), "missing": 0.1, "first_missing": 0.2},
    "space-time alone": {"own": (), "missing": 0.1, "first_missing": 0.2},
    "absorbed and weighted": {"extras": True, "missing": 0.1},
}


@pytest.mark.parametrize("case", CASES)
def test_estimates_and_covariance_match_the_reference(make_dynamic, case):
    panel = make_dynamic(**CASES[case])
    fit = panel.model().fit(tol=1e-8)
    assert fit.converged and fit.simulation_error == 0
    assert_allclose(fit.estimates, panel.dense.fit(fit.estimates + 1e-3), atol=1e-6)
    covariance, skewness, kurtosis = panel.dense.covariance(fit.estimates)
    scale = np.outer(fit.std_errors, fit.std_errors)
    assert_allclose(fit.covariance / scale, covariance / scale, atol=2e-3)
    assert_allclose([fit.skewness, fit.kurtosis], [skewness, kurtosis], rtol=1e-5)
    assert fit.nobs == np.isfinite(panel.y[:, panel.dense.first :]).sum()


@pytest.mark.parametrize("case", ["time effects", "first period", "absorbed and weighted"])
def test_robust_estimates_match_the_reference(make_dynamic, case):
    panel = make_dynamic(**CASES[case])
    fit = panel.model().fit("robust", tol=1e-8)
    assert_allclose(fit.estimates, panel.dense.fit(fit.estimates + 1e-3, robust=True), atol=1e-6)
    assert fit.cov_type == "cluster" and fit.cov_df == len(panel.y) - 1


def test_the_scores_have_mean_zero_whatever_the_first_period(make_dynamic):
    """A score is quadratic in the errors, so its mean is a sum over ± each unit vector."""
    panel = make_dynamic(n=10, periods=4, errors=1, missing=0.1, first_missing=0.3)
    dense, theta = panel.dense, np.array([1, -0.5, 0.3, 0.5, -0.2, 0.25, 1])
    a, square, b = dense.filters(theta[2:-1])
    start = np.r_[10 * np.arange(10.0), np.zeros(40)]
    right = dense.x @ theta[:2] + dense.effects @ np.arange(14.0) - a @ start
    total = np.zeros(7)
    for e in np.sqrt(40) * np.r_[np.eye(40), -np.eye(40)]:
        y = start + dense.select.T @ np.linalg.solve(square, right + np.linalg.solve(b, e))
        dense.y = np.where(reference.stack(dense.missing), 0, y)
        total += dense.scores(theta)
    assert_allclose(total / 80, 0, atol=1e-7)


def test_qml_maximises_the_likelihood_of_the_observed_responses(make_dynamic):
    panel = make_dynamic(errors=1, missing=0.15)
    fit = panel.model().fit("qml")
    assert fit.loglik == pytest.approx(panel.dense.loglik(fit.estimates), abs=1e-8)
    assert_allclose(reference.differences(panel.dense.loglik, fit.estimates), 0, atol=1e-4)
    assert "biased_estimator" in fit.flags and fit.bias_correction is None
    assert fit.n_params == 7 + 24 + 5 - 1
    best = fit.params["time_lag"]
    curve = fit.profile("time_lag", [best, best + 0.1])
    assert curve.iloc[0] == pytest.approx(fit.loglik) and curve.iloc[1] < fit.loglik
    assert fit.lr_test(panel.model(space_time_lags=0).fit("qml")).df == 1
    assert make_dynamic(first_missing=0.2).model().fit("qml").loglik is None


@pytest.mark.parametrize(
    ("options", "fit", "expected"),
    [
        (
            {"effects": "unit"},
            {"method": "qml"},
            [-0.1148222, -0.0207925, 0.3024861, 0.8698125, -0.2766830],
        ),
        (
            {"effects": "unit"},
            {"method": "qml", "bias_correction": True},
            [-0.0865294, -0.0218725, 0.3077733, 0.9289437, -0.3001333],
        ),
        (
            {"durbin": True},
            {"method": "qml", "bias_correction": "analytical"},
            [-0.2659769, 0.0997956, 0.1703908, -0.0223655, 0.0763401, 0.8645696, -0.0152973],
        ),
        (
            {"durbin": True},
            {},
            [-0.265462, 0.099474, 0.167504, -0.021481, 0.073413, 0.865351, -0.014915],
        ),
    ],
)
def test_cigarette_demand(real_panel, options, fit, expected):
    """The figures come from dense calculations of each estimator, made apart from this package."""
    model = real_panel("cigar", "lag", time_lags=1, space_time_lags=1, **options)
    result = model.fit(cov_type="none", **fit)
    assert result.names[-4:] == ("lag", "time_lag", "space_time_lag", "sigma2")
    assert_allclose(result.estimates[:-1], expected, atol=1e-6)
    assert result.nobs == 46 * 29 and result.converged


def test_the_correction_nears_the_adjusted_scores_in_a_long_panel(make_dynamic):
    model = make_dynamic(periods=40, lags=2, own=(1, 2)).model()
    adjusted, direct = model.fit(draws=14), model.fit("qml", cov_type="none")
    corrected = model.fit("qml", bias_correction=True, cov_type="none")
    distance = [
        ((f.params - adjusted.params) / adjusted.std_errors).abs().max()
        for f in (direct, corrected)
    ]
    assert distance[1] < 0.25 and distance[0] > 1


def test_time_effects_alone_need_only_the_transformation(make_dynamic):
    model = make_dynamic(effects="time").model()
    assert_allclose(model.fit("qml", bias_correction=True).params, model.fit().params, atol=1e-6)


def test_without_weights_qml_is_the_within_estimator(make_dynamic):
    panel = make_dynamic(lags=0, spatial=(), effects="unit")
    columns = np.dstack([panel.x[:, 1:], panel.y[:, :-1], panel.y[:, 1:]])
    columns = (columns - columns.mean(axis=1, keepdims=True)).reshape(-1, 4)
    slopes, squares, *_ = np.linalg.lstsq(columns[:, :3], columns[:, 3])
    fit = panel.model().fit("qml")
    assert_allclose(fit.estimates, [*slopes, squares[0] / len(columns)], atol=1e-7)


@pytest.mark.parametrize("method", ["m", "robust"])
def test_probes_come_within_their_stated_error(make_dynamic, method):
    model = make_dynamic(n=90, periods=4, missing=0.1, first_missing=0.25).model()
    exact, probed = model.fit(method), [model.fit(method, draws=16, rng=k) for k in range(4)]
    assert exact.draws == 0 < probed[0].draws
    distances = [(fit.params - exact.params) / exact.std_errors for fit in probed]
    stated = np.mean([fit.simulation_error for fit in probed])
    assert stated / 3 < np.sqrt(np.mean(np.square(distances), axis=0)).max() < 2 * stated < 0.4
    assert_allclose(probed[0].std_errors, exact.std_errors, rtol=0.08)


def test_levels_and_units_change_nothing(make_dynamic):
    panel = make_dynamic(errors=1, missing=0.15, first_missing=0.2)
    plain, moved = panel.array_model().fit(), panel.array_model(y=1e3 * panel.y + 1e6).fit()
    assert_allclose(plain.params, panel.model().fit().params, atol=1e-6)
    factors = np.array([1e3, 1e3, 1, 1, 1, 1, 1e6])
    assert_allclose(moved.params / factors, plain.params, atol=1e-5)
    assert_allclose(moved.std_errors / factors, plain.std_errors, rtol=2e-3)


def test_units_and_periods_without_responses_harm_no_parameter(make_dynamic):
    def hide(y):
        y[0], y[1, 1:], y[2, :-1], y[:, 3] = np.nan, np.nan, np.nan, np.nan

    panel = make_dynamic(n=30, periods=7, hide=hide)
    fit = panel.array_model().fit(tol=1e-7)
    assert_allclose(fit.estimates, panel.dense.fit(fit.estimates + 1e-3), atol=1e-5)
    assert_allclose(fit.std_errors**2, panel.dense.covariance(fit.estimates)[0].diagonal(), 5e-3)
    assert {"thin_units", "thin_periods"} <= fit.flags
    assert fit.time_effects.estimate.isna().tolist() == [t in (3, 4) for t in range(1, 8)]
    completed = fit.predict(kind="completed")
    assert np.isnan(completed[0]).all() and np.isnan(completed[:, 3]).all()
    assert completed[1, 0] == panel.y[1, 0] and np.isfinite(completed[2, :3]).all()


def test_dependent_covariances(make_dynamic):
    panel = make_dynamic(n=150, periods=4, missing=0.1)
    model = panel.array_model()
    plain, robust = model.fit(draws=28), model.fit("robust", draws=28)
    clustered = model.fit(cov_type="cluster", draws=28)
    assert_allclose(clustered.std_errors, plain.std_errors, rtol=0.3)
    assert_allclose(robust.std_errors, plain.std_errors, rtol=0.3)
    assert "inconsistent_estimator" in clustered.flags - robust.flags
    assert_allclose(model.fit(cov_type="robust", draws=28).cov, clustered.cov)
    coords = np.random.default_rng(0).random((150, 2))
    kernel = model.fit(cov_type="hac", coords=coords, cutoff=0.05, draws=28)
    assert_allclose(kernel.std_errors, clustered.std_errors, rtol=0.3)
    assert "few_periods" in model.fit(cov_type="driscoll_kraay", draws=28).flags - kernel.flags


def autoregression(seed, persistence, periods, n=60, serial=0.0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(n, periods + 1))
    y[:, 1:] += serial * y[:, :-1]
    for t in range(periods):
        y[:, t + 1] += persistence * y[:, t]
    return y


def test_roots_are_those_of_the_autoregression_and_are_flagged():
    """With two periods the score is a quadratic in γ, which has two roots or none."""
    seen = set()
    for seed in range(12):
        y = autoregression(seed, 0.8, 2)
        later, earlier = y[:, 2] - y[:, 1], y[:, 1] - y[:, 0]
        xx, xy, yy = earlier @ earlier, earlier @ later, later @ later
        roots = np.roots([xx, -2 * (xx + xy), yy + 2 * xy])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = sp.Panel.from_arrays(y, None, time_lags=1, effects="unit").fit()
        categories = {warning.category for warning in caught}
        if np.iscomplexobj(roots):
            assert {"no_root", "not_converged"} <= fit.flags and not fit.converged
            assert ConvergenceWarning in categories
        else:
            assert fit.params["time_lag"] == pytest.approx(roots.min(), abs=1e-5)
            if np.ptp(roots) < 4 * fit.std_errors["time_lag"]:
                assert IdentificationWarning in categories
                assert f"time_lag = {roots.max():.3f}" in fit.summary().replace("\n", " ")
        seen |= fit.flags
    assert {"no_root", "multiple_solutions"} <= seen


def test_a_start_at_the_upper_root_does_not_win():
    model = sp.Panel.from_arrays(autoregression(0, 0.3, 3, 1000), None, time_lags=1, effects="unit")
    plain, started = model.fit(draws=7), model.fit(starts=[2.0], draws=7)
    assert_allclose(started.params, plain.params, atol=1e-6)
    assert "multiple_solutions" in started.flags - plain.flags
    assert model.fit(max_iter=1, draws=7).flags == {"not_converged"}


def test_instability_is_flagged():
    y = autoregression(0, 1.3, 8)
    model = sp.Panel.from_arrays(y, np.cos(y[::-1]), time_lags=1, effects="unit")
    with pytest.warns(BoundaryWarning, match="not stable"):
        fit = model.fit()
    assert "unstable" in fit.flags and not fit.stability()
    assert fit.stability().spectral_radius == pytest.approx(fit.params["time_lag"])
    with pytest.raises(InputError, match="no long-run effects"):
        fit.impacts(long_run=True)
    with pytest.raises(InputError, match="needs stable dynamics"):
        model.fit("qml", bias_correction=True)


@pytest.mark.parametrize("method", ["m", "robust"])
def test_serial_correlation_is_flagged_as_a_bias(method):
    y = autoregression(0, 0.3, 20, n=100, serial=0.9)
    fit = sp.Panel.from_arrays(y, None, time_lags=1).fit(method, draws=7)
    [notice] = [notice for notice in fit.notices if notice.flag == "serial_correlation"]
    assert "biases every method" in notice.message


@pytest.fixture(scope="module")
def by_hand(make_dynamic):
    panel = make_dynamic(missing=0.05, n=40)
    full = panel.full
    lags = {
        "own": full[:, :-1],
        "spatial": panel.w[0] @ full[:, :-1],
        "now": panel.w[0] @ full[:, 1:],
    }
    lags["scaled"] = np.round(3 - full[:, :-1] / 7, 4)
    lags["proxy"] = full[:, :-1] + 0.05 * np.random.default_rng(0).normal(size=(40, 5))

    def model(name, **options):
        x = np.dstack([panel.x[:, 1:], lags[name]])
        return sp.Panel.from_arrays(panel.y[:, 1:], x, lag=panel.w[0], **options)

    return SimpleNamespace(model=model, instrument=lags["proxy"])


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("own", "pass time_lags=1"),
        ("scaled", "pass time_lags=1"),
        ("spatial", "space_time_lags=1"),
        ("now", "as lag="),
    ],
)
def test_a_response_lagged_by_hand_is_found_from_its_values(by_hand, name, remedy):
    with pytest.warns(DataWarning, match=f"'x3' is the response.*{remedy}"):
        assert "lagged_response" in by_hand.model(name).fit(cov_type="none").flags


def test_a_lag_given_twice_is_refused(by_hand):
    with pytest.raises(InputError, match="'x3' repeats"):
        by_hand.model("own", time_lags=1).fit()
    assert "lagged_response" in by_hand.model("spatial", time_lags=1).fit(cov_type="none").flags


def test_units_that_enter_late_raise_no_alarm_and_inflate_no_error(make_dynamic):
    def hide(y):
        y[:50, :4] = np.nan

    model = make_dynamic(n=80, periods=10, hide=hide).model()
    fit = model.fit(draws=14)
    assert_allclose(model.fit(cov_type="cluster", draws=14).std_errors, fit.std_errors, rtol=0.35)
    assert not fit.flags & {"unequal_variances", "serial_correlation"}
    assert_allclose(fit.estimates[:5], [1, -0.5, 0.3, 0.5, -0.2], atol=3 * fit.std_errors[:5].max())


def test_wide_tables_meet_weights_and_time_by_label(make_dynamic):
    panel, rng = make_dynamic(missing=0.1, first_missing=0.2), np.random.default_rng(0)
    rows, columns = rng.permutation(24), rng.permutation(6)
    y, x = (
        pd.DataFrame(values, panel.ids, range(2000, 2006)).iloc[rows, columns]
        for values in (panel.y, panel.x[..., 0])
    )
    wide, plain = (
        panel.array_model(y, x, lag=panel.lag).fit(),
        panel.array_model(x=panel.x[..., 0]).fit(),
    )
    assert_allclose(wide.params, plain.params, atol=1e-6)
    assert_allclose(wide.predict(), plain.predict()[rows][:, columns], atol=1e-5)
    assert_allclose(wide.time_effects.sort_index(), plain.time_effects, atol=1e-4)
    later = pd.DataFrame(panel.x[:, :2, 1], panel.ids, [2006, 2007]).iloc[::-1]
    found = wide.forecast(later).estimate.unstack().loc[panel.ids]
    assert_allclose(found, plain.forecast(panel.x[:, :2, 1]).estimate.unstack(), atol=1e-5)


def test_a_close_proxy_and_an_instrumented_lag_are_left_alone(by_hand):
    assert "lagged_response" not in by_hand.model("proxy").fit(cov_type="none").flags
    model = by_hand.model("own", endogenous=["x3"], instruments=by_hand.instrument)
    assert "lagged_response" not in model.fit().flags


def test_names_are_those_of_hsar(make_dynamic):
    panel = make_dynamic(lags=2, own=(1, 2), periods=12)
    other = sp.HSAR.from_arrays(panel.y, panel.x, lag=panel.w, time_lags=2, space_time_lags=1)
    assert panel.array_model().names == other.names


def test_models_that_time_lags_do_not_suit_are_refused(make_dynamic):
    panel = make_dynamic()
    frame, w = panel.frame, panel.lag
    first = frame.year == 2000
    refusals = {
        "more time lags": {"ma": 1},
        "no dynamic version": {"form": "exponential"},
        "unit effects in the error": {"effects": "random"},
        "constraint=": {"constraint": "orthogonal"},
        "take no instruments": {"formula": "y ~ [x1 ~ x2]"},
        "no past to return to": {"data": frame.iloc[1:], "absent": "unlink"},
        "change by period": {
            "lag": {t: sp.Weights(w.sparse * t, w.ids) for t in range(2000, 2006)}
        },
        "Give lag=": {"lag": None},
        "shorter lags": {"time_lags": 5},
        "Evenly spaced": {"data": frame[frame.year != 2002]},
        "do not show it": {
            "data": frame.assign(year=frame.year.map(dict(enumerate("qwerty", 2000))))
        },
        "later period": {"data": frame.assign(y=frame.y.mask(first))},
        "No response is observed after": {"data": frame.assign(y=frame.y.where(first))},
        "skip periods regularly": {"data": frame.assign(y=frame.y.mask(frame.year % 2 == 1))},
        "a parameter has that name": {
            "formula": "y ~ time_lag",
            "data": frame.assign(time_lag=frame.x1),
        },
        "time_lags": {"time_lags": -1},
    }
    for message, changes in refusals.items():
        with pytest.raises(InputError, match=message):
            panel.model(**changes)


def test_fits_that_time_lags_do_not_suit_are_refused(make_dynamic):
    panel, correct = make_dynamic(), {"method": "qml", "bias_correction": True}
    refusals = {
        "no instruments for time lags": (panel.model(), {"method": "gs2sls"}),
        "no information matrix": (panel.model(), {"cov_type": "expected"}),
        "needs no correction: leave": (panel.model(), {"bias_correction": True}),
        "in a model with time lags": (panel.model(time_lags=0, space_time_lags=0), correct),
        "missing responses or an error": (make_dynamic(errors=1, missing=0.1).model(), correct),
        "absorb= or obs_weights": (make_dynamic(extras=True).model(), correct),
        "row sums differ": (make_dynamic(standardized=False).model(), correct),
    }
    for message, (model, options) in refusals.items():
        with pytest.raises(InputError, match=message):
            model.fit(**options)


def test_dates_are_put_in_order(make_dynamic):
    panel = make_dynamic()
    dated = panel.frame.assign(year=pd.to_datetime(panel.frame.year.astype(str)))
    assert_allclose(panel.model(dated).fit().params, panel.array_model().fit().params, atol=1e-7)


def short_table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(30, 8), columns=["unit", "year"])
    data = data.assign(x=rng.normal(size=240), z=rng.normal(size=240), y=rng.lognormal(size=240))
    return data.assign(past=data.groupby("unit").y.shift(), north=data.unit < 15)


@pytest.mark.filterwarnings("ignore::spcore.exceptions.SpcoreWarning")
@pytest.mark.parametrize(
    "formula", ["I(y - past) ~ past + x", "np.log(y) ~ past + x", "y ~ past:C(north) + x"]
)
def test_a_lag_by_hand_is_found_in_disguise(formula):
    data = short_table().dropna().sample(frac=1, random_state=0)
    assert "lagged_response" in sp.Panel(formula, data, unit="unit", time="year").fit().flags


@pytest.mark.filterwarnings("ignore::spcore.exceptions.SpcoreWarning")
@pytest.mark.parametrize("kind", [sp.Panel, sp.HSAR])
def test_a_mean_leaves_out_the_periods_that_serve_only_as_lags(kind):
    data = short_table().sample(frac=1, random_state=0)
    data.loc[data.year == 0, "z"] = -99.0
    fit = kind(
        "y ~ x + x:z",
        data,
        unit="unit",
        time="year",
        time_lags=1,
        **({} if kind is sp.Panel else {"lag": sp.Weights.lattice(5, 6).standardize("row")}),
    ).fit()
    given = fit.marginal_effects("x", at={"z": data.z[data.year > 0].mean()})
    assert_allclose(fit.marginal_effects("x", at={"z": "mean"}).estimate, given.estimate)


@pytest.mark.filterwarnings("ignore::spcore.exceptions.SpcoreWarning")
@pytest.mark.parametrize("spatial", [False, True])
def test_hsar_finds_a_lag_by_hand_too(spatial):
    rng = np.random.default_rng(0)
    w = sp.Weights.knn(rng.random((12, 2)), 3, ids=rng.permutation(12) + 5).standardize("row")
    y, x = rng.normal(size=(12, 31)), rng.normal(size=(12, 30))
    past = (w.sparse @ y if spatial else y)[:, :-1]
    assert (
        "lagged_response" in sp.HSAR.from_arrays(y[:, 1:], np.dstack([x, past]), lag=w).fit().flags
    )
    assert "lagged_response" not in sp.HSAR.from_arrays(y[:, 1:], x, lag=w).fit().flags


@pytest.mark.filterwarnings("ignore::spcore.exceptions.SpcoreWarning")
@pytest.mark.parametrize("options", [{}, {"time_lags": 1}, {"effects": "random"}])
def test_a_lag_that_an_error_process_could_replace_is_flagged(options):
    rng, w = np.random.default_rng(0), sp.Weights.lattice(7, 7, "queen").standardize("row")
    x, e = rng.normal(size=(2, 49, 8))
    inverse = np.linalg.inv(np.eye(49) - 0.3 * w.sparse.toarray())
    for slope, flagged in ((0.2, True), (3.0, False)):
        y = inverse @ (slope * x + inverse @ e)
        fit = sp.Panel.from_arrays(y, x, lag=w, error=w, **options).fit()
        assert ("weak_identification" in fit.flags) == flagged
