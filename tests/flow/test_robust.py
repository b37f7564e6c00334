import numpy as np
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from reference import flow as reference
from reference import flow_robust as dense
from spcore.exceptions import InputError, SpcoreWarning
from spcore.linalg import KroneckerFilter

EXPANSIONS = {
    "all": np.asarray,
    "separable": lambda free: np.r_[free, -free[0] * free[1]],
    "lag_origin": lambda free: np.r_[0, free, 0],
}


def by_origin(present):
    origins = np.nonzero(present)[1]
    return origins[:, None] == origins


def set_up(case, effects, complete, lags="all", pooled=False):
    present = complete | (np.random.default_rng(3).random(case.y.shape) < 0.85)
    frame = case.frame[present.ravel()[case.frame.index]]
    formula = "y ~ z" if effects else "y ~ z + dest(size) + orig(size)"
    model = case.model(formula, frame=frame, absent="outside", effects=effects, lags=lags)
    x = case.x[..., 1:2] if effects else case.x
    scores = dense.Recentred(case.y, x, case.w, case.v, present, effects, EXPANSIONS[lags], pooled)
    return model, scores, present


@pytest.mark.parametrize("lags", EXPANSIONS)
@pytest.mark.parametrize("complete", [True, False])
@pytest.mark.parametrize("effects", [None, "twoway"])
def test_matches_the_dense_equations(case, effects, complete, lags):
    model, scores, _ = set_up(case, effects, complete, lags)
    result = model.fit("robust")
    params = scores.solve(result.uncorrected_params.to_numpy())
    assert_allclose(result.params, params, atol=1e-6)
    assert_allclose(result.cov, scores.covariance(params), atol=2e-6)
    assert (result.cov_type, result.loglik, result.approximation_error) == ("robust", None, 0)


@pytest.mark.filterwarnings("ignore:The estimator of the lags", "ignore:There are .* clusters")
@pytest.mark.parametrize("method", ["robust", "qml"])
@pytest.mark.parametrize(("effects", "complete"), [(None, True), ("twoway", False)])
def test_clusters_match_the_dense_equations(case, effects, complete, method):
    model, scores, present = set_up(case, effects, complete, pooled=method == "qml")
    plain = model.fit(method, cov_type="cluster", cluster="origin", small_sample=False)
    expected = scores.covariance(plain.estimates, related=by_origin(present))
    assert_allclose(plain.cov, expected, atol=2e-6)
    assert "inconsistent_estimator" in plain.flags

    few = model.fit(method, cov_type="cluster", cluster="origin")
    size, fitted = present.sum(), len(few.names) - 1 + (11 if effects else 0)
    assert_allclose(few.cov, plain.cov * 9 / 8 * (size - 1) / (size - fitted))
    assert (few.cov_df, plain.cov_df) == (8, None)
    assert few.separability_test().p_value > plain.separability_test().p_value


def test_without_lags_it_is_least_squares_with_hc3(case):
    x, y = case.x.reshape(-1, 4), case.y.ravel()
    fitted = np.linalg.pinv(x)
    e, model = y - x @ fitted @ y, case.model(lags=[])
    for small_sample, errors in ((True, e / (1 - np.diag(x @ fitted))), (False, e)):
        result = model.fit("robust", small_sample=small_sample)
        assert_allclose(result.estimates[:-1], fitted @ y)
        assert_allclose(result.covariance[:-1, :-1], fitted * errors**2 @ fitted.T)


def test_a_pair_with_its_own_dummy_gets_the_mean_variance(case):
    own = np.arange(case.y.size).reshape(case.y.shape) == 7
    result = sp.Flow.from_arrays(case.y, 1.0 * own, **case.weights, lags=[]).fit("robust")
    assert result.covariance[0, 0] == pytest.approx(result.params["sigma2"])


def test_simulated_shares_state_their_error(make_case, monkeypatch):
    model = set_up(make_case(26, 24), "twoway", False)[0]
    simulated = model.fit("robust")
    monkeypatch.setattr("spcore.flow.diagonals._EXACT_CELLS", 1000)
    exact = model.fit("robust")
    assert exact.approximation_error == 0 < simulated.approximation_error <= 0.05
    assert np.all(abs(simulated.params - exact.params) < 0.15 * exact.std_errors)
    assert_allclose(simulated.std_errors, exact.std_errors, rtol=0.03)


def test_shares_without_the_diagonal_correct_the_whole_tables(make_case, monkeypatch):
    model = make_case(21, 20).model("y ~ z", effects="twoway", diagonal=False)
    corrected = model.fit("robust")
    monkeypatch.setattr("spcore.linalg.kronecker.omitted._EXACT_CELLS", 0)
    monkeypatch.setattr("spcore.linalg.kronecker.omitted._PROBED_CELLS", 4000)
    simulated = model.fit("robust")
    monkeypatch.setattr("spcore.linalg.kronecker.omitted._FEW", 0)
    exact = model.fit("robust")
    assert_allclose(corrected.tidy().iloc[:, :2], exact.tidy().iloc[:, :2], rtol=1e-5)
    error = simulated.approximation_error
    assert corrected.approximation_error == 0 < error <= 0.05
    assert np.all(abs(simulated.params - exact.params) < 3 * error * exact.std_errors)
    assert_allclose(simulated.std_errors, exact.std_errors, rtol=error)


