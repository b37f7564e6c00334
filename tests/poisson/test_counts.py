"""Poisson against the dense reference, its peers and awkward data."""

import pickle
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

from reference import poisson as reference
from spcore import Poisson, Weights
from spcore.exceptions import DataWarning, IdentificationWarning, InputError
from spcore.inference.exponential import mean

N = 150
ABSORBED = {
    "lag": [],
    "two lags": [],
    "durbin": [],
    "absorb": ["county"],
    "two sets": ["county", "kind"],
    "within groups": ["county"],
}


@cache
def sample(design):
    """Asymmetric weights with shuffled ids, an exposure, and overdispersed counts."""
    rng = np.random.default_rng(2)
    ids, points = np.array([f"u{i:03}" for i in rng.permutation(N)]), rng.random((N, 2))
    county = (4 * points).astype(int) @ [4, 1]
    apart = points + 9 * county[:, None] * (design == "within groups")
    w, v = (Weights.knn(apart, k).sparse.toarray() * rng.uniform(1, 2, (N, N)) for k in (3, 7))
    w, v = (a / a.sum(axis=1)[:, None] for a in (w, v))
    x, old, people = rng.normal(size=N), rng.random(N) < 0.4, rng.uniform(50, 500, N)
    trend = -2 + 0.6 * x + 0.4 * old + 0.3 * rng.normal(size=16)[county]
    rate = np.exp(np.linalg.solve(np.eye(N) - 0.4 * w, trend))
    y = rng.poisson(people * rate * rng.gamma(20, 1 / 20, N))
    data = pd.DataFrame({"id": ids, "y": y, "x": x, "old": old, "people": people, "county": county})
    data = data.assign(kind=rng.choice([*"abc"], N), east=points[:, 0], north=points[:, 1])
    matrices, absorb = [w, v] if design == "two lags" else [w], ABSORBED[design]

    def columns(x=x, old=old):
        own = [y * 0 + 1.0] * (not absorb) + [x + 0 * y, old + 0 * y]
        return np.column_stack(own + [v @ own[-2]] * (design == "durbin"))

    effects = reference.dummies(*(data[name] for name in absorb)) if absorb else None
    dense = reference.Dense(y, columns(), matrices, effects, np.log(people))
    params = dense.fit(np.zeros(len(matrices)))
    lag = [Weights(a, ids=ids) for a in matrices]
    options = {"lag": lag if design == "two lags" else lag[0], "unit": "id", "exposure": "people"}
    options |= {"absorb": absorb or None}
    if design == "durbin":
        options |= {"durbin": ["x"], "durbin_weights": Weights(v, ids=ids)}
    model = Poisson("y ~ x + old", data.sample(frac=1, random_state=0), **options)
    return SimpleNamespace(**locals(), fit=model.fit(small_sample=False))


@pytest.mark.parametrize("design", ABSORBED)
def test_fits_equal_the_dense_reference(design):
    s = sample(design)
    size, log_mu = s.dense.size, s.dense.log_mean(s.params)
    assert_allclose(s.fit.estimates, s.params[:size], atol=1e-6)
    assert_allclose(s.fit.covariance, s.dense.covariance(s.params)[:size, :size], 1e-4, 1e-10)
    assert_allclose(s.fit.predict().sort_index(), np.exp(log_mu), rtol=1e-6)
    assert_allclose(s.fit.predict(s.data, kind="rate"), np.exp(log_mu) / s.people, rtol=1e-6)
    trend = np.linalg.solve(s.dense.inverse(s.params), log_mu - np.log(s.people))
    assert_allclose(s.fit.predict(s.data, kind="trend"), trend, atol=1e-5)
    assert s.fit.n_params == len(s.params)
    assert not s.fit.flags
    # Newton's method is this quick only if its Hessian is right.
    assert s.model.fit(max_iter=7).converged


@pytest.mark.parametrize("design", ["absorb", "two sets"])
def test_the_iteration_for_many_categories_agrees(design, monkeypatch):
    s = sample(design)
    monkeypatch.setattr(mean, "_FEW_EFFECTS", 0)
    fit = s.model.fit(small_sample=False)
    assert_allclose(fit.tidy(), s.fit.tidy(), atol=1e-5)


