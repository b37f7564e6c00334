import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from reference import sarar as reference
from spcore import SARAR, Weights
from spcore.exceptions import ConvergenceWarning, InputError, ParameterSpaceError

METHODS = ["ii", "ml", "gs2sls", "gmm"]
FORMULA = "y ~ center(a) + b + kind"


@pytest.fixture(scope="module")
def towns():
    """Shuffled rows with text ids, and weights on all 130 of them and on the first 110."""
    rng = np.random.default_rng(7)
    ids = pd.Index([f"t{i:03}" for i in range(130)])
    points = pd.DataFrame(rng.uniform(size=(130, 2)), index=ids)
    data = pd.DataFrame({"id": ids, "a": rng.normal(3, 1, 130), "b": rng.normal(size=130)})
    data["kind"] = rng.choice(["p", "q", "r"], 130)
    data = data.sample(frac=1, random_state=1)

    def weights(rows):
        return [Weights.knn(points.loc[sorted(rows["id"])], k).standardize() for k in (4, 7)]

    w, m = weights(data)
    truth = [1, 1, -1, 0.5, 0.2, 0.4, 0.3, 0.5]
    blank = SARAR("~ center(a) + b + kind", data, lag=w, error=m, unit="id")
    data["y"] = blank.simulate(truth, rng=rng)
    old = data.iloc[:110]
    small = weights(old)
    model = SARAR(FORMULA, old, lag=small[0], error=small[1], durbin=["b"], unit="id")
    return SimpleNamespace(data=data, old=old, large=(w, m), small=small, result=model.fit("ii"))


def dense(weights, rows):
    return [w.subset(rows["id"]).sparse.toarray() for w in weights]


def pieces(towns, rows, weights):
    """Xβ, S and R in the order of `rows`, written out in full."""
    w, m = dense(weights, rows)
    b = rows["b"].to_numpy()
    a = rows["a"] - towns.old["a"].mean()
    x = np.c_[np.ones(len(rows)), a, b, rows["kind"] == "q", rows["kind"] == "r", w @ b]
    theta = towns.result.estimates
    return x @ theta[:6], *reference.filters(theta[6:], [w], [m], len(rows))


def test_names_and_summary(towns):
    result = towns.result
    assert result.names[-3:] == ("W:b", "lag", "error")
    assert "SARAR(1, 1) with Durbin terms" in result.summary()
    assert "row-standardised" in result.summary()


def test_rows_meet_weights_by_id(towns):
    w, m = towns.small
    other = SARAR(FORMULA, towns.old.set_index("id").sort_index(), lag=w, error=m, durbin=["b"])
    result = other.fit("ii")
    assert_allclose(result.estimates, towns.result.estimates, atol=1e-7)
    assert_allclose(result.predict()[towns.old["id"]], towns.result.predict(), atol=1e-6)
    assert result.moran_test(m).statistic == pytest.approx(
        towns.result.moran_test(m).statistic, 1e-4
    )


def test_residuals_and_fitted_values(towns):
    result, y = towns.result, towns.old["y"].to_numpy()
    trend, s, r = pieces(towns, towns.old, towns.small)
    mean, precision = np.linalg.solve(s, trend), s.T @ r.T @ r @ s
    assert result.predict().index.equals(towns.old.index)
    assert_allclose(result.predict(), mean)
    assert_allclose(result.predict(kind="trend"), trend)
    assert_allclose(result.predict(kind="structural"), trend + y - s @ y)
    assert_allclose(result.residuals(), r @ (s @ y - trend))
    assert_allclose(result.residuals("structural"), s @ y - trend)
    assert_allclose(result.residuals("reduced"), y - mean)
    covariance = np.linalg.inv(precision)
    kriged = mean[0] + covariance[0, 1:] @ np.linalg.solve(covariance[1:, 1:], (y - mean)[1:])
    assert result.predict(kind="leave_one_out").iloc[0] == pytest.approx(kriged)


