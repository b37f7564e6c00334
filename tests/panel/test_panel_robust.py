"""The estimator that allows for any variances and serial correlation within units."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import spcore as sp
from reference import panel, panel_robust
from spcore.exceptions import ApproximationWarning, InputError, SpcoreWarning

DESIGNS = [
    {},
    {"missing": 0},
    {"changing": False},
    {"changing": False, "missing": 0},
    {"changing": False, "missing": 0, "standardized": False},
    {"changing": False, "missing": 0, "effects": "unit"},
    {"effects": "time", "standardized": False},
    {"effects": "unit", "lags": 2, "errors": 0},
    {"lags": 0},
]


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_estimates_and_covariance_match_the_dense_ones(make_panel, design):
    case = make_panel(1, **{"n": 20, "periods": 4, "missing": 0.1} | design)
    result, dense = case.model().fit("robust", small_sample=False), panel_robust.Model(case.dense)
    delta = result.estimates[2:-1]
    assert result.converged
    assert_allclose(result.estimates, dense.fit(delta + 0.01), atol=2e-5)
    assert_allclose(result.covariance[:-1, :-1], dense.covariance(delta), rtol=5e-3, atol=2e-5)


def test_absent_units_and_durbin_terms(make_panel):
    case = make_panel(2, changing=False, missing=0.1, periods=4)
    present = np.ones(case.y.shape, bool)
    present[np.flatnonzero(~np.isnan(case.y).any(axis=1))[:5], [0, 0, 1, 2, 3]] = False
    result = case.array_model(present=present, absent="unlink", durbin=True).fit("robust")
    x = np.dstack([case.x, np.einsum("ij,jtk->itk", case.w[0][0], case.x * present[..., None])])
    dense = panel_robust.Model(panel.Model(case.y, x, case.w, case.m, present=present))
    assert_allclose(result.estimates, dense.fit(result.estimates[4:-1]), atol=2e-5)


def test_a_balanced_panel_takes_the_diagonal_out_of_the_multiplier(make_panel):
    case = make_panel(3, changing=False, missing=0, effects="unit", errors=0)
    w, y, x = case.w[0][0], *(a - a.mean(axis=1, keepdims=True) for a in (case.y, case.x))

    def score(lag):
        left = y - lag * w @ y
        v = left - x @ np.linalg.lstsq(x.reshape(-1, 2), left.ravel(), rcond=None)[0]
        own = np.diag(w @ np.linalg.inv(np.eye(len(w)) - lag * w))
        return np.vdot(v, w @ y - own[:, None] * v)

    found = case.model().fit("robust").params["lag"]
    assert_allclose(found, optimize.brentq(score, 0, 0.8), atol=1e-6)


@pytest.mark.parametrize("missing", [0, 0.15])
def test_the_recentred_forms_have_mean_zero(make_panel, missing):
    dense = panel_robust.Model(make_panel(4, effects="unit", missing=missing).dense)
    at = dense.pieces(np.array([0.5, 0.5]))
    for form, own in zip(at.forms, at.own, strict=True):
        assert abs(np.trace(form - at.p @ own)) < 1e-6
        if not missing:
            assert np.abs(form * dense.same).max() > 0.01
            assert_allclose((form - at.p @ own) * dense.same, 0, atol=1e-6)


def harsh_panel(missing):
    """Groups of two and of ten; the small ones have large, persistent errors."""
    rng = np.random.default_rng(0)
    sizes = np.tile([2, 2, 2, 10], 100)
    w = sp.Weights.groups(np.repeat(np.arange(len(sizes)), sizes)).standardize("row")
    x, e = rng.normal(size=(2, w.n, 4))
    errors = e.cumsum(axis=1) * np.where(np.repeat(sizes, sizes) == 2, 2.0, 0.3)[:, None]
    y = sp.linalg.SpatialFilter(w.sparse).factor(0.4).solve(x + errors)
    y[:, 2:][rng.random((w.n, 2)) < missing] = np.nan
    return sp.Panel.from_arrays(y, x, lag=w)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_it_is_right_where_the_default_is_biased(missing):
    model = harsh_panel(missing)
    robust = model.fit("robust")
    error = robust.std_errors["lag"]
    assert abs(robust.params["lag"] - 0.4) < 2.5 * error
    assert abs(model.fit(cov_type="none").params["lag"] - 0.4) > 4 * error


@pytest.mark.parametrize("missing", [0, 0.1])
def test_probes_are_seeded_and_meet_their_stated_error(missing):
    rng = np.random.default_rng(0)
    w = sp.Weights.knn(rng.random((150, 2)), 4).standardize("row")
    x = rng.normal(size=(150, 4))
    y = sp.Panel.from_arrays(x, x, lag=w).simulate([1, 0.5, 1], rng=1)
    y[:, 2:][rng.random((150, 2)) < 2 * missing] = np.nan
    model = sp.Panel.from_arrays(y, x, lag=w)
    exact, first, again, other = (
        model.fit("robust", exact=exact, rng=seed)
        for exact, seed in [(None, None), (False, None), (False, None), (False, 1)]
    )
    assert (exact.draws, exact.simulation_error) == (0, 0)
    assert 0 < first.simulation_error <= 0.03
    assert (first.estimates == again.estimates).all()
    assert (first.estimates != other.estimates).any()
    moved = np.abs(first.estimates - exact.estimates) / exact.std_errors
    assert moved.max() < 4 * first.simulation_error
    assert_allclose(first.std_errors, exact.std_errors, rtol=0.02)
    assert "simulated" in first.summary()
    with pytest.warns(ApproximationWarning, match="Raise draws"):
        model.fit("robust", draws=1)


def test_small_samples_get_wider_intervals_and_t_quantiles(make_panel):
    model = make_panel(1).model()
    result, plain = model.fit("robust"), model.fit("robust", small_sample=False)
    assert (result.cov_type, result.cov_df, plain.cov_df) == ("cluster", 23, None)
    assert (result.std_errors > plain.std_errors).all()
    table = result.impacts()
    assert_allclose(table.conf_high - table.estimate, stats.t.ppf(0.975, 23) * table.std_error)


def test_a_unit_may_have_a_regressor_to_itself(make_panel):
    case = make_panel(1, missing=0, changing=False)
    data = case.frame.assign(own=(case.frame.unit == "u0") * case.frame.year)
    with pytest.warns(SpcoreWarning, match="One cluster holds most of the variation behind 'own',"):
        result = case.model(data, "y ~ x1 + x2 + own").fit("robust")
    plain = case.model().fit("robust")
    assert_allclose(result.std_errors.drop("own"), plain.std_errors, rtol=0.25)


def test_the_units_of_measurement_and_the_level_do_not_matter(make_panel):
    case = make_panel(5, missing=0.1)
    base = case.array_model().fit("robust")
    moved = case.array_model(1e4 * case.y + 1e6, case.x * [1e-3, 1e5]).fit("robust")
    scales = [1e7, 0.1, 1, 1, 1e8]
    assert_allclose(moved.estimates / scales, base.estimates, atol=1e-4)
    assert_allclose(moved.std_errors / scales, base.std_errors, rtol=5e-3)


def test_the_exponential_form(make_panel):
    model = make_panel(1, n=40, changing=False, form="exponential", missing=0.1).model()
    robust, default = model.fit("robust"), model.fit()
    assert (np.abs(robust.estimates - default.estimates) < 0.5 * default.std_errors).all()
    assert_allclose(robust.std_errors, default.std_errors, rtol=0.35)


def test_what_needs_the_errors_distribution_is_refused(make_panel):
    case = make_panel(1)
    result = pickle.loads(pickle.dumps(case.model().fit("robust")))
    for call, remedy in [
        (result.predict_missing, "completed"),
        (result.simulate, "model.simulate"),
        (result.profile, "qml"),
        (lambda: case.model().fit("robust", cov_type="sandwich"), "cluster"),
        (lambda: case.model(ma=1).fit("robust"), "Leave out ma="),
    ]:
        with pytest.raises(InputError, match=remedy):
            call()
    assert np.isfinite(result.predict(kind="completed")).all()
    assert np.isfinite(result.marginal_effects()).all(axis=None)
    assert result.unit_effects.estimate.notna().all()
    assert result.unit_effects.std_error.isna().all()
    data = case.frame.assign(odd=case.frame.unit.str[-1].astype(int) % 2)
    with pytest.raises(InputError, match="Drop them"):
        case.model(data, "y ~ x1 + odd", constraint="orthogonal").fit("robust")
