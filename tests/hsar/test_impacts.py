import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from reference import hsar as reference
from spcore import HSAR
from spcore.exceptions import InputError, ParameterSpaceError
from spcore.hsar import expansions


@pytest.fixture(scope="module")
def matrices(sample, dynamic):
    """S, the lag matrices, and the loading of the regressor a."""
    p = {name: np.diag(values) for name, values in dynamic.unit_params.loc[sample.ids].items()}
    lags = [p["time_lag[1]"] + p["space_time_lag"] @ sample.w, p["time_lag[2]"]]
    return np.eye(8) - p["lag"] @ sample.w, lags, p["a"] + p["W:a"] @ sample.m


def by_unit(matrix):
    direct = matrix.diagonal()
    return np.column_stack([direct, matrix.sum(axis=1) - direct, matrix.sum(axis=0) - direct])


@pytest.mark.parametrize("cumulative", [False, True])
def test_unit_effects_by_horizon(sample, dynamic, matrices, cumulative, monkeypatch):
    monkeypatch.setattr(expansions, "_PROBES", 3)
    table = dynamic.unit_impacts([0, 4], cumulative=cumulative).loc[sample.ids, "a"]
    for h in (0, 4):
        steps = range(h + 1) if cumulative else [h]
        expected = sum(reference.partial_effects(*matrices, step) for step in steps)
        assert_allclose(table.xs(h, level="horizon", axis=1), by_unit(expected), atol=1e-12)
    long = dynamic.impacts([0, 4], cumulative=cumulative, by="id", draws=0)["estimate"]
    assert_allclose(long.xs("a", level="term").loc[sample.ids], table.to_numpy().ravel())


def test_effects_across_components_that_share_impulses(new_sample):
    w = linalg.block_diag(new_sample(n=5).w, new_sample(n=7).w)
    sample = new_sample(n=12, w=w)
    fit = sample.model(time_lags=1).fit()
    p = {name: np.diag(values) for name, values in fit.unit_params.loc[sample.ids].items()}
    expected = reference.partial_effects(np.eye(12) - p["lag"] @ w, [p["time_lag"]], p["b"], 2)
    assert_allclose(fit.unit_impacts([2]).loc[sample.ids, "b"], by_unit(expected), atol=1e-12)


def test_average_effects_now_and_in_the_long_run(paper, matrices):
    s, lags, loading = matrices
    for long_run, matrix in ((False, s), (True, s - sum(lags))):
        direct, indirect, _ = by_unit(np.linalg.solve(matrix, loading)).mean(axis=0)
        table = paper.impacts(long_run=long_run, draws=0)
        assert table.index.names == ["term", "effect"]
        assert table.index.unique("term").tolist() == ["a", "b"]
        assert_allclose(table.loc["a", "estimate"], [direct, indirect, direct + indirect])
    assert_allclose(paper.impacts([300], cumulative=True, draws=0)["estimate"], table["estimate"])


@pytest.mark.parametrize("leave_out", [None, 4])
def test_region_effects_are_e63_to_e66(sample, paper, matrices, leave_out):
    kept = np.arange(8) != leave_out
    exclude = pd.Series(~kept, index=sample.ids)
    table = paper.impacts(3, by="zone", per="pair", exclude=exclude, draws=0)["estimate"]
    matrix = reference.partial_effects(*matrices, 3)[np.ix_(kept, kept)]
    for zone in range(3):
        for name, value in reference.region_effects(matrix, np.arange(8)[kept] % 3 == zone).items():
            assert table[zone, "a", name, 3] == pytest.approx(value)


def test_group_effects_per_unit_add_up(dynamic):
    table = dynamic.impacts(by="zone", draws=0)["estimate"].unstack("effect")
    assert_allclose(table["direct"] + table["within"] + table["spill_in"], table["total"])


def test_draws_have_the_joint_sandwich_covariance(sample):
    fit = sample.model().fit()
    theta, data = fit.unit_params.loc[sample.ids].to_numpy(), (sample.y, sample.x, [sample.w])

    def total(theta):
        s = reference.spatial_filter(theta[:, 3:4], [sample.w])
        return np.linalg.solve(s, theta[:, 1]).mean()

    steps = 1e-30j * np.eye(40).reshape(40, 8, 5)
    gradient = np.array([total(theta + step).imag / 1e-30 for step in steps])
    error = np.sqrt(gradient @ reference.covariance(theta, *data, "sandwich") @ gradient)
    row = fit.impacts(draws=1000).loc[("a", "total")]
    assert row["std_error"] == pytest.approx(error, rel=0.07)
    assert row["conf_high"] - row["conf_low"] == pytest.approx(3.92 * error, rel=0.1)
    pd.testing.assert_frame_equal(fit.impacts(draws=5), fit.impacts(draws=5))


def test_impulse_responses(sample, dynamic, matrices):
    table = dynamic.impulse_response("u5", 3, draws=20)
    shock = np.eye(8)[5] * dynamic.unit_params.loc["u5", "sigma2"] ** 0.5
    expected = np.column_stack(
        [reference.partial_effects(*matrices[:2], shock, h) for h in range(4)]
    )
    assert_allclose(table["estimate"].unstack().loc[sample.ids], expected, atol=1e-12)
    assert table["estimate"].between(table["conf_low"], table["conf_high"]).all()


