"""Fits on dense weights, groups and networks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from networks import attachment, weights
from numpy.testing import assert_allclose, assert_array_equal

from reference import sarar as reference
from spcore import SARAR, Weights
from spcore.exceptions import ApproximationWarning, InputError
from spcore.inference import probing


def sample(lag, error, n, gamma=(0.5, 0.3), slope=1.0):
    """y, x, and the lists of matrices that the names in `lag` and `error` stand for."""
    rng = np.random.default_rng(0)
    lag, error = ([weights(kind, n) for kind in kinds] for kinds in (lag, error))
    s, r = reference.filters(np.array(gamma[: len(lag + error)]), lag, error, n)
    x = np.c_[np.ones(n), rng.normal(size=(n, 2))]
    v = rng.uniform(0.6, 1.4, n) * rng.normal(size=n)
    return np.linalg.solve(s, x @ [1, slope, -slope] + np.linalg.solve(r, v)), x, lag, error


@pytest.mark.parametrize(
    ("lag", "error"),
    [
        (["distance"], []),
        (["skewed distance"], []),
        (["groups"], ["groups"]),
        ([], ["scaled groups"]),
        (["groups"], ["directed network"]),
        (["directed network"], ["distance"]),
        (["raw network"], []),
    ],
)
def test_exact_routes_give_the_dense_estimator(lag, error):
    y, x, lag, error = sample(lag, error, 260, slope=3.0)
    fit = SARAR.from_arrays(y, x, lag=lag, error=error).fit()
    values, covariance = reference.indirect_inference(y, x, lag, error, fit.estimates[3:])
    assert (fit.converged, fit.draws, fit.simulation_error) == (True, 0, 0)
    assert_allclose(fit.estimates, values, atol=1e-7)
    assert_allclose(fit.std_errors, np.sqrt(covariance.diagonal()), rtol=1e-5)
    assert "simulation_error" not in fit.impacts()


def test_indirect_inference_reaches_a_lag_far_beyond_one_over_the_largest_degree():
    links = attachment(1500)
    w, data = Weights(links + links.T), pd.DataFrame({"x": np.sin(np.arange(1500.0) ** 2)})
    truth = {"Intercept": 1, "x": 1, "lag": 0.04, "sigma2": 1}
    data["y"] = SARAR("~ x", data, lag=w).simulate(truth, rng=0)
    fit = SARAR("y ~ x", data, lag=w).fit()
    assert fit.converged
    assert abs(fit.params["lag"] - 0.04) < 3 * fit.std_errors["lag"] < 0.005


def assert_within_stated_error(fit, exact):
    assert fit.converged
    assert 0 < fit.simulation_error < 0.05
    shifts = np.abs(fit.estimates - exact.estimates) / exact.std_errors
    assert shifts.max() < 4 * fit.simulation_error
    assert_allclose(fit.std_errors, exact.std_errors, rtol=0.03)


@pytest.mark.filterwarnings("ignore:The innovations' variance")
@pytest.mark.parametrize(
    ("method", "lag", "error", "extra"),
    [
        ("ii", ["network"], [], None),
        ("ii", ["directed network"], ["network"], None),
        ("ii", ["raw network"], [], "absorb"),
        ("ml", ["network"], ["network"], None),
        ("ml", ["directed network"], [], "obs_weights"),
        ("ml", ["network", "citations"], [], None),
        ("ml", [], ["network"], "absorb"),
        ("gmm", ["network"], ["directed network"], None),
    ],
)
def test_simulated_fits_lie_within_their_stated_error(method, lag, error, extra):
    y, x, lag, error = sample(lag, error, 300, gamma=(0.35, 0.2))
    options = {"lag": lag, "error": error}
    if extra:
        options[extra], x = 1 + np.arange(300) % 3, x[:, 1:] if extra == "absorb" else x
    model = SARAR.from_arrays(y, x, durbin=True, **options)
    fit, exact = model.fit(method, exact=False), model.fit(method)
    assert exact.draws == 0
    assert_within_stated_error(fit, exact)
    found, expected = fit.impacts(), exact.impacts()
    if lag:
        assert (found["simulation_error"] < 0.05 * found["std_error"]).all()
        allowed = 4 * (found["simulation_error"] + fit.simulation_error * found["std_error"])
        assert (abs(found["estimate"] - expected["estimate"]) < allowed).all()
    assert_allclose(found["std_error"], expected["std_error"], rtol=0.04)


@pytest.fixture(scope="module")
def strong():
    y, x, lag, _ = sample(["network"], [], 400, gamma=(0.7,), slope=0.5)
    return SARAR.from_arrays(y, x, lag=lag)


def test_probes_are_added_until_the_error_is_small(strong, monkeypatch):
    fit = strong.fit(exact=False)
    assert fit.draws > 16
    assert_within_stated_error(fit, strong.fit(exact=True))
    assert f"from {fit.draws} probes" in str(fit.summary())
    assert_array_equal(strong.fit(exact=False, cov_type="none").estimates, fit.estimates)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).impacts(), fit.impacts())
    monkeypatch.setattr(probing, "_MOST_DRAWS", 16)
    with pytest.warns(ApproximationWarning, match="exact=True"):
        assert "approximation" in strong.fit(exact=False).flags


@pytest.mark.filterwarnings("ignore:With 16 random probes")
def test_the_stated_error_is_the_spread_over_seeds(strong):
    exact = strong.fit("ml")
    fits = [strong.fit("ml", draws=16, rng=seed) for seed in range(25)]
    misses = np.array([fit.params["lag[1]"] - exact.params["lag[1]"] for fit in fits])
    stated = np.array([fit.simulation_error for fit in fits]) * exact.std_errors["lag[1]"]
    assert 0.6 < np.linalg.norm(misses) / np.linalg.norm(stated) < 1.5


def test_what_probes_cannot_give_stays_exact(strong):
    fit = strong.fit("gs2sls", exact=False)
    assert (fit.draws, fit.simulation_error) == (0, 0)
    exact = strong.fit("gs2sls", exact=True)
    pd.testing.assert_frame_equal(fit.unit_impacts(), exact.unit_impacts())
    found, expected = (one.impacts(innovation=True) for one in (fit, exact))
    assert (
        abs(found["estimate"] - expected["estimate"]) < 4 * found["simulation_error"] + 1e-9
    ).all()
    assert found.loc["innovation", "simulation_error"].eq(0).all()


def test_tests_after_a_simulated_fit(strong):
    fit, exact = strong.fit("ml", exact=False), strong.fit("ml")
    other = weights("directed network", 400, 3)
    assert_allclose(fit.moran_test(other).statistic, exact.moran_test(other).statistic, atol=0.02)
    assert "simulated to within" in str(fit.summary())
    assert abs(fit.loglik - exact.loglik) < 1
    y, x, lag, _ = sample(["network"], [], 400, gamma=(0.7,), slope=0.5)
    larger = SARAR.from_arrays(y, np.c_[x, np.sin(np.arange(400.0) ** 2)], lag=lag)
    expected = larger.fit("ml").lr_test(exact).statistic
    same = larger.fit("ml", draws=fit.draws).lr_test(fit)
    assert_allclose(same.statistic, expected, atol=0.02)
    with pytest.warns(ApproximationWarning, match="likelihood ratio"):
        larger.fit("ml", draws=fit.draws, rng=1).lr_test(fit)


def test_the_order_of_the_rows_does_not_move_a_simulated_fit():
    y, x, [w], _ = sample(["network"], [], 400)
    ids = [f"u{i}" for i in np.random.default_rng(0).permutation(400)]
    data = pd.DataFrame({"y": y, "x": x[:, 1]}, index=ids)
    fits = [
        SARAR("y ~ x", rows, lag=Weights(w, ids)).fit(exact=False)
        for rows in (data, data.sample(frac=1, random_state=0))
    ]
    assert_allclose(fits[0].estimates, fits[1].estimates, rtol=1e-9)


@pytest.mark.parametrize("options", [{"exact": "no"}, {"draws": 0}, {"exact": True, "draws": 32}])
def test_options_of_the_simulation_are_checked(strong, options):
    with pytest.raises(InputError):
        strong.fit(**options)


@pytest.mark.parametrize("error", [[], ["directed network"]])
def test_many_dummies_give_the_dense_estimator(error):
    y, x, lag, error = sample(["network"], error, 300, slope=3.0)
    x = np.c_[x * [1, 1e5, 1], np.arange(300)[:, None] % 40 == np.arange(1, 40)]
    fit = SARAR.from_arrays(y, x, lag=lag, error=error).fit()
    x[:, 1] /= 1e5
    values, covariance = reference.indirect_inference(y, x, lag, error, fit.estimates[42:])
    units = np.where(np.arange(len(values)) == 1, 1e5, 1)
    assert_allclose(fit.estimates * units, values, atol=1e-7)
    assert_allclose(fit.std_errors * units, np.sqrt(covariance.diagonal()), rtol=1e-5)
