import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from reference import hsar as reference
from spcore import HSAR, Weights
from spcore.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
)
from spcore.hsar import likelihood


def assert_matches_reference(sample, fit, y, x, weights, order=None):
    """`order` names our parameters in the reference's order."""
    order = order or list(fit.names)
    theta = reference.fit(y, x, weights)
    assert_allclose(fit.unit_params.loc[sample.ids, order], theta, atol=1e-7)
    assert fit.loglik == pytest.approx(reference.loglik(theta, y, x, weights), abs=1e-8)
    errors = np.sqrt(reference.covariance(theta, y, x, weights, fit.cov_type).diagonal())
    assert_allclose(
        fit.unit_std_errors.loc[sample.ids, order].to_numpy().ravel(), errors, rtol=1e-6
    )


def test_reference_scores_are_the_derivatives_of_its_likelihood(sample):
    theta = np.random.default_rng(0).uniform(0.1, 0.4, (8, 6))
    data = (sample.y, sample.x, [sample.w, sample.m])
    steps = 1e-30j * np.eye(theta.size).reshape(-1, *theta.shape)
    slopes = [reference.period_logliks(theta + step, *data).imag / 1e-30 for step in steps]
    assert_allclose(
        reference.period_scores(theta, *data).reshape(theta.size, -1), slopes, atol=1e-9
    )


@pytest.mark.parametrize("cov_type", ["sandwich", "hessian"])
def test_static_model(sample, cov_type):
    fit = sample.model().fit(cov_type=cov_type)
    assert fit.names == ("Intercept", "a", "b", "lag", "sigma2")
    assert fit.converged and fit.flags == {"serial_correlation"}  # the sample has time lags
    assert (fit.nobs, fit.n_params) == (960, 40)
    assert_matches_reference(sample, fit, sample.y, sample.x, [sample.w])


def test_time_lags_and_durbin_terms(sample, dynamic):
    y, w = sample.y, sample.w
    extra = [(sample.m @ sample.x[..., 1])[:, 2:], y[:, 1:-1], y[:, :-2], w @ y[:, 1:-1]]
    x = np.concatenate([sample.x[:, 2:], np.stack(extra, axis=2)], axis=2)
    order = ["Intercept", "a", "b", "W:a", "time_lag[1]", "time_lag[2]", "space_time_lag"]
    assert_matches_reference(sample, dynamic, y[:, 2:], x, [w], [*order, "lag", "sigma2"])


@pytest.mark.parametrize("cov_type", ["sandwich", "hessian"])
def test_two_matrices_with_their_space_time_lags(sample, cov_type):
    fit = sample.model(lag=[sample.w, sample.m], space_time_lags=[2]).fit(cov_type=cov_type)
    extra = np.stack([w @ sample.y[:, :-2] for w in (sample.w, sample.m)], axis=2)
    x = np.concatenate([sample.x[:, 2:], extra], axis=2)
    order = ["Intercept", "a", "b", "space_time_lag[1,2]", "space_time_lag[2,2]"]
    order += ["lag[1]", "lag[2]", "sigma2"]
    assert_matches_reference(sample, fit, sample.y[:, 2:], x, [sample.w, sample.m], order)


def test_no_regressors(new_sample):
    sample = new_sample(periods=1000, seed=2)
    y = sample.y - sample.y.mean(axis=1, keepdims=True)
    fit = HSAR.from_arrays(y, None, lag=sample.w).fit()
    assert_allclose(fit.unit_params, reference.fit(y, sample.x[..., :0], [sample.w]), atol=1e-7)


def test_coefficients_by_link(sample):
    fit = sample.model(lag_by="link").fit()
    links = fit.link_tidy()
    rows, cols = np.nonzero(sample.w)
    rank = np.concatenate([np.arange(count) for count in np.bincount(rows)])
    matrices = np.zeros((3, 8, 8))
    matrices[rank, rows, cols] = 1
    ours = links.loc[list(zip(sample.ids[rows], sample.ids[cols], strict=True))]
    theta, free = np.zeros((8, 7)), np.ones((8, 7), dtype=bool)
    theta[:, [0, 1, 2, 6]] = fit.unit_params.drop(columns="lag").loc[sample.ids]
    theta[rows, 3 + rank], free[:, 3:6] = ours["estimate"], matrices.any(axis=2).T
    data = (sample.y, sample.x, matrices)
    assert not free.all()
    assert np.abs(reference.period_scores(theta, *data).sum(axis=2)).max() < 1e-5
    covariance = reference.covariance(theta, *data, "sandwich", free).reshape(8, 7, 8, 7)
    own = np.einsum("iaib->iab", covariance)
    assert_allclose(ours["std_error"], np.sqrt(own[rows, 3 + rank, 3 + rank]), rtol=1e-6)
    assert_allclose(fit.unit_params.loc[sample.ids, "lag"], theta[:, 3:6].sum(axis=1))
    errors = fit.unit_std_errors.loc[sample.ids, "lag"]
    assert_allclose(errors, np.sqrt(own[:, 3:6, 3:6].sum(axis=(1, 2))), rtol=1e-6)


