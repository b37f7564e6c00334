import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from reference import hsar as reference
from spcore import Weights
from spcore.exceptions import InputError
from spcore.hsar import cd_test, defactor, dependence_exponent

PANEL = {"unit": "id", "time": "t"}


def one_factor(alpha, seed, n=400, periods=300):
    rng = np.random.default_rng(seed)
    loadings = np.where(np.arange(n) < n**alpha, rng.uniform(0.7, 1.3, n), 0)
    return loadings[:, None] * rng.normal(size=periods) + rng.normal(size=(n, periods))


def test_cd_is_the_sum_over_pairs(sample, dynamic):
    expected = reference.cd_statistic(sample.y)
    assert cd_test(sample.y).statistic == pytest.approx(expected)
    assert cd_test(sample.data, "y", **PANEL).statistic == pytest.approx(expected)
    residuals = dynamic.residuals()
    expected = reference.cd_statistic(sample.grid(residuals)[:, 2:])
    assert cd_test(sample.data, residuals, **PANEL).statistic == pytest.approx(expected)


@pytest.mark.parametrize("alpha", [0.7, 0.85, 1.0])
def test_exponent_recovers_the_share_of_units_with_a_factor(alpha):
    x = one_factor(alpha, 0)
    found = dependence_exponent(x)
    assert found.estimate == pytest.approx(alpha, abs=0.02)
    assert dependence_exponent(x * 1e9).estimate == pytest.approx(found.estimate)
    # The correlations measure N^α times their typical size, which is about √½ here.
    expected = np.log(400 + 0.49 * 400 ** (2 * alpha)) / (2 * np.log(400))
    assert dependence_exponent(x, method="correlations").estimate == pytest.approx(
        expected, abs=0.01
    )


def test_independent_units_have_the_exponent_one_half():
    x = np.random.default_rng(0).normal(size=(600, 200))
    assert dependence_exponent(x, method="correlations").estimate == pytest.approx(0.5, abs=0.005)
    with pytest.raises(InputError, match="mean has been removed"):
        dependence_exponent(x - x.mean(axis=0))


def test_defactor_is_least_squares_by_unit(sample):
    data = sample.data.assign(rate=np.sin(sample.data.t), quarter=sample.data.t % 4)
    options = {"region": "zone", "local": sample.weights(sample.m), "observed": "rate"}
    options["spatial_lags"] = {"y": sample.weights(sample.w)}
    found = defactor(data, ["y", "a"], **PANEL, season=4, **options)
    own, t = np.stack([sample.y, sample.x[..., 1]]), np.arange(120)
    averaged = np.concatenate([own, [sample.w @ sample.y]])
    for i in range(8):
        means = [*averaged.mean(axis=1), *averaged[:, i % 3 :: 3].mean(axis=1)]
        factors = np.column_stack([np.eye(4)[t % 4], *means, *(sample.m[i] @ own), np.sin(t)])
        expected = own[:, i].T - factors @ np.linalg.lstsq(factors, own[:, i].T)[0]
        assert_allclose([sample.grid(found[name])[i] for name in "ya"], expected.T, atol=1e-10)
    assert found.b.equals(data.b) and data.y.equals(sample.data.y)
    assert_allclose(defactor(data, ["y", "a"], **PANEL, season="quarter", **options).y, found.y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda d: dependence_exponent(d.query("id != 'u1' or t != 4"), "y", **PANEL),
            "gaps in 1 unit: 'u1'",
        ),
        (lambda d: cd_test(d, "zone", **PANEL), "constant within"),
        (lambda d: cd_test(d, "y"), "variable, unit and time"),
        (lambda d: defactor(d.assign(y=d.y.mask(d.t == 0)), "y", **PANEL), "drop the first period"),
        (lambda d: defactor(d, "y", **PANEL, region="id"), "alone in its region"),
        (lambda d: defactor(d.assign(c=d.t**2), "c", **PANEL), "leave nothing of 'c'"),
        (lambda d: defactor(d.query("t < 4"), "y", **PANEL, season=4), "too few periods"),
    ],
)
def test_bad_input(sample, call, message):
    with pytest.raises(InputError, match=message):
        call(sample.data)


def test_house_prices_from_the_raw_panel(data_dir):
    folder, keys = data_dir / "us_house_prices", {"unit": "msacode", "time": "quarter"}
    raw = pd.read_csv(folder / "panel.csv")
    levels = pd.DataFrame({"hp": raw.hp / raw.cpi, "pop": raw["pop"], "inc": raw.pipc / raw.cpi})
    growth = raw[["msacode", "quarter"]].join(100 * np.log(levels).groupby(raw.msacode).diff())
    # Section 6.1 of the paper gives 1621.22, and 1.00 (0.03).
    assert cd_test(growth, "hp", **keys).statistic == pytest.approx(1621.22, abs=0.005)
    exponent = dependence_exponent(growth, "hp", **keys)
    assert (exponent.estimate, exponent.std_error) == pytest.approx((1.00, 0.03), abs=0.005)

    regions = pd.read_csv(folder / "msa.csv", index_col="msacode").region
    lags = {"hp": Weights.from_edges(pd.read_csv(folder / "w75_approx.csv"))}
    names = list(levels)
    found = defactor(growth.dropna(), names, **keys, season=4, region=regions, spatial_lags=lags)
    assert_allclose(
        found[names], pd.read_csv(folder / "defactored_w75_approx.csv")[names], atol=1e-6
    )
