import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from reference import probit as reference
from spcore import Probit, Weights
from spcore.exceptions import DataWarning, InputError, TooLargeError


@pytest.mark.parametrize("at", ["average", "mean"])
def test_impacts_and_their_errors_match_equation_20(sample, kind, at):
    w, m = sample.dense()
    fit = sample.model(kind, durbin=["a"], durbin_weights=[sample.error, sample.lag]).fit(draws=40)
    assert fit.names[3:5] == ("W[1]:a", "W[2]:a")
    x = sample.x if at == "average" else np.tile(sample.x.mean(axis=0), (len(w), 1))
    x = np.column_stack([x, m @ x[:, 1], w @ x[:, 1]])
    theta, free = sample.theta(fit.params)

    def effects(t):
        changes = [t[1] * np.eye(len(w)) + t[3] * m + t[4] * w, t[2] * np.eye(len(w))]
        tables = [reference.effect_matrix(t, x, w, m, change) for change in changes]
        parts = [(e.diagonal(), e.sum(1) - e.diagonal(), e.sum(0) - e.diagonal()) for e in tables]
        return np.transpose(parts, (2, 0, 1))

    def averages(t):
        direct, indirect, _ = effects(t).mean(axis=0).T
        return np.column_stack([direct, indirect, direct + indirect])

    table, units = fit.impacts(at=at), fit.unit_impacts(at=at)
    for function, values, errors in [
        (effects, units, fit.unit_impacts(at=at, std_errors=True)),
        (averages, table["estimate"], table["std_error"]),
    ]:
        assert_allclose(np.ravel(values), function(theta).ravel(), atol=1e-12)
        gradient = reference.derivative(function, theta)[..., free]
        variances = (gradient @ fit.covariance * gradient).sum(axis=-1)
        assert_allclose(np.ravel(errors), np.sqrt(variances).ravel(), rtol=1e-6, atol=1e-9)
    assert units.index.tolist() == sample.data["id"].tolist()
    assert units["b"].columns.tolist() == ["direct", "spill_in", "spill_out"]


def test_total_impact_is_the_slope_of_the_mean_prediction(sample):
    fit = sample.model(durbin=True, pairs="correlated").fit(draws=2)
    up, down = (fit.predict(sample.data.assign(b=sample.data["b"] + h)) for h in (1e-5, -1e-5))
    assert (up - down).mean() / 2e-5 == pytest.approx(fit.impacts().loc[("b", "total"), "estimate"])


@pytest.mark.filterwarnings("ignore:The data hardly tell")
def test_predictions_and_residuals(sample, kind):
    fit = sample.model(kind).fit(draws=2)
    _, mean, loading = reference.reduced_form(
        sample.theta(fit.params)[0], sample.x, *sample.dense()
    )
    z = mean / np.linalg.norm(loading, axis=1)
    p, gap = ndtr(z), sample.y - ndtr(z)
    assert fit.predict().index.equals(sample.data.index)
    assert_allclose(fit.predict(), p)
    assert_allclose(fit.predict(kind="latent"), mean)
    assert_allclose(fit.residuals(), gap)
    assert_allclose(fit.residuals("pearson"), gap / np.sqrt(p * (1 - p)))
    assert_allclose(fit.residuals("generalized"), gap * reference.density(z) / (p * (1 - p)))


def test_new_regressors_meet_the_units_by_id(sample):
    fit = sample.model(durbin=True).fit(draws=2)
    new = sample.data.drop(columns="y").sample(frac=1, random_state=0)
    pd.testing.assert_series_equal(fit.predict(new), fit.predict()[new.index])
    with pytest.raises(InputError, match="has 240 rows"):
        fit.predict(new.iloc[1:])
    with pytest.raises(InputError, match="more than once"):
        fit.predict(new.assign(id="u0001"))


def test_without_ids_a_reset_index_goes_by_position(sample):
    data = sample.data.set_axis(np.random.default_rng(0).permutation(len(sample.y)))
    with pytest.warns(DataWarning, match="by position"):
        fit = Probit("y ~ a + b", data, lag=sample.dense()[0]).fit(draws=2)
    assert_allclose(fit.predict(data.reset_index(drop=True)), fit.predict())
    assert_allclose(fit.predict(data[::-1]), fit.predict()[::-1])


def test_arrays_give_the_same_fit(sample):
    options = {"durbin": True, "durbin_weights": sample.dense()[1].T, "pairs": "consecutive"}
    fit = Probit("y ~ a + b", sample.data, lag=sample.dense()[0], **options).fit(draws=2)
    plain = Probit.from_arrays(sample.y, sample.x, lag=sample.dense()[0], **options).fit(draws=2)
    assert_allclose(plain.params, fit.params, atol=1e-9)
    doubled = sample.data.assign(a=2 * sample.data["a"])
    assert_allclose(plain.predict(sample.x * [1, 2, 1]), fit.predict(doubled), atol=1e-9)
    with pytest.raises(InputError, match="shape"):
        plain.predict(sample.x[1:])