def test_diagonal_weights_follow_appendix_d(sample):
    own = np.linspace(0.1, 0.5, 8)
    w = sample.w + np.diag(own)
    with pytest.warns(DataWarning, match="diagonal for 8 units"):
        sample.model(lag=w)
    fit, plain = sample.model(lag=w, allow_diagonal=True).fit(), sample.model().fit()
    dotted = plain.unit_params.loc[sample.ids]
    psi = dotted["lag"] / (1 + dotted["lag"] * own)
    expected = dotted.mul(1 - psi * own, axis=0).assign(lag=psi)
    expected["sigma2"] *= 1 - psi * own
    assert_allclose(fit.unit_params.loc[sample.ids], expected, atol=1e-7)
    assert fit.loglik == pytest.approx(plain.loglik)


def test_scaling_the_rows_of_the_weights_only_rescales_the_lag(sample):
    sums = np.arange(1.0, 9)
    fit, plain = sample.model(lag=sums[:, None] * sample.w).fit(), sample.model().fit()
    lags = [result.unit_params.loc[sample.ids, "lag"] for result in (fit, plain)]
    assert_allclose(lags[0] * sums, lags[1], atol=1e-7)


@pytest.mark.parametrize(("y", "a"), [(100, 1), (1e9, 1e-9), (1e-9, 1e9)])
@pytest.mark.parametrize("cov_type", ["sandwich", "hessian", "kurtosis"])
def test_units_of_measurement_do_not_matter(sample, y, a, cov_type):
    scaled = sample.data.assign(y=sample.data.y * y, a=sample.data.a * a)
    fit, plain = (sample.model(data=d, time_lags=1).fit(cov_type=cov_type) for d in (scaled, None))
    factors = [y, y / a, y, 1, 1, y**2]
    assert_allclose(fit.unit_params / factors, plain.unit_params, rtol=1e-9)
    assert_allclose(fit.unit_std_errors / factors, plain.unit_std_errors, rtol=1e-9)
    assert fit.loglik + fit.nobs * np.log(y) == pytest.approx(plain.loglik)


@pytest.mark.parametrize("seed", range(3))
def test_likelihood_is_never_below_hetsar(new_sample, seed):
    hetsar = pytest.importorskip("hetsar")
    sample = new_sample(n=10, periods=80, seed=seed)
    theirs = hetsar.Hetsar().fit(sample.data, "y", ["a", "b"], "id", "t", sample.w)
    fit = sample.model().fit()
    assert fit.loglik >= -80 * theirs.optim_output.fun
    assert_allclose(fit.unit_params.loc[sample.ids, "lag"], theirs.optim_output.x[:10], atol=1e-3)
    errors = fit.unit_std_errors.loc[sample.ids, "lag"]
    assert_allclose(errors, np.sqrt(theirs.df_est["var_sandw_Wy"]), rtol=5e-3)


@pytest.mark.parametrize("products", [False, True])
def test_derivatives_of_the_concentrated_likelihood(new_sample, monkeypatch, products):
    line = np.eye(120, k=1) + 0.5 * np.eye(120, k=-1)
    sample = new_sample(n=120, w=line / 1.5)
    fit = sample.model(lag=[sample.w, np.eye(120, k=2)], time_lags=1).fit()
    monkeypatch.setattr(likelihood, "_DENSE_HESSIAN", 0 if products else 1000)
    (block,) = fit.solution.blocks
    objective = likelihood.BlockLikelihood(block, fit.solution.concentration, 119, -1, 1)
    peak, direction = fit.solution.psi[block.units][block.present], np.cos(np.arange(block.m))
    hessian = objective(peak)[2]
    assert isinstance(hessian, likelihood.BlockHessian) == products

    def along(point, part):
        up, down = (objective(point + step * direction)[part] for step in (1e-6, -1e-6))
        return (up - down) / 2e-6

    assert along(peak / 2, 0) == pytest.approx(objective(peak / 2)[1] @ direction, rel=1e-6)
    product = hessian.matvec(direction) if products else hessian @ direction
    assert_allclose(product, along(peak, 1), atol=1e-4)


