"""Absorbed effects and observation weights, against dense equations, dummies and peers."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from reference import sarar_absorbed as reference
from spcore import SARAR, Panel, Weights
from spcore.exceptions import DataWarning, InputError
from spcore.sarar import absorption

METHODS = ["ii", "ml", "gs2sls", "gmm"]
N = 150


@pytest.fixture(scope="module")
def case():
    """Shuffled rows in 30 neighbourhoods and 4 scattered kinds, with W ≠ M."""
    rng = np.random.default_rng(3)
    points, ids = rng.uniform(size=(N, 2)), rng.permutation(N) + 100
    data = pd.DataFrame(rng.normal(size=(N, 2)), ids, ["x1", "x2"])
    strip = points[:, 0].argsort().argsort() // 25
    data["g"] = np.lexsort([points[:, 1], strip]).argsort() // 5
    data["kind"], data["people"] = rng.choice(list("abcd"), N), rng.uniform(0.5, 2, N)
    data["level"] = rng.normal(size=30)[data.g]
    w, m = (Weights.knn(points, k, ids=ids).standardize("row") for k in (4, 7))
    truth = {"x1": 1, "x2": -1, "lag": 0.4, "error": 0.3, "sigma2": 0.5}
    model = SARAR("~ x1 + x2", data, lag=w, error=m, absorb="g")
    data["y"] = model.simulate(truth, effects="level", rng=rng)
    dense = [one.subset(ids).sparse.toarray() for one in (w, m)]
    return SimpleNamespace(data=data, w=w, m=m, dense=dense)


def build(case, data=None, formula="y ~ x1 + x2", **options):
    options = {"lag": case.w, "error": case.m, "absorb": ["g", "kind"]} | options
    return SARAR(formula, case.data if data is None else data, **options)


def arrays(case, sets, weighted):
    data = case.data
    dummies = np.hstack([pd.get_dummies(data[name]).to_numpy(float) for name in sets])
    weights = data.people.to_numpy() if weighted else np.ones(N)
    return data.y.to_numpy(), data[["x1", "x2"]].to_numpy(), dummies, *case.dense, weights


@pytest.mark.parametrize(("sets", "weights"), [(["g"], None), (["g", "kind"], "people")])
def test_the_estimates_solve_the_dense_equations(case, sets, weights, route, monkeypatch):
    monkeypatch.setattr(absorption.EffectColumns, "refinements", 40)
    model, dense = build(case, absorb=sets, obs_weights=weights), arrays(case, sets, weights)
    ml = model.fit("ml", tol=1e-10)
    scores, sigma2 = reference.adjusted_scores(ml.estimates[2:4], *dense)
    assert_allclose(scores, 0, atol=1e-6)
    assert ml.params["sigma2"] == pytest.approx(sigma2)
    assert (ml.loglik, ml.n_params) == (None, 5 + np.linalg.matrix_rank(dense[2]))
    assert_allclose(reference.binding(model.fit("ii").estimates[2:], *dense), 0, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The data hardly tell the lag")
def test_units_as_effects_give_the_panel_estimator():
    rng = np.random.default_rng(0)
    w = Weights.knn(rng.uniform(size=(30, 2)), 3).standardize("row")
    data = pd.DataFrame({"unit": np.tile(range(30), 3), "time": np.repeat(range(3), 30)})
    data["x"], stacked = rng.normal(size=90), np.kron(np.eye(3), w.sparse.toarray())
    data["y"] = SARAR("~ 0 + x", data, lag=stacked).simulate([1, 0.4, 1], rng=rng) + data.unit
    panel = Panel("y ~ x", data, unit="unit", time="time", lag=w, error=w, effects="unit").fit()
    ours = SARAR("y ~ x", data, lag=stacked, error=stacked, absorb="unit").fit("ml")
    assert_allclose(ours.estimates, panel.estimates, rtol=1e-5)
    assert_allclose(ours.std_errors, panel.std_errors, rtol=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_results_add_up_and_do_not_depend_on_the_order_of_rows(case, method):
    data = case.data
    result = pickle.loads(pickle.dumps(build(case, obs_weights="people").fit(method)))
    other = build(case, data.sample(frac=1, random_state=0), obs_weights=data.people).fit(method)
    assert_allclose(other.estimates, result.estimates, atol=1e-6)
    assert_allclose(other.covariance, result.covariance, rtol=1e-3, atol=1e-7)

    effects, (w, m), b = result.absorbed_effects, case.dense, result.params
    trend = data[["x1", "x2"]] @ b[:2] + effects["g"][data.g].values
    trend += effects["kind"][data.kind].values
    inverse = np.linalg.inv(np.eye(N) - b["lag"] * w)
    assert_allclose(result.predict(), inverse @ trend)
    assert_allclose(result.predict(data.iloc[::-1]).iloc[::-1], inverse @ trend)
    r = np.eye(N) - b["error"] * m
    v = r @ (data.y - b["lag"] * w @ data.y - trend)
    assert_allclose(result.residuals(), v, atol=1e-10)
    assert_allclose((data.people * v) @ r @ pd.get_dummies(data.g), 0, atol=1e-9)
    direct = result.impacts().loc[("x1", "direct"), "estimate"]
    assert direct == pytest.approx(b["x1"] * inverse.trace() / N)
    noise = (result.simulate(rng=0) - result.predict()).to_numpy()
    assert np.std(r @ np.linalg.solve(inverse, noise)) == pytest.approx(0.7, rel=0.25)


@pytest.mark.parametrize("method", METHODS)
def test_an_error_model_ignores_the_size_of_the_effects(case, method):
    moved = case.data.assign(y=case.data.y + 1000 * case.data.level)
    first, second = (build(case, data, lag=None).fit(method) for data in (case.data, moved))
    assert_allclose(second.estimates, first.estimates, atol=1e-5)


@pytest.mark.parametrize("sets", [["g"], ["g", "kind"]])
@pytest.mark.parametrize("method", METHODS)
def test_random_probes_come_close_to_exact_traces(case, method, sets, monkeypatch):
    exact = build(case, absorb=sets).fit(method)
    monkeypatch.setattr(absorption.EffectColumns, "probe_count", 64)
    simulated = build(case, absorb=sets).fit(method)
    assert "random probes" in simulated.summary()
    assert (np.abs(simulated.params - exact.params) < 0.3 * exact.std_errors).all()
    assert_allclose(simulated.std_errors, exact.std_errors, rtol=0.1)


def test_small_groups_bias_the_fit_with_dummies_and_not_this_one():
    rng = np.random.default_rng(0)
    w = Weights.lattice(30, 30).standardize("row")
    data = pd.DataFrame({"x": rng.normal(size=900), "g": np.arange(900) // 3})
    model = SARAR("~ x", data, error=w, absorb="g")
    data["y"] = model.simulate([1, 0.5, 1], effects=rng.normal(size=300)[data.g], rng=rng)
    for method in METHODS:
        result = SARAR("y ~ x", data, error=w, absorb="g").fit(method)
        assert abs(result.params["error"] - 0.5) < 2.5 * result.std_errors["error"] < 0.2
    dummies = SARAR("y ~ x + C(g)", data, error=w).fit("gs2sls")
    assert dummies.params["error"] < 0.3


@pytest.mark.parametrize("weights", [None, "people"])
@pytest.mark.parametrize("sets", [["g"], ["g", "kind"]])
def test_least_squares_matches_pyfixest(case, sets, weights):
    pf = pytest.importorskip("pyfixest")
    model = build(case, lag=None, error=None, absorb=sets, obs_weights=weights)
    data = case.data.reset_index(drop=True)
    peer = pf.feols(f"y ~ x1 + x2 | {' + '.join(sets)}", data, weights=weights, vcov="iid")
    ours = model.fit(cov_type="classical")
    assert_allclose(ours.tidy(), peer.tidy(), rtol=1e-5, atol=1e-12)
    clustered = model.fit(cov_type="cluster", cluster="g", leverage=False)
    assert_allclose(clustered.tidy(), peer.vcov({"CRV1": "g"}).tidy(), rtol=1e-5, atol=1e-12)


def test_least_squares_matches_the_fit_with_dummies(case):
    model = build(case, lag=None, error=None)
    dummies = SARAR("y ~ x1 + x2 + C(g) + kind", case.data)
    ours, theirs = model.fit(small_sample=False), dummies.fit()
    assert_allclose(ours.tidy(), theirs.tidy().loc[["x1", "x2"]])
    assert ours.r_squared == pytest.approx(theirs.r_squared)
    assert ours.morans_i(case.w).statistic == pytest.approx(theirs.morans_i(case.w).statistic)
    assert model.fit("ml").aic == pytest.approx(dummies.fit("ml").aic)
    for sets in (["g"], ["g", "kind"]):
        tests = build(case, lag=None, error=None, absorb=sets).fit().lm_tests(case.w)
        expected = reference.lm_statistics(*arrays(case, sets, False)[:4])
        assert_allclose(tests.loc[["error", "lag"], "statistic"], expected)


def test_two_stage_least_squares_matches_splm_on_produc(data_dir):
    data = pd.read_csv(data_dir / "produc" / "produc.csv").sort_values(["year", "state"])
    w = Weights.read(data_dir / "produc" / "usaww.csv").subset(data.state[:48]).sparse.toarray()
    options = {"lag": np.kron(np.eye(17), w), "absorb": "state"}
    data, left = data.reset_index(drop=True), "np.log(gsp) ~ np.log(pc) + np.log(emp) + unemp"
    result = SARAR(f"{left} + np.log(pcap)", data, **options).fit("gs2sls")
    expected = [0.21904067, 0.66833361, -0.00472828, -0.04040614, 0.19166263]
    assert_allclose(result.estimates, expected, atol=1e-8)
    # With an endogenous regressor splm lags only the exogenous ones, so the lag is spelt out.
    x, w = np.c_[np.log(data[["pc", "emp"]]), data.unemp], options["lag"]
    y, excluded = np.log(data.gsp), np.c_[np.log(data[["hwy", "water"]]), w @ x, w @ w @ x]
    x = np.c_[x, np.log(data.pcap), w @ y]
    result = SARAR.from_arrays(
        y, x, endogenous=[3, 4], instruments=excluded, absorb=data.state
    ).fit()
    assert_allclose(result.estimates[-2:], [0.0211286, 0.1848687], atol=1e-7)


def test_arrays_and_labels_in_place_of_columns(case):
    data, expected = case.data, build(case, obs_weights="people").fit("gs2sls")
    options = {"lag": case.w, "error": case.m, "obs_weights": data.people.sort_index()}
    x = data[["x1", "x2"]]
    result = SARAR.from_arrays(data.y, x, absorb=data[["g", "kind"]], **options).fit("gs2sls")
    assert_allclose(result.estimates, expected.estimates)
    assert_allclose(result.predict(x.iloc[::-1]).iloc[::-1], expected.predict())
    labelled = build(case, absorb=[data.g, data.kind], obs_weights="people").fit("gs2sls")
    assert_allclose(labelled.predict(data.iloc[:5]), expected.predict().iloc[:5])
    for kind in ("trend", "reduced"):
        found = labelled.predict(data.iloc[::-1], kind=kind, lag=case.w).iloc[::-1]
        assert_allclose(found, expected.predict(kind=kind))


def test_new_units_are_predicted_with_their_effects_and_weights(case):
    data, w = case.data, case.w
    old = data.iloc[:-1]
    options = {"lag": w.subset(old.index), "error": None, "obs_weights": "people"}
    result = build(case, old, **options).fit("gs2sls")
    trend = result.predict(data, kind="trend").to_numpy()
    s = np.eye(N) - result.params["lag"] * case.dense[0]
    mean, precision = np.linalg.solve(s, trend), s.T @ np.diag(data.people) @ s
    expected = mean[-1] - precision[-1, :-1] @ (old.y - mean[:-1]) / precision[-1, -1]
    assert_allclose(result.predict(data.iloc[-1:], kind="conditional", lag=w), expected)
    with pytest.raises(InputError, match="did not see"):
        result.predict(data.assign(g=99), lag=w)


def test_what_the_effects_absorb_is_named(case):
    with pytest.raises(InputError, match="absorb 'level'"):
        build(case, formula="y ~ x1 + level")
    with pytest.raises(InputError, match="fixed effects explain"):
        build(case, formula="level ~ x1", lag=None)
    with pytest.raises(InputError, match="150 absorbed effects"):
        build(case, absorb=case.data.x1)
    with pytest.raises(InputError, match="excluded instrument"):
        build(case, formula="y ~ [x1 ~ level]")
    with pytest.warns(DataWarning, match="absorb what 'level'"):
        build(case, formula="y ~ x1 + x1:level").fit("gs2sls").marginal_effects()


def test_a_row_alone_in_its_category_says_nothing(case):
    data = case.data.assign(g=np.r_[99, case.data.g[1:]])
    alone, without = (SARAR("y ~ x1", rows, absorb="g").fit() for rows in (data, data.iloc[1:]))
    assert_allclose(alone.tidy(), without.tidy())
    assert "1 of the rows alone" in alone.summary()
    assert np.isfinite(build(case, data).fit().std_errors).all()


@pytest.mark.parametrize("method", METHODS)
def test_observation_weights_rescale_the_rows_and_the_spatial_weights(case, method, route):
    root = np.sqrt(case.data.people.to_numpy())
    y, x = root * case.data.y.to_numpy(), root[:, None] * case.data[["x1", "x2"]].to_numpy()
    w, m = (root[:, None] * one / root for one in case.dense)
    expected = SARAR.from_arrays(y, x, lag=w, error=m).fit(method)
    result = build(case, formula="y ~ 0 + x1 + x2", absorb=None, obs_weights="people").fit(method)
    # The first step of GS2SLS weights its moments by the size of the matrices.
    tolerance = 0.02 if method == "gs2sls" else 1e-4
    assert_allclose(result.estimates, expected.estimates, rtol=tolerance)
    assert_allclose(result.std_errors, expected.std_errors, rtol=tolerance)
    assert_allclose(result.residuals() * root, expected.residuals(), atol=tolerance)
