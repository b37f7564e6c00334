"""Effects, predictions, impacts, simulation and profiles."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

import spcore as sp
from spcore.exceptions import InputError
from spcore.inference import numerical_jacobian


@pytest.fixture(scope="module")
def fitted(make_panel):
    panel = make_panel(1, ma=1)
    return panel, panel.model().fit()


def stacked(panel, series):
    """A Series by row as a vector in the reference's order."""
    return series.sort_index().to_numpy().reshape(panel.y.shape).T.ravel()


def test_effects_are_those_of_the_paper(fitted):
    panel, result = fitted
    free, n = panel.dense.fixed_effects(result.estimates), len(panel.ids)
    assert_allclose(result.unit_effects.estimate[panel.ids], free[:n], atol=1e-9)
    assert_allclose(result.time_effects.estimate, np.r_[-free[n:].sum(), free[n:]], atol=1e-9)
    assert result.time_effects.index.tolist() == list(range(2000, 2005))


def test_one_way_models_have_one_table_of_effects(make_panel):
    panel = make_panel(1, effects="time")
    result = panel.model().fit()
    assert result.unit_effects is None
    assert_allclose(result.time_effects.estimate, panel.dense.fixed_effects(result.estimates))
    assert panel.model(effects="unit").fit().time_effects is None


def test_missing_responses_are_predicted_by_the_conditional_mean(fitted):
    panel, result = fitted
    dense, theta = panel.dense, result.estimates
    at, seen = dense.pieces(theta[2:-1]), dense.seen
    trend = dense.X @ theta[:2] + dense.D @ dense.fixed_effects(theta)
    mean = at.a_inv @ trend
    upsilon = np.kron(np.eye(5, 6, 1) + theta[4] * np.eye(5, 6), np.eye(24))
    root = at.a_inv @ np.linalg.solve(np.eye(120) - theta[3] * dense.M[0], upsilon)
    omega = root @ root.T
    expected = mean + omega[:, seen] @ np.linalg.solve(omega[seen][:, seen], dense.sy - mean[seen])
    assert_allclose(stacked(panel, result.predict(kind="completed")), expected, atol=1e-9)
    assert_allclose(stacked(panel, result.predict()), mean, atol=1e-9)
    assert_allclose(stacked(panel, result.predict(kind="trend")), trend, atol=1e-9)
    assert result.pseudo_r2 == pytest.approx(np.corrcoef(dense.sy, mean[seen])[0, 1] ** 2)

    structural = expected - theta[2] * dense.W[0] @ expected - trend
    assert_allclose(
        stacked(panel, result.residuals("structural"))[seen], structural[seen], atol=1e-9
    )
    gaps = panel.frame[panel.frame.y.isna()]
    table = result.predict_missing()
    assert table.index.tolist() == list(zip(gaps.unit, gaps.year, strict=True))
    assert_allclose(table.estimate, result.predict(kind="completed")[gaps.index])
    assert_allclose(result.residuals("reduced"), panel.frame.y - result.predict())


def test_innovations_of_a_complete_panel_give_the_variance(make_panel):
    result = make_panel(1, missing=0, ma=1).model().fit()
    assert (result.residuals() ** 2).sum() / (23 * 4) == pytest.approx(result.params["sigma2"])


def test_prediction_from_new_regressors_follows_their_rows(make_panel):
    panel = make_panel(2, changing=False)
    result = panel.model(durbin=True).fit()
    raised = panel.frame.assign(x1=panel.frame.x1 + 1).sort_index()
    change = result.predict(raised) - result.predict()
    assert result.predict(raised).index.equals(raised.index)
    assert_allclose(change, result.impacts().estimate["x1", "total"])
    arrays = panel.array_model(durbin=True).fit()
    assert_allclose(
        arrays.predict(panel.x + np.array([1, 0])).ravel(), result.predict(raised), atol=1e-6
    )
    with pytest.raises(InputError, match="row for each fitted unit and period"):
        result.predict(raised.iloc[1:])
    with pytest.raises(InputError, match="shape"):
        arrays.predict(panel.x[:, :2])


