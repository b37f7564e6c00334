import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spcore import HSAR
from spcore.exceptions import InputError, TooLargeError


def test_arrays_and_tables_agree_and_are_left_alone(sample):
    data, y = sample.data.copy(), sample.y.copy()
    fit = HSAR.from_arrays(sample.y, sample.x, lag=sample.w, durbin=True, time_lags=1).fit()
    other = sample.model(durbin=True, time_lags=1).fit()
    assert fit.names[3:] == ("W:x2", "W:x3", "lag", "time_lag", "sigma2")
    assert_allclose(fit.unit_params, other.unit_params.loc[sample.ids], atol=1e-8)
    assert data.equals(sample.data) and (y == sample.y).all()


@pytest.mark.parametrize("label", [str, "wave {}".format, lambda t: f"{1990 + t // 4}q{t % 4 + 1}"])
def test_time_lags_follow_time_and_not_the_alphabet(sample, label):
    fit = sample.model(data=sample.data.assign(t=sample.data.t.map(label)), time_lags=1).fit()
    assert fit.loglik == sample.model(time_lags=1).fit().loglik


def test_labels_without_an_order_serve_only_a_static_model(sample):
    data = sample.data.assign(t=sample.data.t.map(lambda t: chr(97 + t // 20) + chr(97 + t % 20)))
    fit = sample.model(data=data).fit()
    assert fit.loglik == pytest.approx(sample.model().fit().loglik)
    for call in (
        lambda: sample.model(data=data, time_lags=1),
        lambda: fit.mean_group(jackknife=True),
    ):
        with pytest.raises(InputError, match="time order"):
            call()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.query("not (id == 'u3' and t == 5)"), r"no row for 1 .*\('u3', 5\)"),
        (lambda d: d.query("t != 5"), "gap between"),
        (lambda d: d.query("t < 6"), "too few periods: 5 after 1 lost"),
        (lambda d: d.query("t < 1"), "too few periods: 0"),
        (lambda d: d.query("id != 'u1'"), "no row for 1 unit"),
        (lambda d: d.assign(a=d.a.mask(d.id == "u2", 7)), "'a' is constant .* 1 unit: 'u2'"),
        (lambda d: d.assign(b=d.b.mask(d.id == "u4", 0)), "'b' is constant .* 1 unit: 'u4'"),
        (lambda d: d.assign(b=d.b.mask(d.id == "u6", 2 * d.a + 1)), "'b' is collinear .*: 'u6'"),
        (lambda d: d.assign(y=d.y.mask(d.id == "u0", d.a - d.b)), "fitted exactly.*: 'u0'"),
        (lambda d: d.assign(y=d.y.mask(d.id == "u5", 1)), "response is constant.*: 'u5'"),
        (lambda d: d.assign(y=d.y.mask(d.t == 9)), "'y'"),
    ],
)
def test_bad_data_are_named(sample, change, message):
    with pytest.raises(InputError, match=message):
        sample.model(data=change(sample.data), time_lags=1)


def test_bad_models(sample):
    for options, message in [
        ({"lag": [sample.w, sample.w]}, r"'lag\[2\]' is collinear"),
        ({"lag": np.eye(8)}, "no links"),
        ({"lag": [sample.w, sample.m], "lag_by": "link"}, "one weights matrix"),
        ({"lag": sample.w + np.eye(8), "lag_by": "link", "allow_diagonal": True}, "link to itself"),
        ({"time_lags": -1}, "at least 0"),
        ({"space_time_lags": [0]}, "at least 1"),
        ({"durbin_weights": sample.m}, "needs durbin"),
        ({"formula": "y ~ lag", "data": sample.data.rename(columns={"a": "lag"})}, "Rename 'lag'"),
    ]:
        with pytest.raises(InputError, match=message):
            sample.model(**options)
    with pytest.raises(InputError, match="8 units, but y has 120 rows"):
        HSAR.from_arrays(sample.y.T, None, lag=sample.w)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.model.fit(cov_type="robust"), "cov_type must be"),
        (lambda r: r.model.fit(bounds=(1, -1)), "lower one first"),
        (lambda r: r.model.fit(bounds={"rho": (0, 1)}), "unknown 'rho'"),
        (lambda r: r.model.fit(starts=[np.zeros(3)]), "each of the 8 units"),
        (lambda r: r.model.simulate({"lag": 0.1}), "lacks 'Intercept'"),
        (lambda r: r.mean_group("a"), "changes over time"),
        (lambda r: r.mean_group(pd.Series({"u0": 1})), "not in by"),
        (lambda r: r.mean_group(exclude="bound"), "on_bound"),
        (lambda r: r.mean_group(combinations="lag + rho"), "rho"),
        (lambda r: r.impacts(2, long_run=True), "not both"),
        (lambda r: r.impacts(cumulative=True), "needs horizons"),
        (lambda r: r.impacts(draws=1), "at least 2"),
        (lambda r: r.impulse_response("nowhere"), "nowhere"),
        (lambda r: r.forecast(steps=2), "future values"),
        (lambda r: r.link_tidy(), "lag_by"),
    ],
)
def test_bad_options(dynamic, call, message):
    with pytest.raises(InputError, match=message):
        call(dynamic)


