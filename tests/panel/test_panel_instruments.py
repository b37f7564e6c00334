"""Endogenous regressors, further absorbed effects and observation weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spcore as sp
from reference import panel, panel_robust
from spcore.exceptions import IdentificationWarning, InputError, SpcoreWarning


def stacked(cells):
    """An (n, T, …) array in the order of the dense references."""
    return cells.swapaxes(0, 1).reshape(-1, *cells.shape[2:])


def test_produc_has_the_estimates_of_spgm(real_panel):
    result = real_panel("produc", "lag", effects="unit").fit("gs2sls")
    printed = [-0.04040614, 0.21904067, 0.66833361, -0.00472828, 0.19166263]
    assert_allclose(result.estimates[:-1], printed, atol=1e-7)
    formula = (
        "np.log(gsp) ~ np.log(pc) + np.log(emp) + unemp"
        " + [np.log(pcap) ~ np.log(hwy) + np.log(water)]"
    )
    result = real_panel("produc", "lag", formula=formula, effects="unit").fit()
    assert result.method == "gs2sls"
    assert_allclose(result.params[["lag", "np.log(pcap)"]], [0.1848687, 0.0211286], atol=1e-7)


@pytest.mark.parametrize(
    "design", [{}, {"errors": 0}, {"changing": False, "missing": 0}, {"lags": 0}], ids=str
)
def test_two_stage_estimates_match_the_dense_ones(make_panel, design):
    case = make_panel(1, **{"n": 30, "periods": 4, "missing": 0.1} | design)
    q = case.x[..., 1:] + 0.3 * np.random.default_rng(0).normal(size=(30, 4, 1))
    model = case.array_model(endogenous="x2", instruments=q)
    result = model.fit(lag_instruments=True)
    columns = [np.hstack([case.dense.X[:, :1], stacked(q)])]
    for w in case.dense.W:
        columns += [w @ columns[0], w @ w @ columns[0]]
    dense = panel_robust.Model(case.dense, instruments=np.hstack(columns))
    assert_allclose(result.estimates, dense.fit(result.estimates[2:-1] + 0.01), atol=2e-5)


def test_errors_and_diagnostics_agree_with_linearmodels(make_panel):
    iv = pytest.importorskip("linearmodels.iv")
    case = make_panel(2, n=40, changing=False, errors=0, missing=0)
    q = case.x[..., 1] + np.random.default_rng(0).normal(size=case.y.shape)
    result = case.array_model(endogenous=[1], instruments=q).fit(small_sample=False)
    w, x1, x2 = case.w[0][0], case.x[..., 0], case.x[..., 1]

    def within(*tables):
        tables = [table - table.mean(axis=0) for table in tables]
        return np.transpose([(table - table.mean(axis=1)[:, None]).ravel() for table in tables])

    arrays = within(case.y), within(x1), within(x2, w @ case.y), within(q, w @ x1, w @ w @ x1)
    units = np.repeat(np.arange(40), 5)
    theirs = iv.IV2SLS(*arrays).fit(cov_type="clustered", clusters=units)
    assert_allclose(result.estimates[:-1], theirs.params, atol=1e-6)
    assert_allclose(result.std_errors[:-1], theirs.std_errors, rtol=1e-4)
    assert list(result.first_stage.index) == ["x2", "lag"]
    stages = theirs.first_stage.diagnostics
    assert_allclose(result.first_stage.partial_r2, stages["partial.rsquared"], rtol=1e-6)
    efficient = iv.IVGMM(*arrays, weight_type="clustered", clusters=units).fit()
    assert_allclose(result.overidentification.statistic, efficient.j_stat.stat, rtol=1e-4)
    total = result.impacts().estimate["x2", "total"]
    assert_allclose(total, result.params["x2"] / (1 - result.params["lag"]))


def test_a_formula_gives_what_arrays_give_and_weak_instruments_are_flagged(make_panel):
    case = make_panel(3, n=60, changing=False, errors=0, missing=0.1)
    data = case.frame.assign(
        q=lambda d: d.x2 + np.sin(40 * d.x1), noise=lambda d: np.cos(90 * d.x1)
    )
    q = case.x[..., 1] + np.sin(40 * case.x[..., 0])
    result = case.model(data, "y ~ x1 + [x2 ~ q]").fit()
    assert_allclose(result.cov, case.array_model(endogenous=1, instruments=q).fit().cov, rtol=1e-4)
    with pytest.warns(IdentificationWarning, match="instruments are weak"):
        case.model(data, "y ~ x1 + [x2 ~ noise]").fit()
    model = case.model(data.assign(still=data.year), "y ~ [x2 ~ still]")
    for call, reason in [
        (lambda: result.model.fit("m"), "gs2sls"),
        (result.breusch_pagan, "exogenous"),
        (lambda: case.model(data, "y ~ 1").fit("gs2sls"), "there are none"),
        (model.fit, "Add instruments"),
    ]:
        with pytest.raises(InputError, match=reason):
            call()
    assert case.model().fit().first_stage is None


@pytest.mark.parametrize("design", [{}, {"changing": False, "effects": "unit"}], ids=str)
def test_absorbed_effects_are_further_dummies(make_panel, design):
    case = make_panel(4, n=30, periods=4, missing=0.1, **design)
    labels = np.arange(30)[:, None] % 3 * 4 + np.arange(4)
    extra = np.eye(12)[stacked(labels)]
    model = case.array_model(absorb=labels)
    dense = panel_robust.Model(case.dense, extra)
    robust = model.fit("robust")
    assert_allclose(robust.estimates, dense.fit(robust.estimates[2:-1]), atol=2e-5)
    left, values, _ = np.linalg.svd(np.hstack([case.dense.D, extra]), full_matrices=False)
    case.dense.D = left[:, values > 1e-9]
    result = model.fit()
    assert_allclose(result.estimates, case.dense.fit(result.estimates[2:-1]), atol=1e-6)
    assert_allclose(
        result.covariance, case.dense.covariance(result.estimates), rtol=2e-3, atol=1e-6
    )
    assert result.n_params == 5 + case.dense.D.shape[1]
    assert "Absorbed" in result.summary()


def test_absorbing_what_is_already_absorbed_changes_nothing(make_panel):
    case = make_panel(4, changing=False)
    data = case.frame.assign(region=case.frame.unit.str[-1])
    assert_allclose(case.model(data, absorb=["region", "year"]).fit().cov, case.model().fit().cov)


def test_effects_that_leave_nothing_to_estimate_are_refused(make_panel):
    case = make_panel(4, changing=False)
    data = case.frame.assign(g=case.frame.x1 > 1, gap=case.frame.y.isna())
    with pytest.raises(InputError, match="leaving no variation"):
        case.model(data, "y ~ x1 + g", absorb="g")
    with pytest.raises(InputError, match="as when a category has none"):
        case.model(data, absorb="gap")
    with pytest.raises(InputError, match="one or the other"):
        case.model(data, absorb="g", constraint="orthogonal")


class Weighted(panel.Model):
    """Innovations with the standard deviations `spread`, by way of the error's filter."""

    def _inverse_filter(self, coefficients, matrices):
        inverse, slopes = super()._inverse_filter(coefficients, matrices)
        spread = self.spread if matrices is self.M else 1
        return inverse * spread, [slope * spread for slope in slopes]


