"""FlowPoisson against the dense reference, its peers and awkward data."""

import pickle
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from reference import poisson as reference
from spcore import FlowPoisson, Weights
from spcore.exceptions import BoundaryWarning, IdentificationWarning, InputError, SpcoreWarning
from spcore.flow import multipliers, poisson_problem
from spcore.inference.exponential import mean

N, M = 11, 9
DESIGNS = {
    "plain": {},
    "twoway": {"effects": "twoway"},
    "separable": {"effects": "twoway", "lags": "separable"},
    "one lag": {"effects": "twoway", "lags": ["lag_origin"]},
    "no diagonal": {"effects": "twoway", "diagonal": False},
    "gaps": {"absent": "outside"},
    "uneven weights": {"effects": "twoway"},
}


@cache
def sample(design):
    """Other weights at each end, shuffled ids and rows, and amounts with many zeros."""
    rng, options = np.random.default_rng(5), DESIGNS[design]
    ids, points = np.array([f"p{i}" for i in rng.permutation(N)]), rng.random((N, 2))
    w, v = (Weights.knn(points[:n], 3).sparse.toarray() * rng.uniform(1, 2, (n, n)) for n in (N, M))
    w, v = (a / (4.5 if design == "uneven weights" else a.sum(axis=1)[:, None]) for a in (w, v))
    present = rng.random((N, M)) < (0.85 if design == "gaps" else 1)
    if design == "no diagonal":
        present &= ~np.eye(N, M, dtype=bool)
    into, out = np.nonzero(present)
    size, x, border = rng.normal(size=N), rng.normal(size=len(out)), rng.random(len(out)) < 0.4
    matrices = reference.flow_lags(w, v, present)
    lagged = 0.25 * matrices[0] + 0.2 * matrices[1] - 0.1 * matrices[2]
    trend = 1 + 0.9 * x - 0.1 * x * x + 0.5 * border + 0.3 * size[into] + 0.2 * size[out]
    y = 0.37 * rng.poisson(np.exp(np.linalg.solve(np.eye(len(x)) - lagged, trend)))
    data = pd.DataFrame({"destination": ids[into], "origin": ids[out], "y": y})
    data = data.assign(x=x, border=border, zone=rng.choice(["a", "b"], len(x)))
    places = pd.DataFrame({"size": size}, ids)
    weights = {"weights": Weights(w, ids=ids), "origin_weights": Weights(v, ids=ids[:M])}
    has_effects = "effects" in options
    formula = "y ~ x + I(x**2) + border" + " + dest(size) + orig(size)" * (not has_effects)

    def columns(x=x, border=border):
        pairs = [x + 0 * y, x * x + 0 * y, border + 0 * y]
        return np.column_stack(pairs if has_effects else [y * 0 + 1, *pairs, size[into], size[out]])

    free = {
        "separable": {"count": 2, "expand": lambda d: [*d, -d[0] * d[1]]},
        "one lag": {"count": 1, "expand": lambda d: [0, d[0], 0]},
    }.get(design, {})
    effects = reference.dummies(into, out) if has_effects else None
    dense = reference.Dense(y, columns(), matrices, effects, **free)
    params = dense.fit(np.zeros(dense.size - dense.k))
    options = options | weights | {"places": places[::-1]}
    model = FlowPoisson(formula, data.sample(frac=1, random_state=0), **options)
    return SimpleNamespace(**locals(), fit=model.fit(small_sample=False))


@pytest.mark.parametrize("design", DESIGNS)
def test_fits_equal_the_dense_reference(design):
    s = sample(design)
    size, mu = s.dense.size, np.exp(s.dense.log_mean(s.params))
    assert_allclose(s.fit.estimates, s.params[:size], atol=1e-6)
    assert_allclose(s.fit.covariance, s.dense.covariance(s.params)[:size, :size], 1e-4, 1e-9)
    assert_allclose(s.fit.predict().sort_index(), mu, rtol=1e-5)
    assert_allclose(s.fit.residuals("pearson").sort_index(), (s.y - mu) / mu**0.5, atol=1e-5)
    trend = np.linalg.solve(s.dense.inverse(s.params), np.log(mu))
    assert_allclose(s.fit.predict(kind="trend").sort_index(), trend, atol=1e-5)
    uneven = design in ("no diagonal", "gaps", "uneven weights")
    assert s.fit.flags == ({"unit_dependence"} if uneven else set())
    # Newton's method is this quick only if its Hessian is right.
    assert s.model.fit(max_iter=7).converged


