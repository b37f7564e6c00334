"""Marginal effects against differences of dense predictions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from reference import hsar as reference
from spcore import HSAR
from spcore.exceptions import DataWarning, InputError

FORMULA = "y ~ a + I(a**2) + np.log(p) + g + a:g + on"
COLUMNS = {
    "a": lambda v: v["a"],
    "I(a**2)": lambda v: v["a"] ** 2,
    "np.log(p)": lambda v: np.log(v["p"]),
    "g[T.q]": lambda v: v["g"] == "q",
    "g[T.r]": lambda v: v["g"] == "r",
    "a:g[T.q]": lambda v: v["a"] * (v["g"] == "q"),
    "a:g[T.r]": lambda v: v["a"] * (v["g"] == "r"),
    "on": lambda v: v["on"],
}
STEP = 1e-5


@pytest.fixture(scope="module")
def values(sample):
    rng, shape = np.random.default_rng(1), sample.y.shape
    return {
        "a": sample.x[..., 1],
        "p": np.exp(sample.x[..., 2] / 2),
        "g": rng.choice(list("pqr"), shape),
        "on": rng.random(shape) < 0.4,
    }


@pytest.fixture(scope="module")
def data(sample, values):
    return sample.data.assign(**{k: v.ravel()[sample.data.index] for k, v in values.items()})


@pytest.fixture(scope="module")
def fit(sample, data):
    options = {"durbin": ["a", "I(a**2)", "on"], "durbin_weights": sample.weights(sample.m)}
    return sample.model(FORMULA, data, time_lags=2, space_time_lags=1, **options).fit(
        mean_group="paper"
    )


def predictor(sample, fit, horizon=0, long_run=False):
    """The part of y, `horizon` periods later, that is due to each fitted period's variables."""
    p = {name.replace(" ", ""): v.to_numpy() for name, v in fit.unit_params.loc[sample.ids].items()}
    s = np.eye(8) - p["lag"][:, None] * sample.w
    lags = [np.diag(p["time_lag[1]"]) + p["space_time_lag"][:, None] * sample.w]
    lags.append(np.diag(p["time_lag[2]"]))

    def predict(v):
        inputs = sum(
            (np.diag(p[name]) + np.diag(p.get(f"W:{name}", np.zeros(8))) @ sample.m) @ column(v)
            for name, column in COLUMNS.items()
        )[:, 2:]
        if long_run:
            return np.linalg.solve(s - sum(lags), inputs)
        return reference.partial_effects(s, lags, inputs, horizon)

    return predict


def differences(predict, values, name, low, high, scale=1.0, moved=True):
    """Direct, indirect and total effects in each cell, as (effects, units, periods)."""

    def change(units):
        ends = (np.where(units[:, None], end, values[name]) for end in (high, low))
        return np.subtract(*(predict(values | {name: end}) for end in ends)) / scale

    direct = np.array([change(np.arange(8) == i)[i] for i in range(8)])
    total = change(np.broadcast_to(moved, 8))
    return np.array([direct, total - direct, total])


def slopes(predict, values, name, **options):
    x = values[name]
    return differences(predict, values, name, x - STEP, x + STEP, 2 * STEP, **options)


def all_effects(predict, values):
    return {
        "a": slopes(predict, values, "a"),
        "p": slopes(predict, values, "p"),
        "g[T.q]": differences(predict, values, "g", "p", "q"),
        "g[T.r]": differences(predict, values, "g", "p", "r"),
        "on": differences(predict, values, "on", False, True),
    }


@pytest.mark.parametrize("at", [None, {"a": 0.7, "g": "r"}])
@pytest.mark.parametrize("long_run", [False, True])
def test_every_kind_of_term(sample, fit, values, at, long_run):
    held = values | {name: np.full(sample.y.shape, value) for name, value in (at or {}).items()}
    expected = all_effects(predictor(sample, fit, long_run=long_run), held)
    table = fit.marginal_effects(at=at, long_run=long_run, draws=0)["estimate"]
    assert table.index.names == ["variable", "effect"]
    assert set(table.index.unique("variable")) == set(expected)
    for label, cells in expected.items():
        assert_allclose(table[label], cells.mean(axis=(1, 2)), atol=1e-8)


@pytest.mark.parametrize("column", ["zone", "g", "late", "t"])
def test_groups_may_change_over_time(sample, data, fit, values, column):
    labels = data.assign(late=data.t > 80)[column]
    grid = sample.grid(labels)[:, 2:]
    by_horizon = [slopes(predictor(sample, fit, h), values, "a") for h in range(3)]
    for by in (labels, labels.to_numpy(), *([column] if column in data else [])):
        table = fit.marginal_effects("a", by=by, horizons=[2], cumulative=True, draws=0)
        expected = [sum(by_horizon)[:, grid == group].mean(axis=1) for group in np.unique(grid)]
        assert table.index.unique(0).tolist() == np.unique(grid).tolist()
        assert_allclose(table["estimate"], np.ravel(expected), atol=1e-8)