def test_simulated_responses_have_the_models_joint_probabilities(make_sample):
    sample, theta = make_sample(21), np.array([0.2, 1, -0.7, 0.5, 0.6])
    model, rng = sample.model("lag+error", pairs="correlated"), np.random.default_rng(0)
    draws = np.array([model.simulate(theta, rng=rng) for _ in range(2000)])
    pairs = sample.positions(model)
    joint, single = reference.log_probabilities(theta, sample.x, *sample.dense(), pairs)
    assert_allclose(draws.mean(axis=0), np.exp(single[1]), atol=0.04)
    assert_allclose(draws[:, pairs].prod(axis=-1).mean(axis=0), np.exp(joint[1, 1]), atol=0.04)


@pytest.mark.parametrize(
    "recode",
    [
        lambda y: y.astype(bool),
        lambda y: y.astype("boolean"),
        lambda y: y.map({0: "closed", 1: "open"}),
        lambda y: pd.Categorical(y.map({0: "shut", 1: "open"}), categories=["shut", "open"]),
    ],
)
def test_booleans_and_two_categories_are_responses(sample, recode):
    fit = sample.model(data=sample.data.assign(y=recode(sample.data["y"]))).fit(draws=2)
    assert_array_equal(fit.params, sample.model().fit(draws=2).params)


def test_bad_models_are_refused(sample):
    data, w = sample.data, sample.lag
    for formula, options, message in [
        ("east ~ a", {"lag": w}, "must be binary"),
        ("id ~ a", {"lag": w}, "two categories"),
        ("y ~ a", {}, "needs weights"),
        ("y ~ 0", {"lag": w}, "at least one regressor"),
        ("y ~ a", {"lag": [w, w]}, "one lag matrix"),
        ("y ~ a + I(2 * a)", {"lag": w}, "collinear"),
        ("y ~ a", {"lag": w, "durbin_weights": w}, "durbin="),
        ("y ~ a", {"lag": w, "pairs": "consecutive", "match_at": 0.2}, "match_at applies"),
        ("y ~ a", {"lag": w, "match_at": {"error": 0.2}}, "match_at lacks 'lag'"),
    ]:
        with pytest.raises(InputError, match=message):
            Probit(formula, data, unit="id", **options)
    with pytest.raises(InputError, match="only one value"):
        sample.model(data=data.assign(y=1)).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "robust"}, "cov_type must be one of"),
        ({"cov_type": "conley"}, "needs coords"),
        ({"cov_type": "conley", "coords": np.ones((241, 3))}, "shape"),
        ({"cov_type": "conley", "coords": np.ones((241, 2)), "cutoff": 0}, "positive distance"),
        ({"cov_type": "conley", "coords": np.ones((241, 2))}, "share their coordinates"),
        ({"cutoff": 1}, "only to cov_type='conley'"),
        ({"draws": 1}, "at least 2"),
        ({"starts": []}, "empty"),
    ],
)
def test_bad_options_are_refused(sample, options, message):
    with pytest.raises(InputError, match=message):
        sample.model().fit(**options)


def test_a_job_beyond_memory_is_refused(sample, monkeypatch):
    model = sample.model()
    monkeypatch.setenv("SPCORE_MEMORY_GB", "0.0001")
    with pytest.raises(TooLargeError, match="latent covariance"):
        model.fit()


def test_islands_are_ordinary_probit_units(sample):
    w = sample.dense()[0]
    w[:5] = w[:, :5] = 0
    fit = Probit.from_arrays(sample.y, sample.x, lag=Weights(w).standardize()).fit(draws=2)
    assert_allclose(fit.predict()[:5], ndtr(sample.x[:5] @ fit.estimates[:3]))
    assert set(range(5)) <= set(fit.model.unpaired)


def test_summary_and_pickle(sample):
    fit = sample.model("lag+error").fit(cov_type="latent_bootstrap", draws=5)
    text = " ".join(str(fit.summary()).split())
    for phrase in ("SARAR probit", "row-standardised", "matched (optimal)", "5 refits"):
        assert phrase in text
    assert fit.aic is None
    restored = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(restored.impacts(), fit.impacts())
    assert_array_equal(restored.simulate(rng=1), fit.simulate(rng=1))


def test_concurrent_fits_agree_with_a_serial_one(sample):
    model = sample.model()
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(lambda _: model.fit(draws=80), range(3)))
    for fit in fits:
        assert_array_equal(fit.tidy(), sample.model().fit(draws=80).tidy())


def test_new_columns_of_any_table_go_by_their_names(sample):
    x = sample.data[["a", "b"]]
    fit = Probit.from_arrays(sample.y, x, lag=sample.dense()[0]).fit(cov_type="none")
    swapped = pytest.importorskip("polars").DataFrame({name: x[name].to_numpy() for name in "ba"})
    assert_allclose(fit.predict(swapped), fit.predict())


def test_a_model_without_a_response_simulates(sample):
    model, theta = sample.model(formula="~ a + b"), [0.2, 1, -0.7, 0.4]
    pd.testing.assert_series_equal(
        model.simulate(theta, rng=1), sample.model().simulate(theta, rng=1)
    )
    assert_array_equal(
        model.simulate_estimates(theta, 3, rng=1).values,
        sample.model().simulate_estimates(theta, 3, rng=1).values,
    )
    with pytest.raises(InputError, match="can only simulate"):
        model.loglik(theta)
