import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spcore import HSAR, Weights


def test_params_are_equations_26_and_27(dynamic):
    units = dynamic.unit_params
    assert_allclose(dynamic.params, units.mean())
    assert_allclose(dynamic.cov, units.cov() / 8)
    pd.testing.assert_frame_equal(dynamic.mean_group().drop(columns="units"), dynamic.tidy())


def test_groups_from_a_column_a_series_or_a_mapping(sample, dynamic):
    zones = sample.data.groupby("id")["zone"].first()
    units = dynamic.unit_params.assign(net=lambda t: t["lag"] + t["space_time_lag"]).groupby(zones)
    for by in ("zone", zones[::-1], zones.to_dict(), zones[dynamic.model.units].to_numpy()):
        table = dynamic.mean_group(by, combinations={"net": "lag + space_time_lag"})
        assert_allclose(table["estimate"], units.mean().to_numpy().ravel())
        assert_allclose(table["std_error"], units.sem().to_numpy().ravel())
        assert table["units"].xs("net", level="term").tolist() == [3, 3, 2]


def test_leaving_out_units(dynamic):
    leave = pd.Series({f"u{i}": i in (0, 2, 5, 3) for i in range(8)})
    table = dynamic.mean_group("zone", exclude=leave, combinations="time_lag[1] + time_lag[2]")
    assert table.index.unique("zone").tolist() == [0, 1]
    assert table.loc[(0, "a"), "estimate"] == dynamic.unit_params.loc["u6", "a"]
    assert table.loc[0, "std_error"].isna().all()


def test_jackknife_refits_each_half(sample):
    def units(data):
        return sample.model(data=data, time_lags=1).fit().unit_params

    halves = units(sample.data.query("t < 60")) + units(sample.data.query("t >= 59"))
    expected = 2 * units(sample.data) - halves / 2
    table = sample.model(time_lags=1).fit().mean_group(jackknife=True)
    assert_allclose(table["estimate"], expected.mean(), atol=1e-9)
    assert_allclose(table["std_error"], expected.sem(), atol=1e-9)


@pytest.mark.filterwarnings("ignore::spcore.exceptions.BoundaryWarning")
def test_jackknife_removes_most_of_the_bias_in_a_time_lag():
    rng, w = np.random.default_rng(0), Weights.lattice(30, 30).standardize("row")
    x = np.stack([np.ones((900, 81)), rng.normal(size=(900, 81))], axis=2)
    template = HSAR.from_arrays(rng.normal(size=(900, 81)), x, lag=w, time_lags=1)
    y = template.simulate([0, 0.5, 0.1, 0.6, 1], rng=rng)
    fit = HSAR.from_arrays(y[:, 40:], x[:, 40:], lag=w, time_lags=1).fit()
    corrected = fit.mean_group(jackknife=True, exclude=None).loc["time_lag"]
    assert fit.params["time_lag"] < 0.56
    assert abs(corrected["estimate"] - 0.6) < 3 * corrected["std_error"] < 0.02
