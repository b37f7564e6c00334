import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spcore import SARAR, Weights
from spcore.exceptions import InputError, ParameterSpaceError, TooLargeError

METHODS = ["ii", "ml", "gs2sls", "gmm"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [60, 120])
@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_units_do_not_matter(sample, method, n, unit):
    case = sample("different", n=n)
    y, x, lag, error = case.arrays
    plain = case.model.fit(method)
    columns = np.array([1, unit, 1 / unit])
    scaled = SARAR.from_arrays(y * unit, x * columns, lag=lag[0] * 1e3, error=error[0] / 1e3)
    result = scaled.fit(method)
    factors = np.r_[unit / columns, 1e-3, 1e3, unit**2][: len(plain.names)]
    assert_allclose(result.estimates / factors, plain.estimates, rtol=1e-5, atol=1e-7)
    assert_allclose(result.std_errors / factors, plain.std_errors, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_standard_errors_can_be_skipped(sample, method):
    case = sample("different")
    result = case.model.fit(method, cov_type="none")
    assert_allclose(result.estimates, case.model.fit(method).estimates, atol=1e-7)
    assert result.std_errors.isna().all()
    assert "not computed" in result.summary()
    with pytest.raises(InputError, match="needs the covariance"):
        result.moran_test(case.matrices["ring"])


@pytest.mark.parametrize("method", ["ii", "ml", "gmm"])
@pytest.mark.parametrize("starts", [7, [0.1, 0.1], [{"lag[1]": 0.2, "error[1]": -0.5}]])
def test_more_starts_lead_to_the_same_solution(sample, method, starts):
    model = sample("different").model
    assert_allclose(model.fit(method, starts=starts).params, model.fit(method).params, atol=1e-6)


def test_a_list_numbers_the_names(sample):
    y, x, lag, error = sample("two each").arrays
    model = SARAR.from_arrays(y, x, lag=lag, error=error[0], durbin=["b"], names=["c", "a", "b"])
    assert model.names == ("c", "a", "b", "W[1]:b", "W[2]:b", "lag[1]", "lag[2]", "error")
    assert model.with_order(1, 0).names == model.names[:6]
    assert repr(model) == "<SARAR(2, 1): 120 units, 5 regressors>"


def test_the_model_owns_its_data(sample):
    y, x, lag, _ = sample("lag").arrays
    model = SARAR.from_arrays(y, x, lag=lag)
    before = model.fit().estimates
    y[:], x[:], lag[0][:] = 0, 0, 0
    assert_allclose(model.fit().estimates, before)


W = Weights.lattice(6, 6).standardize("row")
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(36, 3)), columns=["y", "x", "lag"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + I(2 * x)", {"lag": W}, "collinear"),
        ("y ~ x", {"lag": [W, W]}, r"'lag\[2\]' is a combination of 'lag\[1\]'"),
        ("y ~ x", {"error": [W, W]}, r"'error\[2\]' is a combination of 'error\[1\]'"),
        ("I(0 * y) ~ x", {"lag": W}, "constant"),
        ("I(2 * x + 1) ~ x", {"lag": W}, "exactly"),
        ("y ~ lag", {"lag": W}, "Rename 'lag': a parameter has that name"),
        ("y ~ x", {"lag": Weights.lattice(5, 5)}, "25 units"),
        ("y ~ x", {"lag": np.eye(36)}, "diagonal"),
        ("y ~ x", {"durbin": True}, "needs weights"),
        ("y ~ x", {"lag": W, "durbin_weights": W}, "needs durbin=True"),
    ],
)
def test_bad_models_are_refused(formula, options, message):
    with pytest.raises(InputError, match=message):
        SARAR(formula, DATA, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit("qml"), "method must be one of"),
        (lambda m: m.fit("ii", cov_type="observed"), "cov_type for method='ii'"),
        (lambda m: m.fit(starts=-1), "starts"),
        (lambda m: m.fit(starts=[[0.1, 0.2]]), "1 value"),
        (lambda m: m.fit("gs2sls", starts=3), "no starting values"),
        (lambda m: m.fit(tol=-1), "tol"),
        (lambda m: m.with_order(2, 0), r"SARAR\(1, 0\)"),
        (lambda m: m.select_order(orders=[1, 0]), "pairs"),
        (lambda m: m.simulate([0, 1, 0.5, -1]), "negative"),
        (lambda m: m.simulate([0, 1, 0.5], variances=[1, 2]), "one number or 36"),
        (lambda m: m.fit().profile("lag"), "ml"),
        (lambda m: m.fit().lm_tests(W), "least squares"),
        (lambda m: m.fit().residuals("raw"), "kind"),
        (lambda m: m.fit().predict(lag=W), "as data"),
        (lambda m: m.fit().predict(DATA, kind="structural"), "only for the fitted data"),
        (lambda m: m.fit().moran_test(np.eye(36)), "diagonal"),
    ],
)
def test_bad_options_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(SARAR("y ~ x", DATA, lag=W))


def test_other_refusals():
    with pytest.raises(ParameterSpaceError):
        SARAR("y ~ x", DATA, lag=W).fit(starts=[1.5])
    with pytest.raises(InputError, match="only simulate"):
        SARAR("~ x", DATA, lag=W).fit()
    with pytest.raises(InputError, match="nothing to estimate"):
        SARAR("y ~ 0", DATA).fit()
    with pytest.raises(InputError, match="only 3 rows"):
        SARAR("y ~ x", DATA.head(3), lag=Weights.lattice(1, 3))


def test_a_product_of_weights_too_large_for_memory_is_refused(monkeypatch):
    rng = np.random.default_rng(0)
    lag, error = (Weights.knn(rng.uniform(size=(3000, 2)), 30).standardize() for _ in range(2))
    model = SARAR.from_arrays(rng.normal(size=3000), None, lag=lag, error=error)
    monkeypatch.setenv("SPCORE_MEMORY_GB", "0.1")
    with pytest.raises(TooLargeError, match="product of these weights"):
        model._problem.product_analysis  # noqa: B018
