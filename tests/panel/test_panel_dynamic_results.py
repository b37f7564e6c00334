"""What a fitted dynamic panel gives: effects over time, stability, predictions and forecasts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from reference import panel_dynamic as reference
from spcore.exceptions import InputError
from spcore.panel.dynamic import impacts

pytestmark = pytest.mark.filterwarnings("ignore::spcore.exceptions.SpcoreWarning")


@pytest.fixture(scope="module")
def durbin(make_dynamic):
    """Two lag matrices of uneven rows, two orders and gaps; x3 and x4 are the lags of x1."""
    panel = make_dynamic(lags=2, own=(1, 2), errors=1, periods=7, missing=0.1, standardized=False)
    fit = panel.model(durbin=["x1"]).fit()
    panel.dense.k = 4

    def matrices(theta, steps):
        loading = theta[0] * np.eye(24) + theta[2] * panel.w[0] + theta[3] * panel.w[1]
        return panel.dense.responses(theta, steps) @ loading

    return panel, fit, matrices


def averages(matrices):
    direct, total = np.einsum("hii->h", matrices) / 24, matrices.sum(axis=(1, 2)) / 24
    return np.ravel([direct, total - direct, total])


@pytest.mark.parametrize(
    ("options", "pick"),
    [
        ({}, lambda m: m[:1]),
        ({"horizons": 0}, lambda m: m[:1]),
        ({"horizons": 3}, lambda m: m[:4]),
        ({"horizons": [5, 1], "cumulative": True}, lambda m: m.cumsum(axis=0)[[1, 5]]),
        ({"long_run": True}, lambda m: m.sum(axis=0, keepdims=True)),
    ],
)
def test_impacts_and_their_errors_match_dense_responses(durbin, options, pick):
    panel, fit, matrices = durbin
    steps = 200 if "long_run" in options else 6
    table = fit.impacts(**options)
    assert table.index.names == ["term", "effect", "horizon"][: 2 + ("horizons" in options)]
    assert_allclose(table.estimate["x1"], averages(pick(matrices(fit.estimates, steps))), 1e-8)
    slopes = reference.differences(lambda t: averages(pick(matrices(t, steps))), fit.estimates)
    assert_allclose(table.std_error["x1"] ** 2, np.diag(slopes @ fit.covariance @ slopes.T), 1e-5)
    assert_allclose(fit.marginal_effects(**options), table)

    def by_unit(theta):
        m = pick(matrices(theta, steps))
        own = np.einsum("hii->ih", m)
        return np.hstack([own, m.sum(axis=2).T - own, m.sum(axis=1).T - own])

    assert_allclose(
        fit.unit_impacts(**options)["x1"].loc[panel.ids], by_unit(fit.estimates), 1e-7, 1e-12
    )
    slopes = reference.differences(by_unit, fit.estimates)
    errors = fit.unit_impacts(**options, std_errors=True)["x1"].loc[panel.ids]
    assert_allclose(errors**2, np.sum(slopes @ fit.covariance * slopes, axis=-1), 1e-4, 1e-12)


def test_large_panels_probe_later_direct_effects(durbin, monkeypatch):
    fit = durbin[1]
    exact = fit.impacts(2)
    monkeypatch.setattr(impacts, "_EXACT_UNITS", 10)
    monkeypatch.setattr(impacts, "_COLOURS", 12)
    probed = fit.impacts(2)
    errors = probed.simulation_error.groupby("effect").max()
    assert errors["total"] < 1e-12 < errors["direct"] < 0.01
    assert_allclose(probed.estimate, exact.estimate, atol=3 * errors["direct"])


def test_simulated_intervals_resemble_the_delta_method(make_dynamic):
    fit = make_dynamic(n=60, periods=8).model().fit()
    linear, drawn = fit.impacts(long_run=True), fit.impacts(long_run=True, draws=150, rng=0)
    assert_allclose(drawn.estimate, linear.estimate)
    assert_allclose(drawn.std_error, linear.std_error, rtol=0.25)
    assert ((drawn.conf_low < drawn.estimate) & (drawn.estimate < drawn.conf_high)).all()
    assert fit.impacts(2, draws=0).std_error.isna().all()
    assert_allclose(fit.impacts(0.9), fit.impacts(level=0.9))


def test_marginal_effects_average_over_the_fitted_periods(make_dynamic):
    panel = make_dynamic()
    fit = panel.model(formula="y ~ x1 + I(x1**2) + x2").fit()
    panel.dense.k = 3
    slopes = fit.estimates[0] + 2 * fit.estimates[1] * panel.x[:, 1:, 0]
    totals = (panel.dense.responses(fit.estimates, 3) @ slopes).mean(axis=1)
    table = fit.marginal_effects("x1", by="year", horizons=2).estimate.xs("total", level="effect")
    assert table.index.unique("year").tolist() == list(range(2001, 2006))
    assert_allclose(table, totals.T.ravel(), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"standardized": False},
        {"lags": 2, "own": (1, 2)},
        {"lags": 0, "spatial": (), "own": (1, 3)},
    ],
)
def test_stability_is_the_radius_of_the_companion_matrix(make_dynamic, options):
    panel = make_dynamic(**options)
    fit = panel.model().fit(cov_type="none")
    assert isinstance(fit.stability(), sp.hsar.Stability) and "unstable" not in fit.flags
    assert fit.stability().spectral_radius == pytest.approx(
        panel.dense.spectral_radius(fit.estimates)
    )


@pytest.mark.parametrize("spatial", [-0.7, 0.2])
def test_stability_of_contiguity_is_set_by_either_end_of_its_spectrum(spatial):
    w = sp.Weights.lattice(6, 6, "queen").standardize("row")
    x = np.random.default_rng(0).normal(size=(36, 6))
    options = {"lag": w, "time_lags": 1, "space_time_lags": 1}
    y = sp.Panel.from_arrays(x, x, **options).simulate([1, 0.2, 0.5, spatial, 0.01], rng=0)
    fit = sp.Panel.from_arrays(y, x, **options).fit(cov_type="none")
    assert_allclose(fit.estimates[:4], [1, 0.2, 0.5, spatial], atol=0.05)
    dense = reference.Model(y, x[..., None], [w.sparse.toarray()], [], [1], [1], "unit")
    assert fit.stability().spectral_radius == pytest.approx(dense.spectral_radius(fit.estimates))


def test_missing_responses_are_kriged_from_the_past_and_the_future(make_dynamic):
    panel = make_dynamic(errors=1, missing=0.15, n=40)
    fit = panel.array_model().fit()
    missing = np.isnan(panel.y[:, 1:])
    values, variances = (a.reshape(5, 40).T[missing] for a in panel.dense.kriged(fit.estimates))
    table = fit.predict_missing()
    assert table.index.tolist() == list(zip(*np.nonzero(np.isnan(panel.y)), strict=True))
    assert_allclose(table.estimate, values, atol=1e-8)
    ratios = table.std_error / np.sqrt(variances)
    assert ratios.min() > 1 and ratios.mean() < 1.1


def test_predictions_of_the_first_period_cover(make_dynamic):
    panel = make_dynamic(n=400, periods=4, missing=0.1, first_missing=0.3)
    table = panel.array_model().fit(draws=14).predict_missing()
    misses = table.estimate - panel.full[np.isnan(panel.y)]
    for part in (misses.index.get_level_values("time") == 0, slice(None)):
        assert 0.8 < (misses / table.std_error)[part].std() < 1.2
    assert misses.xs(0, level="time").std() < 0.8 * panel.full[:, 0].std()


def test_predictions_and_residuals_fit_together(make_dynamic):
    panel = make_dynamic(errors=1, missing=0.1, first_missing=0.2)
    fit, (w,), (m,) = panel.array_model().fit(), panel.w, panel.m
    *beta, lag, own, spatial, error, _ = fit.estimates
    y, seen = fit.predict(kind="completed"), np.isfinite(panel.y)
    assert_allclose(y[seen], panel.y[seen])
    effects = fit.unit_effects.estimate.to_numpy()[:, None] + fit.time_effects.estimate.to_numpy()
    trend = panel.x[:, 1:] @ beta + effects + own * y[:, :-1] + spatial * w @ y[:, :-1]
    reduced, structural = np.linalg.solve(np.eye(24) - lag * w, trend), trend + lag * w @ y[:, 1:]
    u = y[:, 1:] - structural

    def padded(values):
        return np.column_stack([np.full(24, np.nan), values])

    for kind, values in {"trend": trend, "reduced": reduced, "structural": structural}.items():
        assert_allclose(fit.predict(kind=kind), padded(values), atol=1e-7)
    residuals = {"structural": u, "innovation": u - error * m @ u, "reduced": y[:, 1:] - reduced}
    for kind, values in residuals.items():
        assert_allclose(fit.residuals(kind), np.where(seen, padded(values), np.nan), atol=1e-7)
    change = fit.predict(panel.x + np.array([1, 0])) - fit.predict()
    assert np.nanmean(change) == pytest.approx(fit.impacts().estimate["x1", "total"])
    kept = seen[:, 1:]
    assert fit.pseudo_r2 == pytest.approx(np.corrcoef(y[:, 1:][kept], reduced[kept])[0, 1] ** 2)
    assert 0.5 < fit.within_r2 < 1 and 0 <= fit.breusch_pagan().p_value <= 1
    assert "Dynamic spatial panel" in fit.summary() and "Only as lags" in fit.summary()
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(), fit.predict())


def test_simulation_keeps_the_presample_and_follows_the_dynamics(make_dynamic):
    panel = make_dynamic(errors=1, missing=0.1)
    model = panel.array_model()
    fit = model.fit()
    effects = {name: getattr(fit, name).estimate for name in ("unit_effects", "time_effects")}
    y = fit.simulate(rng=0)
    assert_allclose(y, model.simulate(fit.params, rng=0, **effects))
    assert_allclose(y[:, 0], panel.y[:, 0])
    assert (np.isnan(y) == np.isnan(panel.y)).all()
    theta = np.r_[fit.estimates[:-1], 0]
    y = model.simulate(theta, complete=True)
    a = panel.dense.filters(theta[2:-1])[0]
    assert_allclose(a @ reference.stack(y), panel.dense.x @ theta[:2], atol=1e-10)
    blank = panel.model(formula="~ x1 + x2").simulate(fit.params, rng=0)
    assert (blank[panel.frame.year == 2000] == 0).all() and blank.notna().all()


def future_rows(panel, x):
    cells = pd.MultiIndex.from_product([panel.ids, [2006, 2007]], names=["unit", "year"])
    frame = pd.DataFrame(x.reshape(-1, 2), cells, ["x1", "x2"]).reset_index()
    return frame.sample(frac=1, random_state=0)


def test_forecasts_run_the_model_on_from_the_completed_past(make_dynamic):
    panel = make_dynamic(errors=1, missing=0.15)
    fit = panel.array_model(durbin=["x1"]).fit()
    x, (w,) = np.random.default_rng(0).normal(size=(24, 2, 2)), panel.w
    *beta, spill, lag, own, spatial, _, _ = fit.estimates
    last = fit.time_effects.estimate.iloc[-1]
    for given, effects in [(None, [last, last]), ([1.0, -1.0], [1, -1])]:
        y, path = fit.predict(kind="completed")[:, -1], []
        for t, effect in enumerate(effects):
            right = x[:, t] @ beta + spill * w @ x[:, t, 0] + fit.unit_effects.estimate + effect
            y = np.linalg.solve(np.eye(24) - lag * w, right + own * y + spatial * w @ y)
            path.append(y)
        assert_allclose(fit.forecast(x, time_effects=given).estimate, np.ravel(path, "F"), 1e-7)
    labelled = panel.model(durbin=["x1"]).fit()
    table = labelled.forecast(future_rows(panel, x), time_effects={2007: -1, 2006: 1})
    assert list(table) == ["estimate", "std_error", "conf_low", "conf_high"]
    assert_allclose(table.estimate.unstack().loc[panel.ids], np.transpose(path), 1e-5)
    assert (labelled.forecast(future_rows(panel, x)).std_error > table.std_error).mean() > 0.9
    with pytest.raises(InputError, match="starts right after"):
        labelled.forecast(future_rows(panel, x).assign(year=lambda d: d.year + 1))
    with pytest.raises(InputError, match="vary over time"):
        fit.forecast(steps=2)


def test_forecast_errors_are_those_of_a_longer_panel_with_its_end_missing(make_dynamic):
    def hide(y):
        y[:, -2:] = np.nan

    panel = make_dynamic(n=40, periods=7, errors=1, missing=0.15, effects="unit", hide=hide)
    table = (
        panel.array_model(panel.y[:, :-2], panel.x[:, :-2])
        .fit()
        .forecast(panel.x[:, -2:], draws=4000)
    )
    gaps = panel.array_model().fit().predict_missing().query("time > 5")
    assert_allclose(table.estimate, gaps.estimate, atol=1e-4)
    assert_allclose(table.std_error, gaps.std_error, rtol=0.06)


def test_what_a_fit_leaves_open_is_refused_or_nan(make_dynamic):
    panel = make_dynamic(missing=0.1)
    robust, x = panel.array_model().fit("robust"), np.zeros((24, 1, 2))
    table = robust.forecast(x)
    assert table.estimate.notna().all() and table.std_error.isna().all()
    for call in (
        robust.predict_missing,
        robust.simulate,
        robust.profile,
        panel.model().fit().profile,
    ):
        with pytest.raises(InputError):
            call()
    with pytest.raises(InputError, match="no time effects"):
        panel.array_model(effects="unit").fit().forecast(x, time_effects=0)
    with pytest.raises(InputError, match="their future is unknown"):
        make_dynamic(extras=True).array_model().fit().forecast(x)
    bare = sp.Panel.from_arrays(panel.y, None, time_lags=1).fit()
    assert len(bare.forecast(steps=3)) == 72 and bare.impacts(2).empty


def test_absorbed_effects_complete_the_trend(make_dynamic):
    panel = make_dynamic(extras=True, lags=0, spatial=())
    fit = panel.array_model().fit()
    effects = (
        fit.absorbed_effects.droplevel(0)[panel.extra[:, 1:].ravel()].to_numpy().reshape(24, 5)
    )
    effects = (
        effects
        + fit.unit_effects.estimate.to_numpy()[:, None]
        + fit.time_effects.estimate.to_numpy()
    )
    trend = panel.x[:, 1:] @ fit.estimates[:2] + fit.params["time_lag"] * panel.y[:, :-1] + effects
    assert_allclose(fit.predict(kind="trend")[:, 1:], trend, atol=1e-8)


def test_specification_tests_hold_or_refuse(make_dynamic):
    panel = make_dynamic(effects="unit", missing=0.1, first_missing=0.2)
    fit = panel.model().fit()
    assert fit.cd_test().p_value > 0.01
    smaller = panel.model(space_time_lags=0).fit()
    calls = fit.serial_test, fit.effects_test, fit.hausman_test
    for call in (*calls, lambda: fit.lm_tests(panel.lag), lambda: fit.lr_test(smaller)):
        with pytest.raises(InputError):
            call()
    panel = make_dynamic(effects="time", missing=0.1)
    fit = panel.model().fit()
    ratio = fit.lr_test(panel.model(space_time_lags=0).fit())
    assert ratio.statistic == pytest.approx(fit.wald_test("space_time_lag").statistic, rel=0.2)


def test_new_data_may_change_the_regressors_but_not_the_past(make_dynamic):
    panel = make_dynamic(missing=0.1)
    fit, frame = panel.model().fit(cov_type="none"), panel.frame.iloc[::-1]
    assert_allclose(fit.predict(frame), fit.predict()[frame.index])
    assert_allclose(fit.predict(frame.drop(columns="y")), fit.predict(frame))
    with pytest.raises(InputError, match="fitted past"):
        fit.predict(frame.assign(y=frame.y + 1))