@pytest.mark.parametrize(
    ("design", "absent"),
    [
        ({}, False),
        ({"changing": False, "standardized": False}, False),
        ({"changing": False}, True),
        ({"form": "exponential", "lags": 2}, True),
        ({"form": "exponential", "changing": False, "standardized": False}, False),
    ],
)
def test_impacts_match_dense_multipliers(make_panel, design, absent):
    panel = make_panel(3, missing=0.1, **design)
    present = np.ones(panel.y.shape, bool)
    present[:3, 1] = not absent
    frame = panel.frame.drop(np.flatnonzero(~present))
    options = {"durbin": ["x1"], "durbin_weights": panel.error, "error": None, "absent": "unlink"}
    result = panel.model(frame, **options).fit()

    def by_cell(theta):
        values = np.full((*present.shape, 3), np.nan)
        for t, here in enumerate(present.T):
            among, identity = np.ix_(here, here), np.eye(here.sum())
            lag = sum(c * w[t][among] for c, w in zip(theta[3:-1], panel.w, strict=True))
            inverse = expm(-lag) if "form" in design else np.linalg.inv(identity - lag)
            matrix = inverse @ (theta[0] * identity + theta[2] * panel.m[0][t][among])
            own = matrix.diagonal()
            values[here, t] = np.transpose(
                [own, matrix.sum(axis=1) - own, matrix.sum(axis=0) - own]
            )
        return values

    def averages(theta):
        direct, indirect, _ = np.nanmean(by_cell(theta), axis=(0, 1))
        return np.array([direct, indirect, direct + indirect])

    table, slopes = result.impacts().loc["x1"], numerical_jacobian(averages, result.estimates)
    assert_allclose(table.estimate, averages(result.estimates), atol=1e-10)
    assert_allclose(
        table.std_error**2, (slopes @ result.covariance @ slopes.T).diagonal(), rtol=1e-6
    )
    by_unit = np.nanmean(by_cell(result.estimates), axis=1)
    assert_allclose(result.unit_impacts()["x1"].loc[panel.ids], by_unit, atol=1e-10)


def test_invariant_regressors_are_the_slopes_of_the_effects(make_panel):
    panel = make_panel(4)
    rng = np.random.default_rng(0)
    size = pd.Series(1e9 * rng.normal(3, 1, 24), panel.ids)
    policy = pd.Series([0.0, 0, 1, 1, 1], range(2000, 2005))
    frame = panel.frame.assign(size=panel.frame.unit.map(size), policy=panel.frame.year.map(policy))
    formula = "y ~ policy + x1 + size + x2"
    with pytest.raises(InputError, match=r"absorb 'policy', 'size'.*orthogonal"):
        panel.model(frame, formula)
    plain, result = panel.model().fit(), panel.model(frame, formula, constraint="orthogonal").fit()
    common = list(plain.names)
    assert_allclose(result.params[common], plain.params, atol=1e-9)
    assert_allclose(result.cov.loc[common, common], plain.cov, atol=1e-8)
    for name, values, kind in (("size", size, "unit_effects"), ("policy", policy, "time_effects")):
        before, after = (getattr(fit, kind).estimate[values.index] for fit in (plain, result))
        assert result.params[name] == pytest.approx(np.polyfit(values, before, 1)[0])
        assert np.corrcoef(values, after)[0, 1] == pytest.approx(0, abs=1e-9)
    assert result.time_effects.estimate.sum() == pytest.approx(0, abs=1e-12)
    effects = frame.unit.map(result.unit_effects.estimate) + frame.year.map(
        result.time_effects.estimate
    )
    regressors = ["policy", "x1", "size", "x2"]
    assert_allclose(
        frame[regressors] @ result.params[regressors] + effects, plain.predict(kind="trend")
    )


