import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from spcore import HSAR, Weights
from spcore.exceptions import SpcoreWarning


def test_params_are_equations_26_and_27(paper):
    units = paper.unit_params
    assert_allclose(paper.params, units.mean())
    assert_allclose(paper.cov, units.cov() / 8)
    pd.testing.assert_frame_equal(paper.mean_group().drop(columns="units"), paper.tidy())


def test_groups_from_a_column_a_series_or_a_mapping(sample, paper):
    zones = sample.data.groupby("id")["zone"].first()
    units = paper.unit_params.assign(net=lambda t: t["lag"] + t["space_time_lag"]).groupby(zones)
    for by in ("zone", zones[::-1], zones.to_dict(), zones[paper.model.units].to_numpy()):
        table = paper.mean_group(by, combinations={"net": "lag + space_time_lag"})
        assert_allclose(table["estimate"], units.mean().to_numpy().ravel())
        assert_allclose(table["std_error"], units.sem().to_numpy().ravel())
        assert table["units"].xs("net", level="term").tolist() == [3, 3, 2]


def test_groups_use_t_on_the_units_that_have_the_term(new_sample):
    w = new_sample().w * (np.arange(8) > 0)[:, None]
    sample = new_sample(w=w)
    fit = sample.model().fit()
    table = fit.mean_group(pd.Series([0] * 4 + [1] * 3 + [2], sample.ids), level=0.9)
    for term in ("a", "lag"):
        test = stats.ttest_1samp(fit.unit_params.loc[sample.ids[:4], term].dropna(), 0)
        found = table.loc[(0, term), ["p_value", "conf_low", "conf_high"]]
        assert_allclose(found, [test.pvalue, *test.confidence_interval(0.9)])
    assert table.loc[0, "units"][["a", "lag"]].tolist() == [4, 3]
    assert_allclose(table.loc[2, "estimate"], fit.unit_params.loc["u7"])
    assert table.loc[2].drop(columns=["estimate", "units"]).isna().all(axis=None)


def test_leaving_out_units(paper):
    leave = pd.Series({f"u{i}": i in (0, 2, 5, 3) for i in range(8)})
    table = paper.mean_group("zone", exclude=leave, combinations="time_lag[1] + time_lag[2]")
    assert table.index.unique("zone").tolist() == [0, 1]
    assert table.loc[(0, "a"), "estimate"] == paper.unit_params.loc["u6", "a"]
    assert table.loc[0, "std_error"].isna().all()


def test_jackknife_refits_each_half(sample):
    def units(data):
        return sample.model(data=data, time_lags=1).fit().unit_params

    halves = units(sample.data.query("t < 60")) + units(sample.data.query("t >= 59"))
    expected = 2 * units(sample.data) - halves / 2
    fit = sample.model(time_lags=1).fit()
    table = fit.model.fit(mean_group="paper").mean_group(jackknife=True)
    for default in (fit.tidy(), fit.mean_group().drop(columns="units")):
        pd.testing.assert_frame_equal(default, table.drop(columns="units"))
    assert_allclose(fit.mean_group(jackknife=False)["estimate"], units(sample.data).mean())
    assert "half-panel jackknife" in fit.summary()
    assert_allclose(table["estimate"], expected.mean(), atol=1e-9)
    assert_allclose(table["std_error"], expected.sem(), atol=1e-9)


def test_a_fit_says_when_its_halves_cannot_be_fitted(sample):
    model = sample.model("y ~ a + b + I(t > 90)", time_lags=1)
    with pytest.warns(SpcoreWarning, match="keeps its bias.*constant over time"):
        fit = model.fit()
    assert "uncorrected_bias" in fit.flags and "Units averaged  8\n" in fit.summary()
    assert_allclose(fit.params, fit.unit_params.mean())


@pytest.mark.filterwarnings("ignore::spcore.exceptions.BoundaryWarning")
def test_jackknife_removes_most_of_the_bias_in_a_time_lag():
    rng, w = np.random.default_rng(0), Weights.lattice(30, 30).standardize("row")
    x = np.stack([np.ones((900, 81)), rng.normal(size=(900, 81))], axis=2)
    template = HSAR.from_arrays(rng.normal(size=(900, 81)), x, lag=w, time_lags=1)
    y = template.simulate([0, 0.5, 0.1, 0.6, 1], rng=rng)
    fit = HSAR.from_arrays(y[:, 40:], x[:, 40:], lag=w, time_lags=1).fit()
    corrected = fit.tidy().loc["time_lag"]
    assert fit.unit_params["time_lag"].mean() < 0.56
    assert abs(corrected["estimate"] - 0.6) < 3 * corrected["std_error"] < 0.02