def test_a_job_beyond_memory_is_refused(sample, monkeypatch):
    monkeypatch.setenv("SPCORE_MEMORY_GB", "0.0001")
    with pytest.raises(TooLargeError, match="heterogeneous panel"):
        HSAR.from_arrays(sample.y, sample.x, lag=sample.w)


def test_a_model_without_a_response_only_simulates(sample):
    params = [1, 0.5, -0.5, 0.3, 0.2, 0]
    table = sample.model("~ a + b", time_lags=1)
    y = HSAR.from_arrays(None, sample.x, lag=sample.w, time_lags=1).simulate(params)
    assert_allclose(sample.grid(table.simulate(params)), y)
    inputs = sample.x[:, 1:] @ params[:3] + 0.2 * y[:, :-1]
    assert_allclose((y - 0.3 * sample.w @ y)[:, 1:], inputs)
    assert not y[:, 0].any()
    with pytest.raises(InputError, match="no response"):
        table.fit()


def test_every_form_of_starts(sample):
    model = sample.model(lag=[sample.w, sample.m])
    point, own = {"lag[2]": 0.2, "lag[1]": 0.1}, pd.Series(np.arange(8) / 20, sample.ids)
    common, by_unit = [[0.1, 0.2]] * 8, np.tile(own[model.units], (2, 1)).T
    for starts, expected in [
        (0.3, [np.full((8, 2), 0.3)]),
        ([0, 0.3], [np.zeros((8, 2)), np.full((8, 2), 0.3)]),
        (point, [common]),
        ([point, pd.Series(point), [0.1, 0.2]], [common] * 3),
        (np.array([0.1, 0.2]), [common]),
        (np.array([[0.1, 0.2]] * 3), [common] * 3),
        (pd.DataFrame([point] * 2), [common] * 2),
        (own, [by_unit]),
        ([own, own.to_dict(), by_unit[:, 0]], [by_unit] * 3),
        ([pd.DataFrame({"lag[1]": own, "lag[2]": own})], [by_unit]),
    ]:
        assert_allclose(np.array(model.fit(starts=starts).search.starts)[..., 3:], expected)
    with pytest.raises(InputError, match="unknown 'rho'"):
        model.fit(starts={"rho": 0.1})


def test_values_by_row_are_not_taken_for_values_by_unit(sample):
    unit = sample.data.index // 120
    data = sample.data.assign(id=unit, psi=unit / 20).rename(columns={"zone": 0}).sort_index()
    fit = HSAR("y ~ a", data, unit="id", time="t", lag=sample.w).fit()
    zones = np.arange(8) % 3
    for by in (0, data[0], data[0].to_numpy()):
        assert_allclose(fit.mean_group(by)["estimate"], fit.mean_group(zones)["estimate"])
    assert fit.mean_group(exclude=data[0] == 1).equals(fit.mean_group(exclude=zones == 1))
    params = fit.params.to_dict()
    drawn = [fit.model.simulate(params | {"lag": v}, rng=0) for v in (data.psi, np.arange(8) / 20)]
    assert_allclose(*drawn)
    with pytest.raises(InputError, match="exclude changes over time"):
        fit.mean_group(exclude=data.a > 0)


def test_no_covariance_means_no_errors_anywhere(sample):
    fit = sample.model().fit(cov_type="none")
    assert fit.unit_std_errors.isna().all(axis=None)
    for table in (fit.mean_group("zone"), fit.unit_tidy(), fit.impacts(), fit.marginal_effects()):
        assert table["estimate"].notna().all() and table["std_error"].isna().all()


def test_a_fraction_in_place_of_horizons_is_the_level(dynamic):
    assert dynamic.impacts(0.8, draws=9).equals(dynamic.impacts(level=0.8, draws=9))
    for arguments in ({"horizons": 2.0}, {"horizons": 0.8, "level": 0.9}):
        with pytest.raises(TypeError, match="integer"):
            dynamic.impacts(**arguments)


def test_the_trend_holds_the_past_but_not_the_present_of_neighbours(sample, dynamic):
    lag = dynamic.unit_params.loc[sample.ids, ["lag"]].to_numpy() * sample.w
    trend, reduced = (sample.grid(dynamic.predict(kind=k))[:, 2:] for k in ("trend", "reduced"))
    assert_allclose(reduced - lag @ reduced, trend, atol=1e-10)