@pytest.mark.parametrize("design", ["lag", "within groups"])
def test_the_default_errors_allow_for_leverage(design):
    s = sample(design)
    expected = s.dense.covariance(s.params, leverage=True).diagonal()[: s.dense.size] ** 0.5
    assert_allclose(s.model.fit().std_errors, expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:There are .* clusters")
@pytest.mark.parametrize("design", ["lag", "two sets"])
def test_dependent_errors_weight_the_dense_scores(design):
    s = sample(design)
    near = (1 - np.linalg.norm(s.points[:, None] - s.points, axis=2) / 0.1).clip(0)
    for options, kernel in [
        ({"cov_type": "cluster", "cluster": "county"}, s.county[:, None] == s.county),
        ({"cov_type": "hac", "coords": ["east", "north"], "cutoff": 0.1}, near),
    ]:
        expected = s.dense.covariance(s.params, kernel).diagonal()[: s.dense.size] ** 0.5
        assert_allclose(s.model.fit(**options, small_sample=False).std_errors, expected, rtol=1e-4)


@pytest.mark.parametrize("design", ["two lags", "two sets", "within groups"])
def test_effects_and_their_errors_equal_dense_differences(design):
    s = sample(design)
    dense, covariance, kind = s.dense, s.dense.covariance(s.params), s.data.kind.to_numpy()
    held, slope = s.columns(x=0.5), s.columns(x=1.0) - s.columns(x=0.0)
    low, high = (s.columns(0.5, value) for value in (0, 1))
    for name, scale, by_row in [
        ("x", "mean", lambda p: dense.slope_effects(p, held, slope, "mean")),
        ("x", "log", lambda p: dense.slope_effects(p, held, slope, "log")),
        ("old", "mean", lambda p: dense.switch_effects(p, held, low, high)),
    ]:
        found = s.fit.marginal_effects(name, {"x": 0.5}, "kind", scale=scale)
        values, errors = reference.with_errors(
            lambda p, by_row=by_row: reference.split(by_row(p), kind), s.params, covariance
        )
        assert_allclose(found.estimate, values, rtol=1e-4)
        assert_allclose(found.std_error, errors, rtol=1e-3)


def test_unit_impacts_are_the_dense_derivatives_with_durbin_terms():
    s = sample("durbin")

    def by_unit(params):
        spread = s.dense.inverse(params) @ (params[1] * np.eye(N) + params[3] * s.v)
        table = np.exp(s.dense.log_mean(params))[:, None] * spread
        own = table.diagonal()
        return np.column_stack([own, table.sum(axis=1) - own, table.sum(axis=0) - own])

    values, errors = reference.with_errors(by_unit, s.params, s.dense.covariance(s.params))
    assert_allclose(s.fit.unit_impacts()["x"].loc[s.ids], values, 1e-4, 1e-6)
    assert_allclose(s.fit.unit_impacts(std_errors=True)["x"].loc[s.ids], errors, 1e-3, 1e-6)
    with pytest.raises(InputError, match='scale="log"'):
        sample("absorb").fit.unit_impacts(std_errors=True)


@pytest.mark.parametrize("design", ["two sets", "within groups"])
def test_new_data_bring_their_own_exposure_and_categories(design):
    s = sample(design)
    fit, new = pickle.loads(pickle.dumps(s.fit)), s.data.assign(people=7.0, county=s.county[::-1])
    effects = fit.effects["county"]
    moved = effects[new.county].to_numpy() - effects[s.county].to_numpy()
    expected = s.dense.log_mean(s.params) - np.log(s.people / 7) + s.dense.inverse(s.params) @ moved
    assert_allclose(fit.predict(new[::-1], kind="log").sort_index(), expected, atol=1e-5)
    drawn = s.model.simulate(fit.params, effects=fit.effects[::-1], rng=1)
    assert_series_equal(drawn, fit.simulate(rng=1))


def test_the_units_of_the_exposure_and_response_move_the_level_alone():
    s = sample("absorb")
    data = s.data.assign(y=1e-9 * s.y, people=1e9 * s.people)
    fit = Poisson("y ~ x + old", data, **s.options).fit(small_sample=False)
    assert_allclose(fit.tidy(), s.fit.tidy(), atol=1e-5)


def test_units_that_uneven_weights_make_matter_are_noted_and_tested():
    s = sample("lag")
    options = s.options | {"lag": Weights(s.w * (1 + s.points[:, :1]) / 2, ids=s.ids)}
    y = Poisson("~ x", s.data, **options).simulate([-1, 0.6, 0.5], rng=0)
    assert Poisson("y ~ x", s.data.assign(y=y), **options).fit().flags == {"unit_dependence"}
    with pytest.warns(IdentificationWarning, match="reject these units"):
        Poisson("y ~ x", s.data.assign(y=1e6 * y), **options).fit()


@pytest.mark.parametrize("design", ["absorb", "two sets", "within groups"])
def test_a_category_of_zeros_is_flagged_and_keeps_its_rows(design):
    s = sample(design)
    data = s.data.assign(y=s.y * (s.county != 0))
    with pytest.warns(IdentificationWarning, match=f"only zeros.*{s.ids[s.county == 0][0]}"):
        fit = Poisson("y ~ x + old", data, **s.options).fit(small_sample=False)
    assert (fit.converged, fit.nobs, fit.flags) == (True, N, {"separation"})
    if design == "within groups":
        assert fit.effects["county", 0] == -np.inf
        options = s.options | {"lag": s.lag[0].subset(s.ids[s.county != 0])}
        rest = Poisson("y ~ x + old", data[s.county != 0], **options).fit(small_sample=False)
        assert_allclose(fit.tidy(), rest.tidy(), atol=1e-6)
    else:
        dense = reference.Dense(data.y.to_numpy(), s.dense.x, [s.w], s.effects, np.log(s.people))
        assert_allclose(fit.estimates, dense.fit([0.3])[:3], atol=1e-5)


def test_separation_by_two_sets_of_effects_together_is_found():
    data = pd.DataFrame({"a": [0, 0, 1, 1, 0] * 4, "b": [0, 0, 1, 1, 1] * 4})
    data = data.assign(x=np.sin(np.arange(20)), y=np.where(data.a == data.b, np.arange(1, 21), 0))
    with pytest.warns(IdentificationWarning, match="4 rows.*predicted by the effects"):
        fit = Poisson("y ~ x", data, absorb=["a", "b"]).fit()
    assert_allclose(fit.tidy(), Poisson("y ~ x", data[data.y > 0], absorb="a").fit().tidy(), 1e-5)


@pytest.mark.parametrize("absorb", [None, "kind"])
@pytest.mark.parametrize("term", ["old", "I(1 - old)"])
def test_separation_leaves_the_errors_of_the_other_effects_on_the_mean(term, absorb):
    data = sample("lag").data.assign(old=lambda d: 1.0 * d.old, y=lambda d: d.y * (1 - d.old))
    with pytest.warns(IdentificationWarning, match="perfectly predicted"):
        fit = Poisson(f"y ~ x + {term}", data, absorb=absorb).fit()
    rest = Poisson("y ~ x", data[data.old == 0], absorb=absorb).fit().marginal_effects()
    table, columns = fit.marginal_effects(), ["estimate", "std_error"]
    expected = rest.loc[("x", "total"), columns] * (data.old == 0).mean()
    assert_allclose(table.loc[("x", "total"), columns], expected, rtol=1e-4)
    assert table.std_error["old"].isna().all()
    by_group = fit.marginal_effects("x", by="old").std_error.xs("total", level="effect")
    assert list(by_group.isna()) == [False, True]


@pytest.mark.parametrize("absorb", [None, ["county", "kind"]])
def test_a_model_without_weights_predicts_any_rows(absorb):
    data = sample("lag").data
    fit = Poisson("y ~ x + old", data, exposure="people", absorb=absorb).fit()
    rows = [7, 3, 3]
    new = data.loc[rows].assign(x=data.x[rows] + 1, people=2 * data.people[rows]).set_axis([*"abc"])
    expected = fit.predict()[rows].set_axis(new.index) * 2 * np.exp(fit.params["x"])
    assert_series_equal(fit.predict(new), expected)
    plain = Poisson.from_arrays(data.y, data.x).fit()
    assert_allclose(plain.predict([1.0, 2.0], kind="log"), plain.estimates * [1, 2])


def test_what_cannot_be_estimated_is_refused_or_doubted():
    s = sample("lag")
    with pytest.raises(InputError, match="not identified"):
        Poisson("y ~ 1", s.data, **s.options).fit()
    with pytest.raises(InputError, match=f"negative.*1 row: '{s.ids[4]}'"):
        Poisson("y ~ x", s.data.assign(y=np.where(s.data.index == 4, -1, s.y)), **s.options)
    with pytest.raises(InputError, match="exposure must be positive"):
        Poisson("y ~ x", s.data.assign(people=s.people * s.old), **s.options)
    with pytest.raises(InputError, match="absorb 'county'"):
        Poisson("y ~ x + county", s.data, absorb="county")
    with pytest.raises(InputError, match="too large"):
        s.model.simulate([0, 500, 0, 0])
    with pytest.warns(DataWarning, match="also the exposure"):
        Poisson("y ~ x + np.log(people)", s.data, **s.options).fit().marginal_effects()
    with pytest.warns(DataWarning, match="absorb what 'county'"):
        Poisson("y ~ x + x:county", s.data, absorb="county").fit().marginal_effects()


def test_without_a_lag_it_is_the_poisson_regression_of_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    s = sample("lag")
    peer = sm.GLM(s.y, s.dense.x, sm.families.Poisson(), exposure=s.people)
    peer = peer.fit(cov_type="HC0", tol=1e-12)
    fit = Poisson.from_arrays(s.y, s.dense.x, exposure=s.people).fit(small_sample=False)
    assert_allclose(fit.params, peer.params, rtol=1e-8)
    assert_allclose(fit.std_errors, peer.bse, rtol=1e-6)
    assert_allclose(fit.loglik, peer.llf)
    assert_allclose(fit.residuals("deviance"), peer.resid_deviance, atol=1e-7)


def test_a_series_that_is_a_column_stands_for_it_in_any_order_and_in_new_data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=144), "people": rng.uniform(5, 20, 144)})
    table = table.assign(y=rng.poisson(table.people * np.exp(table.x)), area=np.arange(144) % 4)
    shuffled, formula = table.sample(frac=1, random_state=0), "y ~ x + x:C(area)"
    named = Poisson(formula, table, exposure="people", absorb="area").fit()
    given = Poisson(formula, shuffled, exposure=table["people"], absorb=table["area"]).fit()
    assert_allclose(given.params, named.params, atol=1e-8)
    assert_allclose(given.predict(shuffled.assign(people=2 * table.people)), 2 * given.predict())
    with pytest.warns(DataWarning, match="at sets 'area' in the formula's terms only"):
        named.marginal_effects("x", at={"area": 1})
