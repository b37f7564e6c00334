"""Dependent errors, diagnostics, and what a fit says of its own assumptions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from spcore import SARAR, Weights, monte_carlo
from spcore.exceptions import IdentificationWarning, InputError, SpcoreWarning

BOSTON = (
    "np.log(CMEDV) ~ CRIM + ZN + INDUS + CHAS + I(NOX**2) + I(RM**2) + AGE + np.log(DIS)"
    " + np.log(RAD) + TAX + PTRATIO + B + np.log(LSTAT)"
)
HAC = {"cov_type": "hac", "coords": ["utm_x", "utm_y"]}
# The first two rows are sphet's, and the others come from a dense calculation.
BOSTON_ERRORS = [
    ({}, [0.044828, 0.26000, 0.0014999, 0.031408]),
    (HAC | {"neighbours": 10}, [0.05282792, 0.28952447, 0.00157665, 0.03454865]),
    (HAC | {"cutoff": 11.638836, "kernel": "parzen"}, [0.0791918, 0.2238154, 0.0006492, 0.0472852]),
    ({"cov_type": "cluster", "cluster": "TOWNNO"}, [0.0600568, 0.3479573, 0.0018971, 0.0477044]),
]


def read(folder, name):
    links = Weights.read(folder / "links.csv").standardize("row")
    return pd.read_csv(folder / name, index_col="id"), links


@pytest.mark.filterwarnings("ignore:The kernel leaves")
@pytest.mark.parametrize(("options", "errors"), BOSTON_ERRORS)
def test_boston(data_dir, options, errors):
    data, w = read(data_dir / "boston", "tracts.csv")
    result = SARAR(BOSTON, data, lag=w).fit("gs2sls", small_sample=False, **options)
    table = result.tidy().loc[["lag", "Intercept", "CRIM", "np.log(LSTAT)"]]
    assert_allclose(table["estimate"], [0.45924669, 2.40246917, -0.00735568, -0.23984212], 1e-6)
    assert_allclose(table["std_error"], errors, rtol=5e-5)
    assert "inconsistent_estimator" not in result.flags


@pytest.mark.filterwarnings("ignore:The kernel gives no weight", "ignore:.*itself inconsistent")
@pytest.mark.parametrize("method", ["ii", "gs2sls", "gmm"])
def test_units_on_their_own_give_the_robust_errors(sample, method):
    model = sample("different").model
    # GMM's own covariance has the residuals of its first step.
    expected, tolerance = model.fit(method).std_errors, 0.05 if method == "gmm" else 1e-8
    alone = model.fit(method, cov_type="cluster", cluster=np.arange(120), small_sample=False)
    assert_allclose(alone.std_errors, expected, rtol=tolerance)
    assert not alone.flags
    far = {"coords": np.arange(240.0).reshape(120, 2), "cutoff": 0.1, "small_sample": False}
    assert_allclose(model.fit(method, cov_type="hac", **far).std_errors, expected, rtol=tolerance)


@pytest.mark.parametrize("absorb", [None, np.arange(120) % 8])
def test_clustered_likelihood_is_near_the_sandwich_for_independent_errors(sample, absorb):
    y, x, lag, error = sample("different").arrays
    model = SARAR.from_arrays(y, x[:, 1:], lag=lag, error=error, absorb=absorb)
    alone = model.fit("ml", cov_type="cluster", cluster=np.arange(120))
    assert_allclose(alone.std_errors, model.fit("ml", cov_type="sandwich").std_errors, rtol=0.25)


@pytest.mark.parametrize("method", ["ii", "ml", "gs2sls", "gmm"])
def test_an_estimator_that_needs_independence_says_so(sample, method):
    y, x, lag, error = sample("different").arrays
    model = SARAR.from_arrays(y, x, lag=lag, error=error)
    subject = "error process" if method == "gs2sls" else "gs2sls"
    with pytest.warns(SpcoreWarning, match=subject):
        result = model.fit(method, cov_type="cluster", cluster=np.arange(120) % 20)
    assert (result.flags, result.cov_df) == ({"inconsistent_estimator"}, 19)


@pytest.mark.filterwarnings("ignore:The innovations' variance")
def test_weights_and_diagnostics_agree_with_spatialreg(data_dir):
    data, w = read(data_dir / "columbus_old", "neighbourhoods.csv")
    formula, dense = "CRIME ~ INC + HOVAL", w.subset(data.index).sparse.toarray()
    result = SARAR(formula, data, error=w, obs_weights=1 / data.INC).fit("ml")
    assert_allclose(result.estimates[:4], [59.1775005, -0.5035813, -0.4159363, 0.5756803], 1e-6)
    assert_allclose(result.std_errors[:3], [5.3602402, 0.3753466, 0.0978962], rtol=1e-6)
    assert result.loglik == pytest.approx(-188.6303925, abs=1e-6)

    def error_of_rho(roots):
        g = roots[:, None] * dense @ np.linalg.inv(np.eye(49) - 0.5756803 * dense) / roots
        return (np.trace(g @ g) + np.sum(g**2) - 2 * np.trace(g) ** 2 / 49) ** -0.5

    # spatialreg leaves the observation weights out of the information on ρ.
    assert error_of_rho(np.ones(49)) == pytest.approx(0.1310897)
    assert result.std_errors["error"] == pytest.approx(error_of_rho(data.INC.to_numpy() ** -0.5))

    lag = SARAR(formula, data, lag=w).fit("ml")
    assert lag.breusch_pagan().statistic == pytest.approx(11.51578, abs=1e-5)

    result = SARAR(formula, data, error=w).fit("ml")
    x, r = np.c_[np.ones(49), data.INC, data.HOVAL], np.eye(49) - result.params["error"] * dense
    ols, inverse = np.linalg.pinv(x), np.linalg.inv(r)

    def hausman(errors):
        gap = ols @ data.CRIME - result.estimates[:3]
        variance = ols @ errors @ ols.T - np.linalg.inv(x.T @ r.T @ r @ x)
        return gap @ np.linalg.solve(variance, gap) / result.params["sigma2"]

    # spatialreg 1.2 has R⁻¹R⁻¹ where the errors' covariance is R⁻¹R⁻ᵀ.
    assert hausman(inverse @ inverse) == pytest.approx(4.90201, abs=1e-5)
    assert result.hausman_test().statistic == pytest.approx(hausman(inverse @ inverse.T))


@pytest.mark.parametrize("weighted", [False, True])
def test_least_squares_matches_statsmodels(sample, weighted):
    sm = pytest.importorskip("statsmodels.api")
    y, x, _, _ = sample("lag").arrays
    weights = 1 + np.arange(120) % 2 / 4 if weighted else None
    peer = sm.WLS(y, x, weights=weights if weighted else 1.0).fit()
    for method in ("ii", "ml", "gs2sls", "gmm"):
        result = SARAR.from_arrays(y, x, obs_weights=weights).fit(method, cov_type="classical")
        table = np.c_[peer.params, peer.bse, peer.tvalues, peer.pvalues, peer.conf_int()]
        assert_allclose(result.tidy().iloc[:3], table)
        assert result.summary().startswith("Least squares")
    assert result.r_squared == pytest.approx(peer.rsquared)
    assert result.wald_test(["x2", "x3"]).statistic == pytest.approx(peer.fvalue)
    test = sm.stats.diagnostic.het_breuschpagan(peer.wresid, x)
    assert result.breusch_pagan().statistic == pytest.approx(test[0])


def test_the_hausman_test_sees_an_omitted_lag(sample):
    y, x, lag, _ = sample("lag", n=400).arrays
    model = SARAR.from_arrays(y + lag[0] @ x[:, 1] * 3, x, error=lag)
    assert model.fit().hausman_test().p_value < 0.01
    assert sample("error", n=400).model.fit().hausman_test().p_value > 0.05
    with pytest.raises(InputError, match="no lag"):
        sample("lag").model.fit().hausman_test()


def test_maximum_likelihood_flags_unequal_variances_and_not_skewness():
    w = Weights.lattice(10, 10).standardize("row")
    x = np.c_[np.ones(100), np.random.default_rng(0).lognormal(size=(100, 3))]

    def flagged(rng, spread=1.0):
        y = spread * (rng.lognormal(size=100) - np.exp(0.5))
        return "unequal_variances" in SARAR.from_arrays(y, x, lag=w).fit("ml").flags

    assert np.sum(monte_carlo(flagged, 200, rng=0, progress=False).values) <= 2
    y = np.random.default_rng(0).normal(size=100) * x[:, 2]
    with pytest.warns(SpcoreWarning, match="changes with 'x3'.*obs_weights"):
        SARAR.from_arrays(y, x, lag=w).fit("ml")
    assert not SARAR.from_arrays(y, x, lag=w, obs_weights=x[:, 2] ** -2).fit("ml").flags


def twins(slope, seed):
    """A lag of 0.6 and an error of −0.3 on the same weights."""
    w, rng = Weights.lattice(12, 12).standardize("row"), np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=144)})
    data["y"] = SARAR("~ x", data, lag=w, error=w).simulate([1, slope, 0.6, -0.3, 1], rng=rng)
    return SARAR("y ~ x", data, lag=w, error=w)


def test_weak_regressors_on_shared_weights_are_flagged_and_widen_the_intervals():
    with pytest.warns(IdentificationWarning, match="spatial_intervals"):
        result = twins(0.05, 0).fit()
    table = result.spatial_intervals()
    assert (table.conf_low < -0.3).all()
    assert (table.conf_high > 0.6).all()


@pytest.mark.parametrize("method", ["ii", "ml"])
def test_with_strong_regressors_the_intervals_are_near_the_usual_ones(method):
    result = twins(3, 0).fit(method)
    gaps = (result.spatial_intervals() - result.conf_int()).dropna().abs().max(axis=1)
    assert (gaps < 0.5 * result.std_errors[gaps.index]).all()


def test_the_likelihood_falls_by_the_critical_value_at_the_ends():
    result = twins(1, 0).fit("ml")
    for name, ends in result.spatial_intervals(0.9).iterrows():
        drop = result.loglik - result.profile(name, ends)
        assert_allclose(2 * drop, stats.chi2.ppf(0.9, 1), rtol=0.005)
    with pytest.raises(InputError, match='"ii" or "ml"'):
        twins(1, 0).fit("gs2sls").spatial_intervals()


def regression(n=150):
    """Uneven clusters, and a regressor that the first of them dominates."""
    rng = np.random.default_rng(3)
    groups = np.minimum(rng.integers(50, size=n), rng.integers(50, size=n))
    x = np.column_stack([np.ones(n), rng.normal(size=n) * (1 + 2 * (groups == 0))])
    return x @ [1, 2] + rng.normal(size=n), x, groups


def test_clustered_errors_are_those_of_refits_without_each_cluster():
    y, x, groups = regression()
    result = SARAR.from_arrays(y, x).fit(cov_type="cluster", cluster=groups)
    refits = [np.linalg.lstsq(x[groups != g], y[groups != g])[0] for g in np.unique(groups)]
    moves = np.array(refits) - result.estimates
    assert_allclose(result.covariance, moves.T @ moves, rtol=1e-7)
    assert "corrected for leverage" in result.cov_details


@pytest.mark.parametrize("pattern", ["two ways", "kernel"])
def test_leverage_correction_against_its_dense_form(pattern):
    y, x, groups = regression()
    if pattern == "kernel":
        places = np.random.default_rng(4).random((150, 2))
        kernel = np.maximum(1 - np.linalg.norm(places[:, None] - places, axis=2) / 0.2, 0)
        options, tolerance = {"cov_type": "hac", "coords": places, "cutoff": 0.2}, 1e-3
    else:
        other = np.arange(150) % 40
        kernel = np.equal.outer(groups, groups) | np.equal.outer(other, other)
        options, tolerance = {"cov_type": "cluster", "cluster": [groups, other]}, 1e-7
    influence = np.linalg.pinv(x)
    scores = influence * np.linalg.solve(
        np.eye(150) - kernel * (x @ influence), y - x @ influence @ y
    )
    result = SARAR.from_arrays(y, x).fit(**options)
    assert_allclose(result.covariance, scores @ kernel @ scores.T, rtol=tolerance)


@pytest.mark.filterwarnings("ignore:There are", "ignore:One cluster")
def test_dummies_of_the_clusters_give_the_errors_of_absorbing_them():
    y, x, groups = regression()
    groups //= 3
    dummies = np.equal.outer(groups, np.unique(groups))
    options = {"cov_type": "cluster", "cluster": groups}
    plain = SARAR.from_arrays(y, np.c_[x[:, 1], dummies]).fit(**options)
    absorbed = SARAR.from_arrays(y, x[:, 1], absorb=groups).fit(**options)
    assert_allclose(plain.std_errors.iloc[0], absorbed.std_errors.iloc[0], rtol=1e-6)


def test_leverage_is_refused_where_it_would_be_ignored():
    with pytest.raises(InputError, match="only with"):
        SARAR.from_arrays(*regression()[:2]).fit(leverage=False)


@pytest.mark.filterwarnings("ignore::spcore.exceptions.SpcoreWarning")
@pytest.mark.parametrize("method", ["ii", "ml", "gs2sls", "gmm"])
def test_every_method_clusters_beside_dummies_of_the_clusters(method):
    y, x, groups = regression()
    groups //= 3
    model = SARAR.from_arrays(y, np.c_[np.equal.outer(groups, np.unique(groups)), x[:, 1]])
    absorbed = SARAR.from_arrays(y, x[:, 1], absorb=groups).fit(cov_type="cluster", cluster=groups)
    found = model.fit(method, cov_type="cluster", cluster=groups).std_errors[model.names[-1]]
    assert_allclose(found, absorbed.std_errors.iloc[0], rtol=1e-6)


def test_gmm_takes_a_dummy_for_one_row():
    y, x, _ = regression()
    model = SARAR.from_arrays(y, np.c_[x, np.arange(150) == 5])
    assert_allclose(model.fit("gmm").tidy(), model.fit("ii").tidy(), rtol=1e-4, atol=1e-9)
