import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spcore as sp
from spcore.exceptions import InputError
from spcore.inference import Notice, Result

NAMES = ("Intercept", "np.log(x)", "W:np.log(x)", "lag[1]", "lag", "sigma2")


@pytest.fixture
def result():
    root = np.random.default_rng(0).normal(size=(6, 20)) / 20
    return Result(
        names=NAMES,
        estimates=np.array([1.0, 0.5, -0.2, 0.3, 1e-9, 2.0]),
        covariance=root @ root.T,
        nobs=100,
        converged=True,
        loglik=-120.0,
        response="y",
        method="ml",
        cov_type="expected",
    )


def test_tidy_is_normal_theory(result):
    table, errors = result.tidy(0.9), np.sqrt(result.covariance.diagonal())
    np.testing.assert_allclose(table["p_value"], 2 * stats.norm.sf(abs(result.estimates) / errors))
    np.testing.assert_allclose(
        result.conf_int(0.9).T, stats.norm.interval(0.9, result.estimates, errors)
    )
    with pytest.raises(InputError, match="level"):
        result.conf_int(95)


@pytest.mark.parametrize(
    "arguments",
    [
        ("np.log(x) + 2 * W:np.log(x) = 1e-1, lag[1] = lag",),
        (["`np.log(x)` - 0.1 = -2 * W:np.log(x)", "lag - lag[1]"],),
        ([[0, 1, 2, 0, 0, 0], [0, 0, 0, 1, -1, 0]], [0.1, 0]),
        (pd.DataFrame([[-1, 1, 0, 0], [0, 0, 2, 1]], columns=NAMES[4:0:-1]), [0, 0.1]),
    ],
)
def test_ways_to_write_the_same_restrictions(result, arguments):
    matrix = np.array([[0, 1, 2, 0, 0, 0], [0, 0, 0, 1, -1, 0]])
    gap = matrix @ result.estimates - [0.1, 0]
    expected = gap @ np.linalg.solve(matrix @ result.covariance @ matrix.T, gap)
    test = result.wald_test(*arguments)
    assert (test.statistic, test.df) == (pytest.approx(expected), 2)
    assert test.p_value == pytest.approx(stats.chi2.sf(expected, 2))


def test_wald_by_name_and_by_default(result):
    assert result.wald_test("lag[1]").p_value == pytest.approx(result.tidy().p_value["lag[1]"])
    assert result.wald_test({"W:np.log(x)": -0.2, "lag": 1e-9}).statistic == pytest.approx(0)
    assert result.wald_test().df == 4


@pytest.mark.parametrize(
    "bad", ["rho = 0", "lag % 2", "log(-1 - lag**2)", "_9", ["lag", "lag"], [[1, 0]], [], ""]
)
def test_bad_restrictions(result, bad):
    with pytest.raises(InputError):
        result.wald_test(bad)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("W:np.log(x) + lag[1] * np.log(x) = 0", lambda t: [t[2] + t[3] * t[1]]),
        ("np.log(x) / (1 - lag[1]) = 1, sigma2^2", lambda t: [t[1] / (1 - t[3]) - 1, t[5] ** 2]),
        ("exp(-lag[1]) = np.sqrt(sigma2)", lambda t: [np.exp(-t[3]) - np.sqrt(t[5])]),
        (
            "log(sigma2) = 2**lag[1] + W:np.log(x)**2",
            lambda t: [np.log(t[5]) - 2 ** t[3] - t[2] ** 2],
        ),
    ],
)
def test_nonlinear_restrictions_against_complex_steps(result, text, function):
    gap = np.array(function(result.estimates))
    jacobian = np.array([function(result.estimates + 1e-20j * e) for e in np.eye(6)]).imag.T * 1e20
    expected = gap @ np.linalg.solve(jacobian @ result.covariance @ jacobian.T, gap)
    test = result.wald_test(text)
    assert (test.statistic, test.df) == (pytest.approx(expected, rel=1e-12), len(gap))


def test_arrays_are_read_only_also_after_pickling(result):
    for one in (result, pickle.loads(pickle.dumps(result))):
        for array in (one.estimates, one.covariance):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0


def test_likelihood_ratio_and_criteria(result):
    smaller = replace(result, names=NAMES[:4], loglik=-123.0)
    assert result.lr_test(smaller).p_value == pytest.approx(np.exp(-3))
    assert (result.aic, result.bic) == pytest.approx((252, 240 + 6 * np.log(100)))
    for bad in (result, *(replace(smaller, **c) for c in ({"nobs": 9}, {"loglik": None}))):
        with pytest.raises(InputError):
            result.lr_test(bad)


def test_summary_reports_trouble_and_small_numbers(result):
    troubled = replace(result, converged=False, notices=(Notice("boundary", "On the edge."),))
    assert troubled.flags == {"boundary"}
    for words in ("Warning: On the edge.", "NO", "-120.000"):
        assert words in troubled.summary()
    assert "1.000e-09" not in result.summary()
    assert "1.000e-09" in replace(result, covariance=1e-20 * result.covariance).summary()
    assert repr(pickle.loads(pickle.dumps(troubled))) == troubled.summary()


def test_labels_stay_text_in_a_notebook(result):
    html = replace(result, names=("<b>x</b>", *NAMES[1:]), response="a < b & c")._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in html
    assert "a &lt; b &amp; c" in html


def test_views_are_copies(result):
    params, cov = result.params, result.cov
    params.iloc[0] = cov.iloc[0, 0] = 99.0
    assert 99 not in result.estimates
    assert 99 not in result.covariance


def test_restrictions_take_names_as_typed_and_never_mistake_a_number_for_one():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(36, 3)), columns=["y", "x", "0"])
    result = sp.SARAR("y ~ x + I(x**2) + `0`", table, lag=sp.Weights.lattice(6, 6)).fit("ml")
    squared = result.tidy().statistic ** 2
    for text, name in [
        ("I(x**2)", "I(x ** 2)"),
        ("2 * I(x^2) = 0.0", "I(x ** 2)"),
        ("0", "0"),
        ("0 = 0.0", "0"),
        ("3 * `0`", "0"),
        ("x = 0e0", "x"),
        ({"0": 0}, "0"),
    ]:
        assert result.wald_test(text).statistic == pytest.approx(squared[name])
    with pytest.raises(InputError, match="may be a number or the parameter"):
        result.wald_test("x = 0")