def test_simulation_has_the_mean_and_covariance_of_the_model(fitted):
    panel, result = fitted
    model, rng = result.model, np.random.default_rng(0)
    effects = {
        "unit_effects": result.unit_effects.estimate[::-1],
        "time_effects": result.time_effects.estimate.to_dict(),
    }
    silent = model.simulate({**result.params, "sigma2": 0}, **effects, complete=True)
    assert_allclose(silent, result.predict())
    assert_allclose(model.simulate(result.params, **effects, rng=3), result.simulate(rng=3))
    assert result.simulate().isna().equals(panel.frame.y.isna())

    at = panel.dense.pieces(result.estimates[2:-1])
    noise = np.array([stacked(panel, result.simulate(rng=rng) - silent) for _ in range(150)])
    white = noise[:, panel.dense.seen] @ at.half / np.sqrt(result.params["sigma2"])
    assert white.var() == pytest.approx(1, abs=0.035)
    # Wrong coefficients would leave correlation along the directions of the scores.
    for h in at.h:
        forms = ((white @ h) * white).sum(axis=1)
        assert abs(forms.mean() - h.trace()) < 3.5 * forms.std() / np.sqrt(len(forms))


def test_profile_peaks_at_the_estimate(make_panel):
    panel = make_panel(5)
    result = panel.model().fit("qml")
    curve = result.profile("lag", [result.params["lag"], 0.0, 1.5])
    assert curve.iloc[0] == pytest.approx(result.loglik)
    restricted = panel.model(lag=None).fit("qml")
    assert curve.iloc[1] == pytest.approx(restricted.loglik)
    assert np.isnan(curve.iloc[2])
    assert result.lr_test(restricted).df == 1
    with pytest.raises(InputError, match="maximises no function"):
        panel.model().fit().profile("lag")
    adjusted = make_panel(5, changing=False, errors=0).model().fit()
    assert adjusted.profile("lag").idxmax() == pytest.approx(adjusted.params["lag"])


def test_results_pickle_and_describe_the_fit(fitted):
    _, result = fitted
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary()
    assert_allclose(copy.model.fit().estimates, result.estimates)
    for text in ("unit and time effects", "Missing responses", "changing by period, row-stand"):
        assert text in result.summary()


def test_concurrent_fits_agree(make_panel):
    model = make_panel(6, n=50, ma=1).model()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: model.fit(), range(3)))
    for result in results[1:]:
        assert_allclose(result.covariance, results[0].covariance, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The residuals")
def test_produc_matches_published_estimates(data_dir):
    folder = data_dir / "produc"
    data, w = (
        pd.read_csv(folder / "produc.csv"),
        sp.Weights.from_edges(pd.read_csv(folder / "usaww.csv")),
    )
    published = pd.read_csv(folder / "published_estimates.csv")

    def fit(**options):
        formula = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
        return sp.Panel(formula, data, unit="state", time="year", **options).fit()

    for name, label in (("lag", "sar_fe"), ("error", "sem_fe")):
        expected = np.roll(published.estimate[published.model == label], -1)
        assert_allclose(fit(effects="unit", **{name: w}).estimates[:-1], expected, atol=1e-6)
    table = fit(lag=w, error=w).tidy().loc[["lag", "error", "np.log(emp)"]]
    assert_allclose(table.estimate, [0.0270, 0.4068, 0.7555], atol=5e-5)
    # From the dense reference.
    assert_allclose(table.std_error, [0.052783, 0.082537, 0.029814], atol=1e-6)


def test_the_structural_prediction_lags_the_completed_response(fitted):
    panel, result = fitted
    completed, trend = (stacked(panel, result.predict(kind=k)) for k in ("completed", "trend"))
    expected = trend + result.params["lag"] * panel.dense.W[0] @ completed
    assert_allclose(stacked(panel, result.predict(kind="structural")), expected, atol=1e-10)
    with pytest.raises(InputError, match="omit data"):
        result.predict(panel.frame, kind="structural")


def test_a_profile_moves_the_other_coefficients_into_their_space(make_panel):
    panel = make_panel(5, lags=2, errors=0, changing=False, missing=0, effects="unit")
    result = panel.model().fit("qml")

    def loglik(other):
        delta = np.array([0.97, other])
        return panel.dense.loglik(panel.dense.concentrate(delta, panel.dense.pieces(delta), False))

    assert 0.97 + result.params["lag[2]"] > 1
    best = minimize_scalar(lambda other: -loglik(other), bounds=(-0.6, 0.029), method="bounded")
    assert result.profile(values=[0.97]).iloc[0] == pytest.approx(-best.fun, abs=1e-5)