@pytest.mark.filterwarnings("ignore:The residuals' variance")
@pytest.mark.parametrize("changing", [True, False])
def test_observation_weights_are_inverse_variances(make_panel, changing):
    case = make_panel(5, periods=4, missing=0.1, changing=changing)
    weights = np.random.default_rng(0).uniform(1, 4, case.y.shape)
    model, dense = case.array_model(obs_weights=weights), Weighted(case.y, case.x, case.w, case.m)
    dense.spread = stacked(weights) ** -0.5
    result, qml, robust = model.fit(), model.fit("qml"), model.fit("robust")
    assert_allclose(result.estimates, dense.fit(result.estimates[2:-1]), atol=1e-6)
    assert_allclose(result.covariance, dense.covariance(result.estimates), rtol=2e-3, atol=1e-6)
    assert_allclose(qml.loglik, dense.loglik(dense.fit(qml.estimates[2:-1], adjusted=False)))
    recentred = panel_robust.Model(case.dense, weights=stacked(weights))
    assert_allclose(robust.estimates, recentred.fit(robust.estimates[2:-1]), atol=2e-5)
    with pytest.raises(InputError, match="Leave out ma="):
        case.array_model(obs_weights=weights, ma=1)


def test_weights_shape_simulations_and_leave_residuals_in_the_units_of_y():
    x, weights = np.random.default_rng(0).normal(size=(400, 5)), np.tile([1.0, 16.0], 200)
    y = sp.Panel.from_arrays(x, x, obs_weights=weights).simulate([0, 1], rng=1)
    assert_allclose([y[::2].std(), y[1::2].std()], [1, 0.25], rtol=0.1)
    result = sp.Panel.from_arrays(y, x, obs_weights=weights).fit()
    assert_allclose(result.residuals(), result.residuals("structural"), atol=1e-10)