def test_new_units_in_larger_weights(towns):
    result, (w, m) = towns.result, towns.large
    trend, s, r = pieces(towns, towns.data, towns.large)
    mean, covariance = np.linalg.solve(s, trend), np.linalg.inv(s.T @ r.T @ r @ s)
    gap = towns.old["y"].to_numpy() - mean[:110]
    kriged = mean[110:] + covariance[110:, :110] @ np.linalg.solve(covariance[:110, :110], gap)
    everything = towns.data.drop(columns="y")
    new = everything.iloc[110:]
    assert_allclose(result.predict(everything, lag=w), mean)
    assert_allclose(result.predict(new, lag=w, kind="trend"), trend[110:])
    conditional = result.predict(new[::-1], lag=w, error=m, kind="conditional")
    assert conditional.index.equals(new.index[::-1])
    assert_allclose(conditional, kriged[::-1])
    with pytest.raises(InputError, match="also needs error="):
        result.predict(new, lag=w, kind="conditional")
    with pytest.raises(InputError, match="no row for"):
        result.predict(new.iloc[1:], lag=w)
    with pytest.raises(InputError, match="not in the weights"):
        result.predict(new)


def test_new_units_from_arrays_come_after_the_fitted_ones(towns):
    x, y = towns.data[["a", "b"]].to_numpy(), towns.old["y"].to_numpy()
    small, large = dense(towns.small, towns.old)[0], dense(towns.large, towns.data)[0]
    result = SARAR.from_arrays(y, x[:110], lag=small, durbin=True).fit("ml")
    s = np.eye(130) - result.params["lag"] * large
    mean = np.linalg.solve(s, np.c_[x, large @ x] @ result.estimates[:4])
    assert_allclose(result.predict(x, lag=large), mean)
    filled = result.predict(x, lag=large, kind="conditional").to_numpy()
    assert_allclose(filled[:110], y)
    assert_allclose((s.T @ s @ (filled - mean))[110:], 0, atol=1e-12)


def test_changing_one_row_gives_its_unit_impacts(towns):
    result, changed = towns.result, towns.old.copy()
    changed.iloc[5, changed.columns.get_loc("b")] += 1
    change = result.predict(changed) - result.predict()
    impacts = result.unit_impacts().loc[changed["id"].iloc[5], "b"]
    assert impacts["direct"] == pytest.approx(change.iloc[5])
    assert impacts["spill_out"] == pytest.approx(change.sum() - change.iloc[5])


@pytest.mark.parametrize("name", ["lag", "error", "same similar", "two each"])
def test_impacts_and_their_standard_errors(sample, name):
    case = sample(name)
    y, x, lag, error = case.arrays
    own = [case.matrices["ring"], case.matrices["symmetric"]]
    model = SARAR.from_arrays(y, x, lag=lag, error=error, durbin=["x3"], durbin_weights=own)
    result, identity = model.fit("ii"), np.eye(len(y))

    def effects(theta):
        s, r = reference.filters(theta[5:], lag, error, len(y))
        inputs = theta[1] * identity, theta[2] * identity + theta[3] * own[0] + theta[4] * own[1]
        return [np.linalg.solve(s, b) for b in (*inputs, np.linalg.inv(r))]

    def averages(theta):
        return np.concatenate([reference.average_impacts(e) for e in effects(theta)])

    table = result.impacts(innovation=True)
    slopes = reference.jacobian(averages, result.estimates)
    assert table.index.unique("term").tolist() == ["x2", "x3", "innovation"]
    assert_allclose(table["estimate"], averages(result.estimates), atol=1e-12)
    variances = np.diag(slopes @ result.covariance @ slopes.T)
    assert_allclose(table["std_error"], np.sqrt(variances), rtol=1e-6, atol=1e-9)
    units = result.unit_impacts(innovation=True)
    for term, e in zip(["x2", "x3", "innovation"], effects(result.estimates), strict=True):
        d = e.diagonal()
        assert_allclose(units[term], np.c_[d, e.sum(axis=1) - d, e.sum(axis=0) - d], atol=1e-12)


