"""Estimates and covariances against the dense transcription of the paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from reference import panel as reference
from spcore.exceptions import BoundaryWarning, ConvergenceWarning
from spcore.panel.regression import PanelRegression

DESIGNS = {
    "changing": {},
    "changing ma": {"ma": 1},
    "ma(2)": {"ma": 2, "periods": 8, "n": 18},
    "constant": {"changing": False},
    "constant ma": {"changing": False, "ma": 1},
    "unequal row sums": {"changing": False, "standardized": False},
    "unit effects": {"effects": "unit"},
    "time effects": {"effects": "time", "standardized": False},
    "time effects, equal sums": {"effects": "time"},
    "lag only": {"errors": 0},
    "error only": {"lags": 0},
    "ma only": {"lags": 0, "errors": 0, "ma": 1},
    "balanced": {"missing": 0, "changing": False, "effects": "unit"},
    "several": {"lags": 2, "errors": 2, "n": 32, "missing": 0.1},
    "exponential": {"form": "exponential", "ma": 1},
    "exponential lag": {"form": "exponential", "errors": 0, "changing": False},
    "exponential balanced": {"form": "exponential", "errors": 0, "missing": 0},
    "exponential several": {"form": "exponential", "lags": 2, "errors": 2, "periods": 4},
}


def assert_same_covariance(ours, dense):
    scale = np.sqrt(np.outer(dense.diagonal(), dense.diagonal()))
    assert_allclose(ours / scale, dense / scale, atol=2e-5)


@pytest.mark.parametrize("design", DESIGNS)
def test_m_estimator_and_covariance_match_the_paper(make_panel, design):
    panel = make_panel(1, **DESIGNS[design])
    result = panel.model().fit()
    theta = panel.dense.fit(0.8 * result.estimates[2:-1])
    assert result.converged
    assert_allclose(result.estimates, theta, atol=1e-6)
    assert_same_covariance(result.covariance, panel.dense.covariance(theta))
    shape = panel.dense.shape(theta, panel.dense.pieces(theta[2:-1]))
    assert_allclose([result.skewness, result.kurtosis], shape, atol=1e-4)


@pytest.mark.parametrize("design", ["changing", "constant ma", "balanced", "exponential lag"])
def test_qml_matches_the_paper(make_panel, design):
    panel = make_panel(2, **DESIGNS[design] | {"periods": 10, "n": 16})
    result = panel.model().fit("qml")
    theta = panel.dense.fit(0.8 * result.estimates[2:-1], adjusted=False)
    assert_allclose(result.estimates, theta, atol=1e-6)
    assert result.loglik == pytest.approx(panel.dense.loglik(theta), abs=1e-8)


@pytest.mark.parametrize("adjusted", [True, False])
@pytest.mark.parametrize("design", ["changing ma", "ma(2)", "exponential several"])
def test_gradient_matches_finite_differences(make_panel, design, adjusted):
    problem = make_panel(3, **DESIGNS[design]).model()._problem
    delta = np.linspace(0.3, -0.2, len(problem.scales))
    steps = 1e-5 * np.eye(len(delta))
    values = [
        [PanelRegression(problem, delta + s, adjusted).objective()[0] for s in (h, -h)]
        for h in steps
    ]
    expected = -np.diff(values).ravel() / 2e-5
    assert_allclose(PanelRegression(problem, delta, adjusted).objective()[1], expected, atol=1e-6)


def test_sparse_factors_match_the_paper(make_panel):
    panel = make_panel(4, n=144, periods=3, changing=False, missing=0.15)
    w = sp.Weights.lattice(12, 12).standardize("row")
    m = sp.Weights.knn(np.random.default_rng(0).random((144, 2)), 2).standardize("row")
    model = panel.array_model(lag=w, error=m)
    assert model._problem.dummies.analysis.backend == "supernodal"
    result = model.fit()
    dense = reference.Model(panel.y, panel.x, *([[v.sparse.toarray()] * 3] for v in (w, m)))
    assert_allclose(dense.scores(result.estimates), 0, atol=1e-4)
    assert_same_covariance(result.covariance, dense.covariance(result.estimates))


@pytest.mark.parametrize("absent", ["unlink", "rescale"])
@pytest.mark.parametrize("ma", [0, 1])
def test_absent_units_are_deleted_from_the_network(make_panel, absent, ma):
    panel = make_panel(5, n=30, periods=6, changing=False, missing=0.1, ma=ma)
    present = np.ones((30, 6), bool)
    present[:5, 0] = present[10:14, 3] = False

    def among(network):
        blocks = [w * np.outer(here, here) for w, here in zip(network, present.T, strict=True)]
        if absent == "rescale":
            blocks = [w / np.maximum(w.sum(axis=1, keepdims=True), 1e-99) for w in blocks]
        return [blocks]

    result = panel.model(panel.frame.drop(np.flatnonzero(~present)), absent=absent).fit()
    dense = reference.Model(
        panel.y, panel.x, among(*panel.w), among(*panel.m), ma=ma, present=present
    )
    theta = dense.fit()
    assert_allclose(result.estimates, theta, atol=1e-6)
    assert_same_covariance(result.covariance, dense.covariance(theta))
    x = np.where(present[..., None], panel.x, np.nan)
    from_arrays = panel.array_model(x=x, present=present, absent=absent).fit()
    assert_allclose(from_arrays.estimates, theta, atol=1e-6)


def test_durbin_terms_use_their_own_changing_weights(make_panel):
    panel = make_panel(6)
    result = panel.model(durbin=["x2"], durbin_weights=panel.error).fit()
    lagged = np.einsum("tij,jt->it", np.array(panel.m[0]), panel.x[..., 1])
    dense = reference.Model(panel.y, np.dstack([panel.x, lagged]), panel.w, panel.m)
    assert result.names == ("x1", "x2", "W:x2", "lag", "error", "sigma2")
    assert_allclose(result.estimates, dense.fit(), atol=1e-6)


def test_no_weights_give_the_within_estimator(make_panel):
    panel = make_panel(7, lags=0, errors=0)
    dense, none = panel.dense, np.empty(0)
    assert_allclose(panel.model().fit().estimates, dense.concentrate(none, dense.pieces(none)))


def test_a_model_needs_no_regressor(make_panel):
    panel = make_panel(7, errors=0)
    dense = reference.Model(panel.y, panel.x[..., :0], panel.w)
    result = panel.model(formula="y ~ 1").fit()
    assert_allclose(result.estimates, dense.fit(), atol=1e-6)
    assert result.impacts().empty


def test_units_and_levels_of_the_data_do_not_matter(make_panel):
    panel = make_panel(8)
    base = panel.array_model().fit()
    result = panel.array_model(1e6 * (panel.y + 1e4), (panel.x + 1e3) * [1e9, 1e-9]).fit()
    scale = np.array([1e-3, 1e15, 1, 1, 1e12])
    assert_allclose(result.estimates / scale, base.estimates, atol=1e-6)
    assert_allclose(result.std_errors / scale, base.std_errors, rtol=1e-3)


def test_the_scale_of_the_weights_does_not_matter(make_panel):
    panel = make_panel(8, changing=False)
    base = panel.array_model().fit()
    result = panel.array_model(lag=1e6 * panel.w[0][0], error=1e-6 * panel.m[0][0]).fit()
    scale = np.array([1, 1, 1e-6, 1e6, 1])
    assert_allclose(result.estimates / scale, base.estimates, atol=1e-6)
    assert_allclose(result.std_errors / scale, base.std_errors, rtol=1e-4)


def test_an_unfinished_search_says_so(make_panel):
    with pytest.warns(ConvergenceWarning):
        result = make_panel(1).model().fit(max_iter=1)
    assert not result.converged
    assert "not_converged" in result.flags


def test_a_start_outside_the_invertible_region_ends_inside(make_panel):
    model = make_panel(1, ma=1).model()
    result = model.fit(starts=[{"lag": 0.3, "error": 0.2, "ma": 3.0}, [0.0, 0.0, -0.5]])
    assert_allclose(result.estimates, model.fit().estimates, atol=1e-6)


def test_a_unit_root_in_the_moving_average_is_a_boundary(make_panel):
    panel = make_panel(0, missing=0, changing=False, errors=0, n=40, periods=4, ma=1)
    with pytest.warns(sp.exceptions.SpcoreWarning) as caught:
        result = panel.model().fit("qml")
    assert BoundaryWarning in {warning.category for warning in caught}
    assert result.params["ma"] == pytest.approx(-1, abs=1e-3)
