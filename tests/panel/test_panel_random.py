"""Random effects and pooled models."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from reference.panel_random import Model, derivatives
from spcore.exceptions import BoundaryWarning, InputError, SpcoreWarning

N, T = 14, 4
CASES = {
    "lag": {"errors": 0},
    "error": {"lags": 0, "changing": False, "missing": 0},
    "both": {"standardized": False},
    "filtered": {"filtered": True},
    "two lags": {"lags": 2, "errors": 0, "changing": False},
    "moving average": {"ma": 1, "filtered": True, "changing": False},
    "weighted": {"weighted": True},
    "exponential": {"form": "exponential", "changing": False, "missing": 0.1},
    "plain": {"lags": 0, "errors": 0},
    "pooled": {"effects": None},
}


def quiet(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpcoreWarning)
        return model.fit(**options)


def build(make_panel, effects="random", filtered=False, weighted=False, **options):
    """A model of the shuffled table, its dense twin, and the data."""
    panel = make_panel(seed=3, n=N, periods=T, effects="unit", **options)
    weights = np.random.default_rng(1).uniform(0.5, 2, (N, T)) if weighted else None
    frame = panel.frame.assign(people=weights.ravel()[panel.frame.index] if weighted else 1.0)
    given = {"obs_weights": "people"} if weighted else {}
    model = panel.model(frame, effects=effects, filter_effects=filtered, **given)
    x = panel.x if effects == "random+time" else np.insert(panel.x, 0, 1, axis=2)
    exponential, ma = options.get("form") == "exponential", options.get("ma", 0)
    dense = Model(panel.y, x, panel.w, panel.m, bool(effects), filtered, ma, weights, exponential)
    return model, dense, panel


@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_the_maximum_of_the_dense_likelihood_with_its_covariances(make_panel, case):
    model, dense, _ = build(make_panel, **CASES[case])
    fit = quiet(model, tol=1e-8)
    theta, errors = fit.estimates, fit.std_errors.to_numpy()
    assert fit.converged and "boundary" not in fit.flags
    assert fit.loglik == pytest.approx(dense.loglik(theta), abs=1e-8)
    assert np.abs(derivatives(dense.loglik, theta) * errors).max() < 1e-5
    bread = np.linalg.inv(dense.score_variance(theta))
    scales = np.outer(errors, errors)
    expected = quiet(model, cov_type="expected", tol=1e-8).covariance
    assert_allclose(expected / scales, bread / scales, atol=1e-5)
    sandwich = bread @ dense.score_variance(theta, *dense.shapes(theta)) @ bread
    assert_allclose(fit.covariance / scales, sandwich / scales, atol=1e-5)


@pytest.mark.parametrize("case", ["both", "filtered"])
def test_observed_information_and_predictions_match_the_dense_ones(make_panel, case):
    model, dense, panel = build(make_panel, **CASES[case])
    fit = quiet(model, cov_type="observed", tol=1e-8)
    theta = fit.estimates
    hessian = derivatives(lambda at: derivatives(dense.loglik, at, 1e-4), theta, 1e-4)
    assert_allclose(np.linalg.inv(fit.covariance), -hessian, rtol=1e-3, atol=1e-3)
    values, variances = dense.predictions(theta)
    slopes = derivatives(lambda at: dense.predictions(at)[0], theta)
    errors = np.sqrt(variances + np.einsum("pi,pq,qi->i", slopes, fit.covariance, slopes))
    periods, units = np.nonzero(np.isnan(panel.y.T))
    missing = fit.predict_missing().loc[list(zip(panel.ids[units], 2000 + periods, strict=True))]
    found = pd.concat([missing, fit.unit_effects.loc[panel.ids]])
    assert_allclose(found.estimate, values, atol=1e-8)
    assert_allclose(found.std_error, errors, rtol=1e-4)


def test_time_effects_maximise_the_likelihood_of_the_contrasts(make_panel):
    model, dense, panel = build(make_panel, "random+time")
    fit = quiet(model, cov_type="observed", tol=1e-8)
    assert fit.loglik is None and "Intercept" not in fit.names
    assert np.abs(derivatives(dense.contrast_loglik, fit.estimates) * fit.std_errors).max() < 1e-5
    smaller = quiet(model, cov_type="none").profile("lag", [fit.params["lag"], 0.0])
    without = quiet(panel.model(effects="random+time", lag=None))
    gain = dense.contrast_loglik(fit.estimates) - dense.contrast_loglik(
        np.insert(without.estimates, 2, 0)
    )
    assert fit.lr_test(without).statistic == pytest.approx(2 * gain, abs=1e-6)
    assert smaller.iloc[0] - smaller.iloc[1] == pytest.approx(gain, abs=1e-5)


def test_with_unequal_row_sums_the_scores_are_centred_for_the_time_effects(make_panel):
    model, _, panel = build(make_panel, "random+time", standardized=False)
    fit = quiet(model, tol=1e-8)
    dummies = np.broadcast_to(np.eye(T), (N, T, T))
    whole = Model(panel.y, np.dstack([panel.x, dummies]), panel.w, panel.m)
    theta = np.insert(fit.estimates, [2] * T, fit.time_effects.estimate)
    # Estimating effects of loadings D takes ½ tr((DᵀΩ⁻¹D)⁻¹ DᵀΩ⁻¹Ω̇Ω⁻¹D) from a score's mean.
    loads = derivatives(whole.mean, theta)[2 : 2 + T].T
    pull = np.linalg.solve(whole.covariance(theta), loads)
    products = pull.T @ derivatives(whole.covariance, theta) @ pull
    lost = np.einsum("st,pts->p", np.linalg.inv(loads.T @ pull), products) / 2
    assert fit.converged and lost[-4] > 0.1
    assert np.abs(derivatives(whole.loglik, theta) + lost).max() < 1e-4


def test_simulated_covariance_agrees_with_the_exact_one(make_panel):
    model = make_panel(n=60, ma=1, changing=False, effects="unit").model(effects="random")
    exact, simulated = quiet(model), quiet(model, draws=280)
    assert simulated.draws == 280 and 0 < simulated.simulation_error < 0.03
    assert_allclose(simulated.std_errors, exact.std_errors, rtol=4 * simulated.simulation_error)


PRODUC = {
    "lag": (["lag"], False, [1.6581499, 0.0129451, 0.6708107], [0.161615], 21.3175, 1426.577),
    "error": (["error"], False, [2.3868275, 0.0424138, 0.7423454], [0.538876], 7.49518, 1491.659),
    "kkp": (["error"], True, [2.3246707, 0.0445475, 0.7426319], [0.526465], 6.624775, 1491.912),
    "both": (
        ["lag", "error"],
        False,
        [2.3735769, 0.0425017, 0.7419063],
        [0.0018204, 0.536831],
        7.53078,
        1491.664,
    ),
}
PRODUC_ERRORS = {
    "lag": [0.1507185, 0.0249400, 0.0264211],
    "error": [0.1393798, 0.0222037, 0.0244061],
    "kkp": [0.1415894, 0.0220377, 0.0254663],
}


@pytest.mark.parametrize("case", PRODUC)
def test_produc_agrees_with_splm(real_panel, case):
    """The figures are those of splm 1.6-5, whose errors of the slopes take the lag as known."""
    roles, filtered, slopes, spatial, ratio, loglik = PRODUC[case]
    model = real_panel("produc", *roles, effects="random", filter_effects=filtered)
    fit = quiet(model, cov_type="observed")
    assert_allclose(fit.estimates[[0, 1, 3]], slopes, atol=2e-5)
    assert_allclose(fit.params[roles], spatial, atol=1e-5)
    assert fit.params["sigma2_unit"] / fit.params["sigma2"] == pytest.approx(ratio, rel=1e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    assert {"serial_correlation", "unequal_variances"} <= fit.flags
    if case in PRODUC_ERRORS:
        given_the_rest = np.linalg.inv(np.linalg.inv(fit.covariance)[:5, :5])
        errors = np.sqrt(given_the_rest.diagonal()[[0, 1, 3]])
        assert_allclose(errors, PRODUC_ERRORS[case], rtol=1e-4)


def test_pooled_produc_agrees_with_splm(real_panel):
    fit = quiet(real_panel("produc", "lag", effects=None), cov_type="none")
    assert_allclose(fit.params[["lag", "np.log(pcap)"]], [-0.0020763, 0.1533182], atol=2e-6)
    assert fit.loglik == pytest.approx(827.042, abs=1e-3)
    assert fit.unit_effects is None and fit.time_effects is None


def test_the_higher_of_two_peaks_is_found():
    rng = np.random.default_rng(0)
    within, between = 2 * rng.normal(size=(30, 4)), 100 * rng.normal(size=(30, 1))
    y = within + rng.normal(size=(30, 4)) + 2 * rng.normal(size=(30, 1))
    fit = quiet(sp.Panel.from_arrays(y, within + between, effects="random"))
    assert abs(fit.params["x1"]) < 0.05 and "multiple_solutions" in fit.flags


def test_a_variance_on_its_bound_is_flagged_and_leaves_the_pooled_fit(make_panel):
    panel = make_panel(effects="time", changing=False, missing=0, errors=0)
    y = panel.y - 0.9 * (panel.y - panel.x @ [1, -0.5]).mean(axis=1, keepdims=True)
    with (
        pytest.warns(BoundaryWarning, match="sigma2_unit is on its bound"),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "The residuals")
        fit = panel.array_model(y, effects="random").fit()
    pooled = quiet(panel.array_model(y, effects=None))
    assert fit.params["sigma2_unit"] == 0 and np.isnan(fit.std_errors["sigma2_unit"])
    assert_allclose(
        fit.tidy().drop("sigma2_unit").iloc[:, :2], pooled.tidy().iloc[:, :2], rtol=1e-5
    )
    assert not fit.unit_effects.estimate.any() and np.isfinite(fit.impacts().std_error).all()
    assert fit.lr_test(pooled).p_value >= 0.5 and fit.effects_test().p_value == 1


@pytest.mark.parametrize("effects", ["random", "random+time", None])
def test_the_common_interface(make_panel, effects):
    panel = make_panel(changing=False)
    options = {"effects": effects, "durbin": True, "filter_effects": effects == "random"}
    fit, arrays = quiet(panel.model(**options)), quiet(panel.array_model(**options))
    assert fit.names == arrays.names and fit.method == "ml"
    assert_allclose(arrays.tidy(), fit.tidy(), rtol=1e-4, atol=1e-6)
    inverse = np.linalg.inv(np.eye(24) - fit.params["lag"] * panel.w[0][0])
    response = inverse @ (fit.params["x1"] * np.eye(24) + fit.params["W:x1"] * panel.w[0][0])
    for table in (fit.impacts(), fit.marginal_effects(), arrays.impacts()):
        assert table.index.unique(0).tolist() == ["x1", "x2"]
        assert table.estimate["x1", "direct"] == pytest.approx(response.trace() / 24, rel=1e-5)
    moved = arrays.predict(panel.x + np.array([1, 0])) - arrays.predict()
    assert_allclose(moved, np.tile(response.sum(axis=1)[:, None], 5), rtol=1e-5)
    assert_allclose(fit.predict(panel.frame), fit.predict())
    # The innovations are the filtered disturbances, which are free of the predicted effects.
    u = arrays.predict(kind="completed") - arrays.predict(kind="structural")
    innovations = u - arrays.params["error"] * panel.m[0][0] @ u
    assert_allclose(arrays.residuals(), np.where(np.isnan(panel.y), np.nan, innovations), atol=1e-9)
    assert 0 < fit.within_r2 < 1 and 0 < fit.pseudo_r2 < 1
    assert "maximum likelihood" in str(fit.summary()) and "sigma2" in str(sp.compare(fit, arrays))
    assert fit.wald_test().df == 6 and fit.breusch_pagan().df == 4
    again = pickle.loads(pickle.dumps(fit))
    assert again.simulate(rng=0).equals(fit.simulate(rng=0))
    assert fit.simulate(rng=0).isna().equals(panel.frame.y.isna())


@pytest.mark.parametrize("filtered", [False, True])
def test_simulations_have_the_moments_of_the_model(make_panel, filtered):
    model, dense, panel = build(make_panel, filtered=filtered, changing=False)
    arrays = panel.array_model(effects="random", filter_effects=filtered)
    fit, rng = quiet(arrays), np.random.default_rng(0)
    assert model.names == fit.names
    whiten = np.linalg.inv(np.linalg.cholesky(dense.covariance(fit.estimates)))
    for draw in (fit.simulate, lambda rng: arrays.simulate(fit.params, rng=rng)):
        draws = np.array([draw(rng=rng).T.ravel()[dense.seen] for _ in range(300)])
        z = (draws - dense.mean(fit.estimates)) @ whiten.T
        assert np.abs(z.mean(axis=0)).max() < 0.25
        assert np.abs(z.T @ z / 300 - np.eye(z.shape[1])).max() < 0.3


def test_absent_cells_invariant_regressors_and_units_without_a_response(make_panel):
    panel = make_panel(n=N, periods=T, changing=False, effects="unit")
    x = np.dstack([panel.x, np.tile(np.arange(N)[:, None] % 3, T)])
    y, present = panel.y.copy(), np.ones((N, T), dtype=bool)
    y[5], present[[1, 8], [0, 2]] = np.nan, False
    fit = quiet(panel.array_model(y, x, effects="random", present=present, absent="unlink"))
    w, m = ([one[0][0] * np.outer(p, p) for p in present.T] for one in (panel.w, panel.m))
    dense = Model(np.where(present, y, np.nan), np.insert(x, 0, 1, axis=2), [w], [m])
    assert fit.loglik == pytest.approx(dense.loglik(fit.estimates), abs=1e-8)
    assert np.abs(derivatives(dense.loglik, fit.estimates)).max() < 1e-4
    assert fit.impacts().index.unique(0).tolist() == ["x1", "x2", "x3"]
    assert np.isfinite(fit.unit_effects).all(axis=None) and "thin_units" in fit.flags
    own = panel.array_model(x=np.dstack([panel.x, np.ones((N, T))]), effects="random")
    assert "Intercept" not in own.names


def test_clusters_without_spatial_terms_give_the_sandwich_of_the_units_scores(make_panel):
    model, _, panel = build(make_panel, lags=0, errors=0, missing=0)
    fit = quiet(model, cov_type="cluster", small_sample=False, tol=1e-9)
    x = np.insert(panel.x, 0, 1, axis=2)
    units = [Model(panel.y[[i]], x[[i]], [], []) for i in range(N)]
    scores = np.array([derivatives(unit.loglik, fit.estimates) for unit in units])
    bread = quiet(model, cov_type="observed", tol=1e-9).covariance
    assert_allclose(fit.covariance, bread @ scores.T @ scores @ bread, rtol=1e-4, atol=1e-8)


def test_dependent_covariances_keep_the_variance_of_the_effects(make_panel):
    panel = make_panel(n=100, periods=10, changing=False, effects="unit", missing=0.1)
    model = panel.array_model(effects="random")
    default, xy = quiet(model, cov_type="observed"), np.random.default_rng(0).random((100, 2))
    for options in (
        {"cov_type": "cluster"},
        {"cov_type": "hac", "coords": xy, "cutoff": 0.05},
        {"cov_type": "driscoll_kraay", "max_lag": 1},
    ):
        fit = quiet(model, draws=16, **options)
        ratios = (fit.std_errors / default.std_errors)[["Intercept", "sigma2_unit"]]
        assert ratios.between(0.75, 1.33).all() and "inconsistent_estimator" in fit.flags
        assert fit.cov_df and fit.unit_effects.std_error.isna().all()


@pytest.mark.parametrize(
    ("options", "fitting", "message"),
    [
        ({"absorb": "year"}, {}, "categories in the formula"),
        ({"time_lags": 1}, {}, "With time lags"),
        ({"constraint": "orthogonal"}, {}, "leave it out"),
        ({"formula": "y ~ [x1 ~ x2]"}, {}, "use fixed effects"),
        ({"formula": "y ~ x1 + I(2 * x1)"}, {}, "x1"),
        ({"effects": "unit", "filter_effects": True}, {}, "needs random effects"),
        ({"form": "exponential", "filter_effects": True}, {}, "autoregressive"),
        ({}, {"method": "robust"}, 'the method is "ml"'),
        ({}, {"cov_type": "robust"}, "whole units"),
        ({}, {"cov_type": "cluster", "cluster": "year"}, "whole units"),
    ],
)
def test_what_random_effects_cannot_do_is_refused(make_panel, options, fitting, message):
    with pytest.raises(InputError, match=message):
        make_panel().model(**{"effects": "random"} | options).fit(**fitting)


def test_responses_that_leave_no_innovations_are_refused(make_panel):
    panel = make_panel(missing=0)
    with pytest.raises(InputError, match="exactly"):
        panel.array_model(np.tile(panel.y[:, :1], 5), effects="random").fit()
    with pytest.raises(InputError, match="two observed responses"):
        panel.array_model(np.where(np.arange(5) == 0, panel.y, np.nan), effects="random")


def test_the_interval_of_the_effects_variance_is_skewed_and_not_negative():
    rng = np.random.default_rng(1)
    x, e, mu = rng.normal(size=(30, 4)), rng.normal(size=(30, 4)), rng.normal(size=(30, 1))
    wide, faint = (
        sp.Panel.from_arrays(x + e + c * mu, x, effects="random").fit() for c in (2, 0.6)
    )
    ends = wide.conf_int().loc["sigma2_unit"] + wide.params["sigma2"] / 4
    whole = wide.params["sigma2_unit"] + wide.params["sigma2"] / 4
    ratio = np.exp(1.959964 * wide.std_errors["sigma2_unit"] / whole)
    assert_allclose(ends, [whole / ratio, whole * ratio], rtol=1e-6)
    assert faint.conf_int().loc["sigma2_unit", "conf_low"] == 0 < faint.params["sigma2_unit"]