def test_a_model_without_regressors_has_only_the_innovations_impacts(sample):
    result = sample("lag", k=0).model.fit()
    assert result.impacts().empty
    assert result.impacts(innovation=True).shape == (3, 6)
    assert result.unit_impacts(innovation=True).shape == (120, 3)


def test_simulation_inverts_the_model(towns):
    result = towns.result
    trend, s, r = pieces(towns, towns.old, towns.small)
    y = result.simulate(rng=0)
    assert_series_equal(y, result.simulate(rng=0))
    assert_allclose(np.abs(r @ (s @ y - trend)), result.residuals().abs())
    variances = np.linspace(1, 2, 110)
    y = result.model.simulate(result.params, variances=variances, rng=3)
    normal = np.random.default_rng(3).standard_normal(110)
    assert_allclose(r @ (s @ y - trend), np.sqrt(variances) * normal)
    with pytest.raises(InputError, match="sigma2"):
        result.model.simulate(result.params)
    with pytest.raises(ParameterSpaceError):
        result.model.simulate({**result.params, "lag": 1.2, "sigma2": 1})


def test_order_selection(sample):
    case = sample("two lags")
    y, x, lag, _ = case.arrays
    model = SARAR.from_arrays(y, x, lag=lag, error=lag[:1])
    table = model.select_order()
    assert table.index.tolist() == [(p, q) for p in range(3) for q in range(2)]
    theta = model.with_order(1, 1).fit().estimates
    t = reference.notation(theta[3:], y, x, lag[:1], lag[:1])
    spread = np.mean(t.v**2)
    ric = 117 * np.log(spread) + np.log(t.v**2 / spread).sum() + 3 * np.log(120) - 3 + 4 / 115
    rmspe = np.sqrt(np.mean((y - np.linalg.solve(t.s, x @ t.beta)) ** 2))
    assert_allclose(table.loc[(1, 1), ["ric", "rmspe"]].astype(float), [ric, rmspe])
    likelihood = model.select_order("ml")
    nested = likelihood["loglik"].unstack().to_numpy()
    assert (np.diff(nested, axis=0) > 0).all()
    assert (np.diff(nested, axis=1) > 0).all()
    assert likelihood.loc[(1, 0), "aic"] == SARAR.from_arrays(y, x, lag=lag[0]).fit("ml").aic


def test_order_selection_in_parallel_and_with_failures(sample):
    from joblib import parallel_config

    _, x, lag, _ = sample("lag").arrays
    y = np.linalg.solve(np.eye(120) - 1.3 * lag[0], x @ [1, 5, 5] + np.sin(np.arange(120)))
    model = SARAR.from_arrays(y, x, lag=lag)
    with parallel_config("threading"), pytest.warns(ConvergenceWarning, match=r"\(1, 0\)"):
        table = model.select_order("gs2sls", n_jobs=2)
    assert table["ric"].isna().tolist() == [False, True]


@pytest.mark.parametrize("method", METHODS)
def test_results_pickle_and_threads_agree(towns, method):
    model = pickle.loads(pickle.dumps(towns.result.model))
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(model.fit, [method] * 2)
    copy = pickle.loads(pickle.dumps(first))
    assert_frame_equal(copy.impacts(), second.impacts())
    assert_frame_equal(copy.tidy(), towns.result.model.fit(method).tidy())
    assert_series_equal(copy.predict(towns.old), second.predict())


@pytest.mark.parametrize("method", METHODS)
def test_moran_test_finds_an_omitted_process(sample, method):
    case = sample("different", n=300)
    y, x, lag, error = case.arrays
    assert SARAR.from_arrays(y, x, lag=lag).fit(method).moran_test(error[0]).p_value < 0.01
    assert case.model.fit(method).moran_test(case.matrices["ring"]).p_value > 0.01
