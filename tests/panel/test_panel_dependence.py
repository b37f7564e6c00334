"""Expected information, clusters and kernels, and a fit's tests of its own assumptions."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from reference import panel_robust
from spcore.exceptions import InputError, SpcoreWarning

FLAGS = {"serial_correlation", "unequal_variances"}


def quietly(fit, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpcoreWarning)
        return fit(*args, **options)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"cov_type": "robust"}, [0.05885003, 0.05759922]),
        ({"cov_type": "driscoll_kraay", "max_lag": 3}, [0.09093668, 0.11231284]),
        ({"cov_type": "cluster"}, [0.21412227, 0.16066516]),
        ({"cov_type": "cluster", "cluster": "state"}, [0.21412227, 0.16066516]),
        ({"method": "robust"}, [0.21412227, 0.16066516]),
    ],
)
def test_cigar_has_the_errors_that_plm_prints(real_panel, options, expected):
    result = quietly(real_panel("cigar").fit, small_sample=False, **options)
    assert_allclose(result.std_errors[:2], expected, atol=1e-8)
    assert "inconsistent_estimator" not in result.flags


@pytest.mark.parametrize(
    ("roles", "printed"), [(["lag"], 0.0235), (["lag", "error"], 0.0425)], ids=["lag", "error"]
)
def test_produc_has_the_errors_that_splm_prints(real_panel, roles, printed):
    model = real_panel("produc", *roles, effects="unit")
    qml = quietly(model.fit, "qml", cov_type="expected")
    assert_allclose(qml.std_errors[roles[-1]], printed, atol=5e-5)
    plain = quietly(model.fit, cov_type="expected", small_sample=False)
    assert_allclose(plain.std_errors[:-1], qml.std_errors[:-1], rtol=1e-5)
    corrected = quietly(model.fit, cov_type="expected")
    assert_allclose(corrected.std_errors[:-1], qml.std_errors[:-1] * (17 / 16) ** 0.5, rtol=1e-5)


def test_expected_information_is_the_dense_one(make_panel):
    case = make_panel(1, ma=1, changing=False)
    result = case.model().fit(cov_type="expected")
    theta = result.estimates
    at, sigma2 = case.dense.pieces(theta[2:-1]), theta[-1]
    mean = case.dense.X @ theta[:2] + case.dense.D @ case.dense.fixed_effects(theta)
    linear = at.q @ np.column_stack([at.x, at.j[0] @ mean])
    forms = [at.q @ h @ at.q for h in at.h] + [at.q / sigma2]
    information = np.zeros((6, 6))
    information[:3, :3] = linear.T @ linear / sigma2
    information[2:, 2:] += np.array([[np.vdot(a, b) for a in forms] for b in forms]) / 2
    assert_allclose(result.covariance, np.linalg.inv(information), rtol=1e-6, atol=1e-10)


def test_clusters_agree_with_pyfixest_where_responses_are_missing(make_panel):
    pyfixest = pytest.importorskip("pyfixest")
    case = make_panel(1, n=40, lags=0, errors=0)
    theirs = pyfixest.feols("y ~ x1 + x2 | unit + year", case.frame, vcov={"CRV1": "unit"})
    ours = case.model().fit(cov_type="cluster")
    assert_allclose(ours.std_errors[:2], theirs.se(), rtol=1e-8)
    assert_allclose(ours.conf_int()[:2], theirs.confint(), rtol=1e-7)


@pytest.mark.parametrize("kind", ["two ways", "hac", "driscoll_kraay"])
def test_slopes_have_the_dense_sandwich(make_panel, kind):
    case = make_panel(2, n=40, periods=20, lags=0, errors=0, missing=0.1)
    dense = panel_robust.Model(case.dense)
    at, places = dense.pieces([]), np.random.default_rng(0).random((40, 2))
    apart = np.abs(dense.period[:, None] - dense.period)
    distances = np.linalg.norm(places[dense.unit][:, None] - places[dense.unit], axis=2)
    coords = pd.DataFrame(places, case.ids).iloc[::-1]
    options, kernel = {
        "two ways": (
            {"cov_type": "cluster", "cluster": ["unit", "year"]},
            dense.same | (apart == 0),
        ),
        "hac": ({"cov_type": kind, "coords": coords, "cutoff": 0.2}, 1 - distances / 0.2),
        "driscoll_kraay": ({"cov_type": kind, "max_lag": 1}, 1 - apart / 2),
    }[kind]
    scores = np.linalg.pinv(at.x) * at.v
    result = case.model().fit(small_sample=False, **options)
    assert_allclose(result.covariance[:2, :2], scores @ kernel.clip(0) @ scores.T, rtol=1e-7)


@pytest.mark.parametrize("method", ["m", "qml", "robust"])
def test_every_covariance_estimates_the_same_where_errors_are_independent(method):
    rng = np.random.default_rng(0)
    w = sp.Weights.lattice(15, 15).standardize("row")
    x, places = rng.normal(size=(225, 40)), np.indices((15, 15)).reshape(2, -1).T
    y = sp.Panel.from_arrays(x, x, lag=w).simulate([0.3, 0.4, 1], rng=1)
    model = sp.Panel.from_arrays(y, x, lag=w)
    expected = model.fit(cov_type="normal").std_errors
    for options, linked, room in [
        ({"cov_type": "robust"}, False, 0.08),
        ({"cov_type": "cluster"}, False, 0.1),
        ({"cov_type": "cluster", "cluster": places // 2 @ [8, 1]}, True, 0.2),
        ({"cov_type": "hac", "coords": places, "cutoff": 2.5}, True, 0.2),
        ({"cov_type": "driscoll_kraay", "max_lag": 0}, True, 0.25),
    ]:
        result = quietly(model.fit, method, **options)
        assert_allclose(result.std_errors, expected, rtol=room)
        assert ("inconsistent_estimator" in result.flags) == (linked or method != "robust")


def test_a_moving_average_may_be_clustered(make_panel):
    model = make_panel(1, n=100, ma=1, changing=False, missing=0.05).model()
    with pytest.warns(SpcoreWarning, match='method="robust", without ma='):
        result = model.fit(cov_type="cluster")
    assert_allclose(result.std_errors, model.fit().std_errors, rtol=0.25)


def test_arguments_of_another_covariance_are_refused(make_panel):
    model = make_panel().model()
    with pytest.raises(InputError, match="cov_type='cluster'"):
        model.fit(cluster="unit")
    with pytest.raises(InputError, match="driscoll_kraay"):
        model.fit("robust", max_lag=1)


@pytest.mark.parametrize("name", ["cigar", "produc"])
@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_real_panels_raise_both_flags(real_panel, name, effects):
    with pytest.warns(SpcoreWarning, match='method="robust"'):
        result = real_panel(name, "lag", effects=effects).fit()
    assert result.flags == FLAGS


@pytest.mark.parametrize("flag", sorted(FLAGS))
def test_each_flag_has_its_own_cause(flag):
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 100, 9))
    u = (
        e + 0.6 * np.roll(e, 1, axis=1)
        if flag == "serial_correlation"
        else e * rng.lognormal(0, 0.7, (100, 1))
    )
    assert quietly(sp.Panel.from_arrays(x + u, x).fit).flags == {flag}
    if flag == "serial_correlation":
        assert not sp.Panel.from_arrays(x + u, x, ma=1).fit().flags


@pytest.mark.parametrize("periods", [2, 3, 6])
def test_heavy_tails_and_gaps_raise_no_flag(periods):
    rng, flagged = np.random.default_rng(periods), 0
    for _ in range(40):
        x, y = rng.normal(size=(60, periods)), rng.lognormal(size=(60, periods))
        y[:, 2:][rng.random((60, periods - 2)) < 0.2] = np.nan
        flagged += bool(quietly(sp.Panel.from_arrays(y, x).fit, draws=1).flags & FLAGS)
    assert flagged <= 1


def test_breusch_pagan_is_the_clustered_score_test():
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 200, 3))
    result = sp.Panel.from_arrays(x + e * np.exp(x / 2), x).fit("robust")
    squares = result.residuals() ** 2
    sums = ((x - x.mean()) * (squares - squares.mean())).sum(axis=1)
    assert_allclose(result.breusch_pagan().statistic, sums.sum() ** 2 / (sums @ sums))
    assert result.breusch_pagan().p_value < 1e-3
    assert sp.Panel.from_arrays(x + e, x).fit().breusch_pagan().p_value > 0.05
    with pytest.raises(InputError, match="without ma="):
        quietly(sp.Panel.from_arrays(x + e, x, ma=1).fit).breusch_pagan()