def test_excluded_units_neither_move_nor_count(sample, fit, values):
    kept = np.arange(8) % 4 > 0
    table = fit.marginal_effects("a", exclude=pd.Series(~kept, sample.ids), draws=0)
    cells = slopes(predictor(sample, fit), values, "a", moved=kept)
    assert_allclose(table["estimate"], cells[:, kept].mean(axis=(1, 2)), atol=1e-8)


def test_a_spline(sample, values):
    formula = "y ~ bs(a, knots=[0], lower_bound=-5, upper_bound=5)"
    fit = sample.model(formula).fit(bounds=(None, None))
    p = fit.unit_params.loc[sample.ids].to_numpy()
    curves = [BSpline([-5] * 4 + [0] + [5] * 4, [0, *row[1:5]], 3) for row in p]

    def predict(v):
        inputs = [curve(row) for curve, row in zip(curves, v["a"], strict=True)]
        return np.linalg.solve(np.eye(8) - p[:, 5:6] * sample.w, inputs)

    expected = slopes(predict, values, "a").mean(axis=(1, 2))
    assert_allclose(fit.marginal_effects(draws=0)["estimate"], expected, atol=1e-7)


def test_errors_follow_the_gradient_of_the_dense_effects(sample):
    fit, a = sample.model("y ~ a + I(a**2)").fit(), sample.x[..., 1]
    theta = fit.unit_params.loc[sample.ids].to_numpy()

    def effects(theta):
        s = np.eye(8) - theta[:, 3:4] * sample.w

        def predict(v):
            return np.linalg.solve(s, theta[:, 1:2] * v["a"] + theta[:, 2:3] * v["a"] ** 2)

        return slopes(predict, {"a": np.ones((8, 1))}, "a").mean(axis=(1, 2))

    steps = 1e-3 * np.eye(40).reshape(40, 8, 5)
    gradient = np.array([effects(theta + step) - effects(theta - step) for step in steps]) / 2e-3
    x = np.stack([a**0, a, a**2], axis=2)
    covariance = reference.covariance(theta, sample.y, x, [sample.w], "sandwich")
    errors = fit.marginal_effects(at={"a": 1}, draws=1500)["std_error"]
    expected = np.sqrt(np.diag(gradient.T @ covariance @ gradient))
    assert_allclose(errors, expected, rtol=0.08)
    assert_allclose(fit.marginal_effects(at={"a": 1})["std_error"], expected, rtol=1e-4)


@pytest.mark.parametrize("when", [{}, {"long_run": True}, {"horizons": [1, 3], "cumulative": True}])
def test_the_delta_method_with_groups_durbin_terms_and_time_lags(sample, data, when):
    """The variance is the sum of the squared changes that each period's influence makes."""
    options = {"durbin": ["a"], "durbin_weights": sample.weights(sample.m), "space_time_lags": 1}
    short = data[data.t < 30]
    fit = sample.model("y ~ a * b", short, time_lags=1, **options).fit(
        bounds=(-2, 2), mean_group="paper"
    )
    asked = {
        "by": short.g,
        "exclude": pd.Series(np.arange(8) == 2, sample.ids),
        **when,
    }

    def effects(change):
        solution = replace(fit.solution, coefficients=fit.solution.coefficients + 1e-6 * change)
        return replace(fit, solution=solution).marginal_effects(**asked, draws=0).estimate * 1e6

    changes = np.array(
        [effects(one) for one in fit.unit_covariance.influence[:, :-1].transpose(2, 0, 1)]
    )
    expected = np.linalg.norm(changes - effects(0).to_numpy(), axis=0)
    assert_allclose(fit.marginal_effects(**asked).std_error, expected, rtol=1e-4)


def test_arrays_in_another_order_than_the_weights(sample):
    y, x = pd.DataFrame(sample.y, sample.ids), sample.x
    fit = HSAR.from_arrays(y, x, lag=sample.weights(sample.w), durbin=True, time_lags=1).fit()
    table = sample.model(durbin=True, time_lags=1).fit()
    zones = np.arange(8) % 3
    assert_allclose(
        fit.marginal_effects(by=zones, draws=20), table.marginal_effects(by="zone", draws=20), 1e-5
    )
    assert_allclose(fit.mean_group(zones), table.mean_group("zone"), atol=1e-6)
    assert_allclose(fit.marginal_effects(horizons=2, draws=20), fit.impacts(2, draws=20))


def test_impacts_warn_of_a_variable_in_several_terms(fit):
    for call in (lambda: fit.impacts(draws=0), fit.unit_impacts):
        with pytest.warns(DataWarning, match="marginal_effects"):
            call()


def test_a_model_without_variables_is_refused(sample):
    with pytest.raises(InputError, match="no regressor that varies"):
        sample.model("y ~ 1").fit(bounds=(-2, 2)).marginal_effects()