def test_spectral_radius(new_sample, dynamic, matrices, monkeypatch):
    radius = np.abs(np.linalg.eigvals(reference.companion(*matrices[:2]))).max()
    assert dynamic.stability().spectral_radius == pytest.approx(radius)
    large = new_sample(n=60).model(time_lags=[1, 3]).fit()
    dense = large.stability().spectral_radius
    monkeypatch.setattr("spcore.linalg.eigenvalues._DENSE_ORDER", 0)
    monkeypatch.setattr("spcore.linalg.eigenvalues._LAST_RESORT_ORDER", 0)
    assert large.stability().spectral_radius == pytest.approx(dense)


def test_an_explosive_fit_has_no_long_run(sample):
    params = {"Intercept": 0, "a": 1, "b": 1, "lag": 0.3, "time_lag": 0.73, "sigma2": 1}
    data = sample.data.assign(y=sample.model(time_lags=1).simulate(params, rng=0))
    fit = sample.model(data=data, time_lags=1).fit()
    assert not fit.stability()
    with pytest.raises(InputError, match="not stable"):
        fit.impacts(long_run=True)


def test_fitted_values_and_residuals(sample, dynamic, matrices):
    errors = sample.grid(dynamic.residuals())
    assert dynamic.predict().index.equals(sample.data.index)
    assert np.isnan(errors[:, :2]).all()
    assert_allclose(
        (errors[:, 2:] ** 2).mean(axis=1), dynamic.unit_params.loc[sample.ids, "sigma2"]
    )
    reduced = sample.grid(dynamic.residuals("reduced"))[:, 2:]
    assert_allclose(matrices[0] @ reduced, errors[:, 2:], atol=1e-10)
    late = sample.data.query("t >= 100")
    predicted = dynamic.predict(late, kind="structural").dropna()
    assert len(predicted) == 8 * 18
    assert_allclose(predicted, dynamic.predict(kind="structural")[predicted.index])


def test_a_static_prediction_needs_no_response(sample):
    fit = sample.model("np.arcsinh(y) ~ center(a)").fit()
    new = sample.data.query("t == 7")
    assert_allclose(fit.predict(new.drop(columns="y")), fit.predict()[new.index])
    assert_allclose(fit.predict(new, kind="structural"), fit.predict(kind="structural")[new.index])


def test_forecasts_iterate_the_system(sample, dynamic, matrices):
    s, lags, loading = matrices
    future = sample.data.query("t < 3").drop(columns="y").assign(t=lambda d: d.t + 120)
    table = dynamic.forecast(future, draws=400)
    p, path = dynamic.unit_params.loc[sample.ids], list(sample.y.T)
    for t in range(3):
        inputs = p["Intercept"] + loading @ sample.x[:, t, 1] + p["b"] * sample.x[:, t, 2]
        path.append(np.linalg.solve(s, inputs + lags[0] @ path[-1] + lags[1] @ path[-2]))
    assert_allclose(table["estimate"].unstack().loc[sample.ids].T, path[-3:])
    shocks_only = np.sqrt(np.linalg.inv(s) ** 2 @ p["sigma2"])
    ratio = table["std_error"].unstack().loc[sample.ids, 120] / shocks_only
    assert 1 < ratio.mean() < 1.1
    with pytest.raises(InputError, match="right after 119"):
        dynamic.forecast(future.assign(t=future.t + 1))


def test_forecast_by_steps_and_from_arrays(sample):
    by_table = sample.model("y ~ 1", time_lags=1).fit(bounds=(-2, 2)).forecast(steps=2, draws=0)
    fit = HSAR.from_arrays(sample.y, sample.x[..., :1], lag=sample.w, time_lags=1).fit(
        bounds=(-2, 2)
    )
    by_array = fit.forecast(np.ones((8, 2, 1)), draws=0)
    assert_allclose(by_table.loc[sample.ids, "estimate"], by_array["estimate"], rtol=1e-6)
    assert_allclose(fit.predict((sample.y, sample.x[..., :1])), fit.predict())


def test_simulation_obeys_the_model(sample, dynamic):
    silent = dynamic.unit_params.assign(sigma2=0.0)[::-1]
    data = sample.data.assign(y=dynamic.model.simulate(silent))
    assert_allclose(dynamic.predict(data, kind="structural").dropna(), data.query("t >= 2").y)
    assert data.query("t < 2").y.equals(sample.data.query("t < 2").y)
    drawn = sample.data.assign(y=dynamic.simulate(rng=1))
    assert_allclose(drawn.y, dynamic.model.simulate(dynamic.unit_params, rng=1))
    errors = sample.grid(drawn.y - dynamic.predict(drawn, kind="structural"))[:, 2:]
    ratios = errors.var(axis=1) / dynamic.unit_params.loc[sample.ids, "sigma2"]
    assert ratios.mean() == pytest.approx(1, abs=0.15)
    with pytest.raises(ParameterSpaceError):
        dynamic.model.simulate(silent.assign(lag=1.2))