def test_is_consistent_where_the_likelihood_is_not():
    """Half of the places form pairs and have large errors; the others form groups of ten."""
    groups = np.r_[np.arange(50) // 2, 25 + np.arange(50) // 10]
    w = (groups[:, None] == groups) - np.eye(100)
    w /= w.sum(axis=1, keepdims=True)
    errors = np.random.default_rng(0).normal(size=w.shape) * np.where(groups < 25, 3, 1)[:, None]
    y = KroneckerFilter(w).solve([0.3, 0, 0], errors)
    model = sp.Flow.from_arrays(y, weights=w, effects="twoway", lags="lag_dest")
    with pytest.warns(SpcoreWarning, match='method="robust"'):
        default = model.fit()
    robust = model.fit("robust")
    assert abs(default.params["lag_dest"] - 0.3) > 5 * default.std_errors["lag_dest"]
    assert abs(robust.params["lag_dest"] - 0.3) < 2 * robust.std_errors["lag_dest"]


def test_the_other_robust_says_what_it_is(case):
    model = case.model()
    spelt = model.fit(cov_type="robust")
    assert_allclose(spelt.cov, model.fit().cov)
    assert "NOT robust to unequal variances" in str(spelt)
    assert "robust to heteroskedasticity" in str(model.fit("robust"))


def test_refusals(case):
    model = case.model()
    for options in ({"bias_correction": False}, {"cov_type": "sandwich"}, {"cluster": "origin"}):
        with pytest.raises(InputError, match=next(iter(options))):
            model.fit("robust", **options)
    with pytest.raises(InputError, match="no likelihood"):
        model.fit("robust").profile()


@pytest.mark.filterwarnings("ignore:The estimator of the lags", "ignore:There are .* clusters")
@pytest.mark.parametrize("effects", [None, "twoway"])
def test_clustered_tobit(make_case, effects):
    case = make_case(13, 12, floor=0.0)
    x = case.x[..., 1:2] if effects else case.x[..., :2]
    fit = reference.fit_tobit(case.y, x, case.w, case.v, effects=bool(effects))
    related = by_origin(np.ones(case.y.shape, bool))
    result = case.model("y ~ z", sp.FlowTobit, effects=effects).fit(
        cov_type="cluster", cluster="origin", small_sample=False
    )
    expected = dense.tobit_clustered(fit, case.y, x, case.w, case.v, effects, related)
    assert_allclose(result.cov, expected, atol=1e-6)


@pytest.fixture(scope="module")
def heavy(make_case):
    """Most flows are censored, but no place has only those."""
    case = make_case(22, 20, floor=0.0, level=-0.6, seed=0)
    assert (case.y == 0).mean() > 0.6 and (case.y > 0).any(0).all() and (case.y > 0).any(1).all()
    fit = reference.fit_tobit(case.y, case.z[..., None], case.w, case.v, effects=True)
    return case, case.model("y ~ z", sp.FlowTobit, effects="twoway"), fit


def test_heavy_censoring_is_corrected_by_leverage(heavy):
    case, model, fit = heavy
    params, cov = dense.leverage_correction(fit, case.y, case.z, case.w, case.v)
    result = model.fit()
    assert (result.bias_correction, result.flags) == ("leverage", set())
    assert_allclose(result.params, params, atol=1e-5)
    assert_allclose(result.cov, cov, atol=1e-5)


@pytest.mark.parametrize("options", [{"bias_correction": "analytical"}, {"order": 1}])
def test_the_papers_correction_is_one_argument_away(heavy, options):
    _, model, fit = heavy
    result = model.fit(**options)
    assert_allclose(result.params, fit.corrected, atol=1e-5)
    assert_allclose(result.cov, fit.cov, atol=1e-5)
    assert result.flags == {"heavy_censoring"}


def test_simulated_leverage_correction_states_its_error(heavy, monkeypatch):
    exact = heavy[1].fit()
    monkeypatch.setattr("spcore.flow.tobit_leverage._EXACT_CELLS", 0)
    monkeypatch.setattr("spcore.flow.tobit_leverage._FIRST_PROBES", 32)
    monkeypatch.setattr("spcore.flow.tobit_leverage.GOAL", 1.0)
    with pytest.warns(SpcoreWarning, match="Simulated traces"):
        simulated = heavy[1].fit()
    gaps = abs(simulated.params - exact.params) / exact.std_errors
    assert 0 < gaps.max() < 3 * simulated.approximation_error < 1