@pytest.mark.parametrize("design", ["no diagonal", "uneven weights"])
def test_the_routes_for_large_tables_agree(design, monkeypatch):
    s = sample(design)
    monkeypatch.setattr(mean, "_FEW_EFFECTS", 0)
    monkeypatch.setattr(poisson_problem, "_FACTORED_CELLS", 0 if s.present.all() else N * M)
    monkeypatch.setattr(poisson_problem, "_STACK_CELLS", 3 * N * M)
    fit = FlowPoisson(s.formula, s.data, **s.options).fit(small_sample=False)
    assert_allclose(fit.tidy(), s.fit.tidy(), atol=1e-5)


@pytest.mark.parametrize("design", ["plain", "twoway"])
def test_the_default_errors_allow_for_leverage(design):
    s = sample(design)
    expected = s.dense.covariance(s.params, leverage=True).diagonal()[: s.dense.size] ** 0.5
    assert_allclose(s.model.fit().std_errors, expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:There are .* clusters")
@pytest.mark.parametrize("design", ["twoway", "no diagonal"])
def test_clusters_sum_the_dense_scores(design):
    s = sample(design)
    fit = s.model.fit(cov_type="cluster", cluster="origin", small_sample=False)
    expected = s.dense.covariance(s.params, s.out[:, None] == s.out)
    assert_allclose(fit.std_errors, expected.diagonal()[: s.dense.size] ** 0.5, rtol=1e-4)
    assert s.model.fit(cov_type="cluster", cluster="origin").cov_df == M - 1


@pytest.mark.parametrize("design", ["plain", "separable", "no diagonal"])
def test_effects_and_their_errors_equal_dense_differences(design):
    s = sample(design)
    dense, covariance, zone = s.dense, s.dense.covariance(s.params), s.data.zone.to_numpy()
    held, slope = s.columns(x=0.5), s.columns(x=1.0) - s.columns(x=0.0)
    low, high = (s.columns(0.5, value) for value in (0, 1))
    for name, scale, by_row in [
        ("x", "mean", lambda p: dense.slope_effects(p, held, slope, "mean")),
        ("x", "log", lambda p: dense.slope_effects(p, held, slope, "log")),
        ("border", "mean", lambda p: dense.switch_effects(p, held, low, high)),
    ]:
        found = s.fit.marginal_effects(name, {"x": 0.5}, "zone", scale=scale)
        values, errors = reference.with_errors(
            lambda p, by_row=by_row: reference.split(by_row(p), zone), s.params, covariance
        )
        assert_allclose(found.estimate, values, rtol=1e-4)
        assert_allclose(found.std_error, errors, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:'x' enters several terms")
@pytest.mark.parametrize("design", ["plain", "gaps"])
def test_a_place_attribute_splits_as_the_dense_responses_do(design, monkeypatch):
    s = sample(design)

    def by_place(params):
        mu, found = np.exp(s.dense.log_mean(params)), []
        for place in range(N):
            into, out = s.into == place, s.out == place
            change = mu * (s.dense.inverse(params) @ (params[4] * into + params[5] * out))
            parts = out & ~into, into & ~out, into & out, ~into & ~out, slice(None)
            found.append([change[part].sum() / len(mu) for part in parts])
        return np.array(found)

    values, errors = reference.with_errors(
        lambda p: by_place(p).sum(axis=0), s.params, s.dense.covariance(s.params)
    )
    found = s.fit.impacts().loc["size"]
    assert_allclose(found.estimate, values, rtol=1e-4)
    assert_allclose(found.std_error, errors, rtol=1e-3)
    assert_allclose(s.fit.unit_impacts()["size"].loc[s.ids], N * by_place(s.params), 1e-3, 1e-6)
    monkeypatch.setattr(multipliers, "_EXACT_PLACES", 2)
    rough = s.fit.impacts(probes=10).loc["size"]
    assert (rough.simulation_error.iloc[:4] > 0).all()
    assert (abs(rough.estimate - values) < 4 * rough.simulation_error + 1e-5).all()


def test_counterfactuals_hold_the_effects():
    s = sample("no diagonal")
    table = s.fit.counterfactual(s.data.assign(border=True))
    after = np.exp(s.dense.log_mean(s.params, s.columns(border=1)))
    assert_allclose(table.counterfactual, after, rtol=1e-5)
    assert_allclose(table.change, after - s.fit.predict().sort_index(), atol=1e-4)
    with pytest.raises(InputError, match="too large"):
        FlowPoisson("y ~ x", s.data, **s.options).fit().predict(s.data.assign(x=1e4))


@pytest.mark.parametrize("design", ["twoway", "no diagonal"])
def test_the_reported_effects_simulate_the_fitted_means(design):
    s = sample(design)
    copy = pickle.loads(pickle.dumps(s.fit))
    drawn = s.model.simulate(s.fit.params, effects=s.fit.effects, rng=3)
    pd.testing.assert_series_equal(drawn, copy.simulate(rng=3))


def test_the_profile_is_the_dense_maximum_with_a_lag_held():
    s = sample("separable")
    free = {"count": 1, "expand": lambda d: [0.1, d[0], -0.1 * d[0]]}
    held = reference.Dense(s.y, s.dense.x, s.matrices, s.effects, **free)
    log_mu, best = held.log_mean(held.fit([0.0])), s.dense.log_mean(s.params)
    drop = s.y @ (best - log_mu) - (np.exp(best) - np.exp(log_mu)).sum()
    assert_allclose(s.fit.loglik - s.fit.profile("lag_dest", [0.1]), drop, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e12, 1e-12])
def test_the_units_of_the_flows_do_not_matter(unit):
    s = sample("twoway")
    fit = FlowPoisson(s.formula, s.data.assign(y=unit * s.y), **s.options).fit(small_sample=False)
    assert_allclose(fit.tidy(), s.fit.tidy(), atol=1e-6)


def test_flows_without_noise_are_fitted_exactly():
    s = sample("no diagonal")
    fit = FlowPoisson(s.formula, s.data.assign(y=s.fit.predict()), **s.options).fit()
    assert_allclose(fit.estimates, s.fit.estimates, atol=1e-8)


def test_a_pseudo_likelihood_gives_no_criteria():
    s = sample("twoway")
    fit = FlowPoisson(s.formula, s.data.assign(y=s.y.round()), **s.options).fit()
    assert_allclose(fit.loglik, stats.poisson.logpmf(s.y.round(), fit.predict()).sum())
    assert (fit.aic, fit.bic) == (None, None)
    assert "Pseudo log-likelihood" in fit.summary()
    with pytest.raises(InputError, match="wald_test"):
        s.fit.lr_test(sample("one lag").fit)
    assert s.fit.separability_test().statistic == pytest.approx(
        s.fit.wald_test("lag_both + lag_dest * lag_origin = 0").statistic
    )


@pytest.mark.parametrize(
    ("formula", "effects"),
    [("y ~ 1", None), ("y ~ 1", "twoway"), ("y ~ dest(size) + orig(size)", None)],
)
def test_lags_that_are_not_identified_are_refused(formula, effects):
    s = sample("plain")
    with pytest.raises(InputError, match=r"not identified.*lag_dest"):
        FlowPoisson(formula, s.data, **s.options, effects=effects).fit()
    assert FlowPoisson(formula, s.data, **s.options, effects=effects, lags=[]).fit().converged


@pytest.mark.filterwarnings("ignore::spcore.exceptions.BoundaryWarning")
def test_regressors_that_explain_nothing_identify_no_lags():
    s = sample("twoway")
    data = s.data.assign(y=np.random.default_rng(0).poisson(5, len(s.y)))
    with pytest.warns(IdentificationWarning, match="explain little"):
        assert "weak_identification" in FlowPoisson("y ~ x", data, **s.options).fit().flags


def test_a_place_without_flows_has_a_mean_of_zero_and_still_is_a_neighbour():
    s = sample("twoway")
    data = s.data.assign(y=s.y * (s.into != 2))
    with pytest.warns(IdentificationWarning, match=f"only zeros.*{s.ids[2]}"):
        fit = FlowPoisson(s.formula, data, **s.options).fit(small_sample=False)
    rest = s.into != 2
    # Its own mean is zero in the limit, so the other rows of Z and of the dummies remain.
    effects = reference.dummies(s.into[rest], s.out[rest])

    def log_mean(params):
        return (s.dense.inverse(params) @ s.dense.x @ params[:3])[rest] + effects @ params[6:]

    mu = fit.predict().to_numpy()
    outside = np.log(mu[rest]) - log_mean(np.append(fit.estimates, 0 * effects[0]))
    params = np.append(fit.estimates, np.linalg.lstsq(effects, outside, rcond=None)[0])
    assert_allclose(log_mean(params), np.log(mu[rest]), atol=1e-9)
    assert_allclose((s.y - mu)[rest] @ reference.differences(log_mean, params), 0, atol=1e-5)
    assert (fit.nobs, fit.flags, mu[~rest].max()) == (N * M, {"separation"}, 0)
    assert fit.effects.destination[s.ids[2]] == -np.inf
    assert fit.effects.destination[s.ids[s.w[:, 2] > 0]].isna().all()
    assert np.isfinite(fit.marginal_effects()).all(axis=None)


@pytest.mark.parametrize("design", ["plain", "twoway"])
def test_a_separating_term_is_named_and_the_others_are_fitted_without_its_rows(design):
    s = sample(design)
    banned = np.arange(len(s.y)) % 13 == 0
    data = s.data.assign(y=s.y * ~banned, open=1.0 * ~banned)
    with pytest.warns(IdentificationWarning, match="8 .origin.*predicted by.*'open'"):
        fit = FlowPoisson(s.formula + " + open", data, **s.options, lags=[]).fit()
    rest = FlowPoisson(s.formula, data[~banned], **s.options, lags=[], absent="outside").fit()
    assert_allclose(fit.tidy().loc["x"], rest.tidy().loc["x"], atol=1e-5)
    assert np.isnan(fit.std_errors["open"])
    table, expected = (one.marginal_effects().iloc[:, :2] for one in (fit, rest))
    assert_allclose(table.loc["x", "total"], expected.loc["x", "total"] * (~banned).mean(), 1e-4)
    assert table.std_error["open"].isna().all()
    with pytest.warns(IdentificationWarning, match="predicted by.*'open'"):
        assert "separation" in FlowPoisson(s.formula + " + open", data, **s.options).fit().flags


def test_a_search_that_a_separated_term_leads_off_is_given_up():
    rng, w = np.random.default_rng(0), Weights.lattice(3, 4).standardize("row")
    data = pd.DataFrame(np.ndindex(12, 12), columns=["origin", "destination"])
    data = data.assign(x=rng.normal(size=144), ban=1.0 * (rng.random(144) < 0.08))
    y = FlowPoisson("~ x", data, weights=w).simulate([1, 0.6, 0.25, 0.2, -0.1], rng=rng)
    model = FlowPoisson(
        "y ~ x + ban", data.assign(y=y * (1 - data.ban)), weights=w, effects="twoway"
    )
    with pytest.warns(SpcoreWarning) as caught:
        fit = model.fit()
    assert "runs off" in str(caught[-1].message)
    assert fit.flags == {"separation", "not_converged"}
    assert fit.params["ban"] > -1000
    assert list(fit.std_errors.dropna().index) == ["x"]


def test_a_separated_term_that_no_lag_spreads_is_treated_as_without_lags():
    s = sample("plain")
    data = s.data.assign(y=s.y * (s.out != 2), shut=1.0 * (s.out == 2))
    options = s.options | {"lags": "lag_dest"}
    with pytest.warns(IdentificationWarning, match="zero in the limit"):
        fit = FlowPoisson("y ~ x + shut", data, **options).fit()
    rest = FlowPoisson("y ~ x", data[s.out != 2], **options, absent="outside").fit()
    assert (fit.converged, fit.flags) == (True, {"separation"})
    assert_allclose(fit.tidy().drop("shut"), rest.tidy(), atol=1e-5)


@pytest.mark.parametrize("design", ["plain", "twoway", "no diagonal", "gaps"])
def test_without_lags_it_needs_no_weights_and_predicts_any_pairs(design):
    s = sample(design)
    options = {key: value for key, value in s.options.items() if "weights" not in key}
    fit = pickle.loads(pickle.dumps(FlowPoisson(s.formula, s.data, **options).fit()))
    linked = FlowPoisson(s.formula, s.data, **s.options, lags=[]).fit()
    assert_allclose(fit.tidy(), linked.tidy(), atol=1e-6)
    assert_allclose(*(one.marginal_effects().iloc[:, :2] for one in (fit, linked)), atol=1e-6)
    assert "eights" not in str(fit)
    assert not hasattr(fit, "route")
    rows = [9, 4, 4]
    new = s.data.loc[rows].assign(border=[True, False, True]).set_axis([*"abc"])
    rise = fit.params.filter(like="border").item() * (1.0 * new.border.to_numpy() - s.border[rows])
    assert_allclose(fit.predict(new)[[*"abc"]], fit.predict()[rows] * np.exp(rise))
    renamed = {name: "new " + new[name] for name in ("origin", "destination")}
    with pytest.raises(InputError, match="have an effect" if s.has_effects else "places="):
        fit.predict(new.assign(**renamed))
    if not s.has_effects:
        found = fit.predict(new.assign(**renamed), places=s.places.add_prefix("new ", axis=0))
        assert_allclose(found, fit.predict(new))


def test_what_needs_weights_or_connected_places_is_refused_without():
    s = sample("plain")
    with pytest.raises(InputError, match="need weights="):
        FlowPoisson("y ~ x", s.data, lags="all")
    with pytest.raises(InputError, match=r"dest_lag\(size\) in the formula needs weights"):
        FlowPoisson("y ~ dest_lag(size)", s.data, places=s.places)
    inside = (s.into < 5) == (s.out < 5)
    fit = FlowPoisson("y ~ x", s.data[inside], effects="twoway", absent="outside").fit()
    with pytest.raises(InputError, match="do not connect"):
        fit.predict(s.data)
    arrays = FlowPoisson.from_arrays(s.y.reshape(N, M), s.x.reshape(N, M), effects="twoway").fit()
    assert_allclose(
        arrays.estimates, FlowPoisson("y ~ x", s.data, effects="twoway").fit().estimates
    )


def test_a_maximum_beyond_the_parameter_space_is_flagged():
    s = sample("twoway")
    log_mu = np.linalg.solve(np.eye(N * M) - 1.03 * s.matrices[0], 0.05 * s.x)
    data = s.data.assign(y=np.exp(log_mu))
    with pytest.warns(BoundaryWarning):
        fit = FlowPoisson("y ~ x", data, **s.options, lags="lag_dest").fit()
    assert 0.99 < fit.params["lag_dest"] < 1


@pytest.mark.parametrize(("y", "message"), [("y - 1", "negative.*pairs"), ("0 * y", "zero thr")])
def test_responses_that_have_no_exponential_mean_are_refused(y, message):
    s = sample("plain")
    with pytest.raises(InputError, match=message):
        FlowPoisson(f"I({y}) ~ x", s.data, **s.options)


def test_without_lags_it_is_pyfixests_fepois():
    pyfixest = pytest.importorskip("pyfixest")
    s = sample("no diagonal")
    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    options = {"vcov": "hetero", "ssc": plain, "iwls_tol": 1e-13}
    peer = pyfixest.fepois("y ~ x | origin + destination", s.data, **options)
    fit = FlowPoisson("y ~ x", s.data, **s.options, lags=[]).fit(small_sample=False)
    assert_allclose(fit.params, peer.coef(), rtol=1e-6)
    assert_allclose(fit.std_errors, peer.se(), rtol=1e-6)


def test_paris_commuting_has_the_estimates_of_statsmodels(data_dir):
    folder = data_dir / "paris_commuting"
    fit = FlowPoisson(
        "COMMUTE_FLOW ~ np.log1p(DISTANCE) + intra()",
        pd.read_csv(folder / "flows.csv"),
        origin="ID_ORIG",
        destination="ID_DEST",
        weights=Weights.from_edges(pd.read_csv(folder / "w_contiguity.csv")),
        effects="twoway",
        lags=[],
    ).fit(small_sample=False)
    # From its Poisson GLM on dummies, with HC0 errors.
    assert_allclose(fit.params, [-0.9272074, -4.5575703], atol=1e-7)
    assert_allclose(fit.std_errors, [0.0202752, 0.183697], atol=1e-6)


def test_without_weights_an_effect_on_the_log_scale_is_the_slope():
    rng, data = np.random.default_rng(0), pd.DataFrame(np.ndindex(10, 10))
    data = data.set_axis(["origin", "destination"], axis=1).assign(z=rng.normal(size=100))
    fit = FlowPoisson("y ~ z", data.assign(y=rng.poisson(np.exp(1 + data.z / 2)))).fit()
    effects = fit.marginal_effects("z", scale="log").loc["z"]
    assert_allclose(effects.estimate, fit.params["z"] * np.array([1, 0, 1]), atol=1e-12)
    assert_allclose(effects.std_error["total"], fit.std_errors["z"])