def test_units_on_a_bound(sample):
    with pytest.warns(BoundaryWarning, match="on a bound in"):
        fit = sample.model().fit(bounds=(-0.3, 0.3))
    data = (sample.y, sample.x, [sample.w])
    theta = reference.fit(*data, bound=0.3)
    held = np.abs(theta[:, 3]) == 0.3
    assert 0 < held.sum() < 7 and "boundary" in fit.flags
    assert_allclose(fit.unit_params.loc[sample.ids], theta, atol=1e-7)
    assert (fit.unit_flags.loc[sample.ids, "on_bound"] == held).all()
    free = np.ones(theta.shape, dtype=bool)
    free[held, 3] = False
    errors = np.sqrt(reference.covariance(theta, *data, "sandwich", free).diagonal()).reshape(8, 5)
    errors[held] = np.nan
    assert_allclose(fit.unit_std_errors.loc[sample.ids], errors, rtol=1e-6)
    assert_allclose(fit.params, theta.mean(axis=0), atol=1e-7)
    with pytest.warns(BoundaryWarning, match="left out of the mean group"):
        paper = sample.model().fit(bounds=(-0.3, 0.3), mean_group="paper")
    assert_allclose(paper.params, theta[~held].mean(axis=0), atol=1e-7)
    for one in (fit, paper):
        pd.testing.assert_frame_equal(one.mean_group().drop(columns="units"), one.tidy())


@pytest.mark.parametrize("cov_type", ["sandwich", "hessian", "kurtosis"])
def test_slack_bounds_on_other_terms_change_nothing(sample, cov_type):
    model = sample.model(time_lags=1)
    fit = model.fit(cov_type=cov_type, bounds={"time_lag": (-1, 1), "a": (None, 9)})
    plain = model.fit(cov_type=cov_type)
    assert_allclose(fit.unit_params, plain.unit_params, atol=1e-7)
    assert_allclose(fit.unit_std_errors, plain.unit_std_errors, rtol=1e-6)


def test_bounds_by_unit_on_a_time_lag(sample):
    upper = pd.Series(1.0, index=sample.ids[::-1])
    upper["u2"] = 0.05
    with pytest.warns(BoundaryWarning, match="1 unit .'u2'"):
        fit = sample.model(time_lags=1).fit(bounds={"time_lag": (-1, upper)})
    assert fit.unit_params.loc["u2", "time_lag"] == 0.05


def test_wider_bounds_reach_coefficients_above_one(new_sample):
    sample = new_sample(periods=400, psi=np.array([1.4, *[0.1] * 7]))
    fit = sample.model(time_lags=1, space_time_lags=1).fit(bounds=(None, None), starts=3)
    assert fit.converged
    assert fit.unit_params.loc["u0", "lag"] == pytest.approx(1.4, abs=0.1)


def test_an_isolated_unit_gets_least_squares(sample):
    w = sample.w.copy()
    w[3] = 0
    fit = sample.model(lag=w, durbin=True, space_time_lags=1).fit()
    slopes, ssr = np.linalg.lstsq(sample.x[3, 1:], sample.y[3, 1:])[:2]
    row = fit.unit_params.loc["u3"]
    assert_allclose(row.dropna(), [*slopes, ssr[0] / 119])
    assert fit.unit_std_errors.loc["u3"].isna().equals(row.isna())
    assert fit.unit_flags["isolated"].to_dict() == {unit: unit == "u3" for unit in sample.ids}
    assert fit.mean_group()["units"].tolist() == [8, 8, 8, 7, 7, 7, 7, 8]
    plain = fit.mean_group(jackknife=False).estimate
    assert plain["lag"] == pytest.approx(fit.unit_params["lag"].mean())


def test_components_are_separate_problems(new_sample):
    parts = [new_sample(n=n, seed=n) for n in (40, 5, 30, 28, 9)]
    y, x = (np.concatenate([getattr(part, name) for part in parts]) for name in "yx")
    order = np.random.default_rng(0).permutation(len(y))
    w = linalg.block_diag(*(part.w for part in parts))[np.ix_(order, order)]
    fit = HSAR.from_arrays(y[order], x[order], lag=w).fit(starts=2)
    alone = [HSAR.from_arrays(part.y, part.x, lag=part.w).fit() for part in parts]
    assert 1 < len(fit.solution.blocks) < 5
    assert fit.loglik == pytest.approx(sum(part.loglik for part in alone))
    for name in ("unit_params", "unit_std_errors"):
        expected = np.vstack([getattr(part, name) for part in alone])[order]
        assert_allclose(getattr(fit, name), expected, atol=1e-7)


