"""Endogenous regressors. The figures on Columbus are spreg's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spcore import SARAR, Weights
from spcore.exceptions import IdentificationWarning, InputError

FORMULA = "y ~ x + [z ~ q1 + q2]"
# The formula, the roles of the weights, the estimates and their standard errors.
COLUMBUS = [
    (
        "HOVAL ~ INC + [CRIME ~ DISCBD]",
        ["lag"],
        [100.7935908, -0.5021550, -1.1488171, -0.3823502],
        [44.1941598, 0.9003797, 0.4959847, 0.5814975],
    ),
    (
        "HOVAL ~ INC + [CRIME ~ DISCBD]",
        ["error"],
        [55.3970792, 0.4656305, -0.6703833, 0.4113502],
        [28.8900986, 0.7730996, 0.4679830, 0.1776756],
    ),
    (
        "CRIME ~ INC + [HOVAL ~ DISCBD]",
        ["lag", "error"],
        [47.5910923, -0.4118426, -0.5846912, 0.4587572, 0.2383673],
        [11.2970995, 0.5944501, 0.3036935, 0.1965823, 0.2417396],
    ),
]


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(1)
    n, ids = 600, rng.permutation(600) + 7
    points = rng.uniform(size=(n, 2))
    w, m = (Weights.knn(points, k, ids=ids).standardize("row") for k in (4, 7))
    data = pd.DataFrame(rng.normal(size=(n, 4)), ids, ["x", "q1", "q2", "v"])
    data["z"], data["g"] = data.q1 + data.q2 + data.v + rng.normal(size=n), rng.integers(40, size=n)
    dense = w.sparse.toarray()
    u = np.linalg.solve(np.eye(n) - 0.3 * m.sparse.toarray(), data.v)
    data["y"] = np.linalg.solve(np.eye(n) - 0.4 * dense, 1 + data.x + data.z + u)
    return data, w, m, dense


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize(("formula", "roles", "estimates", "errors"), COLUMBUS)
def test_columbus(formula, roles, estimates, errors):
    path = pytest.importorskip("libpysal").examples.get_path("columbus.shp")
    data = pytest.importorskip("geopandas").read_file(path)
    w = Weights.contiguity(data, kind="rook").standardize("row")
    result = SARAR(formula, data, **dict.fromkeys(roles, w)).fit()
    assert result.method == "gs2sls"
    assert_allclose(result.estimates, estimates, rtol=2e-6)
    assert_allclose(result.std_errors, errors, rtol=2e-6)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_durbin_lags_are_instrumented_as_linearmodels_would(case):
    iv = pytest.importorskip("linearmodels.iv")
    data, w, _, d = case
    result = SARAR(FORMULA, data.sort_index(), lag=w, durbin=True).fit()
    own = data[["x", "q1", "q2"]].to_numpy()
    lags = [np.linalg.matrix_power(d, power) @ own for power in range(4)]
    exogenous = np.c_[np.ones(600), data.x, d @ data.x]
    excluded = np.c_[own[:, 1:], lags[1][:, 1:], lags[2], lags[3]]
    arrays = data.y.to_numpy(), exogenous, np.c_[data.z, d @ data.z, d @ data.y], excluded
    peer, order = iv.IV2SLS(*arrays).fit(), ["Intercept", "x", "W:x", "z", "W:z", "lag"]
    assert_allclose(result.params[order], peer.params)
    assert_allclose(result.std_errors[order], peer.std_errors)
    assert result.overidentification.statistic == pytest.approx(iv.IVGMM(*arrays).fit().j_stat.stat)
    assert list(result.first_stage.index) == order[3:]
    assert_allclose(result.first_stage.partial_r2, peer.first_stage.diagnostics["partial.rsquared"])


def test_without_weights_the_fits_are_those_of_linearmodels(case):
    iv = pytest.importorskip("linearmodels.iv")
    data, formula = case[0], FORMULA.replace("~ x", "~ 1 + x")
    model, peer = SARAR(FORMULA, data), iv.IV2SLS.from_formula(formula, data)
    classical = model.fit(cov_type="classical")
    assert_allclose(classical.std_errors, peer.fit(cov_type="unadjusted", debiased=True).std_errors)
    theirs = peer.fit(cov_type="clustered", clusters=data.g, debiased=True)
    ours = model.fit(cov_type="cluster", cluster="g", leverage=False)
    assert_allclose(ours.std_errors, theirs.std_errors)
    assert_allclose(model.fit("gmm").params, iv.IVGMM.from_formula(formula, data).fit().params)
    assert classical.summary().startswith("Instrumental variables")


@pytest.mark.parametrize("options", [{}, {"absorb": "g", "obs_weights": "people"}])
@pytest.mark.parametrize("method", ["gs2sls", "gmm"])
def test_the_truth_is_found_and_a_bad_instrument_too(case, method, options):
    data, w, m, _ = case
    data = data.assign(people=1 + data.g % 3, bad=data.q2 + data.v)
    result = SARAR(FORMULA, data, lag=w, error=m, **options).fit(method)
    assert result.wald_test("x = 1, z = 1, lag = 0.4, error = 0.3").p_value > 0.01
    assert result.overidentification.p_value > 0.01
    invalid = SARAR("y ~ x + [z ~ q1 + bad]", data, lag=w, error=m, **options).fit(method)
    assert invalid.overidentification.p_value < 1e-4


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_effects_and_predictions_do_not_need_the_instruments(case):
    data, w, _, _ = case
    result = SARAR("y ~ x + [z + I(z**2) ~ q1 * q2 + I(q1**2)]", data, lag=w, durbin=["z"]).fit()
    new = data[["x", "z"]]
    change = result.predict(new.assign(z=data.z + 0.5)) - result.predict(new.assign(z=data.z - 0.5))
    effects = result.marginal_effects()["estimate"]
    assert effects["z", "total"] == pytest.approx(change.mean())
    assert list(effects.index.unique(0)) == ["x", "z"]


def test_arrays(case):
    data, w, m, _ = case
    expected = SARAR(FORMULA, data, lag=w, error=m).fit()
    x, q = data[["x", "z"]].assign(one=1.0)[["one", "x", "z"]], data[["q1", "q2"]]
    for endogenous, instruments in [("z", q.sort_index()), ([-1], q.to_numpy())]:
        options = {"endogenous": endogenous, "instruments": instruments}
        result = SARAR.from_arrays(data.y, x, lag=w, error=m, **options).fit()
        assert_allclose(result.estimates, expected.estimates)
    with pytest.raises(InputError, match="Give both"):
        SARAR.from_arrays(data.y, x, endogenous="z")
    with pytest.raises(TypeError, match="name them here"):
        SARAR.from_arrays(data.y, x, endogenous=data.z, instruments=q)


def test_the_moran_test_allows_for_the_instruments(case):
    data, w, m, _ = case
    assert SARAR(FORMULA, data, lag=w).fit().moran_test(m).p_value < 0.05
    with pytest.raises(InputError, match="no error process"):
        SARAR(FORMULA, data, error=m).fit().moran_test(w)


def test_trouble_is_reported(case):
    data, w, _, _ = case
    for method in ("ii", "ml"):
        with pytest.raises(InputError, match='"gs2sls" or "gmm"'):
            SARAR(FORMULA, data, lag=w).fit(method)
    with pytest.raises(InputError, match="2 excluded instruments"):
        SARAR("y ~ [x + z ~ q1]", data, lag=w)
    with pytest.raises(InputError, match="exogenous"):
        SARAR(FORMULA, data).fit().lm_tests(w)
    with pytest.warns(IdentificationWarning, match="weak"):
        assert SARAR("y ~ x + [z ~ np.sin(g)]", data).fit().flags == {"weak_instruments"}