def test_weights_and_effects_agree_with_pyfixest(make_panel):
    pyfixest = pytest.importorskip("pyfixest")
    case = make_panel(1, n=40, lags=0, errors=0, missing=0.1)
    data = case.frame.assign(w=1 + case.frame.x1**2, g=pd.qcut(np.sin(9 * case.frame.x2), 4, False))
    formula, vcov = "y ~ x1 + x2 | unit + year + g", {"CRV1": "unit"}
    theirs = pyfixest.feols(formula, data, vcov=vcov, weights="w")
    ours = case.model(data, absorb="g", obs_weights="w").fit(cov_type="cluster")
    assert_allclose(ours.params[:2], theirs.coef(), rtol=1e-5)
    assert_allclose(ours.std_errors[:2], theirs.se(), rtol=1e-5)
    assert_allclose(ours.within_r2, theirs._r2_within, rtol=1e-5)


@pytest.fixture(scope="module")
def regions():
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(245), 5)
    table = pd.DataFrame(rng.normal(size=(245, 4)), columns=["x", "x2", "z", "y"])
    table = table.assign(unit=unit, year=year, fixed=np.sqrt(unit), cell=unit // 7 * 5 + year)
    table["treated"] = 1.0 * ((unit == 3) & (year > 1))
    w = sp.Weights.lattice(7, 7).standardize("row")
    return table, {"lag": w, "unit": "unit", "time": "year"}


def test_an_absorbed_instrument_is_refused_although_spatial_lags_could_stand_in(regions):
    table, options = regions
    with pytest.raises(InputError, match="at least 1 excluded instrument"):
        sp.Panel("y ~ x + x2 + [z ~ fixed]", table, **options).fit()


def test_new_data_must_keep_their_absorbed_categories(regions):
    table, options = regions
    result = sp.Panel("y ~ x", table, absorb=table["cell"], **options).fit()
    assert_allclose(result.predict(table[::-1]).sort_index(), result.predict())
    with pytest.raises(InputError, match="change 'cell'"):
        result.predict(table.assign(cell=0))


def test_one_treated_cluster_is_flagged(regions):
    table, options = regions
    with pytest.warns(SpcoreWarning, match="One cluster holds most .* 'treated'"):
        result = sp.Panel("y ~ x + treated", table, **options).fit("robust")
    assert "few_clusters" in result.flags


def test_likelihoods_with_other_observation_weights_are_not_compared(regions):
    table, options = regions
    table = table.assign(people=1 + table.unit % 2 / 10)
    small, large = (
        sp.Panel(formula, table, obs_weights="people", **options).fit("qml")
        for formula in ("y ~ x", "y ~ x + x2")
    )
    assert large.lr_test(small).df == 1
    with pytest.raises(InputError, match="different obs_weights"):
        large.lr_test(sp.Panel("y ~ x", table, **options).fit("qml"))