@pytest.mark.filterwarnings("ignore::spcore.exceptions.BoundaryWarning")
def test_extra_starts_keep_the_best_maximum_of_each_component():
    rng = np.random.default_rng(0)
    w = np.kron(np.eye(30), [[0, 1], [1, 0]])
    model = HSAR.from_arrays(rng.normal(size=(60, 12)), rng.normal(size=(60, 12, 2)), lag=w)
    starts = [np.tile([0.99, -0.99], 30), np.tile([-0.99, 0.99], 30)]
    first, best = model.fit(), model.fit(starts=starts)
    assert best.converged and best.loglik > first.loglik + 0.01
    assert best.loglik >= max(model.fit(starts=[start]).loglik for start in starts) - 1e-9


def test_a_pair_without_regressors_is_flagged_as_unidentified():
    y = np.array([[1, 0.3], [0.3, 1]]) @ np.random.default_rng(0).normal(size=(2, 200))
    with pytest.warns(IdentificationWarning, match="flat"):
        fit = HSAR.from_arrays(y, None, lag=[[0, 1], [1, 0]]).fit()
    assert fit.unit_std_errors.isna().all(axis=None)


def test_running_out_of_iterations_is_reported(sample):
    with pytest.warns(ConvergenceWarning, match="8 units"):
        fit = sample.model().fit(max_iter=1)
    assert not fit.converged and "not_converged" in fit.flags
    assert fit.unit_flags["not_converged"].all()


def test_profile_peaks_at_the_estimate_with_the_hessians_curvature(sample):
    fit = sample.model().fit(cov_type="hessian")
    centre, error = fit.unit_params.loc["u1", "lag"], fit.unit_std_errors.loc["u1", "lag"]
    heights = fit.profile("lag", centre + error * np.array([-0.01, 0, 0.01]), unit="u1")
    assert heights.iloc[1] == pytest.approx(fit.loglik, abs=1e-9)
    assert np.diff(heights, 2)[0] == pytest.approx(-1e-4, rel=1e-3)
    assert fit.profile("lag", unit="u1").max() <= fit.loglik
    wide = sample.model().fit(bounds=(-2, 2))
    assert fit.profile(values=[0.999, 1.2], unit="u1").isna().tolist() == [False, True]
    assert wide.profile(values=[1.2], unit="u1").notna().all()


def test_results_pickle_and_threads_agree(sample, dynamic):
    copy = pickle.loads(pickle.dumps(dynamic))
    assert copy.summary() == dynamic.summary()
    assert "row-standardised" in copy.summary()
    pd.testing.assert_series_equal(copy.predict(sample.data), dynamic.predict())
    with ThreadPoolExecutor(3) as pool:
        assert {fit.loglik for fit in pool.map(HSAR.fit, [dynamic.model] * 3)} == {dynamic.loglik}


@pytest.mark.filterwarnings("ignore:The residuals are correlated over")
def test_house_prices(data_dir):
    folder = data_dir / "us_house_prices"
    w = Weights.from_edges(pd.read_csv(folder / "w75_approx.csv"))
    data = pd.read_csv(folder / "defactored_w75_approx.csv")
    options = {"unit": "msacode", "time": "quarter", "time_lags": 1, "space_time_lags": 1}
    model = HSAR("hp ~ pop + inc", data[data.msacode.isin(w.ids)], lag=w, **options)
    with pytest.warns(BoundaryWarning, match="69 units"):
        fit = model.fit(mean_group="paper")
    # The figures are those of a dense L-BFGS-B fit to the same file.
    assert fit.converged and fit.loglik >= -32794.63
    table = fit.mean_group(exclude=["on_bound", "large_time_lag"])
    assert (table["units"] == 264).all()
    means = table.loc[["lag", "space_time_lag", "time_lag", "pop", "inc"], "estimate"]
    assert_allclose(means, [0.574, -0.495, 0.674, 0.266, 0.054], atol=5e-4)
    assert fit.stability()


@pytest.mark.filterwarnings("ignore:The residuals are correlated over")
def test_house_prices_by_link(data_dir):
    folder = data_dir / "us_house_prices"
    w = Weights.from_edges(pd.read_csv(folder / "w75_approx.csv"))
    data = pd.read_csv(folder / "defactored_w75_approx.csv").query("msacode in @w.ids")
    options = {"unit": "msacode", "time": "quarter", "time_lags": 1, "space_time_lags": 1}
    with pytest.warns(BoundaryWarning):
        fit = HSAR("hp ~ pop + inc", data, lag=w, lag_by="link", **options).fit(mean_group="paper")
    # This nests the model above, but its bounds admit singular filters.
    assert fit.flags == {"boundary", "serial_correlation"} and fit.loglik > -32794.63
    assert len(fit.link_tidy()) == 1192
