"""Covariances for correlated coefficients and periods, and the flag of serial correlation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

from reference import hsar as reference
from spcore import HSAR, Weights
from spcore.exceptions import InputError, SpcoreWarning

pytestmark = pytest.mark.filterwarnings("ignore::spcore.exceptions.BoundaryWarning")


def lattice_model(periods, serial=0.0, past=0.0, **options):
    """A hundred units, held in another order than their weights'."""
    rng, w = np.random.default_rng(periods), Weights.lattice(10, 10).standardize("row")
    x, shocks = (
        rng.normal(size=(2, 100, periods)).cumsum(axis=2) / 3,
        rng.normal(size=(100, periods)),
    )
    inverse, y = np.linalg.inv(np.eye(100) - 0.3 * w.sparse), np.zeros((100, periods))
    inputs = x.sum(axis=0) + lfilter([1], [1, -serial], shocks)
    for t in range(periods):
        y[:, t] = inverse @ (inputs[:, t] + past * y[:, t - 1])
    unit, t = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"i": unit, "t": t, "y": y.ravel(), "a": x[0].ravel(), "b": x[1].ravel()})
    data = data.assign(zone=unit // 2, east=unit % 10, north=unit // 10, half=unit // 50)
    data = data.sample(frac=1, random_state=0)
    return HSAR("y ~ a + b", data, unit="i", time="t", lag=w, **options)


@pytest.fixture(scope="module")
def model():
    return lattice_model(40)


def test_clustered_mean_groups_are_tests_on_the_clusters_means(model):
    fit = model.fit(cov_type="cluster", cluster="zone")
    means = fit.unit_params.groupby(np.arange(100) // 2).mean()
    assert_allclose(fit.cov, means.cov() / 50)
    assert_allclose(fit.conf_int().T, stats.ttest_1samp(means, 0).confidence_interval())
    pd.testing.assert_frame_equal(fit.mean_group().drop(columns="units"), fit.tidy())
    upper = fit.mean_group("half").loc[1]
    assert_allclose(upper.p_value, stats.ttest_1samp(means[25:], 0).pvalue)
    assert_allclose(fit.unit_std_errors, model.fit().unit_std_errors)
    with pytest.warns(SpcoreWarning, match="single cluster"):
        assert fit.mean_group("zone").std_error.isna().all()
    with pytest.raises(InputError, match="changes over time"):
        model.fit(cov_type="cluster", cluster=["zone", "t"])


def test_hac_mean_group(model):
    fit = model.fit(cov_type="hac", coords=["east", "north"], cutoff=2.5, small_sample=False)
    places, scores = np.indices((10, 10)).reshape(2, -1).T, fit.unit_params - fit.params
    kernel = np.maximum(1 - np.linalg.norm(places[:, None] - places, axis=2) / 2.5, 0)
    assert_allclose(fit.cov, scores.T @ (kernel @ scores) / 100**2)
    assert fit.cov_df is None


@pytest.mark.parametrize("unit_errors", [True, False])
def test_units_errors_over_time(sample, unit_errors):
    options = {"cov_type": "driscoll_kraay", "max_lag": 5, "unit_errors": unit_errors}
    fit = sample.model().fit(**options, small_sample=False)
    theta, data = fit.unit_params.loc[sample.ids].to_numpy(), (sample.y, sample.x, [sample.w])
    scores = reference.period_scores(theta, *data).reshape(theta.size, -1)
    series = np.linalg.solve(reference.hessian(theta, *data), scores)
    kernel = np.maximum(1 - np.abs(np.subtract.outer(range(120), range(120))) / 6, 0)
    covariance = series @ kernel @ series.T
    errors = np.sqrt(covariance.diagonal()).reshape(theta.shape)
    assert_allclose(fit.unit_std_errors.loc[sample.ids], errors, rtol=1e-6)

    def total(theta):
        return np.linalg.solve(np.eye(8) - theta[:, 3:4] * sample.w, theta[:, 1]).mean()

    gradient = np.array([total(theta + s).imag for s in 1e-9j * np.eye(40).reshape(40, 8, 5)]) * 1e9
    error = fit.marginal_effects("a").std_error["a", "total"]
    assert error == pytest.approx(np.sqrt(gradient @ covariance @ gradient), rel=1e-6)

    corrected = sample.model().fit(**options)
    table = corrected.unit_tidy()
    factor = 119 / 116 / (1 - kernel.mean())
    assert_allclose(table.std_error, fit.unit_tidy().std_error * factor**0.5)
    df = int(120**2 / (kernel**2).sum()) - 1
    assert_allclose(table.p_value, 2 * stats.t.sf(table.statistic.abs(), df))
    effects = corrected.impacts()
    assert_allclose(
        effects.conf_high - effects.estimate, stats.t.isf(0.025, df) * effects.std_error
    )
    widths = [one.impacts(draws=20).eval("conf_high - conf_low") for one in (corrected, fit)]
    assert_allclose(widths[0] / widths[1], factor**0.5 * stats.t.isf(0.025, df) / 1.96, rtol=0.01)


def test_what_a_kernel_over_time_cannot_do(sample):
    with pytest.warns(SpcoreWarning, match="time lag is itself inconsistent"):
        sample.model(time_lags=1, space_time_lags=1).fit(cov_type="driscoll_kraay")
    with pytest.raises(InputError, match="negative variance"):
        sample.model().fit(cov_type="driscoll_kraay", kernel="uniform")


@pytest.mark.parametrize("periods", [12, 30, 100])
def test_independent_errors_are_not_flagged(periods):
    for model in (lattice_model(periods), lattice_model(periods, past=0.6, time_lags=1)):
        assert "serial_correlation" not in model.fit(mean_group="paper", cov_type="none").flags


def test_serial_correlation_is_flagged_with_its_remedy():
    with pytest.warns(SpcoreWarning, match="correlated over time.*driscoll_kraay"):
        assert "serial_correlation" in lattice_model(50, serial=0.2).fit().flags
    with pytest.warns(SpcoreWarning, match="time lags are then inconsistent"):
        lattice_model(50, serial=0.4, past=0.3, time_lags=1).fit()
